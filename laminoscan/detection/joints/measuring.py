"""From the scan of a board to its joints, their indications, and validity flags."""

import math
from collections import Counter
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np

from laminoscan._core.progress import OnProgress, Progress
from laminoscan._core.statistics import robust_sigma
from laminoscan.detection.joints import THRESHOLDS
from laminoscan.detection.joints.balls import find_balls
from laminoscan.detection.joints.barrels import measure_barrels
from laminoscan.detection.joints.grids import designed_grids, free_grids, measure_grids
from laminoscan.detection.joints.leads import measure_flat_joints
from laminoscan.detection.joints.tally import Tally
from laminoscan.detection.protocol import Detectability, DetectionResult
from laminoscan.detection.settings import DetectionSettings
from laminoscan.detection.sharpness import FWHM_PER_SIGMA, assumed_sharpness
from laminoscan.findings import Sharpness, flag, reason
from laminoscan.geometry import Volume
from laminoscan.geometry.board import Land, as_pairs, outward
from laminoscan.io.design.pad_list import read_pads
from laminoscan.prepared_scan import PreparedScan
from laminoscan.registration.board import PlacedBoard, register_board

_STEP = "Measuring joints"


def measure_joints(
    volume: Volume, scan: PreparedScan, settings: DetectionSettings, on_progress: OnProgress
) -> DetectionResult:
    """Find, name and measure the joints in a (z, y, x) `volume` of attenuation in 1/mm.

    With a design they are those of its lands. Without one they are balls, on a pad list or on each package's own grid.
    """
    tally, nominal_mm = Tally(scan.geometry, volume.grid), settings.joint_diameter_mm
    on_progress(Progress(_STEP, 0, 3))
    placement = None
    if scan.board:
        board = register_board(scan.design, scan.board, volume)
        if board.flags:
            return DetectionResult.unseen(board.flags[0])
        tally.notes += board.notes
        placement = board.scale, board.shift_mm
        lands = _chosen(board, scan.board.components, tally)
        on_progress(Progress(_STEP, 1, 3))
        measure_barrels(volume, board, [land for land in lands if land.hole], tally)
        measure_flat_joints(
            volume, scan, board, [land for land in lands if not land.hole and land.type != "ball"], tally
        )
        of_balls = [land for land in lands if land.type == "ball"]
        grids = list(designed_grids(find_balls(volume, _diameters_mm(of_balls)), board, of_balls))
    else:
        assert nominal_mm, "the recipe requires it"
        grids = free_grids(find_balls(volume, [nominal_mm]), read_pads(settings.pads) if settings.pads else None)
    on_progress(Progress(_STEP, 2, 3))
    measure_grids(grids, volume, scan, nominal_mm, tally)
    on_progress(Progress(_STEP, 3, 3))
    if not tally.sites:
        why = next(iter(tally.all_flags()), flag("no-joints" if scan.board else "no-grid"))
        return replace(DetectionResult.unseen(why), placement=placement)
    sharpness = assumed_sharpness(scan.geometry, volume.grid, settings)
    if tally.blurs_mm:
        sharpness = Sharpness(unsharpness_mm=FWHM_PER_SIGMA * max(tally.blurs_mm), measured=True)
    unseen = {*tally.doubted["joints-cut"], *tally.doubted["joints-unseen"]}
    solder_mm3 = sum(math.pi / 6 * joint.diameter_mm**3 for joint in tally.joints)
    detectability = Detectability(
        max(tally.visible_mm, default=THRESHOLDS.smallest_visible_voxels * max(volume.grid.voxel_mm)),
        min(100 * len(unseen) / tally.sites, 100),
        solder_mm3 or math.prod(volume.grid.voxel_mm),
        sharpness=sharpness,
    )
    return DetectionResult(
        tuple(tally.indications),
        detectability,
        float(np.median(tally.levels_per_mm or [0])),
        _noise_per_mm(volume),
        tally.all_flags(),
        tuple(tally.joints),
        notes=tuple(tally.notes),
        grounds=tuple(tally.grounds),
        placement=placement,
    )


def _chosen(board: PlacedBoard, patterns: tuple[str, ...] | None, tally: Tally) -> list[Land]:
    """The lands that the volume holds and the views cover. The rest of a component that was asked for are flagged."""
    lands = [
        each for each in board.design.lands if not patterns or any(fnmatchcase(each.component, p) for p in patterns)
    ]
    if not lands:
        return []
    centres_mm, halves_mm = np.array([_box_mm(board, land) for land in lands]).swapaxes(0, 1)
    whole, covered = tally.holds(centres_mm, halves_mm), tally.covers(centres_mm)
    held = Counter(land.component for land, inside in zip(lands, whole, strict=True) if inside)
    for land, inside, seen in zip(lands, whole, covered, strict=True):
        if inside and not seen:
            tally.doubted["joints-unseen"].append(land.name)
        elif not inside and patterns and (held[land.component] or land.component in patterns):
            tally.doubted["joints-cut"].append(land.name)
        else:
            tally.sites += bool(inside and land.type != "ball")
            continue
        tally.sites += 1
    if outside := [land for land, inside in zip(lands, whole, strict=True) if not inside and held[land.component]]:
        components = tuple(dict.fromkeys(land.component for land in outside))
        tally.grounds.append(reason("accept", "joints-outside", count=len(outside), components=components))
    return [land for land, chosen in zip(lands, whole & covered, strict=True) if chosen]


def _box_mm(board: PlacedBoard, land: Land) -> np.ndarray:
    """The centre and the half size of what must lie in the volume."""
    corners, margin_mm = as_pairs(board.placed(land.outline)), 0.2 * land.axes[2] * (land.type == "ball")
    half_mm = land.axes[2] / 2 if land.type == "ball" else 0.1
    z_mm = board.face_mm(land) + outward(land.side) * half_mm
    if land.hole:
        z_mm, half_mm = float(board.middle_mm(board.placed(np.array(land.centre)))), board.design.thickness_mm / 2
    return np.array(
        [(*(corners.min(0) + corners.max(0)) / 2, z_mm), (*np.ptp(corners, axis=0) / 2 + margin_mm, half_mm)]
    )


def _diameters_mm(lands: list[Land]) -> list[float]:
    """As few as find the balls of all these lands."""
    diameters_mm: list[float] = []
    for width_mm in sorted(THRESHOLDS.ball_to_land * land.axes[2] for land in lands):
        diameters_mm += [width_mm] * (not diameters_mm or width_mm > 1.3 * diameters_mm[-1])
    return diameters_mm


def _noise_per_mm(volume: Volume) -> float:
    lines = volume.values[::4, ::4]
    return robust_sigma(lines[..., 2:] - lines[..., :-2]) / math.sqrt(2)
