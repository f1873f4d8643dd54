"""Estimators that several steps share: robust noise, and the Gauss-Newton step of every fit."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from laminoscan._core.arrays import Float32s, Floats

SIGMA_PER_MAD = 1.4826  # a normal distribution's standard deviation over its median absolute deviation


# From a normal matrix's eigenvalues, in rising order along the last axis, to the share of the step taken along each.
FilterFactors = Callable[[Floats], Floats]


class GaussNewtonStep(NamedTuple):
    step: Floats  # shaped like the right-hand side
    directions: Floats  # orthonormal columns, in the scaled unknowns
    factors: Floats  # of each direction: 1 where the data determine it, 0 where they leave it open


def robust_sigma(deviations: ArrayLike) -> float:
    """The standard deviation of noise about 0, from the median magnitude, which outliers hardly move. 0 if empty."""
    magnitudes = np.abs(deviations)
    return SIGMA_PER_MAD * float(np.median(magnitudes)) if magnitudes.size else 0.0


def weighted_median(values: ArrayLike, weights: ArrayLike) -> float:
    order = np.argsort(values)
    running = np.cumsum(np.take(weights, order))
    return float(np.take(values, order[np.searchsorted(running, running[-1] / 2)]))


def normal_equations(
    jacobian: Floats | Float32s, residuals: Floats | Float32s, weights: Floats | Float32s | None = None
) -> tuple[Floats, Floats]:
    """The normal matrix J' W J, (..., n, n), and the right-hand side J' W r, (..., n).

    J, (..., m, n), holds the derivatives of a model's m values by its n unknowns. The residuals r, (..., m), are the
    measured values less the model's, and W is the diagonal matrix of their `weights`.
    """
    weighted = jacobian.mT if weights is None else jacobian.mT * weights[..., None, :]
    return np.asarray(weighted @ jacobian, np.float64), np.asarray(weighted @ residuals[..., None], np.float64)[..., 0]


def gauss_newton_step(
    normal: Floats,
    right_hand_side: Floats,
    filter_factors: FilterFactors | None = None,
    scales: ArrayLike | None = None,
) -> GaussNewtonStep:
    """The step d that minimises (r - J d)' W (r - J d): the solution of the `normal_equations` N d = b.

    Leading axes hold independent problems. A right-hand side with as many axes as N is several, one in each column.

    Without `filter_factors`, N must be regular. With them, the step is regularised: where S N S has the eigenvalues
    e_i, the eigenvectors v_i and the factors f_i, d = S sum(f_i / e_i v_i v_i') S b. `truncated` gives the
    pseudo-inverse, and `damped` Levenberg and Marquardt's step. The diagonal S holds the unknowns' `scales`; by default
    it makes the diagonal of S N S 1, so that their units do not matter.
    """
    single = right_hand_side.ndim < normal.ndim
    columns = right_hand_side[..., None] if single else right_hand_side
    if filter_factors is None:
        step = np.asarray(np.linalg.solve(normal, columns), np.float64)
        directions, factors = np.broadcast_to(np.eye(normal.shape[-1]), normal.shape), np.ones(normal.shape[:-1])
    else:
        if scales is None:
            sizes = np.sqrt(np.linalg.diagonal(normal))
            scales = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
        scaling = np.broadcast_to(np.asarray(scales, np.float64), normal.shape[:-1])[..., None]
        eigenvalues, directions = np.linalg.eigh(scaling * normal * scaling.mT)
        factors = filter_factors(eigenvalues)
        reciprocals = np.divide(factors, eigenvalues, out=np.zeros_like(eigenvalues), where=factors != 0)
        step = scaling * (directions @ (reciprocals[..., None] * (directions.mT @ (scaling * columns))))
    return GaussNewtonStep(step[..., 0] if single else step, directions, factors)


def truncated(least_share: float, least: float = 0.0) -> FilterFactors:
    """No step along a direction whose eigenvalue is at most this share of the largest, or at most `least`."""
    return lambda eigenvalues: (eigenvalues > np.maximum(least_share * eigenvalues[..., -1:], least)).astype(np.float64)


def damped(damping: float) -> FilterFactors:
    """As if `damping` were added to the scaled normal matrix's diagonal."""
    return lambda eigenvalues: eigenvalues / (eigenvalues + damping)
