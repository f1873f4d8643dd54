"""A scanner's image quality, from the projections of a test piece: an edge, a duplex wire or a ball."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, optimize, special

from laminoscan._core.arrays import Float32s, Floats
from laminoscan._core.progress import OnProgress, Progress, ignore_progress
from laminoscan._core.sampling import evenly_spaced
from laminoscan._core.statistics import robust_sigma
from laminoscan.detection.sharpness import PIXEL_VARIANCE, RESOLUTION_PER_SIGMA
from laminoscan.errors import InputError, naming
from laminoscan.geometry import View
from laminoscan.preprocessing.flat_field import FlatField
from laminoscan.recipe import LoadedRecipe

Piece = Literal["ball", "edge", "duplex-wire"]
PIECES: tuple[Piece, ...] = get_args(Piece)
# The wires' diameters, and the gaps between them, from pair D1 on (ISO 19232-5).
DUPLEX_MM = (0.8, 0.63, 0.5, 0.4, 0.32, 0.25, 0.2, 0.16, 0.13, 0.1, 0.08, 0.063, 0.05, 0.04, 0.032, 0.025, 0.02, 0.016)

_STAGE, _MOST_VIEWS, _FITTED_BALLS = "Measuring the test piece", 12, 3
_LEAST_DIP = 0.2
_NORMAL_RESOLUTION_MM = 0.0886  # the side of a square as large as a densitometer's aperture of 0.1 mm
_TILE_PX = 20
_CLEAR_SIGMAS, _BAD_SHARE = 6.0, 0.15
_MOST_MISFIT = 0.05  # of the piece's contrast, beyond the noise
_MOST_AXIS_DOUBT_PX = 0.3


def typed_resolution_mm(iqi: str) -> float | None:
    """Of a duplex wire's reading, such as D9 or 9D. Any other reading is only kept as text."""
    if not (found := re.fullmatch(r"D ?(\d{1,2})|(\d{1,2}) ?D", iqi.strip(), re.IGNORECASE)):
        return None
    if not 1 <= (pair := int(found[1] or found[2])) <= len(DUPLEX_MM):
        raise InputError(f"{iqi} is no pair of a duplex wire. Give D1 to D{len(DUPLEX_MM)}.")
    return DUPLEX_MM[pair - 1]


def measure_quality(
    loaded: LoadedRecipe,
    scan_path: Path,
    piece: Piece,
    ball_mm: float | None = None,
    on_progress: OnProgress = ignore_progress,
) -> dict[str, Any]:
    """Keys of `SystemCheck`. Only a ball tells the axis, and only its diameter the scale."""
    if ball_mm is not None and not (piece == "ball" and 0 < ball_mm < 1e4):
        raise InputError("A ball's diameter goes with the piece ball, and is above 0. Correct it, or leave it out.")
    loaded = loaded.for_scan(scan_path)
    scan = loaded.open_scan(scan_path, binned=False)
    geometry = scan.select(loaded.geometry)
    upright = min(
        range(len(scan)), key=lambda at: -abs(geometry[at].centre[2] - geometry[at].source[2]) / _reach(geometry[at])
    )
    chosen, images = [upright, *(at for at in evenly_spaced(len(scan), _MOST_VIEWS) if at != upright)], list[Float32s]()
    for index in chosen:
        on_progress(Progress(_STAGE, len(images), len(chosen)))
        images.append(np.exp(-scan[index]))
    bad, views = _bad_pixels(scan.flat_field, images), [geometry[at] for at in chosen]
    images = [np.where(bad | np.isnan(each), _median(each), each) for each in images]
    figures: dict[str, Any] = {"piece": piece, "bad_pixels": int(bad.sum())}
    pixel_mm, magnification = float(np.linalg.norm(views[0].u)), abs(views[0].magnification(loaded.grid.centre_mm))
    with naming(scan_path):
        if piece == "ball":
            blur_px, magnification, own = _ball(images, views, ball_mm)
            resolution_px, figures = RESOLUTION_PER_SIGMA * blur_px, figures | own
        elif piece == "edge":
            # Rays that cross the edge's face at a slant widen it, so the sharpest view counts.
            if not (blurs_px := [blur for image in images if (blur := _edge_blur_px(image))]):
                raise InputError(
                    "shows no straight, sharp edge. Lay a thin foil across half the view, a few degrees askew."
                )
            resolution_px = RESOLUTION_PER_SIGMA * min(blurs_px)
        else:
            resolution_px = _duplex_px(images[0], pixel_mm / magnification)
    snr = _snr(images[0])
    return figures | {
        "magnification": magnification,
        "resolution_mm": resolution_px * pixel_mm / magnification,
        "normalised_snr": snr and snr * _NORMAL_RESOLUTION_MM / (resolution_px * pixel_mm),
    }


