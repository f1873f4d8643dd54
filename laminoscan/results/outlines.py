"""The outline of an indication's mask, for those that no circle describes."""

import math

import numpy as np

from laminoscan._core.arrays import Floats
from laminoscan.findings import Indication
from laminoscan.geometry import Grid


def is_outlined(indication: Indication) -> bool:
    return indication.mask is not None and indication.is_irregular


def bounds_mm(indication: Indication, grid: Grid) -> Floats:
    """(2, 3): the corners of the box around all of it."""
    if (mask := indication.mask) and is_outlined(indication):
        return grid.position_mm(np.add(mask.first_voxel, [(0, 0, 0), mask.shape]) - 0.5)
    return indication.centre_mm + np.outer((-0.5, 0.5), indication.extent_mm)


def _corners(line: Floats) -> Floats:
    """Without the points of straight runs. scikit-image's simplifier takes half a second to import."""
    (down, across), (next_down, next_across) = np.diff(line[:-1], axis=0).T, np.diff(line[1:], axis=0).T
    return line[np.r_[True, np.abs(down * next_across - across * next_down) > 1e-6, True]]


def outlines_mm(
    indication: Indication, grid: Grid, normal: int, index: int | None = None, margin_mm: float = 0
) -> list[Floats]:
    """Closed lines of (x, y, z) points around it: in one slice across the axis `normal`, or else seen along that axis.

    They keep `margin_mm` from it, so that they hide none of it.
    """
    from scipy import ndimage
    from skimage.measure import find_contours

    if (mask := indication.mask) is None:
        return []
    axis = 2 - normal
    layer = None if index is None else index - mask.first_voxel[axis]
    if layer is not None and not 0 <= layer < mask.shape[axis]:
        return []
    flat = mask.array().any(axis) if layer is None else mask.array().take(layer, axis)
    if not flat.any():
        return []
    steps_mm = np.delete(grid.voxel_mm[::-1], axis)
    border = math.ceil(margin_mm / steps_mm.min()) + 2
    away_mm = ndimage.distance_transform_edt(~np.pad(flat, border), steps_mm)
    lines = map(_corners, find_contours(away_mm, margin_mm + steps_mm.min() / 2))
    return [grid.position_mm(np.insert(line - border, axis, 0, axis=1) + mask.first_voxel) for line in lines]
