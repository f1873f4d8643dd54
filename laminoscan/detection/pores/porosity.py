"""Porosity from the attenuation that each column lacks, which holds the pores that are too small or close to list."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from laminoscan._core.arrays import Float32s, Floats
from laminoscan._core.statistics import robust_sigma
from laminoscan.detection.pores import THRESHOLDS
from laminoscan.detection.pores.background import SoundMaterial
from laminoscan.detection.pores.grain import grainy_per_mm
from laminoscan.detection.protocol import PoreColumns
from laminoscan.detection.region import Mask
from laminoscan.findings import Indication
from laminoscan.geometry import Grid
from laminoscan.geometry.grid import Box

_SKIRT = 3  # columns beyond an outline that still hold some of its flaw
_CELL = 4  # columns a side; pores are sought in the sums of these cells


class Columns(NamedTuple):
    """Of one tile's core."""

    first_mm: Floats  # the centre of its first voxel
    material_mm: Float32s  # (y, x)
    lacking: Float32s  # (y, x): the line integral along z that the pores take away
    clutter_mm: float  # the standard deviation of that, summed over an area, per root of the area
    grainy: float  # of the sum of `lacking`, which only the grain tells


def pore_columns(
    material: SoundMaterial,
    indications: Sequence[Indication],
    grid: Grid,
    core: Box,
    rim: int,
    finest: Float32s,
    rays: Floats,
) -> Columns | None:
    """None if the core holds only some of the part's depth. In a `rim` of columns, only listed pores count.

    `finest` is the smoothed deviation from the sound part, and `rays` are the directions through the volume.
    """
    if core[0].indices(grid.shape[0]) != (0, grid.shape[0], 1):
        return None
    pores, others = (_footprints(indications, are_pores, grid) for are_pores in (True, False))
    for side in (others, others.T) if rim else ():
        side[:rim] = side[-rim:] = True
    thickness, attenuation = material.thickness_voxels(), material.attenuation_per_mm
    lacking, clutter = _lacking_voxels(material.held / attenuation - thickness, thickness > 0, pores, others)
    free = (thickness > 0) & ~others
    if (free & ~pores).mean() > THRESHOLDS.min_sound_columns:
        free &= ~pores
    # What the grain tells beyond the columns' sums.
    more = grainy_per_mm(finest, material.sound, free, rays, attenuation) / attenuation * thickness
    if more.any():
        more = ndimage.gaussian_filter(more - lacking * free, THRESHOLDS.grain_reach_voxels).clip(0)
    first_mm, depth_mm = grid.position_mm([span.start or 0 for span in core]), grid.voxel_mm[2]
    own, voxel = core[1:], attenuation * depth_mm
    clutter_mm = clutter * voxel * math.sqrt(grid.voxel_mm[0] * grid.voxel_mm[1])
    return Columns(
        first_mm, thickness[own] * depth_mm, (lacking + more)[own] * voxel, clutter_mm, float(more[own].sum()) * voxel
    )


def porosity_of(
    tiles: Sequence[Columns], indications: Sequence[Indication], grid: Grid, contrast_per_mm: float, has_faces: bool
) -> PoreColumns:
    """Of the whole grid. `contrast_per_mm` is what a line integral loses for each mm of a pore."""
    material_mm, pores_mm = np.zeros((2, *grid.shape[1:]), np.float32)
    for tile in tiles:
        (_, y, x), (rows, columns) = np.rint(grid.index(tile.first_mm)).astype(int), tile.lacking.shape
        material_mm[y : y + rows, x : x + columns] = tile.material_mm
        pores_mm[y : y + rows, x : x + columns] = tile.lacking / contrast_per_mm
    sizing_mm, halo_mm = _agree_with(indications, pores_mm, grid)
    total_mm = max(float(pores_mm.sum()), 1e-30)
    grainy = sum(tile.grainy for tile in tiles) / contrast_per_mm / total_mm
    share = float(
        np.interp(
            grainy, (0, 1), (THRESHOLDS.porosity_uncertainty_shares[has_faces], THRESHOLDS.grain_uncertainty_share)
        )
    )
    clutter_mm = THRESHOLDS.porosity_clutter_sigmas * max(tile.clutter_mm for tile in tiles) / contrast_per_mm
    share = math.hypot(share, min(sizing_mm / total_mm, 1))
    return PoreColumns(material_mm, pores_mm, share, clutter_mm, min(halo_mm / total_mm, 1))


def _beside(others: Sequence[Indication], grid: Grid) -> Mask:
    """The columns around inclusions, cracks and wall losses, whose streaks and dark rims can pass for pores."""
    columns = np.zeros(grid.shape[1:], bool)
    for each in others:
        reach_mm = THRESHOLDS.halo_diameters * each.diameter_mm if each.kind == "inclusion" else 0
        half_mm = np.maximum(np.divide(each.extent_mm, 2) + 2 * _SKIRT * grid.voxel_mm[0], reach_mm)
        (_, top, left), (_, bottom, right) = np.rint(grid.index(each.centre_mm + np.outer((-1, 1), half_mm))).clip(0)
        columns[int(top) : int(bottom) + 1, int(left) : int(right) + 1] = True
    return columns


def _footprints(indications: Sequence[Indication], are_pores: bool, grid: Grid) -> Mask:
    columns = np.zeros(grid.shape[1:], bool)
    for each in indications:
        if each.mask and (each.kind == "pore") == are_pores:
            (_, y, x), (_, rows, width) = each.mask.first_voxel, each.mask.shape
            columns[y : y + rows, x : x + width] |= each.mask.array().any(0)
    return ndimage.maximum_filter(columns, 2 * _SKIRT + 1) if columns.any() else columns