def _reach(view: View) -> float:
    return float(np.linalg.norm(view.centre - view.source))


def _median(image: Float32s) -> Float32s:
    return np.asarray(ndimage.median_filter(np.nan_to_num(image, nan=float(np.nanmedian(image[::4]))), 3))


def _bad_pixels(flat_field: FlatField, images: Sequence[Float32s]) -> NDArray[np.bool_]:
    """Dead ones, and those that stand out of their neighbours in the flats, in the darks or in most projections."""
    bad, level = np.isnan(flat_field.beam) | np.isnan(images[:5]).all(0), flat_field.beam_level
    always = np.median([_beyond_neighbours(each) for each in images[:5]], axis=0)
    for step in (*((each - _median(each)) / level for each in (flat_field.beam, flat_field.dark)), always):
        known = np.nan_to_num(step)
        bad |= abs(known) > max(_CLEAR_SIGMAS * robust_sigma(abs(known)), _BAD_SHARE)
    return bad


def _beyond_neighbours(image: Float32s) -> Float32s:
    """A thin wire stands out of its neighbours' median too, but not out of them all."""
    ring = np.arange(9).reshape(3, 3) != 4
    least, most = (
        each(image, footprint=ring, mode="mirror") for each in (ndimage.minimum_filter, ndimage.maximum_filter)
    )
    return np.asarray(image - image.clip(least, most))


