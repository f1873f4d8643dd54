"""The pixels around each indication in each projection, and how their line integrals fall with missing material."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from laminoscan._core.arrays import Float32s, Floats
from laminoscan._core.jit import kernel
from laminoscan._core.progress import OnProgress
from laminoscan._core.sampling import evenly_spaced
from laminoscan._core.statistics import robust_sigma
from laminoscan.detection.ellipsoids import THRESHOLDS
from laminoscan.detection.ellipsoids.edges import SoundProjection
from laminoscan.geometry import View
from laminoscan.io.selection import binned
from laminoscan.prepared_scan import PreparedScan
from laminoscan.preprocessing.corrected import Corrected
from laminoscan.projector.rays import read_each

MOST_CELLS = 28  # along a patch's side; a wider one is binned
_MOST_PATCHES = 30_000
_FEWEST_PROJECTIONS, _MOST_PROJECTIONS = 30, 360
_NOISE_PROJECTIONS, _NOISE_PIXELS = 4, 256  # the second along a side
_PIXELS_A_CALL = 3000  # that could be traced in the time that it takes to begin
_NOISE_BIN = 3  # a small pore's width

Integers = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Patches:
    """The first two axes of each table are the indication and the projection."""

    cells: Float32s  # all patches, row by row, less the sound part; NaN where nothing was measured
    boxes: Integers  # first column, first row, columns and rows of cells, pixels a cell, place in `cells`
    frames: Floats  # (projections, 3, 4), each view's `camera`
    levels: Floats  # the line integral beside the indication; NaN for a patch that is not whole
    lengths_mm: Floats  # of the same rays in the sound part
    fixed_share: float  # of the noise's variance, which is the same in every projection

    def first(self, count: int) -> "Patches":
        return replace(self, boxes=self.boxes[:count], levels=self.levels[:count], lengths_mm=self.lengths_mm[:count])


def cut_patches(
    scan: PreparedScan, centres_mm: Floats, radii_mm: Floats, sound: SoundProjection, on_progress: OnProgress
) -> Patches:
    """Cut each indication's surroundings out of evenly spaced projections, and subtract the sound part.

    `centres_mm` and `radii_mm` are (indications, 3), along x, y and z.
    """
    count = len(scan.geometry)
    wanted = min(count, max(min(_MOST_PATCHES // len(centres_mm), _MOST_PROJECTIONS), _FEWEST_PROJECTIONS))
    indices = evenly_spaced(count, wanted)
    views = [scan.geometry[index] for index in indices]
    frames = np.array([view.camera for view in views])
    boxes = _boxes(frames, centres_mm, radii_mm, scan.geometry.detector_shape)
    cells = np.empty((boxes[..., 2] * boxes[..., 3]).sum(), np.float32)
    borders = np.full((len(centres_mm), wanted, 2), np.nan)

    def cut(at: int) -> None:
        if boxes[:, at, 2].any():
            chords = _lengths_in(boxes[:, at], scan, views[at], sound)
            image = _pixels_in(boxes[:, at], scan, indices[at])
            _cut(image, chords, sound.attenuation_per_mm, THRESHOLDS.max_unmeasured_share, boxes, at, cells, borders)

    read_each(cut, range(wanted), on_progress, "Measuring")
    boxes[np.isnan(borders[..., 0]), 2:4] = 0
    return Patches(cells, boxes, frames, borders[..., 0], borders[..., 1], fixed_noise_share(scan))


def _pixels_in(boxes: Integers, scan: PreparedScan, index: int) -> Float32s:
    """A projection, of which perhaps only the part around the boxes was read."""
    if not isinstance(scan.projections, Corrected) or scan.projections.is_kept:
        return np.require(scan.projections[index], np.float32, ["C", "W"])
    left, top, columns, rows, step, _ = boxes[boxes[:, 2] > 0].T
    down, across = (
        slice(int(first.min()), int((first + count * step).max())) for first, count in ((top, rows), (left, columns))
    )
    image = np.empty(scan.geometry.detector_shape, np.float32)
    image[down, across] = scan.projections.region(index, down, across)
    return image


def _lengths_in(boxes: Integers, scan: PreparedScan, view: View, sound: SoundProjection) -> Float32s:
    """The sound part's, on the whole detector; traced only in the boxes where that is quicker, as it is for no mesh."""
    windows = [(top, left, rows * step, columns * step) for left, top, columns, rows, step, _ in boxes.tolist() if rows]
    cost = sum(rows * columns + _PIXELS_A_CALL for *_, rows, columns in windows)
    if scan.model or cost > view.rows * view.columns:
        return sound.lengths_mm(scan.shape, view)
    lengths_mm = np.zeros(view.shape, np.float32)
    for top, left, rows, columns in windows:
        window = view.window(top, left, rows, columns)
        lengths_mm[top : top + rows, left : left + columns] = sound.lengths_mm(scan.shape, window)
    return lengths_mm


