"""A volume's pose at one resolution: a wide search for likely poses, and Gauss-Newton steps from each."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from laminoscan._core.arrays import Float32s, Floats
from laminoscan._core.statistics import gauss_newton_step, normal_equations, robust_sigma, truncated
from laminoscan._core.threads import in_threads
from laminoscan.geometry import Geometry, Grid, View, Volume
from laminoscan.geometry.pose import Pose
from laminoscan.geometry.resample import resample
from laminoscan.projector.cpu import CpuProjector
from laminoscan.projector.frames import rectify

_NARROW_PIXELS, _WIDE_PIXELS = 3, 11
_LEAST_WHOLE_SHARE = 0.1

_REACH_MM, _REACH_SHARE, REACH_DEG = 2.0, 0.2, 8.0
_MOST_GUESSES = 4
_MOST_STEPS = 12
_SETTLED_VOXELS, _STALE_VOXELS = 0.02, 1.0
# Neighbouring rays share their noise after the band's filter.
_RAYS_A_SAMPLE = 9
# A motion that changes the projections this much less than the clearest one shows only the voxels' own steps.
_FAINTEST = 1e-3


class Resolution:
    """The prior and a few projections at one resolution. Images are stacks, (view, row, column), padded to one size."""

    def __init__(
        self, prior: Volume, geometry: Geometry, grid: Grid, views: Sequence[View], targets: Sequence[Float32s]
    ) -> None:
        """`targets` lie on `views`, and are NaN where they are unusable."""
        self.grid, self.voxel_mm = grid, max(grid.voxel_mm)
        # One a view, so that threads share the views: each is too small to be worth splitting.
        self.projectors = [CpuProjector(geometry.subset([index]), grid) for index in range(len(geometry))]
        self.views = [projector.views[0] for projector in self.projectors]
        nx, ny, nz = np.minimum(np.ceil(prior.grid.size_mm / grid.voxel_mm - 1e-3), prior.grid.shape[::-1]).tolist()
        own = reshaped(prior.grid, (max(int(nz), 1), max(int(ny), 1), max(int(nx), 1)))
        self.prior = prior if own.shape == prior.grid.shape else Volume(resample(prior, own, beyond="nearest"), own)
        self.images = [rectify(*trio) for trio in zip(targets, views, self.views, strict=True)]
        self.targets = self._stacked(self.images, np.nan)
        self.measured = np.isfinite(self.targets) & (
            self.project(np.ones(grid.shape, np.float32)) > min(grid.voxel_mm) / 2
        )
        self.targets[~self.measured] = 0

    def moved(self, pose: Pose) -> Float32s:
        return resample(self.prior, self.grid, pose, beyond="nearest")

    def project(self, values: Float32s) -> Float32s:
        return self._stacked(in_threads(lambda projector: projector.forward(values, 0), self.projectors), 0)

    def band(self, pose: Pose, values: Float32s) -> "Passband":
        """Leave out rays through material that goes on past the volume or the prior, as its projection is not known."""
        x, y, _ = self.grid.axes_mm()
        points_mm = np.stack(np.broadcast_arrays(x, y[:, None], self.grid.centre_mm[2]), axis=-1)
        unknown = np.zeros(values.shape[1:], bool)
        for grid, points in ((self.grid, points_mm), (self.prior.grid, pose.undo(points_mm))):
            inset_mm = np.minimum(points - grid.low_mm, grid.high_mm - points)
            unknown |= (inset_mm < np.where(np.array(grid.shape[::-1]) > 2, grid.voxel_mm, -np.inf))[..., :2].any(-1)
        columns = values.sum(axis=0)
        unknown &= columns > 0.1 * np.median(columns[columns >= 0.01 * columns.max()]) if columns.max() > 0 else False
        walls = np.ascontiguousarray(np.broadcast_to(unknown, values.shape), np.float32)
        whole = self.measured & (self.project(walls) < 0.05 * self.voxel_mm)
        return Passband(whole if whole.sum() > _LEAST_WHOLE_SHARE * self.measured.sum() else self.measured)

    def _stacked(self, images: Sequence[Float32s], padding: float) -> Float32s:
        stack = np.full((len(images), *np.max([image.shape for image in images], axis=0)), padding, np.float32)
        for layer, image in zip(stack, images, strict=True):
            layer[: image.shape[0], : image.shape[1]] = image
        return stack


class Passband:
    """Keeps detail a few pixels wide, on some rays. Drift, scatter and the plate itself are wider."""

    def __init__(self, used: NDArray[np.bool_]) -> None:
        self.used, self._mask = used, used.astype(np.float32)
        self._shares = [_boxed(self._mask, pixels)[used] for pixels in (_NARROW_PIXELS, _WIDE_PIXELS)]

    def __call__(self, stack: Float32s) -> Float32s:
        """One value for each used ray."""
        masked, (narrow, wide) = stack * self._mask, self._shares
        return _boxed(masked, _NARROW_PIXELS)[self.used] / narrow - _boxed(masked, _WIDE_PIXELS)[self.used] / wide


@dataclass(frozen=True, eq=False)
class PoseMatch:
    """The detail of the measured projections and of the prior's in one pose, ray by ray."""

    pose: Pose
    seen: Float32s
    expected: Float32s
    free: Floats  # (6, n): motions that the projections do not determine, as in `refine`

    @property
    def unexplained(self) -> float:
        return 1 - likeness(self.seen, self.expected) ** 2


