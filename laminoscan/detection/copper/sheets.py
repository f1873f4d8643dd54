"""A board's copper as a few thin sheets, solved for in place of all voxels.

The design's own projections are taken out of the scan's, and what is left is shared out among the sheets, each between
no copper and a whole foil. Laminography cannot tell at which depth wide, even copper lies: that is the design's.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from laminoscan._core.arrays import Float32s, Floats
from laminoscan._core.jit import kernel
from laminoscan._core.progress import OnProgress, Progress
from laminoscan._core.sampling import evenly_spaced
from laminoscan._core.threads import in_threads
from laminoscan.detection.copper import THRESHOLDS
from laminoscan.detection.region import Mask
from laminoscan.detection.sharpness import pixel_at_part_mm
from laminoscan.geometry import Grid, View
from laminoscan.geometry.board import Canvas, hull_of, inset_mm
from laminoscan.prepared_scan import PreparedScan
from laminoscan.registration.board import PlacedBoard, canvas_of

STAGE, STEPS = "Separating the layers", 5
_MOST_VIEWS, _FITTED_VIEWS, _LONGEST_RUN = 96, 8, 2.0
_BLURS_PX = 0.4, 0.6, 0.85, 1.2, 1.7, 2.4
_BACKGROUND_MM, _BIN = 0.7, 8  # the sigma of what counts as laminate and scatter, and its cells in pixels
_ITERATIONS = 3


class CopperLayers(NamedTuple):
    """Arrays are (layer, y, x) on the grid's columns, from the bottom up, in units of each layer's foil."""

    drawn: Float32s  # the design, where each layer lies and as the scan blurs it
    crisp: Float32s  # likewise, with no blur
    seen: Float32s
    laminate: Mask  # (y, x)
    counts: Float32s  # of the views that show each place, weighted
    views: int
    foils: Floats  # the line integral through each layer along z
    shifts_mm: np.ndarray  # of each layer from the registered design, as x + iy
    blur_mm: float  # a sigma


@dataclass(frozen=True, eq=False)
class _Stack:
    canvas: Canvas
    heights_mm: Float32s  # (y, x) of the board's middle
    depths_mm: Floats
    barrels_mm: Floats  # (n, 4): points of the holes' walls, and the area that each stands for

    def hits(self, view: View) -> Float32s:
        """(5, rows, columns): where each ray meets the middle, and its run, in pixels of the canvas; and its secant."""
        out, first = np.empty((5, *view.shape), np.float32), self.canvas.first_mm
        _hits(view.to_ray, view.source - (first.real, first.imag, 0), self.canvas.pitch_mm, self.heights_mm, out)
        return out

    def forward(self, sheets: Float32s, layers: slice, hits: Float32s) -> Float32s:
        out = np.zeros(hits.shape[1:], np.float32)
        _forward(sheets[layers], self.depths_mm[layers], hits, out)
        return out

    def share_within(self, slab: Float32s, hits: Float32s) -> Float32s:
        """Of each ray's way through the board's thickness, that lies in `slab` (y, x)."""
        out, low, high = np.zeros(hits.shape[1:], np.float32), self.depths_mm[0], self.depths_mm[-1]
        count = min(max(math.ceil((high - low) / self.canvas.pitch_mm / 2), 1), 24)
        for depth_mm in low + (high - low) * (np.arange(count) + 0.5) / count:
            _forward(slab[None], np.array([depth_mm]), hits, out)
        return out / np.maximum(hits[4], 1) / count

    def barrels(self, view: View, secants: Float32s) -> Float32s:
        """The way of each ray through walls of unit thickness."""
        out = np.zeros(view.shape, np.float32)
        if len(self.barrels_mm):
            steps = view.project(self.barrels_mm[0, :3] + 1e-3 * np.array([(0, 0, 0), (1, 0, 0), (0, 1, 0)]))
            pixels_a_mm2 = abs(np.linalg.det(steps[1:] - steps[0])) * 1e6
            _splat(
                np.ascontiguousarray(view.project(self.barrels_mm[:, :3])), self.barrels_mm[:, 3] * pixels_a_mm2, out
            )
        return out * secants


def separate(scan: PreparedScan, board: PlacedBoard, grid: Grid, on_progress: OnProgress) -> CopperLayers | None:
    """None if no view looks steeply enough through the board."""
    ways = np.subtract(grid.centre_mm, scan.geometry.vectors[:, :3])
    runs = np.linalg.norm(ways[:, :2], axis=1) / np.maximum(np.abs(ways[:, 2]), 1e-9)
    if not (steep := np.flatnonzero(runs < _LONGEST_RUN)).size:
        return None
    chosen, own = steep[evenly_spaced(len(steep), _MOST_VIEWS)].tolist(), canvas_of(grid)
    margin = math.ceil((1.2 * runs[steep].max() * board.design.thickness_mm + 2 * _BACKGROUND_MM) / own.pitch_mm)
    canvas = Canvas(
        own.first_mm - margin * own.pitch_mm * (1 + 1j),
        own.pitch_mm,
        (own.shape[0] + 2 * margin, own.shape[1] + 2 * margin),
    )
    inner = slice(None), slice(margin, -margin), slice(margin, -margin)
    pixel_mm = pixel_at_part_mm(scan.geometry, grid)
    stack = _Stack(
        canvas, board.middle_mm(canvas.points()).astype(np.float32), board.depths_mm, _barrels(board, canvas, pixel_mm)
    )
    views, sigma_px = [scan.geometry[index] for index in chosen], _BACKGROUND_MM / pixel_mm
    images = in_threads(lambda index: np.asarray(scan.projections[index], np.float32), chosen)
    solver, shifts_mm = _Solver(stack, views, images, sigma_px), np.zeros(len(board.depths_mm), complex)
    for step in range(2):
        on_progress(Progress(STAGE, step, STEPS))
        crisp = np.array(
            [
                replace(board, shift_mm=board.shift_mm + each).copper(layer, canvas)
                for layer, each in enumerate(shifts_mm)
            ]
        )
        crisp *= 1 - near_holes(board, canvas, 0)
        solver.laminate = _laminate(board, canvas, crisp)
        solver.calibrate(crisp)
        blur = solver.blur_px * pixel_mm / canvas.pitch_mm
        drawn = ndimage.gaussian_filter(crisp, blur, axes=(1, 2))
        solver.subtract(crisp, _MOST_VIEWS if step else 2 * _FITTED_VIEWS)
        changes, counts = solver.back(np.zeros_like(crisp))
        if not step:
            shifts_mm += [
                _shift_mm(a, a + b, canvas.pitch_mm) for a, b in zip(drawn[inner], changes[inner], strict=True)
            ]
    total = np.zeros_like(crisp)
    for step in range(_ITERATIONS):
        on_progress(Progress(STAGE, 2 + step, STEPS))
        changes = solver.back(total)[0] if step else changes
        total = (drawn + total + 0.7 * changes).clip(0, 1) - drawn if step < _ITERATIONS - 1 else total + changes
    return CopperLayers(
        drawn[inner],
        crisp[inner],
        (drawn + total)[inner],
        solver.laminate[inner[1:]],
        counts[inner],
        len(views),
        solver.foils,
        shifts_mm,
        blur * canvas.pitch_mm,
    )


class _Solver:
    def __init__(self, stack: _Stack, views: list[View], images: list[Float32s], sigma_px: float) -> None:
        self.stack, self.views, self.images, self.sigma_px = stack, views, images, sigma_px
        self.foils, self.plating, self.blur_px = np.ones(len(stack.depths_mm)), 0.0, 1.0
        self.laminate = np.ones(stack.canvas.shape, bool)
        self.left: dict[int, tuple[Float32s, Float32s]] = {}  # what the design leaves of a view, and its rays' weights

    def calibrate(self, crisp: Float32s) -> None:
        """Each layer's contrast, that of the holes' walls, and the blur: by robust least squares in a few views."""

        def samples(index: int) -> tuple[Float32s, Float32s]:
            hits = self.stack.hits(view := self.views[index])
            known = (hits[4] > 0) & np.isfinite(self.images[index])
            layers = [self.stack.forward(crisp, slice(each, each + 1), hits) for each in range(len(crisp))]
            box = tuple(
                slice(count // 2 - 96, count // 2 + 96) if count > 192 else slice(None) for count in known.shape
            )
            terms = np.array([*layers, self.stack.barrels(view, hits[4]), np.nan_to_num(self.images[index])])[:, *box]
            terms -= ndimage.gaussian_filter(terms, 4, axes=(1, 2), truncate=2.5)
            clear = ndimage.minimum_filter(known[box], 15)[::2, ::2]
            blurred = [
                ndimage.gaussian_filter(terms[:-1], each, axes=(1, 2), truncate=3)[:, ::2, ::2][:, clear]
                for each in _BLURS_PX
            ]
            return np.array(blurred), terms[-1, ::2, ::2][clear]

        columns, values = (
            np.concatenate(each, -1)
            for each in zip(*in_threads(samples, evenly_spaced(len(self.views), _FITTED_VIEWS)), strict=True)
        )
        fits = [_robust_fit(each, values) for each in columns]
        costs = np.array([cost for _, cost in fits])
        best = int(costs.argmin())
        self.blur_px, factors = _BLURS_PX[best], fits[best][0]
        self.foils, self.plating = factors[:-1].clip(1e-3 * max(factors[:-1].max(), 1e-6)), max(float(factors[-1]), 0)

    def subtract(self, crisp: Float32s, most_views: int) -> None:
        scaled, far = crisp * self.foils.astype(np.float32)[:, None, None], THRESHOLDS.outlier_foils * self.foils.max()
        slab = None if self.laminate.all() else ndimage.gaussian_filter(self.laminate.astype(np.float32), 1)

        def left(index: int) -> tuple[Float32s, Float32s]:
            hits = self.stack.hits(view := self.views[index])
            known = ((hits[4] > 0) & np.isfinite(self.images[index])).astype(np.float32)
            design = self.stack.forward(scaled, slice(None), hits) + np.float32(self.plating) * self.stack.barrels(
                view, hits[4]
            )
            rest = np.nan_to_num(self.images[index]) - ndimage.gaussian_filter(design, self.blur_px, truncate=3)
            rest /= np.maximum(hits[4], 1)
            if slab is not None:
                rest -= self._ends(rest, self.stack.share_within(slab, hits), known)
            # Solder and components only add, so the level starts among the lower rays.
            weights = (
                known * (rest < np.quantile(rest[::4, ::4][known[::4, ::4] > 0], 0.3) + far)
                if known[::4, ::4].any()
                else known
            )
            rest -= _level(rest, weights, self.sigma_px)
            weights = known * ndimage.minimum_filter(np.abs(rest) < far, 5)
            return (rest - _level(rest, weights, self.sigma_px)) * weights, weights

        chosen = list(evenly_spaced(len(self.views), most_views))
        self.left = dict(zip(chosen, in_threads(left, chosen), strict=True))

    def _ends(self, rest: Float32s, shares: Float32s, known: Float32s) -> Float32s:
        """The shadow of the laminate, where that ends: fitted in each view, with a bend for the beam's hardening."""
        terms = np.array([shares, shares * (1 - shares)])
        ramps = (known > 0) & (ndimage.maximum_filter(terms[1], round(self.sigma_px)) > 0.05)
        if ramps.sum() < 200:
            return np.zeros_like(rest)
        steps = np.array([(each - _level(each, known, self.sigma_px))[ramps][::3] for each in (*terms, rest)])
        return np.asarray(np.tensordot(_robust_fit(steps[:2], steps[2])[0].astype(np.float32), terms, 1))

    def back(self, changes: Float32s) -> tuple[Float32s, Float32s]:
        """The mean of what these changes leave of the rays through each place, in foils; and the rays' number."""
        foils, indices, first = (
            self.foils.astype(np.float32)[:, None, None],
            list(self.left),
            self.stack.canvas.first_mm,
        )
        scaled = changes * foils if changes.any() else None

        def summed(span: tuple[int, int]) -> Float32s:
            sums = np.zeros((2, *changes.shape), np.float32)
            for index in indices[slice(*span)]:
                (rest, weights), view = self.left[index], self.views[index]
                if scaled is not None:
                    hits = self.stack.hits(view)
                    rest = rest - weights * self.stack.forward(scaled, slice(None), hits) / np.maximum(hits[4], 1)
                frame = view.camera_over((first.real, first.imag), self.stack.canvas.pitch_mm)
                _back(rest, weights, frame.astype(np.float32), self.stack.heights_mm, self.stack.depths_mm, sums)
            return sums

        # In fixed groups, so that the sum does not depend on the number of threads.
        values, counts = np.sum(in_threads(summed, [(at, at + 12) for at in range(0, len(indices), 12)]), axis=0)
        return values / np.maximum(counts, 1) / foils, counts


