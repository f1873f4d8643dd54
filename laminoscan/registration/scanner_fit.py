"""How much of the projections' detail no volume explains under a geometry, and Gauss-Newton steps on that residual."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from laminoscan._core.arrays import Float32s, Floats, Projections
from laminoscan._core.jit import kernel
from laminoscan._core.progress import OnProgress, Progress
from laminoscan._core.sampling import scrambled
from laminoscan._core.simd import aligned_zeros
from laminoscan._core.statistics import damped, gauss_newton_step, normal_equations, robust_sigma
from laminoscan._core.threads import in_threads, thread_count
from laminoscan.errors import InputError
from laminoscan.geometry import Geometry, Grid, Trajectory, View
from laminoscan.geometry.part import PartSettings
from laminoscan.projector.cpu import CpuProjector, ray_lengths_mm
from laminoscan.projector.frames import rectify
from laminoscan.registration.scanner_parameters import Parameter, Select, moved

_FEWEST_PIXELS = 4
_MARGIN_SHARE = 0.1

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

# Past this share of unforeseen detail, the projections agree on nothing.
MOST_UNFORESEEN = 0.9
_SECTORS = 8
_STUDENT_95 = 2.365  # for one degree of freedom less than there are sectors
_PROBING_PX = 0.3
_SETTLED_PX = 0.02
_LONGEST_STEP_PX = 2.0
_DAMPING = 1e-4


class Effort(NamedTuple):
    most_views: int
    most_voxels: float
    stage: str  # what reading the projections is called in the progress


@dataclass(frozen=True, eq=False)
class Sample:
    """A few binned projections, and a volume coarse enough to suit them."""

    images: list[Float32s]
    chosen: Select  # from a trajectory's geometry to that of these views, before their binning
    blocks: tuple[int, int]  # rows and columns to a pixel of `images`
    pixel_mm: float  # at the part, before binning
    box: Grid

    @property
    def factor(self) -> int:
        return max(self.blocks)

    @property
    def grid(self) -> Grid:
        return grid_of(self.box, self.factor * self.pixel_mm)

    def geometry(self, trajectory: Trajectory) -> Geometry:
        geometry = self.chosen(trajectory.geometry())
        (rows, columns), (down, across) = geometry.detector_shape, self.blocks
        source, centre, u, v = geometry.vectors.reshape(-1, 4, 3).swapaxes(0, 1)
        centre = centre - columns % across / 2 * u - rows % down / 2 * v
        vectors = np.hstack([source, centre, u * across, v * down])
        return Geometry(vectors, rows=rows // down, columns=columns // across, memo=geometry.memo)

    def halved(self) -> "Sample":
        down, across = blocks_of(self.images[0].shape, 2)
        images = [block_means(image, (down, across)) for image in self.images]
        return replace(self, images=images, blocks=(self.blocks[0] * down, self.blocks[1] * across))


@dataclass(frozen=True, eq=False)
class Misfit:
    """Each list has an image for each view, on the projector's detector."""

    trajectory: Trajectory
    details: list[Float32s]
    residuals: list[Float32s]
    weights: list[Float32s]  # 1 near clear detail, else 0
    share: float  # the residuals' energy over that of the details; 1 without detail
    unforeseen: float  # the same for projections that the volume had not yet met; noise gives 1 or more


@dataclass(frozen=True, eq=False)
class ScannerFit:
    misfit: Misfit
    scatter: Floats  # of each parameter at 95 %, from how the scan's sectors disagree, and any step left untaken

    @property
    def trajectory(self) -> Trajectory:
        return self.misfit.trajectory


