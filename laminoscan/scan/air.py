"""The open beam's level in a scan without flats."""

from collections.abc import Sequence

import numpy as np

from laminoscan.ground.arrays import Float32s

_EVEN = 0.06  # how much air varies with the panel's gain and the tube's drift
_EDGE = 0.10  # the least fall in brightness at the part's outline
_LEAST_BLOCKS = 0.03


def air_level(views: Sequence[Float32s]) -> float | None:
    """The level of the air in views given as block levels above the dark, or None if they show no air.

    Air is the brightest even area. It reaches the image's border, ends in an edge, and is as bright from every
    direction, which a plate that fills the view is not.
    """
    levels = np.array([level for blocks in views if (level := _plateau(np.nan_to_num(blocks))) is not None])
    if levels.size == 0:
        return None
    brightest = max(_top(np.nan_to_num(blocks)) for blocks in views)
    air = levels[levels >= (1 - 2 * _EVEN) * brightest]
    return float(np.median(air)) if air.size >= max(len(views) // 3, 1) else None


def _top(blocks: Float32s) -> float:
    return float(np.quantile(blocks, 1 - _LEAST_BLOCKS))


def _plateau(blocks: Float32s) -> float | None:
    top = _top(blocks)
    bright = blocks >= (1 - _EVEN) * top
    if top <= 0 or bright.sum() < 2 * _LEAST_BLOCKS * blocks.size or bright.sum() == bright[1:-1, 1:-1].sum():
        return None
    # Two blocks apart, since the outline may run through the one between.
    edges = sum(
        int((is_bright[:-2] & (levels[2:] < (1 - _EDGE) * levels[:-2])).sum())
        for is_bright, levels in ((np.rot90(bright, turn), np.rot90(blocks, turn)) for turn in range(4))
    )
    return float(np.median(blocks[bright])) if edges >= max(min(blocks.shape) // 2, 1) else None