def fixed_noise_share(scan: PreparedScan) -> float:
    """The flats' noise is in every projection. Behind a part, each flat has at most the noise of one projection.

    Without flats, nothing says how the pixels' gains were evened out, so projections far apart are compared.
    """
    if scan.flat_count:
        return 1 / (1 + scan.flat_count)
    middle = tuple(
        slice(max(n - _NOISE_PIXELS, 0) // 2, (n + _NOISE_PIXELS) // 2) for n in scan.geometry.detector_shape
    )
    count = len(scan.geometry)
    images = np.array(
        [scan.projections[index][middle] for index in evenly_spaced(count, min(_NOISE_PROJECTIONS, count))]
    )
    cells = np.array([binned(np.where(np.isfinite(image), image, np.float32(np.nan)), _NOISE_BIN) for image in images])
    bends = np.diff(cells, 2)
    both = np.isfinite(bends[1:] + bends[:-1])
    together, apart = (robust_sigma((bends[1:] + sign * bends[:-1])[both]) ** 2 for sign in (1, -1))
    # Over the noise that changes, since the ring correction hides the rest from single pixels, but not from a pore.
    return float(np.clip((together - apart) / (2 * apart or 1), *THRESHOLDS.fixed_noise_shares))


def neighbours(patches: Patches, centres_mm: Floats, radii_mm: Floats) -> tuple[Integers, Integers]:
    """Where each indication's list starts, and the lists: those which may show in its patches."""
    places, jacobians = _projected_centres(patches.frames, centres_mm)
    reach = _reach(jacobians, radii_mm)
    places32, reach32 = (np.ascontiguousarray(table.transpose(1, 2, 0), np.float32) for table in (places, reach))
    found = np.zeros((len(places), len(places)), np.bool_)
    _overlapping(places32, reach32, found)
    return np.concatenate([[0], found.sum(1).cumsum()]), np.ascontiguousarray(found.nonzero()[1])


def local_contrasts(patches: Patches, diameters_mm: Floats, attenuation_per_mm: float) -> Floats:
    """(indications, projections): how far a line integral falls for each mm of material that is missing.

    It is the slope of a parabola through the patches' levels against their rays' lengths, whose bend is the beam
    hardening that the corrections left. Without a shape, the volume's attenuation stands.
    """
    usable = (patches.lengths_mm > 0) & (patches.levels > 0)
    if not usable.any():
        return np.full(patches.levels.shape, attenuation_per_mm)
    lengths = patches.lengths_mm[usable]
    means, usual = patches.levels[usable] / lengths, np.median(lengths)
    middle = np.median(means)
    offsets, rises = lengths / usual - 1, means / middle - 1
    near = np.abs(rises) <= THRESHOLDS.level_outlier_deviations * np.median(np.abs(rises)) + THRESHOLDS.level_error
    offset, rise = offsets[near].mean(), rises[near].mean()
    spread = offsets[near].var() + (THRESHOLDS.level_error / THRESHOLDS.usual_hardening) ** 2
    bend = min(np.mean((offsets[near] - offset) * rises[near]) / spread, 0)
    # Averaged over its outline, a ball is 3/4 of its diameter deep; the slope holds halfway along that.
    halfway = np.maximum(np.nan_to_num(patches.lengths_mm, nan=usual) - 0.375 * diameters_mm[:, None], 0) / usual
    return np.asarray(middle * np.maximum(1 + rise + bend * (2 * halfway - 1 - offset), 0.2))


def _projected_centres(frames: Floats, centres_mm: Floats) -> tuple[Floats, Floats]:
    """(indications, projections, 2) columns and rows, and their (indications, projections, 2, 3) Jacobians."""
    scaled = np.einsum("vij,nj->nvi", frames[..., :3], centres_mm) + frames[..., 3]
    depths = np.maximum(scaled[..., 2:], 1e-9)
    places = scaled[..., :2] / depths
    return places, (frames[:, :2, :3] - places[..., None] * frames[:, 2:, :3]) / depths[..., None]


def _reach(jacobians: Floats, radii_mm: Floats) -> Floats:
    """Half a patch's width and height in pixels."""
    radii = np.linalg.norm(jacobians * radii_mm[:, None, None], axis=-1)
    return np.asarray((1 + THRESHOLDS.margin_share) * radii + THRESHOLDS.margin_pixels)


def _boxes(frames: Floats, centres_mm: Floats, radii_mm: Floats, detector: tuple[int, int]) -> Integers:
    places, jacobians = _projected_centres(frames, centres_mm)
    reach = _reach(jacobians, radii_mm)
    # One size of cell for all of an indication's projections, so that they have the same noise.
    steps = np.ceil(2 * np.median(reach.max(-1), axis=1) / MOST_CELLS)[:, None, None]
    sides = np.ceil(2 * reach / steps)
    first = np.round(places - (sides * steps - 1) / 2)
    whole = ((first >= 0) & (first + sides * steps <= detector[::-1]) & (sides <= 2 * MOST_CELLS)).all(-1)
    boxes = np.zeros((*whole.shape, 6), np.int64)
    boxes[whole, :2], boxes[whole, 2:4] = first[whole], sides[whole]
    boxes[..., 4] = np.minimum(steps[..., 0], max(detector))
    sizes = boxes[..., 2] * boxes[..., 3]
    boxes[..., 5] = sizes.cumsum().reshape(sizes.shape) - sizes
    return boxes


@kernel
def _cut(
    image: Float32s,
    chords: Float32s,
    attenuation: float,
    max_lost: float,
    boxes: Integers,
    view: int,
    cells: Float32s,
    borders: Floats,
) -> None:
    """Bin one projection into `cells`, and put each patch's level and length along its border into `borders`."""
    for indication in range(len(boxes)):
        left, top, columns, rows, step, start = boxes[indication, view]
        level, length, edge, lost = 0.0, 0.0, 0, 0
        for row in range(rows):
            for column in range(columns):
                value, chord = 0.0, 0.0
                for y in range(top + row * step, top + (row + 1) * step):
                    for x in range(left + column * step, left + (column + 1) * step):
                        value += image[y, x]
                        chord += chords[y, x]
                cell = (value - attenuation * chord) / (step * step) if abs(value) < np.inf else np.nan
                cells[start + row * columns + column] = cell
                if np.isnan(cell):
                    lost += 1
                elif row == 0 or column == 0 or row == rows - 1 or column == columns - 1:
                    level, length, edge = level + value, length + chord, edge + step * step
        if edge and lost <= max_lost * (rows * columns):
            borders[indication, view, 0], borders[indication, view, 1] = level / edge, length / edge


@kernel
def _overlapping(places: Float32s, reach: Float32s, found: NDArray[np.bool_]) -> None:
    """Mark in (n, n) which indications have patches that meet. Both tables are (projections, 2, n)."""
    for own in range(len(found)):
        marks = found[own]
        for view in range(len(places)):
            x, y, wide, high = places[view, 0], places[view, 1], reach[view, 0], reach[view, 1]
            x0, y0, wide0, high0 = x[own], y[own], wide[own], high[own]
            for other in range(len(x)):
                marks[other] |= (abs(x[other] - x0) < wide[other] + wide0) & (abs(y[other] - y0) < high[other] + high0)
        marks[own] = False
