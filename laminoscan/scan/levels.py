"""Measures of an image that noise and bad pixels do not move."""

import numpy as np

from laminoscan.ground.arrays import Float32s

_BLOCKS_A_SIDE = 16
_SAMPLES_A_BLOCK_SIDE = 8


def block_levels(image: Float32s) -> Float32s:
    """The median in each of up to 16 x 16 blocks, from a bounded sample of pixels. NaN where most were not measured."""
    (down, rows), (across, columns) = (_samples(length) for length in image.shape)
    blocks = image.take(rows, 0).take(columns, 1).reshape(down, -1, across, len(columns) // across).swapaxes(1, 2)
    ordered = np.sort(blocks.reshape(down, across, -1))  # NaN comes last
    measured = (~np.isnan(ordered)).sum(axis=-1, keepdims=True)
    medians = np.take_along_axis(ordered, measured // 2, axis=-1)
    return np.where(2 * measured > ordered.shape[-1], medians, np.float32(np.nan))[..., 0]


def pixel_noise(image: Float32s) -> float:
    """The standard deviation of a pixel, from the differences between neighbours in a sample of rows."""
    steps = np.diff(image[_samples(len(image))[1]].ravel())
    steps = np.abs(steps[np.isfinite(steps)])
    return 1.4826 / np.sqrt(2).item() * float(np.median(steps)) if steps.size else 0.0


def _samples(length: int) -> tuple[int, list[int]]:
    """How many blocks lie along an axis, and evenly spread indices, as many for each."""
    blocks = min(max(length // 4, 1), _BLOCKS_A_SIDE)
    count = blocks * min(length // blocks, _SAMPLES_A_BLOCK_SIDE)
    return blocks, [(2 * index + 1) * length // (2 * count) for index in range(count)]
