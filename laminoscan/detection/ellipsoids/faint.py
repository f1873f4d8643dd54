"""Pores that are too blurred for the volume's search, found in the projections by a matched filter.

SART's coarse noise is that of its last few projections, so a plain mean over all shows a wide, faint spot far better.
"""

import math
from collections.abc import Iterator, Sequence
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from laminoscan._core.arrays import Float32s, Floats
from laminoscan._core.jit import kernel
from laminoscan._core.progress import OnProgress, Progress
from laminoscan._core.sampling import evenly_spaced
from laminoscan._core.statistics import robust_sigma
from laminoscan._core.threads import in_threads
from laminoscan.detection.ellipsoids import THRESHOLDS
from laminoscan.detection.ellipsoids.depths import lie_inside
from laminoscan.detection.ellipsoids.edges import SoundProjection
from laminoscan.findings import Indication
from laminoscan.geometry import Grid, View
from laminoscan.prepared_scan import PreparedScan

_SPOT_CELLS, _BACKGROUND_CELLS = 0.9, 3.0  # the sigmas of the filter's two Gaussians
_STEP_CELLS = 1.0, 1.0, 1.5  # between the points that are tried, along x, y and z
_FEWEST_CELLS = 12  # along a projection's side
_MOST_POINTS = 1_500_000  # beyond this, only the middle of the volume is searched
_AT_ONCE = 8


def faint_pores(
    scan: PreparedScan,
    grid: Grid,
    sound: SoundProjection,
    pixel_mm: float,
    listed: Sequence[Indication],
    on_progress: OnProgress,
) -> list[Indication]:
    """Spots inside the part and clear of those `listed`, clearest first. Their figures serve only to start a fit."""
    geometry = scan.geometry
    first = 3 * max(int(max(grid.voxel_mm) / pixel_mm), 1)
    bins = [each for each in (first, 2 * first) if min(geometry.detector_shape) >= _FEWEST_CELLS * each]
    searches = [_Search(grid, each, each * pixel_mm) for each in bins]
    indices = evenly_spaced(len(geometry), min(len(geometry), THRESHOLDS.faint_projections)) if bins else []

    def filtered(index: int) -> list[Float32s]:
        return list(_filtered(scan, index, sound, bins))

    for start in range(0, len(indices), _AT_ONCE):
        some = indices[start : start + _AT_ONCE]
        for search, images in zip(searches, zip(*in_threads(filtered, some), strict=True), strict=True):
            search.add(images, [geometry[index] for index in some])
        on_progress(Progress("Measuring", start + len(some), len(indices)))
    spots = [spot for search in searches for spot in search.spots(sound.attenuation_per_mm)]
    known = list(listed)
    for spot in sorted(spots, key=lambda each: -each.contrast_to_noise)[: THRESHOLDS.most_faint]:
        places, extents = np.reshape([(each.centre_mm, each.extent_mm) for each in known], (-1, 2, 3)).swapaxes(0, 1)
        if not (np.abs(places - spot.centre_mm) < (extents + spot.extent_mm) / 2)[:, :2].all(1).any():
            known.append(spot)
    found = known[len(listed) :]
    inside = lie_inside(scan.shape, grid, np.reshape([each.centre_mm for each in found], (-1, 3)))
    return [spot for spot, is_inside in zip(found, inside, strict=True) if is_inside]


