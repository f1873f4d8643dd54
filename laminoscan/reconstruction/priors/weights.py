"""Weights from a first reconstruction (Schorr 2013, section 4.2.1)."""

import math
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from laminoscan.errors import InputError
from laminoscan.ground.arrays import Float32s, Floats
from laminoscan.ground.simd import aligned_zeros
from laminoscan.ground.threads import in_threads
from laminoscan.reconstruction.filters.median import median_filter

Way = Literal["fill", "combine", "fur"]
_Mask = NDArray[np.bool_]

_COMBINE_VOXELS, _COMBINE_WEIGHT = 3, 0.7
_FUR = ((10, 0.25), (5, 0.5), (0, 1.0))  # voxels from the part, and the weight out to there
_SAMPLES = 500_000
_BINS_A_DOUBLING = 8
_LIGHTEST = 1 / 128  # of the threshold that parts the densest material from the rest


def weights_from_volume(values: Float32s, way: Way) -> Float32s:
    """Weights from 0 to 1; `values` is left as it is. The part is what lies above a threshold, with cavities filled.

    "fill" gives the part 1. "combine" gives its closing 1, and the rest of its dilation 0.7. "fur" gives it 1, and two
    layers around it 0.5 and 0.25.

    The fur is cut off at the end: the loop runs with all the weights, so that the layers take up what a wrong outline
    would press into the part, and after its last update sets the volume to 0 wherever the weight is below 1. That
    also removes true material out there, so measure the residual, and look for such material, before the cut.
    """
    weights = aligned_zeros(values.shape)
    part = _filled(_material(values, weights), weights.view(np.int32))
    weights[...] = 0
    if way == "fur":
        squares = _squared_distances(part, _FUR[0][0])
        for voxels, weight in _FUR:
            np.copyto(weights, weight, where=squares <= voxels**2)
        return weights
    if way == "combine":
        outside = _squared_distances(part, _COMBINE_VOXELS) > _COMBINE_VOXELS**2
        np.copyto(weights, _COMBINE_WEIGHT, where=~outside)
        part = _squared_distances(outside, _COMBINE_VOXELS) > _COMBINE_VOXELS**2
    np.copyto(weights, 1, where=part)
    return weights


def _material(values: Float32s, spare: Float32s) -> _Mask:
    spare[...] = values
    median_filter(spare)
    samples = spare.ravel()[np.random.default_rng(0).integers(spare.size, size=min(_SAMPLES, 4 * spare.size))]
    if not samples.max() > 0:
        raise InputError(
            "The first reconstruction shows no material to take weights from. Check the scan and [volume]."
        )
    threshold = _threshold(samples.clip(0).astype(np.float64))
    solid = spare > threshold
    # The median removes specks of noise, but also the part's edges; this puts those back.
    return solid | ((_squared_distances(solid, 2) <= 4) & (values > threshold))


def _threshold(samples: Floats) -> float:
    """Otsu's, or half the lightest material's value if that is lower.

    Otsu's alone would part solder from laminate, or halve the noise of a plate that fills the volume.
    """
    counts, edges = np.histogram(samples, 256, (0, samples.max()))
    below, sums = np.cumsum(counts), np.cumsum(counts * (edges[1:] + edges[:-1]) / 2)
    between = (sums[-1] * below / below[-1] - sums) ** 2 / np.maximum(below * (below[-1] - below), 1)
    otsu = float(edges[1:][between >= between.max() * (1 - 1e-9)].mean())

    doublings = np.arange(math.log2(_LIGHTEST), 2, 1 / _BINS_A_DOUBLING)
    counts, edges = np.histogram(samples, otsu * 2**doublings)
    counts, reach = np.convolve(counts, [1, 2, 1], "same") / 4, _BINS_A_DOUBLING
    padded = np.pad(counts, reach, "edge")
    for n, count in enumerate(counts):
        around = padded[n : n + 2 * reach + 1]
        # A material's peak falls away within a factor of 2 on both sides; that of noise in air does not.
        valley = max(around[:reach].min(), around[-reach:].min())
        if count == around.max() and count > max(2.5 * valley, 0.002 * len(samples)):
            return min(otsu, math.sqrt(edges[n] * edges[n + 1]) / 2)
    return otsu


def _filled(part: _Mask, labels: NDArray[np.int32]) -> _Mask:
    """With the air that reaches no face of the volume. A single slice has no faces above and below."""
    from scipy import ndimage

    enclosed = np.ones(ndimage.label(~part, output=labels) + 1, bool)
    for axis in np.flatnonzero(np.array(part.shape) > 1):
        enclosed[labels.take([0, -1], axis)] = False
    enclosed[0] = True
    for z, layer in enumerate(labels):
        part[z] = enclosed[layer]
    return part


def _squared_distances(mask: _Mask, reach: int) -> NDArray[np.uint8]:
    """To the nearest set voxel: exact up to `reach` voxels, at most 11, and larger beyond. One byte a voxel."""
    squares = np.where(mask, np.uint8(0), np.uint8(reach**2 + 1))

    def spread(lines: NDArray[np.uint8]) -> None:
        before = lines.copy(order="K")
        for step in range(1, min(reach + 1, len(lines))):
            further = before + np.uint8(step**2)
            np.minimum(lines[step:], further[:-step], out=lines[step:])
            np.minimum(lines[:-step], further[step:], out=lines[:-step])

    for axis in range(3):
        across = 1 if axis == 0 else 0
        blocks = np.array_split(squares, min(squares.size // 250_000 + 1, squares.shape[across]), across)
        in_threads(spread, [block.swapaxes(0, axis) for block in blocks])
    return squares
