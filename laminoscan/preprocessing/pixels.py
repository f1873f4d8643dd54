"""Faults of single pixels: holes, zingers, clipped rays, and the fixed pattern that a rotation turns into rings.

A defect near the axis stands as still as the pattern does, so standing still proves nothing. Only what is too sharp
to be a feature of the part is taken out whole. The grain of all pixels is spread over their neighbours, which keeps a
feature's sum.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from laminoscan._core.arrays import Float32s
from laminoscan._core.jit import inlined, kernel
from laminoscan._core.statistics import robust_sigma

REACH_PX = 2  # a pixel's result depends on none farther away
# A pixel is alone if it stands this many times farther from its neighbours than they from each other.
# The peak of a round feature 3 pixels wide reaches less than 1.
_ALONE = 3.0
_LEAST_NEIGHBOURS = 4

_LEAST_OFFSET = 1e-3
_CLEAR_SIGMAS = 4.0
_LEAST_GRAIN = 0.5  # of a projection's noise; flats leave less than this
_LINE_PIECES = 4
_SAMPLES = 8000


@dataclass(frozen=True, eq=False)
class RingPattern:
    offsets: Float32s
    pixels: int
    lines: int
    grain: float  # the standard deviation of all pixels' offsets, if they were corrected


def fixed_pattern(early: Float32s, late: Float32s, noise: float) -> RingPattern | None:
    """From the mean projections of a scan's two halves, and the noise of one. None if there is no pattern."""
    mean, change = (early + late) / 2, (early - late) / 2
    offsets, lines = np.zeros_like(mean), 0
    for turned in (np.asarray, np.transpose):
        found = _column_offsets(turned(mean), turned(change))
        turned(offsets)[...] += found
        lines += int(np.count_nonzero(found))
    lone = _lone_offsets(mean - offsets, max(2 * noise, _LEAST_OFFSET))
    lone[~(np.abs(change - _blurred(change)) < np.abs(lone) / 2)] = 0  # a zinger is in one half only
    offsets += lone
    fine = mean - offsets
    fine -= _blurred(fine)
    spread, chance = _spread(fine), _spread(change - _blurred(change))
    grain = max(spread**2 - chance**2, 0) ** 0.5
    if grain > max(_LEAST_GRAIN * noise, chance, _LEAST_OFFSET / 10):
        features = _blurred((np.abs(fine) > _CLEAR_SIGMAS * spread).astype(np.float32)) > 0
        offsets += np.where(features, 0, np.nan_to_num(fine)) * np.float32((grain / spread) ** 2)
    else:
        grain = 0.0
    return RingPattern(offsets, int(np.count_nonzero(lone)), lines, grain) if offsets.any() else None


@kernel
def outside(image: Float32s, low: Float32s, high: Float32s) -> NDArray[np.bool_]:
    """Which pixels have reached an end of their range."""
    reached = np.empty(image.shape, np.bool_)
    for row in range(image.shape[0]):
        for column in range(image.shape[1]):
            value = image[row, column]
            reached[row, column] = (value <= low[row, column]) | (value >= high[row, column])
    return reached