def search(level: Resolution) -> PoseMatch:
    """The best pose within reach. Of poses that fit alike, as on an endless grid of balls, the nearest."""
    guesses = [refine(level, pose, steps=0) for pose in _guesses(level)]
    best = max(1 - guess.unexplained for guess in guesses)
    matches = [refine(level, guess.pose, steps=5) for guess in guesses if 1 - guess.unexplained >= 0.7 * best]
    least = min(match.unexplained for match in matches)
    alike = [match for match in matches if match.unexplained <= 1.1 * least + 0.005]
    return min(alike, key=lambda match: travel_mm(match.pose, level.grid))


def refine(level: Resolution, pose: Pose, steps: int = _MOST_STEPS) -> PoseMatch:
    """Robust least squares. A motion is three shifts and three turns about the grid's centre, all as mm travelled."""
    values = level.moved(pose)
    band = level.band(pose, values)
    seen, expected = band(level.targets), band(level.project(values))
    free, jacobian, linearised_at = np.eye(6), None, pose
    for _ in range(steps):
        drift_mm = np.linalg.norm(motion_of(pose, level.grid) - motion_of(linearised_at, level.grid))
        if jacobian is None or drift_mm > _STALE_VOXELS * level.voxel_mm:
            # Central differences are blind to the blur that interpolation adds, so that draws the pose nowhere.
            jacobian = np.array([band(level.project(change)) for change in _derivatives(values, level.grid)]).T
            linearised_at = pose
        motion, free = _step(seen, expected, jacobian, level.voxel_mm)
        pose = advanced(pose, motion, level.grid)
        if np.linalg.norm(motion) < _SETTLED_VOXELS * level.voxel_mm:
            break
        values = level.moved(pose)
        expected = band(level.project(values))
    return PoseMatch(pose, seen, expected, free)


def motion_of(pose: Pose, grid: Grid) -> Floats:
    return np.concatenate([pose.apply(grid.centre_mm) - grid.centre_mm, np.radians(pose.turn_deg) * _lever_mm(grid)])


def travel_mm(pose: Pose, grid: Grid) -> float:
    return float(np.linalg.norm(motion_of(pose, grid)))


def advanced(pose: Pose, motion: Floats, grid: Grid) -> Pose:
    total = motion_of(pose, grid) + motion
    return Pose.about(grid.centre_mm, total[:3], np.degrees(total[3:] / _lever_mm(grid)))


def likeness(seen: Float32s, expected: Float32s) -> float:
    """Their correlation, or 0 if that is negative."""
    return max(float(seen @ expected), 0) / max(math.sqrt(float(seen @ seen) * float(expected @ expected)), 1e-30)


def reshaped(grid: Grid, shape: tuple[int, int, int]) -> Grid:
    x, y, z = (grid.size_mm / shape[::-1]).tolist()
    return Grid(shape, (x, y, z), grid.centre_mm)


def _lever_mm(grid: Grid) -> float:
    return float(grid.size_mm.max()) / 3


