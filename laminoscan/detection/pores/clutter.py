"""Filters for a part whose own make-up is as strong as a pore: a mat, or a weave too coarse to repeat in the volume.

Such clutter is smoother than a flaw's edge. So each frequency is weighted by the inverse of the clutter's power there,
which makes the matched filter of a ball (the Hotelling observer).
"""

import math
from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from laminoscan._core.arrays import Float32s, Floats
from laminoscan._core.statistics import robust_sigma
from laminoscan._core.threads import in_threads
from laminoscan.detection.pores import THRESHOLDS
from laminoscan.detection.pores.search import ball_spectrum, measured_frequencies
from laminoscan.detection.pores.smoothing import smooth
from laminoscan.detection.pores.texture import filter_of, mean_power
from laminoscan.detection.region import Mask

DIAMETERS = 3 * 1.2 ** np.arange(10)  # in voxels
_SIDE, _DEEPEST, _MARGIN = 136, 56, np.array([4, 12, 12])  # of the blocks that are filtered, with their margins


class MatchedBall(NamedTuple):
    centre: Floats  # (z, y, x), in voxels
    diameter: float
    contrast: float  # over an empty pore's, which is -1
    score: float


class MatchedBalls(NamedTuple):
    found: list[MatchedBall]  # clearest first
    clutter: Floats  # of the contrast, for each of `DIAMETERS`


