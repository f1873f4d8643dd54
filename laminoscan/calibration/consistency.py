"""How much of the views' detail no volume can explain under a given geometry."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from laminoscan.calibration.sample import Sample
from laminoscan.geometry import Trajectory, View
from laminoscan.ground.arrays import Float32s, Floats
from laminoscan.ground.jit import kernel
from laminoscan.ground.simd import aligned_zeros
from laminoscan.projector.cpu import CpuProjector, ray_lengths_mm
from laminoscan.projector.rectify import rectify
from laminoscan.reconstruction.sart import scrambled

_SMOOTHING_PX = 0.7
_SHADING_REACH_PX = 4
_RELAXATION = 0.8
_CLEAR_SIGMAS = 5.0
_FAINTEST = 2e-4
# Rays shorter than this share of the usual one clip a corner, and show mostly what lies outside.
_WHOLE_SHARE = 0.7
_FEWEST_CLEAR = 3
# Blur makes noise grow in binning, against that of independent pixels, by up to this much.
_NOISE_ALLOWANCE = 3.0


@dataclass(frozen=True, eq=False)
class Misfit:
    """Each list has an image for each view, on the projector's detector."""

    trajectory: Trajectory
    details: list[Float32s]
    residuals: list[Float32s]
    weights: list[Float32s]  # 1 near clear detail, else 0
    share: float  # the residuals' energy over that of the details; 1 without detail
    unforeseen: float  # the same for views that the volume had not yet met; noise gives 1 or more


