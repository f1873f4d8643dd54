"""What the projections hold beyond the sound part and the flaws known so far. Every candidate is tried against it.

The volume smears a flaw along its rays, but the projections do not. So a candidate is real if they are likelier with it
than without it, once the stronger flaws are taken out of them.
"""

import math
import mmap
from collections.abc import Callable
from functools import partial
from itertools import repeat
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from laminoscan._core.arrays import Float32s, Floats
from laminoscan._core.jit import inlined, kernel
from laminoscan._core.sampling import evenly_spaced, scrambled
from laminoscan._core.statistics import SIGMA_PER_MAD, robust_sigma, weighted_median
from laminoscan._core.threads import fill, in_threads, split, thread_count
from laminoscan.detection.pores import THRESHOLDS
from laminoscan.detection.pores.smoothing import smooth_plane
from laminoscan.geometry import Grid
from laminoscan.projector.cpu import CpuProjector
from laminoscan.projector.protocol import in_batches
from laminoscan.projector.rays import MeasuredRays

_WITNESSES = 64  # projections that try a candidate
_MARGIN, _MARGIN_SHARE = 3, 0.15  # around a shadow: pixels, and a share of its width
_TRIED_VIEWS, _UNSEEN_NOISE_SHARE = 6, 0.2
_BIN = 4  # pixels a side of the cells that give a projection's level

Indices = NDArray[np.intp]


class PointMasses(NamedTuple):
    """A candidate as points of attenuation."""

    points_mm: Floats  # (n, 3)
    masses_mm2: Floats  # each one's attenuation, less the sound part's, times its volume

    @classmethod
    def of(cls, places: Floats | Indices, values_per_mm: Floats | Float32s, grid: Grid) -> "PointMasses":
        """`places` are (n, 3) indices into the grid, (z, y, x)."""
        return cls(
            np.ascontiguousarray(grid.position_mm(places)),
            np.multiply(values_per_mm, math.prod(grid.voxel_mm), dtype=np.float64),
        )

    def times(self, factor: float) -> "PointMasses":
        return PointMasses(self.points_mm, self.masses_mm2 * factor)


class Evidence(NamedTuple):
    """The factor on a body that the projections ask for."""

    amplitude: float  # the median over the projections, since another flaw's shadow crosses only some
    sigmas: float  # its mean over its standard error
    doubt: float  # the amplitude that errors in the known flaws' shadows could mimic

    def confirms(self, expected: float = 1) -> bool:
        """Whether the likelihood ratio is over 1, and neither noise nor a known flaw accounts for the amplitude."""
        return self.amplitude > max(expected / 2, self.doubt) and self.sigmas > THRESHOLDS.min_evidence_sigmas


