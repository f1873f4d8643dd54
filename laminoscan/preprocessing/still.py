"""What stands still in a scan: a collimator's blades, and detail that should have moved with the part."""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from laminoscan._core.arrays import Float32s, Floats
from laminoscan._core.statistics import robust_sigma
from laminoscan._core.threads import in_threads
from laminoscan.geometry import Geometry, Grid, View
from laminoscan.io.selection import binned
from laminoscan.preprocessing.levels import crossing

LIT_SHARE = 0.15  # of the open beam. A beam's own fall towards the corners leaves far more.
_LEAST_BLADE_SHARE = 0.005  # of the detector; less is a few of its own pixels
_PENUMBRA_SHARE = 0.04  # of the detector's side
_MOST_PIXELS_A_SIDE = 320
_FINE_PX, _COARSE_PX = 1.2, 4.0
_CLEAR_SIGMAS, _NOISE_SIGMAS = 6.0, 3.5
_HELD_SHARE = 0.4
_MOST_POINTS, _FEWEST_POINTS = 300, 6
_DEPTHS = 9
_LEAST_TRAVEL_PX = 6.0  # over a quarter of the scan, across an edge
_ACROSS_COSINE = 0.5  # noise turns an edge's direction by less than this allows
_UNEXPLAINED_SHARE = 0.3


class StillDetail(NamedTuple):
    row: int
    column: int
    cause: Literal["nothing-moves", "still-shadow", "shadow-in-flats"]


def blade_level(usual_level: float) -> float:
    """The least line integral behind a collimator. Scatter fills its shadow, so it may be no more than this."""
    return usual_level + max(1.0, 0.75 * usual_level)


def collimated(lowest: Float32s, unlit: NDArray[np.bool_], usual_level: float, noise: float) -> NDArray[np.bool_]:
    """The pixels behind a collimator's blades and in their penumbra. Blades cover a corner of the detector.

    `lowest` is each pixel's least line integral in projections from all round, and `unlit` where the flats are dark.
    """
    from scipy import ndimage

    labels, _ = ndimage.label(unlit | (lowest > blade_level(usual_level)))
    corners = labels[[0, 0, -1, -1], [0, -1, 0, -1]]
    blades = np.isin(labels, corners[corners > 0])
    if blades.mean() < _LEAST_BLADE_SHARE:
        return np.zeros_like(blades)
    distances, reach = ndimage.distance_transform_edt(~blades), max(_PENUMBRA_SHARE * max(lowest.shape), 4)
    beyond = lowest[(distances > reach) & (distances <= 2 * reach) & np.isfinite(lowest)]
    own = float(np.median(beyond)) if beyond.size else usual_level
    dim = (distances <= reach) & (lowest > own + max(3 * noise, 0.05 * own))
    return np.asarray(ndimage.binary_dilation(ndimage.binary_propagation(blades, mask=blades | dim), iterations=2))