def _derivatives(values: Float32s, grid: Grid) -> Iterator[Float32s]:
    """Of the volume, by each of the six motions."""
    falls = [
        np.gradient(values, -np.float32(step), axis=2 - n) if values.shape[2 - n] > 1 else np.zeros_like(values)
        for n, step in enumerate(grid.voxel_mm)
    ]
    yield from falls
    x, y, z = (((axis - axis.mean()) / _lever_mm(grid)).astype(np.float32) for axis in grid.axes_mm())
    arms = x, y[:, None], z[:, None, None]
    for one, other in ((1, 2), (2, 0), (0, 1)):
        yield arms[one] * falls[other] - arms[other] * falls[one]


def _step(seen: Float32s, expected: Float32s, jacobian: Float32s, voxel_mm: float) -> tuple[Floats, Floats]:
    """The motion to make, and those that the projections leave free."""
    power = float(expected @ expected)
    if power < 1e-20:
        return np.zeros(6), np.eye(6)
    telling = expected**2 >= 0.99 * power / len(expected)
    # A nominal attenuation is never quite that of the scan.
    gain = np.float32(np.clip(np.median(seen[telling] / expected[telling]), 0.5, 2))
    residuals = seen - gain * expected
    spread = max(robust_sigma(residuals[telling]), 1e-3 * math.sqrt(power / len(expected)))
    # Cauchy's weights: a defect that the prior lacks hardly counts.
    weights = 1 / (1 + (residuals / np.float32(2.4 * spread)) ** 2)
    above_noise = truncated(_FAINTEST, _RAYS_A_SAMPLE * (spread / voxel_mm) ** 2)
    equations = normal_equations(gain * jacobian, residuals, weights)
    motion, directions, factors = gauss_newton_step(*equations, above_noise, scales=1)
    return motion / max(float(np.linalg.norm(motion)) / (2 * voxel_mm), 1), directions[:, factors == 0]


def _guesses(level: Resolution) -> list[Pose]:
    """Peaks of the correlation of the prior's projections with the measured ones, over all shifts and turns about z.

    That correlation equals the prior's with their back projection, so one FFT gives it for every shift.
    """
    grid, at_rest = level.grid, level.moved(Pose())
    band = level.band(Pose(), at_rest)
    back_projection = _back_projected(level, band)
    counts, voxel_mm = np.array(grid.shape), np.array(grid.voxel_mm[::-1])
    reach = np.minimum(np.ceil(max(_REACH_MM, _REACH_SHARE * grid.size_mm.max()) / voxel_mm), counts // 2).astype(int)
    padded = [fft.next_fast_len(int(count), real=True) for count in counts + reach]
    spectrum = fft.rfftn(back_projection, padded)
    window = np.ix_(*(np.arange(-voxels, voxels + 1) for voxels in reach))
    turns = np.radians(REACH_DEG) * _lever_mm(grid) * np.linspace(-1, 1, 2 * math.ceil(counts.max() / 24) + 1)
    poses = [advanced(Pose(), np.array([0, 0, 0, 0, 0, turn]), grid) for turn in turns]
    scores = []
    for pose in poses:
        values = level.moved(pose)
        # Whole layers cast no detail, but their ends in the padding would.
        values -= values.mean(axis=(1, 2), keepdims=True)
        scores.append(fft.irfftn(spectrum * fft.rfftn(values, padded).conj(), padded)[window])
    score = np.array(scores)
    peaks = np.argwhere((score == ndimage.maximum_filter(score, (5, 5, 3, 3))) & (score > 0.6 * score.max()))
    best = peaks[np.argsort(-score[tuple(peaks.T)], kind="stable")[:_MOST_GUESSES]]
    found = [advanced(poses[n], np.r_[((at - reach) * voxel_mm)[::-1], 0, 0, 0], grid) for n, *at in best]
    return found if any(travel_mm(pose, grid) < level.voxel_mm for pose in found) else [Pose(), *found]


def _back_projected(level: Resolution, band: Passband) -> Float32s:
    detail, volume = level.targets, np.zeros(level.grid.shape, np.float32)
    # Once for the measured projections, and once in place of filtering the prior's.
    for _ in range(2):
        kept, detail = band(detail), np.zeros_like(detail)
        detail[band.used] = kept
    for projector, view, image in zip(level.projectors, level.views, detail, strict=True):
        projector.back(volume, 0, np.ascontiguousarray(image[: view.rows, : view.columns]))
    return volume


def _boxed(stack: Float32s, pixels: int) -> Float32s:
    return ndimage.uniform_filter(stack, (1, pixels, pixels), mode="constant")
