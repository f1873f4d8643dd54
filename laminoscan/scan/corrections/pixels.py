"""Faults of single pixels in one view: holes, zingers, and rays beyond the detector's range."""

import numpy as np
from numpy.typing import NDArray

from laminoscan.ground.arrays import Float32s
from laminoscan.ground.jit import inlined, kernel

REACH_PX = 2  # a pixel's result depends on none farther away
# A pixel is alone if it stands this many times farther from its neighbours than they from each other.
# The peak of a round shadow 3 pixels wide reaches less than 1.
ALONE = 3.0
_LEAST_NEIGHBOURS = 4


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
def clipped_patches(clipped: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Those in groups of three or more, which a shadow may have caused, and not a fault of the pixels."""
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
            elif count >= _LEAST_NEIGHBOURS and low - value > max(flash, ALONE * (high - low)):
                result[row, column] = mean
                zingers += 1
    return result, filled, zingers


@kernel
def lone_offsets(image: Float32s, least: float) -> Float32s:
    """How far each pixel that stands alone, by `least` or more, lies from its neighbours; 0 for the others."""
    offsets = np.zeros_like(image)
    for row in range(image.shape[0]):
        for column in range(image.shape[1]):
            value = image[row, column]
            if abs(value - image[row, abs(column - 1) % image.shape[1]]) <= least:
                continue
            low, high, mean, count = _span_around(image, row, column)
            if count >= _LEAST_NEIGHBOURS and max(low - value, value - high) > max(least, ALONE * (high - low)):
                offsets[row, column] = value - mean
    return offsets
