"""The shadow of a blurred ball, as a table. Stretched, it serves for any ellipsoid."""

from functools import cache

import numpy as np

from laminoscan.ground.arrays import Float32s

BLURS = 32  # steps of the blur's share in the shadow's variance, from 0 to 1
STEPS = 512  # steps of the squared radius, from 0 to REACH
REACH = 4.0


@cache
def profile_table() -> Float32s:
    """(blur, squared radius, 3): the height, and its slopes against the squared radius and the blur's share.

    Every profile has the integral 1 and the variance 1/5 along each axis, as has the sharp shadow of a unit ball.
    """
    from scipy.special import i0e

    radii = np.sqrt(np.linspace(0, REACH, STEPS + 1))[:, None]
    angles = (np.arange(64) + 0.5) * np.pi / 128
    weights = np.sin(angles) * np.cos(angles) ** 2
    heights = np.empty((BLURS + 1, STEPS + 1))
    for row, share in enumerate(np.maximum(np.linspace(0, 1, BLURS + 1), 0.003)):
        rings, variance = np.sqrt(1 - share) * np.sin(angles), share / 5
        blurred = np.exp(-((radii - rings) ** 2) / (2 * variance)) * i0e(radii * rings / variance)
        heights[row] = blurred @ weights / (2 * np.pi * variance * weights.sum())
    by_blur, by_radius = np.gradient(heights, 1 / BLURS, REACH / STEPS)
    return np.stack([heights, by_radius, by_blur], axis=-1).astype(np.float32)
