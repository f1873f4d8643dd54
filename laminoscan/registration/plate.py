"""The size, thickness and place of an unknown rectangular plate, from the slant of its edges' shadows."""

from collections.abc import Sequence

import numpy as np

from laminoscan._core.arrays import Float32s, Floats
from laminoscan._core.sampling import evenly_spaced
from laminoscan.geometry import Geometry, Grid
from laminoscan.geometry.coverage import optics
from laminoscan.geometry.part import PartSettings
from laminoscan.preprocessing.flat_field import pixel_noise

_VIEWS, _RAYS_A_VIEW = 12, 2500
_LEAST_AIR = 0.05  # of the rays
_MOST_MISFIT = 0.06  # of the plate's usual reading, for nine rays in ten
_FEWEST_PIXELS = 6  # across an edge's shadow, or the scan's blur would pass for thickness
_MOST_TURN_RAD = 0.05  # a recipe's plate lies along x and y


def find_plate(images: Sequence[Float32s], geometry: Geometry, field: Grid) -> PartSettings | None:
    """None unless a plain box within the `field` explains the projections."""
    from scipy.optimize import least_squares

    step, chosen = max(round(np.sqrt(images[0].size / _RAYS_A_VIEW)), 1), evenly_spaced(len(images), _VIEWS)
    values = np.ravel([images[at][::step, ::step] for at in chosen])
    rays = np.array([geometry[at].thinned(step).rays().reshape(-1, 3) for at in chosen])
    sources = np.broadcast_to(geometry.vectors[chosen, None, :3], rays.shape).reshape(-1, 3)[np.isfinite(values)]
    rays, values = rays.reshape(-1, 3)[np.isfinite(values)], values[np.isfinite(values)]
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    level = float(np.quantile(values, 0.95))
    if not _LEAST_AIR < (in_plate := values > level / 2).mean() < 1 - _LEAST_AIR:
        return None

    def misses(figures: Floats) -> Floats:
        low, high, (turn, upright, hardening) = figures[:3], figures[3:6], figures[6:]
        about_z = np.array([[np.cos(turn), -np.sin(turn), 0], [np.sin(turn), np.cos(turn), 0], [0, 0, 1]])
        ends = (np.array([low, high])[:, None] - sources @ about_z) / (rays @ about_z + 1e-12)
        walls = (ends.max(0).min(1) - ends.min(0).max(1)).clip(0) / abs(high[2] - low[2])
        return np.asarray((upright * walls / (1 + abs(hardening) * walls) - values) / level)

    crossings = (sources - rays * (sources[:, 2] / (rays[:, 2] + 1e-12))[:, None])[in_plate, :2]
    (left, bottom), (right, top) = np.quantile(crossings, (0.02, 0.98), axis=0)
    half_mm = min(right - left, top - bottom) / 12
    start = [left, bottom, -half_mm, right, top, half_mm, 0, level * abs(np.median(rays[:, 2])), 0.01]
    fit = least_squares(misses, start, loss="soft_l1", f_scale=_MOST_MISFIT, x_scale="jac", max_nfev=40)
    low, high = np.sort(fit.x[:6].reshape(2, 3), axis=0)
    is_inside = (low[:2] > field.low_mm[:2]).all() and (high[:2] < field.high_mm[:2]).all()
    fits = np.quantile(abs(fit.fun[in_plate]), 0.9) < np.hypot(_MOST_MISFIT, 2 * pixel_noise(images[0]) / level)
    slope = np.median(np.hypot(*rays[:, :2].T) / abs(rays[:, 2]).clip(1e-9))
    is_resolved = (high - low)[2] * slope >= _FEWEST_PIXELS * optics(geometry).pixel_mm
    if not (is_inside and fits and is_resolved and abs(fit.x[6]) < _MOST_TURN_RAD):
        return None
    (width, height, thickness), (x, y, z) = (np.round(each, 3).tolist() for each in (high - low, (low + high) / 2))
    return PartSettings(
        thickness_mm=thickness, middle_mm=z + 0.0, size_mm=(width, height), centre_mm=(x + 0.0, y + 0.0)
    )