class Consistency:
    """A few linear SART iterations on high-passed projections, for geometries near `trajectory`.

    Offset, roll and tilt each warp the projections by a homography, so one projector serves them all.
    """

    def __init__(self, sample: Sample, trajectory: Trajectory, iterations: int) -> None:
        self.sample, self._iterations = sample, iterations
        geometry = sample.geometry(trajectory)
        self._projector = CpuProjector(geometry, sample.grid)
        self._volume = aligned_zeros(sample.grid.shape)
        self._images = [smoothed(image) for image in sample.images]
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
        details = [high_passed(image, _SHADING_REACH_PX) for image in images]
        weights = [near_clear(d, self._clear) * whole for d, whole in zip(details, self._whole, strict=True)]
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
                found[index] = high_passed(images[index] - projected, _SHADING_REACH_PX)
                projected = held.update(index, np.asarray(found[index] * self._gains[index], np.float32), following)
            passes = [*passes[:1], found]
        return passes[0], passes[-1]

    def _noise(self) -> float:
        """From the quieter pixels, or from neighbours' differences if detail is everywhere."""
        some = slice(None, None, max(len(self._images) // 6, 1))
        quiet = np.abs(np.concatenate([high_passed(i, _SHADING_REACH_PX).ravel() for i in self._images[some]]))
        return min(robust_sigma(quiet[quiet > 0]), most_noise(self.sample.images[some]))


def most_noise(images: Sequence[Float32s]) -> float:
    """That these binned projections can hold once they are `smoothed`, by the differences of neighbours."""
    bends = np.concatenate([np.diff(image, 2).ravel() for image in images])
    white = robust_sigma(bends[np.isfinite(bends)]) / np.sqrt(6) / (2 * np.sqrt(np.pi) * _SMOOTHING_PX)
    return _NOISE_ALLOWANCE * float(white)


def take_sample(
    projections: Projections,
    trajectory: Trajectory,
    select: Select,
    grid: Grid,
    part: PartSettings,
    effort: Effort,
    on_progress: OnProgress,
) -> Sample:
    """Evenly spaced projections, binned no further than `effort` demands."""
    geometry = select(trajectory.geometry())
    if len(projections) != len(geometry):
        raise InputError(
            f"There are {len(projections)} projections, but the geometry has {len(geometry)}. Give one for each."
        )
    count = min(effort.most_views, len(projections))
    indices = sampled_indices(len(projections), count)
    middle = geometry[len(geometry) // 2]
    pixel_mm = float(np.linalg.norm(middle.u)) / abs(middle.magnification(grid.centre_mm))
    box, factor = _box(grid, part), max(round(min(grid.voxel_mm) / pixel_mm), 1)
    while grid_of(box, factor * pixel_mm).voxel_count > effort.most_voxels:
        factor += 1
    blocks = blocks_of(geometry.detector_shape, factor)
    # A detector too small to be binned so far must not bring back the fine voxels.
    pixel_mm *= factor / max(blocks)
    images: list[Float32s] = []
    while batch := indices[len(images) : len(images) + 4 * thread_count()]:
        on_progress(Progress(effort.stage, len(images), count))
        images += in_threads(lambda index: block_means(np.asarray(projections[index], np.float32), blocks), batch)

    def chosen(whole: Geometry) -> Geometry:
        used = select(whole)
        return used.subset(indices)

    return Sample(images, chosen, blocks, pixel_mm, box)


def sampled_indices(total: int, count: int) -> list[int]:
    return ((np.arange(count) + 0.5) * total / count).astype(int).tolist()


def grid_of(box: Grid, voxel_mm: float) -> Grid:
    nx, ny, nz = (max(math.ceil(size / voxel_mm - 1e-6), 2) for size in box.size_mm)
    return Grid((nz, ny, nx), (voxel_mm,) * 3, box.centre_mm)


def refine(
    consistency: Consistency, start: Misfit, parameters: Sequence[Parameter], steps: int, on_step: Callable[[], None]
) -> ScannerFit:
    """Minimise the misfit's share over the parameters, by damped Gauss-Newton steps with a line search."""
    best, scatter = start, np.full(len(parameters), np.inf)
    if not parameters or start.share == 1:
        return ScannerFit(best, scatter)
    units = np.array([_per_pixel(consistency, start.trajectory, parameter) for parameter in parameters])
    for _ in range(steps):
        on_step()
        step, scatter = _step(consistency, best, parameters, units)
        step *= _LONGEST_STEP_PX / max(np.abs(step).max(), _LONGEST_STEP_PX)
        origin = best
        # Noise and misalignment both overstate the curvature, so a longer step is often better.
        for stretch in (1, 2, 4, 8):
            tried = consistency.misfit(moved(origin.trajectory, parameters, stretch * step * units))
            if tried.share >= best.share:
                break
            best = tried
            if np.abs(step).max() < _SETTLED_PX or stretch * np.abs(step).max() >= _LONGEST_STEP_PX:
                break
        if best is origin or np.abs(step).max() < _SETTLED_PX:
            break
    return ScannerFit(best, np.hypot(scatter, step) * units if steps else scatter)


def search(consistency: Consistency, start: Misfit, parameter: Parameter) -> Misfit:
    """The best of trials across a parameter's reach, for detail too fine to lead there step by step."""
    unit = _per_pixel(consistency, start.trajectory, parameter)
    count = min(int(1.2 * parameter.reach / unit), 8)
    shifts = [1.2 * parameter.reach * n / count for n in range(-count, count + 1) if n]
    trials = (consistency.misfit(moved(start.trajectory, [parameter], [shift])) for shift in shifts)
    return min(chain([start], trials), key=lambda trial: trial.share)


def _per_pixel(consistency: Consistency, trajectory: Trajectory, parameter: Parameter) -> float:
    """The change that moves the projections by about a binned pixel."""
    sample = consistency.sample
    if parameter.unit == "px":
        whole, used = trajectory.geometry(), sample.geometry(trajectory)
        return float(np.linalg.norm(used[0].u) / np.linalg.norm(whole[0].u))
    return float(np.degrees(3 / min(max(sample.images[0].shape), max(sample.grid.shape))))


def _step(
    consistency: Consistency, misfit: Misfit, parameters: Sequence[Parameter], units: Floats
) -> tuple[Floats, Floats]:
    """The step and its scatter, in `units`."""
    derivatives = []
    for parameter, unit in zip(parameters, units, strict=True):
        ahead, behind = (
            consistency.warped(moved(misfit.trajectory, [parameter], [sign * _PROBING_PX * unit])) for sign in (1, -1)
        )
        changes = [(a - b) / np.float32(2 * _PROBING_PX) for a, b in zip(ahead, behind, strict=True)]
        derivatives.append(consistency.residuals(changes)[1])
    normal, by_sector = np.zeros((len(units), len(units))), np.zeros((len(units), _SECTORS))
    for index, weights in enumerate(misfit.weights):
        near = weights > 0
        jacobian = np.array([derivative[index][near] for derivative in derivatives], np.float64).T
        matrix, right_hand_side = normal_equations(jacobian, -misfit.residuals[index][near])
        normal += matrix
        by_sector[:, index * _SECTORS // len(misfit.weights)] += right_hand_side
    if not (np.diag(normal) > 0).all():
        return np.zeros(len(units)), np.full(len(units), np.inf)
    shares = gauss_newton_step(normal, by_sector, damped(_DAMPING)).step
    return shares.sum(axis=1), _STUDENT_95 * np.sqrt(_SECTORS) * shares.std(axis=1, ddof=1)


def _box(grid: Grid, part: PartSettings) -> Grid:
    """The volume with a margin, and with the plate's whole depth: all that the rays meet must have a place."""
    low, high = grid.low_mm, grid.high_mm
    if part.thickness_mm:
        middles = part.middle_mm + grid.corners_mm[:, :2] @ np.tan(np.radians(part.tilt_deg))
        low[2] = min(low[2], middles.min() - part.thickness_mm / 2)
        high[2] = max(high[2], middles.max() + part.thickness_mm / 2)
    size: Floats = high - low
    x, y, z = (size + np.minimum(2 * _MARGIN_SHARE * size, size[2])).tolist()
    cx, cy, cz = ((low + high) / 2).tolist()
    return Grid((1, 1, 1), (x, y, z), (cx, cy, cz))


def blocks_of(shape: tuple[int, ...], factor: int) -> tuple[int, int]:
    """An axis too short to bin, as on a line detector, keeps some pixels."""
    down, across = (max(min(factor, count // _FEWEST_PIXELS), 1) for count in shape)
    return down, across


def block_means(image: Float32s, blocks: tuple[int, int]) -> Float32s:
    """The mean of each block's measured pixels."""
    (down, across), rows, columns = blocks, image.shape[0] // blocks[0], image.shape[1] // blocks[1]
    cells = image[: rows * down, : columns * across].reshape(rows, down, columns, across)
    means = np.asarray(cells.sum(1).sum(2) / np.float32(down * across))
    row, column = np.nonzero(~np.isfinite(means))
    holed = cells[row, :, column]
    measured = np.isfinite(holed)
    with np.errstate(invalid="ignore"):
        means[row, column] = np.where(measured, holed, 0).sum((1, 2)) / measured.sum((1, 2))
    return means


def _seen_from(view: View, source: Floats) -> View:
    """The view from another source whose pixels meet the plane z = 0 where this one's do.

    For a change of tilt that is exact: one projective map of space fixes that plane and moves all the sources.
    """
    shift = view.source - source
    if np.abs(shift).max() <= 1e-12 * np.abs(source).max():
        return view
    ray, u, v = (step - shift * step[2] / view.source[2] for step in (view.centre - view.source, view.u, view.v))
    return View(source, source + ray, u, v, *view.shape)


def smoothed(image: Float32s) -> Float32s:
    """So that interpolation leaves the noise alike at every shift."""
    measured = np.isfinite(image)
    taps = np.exp(-0.5 * (np.arange(-2, 3) / _SMOOTHING_PX) ** 2)
    total, share = (
        convolved(values, taps / taps.sum())
        for values in (np.where(measured, image, np.float32(0)), measured.astype(np.float32))
    )
    return np.asarray(total / np.where(share > 0.5, share, np.float32(np.nan)), np.float32)


def convolved(values: Float32s, taps: Floats) -> Float32s:
    """Along every axis, with the edges repeated. SciPy's import would add a tenth to a short reconstruction."""
    values, weights = np.require(values, np.float32, "C"), np.asarray(taps, np.float32)
    for axis, count in enumerate(values.shape):
        lines = values.reshape(math.prod(values.shape[:axis]), -1)
        values = _convolved(lines, count, weights).reshape(values.shape)
    return values


@kernel
def _convolved(lines: Float32s, count: int, taps: Float32s) -> Float32s:
    """Each of `lines` is `count` equal runs of values, which are the steps along the axis."""
    reach, run, length = len(taps) // 2, lines.shape[1] // count, lines.shape[1]
    result, padded = np.zeros_like(lines), np.empty(length + 2 * reach * run, np.float32)
    for number in range(len(lines)):
        line, out = lines[number], result[number]
        for step in range(reach):
            for at in range(run):
                padded[step * run + at] = line[at]
                padded[(reach + count + step) * run + at] = line[length - run + at]
        middle = padded[reach * run :]
        for at in range(length):
            middle[at] = line[at]
        for tap in range(len(taps)):
            shifted, weight = padded[tap * run :], taps[tap]
            for at in range(length):
                out[at] += weight * shifted[at]
    return result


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


def high_passed(image: Float32s, reach: int) -> Float32s:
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


def near_clear(detail: Float32s, threshold: float) -> Float32s:
    return np.minimum(_box_sums((np.abs(detail) > threshold).astype(np.float32), 2), np.float32(1))
