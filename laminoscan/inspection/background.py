"""Sound material: where it lies, its attenuation, and what is left when it is taken away."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from laminoscan.geometry import Geometry
from laminoscan.geometry.coverage import coverage
from laminoscan.ground.arrays import Float32s, Floats
from laminoscan.ground.threads import in_threads
from laminoscan.inspection.region import well_covered
from laminoscan.inspection.tiles import Tiles, halved, smooth
from laminoscan.part import PartSettings
from laminoscan.volume import Grid, Volume

Mask = NDArray[np.bool_]

RIM_VOXELS = 2  # beside air, an edge's blur cannot be told from a pore
# A flat gap is smeared through the whole depth, so a column of voxels is held to a lower contrast than a voxel.
COLUMN_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Material:
    departure: Float32s  # (z, y, x): attenuation less the local background; 0 where not inspected
    inspected: Mask
    attenuation_per_mm: float
    uninspected_percent: float
    air_percent: float  # of the volume, or of the plate's place in it


def find_material(volume: Volume, geometry: Geometry, part: PartSettings, min_contrast: float) -> Material:
    """`min_contrast` is a share of the material's attenuation."""
    values, grid = volume.values, volume.grid
    inspected = well_covered(coverage(geometry, grid), len(geometry))
    slices = _plate_slices(grid, part)
    inspected[~slices] = False
    coarse = halved(values)
    smooth(coarse)
    covered = (
        inspected[::2, ::2, ::2] | inspected[np.minimum(np.arange(1, len(values) + 1, 2), len(values) - 1), ::2, ::2]
    )
    attenuation = _attenuation(coarse, covered)

    def keep_material(z: int) -> int:
        # Thin plates and surface slices are dim throughout, so each slice sets its own level for air.
        level = min(attenuation, _attenuation(coarse[z // 2][None], covered[z // 2][None]))
        if part.thickness_mm is None and level < attenuation / 2:
            level = attenuation
        body = _spanned((coarse[z // 2] > level / 2) | ~covered[z // 2])
        if body.all():
            return inspected[z].size
        body = body.repeat(2, axis=0).repeat(2, axis=1)[: grid.shape[1], : grid.shape[2]]
        inspected[z] &= ndimage.minimum_filter(body, 2 * RIM_VOXELS + 1, mode="nearest")
        return int(np.count_nonzero(body))

    part_voxels = sum(in_threads(keep_material, np.flatnonzero(slices).tolist()))
    inspected_voxels = int(np.count_nonzero(inspected))
    departure = np.zeros(grid.shape, np.float32)
    if inspected_voxels:
        tiles = Tiles(grid.shape)
        levels = tiles.medians(values, inspected)
        if np.isfinite(levels).any():
            attenuation = float(np.nanmedian(levels))
        tolerance = COLUMN_SHARE * min_contrast * attenuation
        background = _background(levels, attenuation, tolerance, even=part.thickness_mm is not None)

        def subtract(z: int) -> None:
            np.subtract(values[z], tiles.spread(background[z]), out=departure[z], where=inspected[z])

        in_threads(subtract, range(len(values)))
    room = int(slices.sum()) * values[0].size
    uninspected = 100 * (1 - inspected_voxels / part_voxels) if part_voxels else 100.0
    return Material(departure, inspected, attenuation, uninspected, 100 * (1 - part_voxels / max(room, 1)))


def _plate_slices(grid: Grid, part: PartSettings) -> Mask:
    """The slices that hold any of the plate."""
    reach_mm = np.inf if part.thickness_mm is None else part.thickness_mm / 2 + 0.49 * grid.voxel_mm[2]
    return np.abs(grid.axes_mm()[2]) < reach_mm


def _attenuation(values: Float32s, where: Mask) -> float:
    """The median of what is not air."""
    step = max(int(np.sqrt(values.size / (2000 * len(values)))), 1)
    sample = values[:, ::step, ::step][where[:, ::step, ::step]]
    if not sample.size:
        return 0.0
    median = float(np.median(sample))
    # From a high start this falls to the material's level, even if most of the box is air.
    level = max(float(np.quantile(sample, 0.98 if median > 0.1 * sample.mean() else 0.999)), 0.0)
    if np.mean(np.abs(sample - median) < 0.2 * median) > 0.5:
        return median
    for _ in range(8):
        dense = sample[sample >= level / 2]
        level = float(np.median(dense)) if dense.size else 0.0
    return level


def _spanned(solid: Mask) -> Mask:
    """All that has material on both sides, along x or y: so a notch or a pore cut by a face belongs to the part."""
    if solid.all():
        return solid
    body = np.zeros_like(solid)
    for axis in (0, 1):
        from_behind = np.flip(np.logical_or.accumulate(np.flip(solid, axis), axis), axis)
        body |= np.logical_or.accumulate(solid, axis) & from_behind
    # A little air in a corner is a pore rather than the part's outline.
    if body.mean() > 0.97 and body.any(0).all() and body.any(1).all():
        body[:] = True
    return body


def _background(levels: Floats, attenuation: float, tolerance: float, *, even: bool) -> Floats:
    """Each tile's sound level, from the tiles' medians (NaN where there is none).

    It is local only where the whole column lies within `tolerance` of one plane, so that no defect is wide enough
    to become its own background. A part of unknown shape is not `even`: its outline smears in depth, which is followed
    closely, while the columns' sums still keep to the plane.
    """
    known = np.isfinite(levels)
    by_slice = np.array([np.median(a[k]) if k.any() else attenuation for a, k in zip(levels, known, strict=True)])
    local = np.where(known, levels - by_slice[:, None, None], 0)
    columns, used = local.sum(0) / np.maximum(known.sum(0), 1), known.any(0)
    y, x = np.indices(columns.shape)
    terms, plane = np.stack([np.ones_like(y), y, x], axis=-1), np.zeros_like(columns)
    for _ in range(3):
        sound = used & (np.abs(columns - plane) <= tolerance / 2)
        if sound.sum() > max(used.sum() / 2, 8):
            plane = terms @ np.linalg.lstsq(terms[sound], columns[sound])[0]
    sound = np.abs(columns - plane) <= tolerance
    local = np.where(known, np.where(sound, local - plane, 0 if even else local - columns), 0)
    return (
        by_slice[:, None, None] + plane + ndimage.median_filter(local, (1, 5, 5) if even else (1, 3, 3), mode="mirror")
    )