def _filtered(scan: PreparedScan, index: int, sound: SoundProjection, bins: list[int]) -> Iterator[Float32s]:
    """For each binning: a projection less the sound part, with all but spots of that scale filtered out."""
    image = scan.projections[index]
    if scan.model:  # a plate's lengths have no detail for the filter to keep
        image = image - np.float32(sound.attenuation_per_mm) * sound.lengths_mm(scan.shape, scan.geometry[index])
    for factor in bins[0], *[2] * (len(bins) - 1):
        cells = np.empty([count // factor for count in image.shape], np.float32)
        _bin(np.require(image, np.float32, ["C", "W"]), factor, cells)
        image, seen = cells, np.isfinite(cells)
        spot, background = (_blurred(image, seen, sigma) for sigma in (_SPOT_CELLS, _BACKGROUND_CELLS))
        yield spot - background


def _blurred(image: Float32s, seen: NDArray[np.bool_] | np.bool_, sigma: float) -> Float32s:
    """Of what was `seen`, and NaN elsewhere."""
    if not seen.all():
        total, weight = (_blurred(np.where(seen, each, np.float32(0)), np.True_, sigma) for each in (image, seen))
        return np.where(seen, total / np.maximum(weight, 1e-6), np.float32(np.nan))
    weights = np.exp(-((np.arange(-(reach := math.ceil(2.5 * sigma)), reach + 1) / sigma) ** 2) / 2)
    result = np.empty_like(image)
    _convolve(image, (weights / weights.sum()).astype(np.float32), result)
    return result


class _Search:
    """The filtered projections' count, sum and squares at each point of a coarse lattice."""

    def __init__(self, grid: Grid, binning: int, cell_mm: float) -> None:
        self.binning, self.cell_mm = binning, cell_mm
        steps_mm = np.multiply(_STEP_CELLS, cell_mm)
        size_mm = np.subtract(grid.high_mm, grid.low_mm)
        counts = np.ceil(size_mm / steps_mm) + 1
        kept = min(math.sqrt(_MOST_POINTS / counts.prod()), 1) ** np.array([1, 1, 0])
        self.axes_mm = [
            middle + np.linspace(-half, half, int(count))
            for middle, half, count in zip(grid.centre_mm, kept * size_mm / 2, np.ceil(kept * counts), strict=True)
        ]
        self.sums = np.zeros((*(len(axis) for axis in self.axes_mm[::-1]), 3), np.float32)

    def add(self, images: Sequence[Float32s], views: Sequence[View]) -> None:
        first = -(self.binning - 1) / 2
        to_cells = np.array([[1, 0, first], [0, 1, first], [0, 0, self.binning]]) / self.binning
        frames, stack, (x, y, z) = to_cells @ [view.camera for view in views], np.array(images), self.axes_mm
        in_threads(lambda k: _add(stack, frames, x, y, z[k], self.sums[k]), range(len(z)))

    def spots(self, attenuation_per_mm: float) -> Iterator[Indication]:
        counts, totals, squares = np.moveaxis(self.sums, -1, 0)
        seen = counts >= max(THRESHOLDS.min_projections, counts.max() / 2)
        counts = np.maximum(counts, 2)
        scores = np.where(seen, totals / np.sqrt(counts), 0)
        # A rough face raises the spread everywhere. Another flaw's streak is strong in a few projections only.
        scatter = np.sqrt(np.maximum(squares - totals**2 / counts, 0) / (counts - 1))
        faintest = THRESHOLDS.faintest_share * attenuation_per_mm * self.cell_mm * np.sqrt(counts)
        sigmas = -scores / np.maximum(scatter, max(robust_sigma(scores[seen]), 1e-12))
        needed = -THRESHOLDS.faint_tail_allowance * NormalDist().inv_cdf(THRESHOLDS.faint_false_calls / scores.size)
        sigmas[-scores <= faintest] = 0
        if sigmas.max() <= needed:
            return
        clear = sigmas > THRESHOLDS.fellow_spot_share * needed
        places = np.argwhere(clear & (scores == ndimage.minimum_filter(scores, 3, mode="nearest")))
        width_mm = _SPOT_CELLS * self.cell_mm
        for z, y, x in places[np.argsort(-sigmas[*places.T])[: THRESHOLDS.most_faint]]:
            depth_mm = -float(totals[z, y, x] / counts[z, y, x]) / attenuation_per_mm
            # As if the spot were as wide as the filter, which then keeps 0.4 of its height.
            diameter_mm = math.cbrt(6 / math.pi * depth_mm / 0.4 * 2 * math.pi * width_mm**2)
            yield Indication(
                id=0,
                kind="pore",
                centre_mm=[axis[at] for axis, at in zip(self.axes_mm, (x, y, z), strict=True)],
                diameter_mm=diameter_mm,
                diameter_uncertainty_mm=diameter_mm,
                extent_mm=(4 * width_mm,) * 3,
                contrast_per_mm=-attenuation_per_mm * depth_mm / width_mm,
                contrast_to_noise=float(sigmas[z, y, x]),
            )


@kernel
def _add(images: Float32s, frames: Floats, x: Floats, y: Floats, z: float, sums: Float32s) -> None:
    """To (y, x, 3) `sums`: 1, the value and its square, from each image that measured the point."""
    for view in range(len(images)):
        image, f = images[view], frames[view]
        rows, columns = image.shape
        for j in range(len(y)):
            a, b = f[0, 1] * y[j] + f[0, 2] * z + f[0, 3], f[1, 1] * y[j] + f[1, 2] * z + f[1, 3]
            c = f[2, 1] * y[j] + f[2, 2] * z + f[2, 3]
            for i in range(len(x)):
                w = f[2, 0] * x[i] + c
                if w < 1e-4:
                    continue
                column, row = (f[0, 0] * x[i] + a) / w, (f[1, 0] * x[i] + b) / w
                if not (0 <= column < columns - 1 and 0 <= row < rows - 1):
                    continue
                left, top = int(column), int(row)
                upper = image[top, left] + (column - left) * (image[top, left + 1] - image[top, left])
                lower = image[top + 1, left] + (column - left) * (image[top + 1, left + 1] - image[top + 1, left])
                value = upper + (row - top) * (lower - upper)
                if not np.isnan(value):
                    sums[j, i, 0] += 1
                    sums[j, i, 1] += value
                    sums[j, i, 2] += value * value


@kernel
def _bin(image: Float32s, factor: int, cells: Float32s) -> None:
    """The mean of each block's measured pixels."""
    totals, counts = np.empty(image.shape[1], np.float32), np.empty(image.shape[1], np.float32)
    for row in range(len(cells)):
        totals.fill(0)
        counts.fill(0)
        for y in range(row * factor, (row + 1) * factor):
            line = image[y]
            for x in range(len(line)):
                seen = abs(line[x]) < np.inf
                totals[x] += line[x] if seen else np.float32(0)
                counts[x] += np.float32(seen)
        for column in range(cells.shape[1]):
            total = count = np.float32(0)
            for x in range(column * factor, (column + 1) * factor):
                total, count = total + totals[x], count + counts[x]
            cells[row, column] = total / count if count else np.nan


@kernel
def _convolve(image: Float32s, weights: Float32s, result: Float32s) -> None:
    """Along both axes, with the border repeated. Several times faster than SciPy's filter."""
    (rows, columns), reach = image.shape, len(weights) // 2
    padded = np.empty(columns + 2 * reach, np.float32)
    middle = padded[reach : reach + columns]
    for y in range(rows):
        padded.fill(0)
        for tap in range(len(weights)):
            line, weight = image[min(max(y + tap - reach, 0), rows - 1)], weights[tap]
            for x in range(columns):
                middle[x] += weight * line[x]
        for x in range(reach):
            padded[x], padded[reach + columns + x] = middle[0], middle[columns - 1]
        out = result[y]
        out.fill(0)
        for tap in range(len(weights)):
            line, weight = padded[tap : tap + columns], weights[tap]
            for x in range(columns):
                out[x] += weight * line[x]