def _agree_with(indications: Sequence[Indication], pores_mm: Float32s, grid: Grid) -> tuple[float, float]:
    """A porous area holds no less than its listed pores, and no more than a lone one as the projections size it.

    Returns how far the sum may be off by the listed pores' sizes, and how much of it may be mere halos. A crowd's
    columns speak for themselves, and add to neither.
    """
    pores = [each for each in indications if each.kind == "pore"]
    areas, count = ndimage.label(pores_mm)
    centres = grid.index(np.reshape([each.centre_mm for each in pores], (-1, 3)))
    places = np.rint(centres).clip(0, np.subtract(grid.shape, 1)).astype(int)
    own, column_mm2 = areas[places[:, 1], places[:, 2]], grid.voxel_mm[0] * grid.voxel_mm[1]
    heights_mm = np.array([math.pi / 6 * each.diameter_mm**3 / column_mm2 for each in pores])
    listed, held = np.bincount(own, heights_mm, count + 1), np.bincount(areas.ravel(), pores_mm.ravel(), count + 1)
    doubts = np.bincount(own, [1 if each.measured_in == "views" else 2 for each in pores], count + 1)
    wanted = np.where((doubts == 1) & (held < 2 * listed), listed, np.maximum(held, listed))
    pores_mm *= np.divide(wanted, held, out=np.zeros_like(held), where=held > 0)[areas]
    alone = held[own] <= 0
    np.add.at(pores_mm, (places[alone, 1], places[alone, 2]), heights_mm[alone])

    is_crowd = (np.bincount(own, minlength=count + 1) >= THRESHOLDS.min_crowd_pores) & (held > 0)
    errors_mm = 3 * heights_mm * [each.diameter_uncertainty_mm / max(each.diameter_mm, 1e-9) for each in pores]
    skirts = (1 - listed / np.maximum(wanted, 1e-30)) * (listed > THRESHOLDS.min_listed_share * wanted) * (held > 0)
    beside = _beside([each for each in indications if each.kind != "pore"], grid)
    halo_mm = np.sum(pores_mm * np.where(beside, 1, skirts.astype(np.float32)[areas]), where=~is_crowd[areas])
    return float(np.linalg.norm(errors_mm[~is_crowd[own]])), max(float(halo_mm), 0)


def _lacking_voxels(columns: Float32s, where: Mask, pores: Mask, others: Mask) -> tuple[Float32s, float]:
    """The depth of the pores in each column, and the standard deviation of its sum over an area, per root of that.

    All are (y, x). `columns` hold each one's depth of material less the sound part's, in voxels, and count `where`.
    `pores` and `others` mark the columns of listed pores and of all other indications.

    The wall's own thickness varies slowly. So only listed pores and what falls clearly below a smooth surface are
    counted, and against the sound columns around them.
    """
    where = where & (pores | ~others)
    counts = _binned(where)
    cells, full = _binned(columns * where) / np.maximum(counts, 1), counts > _CELL**2 / 2
    porous = listed = _binned(pores) > 0
    left, clutter = np.zeros_like(cells), 0.0
    for _ in range(4):
        if (sound := full & ~porous).sum() < THRESHOLDS.min_sound_columns * max(full.sum(), 1):
            # Hardly a column is free of pores, so the fullest stand in for the sound ones.
            sound = full & (left >= np.quantile(left[full], 1 - THRESHOLDS.min_sound_columns)) if full.any() else full
        if not sound.any():
            return np.zeros_like(columns), 0.0
        left = cells - (surface := _smooth_surface(cells, sound))
        wide = ndimage.gaussian_filter(left * full, 1, mode="nearest")
        # From the upper side, which no pore reaches.
        clutter = robust_sigma(wide[sound & (wide >= 0)])
        weak = wide < -THRESHOLDS.porous_sigmas[0] * clutter
        labels, _ = ndimage.label(weak)
        clear = np.isin(
            labels, labels[wide < -max(THRESHOLDS.porous_sigmas[1] * clutter, THRESHOLDS.least_noise_voxels)]
        )
        porous = listed | (clear & weak)
    near = [
        ndimage.gaussian_filter(each, THRESHOLDS.sound_reach_voxels / _CELL) for each in (left * sound, 1.0 * sound)
    ]
    level = surface + near[0] / (near[1] + 0.05)
    counted = where & (_spread(porous & ~listed, columns.shape) | pores | _spread(clear & weak, columns.shape))
    # The smoothing above averages 4 pi cells.
    return (_spread(level, columns.shape) - columns).astype(np.float32) * counted, clutter * _CELL * 2 * np.sqrt(np.pi)


def _binned(values: np.ndarray) -> np.ndarray:
    padded = np.pad(values, [(0, -count % _CELL) for count in values.shape])
    return np.asarray(padded.reshape(len(padded) // _CELL, _CELL, -1, _CELL).sum((1, 3), dtype=np.float64))


def _spread(cells: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return cells.repeat(_CELL, 0).repeat(_CELL, 1)[: shape[0], : shape[1]]


def _smooth_surface(cells: np.ndarray, where: Mask) -> np.ndarray:
    """A quadratic, which is a wedge and a bow."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, count) for count in cells.shape), indexing="ij")
    terms = np.stack([np.ones_like(x), x, y, x * x, x * y, y * y], axis=-1)
    # Damped, so that it runs level where no column holds it.
    normal = terms[where].T @ terms[where] + 1e-3 * where.sum() * np.diag([0, 1, 1, 1, 1, 1])
    return np.asarray(terms @ np.linalg.solve(normal, terms[where].T @ cells[where]))
