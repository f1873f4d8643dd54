"""An indication's size, place and form from its fitted ellipsoid, with bounds that cover 95 %."""

import math
from typing import Any

import numpy as np

from laminoscan._core.arrays import Floats
from laminoscan.detection.ellipsoids import THRESHOLDS
from laminoscan.detection.ellipsoids import equations as eq
from laminoscan.detection.ellipsoids.fitting import BALL, TRACE, EllipsoidFit
from laminoscan.detection.ellipsoids.patches import Integers
from laminoscan.findings import Indication
from laminoscan.geometry import Grid
from laminoscan.prepared_scan import PreparedScan


def with_figures(
    indications: list[Indication], fit: EllipsoidFit, which: Integers, scan: PreparedScan, grid: Grid, doubt: float
) -> list[Indication]:
    """Those of `which` get their fit's figures, if it is good. `doubt` is a further standard error of the gain."""
    measured = list(indications)
    for index, *result in zip(which, *fit.ellipsoids(which), *fit.covariances(which), strict=True):
        if figures := _figures(indications[index], fit, int(index), scan, grid, *result):
            measured[index] = indications[index].model_copy(update=figures)
    return [_doubted(each, doubt) if each.kind == "pore" and doubt else each for each in measured]


def _doubted(pore: Indication, doubt: float) -> Indication:
    uncertainty = math.hypot(pore.diameter_uncertainty_mm, pore.diameter_mm * math.expm1(2 * doubt / 3))
    return pore.model_copy(update={"diameter_uncertainty_mm": uncertainty})


def _figures(
    indication: Indication,
    fit: EllipsoidFit,
    index: int,
    scan: PreparedScan,
    grid: Grid,
    radii: Floats,
    axes: Floats,
    covariance: Floats,
    drift: Floats,
) -> dict[str, Any] | None:
    """What the fit says of one indication, unless it is less to be trusted than the volume."""
    values, misfit, noise = fit.values[index], fit.misfit[index], fit.noise[index]
    tallies = fit.tallies[index, fit.seen[index]]
    sums, count, voxel_mm = tallies.sum(0), len(tallies), min(grid.voxel_mm)
    moved = np.abs(values[:3] - indication.centre_mm) / (np.add(indication.extent_mm, 2 * voxel_mm) / 2)
    source_mm = np.linalg.norm(scan.geometry.vectors[:, :3] - values[:3], axis=1).mean()
    if not (
        fit.settled[index]
        # Along a rib or a wire the ellipsoid grows without end, and rounding swamps its equations.
        and radii[-1] < THRESHOLDS.max_radius_to_source * source_mm
        and np.isfinite(covariance).all()
        and np.linalg.eigvalsh(covariance)[0] > 0
        and misfit < THRESHOLDS.max_misfit
        and sums[eq.SIGNAL] > THRESHOLDS.min_signal_to_noise**2 * noise
        and sums[eq.OUTER_CELLS] > THRESHOLDS.min_outer_cells * sums[eq.INNER_CELLS]
        and moved.max() < 1
    ):
        return None
    repeats, inflation = fit.repeats(index), fit.inflation(index)

    is_irregular = misfit > THRESHOLDS.max_ellipsoid_misfit
    if indication.kind == "pore":
        logarithm = values[eq.VOLUME] - fit.gains[index]
        variance = covariance[eq.VOLUME, eq.VOLUME] * inflation + drift[eq.VOLUME] ** 2
        surplus, surplus_variance = tallies[:, eq.SURPLUS].mean(), tallies[:, eq.SURPLUS].var() / count * repeats
        if is_irregular or not fit.empty[index] or surplus**2 > THRESHOLDS.max_surplus_sigmas**2 * surplus_variance:
            # No ellipsoid: the projection's integral holds for any form.
            logarithm += math.log(max(1 + surplus, 0.1))
            variance = max(variance, surplus_variance) + (THRESHOLDS.surplus_error * surplus) ** 2
        variance += fit.gain_error**2 + THRESHOLDS.min_error**2 + THRESHOLDS.pore_variance_per_misfit * misfit
    else:
        logarithm = BALL + values @ TRACE
        variance = TRACE @ covariance @ TRACE * inflation + (drift @ TRACE) ** 2
        variance += THRESHOLDS.outline_error**2 + THRESHOLDS.inclusion_variance_per_misfit * misfit
    diameter = 2 * math.exp((logarithm - BALL) / 3)
    variance += (3 * THRESHOLDS.min_error_voxels * voxel_mm / diameter) ** 2
    uncertainty = diameter * math.expm1(min(2 * math.sqrt(variance) / 3, 10))
    if is_irregular:  # a branch may reach beyond the patch that was summed
        uncertainty = math.hypot(uncertainty, max(indication.diameter_mm - diameter, 0))
    if diameter + uncertainty < indication.diameter_mm - indication.diameter_uncertainty_mm:
        return None  # the ellipsoid may have settled on a part of the indication
    if not uncertainty < indication.diameter_uncertainty_mm:
        return None
    form = THRESHOLDS.centre_variance_per_misfit * misfit * (axes**2 @ radii**2)
    # Rays that are not quite parallel shift a projection by about the radius squared over the source's distance.
    form += (THRESHOLDS.min_centre_error_voxels * voxel_mm) ** 2 + (radii[-1] ** 2 / source_mm / 2) ** 2
    return {
        "measured_in": "views",
        "centre_mm": tuple(values[:3].tolist()),
        "centre_uncertainty_mm": tuple((2 * np.sqrt(np.diag(covariance)[:3] * inflation + form)).tolist()),
        "diameter_mm": diameter,
        "diameter_uncertainty_mm": uncertainty,
        "axes_mm": tuple((2 * radii[::-1]).tolist()),
        "orientation": tuple(tuple((axis * np.sign(axis[np.abs(axis).argmax()])).tolist()) for axis in axes.T[::-1]),
    }
