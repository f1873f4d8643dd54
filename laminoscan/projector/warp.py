"""Add one plane to another under a scale and a shift, weighting by the overlap of their cells (distance-driven).

Forward and back projection are this one routine with the planes exchanged, which makes them exact adjoints.
"""

import math
from typing import NamedTuple

import numpy as np

from laminoscan._core.jit import inlined
from laminoscan._core.simd import (
    LANES,
    Lanes,
    Pointer,
    at,
    lane_numbers,
    least,
    load,
    load_between,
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


class CellUpdate(NamedTuple):
    """How a sum is added to its target cell."""

    gain: float
    bounded: bool
    low: float
    high: float
    weighted: bool
    weights: Pointer  # laid out like the target


class _Rows(NamedTuple):
    """A group of target rows."""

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
    source: Plane, target: Plane, warp: Warp, change: CellUpdate, scratch: Pointer, stride: int, upcoming: Pointer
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
        ahead = at(upcoming, (row - top) * (right - left) // 2 - left * GROUP // 2)
        rows = _Rows(at(target.data, row * target.stride), target.stride, count, ahead)
        shares, drift = at(change.weights, row * target.stride), (start & (_CELL - 1)) + (GROUP - 1) * (step - _CELL)
        if count == GROUP and taps <= 3 and drift >= 0 and drift + step <= 2 * _CELL:
            full = _Rows(rows.target, target.stride, GROUP, ahead)
            _add_in_step(source, start, step, full, shares, left, right, target.columns, warp, change)
        else:
            for member in range(count):
                upper = start + member * step
                _blend_rows(source, upper, upper + step, first, end, at(scratch, member * stride), change.gain)
            _add_blends(scratch, stride, rows, shares, left, whole, LANES, taps, warp, change)
            if whole < right:
                _add_blends(scratch, stride, rows, shares, whole, right, right - whole, taps, warp, change)
        start += GROUP * step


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
def _block_steps(warp: Warp, left: int) -> tuple[int, int, Lanes]:
    """The first block's fixed-point place in the source, the step to the next, and each lane's way to its next edge.

    Neighbouring lanes read neighbouring values, and the scale's drift across a block goes into a few more taps. So
    there is no gather: three taps serve scales from 0.84 to 1.12.
    """
    lowest = min((LANES - 1) * (warp.scale - 1), 0.0)
    position, step = int((warp.column + lowest + left * warp.scale) * _CELL), int(LANES * warp.scale * _CELL)
    return position, step, splat(1 + lowest) - lane_numbers() * splat(warp.scale - 1)


@inlined
def _add_blends(
    blends: Pointer,
    stride: int,
    rows: _Rows,
    shares: Pointer,
    left: int,
    right: int,
    lanes: int,
    taps: int,
    warp: Warp,
    change: CellUpdate,
) -> None:
    """Any scale: resample rows that were blended beforehand."""
    position, step, first_edges = _block_steps(warp, left)
    one, zero, width = splat(1.0), splat(0.0), splat(warp.scale)
    for column in range(left, right, LANES):
        values, edges = at(blends, position >> _BITS), first_edges - _fraction(position)
        position += step
        prefetch(rows.upcoming, column * (GROUP // 2))
        sums, covered = (zero, zero, zero, zero), zero
        for tap in range(taps):
            further = most(least(edges, width), zero)
            sums = _tap(sums, further - covered, at(values, tap), stride)
            covered, edges = further, edges + one
        _apply(sums, _read(at(rows.target, column), rows, lanes), rows, shares, column, lanes, change, True)


@inlined
def _add_in_step(
    source: Plane,
    start: int,
    row_step: int,
    rows: _Rows,
    shares: Pointer,
    left: int,
    right: int,
    columns: int,
    warp: Warp,
    change: CellUpdate,
) -> None:
    """The common case, in registers: four target rows lie on five source rows, and most blocks need two taps."""
    upper, unit = start >> _BITS, change.gain / _CELL
    lines = _line(source, upper), _line(source, upper + 1), _line(source, upper + 2), _line(source, upper + 3)
    last_line = _line(source, upper + 4)
    a0, b0 = _row_shares(source, start, row_step, upper, unit)
    a1, b1 = _row_shares(source, start + row_step, row_step, upper + 1, unit)
    a2, b2 = _row_shares(source, start + 2 * row_step, row_step, upper + 2, unit)
    a3, b3 = _row_shares(source, start + 3 * row_step, row_step, upper + 3, unit)
    position, step, first_edges = _block_steps(warp, left)
    two_taps = int((2 - warp.scale - (LANES - 1) * abs(warp.scale - 1)) * _CELL)
    zero, width = splat(0.0), splat(warp.scale)
    inner_places = np.uintp(max(source.columns - LANES - 1, 0))
    for column in range(left, right, LANES):
        place, edges = position >> _BITS, first_edges - _fraction(position)
        inner, simple = np.uintp(place) < inner_places and column + LANES <= columns, position & (_CELL - 1) <= two_taps
        position += step
        prefetch(rows.upcoming, column * (GROUP // 2))
        if inner and simple:
            near = most(least(edges, width), zero)
            h0, h1, h2, h3, h4 = _resampled(lines, last_line, place, (near, width - near, zero), 2, 0)
        else:
            near, far = most(least(edges, width), zero), most(least(edges + splat(1.0), width), zero)
            if inner:
                h0, h1, h2, h3, h4 = _resampled(lines, last_line, place, (near, far - near, width - far), 3, 0)
            else:
                taps = near, far - near, width - far
                h0, h1, h2, h3, h4 = _resampled(lines, last_line, place, taps, 0, source.columns)
        lanes = LANES if inner else min(columns - column, LANES)
        before = _read(at(rows.target, column), rows, lanes)
        c0, c1, c2, c3 = (zero, zero, zero, zero) if change.weighted else before
        sums = c0 + a0 * h0 + b0 * h1, c1 + a1 * h1 + b1 * h2, c2 + a2 * h2 + b2 * h3, c3 + a3 * h3 + b3 * h4
        _apply(sums, before, rows, shares, column, lanes, change, change.weighted)


@inlined
def _fraction(position: int) -> Lanes:
    return splat(1 / _CELL) * splat(np.float32(position & (_CELL - 1)))


@inlined
def _line(source: Plane, row: int) -> Pointer:
    return at(source.data, min(max(row, source.top), source.bottom - 1) * source.stride)


@inlined
def _row_shares(source: Plane, start: int, step: int, upper: int, unit: float) -> tuple[Lanes, Lanes]:
    """Of source row `upper` and the next; none for a row that the source lacks."""
    first = min(((upper + 1) << _BITS) - start, step)
    a = first if source.top <= upper < source.bottom else 0
    b = step - first if source.top <= upper + 1 < source.bottom else 0
    return splat(np.float32(a) * np.float32(unit)), splat(np.float32(b) * np.float32(unit))


@inlined
def _resampled(
    lines: tuple[Pointer, ...], last: Pointer, place: int, taps: tuple[Lanes, ...], count: int, columns: int
) -> tuple[Lanes, ...]:
    return (
        _along(lines[0], place, taps, count, columns),
        _along(lines[1], place, taps, count, columns),
        _along(lines[2], place, taps, count, columns),
        _along(lines[3], place, taps, count, columns),
        _along(last, place, taps, count, columns),
    )


@inlined
def _along(line: Pointer, place: int, taps: tuple[Lanes, ...], count: int, columns: int) -> Lanes:
    """Two or three taps; with a `count` of 0, three that keep within the line's `columns`."""
    if count:
        total = taps[0] * load(line, place) + taps[1] * load(line, place + 1)
        return total if count == 2 else total + taps[2] * load(line, place + 2)
    total = splat(0.0)
    for tap in range(3):
        total += taps[tap] * load_between(at(line, place + tap), -place - tap, columns - place - tap)
    return total


@inlined
def _apply(
    sums: _Four, before: _Four, rows: _Rows, shares: Pointer, column: int, lanes: int, change: CellUpdate, add: bool
) -> None:
    """Unless `add`, the sums already hold what was there before."""
    a, b, c, d = sums
    if change.weighted:
        g = _read(at(shares, column), rows, lanes)
        a, b, c, d = g[0] * a, g[1] * b, g[2] * c, g[3] * d
    if add:
        a, b, c, d = before[0] + a, before[1] + b, before[2] + c, before[3] + d
    cells = at(rows.target, column)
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
def _write(value: Lanes, cells: Pointer, lanes: int, change: CellUpdate) -> None:
    if change.bounded:
        value = most(least(value, splat(change.high)), splat(change.low))
    if lanes == LANES:
        store(cells, 0, value)
    else:
        store_first(cells, lanes, value)
