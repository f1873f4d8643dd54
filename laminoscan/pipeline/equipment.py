"""What a run takes from its scanner: the exposure from the scan's own files, and the last system check."""

import math
from dataclasses import replace
from pathlib import Path

from laminoscan.detection.settings import DetectionSettings
from laminoscan.detection.sharpness import FWHM_PER_SIGMA, RESOLUTION_PER_SIGMA, assumed_sharpness, best_sharpness
from laminoscan.findings import SystemCheck, flag
from laminoscan.geometry.coverage import optics
from laminoscan.geometry.scanners.technique import technique_of
from laminoscan.recipe import LoadedRecipe

_AT_THE_DETECTOR = 1.2  # a test piece that is magnified less shows next to nothing of the focal spot
_MOST_MM = 10.0  # that [detection] takes


def on_its_scanner(loaded: LoadedRecipe, scan_path: Path) -> LoadedRecipe:
    """The recipe as resolved holds the outcome, so that a repeat needs no system check."""
    from laminoscan.results.system_checks import FIGURES, checks_of, exceeded, newest_with, standing

    loaded = loaded.before_scan or loaded
    recipe, scanner = loaded.recipe, loaded.recipe.report.equipment
    technique = technique_of(loaded.one_scan(scan_path)) | ({"equipment": scanner} if scanner else {})
    checks, detection = standing(checks_of(scanner)) if scanner.strip() else (), recipe.detection
    if check := newest_with("resolution_mm", checks):
        detection = _no_sharper_than(check, loaded.for_scan(scan_path))
    flags = loaded.flags
    if outside := exceeded(checks):
        day, names = max(each.time for each in outside.values()), tuple(FIGURES[each].name for each in outside)
        flags += (flag("scanner-out-of-limits", day=f"{day:%Y-%m-%d}", figures=names),)
    recipe = recipe.model_copy(update={"report": recipe.report.model_copy(update=technique), "detection": detection})
    return replace(loaded, recipe=recipe, flags=flags, system_checks=checks)


def _no_sharper_than(check: SystemCheck, loaded: LoadedRecipe) -> DetectionSettings:
    """One check cannot tell the focal spot's blur from the detector's, so it is taken as whichever is worse here."""
    stated, geometry, grid = loaded.recipe.detection, loaded.geometry, loaded.grid
    magnification = optics(geometry, grid.centre_mm).magnification
    then, pixel_mm = check.magnification or magnification, best_sharpness(geometry, grid).unsharpness_mm * magnification
    whole_mm = (check.resolution_mm or 0) / RESOLUTION_PER_SIGMA * FWHM_PER_SIGMA * then  # at the detector
    blur_mm = math.sqrt(max(whole_mm**2 - pixel_mm**2, 0))
    if then < _AT_THE_DETECTOR:
        spot_mm = stated.focal_spot_mm
    else:
        spot_mm, blur_mm = 0.0, blur_mm * max((magnification - 1) / (then - 1), 1)
    measured = stated.model_copy(update={"focal_spot_mm": spot_mm, "detector_unsharpness_mm": min(blur_mm, _MOST_MM)})
    return max(measured, stated, key=lambda each: assumed_sharpness(geometry, grid, each).unsharpness_mm)
