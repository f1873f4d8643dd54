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
# Where the bounds have clipped all noise away, edges would pass for it.
_MOST_VARIATION = 0.15


def smoothing(
    settings: FilterSettings, two_levels: bool, limits: Limits, grid: Grid, drawn_per_mm: float
) -> Callable[[Float32s], None] | None:
    """Where the weights are the part's occupancy, `drawn_per_mm` is its attenuation, and else 0.

    Only departures from that part are smoothed, so its edges stay as drawn.
    """
    smooth = make_filter(settings.kind, settings.strength, grid)
    if not two_levels and (smooth is None or limits.weights is None):
        return smooth
    masked = limits.weights is not None
    drawn = np.float32(drawn_per_mm if masked else 0)
    middle, pull = ((limits.low + limits.high) / 2, _PULL) if two_levels else (0, 0)
    numbers = np.array([drawn, middle, pull, limits.low, limits.high], np.float32)

    def step(volume: Float32s) -> None:
        weights = volume if limits.weights is None else limits.weights
        if drawn:
            split(lambda a, b: _subtract(volume[a:b].ravel(), weights[a:b].ravel(), drawn), len(volume))
        if two_levels and settings.kind == "total-variation":
            span = limits.high - limits.low
            weight = min(max(_LEAST_VARIATION * span, noise_level(volume)), _MOST_VARIATION * span)
            total_variation(volume, settings.strength * weight)
        elif smooth:
            smooth(volume)
        split(lambda a, b: _confine(volume[a:b].ravel(), weights[a:b].ravel(), masked, *numbers), len(volume))

    return step


@kernel
def _subtract(volume: Float32s, weights: Float32s, drawn: np.float32) -> None:
    for index in range(len(volume)):
        volume[index] -= drawn * weights[index]


@kernel
def _confine(
    volume: Float32s,
    weights: Float32s,
    masked: bool,
    drawn: np.float32,
    middle: np.float32,
    pull: np.float32,
    low: np.float32,
    high: np.float32,
) -> None:
    """No update would take back what a filter spread to voxels of no weight."""
    for index in range(len(volume)):
        value = volume[index] + drawn * weights[index]
        filled = weights[index] if drawn > 0 and weights[index] > 0 else np.float32(1)
        value = min(value + pull * (value - middle * filled), high * filled)
        volume[index] = max(np.float32(0) if masked and weights[index] <= 0 else value, low)
