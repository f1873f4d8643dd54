"""Add one plane to another under a scale and a shift, weighting by the overlap of their cells (distance-driven).

Forward and back projection are this one routine with the planes exchanged, which makes them exact adjoints.
"""

import math
from typing import NamedTuple

import numpy as np

from laminoscan.ground.jit import inlined
from laminoscan.ground.simd import (
    LANES,
    Lanes,
    Pointer,
    at,
    lane_numbers,
    least,
    load,
    load_first,
    most,
    prefetch,
    splat,
    store,
    store_first,
)

# Rows that share one computation of the column weights.
GROUP = 4
# Positions are fixed-point integers: converting floats in the inner loops took as long as the sums.
_BITS = 32
_CELL = 1 << _BITS


class Plane(NamedTuple):
    """Rows `top` to `bottom` of an image whose row 0 would start at `data`."""

    data: Pointer
    stride: int
    top: int
    bottom: int
    columns: int


class Warp(NamedTuple):
    """Target cell (r, c) covers the source from (row + r scale, column + c scale), `scale` cells each way."""

    row: float
    column: float
    scale: float


class Change(NamedTuple):
    """How a sum is added to its target cell."""

    gain: float
    bounded: bool
    low: float
    high: float
    weighted: bool
    weights: Pointer  # laid out like the target


class _Rows(NamedTuple):
    """A group of blended source rows, and the target rows that they go to."""

    blends: Pointer
    blend_stride: int
    target: Pointer
    stride: int
    members: int
    upcoming: Pointer


_Four = tuple[Lanes, Lanes, Lanes, Lanes]


def scratch_margin(widest_scale: float) -> int:
    """Zeros needed at either end of a scratch row, for blocks that hang over the source's edge."""
    return LANES * (math.ceil(3 * widest_scale) + 3)