class Consistency:
    """A few linear SART iterations on high-passed views, for geometries near `trajectory`.

    Offset, roll and tilt each warp the views by a homography, so one projector serves them all.
    """

    def __init__(self, sample: Sample, trajectory: Trajectory, iterations: int) -> None:
        self.sample, self._iterations = sample, iterations
        geometry = sample.geometry(trajectory)
        self._projector = CpuProjector(geometry, sample.grid)
        self._volume = aligned_zeros(sample.grid.shape)
        self._images = [_smoothed(image) for image in sample.images]
        self._gains, self._whole = [], []
        for lengths in ray_lengths_mm(geometry, sample.grid):
            usual = max(float(np.quantile(lengths, 0.8)), float(lengths.max()) / 2, min(sample.grid.voxel_mm))
            self._gains.append(np.float32(_RELAXATION) / np.maximum(lengths, np.float32(usual)))
            self._whole.append(lengths > _WHOLE_SHARE * usual)
        self._clear = max(_CLEAR_SIGMAS * self._noise(), _FAINTEST)

    def warped(self, trajectory: Trajectory) -> list[Float32s]:
        pairs = zip(self._images, self.sample.geometry(trajectory), self._projector.views, strict=True)
        return [rectify(image, _seen_from(view, target.source), target) for image, view, target in pairs]

    def misfit(self, trajectory: Trajectory) -> Misfit:
        images = self.warped(trajectory)
        details = [_high_passed(image, _SHADING_REACH_PX) for image in images]
        weights = [_near_clear(d, self._clear) * whole for d, whole in zip(details, self._whole, strict=True)]
        first, residuals = self.residuals(images)
        seen, unmet, left = (
            np.array([np.vdot(image * weight, image) for image, weight in zip(kind, weights, strict=True)], float)
            for kind in (details, first, residuals)
        )
        late = scrambled(len(images))[len(images) // 2 :]
        if np.count_nonzero(seen) < max(_FEWEST_CLEAR, len(images) / 8) or not seen[late].any():
            return Misfit(trajectory, details, residuals, weights, 1.0, 1.0)
        shares = float(left.sum() / seen.sum()), float(unmet[late].sum() / seen[late].sum())
        return Misfit(trajectory, details, residuals, weights, *shares)

    def residuals(self, images: list[Float32s]) -> tuple[list[Float32s], list[Float32s]]:
        """Of the first iteration and of the last, each view's from just before its own update."""
        order = scrambled(len(images))
        self._volume[...] = 0
        held = self._projector.hold(self._volume)
        passes: list[list[Float32s]] = []
        projected: Float32s | None = np.zeros_like(images[order[0]])
        for _ in range(self._iterations):
            found = list(images)
            for index, following in zip(order, order[1:] + order[:1], strict=True):
                assert projected is not None
                found[index] = _high_passed(images[index] - projected, _SHADING_REACH_PX)
                projected = held.update(index, np.asarray(found[index] * self._gains[index], np.float32), following)
            passes = [*passes[:1], found]
        return passes[0], passes[-1]

    def _noise(self) -> float:
        """From the quieter pixels, or from neighbours' differences if detail is everywhere."""
        some = slice(None, None, max(len(self._images) // 6, 1))
        quiet = np.abs(np.concatenate([_high_passed(i, _SHADING_REACH_PX).ravel() for i in self._images[some]]))
        bends = np.abs(np.concatenate([np.diff(image, 2).ravel() for image in self.sample.images[some]]))
        quiet, bends = quiet[quiet > 0], bends[np.isfinite(bends)]
        if not (quiet.size and bends.size):
            return 0.0
        white = 1.4826 * float(np.median(bends)) / np.sqrt(6) / (2 * np.sqrt(np.pi) * _SMOOTHING_PX)
        return min(1.4826 * float(np.median(quiet)), _NOISE_ALLOWANCE * float(white))


def _seen_from(view: View, source: Floats) -> View:
    """The view from another source whose pixels meet the plane z = 0 where this one's do.

    For a change of tilt that is exact: one projective map of space fixes that plane and moves all the sources.
    """
    shift = view.source - source
    if np.abs(shift).max() <= 1e-12 * np.abs(source).max():
        return view
    ray, u, v = (step - shift * step[2] / view.source[2] for step in (view.centre - view.source, view.u, view.v))
    return View(source, source + ray, u, v, *view.shape)


def _smoothed(image: Float32s) -> Float32s:
    """So that interpolation leaves the noise alike at every shift."""
    measured = np.isfinite(image)
    total, share = (
        ndimage.gaussian_filter(values, _SMOOTHING_PX, mode="nearest", radius=2)
        for values in (np.where(measured, image, np.float32(0)), measured.astype(np.float32))
    )
    return np.asarray(total / np.where(share > 0.5, share, np.float32(np.nan)), np.float32)


@kernel
def _box_sums(image: Float32s, reach: int) -> Float32s:
    rows, columns = image.shape
    sums, line = np.zeros((rows, columns), np.float32), np.zeros(columns + 2 * reach, np.float32)
    for row in range(rows):
        for column in range(columns):
            line[reach + column] = 0
        for other in range(max(row - reach, 0), min(row + reach + 1, rows)):
            for column in range(columns):
                line[reach + column] += image[other, column]
        for shift in range(2 * reach + 1):
            ahead = line[shift:]
            for column in range(columns):
                sums[row, column] += ahead[column]
    return sums


def _high_passed(image: Float32s, reach: int) -> Float32s:
    """Less the mean of the measured pixels around; 0 where nothing was measured."""
    values, measured = _split(image)
    _subtract_means(values, measured, _box_sums(values, reach), _box_sums(measured, reach), reach)
    return values


@kernel
def _split(image: Float32s) -> tuple[Float32s, Float32s]:
    rows, columns = image.shape
    values, measured = np.zeros((rows, columns), np.float32), np.zeros((rows, columns), np.float32)
    for row in range(rows):
        for column in range(columns):
            if abs(image[row, column]) < np.inf:
                values[row, column], measured[row, column] = image[row, column], 1
    return values, measured


@kernel
def _subtract_means(values: Float32s, measured: Float32s, sums: Float32s, counts: Float32s, reach: int) -> None:
    rows, columns = values.shape
    full = np.float32(min(2 * reach + 1, rows) * min(2 * reach + 1, columns))
    for row in range(rows):
        for column in range(columns):
            count = max(counts[row, column], np.float32(1))
            # Beside an edge the mean is lopsided, and shading would pass for detail.
            fade = max(np.float32(3) * count / full - np.float32(2), np.float32(0)) * measured[row, column]
            values[row, column] = (values[row, column] - sums[row, column] / count) * fade


def _near_clear(detail: Float32s, threshold: float) -> Float32s:
    return np.minimum(_box_sums((np.abs(detail) > threshold).astype(np.float32), 2), np.float32(1))
