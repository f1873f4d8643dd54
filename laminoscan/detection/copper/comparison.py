"""From a board's separated layers to the places where each differs from its design."""

import math
from collections.abc import Iterator
from typing import Literal

import numpy as np
from scipy import ndimage

from laminoscan._core.arrays import Float32s
from laminoscan._core.progress import OnProgress, Progress
from laminoscan._core.statistics import robust_sigma
from laminoscan.detection.copper import THRESHOLDS
from laminoscan.detection.copper.sheets import STAGE, STEPS, CopperLayers, near_holes, separate
from laminoscan.detection.protocol import Detectability, DetectionResult
from laminoscan.detection.region import Mask, well_covered
from laminoscan.detection.settings import DetectionSettings
from laminoscan.detection.sharpness import FWHM_PER_SIGMA
from laminoscan.findings import Flag, Indication, Layer, Sharpness, flag
from laminoscan.geometry import Volume
from laminoscan.geometry.board import Canvas
from laminoscan.prepared_scan import PreparedScan
from laminoscan.registration.board import PlacedBoard, canvas_of, register_board

_SMOOTHING_PX, _CLUTTER_MM, _SURROUND_MM, _EDGE_MM = 0.7, 1.5, 0.3, 0.2


def compare_with_design(
    volume: Volume, scan: PreparedScan, settings: DetectionSettings, on_progress: OnProgress
) -> DetectionResult:
    """The result's volume "layers" is (layer, y, x) from the bottom up, with 0 for no copper and 1 for a whole foil."""
    assert scan.board, "the recipe requires it"
    board, canvas = register_board(scan.design, scan.board, volume), canvas_of(volume.grid)
    if board.flags:
        return DetectionResult.unseen(board.flags[0])
    if not (sheets := separate(scan, board, volume.grid, on_progress)):
        return DetectionResult.unseen(flag("copper-faint", layer="any layer"))
    differences = ndimage.gaussian_filter(sheets.seen - sheets.drawn, _SMOOTHING_PX, axes=(1, 2))
    # No copper is laid at the very edge, where the outline is only as exact as the milling.
    sought = ndimage.minimum_filter(sheets.laminate, 2 * round(_EDGE_MM / canvas.pitch_mm) + 1)
    sought &= near_holes(board, canvas, THRESHOLDS.hole_clearance_mm) < 0.5
    covered = well_covered(np.rint(sheets.counts).astype(np.uint16), sheets.views)
    clutter = np.array(
        [_clutter(each, sought & where, canvas) for each, where in zip(differences, covered, strict=True)]
    )
    thresholds = np.maximum(THRESHOLDS.clutter_sigmas * clutter, THRESHOLDS.min_contrast)
    thicknesses_mm = np.array([layer.thickness_mm for layer in board.design.layers])
    per_mm = sheets.foils / thicknesses_mm
    has_detail = sheets.drawn.std(axis=(1, 2)) > 0.02
    shows = (per_mm > THRESHOLDS.min_foil_share * per_mm.max()) | ~has_detail
    inspected = sought & covered & (thresholds < THRESHOLDS.max_threshold) & shows[:, None, None]
    found = _without_ghosts(
        [
            each
            for index in range(len(differences))
            for each in _faults(board, canvas, sheets, index, differences[index], thresholds[index], inspected[index])
        ]
    )
    shares = inspected.sum(axis=(1, 2)) / max(sought.sum(), 1)
    flags: list[Flag] = [
        flag("copper-faint", layer=layer.name) for layer, ok in zip(board.design.layers, shows, strict=True) if not ok
    ]
    if len(found) > THRESHOLDS.max_indications:
        flags.append(flag("too-many-differences", listed=THRESHOLDS.max_indications, count=len(found)))
    middle_mm = float(board.middle_mm(np.array(complex(*volume.grid.centre_mm[:2]))))
    layers = (
        Layer(
            name=layer.name, z_mm=middle_mm + depth_mm, shift_mm=(shift.real, shift.imag), inspected_percent=100 * share
        )
        for layer, depth_mm, shift, share in zip(
            board.design.layers, board.depths_mm, sheets.shifts_mm, shares, strict=True
        )
    )
    needed = (thresholds + THRESHOLDS.detection_sigmas * clutter)[inspected]
    detectability = Detectability(
        _smallest_mm(float(np.quantile(needed, 0.95)), sheets.blur_mm, canvas.pitch_mm) if needed.size else None,
        round(100 * (1 - float(shares.min())), 3),
        float(inspected.sum(axis=(1, 2)) @ thicknesses_mm) * canvas.pitch_mm**2,
        sharpness=Sharpness(unsharpness_mm=FWHM_PER_SIGMA * sheets.blur_mm, measured=True),
    )
    on_progress(Progress(STAGE, STEPS, STEPS))
    return DetectionResult(
        tuple(found[: THRESHOLDS.max_indications]),
        detectability,
        float(np.median(per_mm[has_detail])) if has_detail.any() else 0.0,
        float(np.median(clutter) * np.median(per_mm)),
        tuple(flags),
        notes=board.notes,
        layers=tuple(layers),
        volumes={"layers": sheets.seen.astype(np.float32)},
        placement=(board.scale, board.shift_mm),
    )