def _robust_fit(columns: Float32s, values: Float32s) -> tuple[Floats, float]:
    weights, factors, misses = np.ones_like(values), np.zeros(len(columns)), values
    for _ in range(4 * bool(values.size)):
        weights = 1 / (1 + (misses / np.float32(2 * np.median(np.abs(misses)) + 1e-9)) ** 2)
        normal = (columns * weights) @ columns.T
        factors = np.linalg.solve(normal + 1e-6 * np.diag(normal.diagonal() + 1e-9), (columns * weights) @ values)
        misses = values - factors.astype(np.float32) @ columns
    return factors, float(np.sqrt(np.abs(misses)).sum())


def _level(image: Float32s, weights: Float32s, sigma_px: float) -> Float32s:
    """A wide, weighted mean."""
    padded = np.pad([image * weights, weights], [(0, 0), *((0, -count % _BIN) for count in image.shape)])
    cells = padded.reshape(2, -1, _BIN, padded.shape[2]).sum(2).reshape(2, padded.shape[1] // _BIN, -1, _BIN).sum(3)
    near, wide = (ndimage.gaussian_filter(cells, factor * sigma_px / _BIN, axes=(1, 2)) for factor in (1, 4))
    level = (near[0] + 0.01 * wide[0]) / (near[1] + 0.01 * wide[1] + 1e-9)
    down, across = (
        (1 - np.abs(((np.arange(count) + 0.5) / _BIN - 0.5).clip(0, cell - 1)[:, None] - np.arange(cell))).clip(0)
        for count, cell in zip(image.shape, level.shape, strict=True)
    )
    return np.asarray(down.astype(np.float32) @ level @ across.T.astype(np.float32))


def _shift_mm(drawn: Float32s, seen: Float32s, pitch_mm: float) -> complex:
    """How far the layer's copper lies from where it is drawn."""
    from skimage.registration import phase_cross_correlation

    edges = [(each - ndimage.gaussian_filter(each, 3)).clip(-0.6, 0.6) for each in (drawn, seen)]
    if min(drawn.shape) < 16 or (np.abs(edges[0]) > 0.15).sum() < 100:
        return 0
    window = np.outer(*(np.minimum(np.hanning(count) * 3, 1) for count in drawn.shape))
    (y, x), *_ = phase_cross_correlation(edges[1] * window, edges[0] * window, upsample_factor=10, normalization=None)
    return complex(x, y) * pitch_mm * (math.hypot(x, y) * pitch_mm < THRESHOLDS.max_layer_shift_mm)


def _laminate(board: PlacedBoard, canvas: Canvas, copper: Float32s) -> Mask:
    """The outline's lines part the canvas. Cut-outs and notches are the pieces that hold no copper."""
    profile = board.design.profile
    outline = hull_of(np.concatenate([each.corners for each in profile.features])) if profile.features else None
    if outline is None or not (edges := profile.raster(canvas, board.scale, board.shift_mm) > 0).any():
        return np.ones(canvas.shape, bool)
    pieces = ndimage.label(~edges)[0]
    held = np.isin(pieces, np.unique(pieces[(copper.max(0) > 0.5) & ~edges]))
    nearest = ndimage.distance_transform_edt(edges, return_distances=False, return_indices=True)
    return np.asarray(held[*nearest] & (inset_mm(board.placed(outline), canvas.points()) > 0))


def holes_in(board: PlacedBoard, canvas: Canvas) -> list[tuple[complex, float, bool]]:
    centres = board.placed(np.array([hole.centre for hole in board.design.holes], complex))
    places, bores_mm = canvas.indices(centres), np.array([hole.bore_mm for hole in board.design.holes])
    reach = bores_mm / canvas.pitch_mm
    near = ((places > -reach) & (places < np.array(canvas.shape)[:, None] + reach)).all(0)
    return [(complex(centres[i]), float(bores_mm[i]), board.design.holes[i].is_plated) for i in np.flatnonzero(near)]


def near_holes(board: PlacedBoard, canvas: Canvas, beyond_mm: float) -> Float32s:
    """The share of each pixel that lies in a hole, or this near to its wall."""
    shares, points = np.zeros(canvas.shape, np.float32), canvas.points()
    for centre, bore_mm, _ in holes_in(board, canvas):
        reach = (bore_mm / 2 + beyond_mm) / canvas.pitch_mm
        box = tuple(
            slice(max(int(at - reach) - 1, 0), max(int(at + reach) + 3, 0)) for at in canvas.indices(np.array(centre))
        )
        shares[box] = np.maximum(shares[box], (reach + 0.5 - np.abs(points[box] - centre) / canvas.pitch_mm).clip(0, 1))
    return shares


def _barrels(board: PlacedBoard, canvas: Canvas, pixel_mm: float) -> Floats:
    thickness_mm, found = board.design.thickness_mm, [np.empty((0, 4))]
    rises = math.ceil(thickness_mm / pixel_mm)
    for centre, bore_mm, _ in (each for each in holes_in(board, canvas) if each[2]):
        count = math.ceil(math.pi * bore_mm / pixel_mm)
        ring = centre + bore_mm / 2 * np.exp(2j * np.pi * np.arange(count) / count)
        z_mm = board.middle_mm(np.array(centre)) + thickness_mm * ((np.arange(rises) + 0.5) / rises - 0.5)
        area_mm2 = math.pi * bore_mm * thickness_mm / count / rises
        found.append(np.stack(np.broadcast_arrays(ring.real, ring.imag, z_mm[:, None], area_mm2), -1).reshape(-1, 4))
    return np.concatenate(found)


@kernel
def _hits(to_ray: Floats, source: Floats, pitch_mm: float, heights: Float32s, out: Float32s) -> None:
    """The secant is 0 for a ray that misses the canvas."""
    ny, nx = heights.shape
    z = heights[ny // 2, nx // 2]
    for row in range(out.shape[1]):
        for column in range(out.shape[2]):
            per_z = 1 / (to_ray[2, 0] * column + to_ray[2, 1] * row + to_ray[2, 2]) / pitch_mm
            u = (to_ray[0, 0] * column + to_ray[0, 1] * row + to_ray[0, 2]) * per_z
            v = (to_ray[1, 0] * column + to_ray[1, 1] * row + to_ray[1, 2]) * per_z
            x, y = source[0] / pitch_mm - u * source[2], source[1] / pitch_mm - v * source[2]
            # From the last ray's height, which is all but right.
            for _ in range(1 if column else 4):
                z = heights[int(min(max(y + v * z, 0), ny - 1)), int(min(max(x + u * z, 0), nx - 1))]
            x, y = x + u * z, y + v * z
            inside = 0 < x < nx - 1 and 0 < y < ny - 1
            out[0, row, column], out[1, row, column], out[2, row, column], out[3, row, column] = x, y, u, v
            out[4, row, column] = math.sqrt(1 + (u * u + v * v) * pitch_mm**2) if inside else 0


@kernel
def _forward(sheets: Float32s, depths_mm: Floats, hits: Float32s, out: Float32s) -> None:
    _, ny, nx = sheets.shape
    last_x, last_y, zero, one = np.float32(nx - 1.001), np.float32(ny - 1.001), np.float32(0), np.uint32(1)
    for layer in range(len(sheets)):
        sheet, depth = sheets[layer], np.float32(depths_mm[layer])
        for row in range(out.shape[0]):
            for column in range(out.shape[1]):
                x = min(max(hits[0, row, column] + depth * hits[2, row, column], zero), last_x)
                y = min(max(hits[1, row, column] + depth * hits[3, row, column], zero), last_y)
                i, j = np.uint32(x), np.uint32(y)
                near = sheet[j, i] + (x - np.float32(i)) * (sheet[j, i + one] - sheet[j, i])
                far = sheet[j + one, i] + (x - np.float32(i)) * (sheet[j + one, i + one] - sheet[j + one, i])
                out[row, column] += (near + (y - np.float32(j)) * (far - near)) * hits[4, row, column]


@kernel
def _back(
    image: Float32s, weights: Float32s, f: Float32s, heights: Float32s, depths_mm: Floats, sums: Float32s
) -> None:
    last_row, last_column, one = np.float32(image.shape[0] - 1), np.float32(image.shape[1] - 1), np.uint32(1)
    for layer in range(len(depths_mm)):
        for j in range(heights.shape[0]):
            for i in range(heights.shape[1]):
                x, y, z = np.float32(np.int32(i)), np.float32(j), heights[j, i] + np.float32(depths_mm[layer])
                scale = np.float32(1) / (f[2, 0] * x + f[2, 1] * y + f[2, 2] * z + f[2, 3])
                column = (f[0, 0] * x + f[0, 1] * y + f[0, 2] * z + f[0, 3]) * scale
                row = (f[1, 0] * x + f[1, 1] * y + f[1, 2] * z + f[1, 3]) * scale
                if 0 <= row < last_row and 0 <= column < last_column:
                    r, c = np.uint32(row), np.uint32(column)
                    near = image[r, c] + (column - np.float32(c)) * (image[r, c + one] - image[r, c])
                    far = image[r + one, c] + (column - np.float32(c)) * (image[r + one, c + one] - image[r + one, c])
                    sums[0, layer, j, i] += near + (row - np.float32(r)) * (far - near)
                    sums[1, layer, j, i] += weights[r, c]


@kernel
def _splat(pixels: Floats, masses: Floats, out: Float32s) -> None:
    for index in range(len(pixels)):
        row, column = pixels[index, 0], pixels[index, 1]
        if 0 <= row < out.shape[0] - 1 and 0 <= column < out.shape[1] - 1:
            r, c = int(row), int(column)
            for down, share in ((r, 1 - row + r), (r + 1, row - r)):
                out[down, c] += masses[index] * share * (1 - column + c)
                out[down, c + 1] += masses[index] * share * (column - c)
