"""Sound material: where it lies, its attenuation, and what is left when it is taken away."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from laminoscan.ground.arrays import Float32s, Floats
from laminoscan.ground.threads import in_threads, split
from laminoscan.inspection.drawing import Drawing
from laminoscan.inspection.loops import subtract_drawn
from laminoscan.inspection.region import Core, PackedMask
from laminoscan.inspection.tiles import Tiles, halved, smooth

Mask = NDArray[np.bool_]

RIM_VOXELS = 2  # beside air, an edge's blur cannot be told from a pore
# A flat gap is smeared through the whole depth, so a column of voxels is held to a lower contrast than a voxel.
COLUMN_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Material:
    departure: Float32s  # (z, y, x): attenuation less the sound part's; 0 where not inspected or within the slack
    inspected: Mask
    sound: PackedMask  # where level and noise are measured
    column_sums: Float32s  # (y, x): the departure summed along z, with what the slack withheld
    withheld: Float32s  # (y, x): what the slack at the faces took from each column
    attenuation_per_mm: float
    depth_voxels: float  # of the part, where it is thickest
    inspected_voxels: float  # of the part, in the core
    part_voxels: float  # in the core
    drawing: Drawing | None = None


def drawn_material(values: Float32s, covered: Mask, drawing: Drawing, min_contrast: float, core: Core) -> Material:
    """Turn `values` into departures from attenuation times occupancy, in the air too.

    `min_contrast` is a share of that attenuation.
    """
    occupancy, least, most = drawing.occupancy, drawing.least, drawing.most
    coarse = _coarse(values)
    level = _attenuation(coarse, _any_of_two_slices(covered, drawing.core))

    def sound_in(z: int) -> Mask:
        # However much of the part a hole takes up, it must not set the level or the noise.
        if not drawing.core[z].any():
            return np.zeros_like(covered[z])
        inside = covered[z] if drawing.core[z].all() else covered[z] & drawing.core[z]
        holes = coarse[z // 2] < level / 2
        return inside & ~_doubled(holes, values.shape) if holes.any() else inside

    sound = PackedMask(len(values), sound_in)
    tiles = Tiles(values.shape)
    levels = tiles.medians(values, sound) / (drawing.fullest or 1)
    attenuation = float(np.nanmedian(levels)) if np.isfinite(levels).any() else level
    contrast = min_contrast * attenuation
    background = _background(levels, attenuation, COLUMN_SHARE * contrast, even=True)
    background = background.clip(attenuation - contrast, attenuation + contrast)

    def subtract(start: int, stop: int) -> Float32s:
        totals = np.zeros((2, *values.shape[1:]), np.float32)
        shares = np.empty((3, occupancy.shape[1], values.shape[2]), np.float32)
        for z in range(start, stop):
            shares[0], shares[1], shares[2] = occupancy[z], least[z], most[z]
            if (least[z] == most[z]).all():
                shares[1:] = shares[0]
            subtract_drawn(values[z], covered[z], tiles.rows(background[z]), shares, totals[0], totals[1])
        return totals

    sums, withheld = np.sum(split(subtract, len(values)), axis=0)
    withheld *= ~drawing.walls
    sums = drawing.levelled(sums + withheld, np.asarray(covered.any(0)), attenuation)
    seen = _sum_within(drawing.searchable(), covered, core)
    whole = _sum_within(occupancy, np.broadcast_to(True, values.shape), core)
    depth = float(drawing.thickness.max())
    return Material(values, covered, sound, sums, withheld, attenuation, depth, seen, whole, drawing)


def _sum_within(shares: Float32s, where: Mask, core: Core) -> float:
    """`shares` may have length 1 along y and x."""
    even, shares, where = shares[0].size == 1, np.broadcast_to(shares, where.shape)[core], where[core]

    def in_slice(z: int) -> float:
        if even:
            return float(shares[z, 0, 0]) * (np.count_nonzero(where[z]) if any(where.strides) else where[z].size)
        return float((shares[z] * where[z]).sum())

    return float(sum(in_threads(in_slice, range(len(where)))))


def guessed_material(values: Float32s, inspected: Mask, min_contrast: float, core: Core) -> Material:
    """For a part of unknown shape, whose outline is taken from the volume.

    The air is struck from `inspected`, and `values` become the departures.
    """
    coarse, covered = _coarse(values), _any_of_two_slices(inspected)
    attenuation = _attenuation(coarse, covered)

    def keep_material(z: int) -> int:
        # Thin plates and surface slices are dim throughout, so each slice sets its own level for air.
        level = min(attenuation, _attenuation(coarse[z // 2][None], covered[z // 2][None]))
        if level < attenuation / 2:
            level = attenuation
        body = _spanned((coarse[z // 2] > level / 2) | ~covered[z // 2])
        if body.all():
            return inspected[z][core[1:]].size
        body = _doubled(body, values.shape)
        inspected[z] &= ndimage.minimum_filter(body, 2 * RIM_VOXELS + 1, mode="nearest")
        return int(np.count_nonzero(body[core[1:]]))

    whole = sum(in_threads(keep_material, range(len(values)))[core[0]])
    seen = int(np.count_nonzero(inspected[core]))
    sound = PackedMask(len(values), inspected.__getitem__)
    if seen:
        tiles = Tiles(values.shape)
        levels = tiles.medians(values, sound)
        if np.isfinite(levels).any():
            attenuation = float(np.nanmedian(levels))
        background = _background(levels, attenuation, COLUMN_SHARE * min_contrast * attenuation, even=False)

        def subtract(z: int) -> None:
            values[z] -= tiles.spread(background[z])
            values[z] *= inspected[z]

        in_threads(subtract, range(len(values)))
    sums, depth = values.sum(0), int(inspected.any(axis=(1, 2)).sum())
    return Material(values, inspected, sound, sums, np.zeros_like(sums), attenuation, depth, seen, whole)


def _coarse(values: Float32s) -> Float32s:
    coarse = halved(values)
    smooth(coarse)
    return coarse


def _any_of_two_slices(mask: Mask, within: Mask | None = None) -> Mask:
    """The mask on the coarse grid. `within` may have length 1 along y and x."""
    fine = mask[:, ::2, ::2]
    if within is not None:
        fine = fine & within[:, ::2, ::2]
    coarse = fine[::2].copy()
    coarse[: len(fine) // 2] |= fine[1::2]
    return coarse


def _doubled(plane: Mask, shape: tuple[int, ...]) -> Mask:
    pairs = (plane.astype(np.uint16, order="C") * np.uint16(0x0101)).view(bool)  # far faster than repeat along x
    return pairs.repeat(2, axis=0)[: shape[1], : shape[2]]


def _attenuation(values: Float32s, where: Mask) -> float:
    """The median of what is not air."""
    step = max(int(np.sqrt(values.size / (2000 * len(values)))), 1)
    sample = values[:, ::step, ::step][where[:, ::step, ::step]]
    if not sample.size:
        return 0.0
    median = float(np.median(sample))
    # From a high start this falls to the material's level, even if most of the box is air.
    level = max(float(np.quantile(sample, 0.98 if median > 0.1 * sample.mean() else 0.999)), 0.0)
    if np.mean(np.abs(sample - median) < 0.2 * median) > 0.5 and median > 0.25 * level:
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