def _clutter(difference: Float32s, where: Mask, canvas: Canvas) -> Float32s:
    """(y, x): the standard deviation around each place, and at least the layer's."""
    usual, cell = robust_sigma(difference[where]), max(round(_CLUTTER_MM / 3 / canvas.pitch_mm), 1)
    padded = np.pad(
        np.where(where, np.abs(difference), usual / 1.5), [(0, -count % cell) for count in where.shape], "reflect"
    )
    cells = np.median(padded.reshape(-1, cell, padded.shape[1] // cell, cell), axis=(1, 3))
    # A fault fills a few cells only, and must not raise its own threshold.
    local = 1.4826 * ndimage.median_filter(cells, 5, mode="mirror")
    return np.maximum(local, usual).repeat(cell, 0).repeat(cell, 1)[: where.shape[0], : where.shape[1]]


def _faults(
    board: PlacedBoard,
    canvas: Canvas,
    sheets: CopperLayers,
    index: int,
    difference: Float32s,
    threshold: Float32s,
    where: Mask,
) -> Iterator[Indication]:
    """An edge may lie off by the etching tolerance, which shows as its slope times that."""
    layer, pitch_mm = board.design.layers[index], canvas.pitch_mm
    slopes = ndimage.gaussian_gradient_magnitude(sheets.drawn[index], _SMOOTHING_PX)
    allowed = np.hypot(threshold, 1.3 * slopes * THRESHOLDS.etch_tolerance_mm / pitch_mm)
    points, margin = canvas.points(), math.ceil(_SURROUND_MM / pitch_mm)
    for sign in (-1, 1):
        signal = sign * difference * ((sheets.drawn[index] < 0.7) if sign > 0 else (sheets.drawn[index] > 0.3))
        labels, _ = ndimage.label(signal > 0.7 * allowed, np.ones((3, 3)))
        boxes = ndimage.find_objects(labels)
        for label in np.unique(labels[(signal > allowed) & where]):
            box = tuple(slice(max(span.start - margin, 0), span.stop + margin) for span in boxes[label - 1])
            own = labels[box] == label
            peak = float(signal[box][own].max())
            spot = ndimage.binary_dilation(own, iterations=2) & (sign * difference[box] > min(peak, 1) / 2)
            place, rows, columns = points[box][spot].mean(), *np.nonzero(spot)
            diameter_mm = 2 * pitch_mm * math.sqrt(spot.sum() / math.pi)
            yield Indication(
                id=0,
                kind="extra-material" if sign > 0 else "missing-material",
                centre_mm=(place.real, place.imag, float(board.middle_mm(place) + board.depths_mm[index])),
                diameter_mm=diameter_mm,
                diameter_uncertainty_mm=math.hypot(THRESHOLDS.etch_tolerance_mm, pitch_mm, 0.1 * diameter_mm),
                extent_mm=((np.ptp(columns) + 1) * pitch_mm, (np.ptp(rows) + 1) * pitch_mm, layer.thickness_mm),
                contrast_per_mm=sign * peak * sheets.foils[index] / layer.thickness_mm,
                contrast_to_noise=THRESHOLDS.clutter_sigmas * peak / float(threshold[box][own].mean()),
                measured_in="views",
                layer=layer.name,
                form=_form(sheets.crisp[index][box] > 0.5, sheets.seen[index][box], spot, sign),
            )


def _form(
    copper: Mask, seen: Float32s, spot: Mask, sign: int
) -> Literal["cut", "nick", "pinhole", "short", "spur", "island"]:
    """By the conductors around the spot, with it and without."""
    near = ndimage.binary_dilation(spot, iterations=2)
    actual = np.where(near, seen > 0.45, copper)
    whole, parted = (actual, copper) if sign > 0 else (copper, actual)
    joined, pieces = ndimage.label(whole, np.ones((3, 3)))[0], ndimage.label(parted, np.ones((3, 3)))[0]
    touched = np.isin(joined, joined[spot & whole]) & whole & parted & ~near
    count = len(np.unique(pieces[touched])) - len(np.unique(joined[touched]))
    if sign > 0:
        return "short" if count > 0 else "spur" if touched.any() else "island"
    return "cut" if count > 0 else "nick" if (near & ~copper).any() else "pinhole"


def _without_ghosts(found: list[Indication]) -> list[Indication]:
    """Largest first. A wide fault draws a faint ring on the other layers."""
    found = sorted(found, key=lambda each: -each.diameter_mm)
    wide = found[:50]

    def is_ghost(each: Indication) -> bool:
        return any(
            other.layer != each.layer
            and abs(each.contrast_per_mm) < THRESHOLDS.max_ghost_share * abs(other.contrast_per_mm)
            and other.diameter_mm > max(each.diameter_mm, _SURROUND_MM)
            and math.dist(each.centre_mm[:2], other.centre_mm[:2])
            < max(other.extent_mm) / 2 + 2 * abs(each.centre_mm[2] - other.centre_mm[2])
            for other in wide
        )

    return [each for each in found if not is_ghost(each)]


def _smallest_mm(needed: float, blur_mm: float, pitch_mm: float) -> float | None:
    """A disc of diameter d keeps 1 - exp(-d² / 8 σ²) of its contrast under a Gaussian blur."""
    variance = blur_mm**2 + (_SMOOTHING_PX**2 + 1 / 6) * pitch_mm**2
    return max(math.sqrt(-8 * variance * math.log(1 - needed)), 2.5 * pitch_mm) if needed < 0.95 else None
