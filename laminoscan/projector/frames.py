"""For each view, a virtual detector parallel to the volume's slices with the voxels' pitch, and resampling onto it.

A slice maps onto such a detector by a scale and a shift, separately along rows and columns. Lengths here are in
voxels from the volume's low corner, ordered (across the slices, down their rows, along their columns).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from laminoscan._core.arrays import Float32s, Floats
from laminoscan._core.jit import inlined, kernel
from laminoscan._core.threads import split
from laminoscan.errors import InputError
from laminoscan.geometry import Geometry, Grid, View

# Samples this many pixels apart still take in every pixel, as each is bilinear.
_SAMPLE_SPACING_PX = 1.3

# Sideways travel of a ray, in voxels a slice, up to which a slice may be taken as thin.
_STEEPEST = 1.5
_MOST_CUTS = 32

Axes = tuple[int, int, int]
_Polygon = list[tuple[float, float]]


class Mapping(NamedTuple):
    """What a kernel needs to map slices onto one virtual detector."""

    source_depth: float
    source_row: float
    source_column: float
    depth: float
    top: float
    left: float
    rows: int
    columns: int
    cuts: int  # thin layers that each slice is cut into, for steep rays


@dataclass(frozen=True, eq=False)
class Frame:
    axes: Axes  # of the (z, y, x) array
    mapping: Mapping
    view: View
    widest_scale: float  # of any slice onto the detector, or back


def rectify(image: Float32s, view: View, onto: View) -> Float32s:
    """Averages where the image's pixels are finer; NaN where the ray missed the detector or measured nothing."""
    homography = view.to_pixel @ onto.to_ray
    result = np.empty(onto.shape, np.float32)
    image = np.ascontiguousarray(image, np.float32)
    across, down = _samples_a_pixel(homography, view, onto)
    split(lambda top, bottom: _sample(image, homography, across, down, result, top, bottom), onto.rows, 16)
    return result


def frames_for(geometry: Geometry, grid: Grid) -> tuple[Frame, ...]:
    return geometry.memo.get((frames_for, geometry, grid), lambda: tuple(_frame_for(view, grid) for view in geometry))


def _frame_for(view: View, grid: Grid) -> Frame:
    """Slice along z where the rays allow it, as that follows memory; else along the axis nearest to them."""
    source = grid.index(view.source) + 0.5
    planes = (view.beam_planes * grid.voxel_mm)[:, ::-1]
    nz, ny, _ = grid.shape
    candidates = []
    for axes in ((0, 1, 2), (1, 0, 2), (2, 0, 1) if ny >= nz else (2, 1, 0)):
        order = list(axes)
        found = _mapping(source[order].tolist(), planes[:, order].tolist(), [grid.shape[axis] for axis in axes])
        if found:
            candidates.append((*found, axes))
            if axes[0] == 0 and found[0] <= _STEEPEST:
                break
    if not candidates or min(candidates)[0] > _STEEPEST * _MOST_CUTS:
        raise InputError(
            f"The source at {np.round(view.source, 3).tolist()} mm lies inside the volume or touches it. "
            "Make the volume smaller, or check the source's distance."
        )
    _, mapping, axes = min(candidates)
    distances = [abs(face - mapping.source_depth) for face in (0, grid.shape[axes[0]])]
    return Frame(axes, mapping, _virtual_view(view, grid, axes, mapping), max(distances) / min(distances))


def _mapping(source: list[float], planes: list[list[float]], counts: list[int]) -> tuple[float, Mapping] | None:
    """The steepest ray's slope and the mapping, unless the source lies between the slices."""
    if 0 <= source[0] <= counts[0]:
        return None
    depth = counts[0] / 2
    reach = depth - source[0]
    scales = [reach / (face - source[0]) for face in (0, counts[0])]
    rows, columns = ([(edge - source[n]) * scale for edge in (0, counts[n]) for scale in scales] for n in (1, 2))
    lit = [(min(rows), min(columns)), (min(rows), max(columns)), (max(rows), max(columns)), (max(rows), min(columns))]
    for across, down, along in planes:
        lit = _clipped(lit, down, along, across * reach)
    if not lit:
        return 0.0, Mapping(source[0], source[1], source[2], depth, -1.0 + min(rows) + source[1], 0.0, 1, 1, 1)
    slope = max(abs(offset) for corner in lit for offset in corner) / abs(reach)
    (top, bottom), (left, right) = (
        (math.floor(min(offsets) + source[n]), math.ceil(max(offsets) + source[n]))
        for n, offsets in enumerate(zip(*lit, strict=True), 1)
    )
    size, cuts = (max(bottom - top, 1), max(right - left, 1)), max(math.ceil(slope / _STEEPEST), 1)
    return slope, Mapping(source[0], source[1], source[2], depth, float(top), float(left), *size, cuts)


