"""Convolution along the source's motion, and each method's kernel."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft, special

from laminoscan.ground.arrays import Float32s
from laminoscan.ground.jit import inlined, kernel

Spectrum = NDArray[np.float32] | NDArray[np.complex64]


def padded_columns(columns: int) -> int:
    return int(fft.next_fast_len(2 * columns, real=True))


def convolved(image: Float32s, spectrum: Spectrum) -> Float32s:
    """Along rows for a spectrum of one dimension, else in both. Unmeasured pixels stay NaN."""
    rows, columns = image.shape
    wide = np.empty((rows, padded_columns(columns)), np.float32)
    _extend(image, wide)
    if spectrum.ndim == 1:
        result = fft.irfft(fft.rfft(wide) * spectrum, wide.shape[1], overwrite_x=True)
    else:
        tall = np.pad(wide, ((0, len(spectrum) - rows), (0, 0)), "edge")
        tall[(rows + len(tall)) // 2 :] = wide[0]
        result = fft.irfft2(fft.rfft2(tall) * spectrum, tall.shape, overwrite_x=True)
    return result[:rows, :columns] + 0 * image


@kernel
def _extend(image: Float32s, wide: Float32s) -> None:
    """Bridge gaps, and each row's end to its start. A step down to 0 would give a wide part a bright rim."""
    columns, period = image.shape[1], wide.shape[1]
    for row in range(len(image)):
        first = last = -1
        for column in range(columns):
            if image[row, column] == image[row, column]:
                wide[row, column] = image[row, column]
                if last >= 0 and column > last + 1:
                    _bridge(wide[row], last, column)
                first, last = column if first < 0 else first, column
        if first < 0:
            wide[row] = 0
        else:
            _bridge(wide[row], last, first + period)


@inlined
def _bridge(line: Float32s, start: int, end: int) -> None:
    period = len(line)
    low, rise = line[start], line[end % period] - line[start]
    for at in range(start + 1, end):
        share = np.float32(at - start) / np.float32(end - start)
        line[at if at < period else at - period] = low + rise * share * share * (3 - 2 * share)


def ramp(columns: int) -> Spectrum:
    """Shepp and Logan's, for pixels one unit apart."""
    length = padded_columns(columns)
    offsets = fft.fftfreq(length, 1 / length)
    return fft.rfft(2 / (math.pi**2 * (1 - 4 * offsets**2))).real.astype(np.float32)


def high_pass(columns: int, width_px: float) -> Spectrum:
    """A row less its Gaussian mean."""
    return -np.expm1(-2 * (math.pi * width_px * fft.rfftfreq(padded_columns(columns))) ** 2).astype(np.float32)


def mollified(shape: tuple[int, int], pitch: tuple[float, float], width: float) -> Spectrum:
    """Weber's (2008) kernel for the isocentre, times each pixel's solid angle.

    Lengths are over the source's distance: `pitch` is (down, across), and `width` the Gaussian mollifier's.
    """
    size = int(fft.next_fast_len(shape[0] + math.ceil(8 * width / pitch[0]))), padded_columns(shape[1])
    down, across = (fft.fftfreq(count, 1 / count) * step for count, step in zip(size, pitch, strict=True))
    length = np.sqrt(1 + across**2 + down[:, None] ** 2)
    # The source is at -z and moves along x, at unit distance and speed.
    y3, b3 = -1 / length, across / length
    a, p3, p4 = 1 / (2 * width**2), -y3 * b3, np.sqrt(1 - b3**2)
    p1, z = a * (across**2 + down[:, None] ** 2) / length**2, math.sqrt(a) * p3 / p4
    bracket = (b3 - 2 * a * y3 * p3) * special.dawsn(z) / math.sqrt(a) + p4 * y3
    values = -((2 * math.pi) ** -2.5) / width**3 * np.exp(z * z - p1) * bracket
    return fft.rfft2(values * pitch[0] * pitch[1] / length**3).real.astype(np.float32)