@inlined
def add_warped(
    source: Plane, target: Plane, warp: Warp, change: Change, scratch: Pointer, stride: int, upcoming: Pointer
) -> None:
    """`scratch` holds GROUP finite rows as wide as the source, `stride` apart, each between margins of zeros.

    Meanwhile, memory from `upcoming` on is fetched, half as much as is written. Left to the CPU, fetching and computing
    take turns.
    """
    top, bottom = overlapping(source.top, source.bottom, warp.row, warp.scale, target.top, target.bottom)
    left, right = overlapping(0, source.columns, warp.column, warp.scale, 0, target.columns)
    if left >= right:
        return
    left -= left % LANES
    first = max(math.floor(warp.column + left * warp.scale), 0)
    first -= first % LANES
    end = min(math.ceil(warp.column + (right + LANES) * warp.scale), source.columns)
    whole = min(right + LANES - 1, target.columns) // LANES * LANES
    taps = math.ceil((LANES - 1) * abs(warp.scale - 1) + warp.scale) + 1
    start, step = int((warp.row + top * warp.scale) * _CELL), int(warp.scale * _CELL)
    for row in range(top, bottom, GROUP):
        count = min(GROUP, bottom - row)
        for member in range(count):
            _blend_rows(source, start, start + step, first, end, at(scratch, member * stride), change.gain)
            start += step
        ahead = at(upcoming, (row - top) * (right - left) // 2 - left * GROUP // 2)
        rows = _Rows(scratch, stride, at(target.data, row * target.stride), target.stride, count, ahead)
        shares = at(change.weights, row * target.stride)
        # The common case gets a loop of its own, with its counts as constants.
        if count == GROUP and taps <= 3:
            full = _Rows(scratch, stride, rows.target, target.stride, GROUP, ahead)
            _add_blocks(full, shares, left, whole, LANES, 3, warp, change)
        else:
            _add_blocks(rows, shares, left, whole, LANES, taps, warp, change)
        if whole < right:
            _add_blocks(rows, shares, whole, right, right - whole, taps, warp, change)


@inlined
def overlapping(first: int, end: int, shift: float, scale: float, low: int, high: int) -> tuple[int, int]:
    """The target cells, between `low` and `high`, that source cells `first` to `end` touch."""
    return max(math.floor((first - shift) / scale), low), min(math.ceil((end - shift) / scale), high)


@inlined
def _blend_rows(source: Plane, start: int, stop: int, first: int, end: int, blend: Pointer, gain: float) -> None:
    """The integral of the source from fixed-point row `start` to `stop`, in columns `first` to `end`."""
    start, stop = max(start, source.top << _BITS), min(stop, source.bottom << _BITS)
    upper = min(start >> _BITS, source.bottom - 1)
    lower, edge, unit = min(upper + 1, source.bottom - 1), (upper + 1) << _BITS, splat(gain / _CELL)
    a, share_a = at(source.data, upper * source.stride), unit * splat(np.float32(max(min(stop, edge) - start, 0)))
    b, share_b = at(source.data, lower * source.stride), unit * splat(np.float32(min(max(stop - edge, 0), _CELL)))
    whole, rest = end & -LANES, end & (LANES - 1)
    for column in range(first, whole, LANES):
        store(blend, column, share_a * load(a, column) + share_b * load(b, column))
    if rest:
        store(blend, whole, share_a * load_first(at(a, whole), rest) + share_b * load_first(at(b, whole), rest))
    while stop > edge + _CELL:
        edge += _CELL
        b, share_b = at(b, source.stride), unit * splat(np.float32(min(stop - edge, _CELL)))
        for column in range(first, end, LANES):
            store(blend, column, load(blend, column) + share_b * load_first(at(b, column), end - column))


@inlined
def _add_blocks(
    rows: _Rows, shares: Pointer, left: int, right: int, lanes: int, taps: int, warp: Warp, change: Change
) -> None:
    """Resample blended rows along their columns.

    Neighbouring lanes read neighbouring values, and the scale's drift across a block goes into a few more taps. So
    there is no gather: three taps serve scales from 0.84 to 1.12.
    """
    lowest = min((LANES - 1) * (warp.scale - 1), 0.0)
    position, step = int((warp.column + lowest + left * warp.scale) * _CELL), int(LANES * warp.scale * _CELL)
    one, zero, width = splat(1.0), splat(0.0), splat(warp.scale)
    first_edges = splat(1 + lowest) - lane_numbers() * splat(warp.scale - 1)
    for column in range(left, right, LANES):
        values = at(rows.blends, position >> _BITS)
        edges = first_edges - splat(1 / _CELL) * splat(np.float32(position & (_CELL - 1)))
        position += step
        prefetch(rows.upcoming, column * (GROUP // 2))
        cells = at(rows.target, column)
        before = _read(cells, rows, lanes)
        sums, covered = (zero, zero, zero, zero) if change.weighted else before, zero
        for tap in range(taps - 1):
            further = most(least(edges, width), zero)
            sums = _tap(sums, further - covered, at(values, tap), rows.blend_stride)
            covered, edges = further, edges + one
        a, b, c, d = _tap(sums, width - covered, at(values, taps - 1), rows.blend_stride)
        if change.weighted:
            g = _read(at(shares, column), rows, lanes)
            a, b, c, d = before[0] + g[0] * a, before[1] + g[1] * b, before[2] + g[2] * c, before[3] + g[3] * d
        _write(a, cells, lanes, change)
        if rows.members > 1:
            _write(b, at(cells, rows.stride), lanes, change)
        if rows.members > 2:
            _write(c, at(cells, 2 * rows.stride), lanes, change)
        if rows.members > 3:
            _write(d, at(cells, 3 * rows.stride), lanes, change)


@inlined
def _tap(sums: _Four, share: Lanes, values: Pointer, stride: int) -> _Four:
    return (
        sums[0] + share * load(values, 0),
        sums[1] + share * load(values, stride),
        sums[2] + share * load(values, 2 * stride),
        sums[3] + share * load(values, 3 * stride),
    )


@inlined
def _read(cells: Pointer, rows: _Rows, lanes: int) -> _Four:
    """A short group repeats its last row."""
    b, c, d = (
        rows.stride * min(1, rows.members - 1),
        rows.stride * min(2, rows.members - 1),
        rows.stride * (rows.members - 1),
    )
    if lanes == LANES:
        return load(cells, 0), load(cells, b), load(cells, c), load(cells, d)
    b, c, d = at(cells, b), at(cells, c), at(cells, d)
    return load_first(cells, lanes), load_first(b, lanes), load_first(c, lanes), load_first(d, lanes)


@inlined
def _write(value: Lanes, cells: Pointer, lanes: int, change: Change) -> None:
    if change.bounded:
        value = most(least(value, splat(change.high)), splat(change.low))
    if lanes == LANES:
        store(cells, 0, value)
    else:
        store_first(cells, lanes, value)