def still_detail(
    halves: tuple[Float32s, Float32s],
    read: Callable[[int], Float32s],
    beam: Float32s,
    sample: Sequence[int],
    geometry: Geometry,
    grid: Grid,
    faintest: float,
) -> StillDetail | None:
    """Where all projections show the same detail, although no body in the volume could cast a shadow that stays there.

    `halves` are the means of the early and the late projections of the `sample`. A body on the axis, or one that is
    round or drawn out along its motion, stands still by right: its edges move along themselves. But a bright spot that
    is dark in the flats' `beam` is no pore, even there.
    """
    factor = max(-(-max(geometry.detector_shape) // _MOST_PIXELS_A_SIDE), 1)
    if min(geometry.detector_shape) < 16 * factor:
        return None
    early, late = (_band_passed(binned(half, factor)) for half in halves)
    mean, noise = (early + late) / 2, robust_sigma((early - late)[::3, ::3]) / 2 * len(sample) ** 0.5
    # The flats' noise stands still too, but is no more than one projection's.
    least = max(_CLEAR_SIGMAS * min(robust_sigma(mean[::3, ::3]), noise), faintest)
    same = (np.abs(mean) > least) & (np.abs(early - late) < np.abs(mean) / 2)
    if same.sum() < _FEWEST_POINTS:
        return None

    def detail_of(index: int) -> Float32s:
        return _band_passed(binned(read(index), factor))

    # The first and the last view of a full turn are neighbours, which alone makes the halves agree in places.
    if detail_of(sample[len(sample) // 3])[same] @ mean[same] < _HELD_SHARE * (mean[same] @ mean[same]):
        return None
    details = np.array(in_threads(detail_of, sample))
    middle = np.median(details, axis=0)
    changes = np.abs(details - middle)
    same &= (np.abs(middle) > least) & (changes.max(axis=0) < np.maximum(np.abs(middle) / 3, _NOISE_SIGMAS * noise))
    if spot := _spot_of_the_flats(np.where(same & (middle < 0), middle, 0), beam, factor, geometry, sample, grid):
        return spot
    down, across = np.gradient(middle)
    steepness = np.hypot(down, across)
    edges = same & (steepness > np.abs(middle) / (2 * _COARSE_PX))
    points = np.argwhere(edges)
    points = points[:: max(len(points) // _MOST_POINTS, 1)]
    normals = np.column_stack([down[*points.T], across[*points.T]]) / steepness[*points.T][:, None]
    pixels = (points + 0.5) * factor - 0.5
    crossed, moved = np.zeros((2, len(points)), int)
    for index in sample:
        inside, must_move = _must_move(pixels, normals, geometry, index, grid, _LEAST_TRAVEL_PX * factor)
        crossed, moved = crossed + inside, moved + must_move
    unexplained = (moved >= 2) & (4 * moved >= crossed)
    if unexplained.sum() < max(_FEWEST_POINTS, _UNEXPLAINED_SHARE * np.count_nonzero(crossed)):
        return None
    row, column = pixels[unexplained][np.abs(middle[*points[unexplained].T]).argmax()].round().astype(int).tolist()
    moving = changes > np.maximum(max(_CLEAR_SIGMAS * robust_sigma(changes[:, ::3, ::3]), faintest), np.abs(middle) / 2)
    return StillDetail(row, column, "nothing-moves" if moving.sum() < _FEWEST_POINTS else "still-shadow")


def _spot_of_the_flats(
    bright: Floats, beam: Float32s, factor: int, geometry: Geometry, sample: Sequence[int], grid: Grid
) -> StillDetail | None:
    """Of the still detail that is `bright`, what the flats explain, if it lies over the volume in most views."""
    from scipy import ndimage

    # Single pixels are the ring correction's.
    in_flats = _band_passed(ndimage.median_filter(binned(np.log(beam), factor), 3))
    points = np.argwhere(np.abs(bright - in_flats) < -bright / 2)
    if len(points) < max(_FEWEST_POINTS, _UNEXPLAINED_SHARE * np.count_nonzero(bright)):
        return None
    # A detector's uneven gain matches a faint spot here and there by chance.
    if in_flats[*points.T].min() > -_NOISE_SIGMAS * robust_sigma(in_flats[::3, ::3]):
        return None
    pixel = (points[bright[*points.T].argmin()][None] + 0.5) * factor - 0.5
    crossed = sum(int(_must_move(pixel, np.zeros((1, 2)), geometry, index, grid, 0)[0][0]) for index in sample)
    row, column = pixel[0].round().astype(int).tolist()
    return StillDetail(row, column, "shadow-in-flats") if 2 * crossed > len(sample) else None


def _must_move(
    pixels: Floats, normals: Floats, geometry: Geometry, index: int, grid: Grid, least_px: float
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Whose ray crosses the volume in this view; and of those, whose edge moves across itself at every depth there."""
    view = geometry[index]
    before, after = max(index - 1, 0), min(index + 1, len(geometry) - 1)
    rays = np.column_stack([pixels[:, 1], pixels[:, 0], np.ones(len(pixels))]) @ view.to_ray.T
    first, last = crossing(view.source, rays, grid)
    inside = first < last
    points_mm = view.source + np.linspace(first[inside], last[inside], _DEPTHS)[..., None] * rays[inside]
    flow = _travel(geometry[before], geometry[after], points_mm) * len(geometry) / 4 / (after - before)
    over = np.sum(flow * normals[inside], axis=2)
    plainly = np.abs(over) > np.maximum(least_px, _ACROSS_COSINE * np.linalg.norm(flow, axis=2))
    must_move = np.zeros_like(inside)
    must_move[inside] = plainly.all(axis=0) & (over.min(axis=0) * over.max(axis=0) > 0)
    return inside, must_move


def _travel(before: View, after: View, points_mm: Floats) -> Floats:
    return after.project(points_mm) - before.project(points_mm)


def _band_passed(image: Float32s) -> Float32s:
    """Detail from a few pixels across; 0 near unmeasured pixels and the image's border."""
    from scipy import ndimage

    measured = np.isfinite(image)
    if not measured.all():
        share = ndimage.uniform_filter(measured.astype(np.float32), 3)
        filled = ndimage.uniform_filter(np.where(measured, image, 0), 3) / np.maximum(share, 1e-3)
        image, measured = np.where(measured, image, filled), share > 0.5
    fine = ndimage.gaussian_filter(image, _FINE_PX, mode="nearest", truncate=2.5)
    side = 2 * round(1.5 * _COARSE_PX) + 1
    detail = fine - ndimage.uniform_filter(fine, side, mode="nearest")
    inner = np.zeros_like(measured)
    inner[3:-3, 3:-3] = True
    return np.asarray(detail * (inner if measured.all() else inner & ndimage.minimum_filter(measured, side + 6)))