@kernel
def clipped_patches(clipped: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Those in groups of three or more, which the part may have caused, and not a fault of the pixels."""
    patches = np.zeros_like(clipped)
    for row in range(clipped.shape[0]):
        for column in range(clipped.shape[1]):
            if clipped[row, column]:
                count = 0
                for r in range(max(row - 1, 0), min(row + 2, clipped.shape[0])):
                    for c in range(max(column - 1, 0), min(column + 2, clipped.shape[1])):
                        count += clipped[r, c]
                patches[row, column] = count >= 3
    return patches


@kernel
def mend(image: Float32s, fill: bool, least_flash: float) -> tuple[Float32s, int, int]:
    """A new image with small holes filled and zingers replaced, and how many there were of each."""
    rows, columns = image.shape
    result, filled, zingers, flash = np.empty_like(image), 0, 0, np.float32(least_flash)
    for row in range(rows):
        line, other = image[row], image[row - 1 if row else min(1, rows - 1)]
        suspects = 0
        for column in range(columns):
            result[row, column] = line[column]
            suspects += not (other[column] - line[column] <= flash)
        for column in range(columns if suspects else 0):
            value = line[column]
            if other[column] - value <= flash:
                continue
            low, high, mean, count = _span_around(image, row, column)
            if value != value:
                if fill and count >= _LEAST_NEIGHBOURS:
                    result[row, column] = mean
                    filled += 1
            elif count >= _LEAST_NEIGHBOURS and low - value > max(flash, _ALONE * (high - low)):
                result[row, column] = mean
                zingers += 1
    return result, filled, zingers


@inlined
def _span_around(image: Float32s, row: int, column: int) -> tuple[float, float, float, int]:
    """The least, greatest and mean of the measured neighbours, and their number."""
    low, high, total, count = np.inf, -np.inf, 0.0, 0
    for r in range(max(row - 1, 0), min(row + 2, image.shape[0])):
        for c in range(max(column - 1, 0), min(column + 2, image.shape[1])):
            value = image[r, c]
            if value == value and (r != row or c != column):
                low, high, total, count = min(low, value), max(high, value), total + value, count + 1
    return low, high, total / max(count, 1), count


@kernel
def _lone_offsets(image: Float32s, least: float) -> Float32s:
    """How far each pixel that stands alone, by `least` or more, lies from its neighbours; 0 for the others."""
    offsets = np.zeros_like(image)
    for row in range(image.shape[0]):
        for column in range(image.shape[1]):
            value = image[row, column]
            if abs(value - image[row, abs(column - 1) % image.shape[1]]) <= least:
                continue
            low, high, mean, count = _span_around(image, row, column)
            if count >= _LEAST_NEIGHBOURS and max(low - value, value - high) > max(least, _ALONE * (high - low)):
                offsets[row, column] = value - mean
    return offsets


def _column_offsets(mean: Float32s, change: Float32s) -> Float32s:
    """Of columns that stand alone, from one end of the detector to the other and in both halves of the scan."""
    offsets = np.zeros(mean.shape[1], np.float32)
    if len(mean) < 4 * _LINE_PIECES or len(offsets) < 5:
        return offsets
    level, moved = (
        np.array([_measured_mean(piece) for piece in np.array_split(image, _LINE_PIECES)]) for image in (mean, change)
    )
    around = np.array([level[:, :-4], level[:, 1:-3], level[:, 3:-1], level[:, 4:]])
    slope = (around[3] - around[0]) / 4
    around -= slope * np.array([-2, -1, 1, 2], np.float32)[:, None, None]
    excess = level[:, 2:-2] - around.mean(axis=0)
    usual = np.median(excess, axis=0)
    alone = np.abs(usual) > np.maximum(_ALONE * np.ptp(around.mean(axis=1), axis=0), _LEAST_OFFSET)
    unsteady = np.abs(excess - usual) + np.abs(np.diff(moved, 2)[:, 1:-1]) / 2
    offsets[2:-2] = np.where(alone & (unsteady < np.abs(usual) / 2).all(axis=0), usual, 0)
    return offsets


def _measured_mean(piece: Float32s) -> Float32s:
    measured = np.isfinite(piece)
    with np.errstate(invalid="ignore"):
        return np.asarray(np.where(measured, piece, 0).sum(axis=0) / measured.sum(axis=0), np.float32)


def _blurred(image: Float32s) -> Float32s:
    wide = np.pad(image, 1, mode="edge")
    wide = wide[:-2] + 2 * wide[1:-1] + wide[2:]
    return np.asarray((wide[:, :-2] + 2 * wide[:, 1:-1] + wide[:, 2:]) / 16, np.float32)


def _spread(image: Float32s) -> float:
    some = np.abs(image.ravel()[:: image.size // _SAMPLES | 1])
    some = some[np.isfinite(some)]
    return robust_sigma(some)
