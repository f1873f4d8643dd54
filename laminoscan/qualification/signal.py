"""POD from a signal against size: censored regression with a Wald bound, after MIL-HDBK-1823A."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, ndtr, ndtri

from laminoscan.errors import InputError
from laminoscan.qualification.curve import (
    CONFIDENCE,
    PodFit,
    Scale,
    Values,
    checked_flaws,
    most_likely,
    no_bound,
    to_axis,
)

_Z = float(ndtri(CONFIDENCE))


@dataclass(frozen=True, eq=False)
class _SignalFit(PodFit):
    """The POD is a normal distribution over the size axis; `covariance` is that of its mean and deviation."""

    mean: float
    deviation: float
    covariance: Values

    def probability(self, sizes: ArrayLike) -> Values:
        return np.asarray(ndtr((to_axis(sizes, self.scale) - self.mean) / self.deviation))

    def lower_bound(self, sizes: ArrayLike) -> Values:
        # The score z whose upper bound on size, mean + z deviation + Z error(z), is this size: a quadratic in z.
        offset = to_axis(sizes, self.scale) - self.mean
        (of_mean, mixed), (_, of_deviation) = _Z**2 * self.covariance
        a, b, c = self.deviation**2 - of_deviation, offset * self.deviation + mixed, offset**2 - of_mean
        return np.asarray(ndtr((b - np.sqrt(np.maximum(b**2 - a * c, 0))) / a))


def fit_signal(
    sizes: ArrayLike,
    signals: ArrayLike,
    threshold: float,
    scale: Scale = "log",
    *,
    signal_scale: Scale = "linear",
    floor: float | None = None,
    ceiling: float | None = None,
) -> PodFit:
    """A flaw is found when its signal exceeds `threshold`. Signals at or beyond `floor` or `ceiling` are censored."""
    flaws = checked_flaws(sizes, signals, scale)
    signal = flaws.results
    _check_limits(threshold, floor, ceiling)
    side = np.zeros_like(signal)
    for limit, sign in ((floor, -1), (ceiling, 1)):
        if limit is not None:
            beyond = sign * signal >= sign * limit
            side, signal = np.where(beyond, sign, side), np.where(beyond, limit, signal)
    if signal_scale == "log" and min(signal.min(), threshold) <= 0:
        raise InputError("a signal or the threshold is 0 or less and has no logarithm. Set a floor above 0.")
    axis, response = flaws.axis, to_axis(signal, signal_scale)
    _require_scatter(axis[side == 0], response[side == 0])

    excess = (response - to_axis(threshold, signal_scale)) / response.std()
    (intercept, slope, _), covariance = _regression(flaws.design, excess, side)
    if slope < 0:
        raise InputError("the signal falls with size, so large flaws would be missed. Check the columns.")
    if slope <= _Z * np.sqrt(covariance[1, 1]):
        raise no_bound()
    mean, deviation = axis.mean() - axis.std() * intercept / slope, axis.std() / slope
    jacobian = axis.std() / slope**2 * np.array([[-slope, intercept, 0], [0, -1, 0]])
    covariance = jacobian @ covariance @ jacobian.T
    at_90 = np.array([1, ndtri(0.9)])
    rises = 0, at_90[1] * deviation, at_90[1] * deviation + _Z * np.sqrt(at_90 @ covariance @ at_90)
    figures = flaws.figures([mean + rise for rise in rises], *_clipping(signal, side))
    return _SignalFit(*figures, mean, deviation, covariance)


def _check_limits(threshold: float, floor: float | None, ceiling: float | None) -> None:
    limits = [limit for limit in (floor, threshold, ceiling) if limit is not None]
    if not np.isfinite(limits).all() or limits != sorted(limits):
        raise InputError("the floor, threshold and ceiling must be finite numbers, in rising order. Check them.")


def _require_scatter(axis: Values, response: Values) -> None:
    if len(axis) < 3 or np.ptp(axis) == 0:
        raise InputError("at least 3 signals, of more than one size, must lie between floor and ceiling. Add sites.")
    residuals = response - np.polynomial.Polynomial.fit(axis, response, 1)(axis)
    if residuals.std() <= 1e-6 * response.std() or np.ptp(response) == 0:
        raise InputError("the signals lie on a line with no scatter, so there is no finite fit. Check the columns.")


def _clipping(signal: Values, side: Values) -> list[str]:
    """Clipped signals that are taken as measured understate the scatter, and with it a90."""
    return [
        f"{count} signals are exactly {end:g}, the {word}. If the instrument clips there, make it the {limit}."
        for end, word, limit in ((signal.min(), "lowest", "floor"), (signal.max(), "highest", "ceiling"))
        if (count := np.count_nonzero((signal == end) & (side == 0))) >= 3
    ]


def _regression(design: Values, response: Values, side: Values) -> tuple[Values, Values]:
    """Intercept, slope and 1, each over the scatter, in which the likelihood is concave; and their covariance."""
    measured = side == 0
    count = np.count_nonzero(measured)
    rows = np.column_stack([design, -response])
    exact, censored = rows[measured], rows[~measured] * side[~measured, None]

    def log_likelihood(at: Values) -> float:
        if at[2] <= 0:
            return -np.inf
        return float(count * np.log(at[2]) - np.sum((exact @ at) ** 2) / 2 + log_ndtr(censored @ at).sum())

    def derivatives(at: Values) -> tuple[Values, Values]:
        score = censored @ at
        hazard = np.exp(-(score**2) / 2 - log_ndtr(score)) / np.sqrt(2 * np.pi)
        gradient = censored.T @ hazard - exact.T @ (exact @ at)
        information = exact.T @ exact + censored.T * (hazard * (hazard + score)) @ censored
        gradient[2] += count / at[2]
        information[2, 2] += count / at[2] ** 2
        return gradient, information

    best, information = most_likely(log_likelihood, derivatives, np.array([response.mean(), 0, 1]))
    return best, np.asarray(np.linalg.inv(information), dtype=np.float64)
