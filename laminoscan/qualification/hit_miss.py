"""POD from hits and misses: logistic regression with a likelihood-ratio bound, after MIL-HDBK-1823A."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri, expit, log_expit, logit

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

# Half of chi-squared = 3.84, which gives the handbook's figures.
_LIKELIHOOD_DROP = chdtri(1, 1 - CONFIDENCE) / 2
_CONTOUR_POINTS = 720


@dataclass(frozen=True, eq=False)
class _HitMissFit(PodFit):
    """A line is the intercept and slope of the log odds over the size axis."""

    line: Values
    contour_lines: Values

    def probability(self, sizes: ArrayLike) -> Values:
        return np.asarray(expit(self.line[0] + self.line[1] * to_axis(sizes, self.scale)))

    def lower_bound(self, sizes: ArrayLike) -> Values:
        intercepts, slopes = self.contour_lines
        return np.asarray(expit((intercepts + slopes * to_axis(sizes, self.scale)[..., None]).min(axis=-1)))


def fit_hit_miss(sizes: ArrayLike, hits: ArrayLike, scale: Scale = "log") -> PodFit:
    flaws = checked_flaws(sizes, hits, scale)
    axis, design, hit = flaws.axis, flaws.design, flaws.results
    _require_finite_fit(flaws.sizes, axis, hit)
    centre, spread = axis.mean(), axis.std()
    to_line = np.array([[1, -centre / spread], [0, 1 / spread]])
    best, information = most_likely(
        lambda at: float(_log_likelihood(design, hit, at)), lambda at: _derivatives(design, hit, at), np.zeros(2)
    )
    line, contour_lines = to_line @ best, to_line @ _contour(design, hit, best, information)
    if contour_lines[1].min() <= 0:
        raise no_bound()
    wanted = (0.5, line), (0.9, line), (0.9, contour_lines)
    positions = [np.max((logit(pod) - lines[0]) / lines[1]) for pod, lines in wanted]
    return _HitMissFit(*flaws.figures(positions), line, contour_lines)


def _require_finite_fit(size: Values, axis: Values, hit: Values) -> None:
    if not np.isin(hit, (0, 1)).all():
        raise InputError("a result is neither a hit nor a miss. Use 1 and 0.")
    found = hit == 1
    if found.all():
        raise InputError("every flaw was found, so there is no finite fit. Add smaller flaws.")
    if not found.any():
        raise InputError("no flaw was found, so there is no finite fit. Add larger flaws.")
    # The fitted slope has the sign of this difference.
    if axis[found].mean() < axis[~found].mean():
        raise InputError(
            "detection falls with size: the flaws missed are larger than those found. "
            "Check the columns, and that 1 means a hit."
        )
    if size[~found].max() <= size[found].min():
        raise InputError(
            f"hits and misses are separated (no miss above {size[~found].max():.4g}, no hit below "
            f"{size[found].min():.4g}), so there is no finite fit. Add flaws near these sizes."
        )


def _log_likelihood(design: Values, hit: Values, lines: Values) -> Values:
    return np.asarray(log_expit((design * (2 * hit - 1)[:, None]) @ lines).sum(axis=0))


def _derivatives(design: Values, hit: Values, line: Values) -> tuple[Values, Values]:
    odds = design @ line
    return design.T @ (hit - expit(odds)), design.T * (expit(odds) * expit(-odds)) @ design


def _contour(design: Values, hit: Values, best: Values, information: Values) -> Values:
    """The edge of the confidence region. It is convex, so each ray from the best line crosses it once."""
    angles = np.linspace(0, 2 * np.pi, _CONTOUR_POINTS, endpoint=False)
    rays = np.linalg.solve(np.linalg.cholesky(information).T, [np.cos(angles), np.sin(angles)])
    level = _log_likelihood(design, hit, best) - _LIKELIHOOD_DROP
    reach = np.full(_CONTOUR_POINTS, np.sqrt(2 * _LIKELIHOOD_DROP))
    # Newton's method, which cannot fail on a concave, falling function.
    for _ in range(100):
        lines = best[:, None] + reach * rays
        excess = _log_likelihood(design, hit, lines) - level
        if np.abs(excess).max() < 1e-9:
            break
        reach -= excess / ((design @ rays) * (hit[:, None] - expit(design @ lines))).sum(axis=0)
    return np.asarray(lines)
