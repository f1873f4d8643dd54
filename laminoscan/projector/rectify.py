"""Resample an image onto another detector that has the same source."""

import math

import numpy as np

from laminoscan.geometry import View
from laminoscan.ground.arrays import Float32s, Floats
from laminoscan.ground.jit import kernel
from laminoscan.ground.threads import split

# Samples this many pixels apart still take in every pixel, as each is bilinear.
_SAMPLE_SPACING_PX = 1.3


def rectify(image: Float32s, view: View, onto: View) -> Float32s:
    """Averages where the image's pixels are finer; NaN where the ray missed the detector or measured nothing."""
    homography = view.to_pixel @ onto.to_ray
    result = np.empty(onto.shape, np.float32)
    image = np.ascontiguousarray(image, np.float32)
    across, down = _samples_a_pixel(homography, view, onto)
    split(lambda top, bottom: _sample(image, homography, across, down, result, top, bottom), onto.rows, 16)
    return result


def _samples_a_pixel(homography: Floats, view: View, onto: View) -> tuple[int, int]:
    column, row, w = homography @ ((onto.columns - 1) / 2, (onto.rows - 1) / 2, 1)
    if w <= 0:
        return 1, 1
    steps_px = np.abs(homography[:2, :2] - np.outer((column / w, row / w), homography[2, :2])) / w
    across, down = np.hypot(*np.minimum(steps_px, max(view.shape))) / _SAMPLE_SPACING_PX
    return max(math.ceil(across), 1), max(math.ceil(down), 1)


@kernel
def _sample(image: Float32s, h: Floats, across: int, down: int, result: Float32s, top: int, bottom: int) -> None:
    rows, columns = image.shape
    count = result.shape[1]
    xs, ys = np.empty(count, np.float32), np.empty(count, np.float32)
    totals, hits = np.empty(count, np.float32), np.empty(count, np.float32)
    last_x, last_y, zero = np.float32(columns - 1), np.float32(rows - 1), np.float32(0)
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
                w = w0 + dw * column
                xs[column] = (x0 + dx * column) / w if w > 0 else -1.0
                ys[column] = (y0 + dy * column) / w
            for column in range(count):
                x, y = xs[column], ys[column]
                if not (-0.5 <= x <= columns - 0.5 and -0.5 <= y <= rows - 0.5):
                    continue
                x, y = min(max(x, zero), last_x), min(max(y, zero), last_y)
                left, upper = np.uint32(x), np.uint32(y)
                right, lower = np.uint32(left + (x < last_x)), np.uint32(upper + (y < last_y))
                x, y = x - np.float32(left), y - np.float32(upper)
                above = image[upper, left] + x * (image[upper, right] - image[upper, left])
                below = image[lower, left] + x * (image[lower, right] - image[lower, left])
                value = above + y * (below - above)
                if abs(value) < np.inf:
                    totals[column] += value
                    hits[column] += 1
        for column in range(count):
            result[row, column] = totals[column] / hits[column] if 2 * hits[column] >= across * down else np.nan
