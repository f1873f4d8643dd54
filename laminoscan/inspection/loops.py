"""The passes over every voxel, compiled so that they need no temporary slices. All arrays are C-contiguous."""

import numpy as np
from numpy.typing import NDArray

from laminoscan.ground.arrays import Float32s
from laminoscan.ground.jit import inlined, kernel

Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]


@kernel
def smooth_plane(plane: Float32s) -> None:
    """By 1/4, 1/2, 1/4 along x."""
    nx = plane.shape[1]
    padded = np.empty(nx + 2, np.float32)
    for y in range(len(plane)):
        row = plane[y]
        padded[0], padded[nx + 1] = row[0], row[nx - 1]
        for x in range(nx):
            padded[x + 1] = row[x]
        for x in range(nx):
            row[x] = np.float32(0.25) * (padded[x] + padded[x + 2]) + np.float32(0.5) * padded[x + 1]


@kernel
def smooth_across(rows: Float32s, start: int, stop: int) -> None:
    """By 1/4, 1/2, 1/4 along the first axis, in the columns from `start` to `stop`."""
    before = rows[0, start:stop].copy()
    for index in range(len(rows) - 1):
        row, after = rows[index, start:stop], rows[index + 1, start:stop]
        for x in range(len(row)):
            here = row[x]
            row[x] = np.float32(0.25) * (before[x] + after[x]) + np.float32(0.5) * here
            before[x] = here
    row = rows[len(rows) - 1, start:stop]
    for x in range(len(row)):
        row[x] += np.float32(0.25) * (before[x] - row[x])


@kernel
def gathered(values: Float32s, where: Mask, picks: Indices) -> Float32s:
    samples = np.empty(len(picks), np.float32)
    for index in range(len(picks)):
        samples[index] = values[picks[index]] if where[picks[index]] else np.nan
    return samples


@kernel
def lower(values: Float32s, where: Mask, offset: np.float32) -> None:
    for index in range(len(values)):
        values[index] -= offset * np.float32(where[index])


@kernel
def subtract_drawn(
    plane: Float32s,
    covered: Mask,
    levels: tuple[Float32s, Indices, Float32s],
    shares: Float32s,
    sums: Float32s,
    withheld: Float32s,
) -> None:
    """Take from a slice what the drawing allows it, and add the rest to `sums`.

    `levels` are `Tiles.rows`. `shares` are the drawn, least and most occupancy, each of one row or of all.
    """
    rows, before, weights = levels
    for y in range(len(plane)):
        row, seen, total, held = plane[y], covered[y], sums[y], withheld[y]
        low, high, weight, at = rows[before[y]], rows[before[y] + 1], weights[y], y % shares.shape[1]
        drawn, least, most = shares[0, at], shares[1, at], shares[2, at]
        for x in range(len(row)):
            full, counts = low[x] + weight * (high[x] - low[x]), np.float32(seen[x])
            allowed = min(max(row[x], full * least[x]), full * most[x])
            held[x] += (allowed - full * drawn[x]) * counts
            row[x] = (row[x] - allowed) * counts
        for x in range(len(row)):
            total[x] += row[x]


@kernel
def extremes(values: Float32s, inspected: Mask, z: int, least: np.float32) -> Indices:
    """Flat indices in slice `z` of the inspected extremes over their 26 neighbours that lie beyond `least`."""
    _, ny, nx = values.shape
    found, count = np.empty(ny * nx, np.intp), 0
    for y in range(ny):
        row, beyond = values[z, y], False
        for x in range(nx):
            beyond |= abs(row[x]) > least
        for x in range(nx if beyond else 0):
            if abs(row[x]) > least and inspected[y, x] and _is_extreme(values, z, y, x):
                found[count] = y * nx + x
                count += 1
    return found[:count]


@inlined
def _is_extreme(values: Float32s, z: int, y: int, x: int) -> bool:
    """Of a plateau, only the first voxel is."""
    nz, ny, nx = values.shape
    value, earlier = values[z, y, x], True
    for k in range(max(z - 1, 0), min(z + 2, nz)):
        for j in range(max(y - 1, 0), min(y + 2, ny)):
            for i in range(max(x - 1, 0), min(x + 2, nx)):
                other = values[k, j, i]
                if k == z and j == y and i == x:
                    earlier = False
                elif (other > value if value > 0 else other < value) or (earlier and other == value):
                    return False
    return True
