"""The step between SART's updates: a filter, the pull towards two levels, and the limits again."""

from collections.abc import Callable

import numpy as np

from laminoscan.ground.arrays import Float32s
from laminoscan.ground.jit import kernel
from laminoscan.ground.threads import split
from laminoscan.projector.protocol import Limits
from laminoscan.reconstruction.filters.choice import make_filter
from laminoscan.reconstruction.filters.noise import noise_level
from laminoscan.reconstruction.filters.settings import FilterSettings
from laminoscan.reconstruction.filters.variation import total_variation
from laminoscan.volume import Grid

# Both are so weak that they decide only what the views leave open. Total variation, here as a share of the step
# between the levels, keeps outlines short; the pull, a share of the distance from the middle, removes grey.
_LEAST_VARIATION = 0.015
_PULL = 0.015


def smoothing(
    settings: FilterSettings, two_levels: bool, limits: Limits, grid: Grid
) -> Callable[[Float32s], None] | None:
    smooth = make_filter(settings.kind or "none", settings.strength, grid)
    if not two_levels and (smooth is None or limits.weights is None):
        return smooth
    middle, pull = ((limits.low + limits.high) / 2, _PULL) if two_levels else (0, 0)
    numbers = np.float32([middle, pull, limits.low, limits.high])

    def step(volume: Float32s) -> None:
        if two_levels and settings.kind == "total-variation":
            weight = max(_LEAST_VARIATION * (limits.high - limits.low), noise_level(volume))
            total_variation(volume, settings.strength * weight)
        elif smooth:
            smooth(volume)
        masked, weights = limits.weights is not None, volume if limits.weights is None else limits.weights
        split(lambda a, b: _confine(volume[a:b].ravel(), weights[a:b].ravel(), masked, *numbers), len(volume))

    return step


@kernel
def _confine(
    volume: Float32s,
    weights: Float32s,
    masked: bool,
    middle: np.float32,
    pull: np.float32,
    low: np.float32,
    high: np.float32,
) -> None:
    """No update would take back what a filter spread to voxels of no weight."""
    for index in range(len(volume)):
        value = volume[index] + pull * (volume[index] - middle)
        volume[index] = min(max(np.float32(0) if masked and weights[index] <= 0 else value, low), high)
