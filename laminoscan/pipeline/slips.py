"""Numbers in a recipe or its geometry that are valid, but can hardly be meant: mostly ones in another unit.

A slip that could let a bad part pass is a validity flag. Any other is a warning, and the run goes on.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from laminoscan._core.arrays import Floats
from laminoscan.acceptance.settings import Rule
from laminoscan.findings import BY_LENGTH, Flag, flag
from laminoscan.geometry import Geometry, Grid, Trajectory
from laminoscan.geometry.angle_table import read_angle_table
from laminoscan.io.selection import selected
from laminoscan.recipe import LoadedRecipe, Recipe
from laminoscan.recipe.approval import approval_warnings

_Found = Iterator[Flag | str]

# The rays' spread around their mean direction. At 2 degrees depth is blurred over 30 pixels; any tilt in radians,
# which is at most 1.57, lies below it.
_LEAST_SPREAD_DEG, _POOR_SPREAD_DEG = 2.0, 4.0
_SIZES = ("diameter_mm", "length_mm", "height_mm", "thickness_mm")
_NEVER_HIDDEN = ("joint", "wall", "cluster", *BY_LENGTH)  # by min_diameter_mm
_FEWEST_POSES = 5
_FEWEST_PIXELS_ACROSS = 3
_SHORT_ARC_DEG, _LONG_ARC_DEG = 120, 400  # scanners overrun a turn by some degrees
_GOLDEN_STEPS_DEG = (68.75, 111.25, 137.51, 222.49)  # these go round many times on purpose
_GRAZING_TILT_DEG = 80
_PIXELS_MM = (1e-5, 5.0)
_DISTANCES_MM = (10.0, 1e6)
_LINE_INTEGRALS = (1e-3, 14.0)  # a 16-bit detector measures neither less nor more


@dataclass(frozen=True)
class Slips:
    flags: tuple[Flag, ...]
    warnings: tuple[str, ...]


def find_slips(loaded: LoadedRecipe) -> Slips:
    """A geometry that is yet to come with a scan is left out. A lapsed approval is the first of the warnings."""
    recipe, grid = loaded.recipe, loaded.grid
    whole = _spanning(recipe, grid)
    found = [
        *approval_warnings(loaded),
        *_in_detection(recipe, grid),
        *_in_part(recipe, grid),
        *_in_zones(recipe, whole),
    ]
    for number, rule in enumerate(recipe.rule, 1):
        found += _in_rule(rule, number, recipe, whole)
    found += _in_pads(recipe, grid)
    if not loaded.needs_scan:
        found += _in_views(selected(loaded.geometry, recipe.scan), grid, loaded.trajectory)
        found += _in_trajectory(loaded.trajectory, recipe)
    flags = tuple(each for each in found if isinstance(each, Flag))
    return Slips(flags, tuple(each for each in found if isinstance(each, str)))


def _spanning(recipe: Recipe, grid: Grid) -> Grid:
    """All positions. Those whose places are yet to be read may lie in a line either way."""
    if not (positions := recipe.positions):
        return grid
    known = np.array([each.centre_mm for each in positions if each.centre_mm] or [(0, 0)])
    unknown = sum(not each.centre_mm for each in positions)
    x, y = np.ptp(known, axis=0) + 2 * unknown * grid.size_mm[:2]
    shape = grid.shape[0], grid.shape[1] + round(y / grid.voxel_mm[1]), grid.shape[2] + round(x / grid.voxel_mm[0])
    x, y = (known.min(0) + known.max(0)) / 2 + grid.centre_mm[:2]
    return Grid(shape, grid.voxel_mm, (x, y, grid.centre_mm[2]))


def _largest_diameter_mm(grid: Grid) -> float:
    """That of a flaw which takes up half the volume. Anything larger would be the material."""
    return float(3 / math.pi * grid.size_mm.prod()) ** (1 / 3)


def _diagonal_mm(grid: Grid) -> float:
    return float(np.linalg.norm(grid.size_mm))


def _in_rule(rule: Rule, number: int, recipe: Recipe, grid: Grid) -> _Found:
    where, voxel_mm, thickness_mm = f"[[rule]] {number}", min(grid.voxel_mm), recipe.part.thickness_mm
    is_length, is_size = rule.measure.endswith("_mm"), rule.measure.endswith(_SIZES)
    # A joint is measured across, and may fill a volume that is fitted to it.
    is_flaw_diameter = rule.measure == "diameter_mm" and rule.kind != "joint"
    most = _largest_diameter_mm(grid) if is_flaw_diameter else _diagonal_mm(grid)
    if rule.max is not None:
        if rule.measure == "count" and rule.max >= grid.voxel_count:
            yield flag("count-unbreakable", rule=number, max=rule.max)
        elif (is_size or rule.measure == "offset_mm") and rule.max >= most:
            yield flag("limit-unbreakable", rule=number, key="max", limit_mm=rule.max, measure=rule.measure)
        elif is_flaw_diameter and thickness_mm and rule.max > 2 * thickness_mm:
            yield f"{where} allows flaws of {rule.max:g} mm in a plate of {thickness_mm:g} mm. Are both in mm?"
        elif is_length and 0 < rule.max < voxel_mm / 10:
            yield f"{where}: max = {rule.max:g} mm is far less than a voxel. Is it in mm?"
        elif rule.measure.endswith("void_percent") and 0 < rule.max < 1:
            yield f"{where}: max = {rule.max:g} is in percent. For that share of a joint, write {100 * rule.max:g}."
        elif rule.measure == "volume_percent" and rule.max >= 50:
            yield f"{where}: max = {rule.max:g} % allows more flaw than material."
        elif is_size and rule.kind not in _NEVER_HIDDEN and recipe.detection.min_diameter_mm > rule.max:
            yield f"min_diameter_mm hides flaws that break {where}, so no scan will be accepted. Lower it."
    if rule.min is not None and is_length:
        if is_size and rule.min < voxel_mm / 10:
            yield flag("limit-unbreakable", rule=number, key="min", limit_mm=rule.min, measure=rule.measure)
        elif rule.min < voxel_mm / 10:
            yield f"{where}: min = {rule.min:g} mm is far less than a voxel. Is it in mm?"
        elif rule.min > _diagonal_mm(grid):
            yield f"{where}: min = {rule.min:g} mm is more than the volume measures. Is it in mm?"


def _in_detection(recipe: Recipe, grid: Grid) -> _Found:
    detection, thickness_mm = recipe.detection, recipe.part.thickness_mm
    if (least_mm := detection.min_diameter_mm) >= _largest_diameter_mm(grid):
        yield flag("nothing-listable", min_diameter_mm=least_mm)
    elif thickness_mm and least_mm > 2 * thickness_mm:
        yield f"min_diameter_mm = {least_mm:g} hides flaws twice as wide as the plate is thick. Is it in mm?"
    if (joint_mm := detection.joint_diameter_mm) and not min(grid.voxel_mm) <= joint_mm <= max(grid.size_mm):
        beyond = "more than the volume" if joint_mm > min(grid.voxel_mm) else "less than a voxel"
        yield f"joint_diameter_mm = {joint_mm:g} is {beyond}. Is it in mm?"
    for key in ("min_contrast_percent", "attenuation_tolerance_percent"):
        if (percent := getattr(detection, key)) <= 0.5:
            yield f"{key} = {percent:g} is in percent. For that share of the attenuation, write {100 * percent:g}."
    bounds, depth_mm = recipe.reconstruction.bounds, thickness_mm or min(grid.size_mm)
    for key, per_mm in (
        ("attenuation_per_mm", detection.attenuation_per_mm),
        ("The upper of the bounds", bounds[1] if isinstance(bounds, tuple) else None),
    ):
        # A bound that is too high only has no effect.
        too_high = key == "attenuation_per_mm" and (per_mm or 0) * depth_mm > _LINE_INTEGRALS[1]
        if per_mm is not None and (too_high or per_mm * depth_mm < _LINE_INTEGRALS[0]):
            yield f"{key}, {per_mm:g}, would let {'none' if too_high else 'all'} of the beam through. Is it per mm?"


def _in_part(recipe: Recipe, grid: Grid) -> _Found:
    if not (thickness_mm := recipe.part.thickness_mm):
        return
    rise_mm = float(np.abs(np.tan(np.radians(recipe.part.tilt_deg))) @ grid.size_mm[:2])
    if not grid.voxel_mm[2] / 10 < thickness_mm < 100 * _diagonal_mm(grid):
        yield flag("thickness-implausible", thickness_mm=thickness_mm, depth_mm=grid.size_mm[2])
    elif grid.size_mm[2] - rise_mm >= 8 * thickness_mm:
        yield f"The plate is {thickness_mm:g} mm thick, and the volume {grid.size_mm[2]:g} mm deep. Are both in mm?"


def _in_zones(recipe: Recipe, grid: Grid) -> _Found:
    for zone in recipe.zone:
        margins_mm = (zone.size_mm - grid.size_mm) / 2 - np.abs(np.subtract(zone.centre_mm, grid.centre_mm))
        if max(zone.size_mm) < min(grid.voxel_mm):
            if any(rule.zone == zone.name for rule in recipe.rule):
                yield flag("zone-under-a-voxel", zone=zone.name)
            else:
                yield f'Zone "{zone.name}" is smaller than a voxel. Is its size_mm in mm?'
        elif zone.ignore and margins_mm.min() >= 0:
            yield f'The ignored zone "{zone.name}" holds the whole volume, so no scan will be accepted. Is it in mm?'


def _in_pads(recipe: Recipe, grid: Grid) -> _Found:
    if not (path := recipe.detection.pads):
        return
    from scipy.spatial import KDTree

    from laminoscan.io.design.pad_list import read_pads

    pads = read_pads(path)
    yield from (f"{path.name}: {warning}" for warning in pads.warnings)
    if not pads.in_mm:
        return
    pitch_mm = float(np.median(KDTree(pads.places).query(pads.places, 2)[0][:, 1]))
    width_mm = float(np.ptp(pads.places, axis=0).max())
    if pitch_mm > _diagonal_mm(grid) or pitch_mm < (recipe.detection.joint_diameter_mm or 0) / 2:
        yield flag("pads-implausible", file=path.name, pitch_mm=pitch_mm)
    elif width_mm > _diagonal_mm(grid):
        yield f"{path.name}: the pads span {width_mm:.4g} mm, which is more than the volume. Are they in mm?"


def _in_views(geometry: Geometry, grid: Grid, trajectory: Trajectory) -> _Found:
    """These hold for any kind of motion, and for a scanner's own file."""
    source, centre, u, _ = geometry.vectors.reshape(-1, 4, 3).swapaxes(0, 1)
    pixel_mm, distance_mm = float(np.linalg.norm(u[0])), float(np.linalg.norm(centre[0] - source[0]))
    steps = ("tilt_deg", "step_deg", "step_mm")
    keys = tuple(f"{key} = {getattr(trajectory, key):g}" for key in steps if hasattr(trajectory, key))
    typed = " and ".join(keys) or "the vectors"
    poses = len(np.unique((np.hstack([source, centre]) / pixel_mm).round(1) + 0.0, axis=0))
    spread_deg = _spread_deg(geometry, grid)
    if poses < min(_FEWEST_POSES, len(geometry)):
        yield flag("views-repeat", different=poses, views=len(geometry), typed=typed)
    elif spread_deg is not None and spread_deg < _LEAST_SPREAD_DEG:
        yield flag("no-depth", spread_deg=spread_deg, typed=typed)
    elif poses <= len(geometry) / 2:
        yield f"Only {poses} of the {len(geometry)} views differ, and the others repeat them. Check {typed}."
    elif spread_deg is not None and spread_deg < _POOR_SPREAD_DEG:
        yield f"The rays spread by only {spread_deg:.2g} degrees, which hardly gives depth. Check {typed}."
    at_part_mm = pixel_mm / abs(geometry[len(geometry) // 2].magnification(grid.centre_mm))
    if ((grid.low_mm < source) & (source < grid.high_mm)).all(axis=1).any():
        yield flag("source-in-volume")
    elif max(grid.size_mm) < _FEWEST_PIXELS_ACROSS * at_part_mm:
        yield flag("volume-under-a-pixel", width_mm=max(grid.size_mm), pixel_mm=at_part_mm)
    elif not _PIXELS_MM[0] <= pixel_mm <= _PIXELS_MM[1]:
        yield f"A detector's pixel of {pixel_mm:.3g} mm is unusual. Is pixel_mm in mm?"
    elif getattr(trajectory, "beam", "cone") == "cone" and not _DISTANCES_MM[0] <= distance_mm <= _DISTANCES_MM[1]:
        yield f"The detector is {distance_mm:.4g} mm from the source, which is unusual. Are the distances in mm?"


def _spread_deg(geometry: Geometry, grid: Grid) -> float | None:
    """How far the rays through a point stray from one line, at the best of a few points. None if none is seen."""
    source, centre, u, v = geometry.vectors.reshape(-1, 4, 3).swapaxes(0, 1)
    to_detector = np.linalg.inv(np.stack([u, v, centre - source], axis=2))
    rows, columns = geometry.detector_shape
    spreads = []
    for point in (grid.centre_mm, *(grid.corners_mm + grid.centre_mm) / 2):
        rays: Floats = point - source
        across, down, ahead = np.einsum("vij,vj->iv", to_detector, rays)
        if len(rays := rays[(2 * np.abs(across) < columns * ahead) & (2 * np.abs(down) < rows * ahead)]):
            rays /= np.linalg.norm(rays, axis=1, keepdims=True)
            # Opposite rays measure the same line, which second moments allow for.
            along = np.linalg.eigvalsh(rays.T @ rays / len(rays))[-1]
            spreads.append(math.degrees(math.acos(math.sqrt(min(along, 1)))))
    return max(spreads, default=None)


def _in_trajectory(trajectory: Trajectory, recipe: Recipe) -> _Found:
    detector, values = trajectory.detector, dict(trajectory)
    if file := values.get("angles_file"):
        yield from (f"{file.name}: {warning}" for warning in read_angle_table(file).warnings)
    for key, angle in (("roll_deg", detector.roll_deg), ("start_deg", values.get("start_deg", 0))):
        if degrees := _round_degrees(angle):
            yield f"{key} = {angle:g} looks like radians. In degrees it is {degrees}."
    if abs(detector.offset_px[0]) > detector.columns or abs(detector.offset_px[1]) > detector.rows:
        yield f"offset_px = {list(detector.offset_px)} is more than the detector measures. Is it in pixels?"
    if recipe.part.thickness_mm and (tilt_deg := values.get("tilt_deg", 0)) >= _GRAZING_TILT_DEG:
        yield f"At tilt_deg = {tilt_deg:g} the beam grazes the plate. The tilt is measured from the plate's normal."
    if "step_deg" not in values or file or values["angles_deg"]:
        return
    step_deg, views = abs(values["step_deg"]), values["views"]
    said = f"{views} views with step_deg = {values['step_deg']:g} span {step_deg * views:.4g} degrees"
    if step_deg * (views - 1) > _LONG_ARC_DEG and not np.isclose(step_deg, _GOLDEN_STEPS_DEG, atol=0.06).any():
        yield f"{said}. For one turn, the step is {360 / views:.6g}."
    elif "tilt_deg" in values and step_deg * views < _SHORT_ARC_DEG:
        yield f"{said}. For a whole turn, the step is {360 / views:.6g}."


def _round_degrees(radians: float) -> int:
    """The multiple of 30 or 45 degrees, up to a turn, that this is to three digits; or else 0."""
    degrees = 15 * round(math.degrees(radians) / 15)
    is_round = abs(degrees) <= 360 and not (degrees % 30 and degrees % 45)
    return degrees if is_round and abs(math.radians(degrees) - radians) < 0.002 else 0
