"""What a geometry can see and resolve."""

import math
from dataclasses import dataclass

import numpy as np

from laminoscan.errors import InputError
from laminoscan.geometry.views import Geometry, View
from laminoscan.ground.arrays import Triple

_MOST_VIEWS = 120


@dataclass(frozen=True)
class Optics:
    magnification: float
    pixel_mm: float  # at the part
    half_angle_deg: float  # half of the widest angle between two rays through the point
    depth_resolution_mm: float  # infinite if all those rays are alike


def thinned(geometry: Geometry, most_views: int = _MOST_VIEWS) -> Geometry:
    """Evenly chosen views, with the first and the last."""
    chosen = np.linspace(0, len(geometry) - 1, min(len(geometry), most_views)).round().astype(int)
    rows, columns = geometry.detector_shape
    return Geometry(geometry.vectors[chosen], rows=rows, columns=columns)


def optics(geometry: Geometry, point_mm: Triple = (0.0, 0.0, 0.0)) -> Optics:
    """At one point, from the views that see it.

    Rays within a half angle h reach depth frequencies of sin(h) times the detector's, hence the depth resolution.
    """
    views = [view for view in thinned(geometry) if _sees(view, point_mm)]
    if not views:
        raise InputError(f"No view sees the point {list(point_mm)} mm. Check the detector's offset and the motion.")
    magnifications = np.array([view.magnification(point_mm) for view in views])
    pixel_mm = float(np.median([np.linalg.norm(view.u) for view in views] / magnifications))
    rays = np.array([point_mm - view.source for view in views])
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    sine = min(float(np.linalg.norm(rays[:, None] - rays, axis=2).max()) / 2, 1.0)
    depth_mm = pixel_mm / sine if sine > 1e-9 else math.inf
    return Optics(float(np.median(magnifications)), pixel_mm, math.degrees(math.asin(sine)), depth_mm)


def _sees(view: View, point_mm: Triple) -> bool:
    return bool((view.beam_planes @ (point_mm - view.source) >= 0).all())
