"""From an unknown scan, and the few figures that its files cannot tell, to a geometry and a recipe that run."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from laminoscan._core.progress import OnProgress, Progress, ignore_progress
from laminoscan._core.sampling import evenly_spaced
from laminoscan._core.tomlfile import validate
from laminoscan.detection.region import well_covered
from laminoscan.errors import InputError
from laminoscan.geometry import Geometry, Grid, Trajectory, Volume
from laminoscan.geometry.coverage import coverage, field_of_view, optics
from laminoscan.geometry.file import KINDS, Override
from laminoscan.geometry.scanners import scanner_files_of
from laminoscan.io.listing import count_scan
from laminoscan.io.selection import binned
from laminoscan.io.settings import ScanSettings
from laminoscan.pipeline.calibration import Calibrated, calibrate_scan
from laminoscan.preprocessing.scan import Scan, open_scan, repeats_first, scan_name
from laminoscan.recipe import LoadedRecipe, Recipe
from laminoscan.registration.plate import find_plate
from laminoscan.results.wording import sentence

_STAGE = "Looking at the scan"
_MOST_VOXELS = 2**24  # of a first recipe, which should run in about a minute
_MARGIN_SHARE, _AIR_SHARE = 0.06, 0.15  # around the part; and of its level, below which is air
_SAMPLED_VIEWS, _CLEARLY_MORE, _GOOD_RESIDUAL = 12, 1.3, 0.3
_DEPTH_IN_WALLS = {"flat": 1.0, "measured": 2.4}  # of the volume, with room for a cap or a rib on either face
_CLOSES = 1.6  # a full turn's ends differ by no more than this many steps


@dataclass(frozen=True)
class Known:
    """What the operator says. Each field's metadata is its question."""

    kind: str | None = field(default=None, metadata={"ask": "Motion"})
    source_object_mm: float | None = field(default=None, metadata={"ask": "From the source to the part, in mm"})
    source_detector_mm: float | None = field(default=None, metadata={"ask": "From the source to the detector, in mm"})
    pixel_mm: float | None = field(default=None, metadata={"ask": "The detector's pixel, in mm"})
    tilt_deg: float | None = field(default=None, metadata={"ask": "From the plate's normal to the beam, in degrees"})
    arc_deg: float | None = field(default=None, metadata={"ask": "From the first view to the last, in degrees"})
    travel_mm: float | None = field(default=None, metadata={"ask": "The source's travel against the part, in mm"})
    thickness_mm: float | None = field(default=None, metadata={"ask": "The plate's thickness, in mm"})
    faces: str = field(default="flat", metadata={"ask": "Its faces"})


QUESTIONS = {each.name: each.metadata["ask"] for each in fields(Known)}
MOTIONS = tuple(kind for kind in KINDS if kind != "vectors")


class UntoldError(InputError):
    """Give these fields of `Known`, and try again."""

    def __init__(self, scan: Path, why: str, *keys: str) -> None:
        super().__init__(f"{scan}: {why}. Give {', '.join('--' + key.replace('_', '-') for key in keys)}.")
        self.why, self.keys = why, keys


@dataclass(frozen=True)
class SetUp:
    recipe: dict[str, Any]  # its tables. Unless the geometry is "scan", that is `calibration.trajectory`
    calibration: Calibrated
    facts: tuple[tuple[str, str], ...]