class Residuals:
    """On the projector's detectors, and NaN where nothing was measured."""

    def __init__(self, measured: MeasuredRays, sound: Float32s, least_noise: float, is_fitted: bool = False) -> None:
        """`sound` is the sound part in 1/mm, (z, y, x). The rays of `measured` are used up.

        If its shape `is_fitted` to the scan, its corners are as doubtful as a known flaw's outline.
        """
        self.projector, rays = measured
        views = self.projector.views
        self._frames = np.array([view.camera for view in views])
        sizes = np.array([view.rows * view.columns for view in views])
        self._layout = np.column_stack([[view.shape for view in views], sizes.cumsum() - sizes]).astype(np.intp)
        self._cells = np.empty(sizes.sum(), np.float32)
        # How steep the known flaws' shadows are. Few pages are written to, and NumPy would map huge ones.
        self._doubts = np.frombuffer(mmap.mmap(-1, self._cells.nbytes, access=mmap.ACCESS_COPY), np.float32)
        layers = _as_layers(measured, sound)

        def subtract(work: tuple[int, Float32s | None]) -> None:
            index, shadow = work
            if shadow is None:
                assert layers
                shadow = layers(index)
            _difference(rays[index].targets, shadow, rays[index].packed_gains.codes, self._image(self._cells, index))
            if is_fitted:
                _corners(shadow, self._image(self._doubts, index))

        order = range(len(views))[::-1]
        shadows = repeat(None) if layers else self.projector.hold(sound).forward_each(order)
        for batch in in_batches(zip(order, shadows, strict=False), 2 * thread_count()):
            in_threads(subtract, batch)
            del rays[batch[-1][0] :]
        self._witnesses = np.array(evenly_spaced(len(views), _WITNESSES), np.intp)
        steps = np.concatenate([_steps(self._image(self._cells, index)) for index in evenly_spaced(len(views), 4)])
        self.noise = max(robust_sigma(steps[np.isfinite(steps)]) / math.sqrt(2), least_noise)

    def evidence(self, body: PointMasses) -> Evidence | None:
        """None if too few projections show the body's place, or its shadow is as even as their level."""
        fits = np.zeros((len(self._witnesses), 3))
        scale = THRESHOLDS.shadow_error / self.noise
        _fit(*body, self._frames, self._layout, self._witnesses, self._cells, self._doubts, scale, fits)
        amplitudes, weights, doubts = fits[fits[:, 1] > 0].T
        if len(weights) < THRESHOLDS.min_witnesses:
            return None
        amplitude = weighted_median(amplitudes, weights)
        # The clutter that this shadow meets shows in how the projections disagree.
        scatter = SIGMA_PER_MAD * float(np.median(np.abs(amplitudes - amplitude) * np.sqrt(weights)))
        return Evidence(
            amplitude,
            amplitude * math.sqrt(weights.sum()) / max(scatter, self.noise),
            THRESHOLDS.shadow_error * weighted_median(doubts, weights),
        )

    def subtract(self, body: PointMasses) -> None:
        """Take a flaw's shadow out of every projection, and trust the rays through it less from now on."""
        self._add(body, 1.0)

    def restore(self, body: PointMasses) -> None:
        """Undo `subtract`."""
        self._add(body, -1.0)

    def back_project(self, out: Float32s) -> None:
        """Into (z, y, x) `out`: the mean of the projections' detail, which is the matched filter of any thin flaw."""

        def detail(index: int) -> Float32s:
            image = self._image(self._cells, index)
            result = np.empty_like(image)
            _detail(image, self._image(self._doubts, index), np.float32(THRESHOLDS.shadow_error / self.noise), result)
            return result

        fill(out, 0.0)
        batches = in_batches(range(len(self._frames)), 2 * thread_count())
        self.projector.back_all(out, (image for batch in batches for image in in_threads(detail, batch)))
        split(lambda a, b: np.divide(out[a:b], len(self._frames), out=out[a:b]), len(out))

    def _image(self, cells: Float32s, index: int) -> Float32s:
        rows, columns, start = self._layout[index]
        return cells[start : start + rows * columns].reshape(rows, columns)

    def _add(self, body: PointMasses, sign: float) -> None:
        def in_views(start: int, stop: int) -> None:
            _subtract(*body, sign, self._frames[start:stop], self._layout[start:stop], self._cells, self._doubts)

        split(in_views, len(self._frames))


