"""What a projection would read under a steady tube, from the air beside the part or from a plate's own lengths.

The correction is one number a projection, so it changes no contrast within a projection.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from laminoscan._core.arrays import Floats

MOST_DRIFT = 0.15  # more is taken for a change in the part
_LEAST_DRIFT = 5e-4
_CLEAR_SIGMAS = 4.0
_AIR_LEVEL, _AIR_SPREAD = 0.03, 0.015
_PART_LEVEL = 0.1
_LEAST_BLOCKS = 4
_EVEN_SHARE, _EVEN_QUANTILE = 0.02, 0.85
_LEAST_LENGTH_RATIO = 1.3
_STEEPEST_SECANT = 5.0
_AIR_SLOPE_SHARE = 0.3  # of its level; no plate follows its rays' lengths so little
# Of a plate's level. With scatter, 3 mm of aluminium in an unfiltered beam already reach a quarter.
_LEAST_HARDENED_SHARE, _MOST_HARDENED_SHARE = 0.36, 0.5
_LEAST_OFF, _LEAST_OFF_IF_BENT = 0.05, 0.25  # of a plate's level, which less leaves the sizes as they are
_SURE_SHARE = 0.1  # of the slope, whose error becomes that of every pore's volume
_LEAST_BEND = 0.01  # of the longest ray's value


class DriftEstimate(NamedTuple):
    value: float
    error: float  # one standard deviation


@dataclass(frozen=True, eq=False)
class Steady:
    expected: Callable[[int], Floats]  # a projection's block levels; NaN where they are unknown
    source: str
    hardening: float = 0.0  # as measured
    offset: float = 0.0  # of all projections alike, since the flats' beam was not theirs
    slope: DriftEstimate | None = None  # a plate's rise in line integral per mm, which no such offset changes

    @property
    def is_inverted(self) -> bool:
        return self.slope is not None and self.slope.value < -2 * _CLEAR_SIGMAS * self.slope.error

    def drift(self, index: int, levels: Floats) -> float:
        """What the tube added to this projection's line integrals, beyond the offset; 0 unless that is clear."""
        expected = self.expected(index)
        known = np.isfinite(levels - expected)
        if (count := int(known.sum())) < _LEAST_BLOCKS:
            return 0.0
        excess, across = (levels - self.offset - expected)[known], expected[known] - expected[known].mean()
        middle = float(np.sort(excess)[count // 4 : count - count // 4].mean())
        # A hardened beam tilts the excess alike in every projection, which makes its middle no less sure.
        level = np.sort(excess - across * (across @ excess) / max(float(across @ across), 1e-12))
        error = (
            min(float(each[-1 - count // 6] - each[count // 6]) for each in (np.sort(excess), level)) / 2 / count**0.5
        )
        return middle if max(_CLEAR_SIGMAS * error, _LEAST_DRIFT) < abs(middle) < MOST_DRIFT else 0.0


def steady_air(levels: Floats, secants: Floats) -> Steady | None:
    """From (projections, blocks) levels, if some blocks show air in every projection, beside a part.

    Air reads 0, or else has a level that does not rise with the `secants` of its rays, as a plate's would.
    """
    known = np.where(np.isnan(levels), np.inf, levels)
    lowest = np.sort(known, axis=1)[:, min(_LEAST_BLOCKS, levels.shape[1]) - 1, None]
    air = (known <= lowest + _AIR_SPREAD).all(axis=0)
    if air.sum() < _LEAST_BLOCKS or not np.isfinite(lowest).all() or not (levels > lowest + _PART_LEVEL).any():
        return None
    offset = 0.0 if np.abs(lowest).min() <= _AIR_LEVEL else float(np.median(levels[:, air]))
    if offset and not _is_level(levels[:, air], np.minimum(secants[:, air], _STEEPEST_SECANT), offset):
        return None
    expected = np.where(air, 0.0, np.nan)
    return Steady(lambda _: expected, "the air beside the part", offset=offset)


def _is_level(levels: Floats, secants: Floats, offset: float) -> bool:
    across, up = secants - secants.mean(), levels - levels.mean()
    if (energy := float(np.sum(across**2))) < 1e-9:
        return False
    slope = float(np.sum(across * up)) / energy
    # A block's error recurs in every projection, and a projection's in every block.
    scores = across * (up - slope * across)
    error = max(float(np.linalg.norm(scores.sum(axis))) for axis in (0, 1)) / energy
    return (abs(slope) + _CLEAR_SIGMAS * error) * float(secants.mean()) < _AIR_SLOPE_SHARE * abs(offset)


def steady_plate(
    levels: Floats,
    lengths_mm: Floats,
    places_mm: Floats,
    lengths_of: Callable[[int], Floats],
    noise: float,
    hardening: float | None,
) -> Steady | None:
    """From (projections, blocks) levels and lengths, if an even plate fills each projection.

    `places_mm` are the x and y, from the volume's centre, at which the rays cross it: (2, projections, blocks). Real
    plates are a little wedged, which within one projection looks like the rays' slant. `hardening` is measured if None.
    """
    seen = np.isfinite(levels)
    if seen.sum(axis=1).min() < 4 * _LEAST_BLOCKS:
        return None
    tolerance = _EVEN_SHARE * abs(np.median(levels[seen])) + 0.6 * noise + 1e-4
    levels, sound = np.where(seen, levels, 0), seen
    terms = [lengths_mm, *(lengths_mm * places_mm)]
    for width in (4, 2, 1):  # each projection has a fit of its own, so that a tilt or a bend is not taken for a flaw
        columns, up = np.array([_centred(term, sound) for term in terms]), _centred(levels, sound)
        normals = np.einsum("avb,cvb->vac", columns * sound, columns)
        slopes = np.linalg.pinv(normals, 1e-9) @ np.einsum("avb,vb->va", columns * sound, up)[..., None]
        sound = seen & (np.abs(up - np.einsum("va,avb->vb", slopes[..., 0], columns)) < width * tolerance)
    if (sound.sum(axis=1) < _EVEN_QUANTILE * seen.sum(axis=1)).any():
        return None
    measured = _measured_hardening(levels, lengths_mm, sound) if hardening is None else 0.0
    bend = hardening or measured
    linearised = levels + bend * levels**2
    # The rise within the projections is free of drift. Where it is not sure, the drift is taken to be 0 on average.
    per_mm = float(np.median(linearised[sound] / lengths_mm[sound]))
    slope, as_if_even = (_slope(some, linearised, sound) for some in (terms, terms[:1]))
    usual_mm, offset = float(lengths_mm[sound].mean()), 0.0
    gap, most = abs(per_mm - as_if_even.value), min(abs(per_mm) / 4, MOST_DRIFT / 2 / usual_mm)
    # A bend that was measured with an error leaves an offset of its own.
    least = abs(per_mm) * (_LEAST_OFF_IF_BENT if measured else _LEAST_OFF)
    is_off = max(_CLEAR_SIGMAS * slope.error, least) < abs(per_mm - slope.value)
    is_off &= slope.error < _SURE_SHARE * slope.value
    if _CLEAR_SIGMAS * as_if_even.error < gap < most:  # no more than the tube drifts
        per_mm = as_if_even.value
    elif is_off and not _may_be_hardening((per_mm - slope.value) * usual_mm, per_mm * usual_mm):
        per_mm = slope.value
        offset = float(np.median(levels[sound] - _hardened(per_mm * lengths_mm[sound], bend)))
    return Steady(lambda index: _hardened(per_mm * lengths_of(index), bend), "the plate", measured, offset, slope)


def _slope(terms: list[Floats], levels: Floats, sound: NDArray[np.bool_]) -> DriftEstimate:
    """The levels' rise with the first term, within the projections, beside the other terms."""
    estimates = _leave_one_out(terms, levels, sound)
    columns = np.column_stack([_centred(term, sound)[sound] for term in terms])
    left = _centred(levels, sound)[sound] - columns @ estimates.mean(axis=0)
    own = columns[:, 0] - columns[:, 1:] @ np.linalg.lstsq(columns[:, 1:], columns[:, 0])[0]
    # A still feature misleads every projection alike, so more projections do not lessen that part of the error.
    still = left.std() / max(float(own @ own) / len(levels), 1e-12) ** 0.5
    return DriftEstimate(float(estimates[:, 0].mean()), float(max(_error(estimates[:, 0]), still)))


def _hardened(integrals: Floats, bend: float) -> Floats:
    return np.asarray(2 * integrals / (1 + np.sqrt(np.maximum(1 + 4 * bend * integrals, 0))))


def _may_be_hardening(excess: float, level: float) -> bool:
    """A hardened beam, like brighter flats, leaves a plate's level above what its slope explains.

    The thicker the plate, the larger that share can be. Within it the level is the part's own, and must stay.
    """
    return 0 < excess < level * min(max(level / (1 + level), _LEAST_HARDENED_SHARE), _MOST_HARDENED_SHARE)


def _measured_hardening(levels: Floats, lengths_mm: Floats, sound: NDArray[np.bool_]) -> float:
    if lengths_mm[sound].max() < _LEAST_LENGTH_RATIO * lengths_mm[sound].min():
        return 0.0
    linear, square = _leave_one_out([levels, levels**2], lengths_mm, sound).T
    if linear.min() <= 0:
        return 0.0
    bends = square / linear
    least = max(_CLEAR_SIGMAS * _error(bends), _LEAST_BEND / max(levels[sound].max(), 1e-9))
    return float(bends.mean()) if bends.mean() > least else 0.0


def _centred(values: Floats, used: NDArray[np.bool_]) -> Floats:
    means = (values * used).sum(axis=1) / np.maximum(used.sum(axis=1), 1)
    return np.asarray(values - means[:, None])


def _leave_one_out(terms: list[Floats], target: Floats, used: NDArray[np.bool_]) -> Floats:
    """(projections, terms): least squares with a free offset for each projection, leaving out each in turn."""
    columns = np.array([_centred(term, used) * used for term in terms])
    normals, right_sides = np.einsum("avb,cvb->vac", columns, columns), np.einsum("avb,vb->va", columns, target)
    return np.asarray(
        np.einsum("vac,vc->va", np.linalg.pinv(normals.sum(0) - normals), right_sides.sum(0) - right_sides)
    )


def _error(estimates: Floats) -> float:
    """The jackknife's standard error."""
    return float(estimates.std() * (len(estimates) - 1) ** 0.5)
