"""What only the pixels can tell: whether a last view repeats the first, and what the values stand for."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from laminoscan.errors import InputError
from laminoscan.ground.arrays import Float32s
from laminoscan.scan.air import air_level
from laminoscan.scan.binning import binned
from laminoscan.scan.images import ImageReader
from laminoscan.scan.levels import block_levels

_SAMPLED_VIEWS = 12
_LARGEST_INTEGRAL = 30  # floats above this are a detector's readings
_NEAR_ONE = 0.1
_CLOSER = 0.5  # of the squared difference between neighbouring views
_FEWEST_BLOCKS = 100  # fewer could differ that much by noise alone


def repeats_first(views: Sequence[Path], reader: ImageReader) -> bool:
    """Whether the last view is far more like the first than either is like its neighbour."""
    if len(views) < 4:
        return False
    first, second, before, last = (reader.read(views[index]).astype(np.float32) for index in (0, 1, -2, -1))
    pairs = [_difference(*pair) for pair in ((first, last), (first, second), (before, last))]
    for factor in (1, 4, 16):  # noise hides a small step in single pixels
        if factor == 1 or (min(first.shape) >= factor and first.size >= _FEWEST_BLOCKS * factor**2):
            closing, *steps = (float(np.square(binned(pair, factor)).mean()) for pair in pairs)
            if closing < _CLOSER * min(steps):
                return True
    return False


def _difference(one: Float32s, other: Float32s) -> Float32s:
    """With the tube's drift taken out."""
    measured = np.isfinite(one) & np.isfinite(other)
    one, other = np.where(measured, one, 0), np.where(measured, other, 0)
    return one - other * np.float32(one.mean() / (other.mean() or 1))


def kind_of_values(
    scan: Path, views: Sequence[Path], reader: ImageReader
) -> Literal["intensity", "transmission", "attenuation"]:
    """For a scan without flats. Air reads 1 in a normalised view, and 0 in a logarithmic one."""
    dtype = reader.check(views[0]).dtype
    if dtype is None or dtype.kind != "f":
        return "intensity"
    sample = np.unique(np.linspace(0, len(views) - 1, _SAMPLED_VIEWS).round().astype(int))
    levels = np.array([block_levels(reader.read(views[index]).astype(np.float32)) for index in sample])
    if np.abs(np.nan_to_num(levels)).max() > _LARGEST_INTEGRAL:
        return "intensity"
    # A collimator's shadow reads 0 as well, but does not change from view to view as the air around a part does.
    empty = np.abs(levels) < _NEAR_ONE / 4
    logarithmic = _shows_air(np.exp(-levels)) and bool((empty.any(axis=0) & ~empty.all(axis=0)).mean() > 0.02)
    if _shows_air(levels) != logarithmic:
        return "attenuation" if logarithmic else "transmission"
    raise InputError(
        f"{scan}: has no flats, and its small values could be normalised or logarithmic. "
        'Set values = "transmission" or "attenuation" under [scan], or give open_beam_level.'
    )


def _shows_air(shares: Float32s) -> bool:
    return abs((air_level(list(shares)) or 0) - 1) < _NEAR_ONE
