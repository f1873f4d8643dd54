"""What the measured faces tell: where the wall is thinnest and thickest, and which way a weld runs."""

import math

import numpy as np

from laminoscan.acceptance.zones import Zones
from laminoscan.findings import Wall

_SWOLLEN_DIAMETERS = 3  # from its centre; measured on simulated welds and castings
_LEAST_COHERENCE = 0.5  # chosen: the thickness then changes three times as much across as along, in squares


def wall_in(zones: Zones, zone: str | None) -> Wall | None:
    """None if no thickness was measured there. The map smooths a narrow groove, so a wall loss's own figure counts.

    A dense inclusion's shadow swells the faces around it, so the thickest wall may be the thickest away from those.
    """
    if not (zones.faces and zones.grid):
        return None
    x, y, _ = zones.grid.axes_mm()
    bottom, top = zones.faces.heights_mm(x, y[:, None])
    judged = zones.columns(zone, (bottom, top))
    if not (judged.any() and np.isfinite(top - bottom).all() and math.isfinite(zones.faces.uncertainty_mm(0))):
        return None
    thickness = np.ma.array(zones.faces.wall_mm(zones.grid), mask=~judged)
    for loss in zones.indications:
        place = np.abs(y - loss.centre_mm[1]).argmin(), np.abs(x - loss.centre_mm[0]).argmin()
        if loss.wall_left_mm is not None and judged[place] and loss.wall_left_mm < thickness.min():
            thickness[place] = loss.wall_left_mm
    least, most = (np.unravel_index(index, thickness.shape) for index in (thickness.argmin(), thickness.argmax()))
    clear = thickness.copy()
    for each in (each for each in zones.indications if each.kind == "inclusion"):
        apart_mm = np.hypot(x - each.centre_mm[0], y[:, None] - each.centre_mm[1])
        clear[apart_mm < _SWOLLEN_DIAMETERS * each.diameter_mm] = np.ma.masked
    swelling_mm = float(thickness[most] - clear.filled(thickness[least]).max())
    return Wall(
        least_mm=float(thickness[least]),
        least_at_mm=(x[least[1]], y[least[0]]),
        least_uncertainty_mm=zones.faces.uncertainty_mm(thickness[least]),
        greatest_mm=float(thickness[most]),
        greatest_at_mm=(x[most[1]], y[most[0]]),
        greatest_uncertainty_mm=zones.faces.uncertainty_mm(thickness[most] - swelling_mm) + swelling_mm,
    )


def ridge_direction_deg(zones: Zones) -> float | None:
    """Along which the thickness changes least, from its structure tensor. None if no direction stands out."""
    if not (zones.faces and zones.grid) or min(zones.grid.shape[1:]) < 2:
        return None
    along_y, along_x = np.gradient(zones.faces.thickness_mm(zones.grid), *zones.grid.voxel_mm[1::-1])
    squares = (along_x + 1j * along_y) ** 2
    if not abs(squares.sum()) > _LEAST_COHERENCE * np.abs(squares).sum():
        return None
    return (math.degrees(np.angle(squares.sum())) / 2 + 90) % 180