def _snr(image: Float32s) -> float | None:
    """The usual one of the brightest tiles. Differences of neighbours would not do, since blur makes them alike."""
    side = min(_TILE_PX, *image.shape)
    rows, columns = (count // side for count in image.shape)
    tiles = (
        image[: rows * side, : columns * side].reshape(rows, side, columns, side).swapaxes(1, 2).reshape(-1, side**2)
    )
    tiles = tiles[tiles.mean(1) >= np.quantile(tiles.mean(1), 0.7)].astype(np.float64)
    plane = np.vstack([np.ones(side**2), *np.indices((side, side)).reshape(2, -1)]).T
    noise = np.median((tiles - tiles @ np.linalg.pinv(plane).T @ plane.T).std(1, ddof=3))
    return float(np.median(tiles) / noise) if noise > 1e-6 else None


def _fits(misses: Floats, contrast: float, image: Float32s) -> bool:
    noise = float(np.median(image)) / (_snr(image) or math.inf)
    return contrast > _CLEAR_SIGMAS * noise and float(misses.std()) < math.hypot(2 * noise, _MOST_MISFIT * contrast)


def _edge_blur_px(image: Float32s) -> float | None:
    """The deviation of the Gaussian that best fits the longest straight edge, with the pixel's own width."""
    from skimage.transform import hough_line

    gradient = ndimage.gaussian_gradient_magnitude(image, 2)
    on_edges = gradient > 0.6 * np.quantile(gradient, 0.999)
    if not 0 < on_edges.mean() < 0.3:
        return None
    votes, angles, distances = hough_line(on_edges, np.radians(np.arange(-90, 90, 0.5)))
    row, column = np.unravel_index(ndimage.gaussian_filter(votes.astype(float), (3, 0)).argmax(), votes.shape)
    points = np.add.outer(1j * np.arange(len(image)), np.arange(image.shape[1])) * np.exp(-1j * angles[column])
    points, reach_px = points - distances[row], 10.0
    along = points.imag[on_edges & (abs(points.real) < 3)]
    if len(along) < 20:
        return None
    first, last = np.quantile(along, (0.2, 0.8))

    def misses(figures: Floats, near: NDArray[np.bool_]) -> Floats:
        shift, turn, blur, level, step, shading = figures
        across = points.real[near] - shift - turn * (points.imag[near] - (first + last) / 2)
        return np.asarray(level + step * special.ndtr(across / blur) + shading * across - image[near])

    figures = np.array([0, 0, 1.5, float(np.median(image)), 0.01, 0])
    for _ in range(3):
        near = (abs(points.real - figures[0]) < reach_px) & (points.imag >= first) & (points.imag <= last)
        lower = [-np.inf, -1, 0.1, -np.inf, -np.inf, -np.inf]
        fit = optimize.least_squares(misses, figures, bounds=(lower, np.inf), args=(near,), max_nfev=60)
        figures, reach_px = fit.x, max(6 * fit.x[2], 6)
    is_edge = _fits(fit.fun, abs(figures[4]), image) and 8 * figures[2] < last - first
    return max(float(figures[2]), math.sqrt(PIXEL_VARIANCE)) if is_edge else None


def _duplex_px(image: Float32s, pixel_mm: float) -> float:
    """The wires' diameter at which the dip between them is a fifth, interpolated between two pairs."""
    from scipy.signal import find_peaks, peak_widths

    places_px, profile = _across_the_wires(image)
    noise = robust_sigma(abs(np.diff(profile))) / math.sqrt(2)
    peaks = find_peaks(profile, prominence=max(_CLEAR_SIGMAS * noise, 0.02 * float(profile.max())))[0]
    if len(peaks) < 3:
        raise InputError(
            "shows no duplex wire. Lay it flat in the beam, a few degrees askew, with its thick pairs in view."
        )
    widths, _, starts, ends = peak_widths(profile, peaks)
    middles_px, heights = np.interp((starts + ends) / 2, np.arange(len(places_px)), places_px), profile[peaks]
    order = slice(None, None, 1 if widths[0] * heights[0] > widths[-1] * heights[-1] else -1)
    peaks, middles_px = peaks[order], middles_px[order]
    sizes_px, dips = np.divide(DUPLEX_MM, pixel_mm), list[tuple[float, float]]()
    first = int(abs(np.log(sizes_px / (abs(middles_px[1] - middles_px[0]) / 2))).argmin())
    for size_px in sizes_px[first:]:
        if not len(peaks):
            break
        own = abs(middles_px - middles_px[0]) < 2.5 * size_px
        pair, peaks, middles_px = np.sort(peaks[own])[[0, -1]], peaks[~own], middles_px[~own]
        dips.append((1 - profile[pair[0] : pair[1] + 1].min() / profile[pair].mean(), size_px))
        if dips[-1][0] < _LEAST_DIP:
            break
    if dips[0][0] < _LEAST_DIP:
        raise InputError("shows no pair of wires apart. Bring thicker pairs into view, and check the distances.")
    # If every pair in view shows apart, the finest is all that can be claimed.
    depths, diameters_px = np.transpose(dips[:-3:-1])
    return float(np.interp(_LEAST_DIP, depths, diameters_px) if depths[0] < _LEAST_DIP else diameters_px[0])


def _across_the_wires(image: Float32s) -> tuple[Floats, Floats]:
    """The share of the beam that they take, in steps of a quarter pixel."""
    taken = 1 - image / np.quantile(image, 0.7)
    down, right = (ndimage.gaussian_filter(taken, 1.5, order) for order in ((1, 0), (0, 1)))
    rows, columns = np.nonzero(ndimage.gaussian_filter(taken, 1) > 0.4 * np.quantile(taken, 0.999))
    if len(rows) < 20:
        return np.zeros(3), np.zeros(3)
    points = np.add.outer(1j * np.arange(len(image)), np.arange(image.shape[1]))
    turn = float(np.angle(np.square(right + 1j * down).sum())) / 2
    along = (points * np.exp(-1j * turn)).imag
    first, last = np.quantile(along[rows, columns], (0.2, 0.8))
    band = (along >= first) & (along <= last)
    turn = float(np.angle(np.square(right + 1j * down)[band].sum())) / 2  # without the wires' ends
    across = (points[band] * np.exp(-1j * turn)).real
    bins = np.rint(4 * (across - across.min())).astype(int)
    counts = np.bincount(bins)
    filled = np.flatnonzero(counts > counts.mean() / 3)
    profile = np.interp(np.arange(len(counts)), filled, np.bincount(bins, taken[band])[filled] / counts[filled])
    # The wires' holder takes some of the beam too.
    ground = ndimage.percentile_filter(profile, 25, max(len(profile) // 4, 1))
    return np.arange(len(profile)) / 4, (profile - ground) / (1 - ground)


def _ball(
    images: Sequence[Float32s], views: Sequence[View], ball_mm: float | None
) -> tuple[float, float, dict[str, float]]:
    """The blur in pixels, the ball's magnification, and the axis offset and scale where they show."""
    shadows = [(image, view, found) for image, view in zip(images, views, strict=True) if (found := _shadow(image))]
    if not shadows:
        raise InputError("shows no whole ball. Hold one dense ball in the beam, on foam, with air all around it.")
    centre_mm, offset_px = _track([view for _, view, _ in shadows], np.array([found[:2] for *_, found in shadows]))
    fits = [_fit_ball(image, view, found, centre_mm) for image, view, found in shadows[:_FITTED_BALLS]]
    blur_px, diameter_mm = np.median(fits, axis=0).tolist()
    figures = {} if offset_px is None else {"axis_offset_px": offset_px}
    figures |= {"scale_error_percent": 100 * (diameter_mm / ball_mm - 1)} if ball_mm else {}
    return blur_px, float(np.median([abs(view.magnification(centre_mm)) for _, view, _ in shadows])), figures


def _shadow(image: Float32s) -> tuple[float, float, float] | None:
    """The row, column and reach of the darkest patch, unless the image's border cuts it."""
    taken = 1 - ndimage.gaussian_filter(image, 1) / np.quantile(image, 0.9)
    labels = ndimage.label(taken > taken.max() / 2)[0]
    own = labels == labels.flat[taken.argmax()]
    rows, columns = np.nonzero(own)
    if own[1:-1, 1:-1].sum() < max(len(rows), 20):
        return None
    weights = taken[own] - taken.max() / 2
    row, column = np.average([rows, columns], 1, weights).tolist()
    return row, column, max(np.ptp(rows), np.ptp(columns)) / 2


def _track(views: Sequence[View], seen_px: Floats) -> tuple[Floats, float | None]:
    """Where the ball lies, and how far along the rows its shadows lie from where the geometry has them."""

    def misses(figures: Floats) -> Floats:
        shadows_px = np.array([view.project(figures[:3]) for view in views]) + np.array([0, figures[3]])
        return np.append(shadows_px - seen_px, 1e-3 * figures)  # what the track leaves open stays at 0

    fit = optimize.least_squares(misses, np.zeros(4))
    doubt_px = max(float(fit.fun.std()), 0.02) * math.sqrt(np.linalg.inv(fit.jac.T @ fit.jac)[3, 3])
    if len(views) > 3 and doubt_px < _MOST_AXIS_DOUBT_PX:
        return fit.x[:3], float(fit.x[3])
    return optimize.least_squares(lambda place: misses(np.append(place, 0)), np.zeros(3)).x, None


def _fit_ball(
    image: Float32s, view: View, shadow: tuple[float, float, float], centre_mm: Floats
) -> tuple[float, float]:
    """The blur, with the pixel's own width, and the diameter. The beam may harden in the ball."""
    row, column, reach_px = shadow
    box = tuple(slice(max(round(at - 1.3 * reach_px - 10), 0), round(at + 1.3 * reach_px + 11)) for at in (row, column))
    seen, fine = image[box], min(max(round(120 / reach_px), 2), 6)
    rows, columns = (
        span.start - 0.5 + (np.arange(fine * n) + 0.5) / fine for span, n in zip(box, seen.shape, strict=True)
    )
    rays = np.stack(np.broadcast_arrays(columns, rows[:, None], 1.0), -1) @ view.to_ray.T
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    magnification = view.magnification(centre_mm)
    pixel_mm = float(np.linalg.norm(view.u)) / abs(magnification)

    def misses(figures: Floats) -> Floats:
        at_row, at_column, radius_px, blur_px, depth, hardening, level = figures
        to_centre = view.to_ray @ (at_column, at_row, 1) / magnification
        within = 1 - (to_centre @ to_centre - (rays @ to_centre) ** 2) / (radius_px * pixel_mm) ** 2
        soft = 1 / (fine * radius_px)  # the mean over a fine pixel, so that the rim moves smoothly
        chords = ((within + soft).clip(0) ** 1.5 - (within - soft).clip(0) ** 1.5) / (3 * soft)
        sharp = level * np.exp(-depth * chords / (1 + hardening * chords))
        blurred = ndimage.gaussian_filter(sharp, blur_px * fine, mode="nearest")
        return np.asarray(blurred.reshape(len(seen), fine, -1, fine).mean((1, 3)) - seen).ravel()

    level = float(np.quantile(image, 0.9))
    start = row, column, reach_px, 1.0, min(max(-math.log(max(seen.min(), 1e-3) / level), 0.02), 7), 0.1, level
    bounds = [-np.inf, -np.inf, 1, 0.02, 0.01, 0, 0], [np.inf, np.inf, np.inf, reach_px, 200, 50, np.inf]
    fit = optimize.least_squares(misses, start, bounds=bounds, x_scale="jac", ftol=1e-4, max_nfev=30)
    if not _fits(fit.fun, level - float(seen.min()), image):
        raise InputError("shows something that is no single, round ball. Hold one dense ball in the beam, on foam.")
    return math.sqrt(fit.x[3] ** 2 + PIXEL_VARIANCE), 2 * fit.x[2] * pixel_mm