def _clipped(polygon: _Polygon, down: float, along: float, level: float) -> _Polygon:
    """The part of a convex polygon where `down * row + along * column + level` is positive."""
    kept = []
    for start, end in zip(polygon, polygon[1:] + polygon[:1], strict=True):
        here, there = (down * row + along * column + level for row, column in (start, end))
        if here >= 0:
            kept.append(start)
        if (here >= 0) != (there >= 0):
            share = here / (here - there)
            kept.append((start[0] + share * (end[0] - start[0]), start[1] + share * (end[1] - start[1])))
    return kept


def _virtual_view(view: View, grid: Grid, axes: Axes, mapping: Mapping) -> View:
    steps = np.diag(grid.voxel_mm)[::-1][list(axes)]
    middle = mapping.depth, mapping.top + mapping.rows / 2, mapping.left + mapping.columns / 2
    return View(view.source, grid.low_mm + np.array(middle) @ steps, steps[2], steps[1], mapping.rows, mapping.columns)


def _samples_a_pixel(homography: Floats, view: View, onto: View) -> tuple[int, int]:
    column, row, w = homography @ ((onto.columns - 1) / 2, (onto.rows - 1) / 2, 1)
    if w <= 0:
        return 1, 1
    steps_px = np.abs(homography[:2, :2] - np.outer((column / w, row / w), homography[2, :2])) / w
    across, down = np.hypot(*np.minimum(steps_px, max(view.shape))) / _SAMPLE_SPACING_PX
    return max(math.ceil(across), 1), max(math.ceil(down), 1)


@kernel
def _sample(image: Float32s, h: Floats, across: int, down: int, result: Float32s, top: int, bottom: int) -> None:
    """In three loops, of which only the second, which fetches the pixels, cannot work on several at once."""
    rows, columns = image.shape
    count, pixels = result.shape[1], image.reshape(-1)
    places, corners = np.empty(count, np.uint32), np.empty((4, count), np.float32)
    xs, ys = np.empty(count, np.float32), np.empty(count, np.float32)
    totals, hits = np.empty(count, np.float32), np.empty(count, np.float32)
    a, b, c, d = corners[0], corners[1], corners[2], corners[3]
    last_x, last_y, zero, half = np.float32(columns - 1), np.float32(rows - 1), np.float32(0), np.float32(0.5)
    right, lower = np.uint32(columns > 1), np.uint32(columns * (rows > 1))
    last_left, last_upper = np.float32(max(columns - 2, 0)), np.float32(max(rows - 2, 0))
    for row in range(top, bottom):
        totals[:], hits[:] = 0, 0
        for sample in range(across * down):
            u, v = (sample % across + 0.5) / across - 0.5, row + (sample // across + 0.5) / down - 0.5
            x0, y0, w0 = (
                h[0, 0] * u + h[0, 1] * v + h[0, 2],
                h[1, 0] * u + h[1, 1] * v + h[1, 2],
                h[2, 0] * u + h[2, 1] * v + h[2, 2],
            )
            dx, dy, dw = h[0, 0], h[1, 0], h[2, 0]
            for column in range(count):
                step = np.float64(np.int32(column))
                w = w0 + dw * step
                x, y = np.float32((x0 + dx * step) * (1 / w)), np.float32((y0 + dy * step) * (1 / w))
                inside = (w > 0) & (x >= -half) & (x <= last_x + half) & (y >= -half) & (y <= last_y + half)
                x, y = (_within(x, last_x), _within(y, last_y)) if inside else (zero, zero)
                left, upper = np.int32(_within(x, last_left)), np.int32(_within(y, last_upper))
                places[column] = upper * np.int32(columns) + left
                xs[column] = x - np.float32(left) if inside else np.float32(np.nan)
                ys[column] = y - np.float32(upper)
            for column in range(count):
                place = places[column]
                a[column], b[column] = pixels[place], pixels[place + right]
                c[column], d[column] = pixels[place + lower], pixels[place + lower + right]
            for column in range(count):
                above = a[column] + xs[column] * (b[column] - a[column])
                below = c[column] + xs[column] * (d[column] - c[column])
                value = above + ys[column] * (below - above)
                measured = abs(value) < np.float32(np.inf)
                totals[column] += value if measured else zero
                hits[column] += np.float32(measured)
        line, needed = result[row], np.float32(across * down / 2)
        for column in range(count):
            line[column] = totals[column] / hits[column] if hits[column] >= needed else np.float32(np.nan)


@inlined
def _within(value: np.float32, last: np.float32) -> np.float32:
    value = value if value > 0 else np.float32(0)
    return value if value < last else last
