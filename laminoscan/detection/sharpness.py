"""A scan's unsharpness at the part, where no detail measures it."""

import math

import numpy as np

from laminoscan.detection.settings import DetectionSettings
from laminoscan.findings import Sharpness
from laminoscan.geometry import Geometry, Grid
from laminoscan.geometry.coverage import thinned

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
RESOLUTION_PER_SIGMA = 1.43  # two wires this thick and this far apart show a dip of a fifth under a Gaussian blur
PIXEL_VARIANCE = 1 / 12  # of a pixel's or a voxel's own width, in its squares


def pixel_at_part_mm(geometry: Geometry, grid: Grid) -> float:
    return _scale(geometry, grid)[1]


def assumed_sharpness(geometry: Geometry, grid: Grid, settings: DetectionSettings) -> Sharpness:
    """The focal spot's penumbra, the detector's blur and the pixel add in squares, and shrink with magnification."""
    magnification, pixel_mm = _scale(geometry, grid)
    spot_mm, detector_mm = settings.focal_spot_mm, settings.detector_unsharpness_mm
    stated_mm = math.hypot((spot_mm or 0) * (magnification - 1), detector_mm or 0) / magnification
    return Sharpness(
        unsharpness_mm=math.hypot(stated_mm, FWHM_PER_SIGMA * math.sqrt(PIXEL_VARIANCE) * pixel_mm),
        measured=False,
        assumed_from="pixels" if spot_mm is None and detector_mm is None else "recipe",
    )


def best_sharpness(geometry: Geometry, grid: Grid) -> Sharpness:
    """With a point for a focal spot, and a detector that blurs nothing."""
    return assumed_sharpness(geometry, grid, DetectionSettings())


def blur_variance(sharpness: Sharpness, unit_mm: float) -> float:
    """In squares of a pixel or a voxel."""
    return (sharpness.unsharpness_mm / FWHM_PER_SIGMA / unit_mm) ** 2


def _scale(geometry: Geometry, grid: Grid) -> tuple[float, float]:
    """The usual magnification of the volume's centre, and a pixel's width there."""
    views = list(thinned(geometry, 15))
    magnifications = np.array([abs(view.magnification(grid.centre_mm)) for view in views])
    widths_mm = np.array([np.linalg.norm(view.u) for view in views]) / magnifications
    return float(np.median(magnifications)), float(np.median(widths_mm))
