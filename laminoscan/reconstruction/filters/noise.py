"""A volume's own noise, from a sample of its voxels."""

import numpy as np

from laminoscan.ground.arrays import Float32s

_SAMPLES = 8192
_MEDIAN_OF_NORMAL = 0.6745  # of its magnitude
_GOLDEN_SHARE = (5**0.5 - 1) / 2
_FEWEST = 512


def noise_level(volume: Float32s) -> float:
    """The standard deviation of white noise that would make neighbours differ as they do; 0 if there is none.

    Voxels at the lowest or highest value, or equal to their neighbour, are masked or clipped, and say nothing.
    """
    differences = _differences(volume, _SAMPLES)
    if len(differences) < _FEWEST:
        differences = _differences(volume, 16 * _SAMPLES)
    return float(np.median(differences)) / (_MEDIAN_OF_NORMAL * 2**0.5) if len(differences) else 0.0


def _differences(volume: Float32s, count: int) -> Float32s:
    values = volume.reshape(-1)
    places = np.arange(min(count, values.size))
    if count < values.size:  # evenly spread, but in step with no row or pattern
        places = ((places + places * places * _GOLDEN_SHARE % 1) * (values.size / count)).astype(np.intp)
    here = values[places]
    low, high = here.min(), here.max()
    free = (here > low) & (here < high) & (here != 0)
    places, here = places[free], here[free]
    found, stride = [], 1
    for length in volume.shape[::-1]:
        inside = places // stride % length < length - 1
        beside = values[places[inside] + stride]
        found.append(np.abs(beside - here[inside])[(beside != low) & (beside != high) & (beside != 0)])
        stride *= length
    differences = np.concatenate(found)
    return differences[differences > 0]