def set_up(scan: Path, known: Known, on_progress: OnProgress = ignore_progress) -> SetUp:
    """Raises `UntoldError` for what it must be told."""
    on_progress(Progress(_STAGE, 0, 1))
    if known.kind not in (None, *MOTIONS):
        raise InputError(f"--kind: {known.kind} is no motion. Give one of: {', '.join(MOTIONS)}.")
    for key, value in vars(known).items():
        if isinstance(value, float | int) and not 0 < value < 1e9:
            raise InputError(f"--{key.replace('_', '-')}: {value:g} cannot be. Give a number above 0.")
    if known.faces not in _DEPTH_IN_WALLS:
        raise InputError(f"--faces: {known.faces} is unknown. Give flat, or measured for a weld or a casting.")
    if (has_relief := known.faces == "measured") and not known.thickness_mm:
        raise UntoldError(scan, "measured faces need the nominal wall", "thickness_mm")
    table: dict[str, Any] = {"format": 1, "name": scan_name(scan), "geometry": "scan"}
    if known.thickness_mm:
        table["part"] = {"thickness_mm": known.thickness_mm} | ({"faces": known.faces} if has_relief else {})
    if _has_scanner_file(scan):
        table["override"] = _override(known)
        ways = [_loaded(scan, table)]
    else:
        table["geometry"] = "geometry.toml"
        ways = _from_images(scan, known, table)
    loaded, calibration = _best_calibrated(scan, ways, on_progress)
    table |= {"scan": {"transpose": True}} if ways[1:] and loaded.recipe.scan.transpose else {}
    if table["geometry"] == "scan":
        table["override"] = _with_findings(table["override"], loaded.trajectory, calibration.trajectory)
    loaded = loaded.with_trajectory(calibration.trajectory)
    seen = optics(loaded.geometry)
    if known.thickness_mm:
        depth_mm = _DEPTH_IN_WALLS[known.faces] * known.thickness_mm
        size_mm, centre_mm = _well_seen_mm(loaded.geometry, depth_mm), (0.0, 0.0, 0.0)
    elif box := _part_in(calibration.after, loaded):
        size_mm, centre_mm = box
    elif plate := find_plate(calibration.sample.images, calibration.sample.geometry(loaded.trajectory), loaded.grid):
        table["part"] = plate.model_dump(mode="json", exclude_unset=True)
        size_mm, centre_mm = (
            (*table["part"]["size_mm"], table["part"]["thickness_mm"]),
            (*plate.centre_mm, plate.middle_mm),
        )
    else:
        raise UntoldError(scan, "no plain edges of a plate show, which would tell how thick it is", "thickness_mm")
    binning = max(math.ceil(math.cbrt(math.prod(size_mm) / _MOST_VOXELS) / seen.pixel_mm), 1)
    voxel_mm = float(f"{binning * seen.pixel_mm:.3g}")
    sides_mm, middle_mm = (np.round(np.divide(each, voxel_mm)) * voxel_mm for each in (size_mm, centre_mm))
    table["volume"] = {
        "size_mm": [float(f"{each:.5g}") for each in sides_mm.clip(voxel_mm)],
        "centre_mm": [float(f"{each:.5g}") + 0.0 for each in middle_mm],
        "voxel_mm": voxel_mm,
    }
    if (binning := min(binning, min(loaded.geometry.detector_shape) // 2)) > 1:
        table["scan"] = table.get("scan", {}) | {"bin": binning}
    return SetUp(table, calibration, tuple(_facts(loaded, table, seen.pixel_mm)))


def open_unknown(scan: Path) -> Scan:
    """Its projections as they are stored, with no recipe."""
    if _has_scanner_file(scan):
        return _loaded(scan, {"format": 1, "name": scan_name(scan), "geometry": "scan"}).open_scan(scan)
    return open_scan(scan, ScanSettings(), *count_scan(scan, ScanSettings()))


def _has_scanner_file(scan: Path) -> bool:
    try:
        return bool(scanner_files_of(scan))
    except InputError as error:
        if "holds no readable scanner's file" in str(error) or not scan.exists():
            return False
        raise


def _override(known: Known) -> dict[str, Any]:
    given = {key: value for key, value in vars(known).items() if value is not None and key in Override.model_fields}
    return given | ({"detector": {"pixel_mm": known.pixel_mm}} if known.pixel_mm else {})


def _with_findings(override: dict[str, Any], given: Trajectory, found: Trajectory) -> dict[str, Any]:
    def changes(old: Any, new: Any, *keys: str) -> dict[str, Any]:
        return {key: getattr(new, key) for key in keys if getattr(old, key, None) != getattr(new, key, None)}

    detector = override.get("detector", {}) | changes(given.detector, found.detector, "offset_px", "roll_deg")
    motion = changes(given, found, "tilt_deg", "start_deg", "step_deg", "start_mm", "step_mm")
    return {key: value for key, value in (override | motion | {"detector": detector}).items() if value != {}}


def _loaded(scan: Path, table: dict[str, Any], trajectory: Trajectory | None = None) -> LoadedRecipe:
    """With a volume that holds all that the scan sees."""
    recipe = validate(Recipe, table | {"volume": {"size_mm": [1, 1, 1], "voxel_mm": 1}}, scan)
    loaded = LoadedRecipe(scan, recipe, None, None, recipe.volume.grid())
    loaded = loaded.with_trajectory(trajectory) if trajectory else loaded.for_scan(scan)
    seen, (rows, columns) = optics(loaded.geometry), loaded.geometry.detector_shape
    size_mm = np.array([*field_of_view(loaded.geometry).size_mm, 0])
    if loaded.trajectory.kind == "swing":  # the field of view's map may be too coarse for a few rows
        size_mm[:2] = columns * seen.pixel_mm, rows * seen.pixel_mm
    depth_mm = _DEPTH_IN_WALLS[recipe.part.faces] * (recipe.part.thickness_mm or 0)
    size_mm[2] = depth_mm or size_mm[0] * (1 if seen.half_angle_deg > 80 else 0.4)
    voxel_mm = min(max(seen.pixel_mm, math.cbrt(size_mm.prod() / 4e6)), size_mm.min())
    volume = recipe.volume.model_copy(update={"size_mm": tuple(size_mm.tolist()), "voxel_mm": voxel_mm})
    return replace(loaded, recipe=loaded.recipe.model_copy(update={"volume": volume}), grid=volume.grid())


def _from_images(scan: Path, known: Known, table: dict[str, Any]) -> list[LoadedRecipe]:
    """With the images as stored, and transposed; the likelier first."""
    count, shape = count_scan(scan, ScanSettings())
    slides = bool(known.kind and "translation" in known.kind)
    needed = ["kind", "source_object_mm", "source_detector_mm", "pixel_mm", *["travel_mm"] * slides]
    needed += ["tilt_deg"] * (known.kind in ("clara", "planar-rotation"))
    if untold := [key for key in needed if getattr(known, key) is None]:
        raise UntoldError(scan, "its files do not say how it was scanned", *untold)
    opened = open_scan(scan, ScanSettings(), count, shape)
    motion = {key: getattr(known, key) for key in needed if key not in ("pixel_mm", "travel_mm")}
    if known.travel_mm and slides:
        motion |= {"views": count, "start_mm": -known.travel_mm / 2, "step_mm": known.travel_mm / max(count - 1, 1)}
    else:
        motion |= _turn(scan, known, opened)
    ways = []
    for transpose in (True, False) if _moves_down(opened) else (False, True):
        rows, columns = shape[::-1] if transpose else shape
        detector = {"rows": rows, "columns": columns, "pixel_mm": known.pixel_mm}
        trajectory = validate(KINDS[motion["kind"]], motion | {"detector": detector}, scan)
        ways.append(_loaded(scan, table | {"scan": {"transpose": transpose}}, trajectory))
    return ways


def _moves_down(opened: Scan) -> bool:
    """What moves along the rows leaves each row's sum as it is."""
    factor = max(min(opened.reader.shape) // 200, 1)
    images = np.nan_to_num([binned(opened[at], factor) for at in evenly_spaced(len(opened), _SAMPLED_VIEWS)])
    changes = np.diff(images - images.mean((1, 2), keepdims=True), axis=0)
    across, down = (float(np.square(changes.mean(axis)).mean()) for axis in (2, 1))
    return across > _CLEARLY_MORE * down


def _best_calibrated(scan: Path, ways: list[LoadedRecipe], on_progress: OnProgress) -> tuple[LoadedRecipe, Calibrated]:
    """A later way is tried only if the first leaves the axis in doubt, and must fit clearly better."""
    best = ways[0], calibrate_scan(ways[0], scan, on_progress)
    for other in ways[1:]:
        if best[1].residual_after > _GOOD_RESIDUAL or not best[1].estimates[0].determined:
            found = calibrate_scan(other, scan, on_progress)
            best = (other, found) if _CLEARLY_MORE * found.residual_after < best[1].residual_after else best
    return best


def _turn(scan: Path, known: Known, opened: Scan) -> dict[str, Any]:
    """A full turn shows by its last projection leading on to its first."""
    count = len(opened)
    closes = repeats_first(opened.images, opened.reader)
    if known.arc_deg and not (closes and known.arc_deg > 359):
        start_deg = -known.arc_deg / 2 * (known.kind == "swing" and known.arc_deg < 180)
        return {"views": count, "start_deg": start_deg, "step_deg": known.arc_deg / max(count - 1, 1)}
    factor = max(min(opened.reader.shape) // 100, 1)

    def apart(one: int, other: int) -> float:
        change = binned(opened[one], factor) - binned(opened[other], factor)
        return float(np.nanstd(change))

    steps = [apart(at, at + 1) for at in evenly_spaced(count - 1, 6)] if count > 3 else [0.0]
    # A swing's ends may mirror each other, but its middle is then thinner than they are.
    levels = [float(np.nanmedian(opened[at])) for at in (0, count // 4, count // 2)]
    is_swung = known.kind == "swing" and levels[0] > levels[1] > 1.01 * levels[2] > 0.02
    if not closes and (is_swung or apart(0, count - 1) > _CLOSES * max(steps)):
        raise UntoldError(scan, "its projections make no full turn", "arc_deg")
    return {"views": count - closes, "start_deg": 0.0, "step_deg": 360 / (count - closes)}


def _well_seen_mm(geometry: Geometry, thickness_mm: float) -> tuple[float, float, float]:
    """The field of view, less until enough views see its corners."""
    width_mm, height_mm = field_of_view(geometry).size_mm
    for share in np.linspace(1, 0.3, 29).tolist():
        grid = Grid((4, 40, 40), (share * width_mm / 40, share * height_mm / 40, thickness_mm / 4))
        if well_covered(coverage(geometry, grid), len(geometry)).all():
            break
    return share * width_mm, share * height_mm, thickness_mm


def _part_in(volume: Volume, loaded: LoadedRecipe) -> tuple[Any, Any] | None:
    """The size and the centre of a box around it, with a margin. None if no air shows above and below it."""
    if optics(loaded.geometry).half_angle_deg < 80:  # then depth is too blurred to tell
        return None
    grid = volume.grid
    seen = coverage(loaded.geometry, grid) > 0.9 * len(loaded.geometry)
    values = ndimage.gaussian_filter(np.asarray(volume.values) * seen, 1)
    bright = values[values > 0.1 * np.quantile(values, 0.999)]
    solid = (
        ndimage.binary_opening(values > _AIR_SHARE * 2 * np.median(bright), np.ones((2, min(grid.shape[1], 2), 2)))
        if bright.size
        else seen
    )
    places_mm = grid.position_mm(np.argwhere(solid if solid.any() else np.ones_like(solid)))
    low, high = places_mm.min(0), places_mm.max(0)
    margin_mm = _MARGIN_SHARE * (high - low) + 2 * grid.voxel_mm[0]
    whole = loaded.grid
    low, high = np.maximum(low - margin_mm, whole.low_mm), np.minimum(high + margin_mm, whole.high_mm)
    return high - low, (low + high) / 2


def _facts(loaded: LoadedRecipe, table: dict[str, Any], pixel_mm: float) -> Iterator[tuple[str, str]]:
    (rows, columns), volume = loaded.geometry.detector_shape, table["volume"]
    transposed = ", stored with rows and columns swapped" * table.get("scan", {}).get("transpose", False)
    yield "Projections", f"{len(loaded.geometry)} of {columns} columns x {rows} rows{transposed}"
    source = f", from {loaded.scanner_files[0].name}" if loaded.scanner_files else ""
    yield "Motion", f"{loaded.trajectory.kind}{source}; a pixel is {pixel_mm:.3g} mm at the part"
    yield (
        "Volume",
        f"{' x '.join(f'{each:.3g}' for each in volume['size_mm'])} mm, in voxels of {volume['voxel_mm']:g} mm",
    )
    if "size_mm" in (part := table.get("part", {})):
        yield (
            "Plate",
            f"{part['size_mm'][0]:.3g} x {part['size_mm'][1]:.3g} mm, and {part['thickness_mm']:.3g} mm thick",
        )
    yield from (("To do", sentence(each)) for each in loaded.flags)