def _as_layers(measured: MeasuredRays, sound: Float32s) -> Callable[[int], Float32s] | None:
    """The shadows of a plain plate, in closed form. None unless they match the whole model's, far within the noise."""
    projector, rays = measured
    if not isinstance(projector, CpuProjector) or len(rays) < 4 * _TRIED_VIEWS:
        return None
    step = max(min(sound.shape[1:]) // 32, 1)
    values = np.median(sound[:, ::step, ::step], axis=(1, 2))
    for index in scrambled(len(rays))[:_TRIED_VIEWS]:
        usable, shadow = rays[index].packed_gains.codes > 0, projector.forward(sound, index)
        steps = _steps(np.where(usable, rays[index].targets - shadow, np.nan))
        noise = robust_sigma(steps[np.isfinite(steps)]) / math.sqrt(2)
        shadow -= projector.forward_layers(values, index)
        if not np.abs(shadow).max(where=usable, initial=0) <= _UNSEEN_NOISE_SHARE * noise:
            return None
    return partial(projector.forward_layers, values)


def _steps(image: Float32s) -> Float32s:
    """Two pixels apart, since resampling gives neighbours some of the same noise."""
    image = image if image.shape[1] >= len(image) else image.T
    lines = image[:: max(len(image) // 32, 1)]
    return (lines[:, 2:] - lines[:, :-2]).ravel()


def _corners(shadow: Float32s, out: Float32s) -> None:
    """How far the shadow may be off where it bends more sharply than a rough face makes it."""
    smooth_plane(blurred := np.array(shadow, np.float32, order="C"))
    np.abs(shadow - blurred, out=out)
    smooth_plane(out)
    out -= THRESHOLDS.corner_bends * np.median(out[::8, ::8])
    np.maximum(out * THRESHOLDS.corner_error, 0, out=out)


@kernel
def _difference(targets: Float32s, shadow: Float32s, codes: NDArray[np.uint16], out: Float32s) -> None:
    for row in range(out.shape[0]):
        for column in range(out.shape[1]):
            left = targets[row, column] - shadow[row, column]
            out[row, column] = left if codes[row, column] else np.float32(np.nan)


@kernel
def _fit(
    points: Floats,
    masses: Floats,
    frames: Floats,
    layout: Indices,
    witnesses: Indices,
    cells: Float32s,
    doubts: Float32s,
    scale: float,
    fits: Floats,
) -> None:
    """For each witness: the shadow's least-squares amplitude over a plane, its weight at unit noise, and its doubt."""
    places, terms, sums = np.empty((len(points), 2)), np.ones(5), np.empty((4, 5))
    for number in range(len(witnesses)):
        rows, columns, start = layout[witnesses[number]]
        left, top, wide, high, per_pixel = _place(points, frames[witnesses[number]], rows, columns, places)
        shadow = np.zeros((high, wide))
        _splat(places, masses, per_pixel, left, top, shadow)
        sums[:], mimic = 0, 0.0
        for row in range(high):
            for column in range(wide):
                at = start + (top + row) * columns + left + column
                if abs(cells[at]) < np.inf:
                    weight = 1 / (1 + (scale * doubts[at]) ** 2)
                    terms[1], terms[2], terms[3], terms[4] = column, row, shadow[row, column], cells[at]
                    mimic += weight * abs(terms[3]) * doubts[at]
                    for i in range(4):
                        for j in range(i, 5):
                            sums[i, j] += weight * terms[i] * terms[j]
        whole = sums[3, 3]
        for k in range(3):
            for i in range(k + 1, 4):
                for j in range(i, 5):
                    sums[i, j] -= sums[k, i] * sums[k, j] / max(sums[k, k], 1e-12)
        if sums[3, 3] > 0.05 * whole:
            fits[number] = sums[3, 4] / sums[3, 3], sums[3, 3], mimic / whole


@kernel
def _subtract(
    points: Floats, masses: Floats, sign: float, frames: Floats, layout: Indices, cells: Float32s, doubts: Float32s
) -> None:
    places = np.empty((len(points), 2))
    for view in range(len(frames)):
        rows, columns, start = layout[view]
        left, top, wide, high, per_pixel = _place(points, frames[view], rows, columns, places)
        shadow, least, most = np.zeros((high, wide)), np.empty((high, wide)), np.empty((high, wide))
        _splat(places, masses, per_pixel, left, top, shadow)
        # An outline that is two pixels off errs by the shadow's range within that reach.
        for row in range(high):
            for column in range(wide):
                low = up = shadow[row, column]
                for other in range(max(column - 2, 0), min(column + 3, wide)):
                    low, up = min(low, shadow[row, other]), max(up, shadow[row, other])
                least[row, column], most[row, column] = low, up
        for row in range(high):
            for column in range(wide):
                at, low, up = start + (top + row) * columns + left + column, np.inf, -np.inf
                for other in range(max(row - 2, 0), min(row + 3, high)):
                    low, up = min(low, least[other, column]), max(up, most[other, column])
                cells[at] -= sign * shadow[row, column]
                doubts[at] = math.sqrt(max(doubts[at] ** 2 + sign * (up - low) ** 2, 0))


@inlined
def _place(points: Floats, f: Floats, rows: int, columns: int, places: Floats) -> tuple[int, int, int, int, float]:
    """Fill `places` with columns and rows. Gives the patch around them, and the pixels in a square mm of the beam."""
    x0, x1, y0, y1, w = np.inf, -np.inf, np.inf, -np.inf, 1.0
    for index in range(len(points)):
        x, y, z = points[index, 0], points[index, 1], points[index, 2]
        w = max(f[2, 0] * x + f[2, 1] * y + f[2, 2] * z + f[2, 3], 1e-9)
        column = (f[0, 0] * x + f[0, 1] * y + f[0, 2] * z + f[0, 3]) / w
        row = (f[1, 0] * x + f[1, 1] * y + f[1, 2] * z + f[1, 3]) / w
        places[index, 0], places[index, 1] = column, row
        x0, x1, y0, y1 = min(x0, column), max(x1, column), min(y0, row), max(y1, row)
    aa, ab, bb = 0.0, 0.0, 0.0
    for k in range(3):
        a, b = (f[0, k] - places[-1, 0] * f[2, k]) / w, (f[1, k] - places[-1, 1] * f[2, k]) / w
        aa, ab, bb = aa + a * a, ab + a * b, bb + b * b
    margin = _MARGIN + _MARGIN_SHARE * min(x1 - x0, y1 - y0)
    left, top = int(min(max(x0 - margin, 0), columns)), int(min(max(y0 - margin, 0), rows))
    right, bottom = int(min(max(x1 + margin + 2, left), columns)), int(min(max(y1 + margin + 2, top), rows))
    return left, top, right - left, bottom - top, math.sqrt(max(aa * bb - ab * ab, 0))


@inlined
def _splat(places: Floats, masses: Floats, per_pixel: float, left: int, top: int, shadow: Floats) -> None:
    high, wide = shadow.shape
    for index in range(len(places)):
        x, y = places[index, 0] - left, places[index, 1] - top
        if 0 <= x < wide - 1 and 0 <= y < high - 1:
            column, row, mass = int(x), int(y), masses[index] * per_pixel
            x, y = x - column, y - row
            shadow[row, column] += mass * (1 - x) * (1 - y)
            shadow[row, column + 1] += mass * x * (1 - y)
            shadow[row + 1, column] += mass * (1 - x) * y
            shadow[row + 1, column + 1] += mass * x * y


@kernel
def _detail(image: Float32s, doubts: Float32s, scale: np.float32, result: Float32s) -> None:
    """The image less its local level, times each ray's weight."""
    rows, columns = image.shape
    sums = np.zeros((2, rows // _BIN + 5, columns // _BIN + 5), np.float32)
    lines, one = np.zeros((2, sums.shape[2] * _BIN), np.float32), np.float32(1)
    for row in range(rows):
        values, doubt, weights, totals, counts = image[row], doubts[row], result[row], lines[0], lines[1]
        for column in range(columns):
            seen = abs(values[column]) < np.inf
            weights[column] = np.float32(seen) / (one + (scale * doubt[column]) ** 2)
            totals[column] += weights[column] * values[column] if seen else np.float32(0)
            counts[column] += weights[column]
        if row % _BIN == _BIN - 1 or row == rows - 1:
            for column in range(columns):
                sums[0, row // _BIN + 2, column // _BIN + 2] += totals[column]
                sums[1, row // _BIN + 2, column // _BIN + 2] += counts[column]
            lines[:] = 0
    down = sums[:, :-2] + 2 * sums[:, 1:-1] + sums[:, 2:]
    both = down[:, :, :-2] + 2 * down[:, :, 1:-1] + down[:, :, 2:]
    coarse, levels = both[0] / np.maximum(both[1], np.float32(1e-12)), np.empty((both.shape[1], columns), np.float32)
    for column in range(columns):
        at = (column + 0.5) / _BIN + 0.5
        for row in range(len(levels)):
            levels[row, column] = coarse[row, int(at)] + at % 1 * (coarse[row, int(at) + 1] - coarse[row, int(at)])
    for row in range(rows):
        at = (row + 0.5) / _BIN + 0.5
        values, weights, low, up, share = (
            image[row],
            result[row],
            levels[int(at)],
            levels[int(at) + 1],
            np.float32(at % 1),
        )
        for column in range(columns):
            left = values[column] - low[column] - share * (up[column] - low[column])
            weights[column] = weights[column] * left if weights[column] > 0 else np.float32(0)