def find_balls(
    deviation: Float32s, where: Mask, attenuation_per_mm: float, rays: Floats, is_patterned: bool = False
) -> MatchedBalls | None:
    """None if the plain search sees a small pore, or if the clutter is no smoother than one.

    `deviation` and `where` are (z, y, x), and `rays` are the directions through the volume, (n, 3) along x, y and z.
    If a strong pattern was taken out of it, the part `is_patterned`, and the plain search ignores what is as weak.
    """
    if min(deviation.shape) < THRESHOLDS.min_thickness_voxels or min(deviation.shape[1:]) < 2 * _MARGIN[1]:
        return None
    size = np.minimum(deviation.shape, np.array([_DEEPEST, _SIDE, _SIDE]) - 2 * _MARGIN)
    middle = tuple(map(slice, (deviation.shape - size) // 2, (deviation.shape + size) // 2))
    smooth(sample := deviation[middle].copy())
    spread = robust_sigma(sample[:, ::2, ::2][where[middle][:, ::2, ::2]])
    if not is_patterned and spread < THRESHOLDS.strong_clutter * attenuation_per_mm:
        return None
    least_gain = 0 if is_patterned else THRESHOLDS.min_whitening_gain
    if (filters := _filters(_block(deviation, middle, attenuation_per_mm), rays, least_gain)) is None:
        return None
    found, clutter = list[MatchedBall](), np.zeros(len(DIAMETERS))
    for first in product(*(sorted({*range(0, n - s, s), n - s}) for n, s in zip(deviation.shape, size, strict=True))):
        box = tuple(map(slice, first, first + size))
        if where[box].mean() > 0.1:
            contrasts = _contrasts(_block(deviation, box, attenuation_per_mm), filters)
            sigmas = np.array([robust_sigma(each[:, ::2, ::2][where[box][:, ::2, ::2]]) for each in contrasts])
            found += (each._replace(centre=each.centre + first) for each in _peaks(contrasts, sigmas, where[box]))
            clutter = np.maximum(clutter, sigmas)
    return MatchedBalls(_without_side_lobes([each for each in found if _is_no_side(each, deviation.shape)]), clutter)


def _is_no_side(ball: MatchedBall, shape: tuple[int, ...]) -> bool:
    """The filters run off the volume at its sides, and more of a texture is left along them."""
    inset = np.minimum(ball.centre[1:], np.subtract(shape[1:], 1) - ball.centre[1:]).min()
    if inset <= THRESHOLDS.rim_voxels:
        return min(ball.score / THRESHOLDS.ball_sigmas, abs(ball.contrast) / THRESHOLDS.min_ball_contrast) > 2
    return bool(inset > THRESHOLDS.rim_voxels + ball.diameter or abs(ball.contrast) > THRESHOLDS.rim_contrast)


def smallest_ball(clutter: Floats) -> float | None:
    """The diameter in voxels from which on a pore passes 19 times in 20, though it is no perfect ball."""
    needed = (
        np.maximum(THRESHOLDS.ball_sigmas * clutter, THRESHOLDS.min_ball_contrast)
        + THRESHOLDS.detection_sigmas * clutter
    )
    hidden = np.flatnonzero(needed > THRESHOLDS.ball_match)
    first = hidden[-1] + 1 if hidden.size else 0
    return float(DIAMETERS[first]) if first < len(DIAMETERS) else None


def whitening(detail: Float32s, where: Mask) -> Callable[[Float32s], Float32s] | None:
    """A filter for slices that damps each frequency as far as it holds more clutter than those of a thin gap."""
    if (power := mean_power(detail, where)) is None:
        return None
    power = ndimage.gaussian_filter(power, 1.5, mode="wrap")
    radii = np.hypot(*np.meshgrid(*(np.fft.fftshift(np.fft.fftfreq(count)) for count in power.shape), indexing="ij"))
    gains = 1 / (1 + power / (np.median(power[np.abs(radii - THRESHOLDS.gap_frequency) < 0.04]) + 1e-300))

    def whitened(plane: Float32s) -> Float32s:
        padded = _tapered(np.pad(plane, _MARGIN[1], "reflect", reflect_type="odd"))
        filtered = np.fft.irfft2(np.fft.rfft2(padded) * filter_of(gains, padded.shape), padded.shape)
        return np.ascontiguousarray(filtered[_MARGIN[1] : -_MARGIN[1], _MARGIN[2] : -_MARGIN[2]], np.float32)

    return whitened


def _block(deviation: Float32s, box: tuple[slice, ...], attenuation_per_mm: float) -> Float32s:
    """In units of the attenuation, with margins that go on smoothly where the volume ends."""
    spans = [(w.start - m, w.stop + m, n) for w, m, n in zip(box, _MARGIN.tolist(), deviation.shape, strict=True)]
    values = deviation[tuple(slice(max(start, 0), stop) for start, stop, _ in spans)] / np.float32(attenuation_per_mm)
    lacking = [(max(-start, 0), max(stop - count, 0)) for start, stop, count in spans]
    values = np.pad(
        values.clip(-THRESHOLDS.max_ball_contrast, THRESHOLDS.max_ball_contrast),
        [lacking[0], (0, 0), (0, 0)],
        "symmetric",
    )
    return _tapered(np.pad(values, [(0, 0), *lacking[1:]], "reflect", reflect_type="odd"))


def _tapered(values: Float32s) -> Float32s:
    rows, columns = (np.minimum(np.arange(count), np.arange(count)[::-1]) + 0.5 for count in values.shape[-2:])
    down, across = (np.sin(np.pi / 2 * np.minimum(each / _MARGIN[1], 1)) ** 2 for each in (rows, columns))
    return values * np.outer(down, across).astype(np.float32)


def _filters(block: Float32s, rays: Floats, least_gain: float) -> list[Float32s] | None:
    """For each diameter, scaled so that an empty ball gives -1."""
    window = np.outer(*(np.hanning(count + 2)[1:-1] for count in block.shape[1:]))
    bound = THRESHOLDS.max_clutter_sigmas * robust_sigma(block[:, _MARGIN[1] : -_MARGIN[1], _MARGIN[2] : -_MARGIN[2]])
    power = np.abs(np.fft.fftn(block.clip(-bound, bound) * window.astype(np.float32))) ** 2
    power = ndimage.gaussian_filter(power, (1, 1.5, 1.5), mode="wrap")[..., : block.shape[2] // 2 + 1]
    measured = measured_frequencies(rays, block.shape)
    # Where there is next to no clutter, a flaw is no perfect ball either.
    power += np.quantile(power[measured > 0.5], THRESHOLDS.whitened_quantile) + 1e-30
    filters: list[Float32s] = []
    for diameter in DIAMETERS:
        ball = (
            ball_spectrum(diameter, THRESHOLDS.ball_blur[0] + THRESHOLDS.ball_blur[1] * diameter, block.shape)
            * measured
        )
        matched = ball / power
        if not filters and (ball**2 * power).sum() * (matched * ball).sum() < (least_gain * (ball**2).sum()) ** 2:
            return None
        filters.append((matched / np.fft.irfftn(matched * ball, block.shape, (0, 1, 2))[0, 0, 0]).astype(np.float32))
    return filters


def _contrasts(block: Float32s, filters: list[Float32s]) -> Float32s:
    """(diameter, z, y, x), without the margins."""
    spectrum, inner = np.fft.rfftn(block), tuple(slice(margin, -margin) for margin in _MARGIN)
    return np.array(in_threads(lambda each: np.fft.irfftn(spectrum * each, block.shape, (0, 1, 2))[inner], filters))


def _peaks(contrasts: Float32s, sigmas: Floats, where: Mask) -> Iterator[MatchedBall]:
    for number, (own, sigma) in enumerate(zip(contrasts, sigmas, strict=True)):
        # The outermost slices hold most of the clutter.
        by_slice = np.array(
            [
                max(robust_sigma(plane[::2, ::2][known[::2, ::2]]), sigma, 1e-9)
                for plane, known in zip(own, where, strict=True)
            ]
        )
        dark, bright = (
            np.maximum(count * by_slice, THRESHOLDS.min_ball_contrast)[:, None, None]
            for count in (THRESHOLDS.ball_sigmas, THRESHOLDS.bright_ball_sigmas)
        )
        labels, count = ndimage.label(((own < -dark) | (own > bright)) & where)
        for label, box in enumerate(ndimage.find_objects(labels) if count else (), 1):
            strengths = np.abs(own[box]) * (labels[box] == label)
            place = np.add(np.unravel_index(strengths.argmax(), strengths.shape), [w.start for w in box])
            contrast = float(own[*place])
            yield MatchedBall(
                place.astype(np.float64), float(DIAMETERS[number]), contrast, abs(contrast) / by_slice[place[0]]
            )


def _without_side_lobes(balls: list[MatchedBall]) -> list[MatchedBall]:
    """A ball also shows in the filters of other diameters, and as rings around itself."""
    kept: list[MatchedBall] = []
    for ball in sorted(balls, key=lambda each: -each.score)[: THRESHOLDS.max_indications]:
        for other in kept:
            apart = math.dist(ball.centre, other.centre) / ((ball.diameter + other.diameter) / 2)
            if apart < 1 or ball.score < other.score * THRESHOLDS.side_lobe / apart:
                break
        else:
            kept.append(ball)
    return kept
