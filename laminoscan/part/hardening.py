"""Beam hardening: the curve between a ray's length in one material and what the detector reads."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from laminoscan.errors import InputError
from laminoscan.ground.arrays import Float32s, Floats

CLOSEST_SHARE = 0.002  # of the largest value: no real scan follows a quadratic more closely
_LEAST_RAYS = 20
_MOST_RAYS = 50_000


@dataclass(frozen=True)
class Curve:
    """With u = measured - air, u + bend u^2 is attenuation times length. `Curve()` changes nothing."""

    attenuation_per_mm: float = 0.0  # of a thin layer, before the beam has hardened
    air: float = 0.0
    bend: float = 0.0
    highest: float = np.inf  # the u of the longest ray; beyond it, and below 0, the curve goes on straight

    @property
    def is_identity(self) -> bool:
        return self.air == 0 and self.bend == 0

    def straighten(self, line_integrals: ArrayLike) -> Float32s:
        values = np.asarray(line_integrals, np.float32)
        if self.is_identity:
            return values
        values = values - np.float32(self.air)
        bent = np.clip(values, 0, np.float32(self.highest))
        return values + np.float32(self.bend) * bent * (2 * values - bent)

    def reading(self, lengths_mm: Floats) -> Floats:
        """What rays of these lengths measure, up to `highest`."""
        straight = self.attenuation_per_mm * lengths_mm
        return self.air + 2 * straight / (1 + np.sqrt(1 + 4 * self.bend * straight))

    def slopes(self, lengths_mm: Floats) -> Floats:
        """The derivatives of `reading` by attenuation, air and bend, along a new first axis."""
        above = self.reading(lengths_mm) - self.air
        steepness = 1 + 2 * self.bend * above
        return np.array([lengths_mm / steepness, np.ones_like(above), -(above**2) / steepness])

    def stepped(self, step: Floats) -> "Curve":
        """Changed in the order of `slopes`, and kept rising."""
        attenuation = max(self.attenuation_per_mm + step[0], self.attenuation_per_mm / 2)
        return Curve(float(attenuation), float(self.air + step[1]), float(max(self.bend + step[2], 0)))

    def ending_at(self, length_mm: float) -> "Curve":
        highest = float(self.reading(np.array(length_mm))) - self.air
        return Curve(self.attenuation_per_mm, self.air, self.bend, highest)


def envelope_weights(excess: Floats) -> Floats:
    """Weights for rays that read `excess` tolerances above the sound part.

    Voids can take up most of a part, so rays far below count for nothing. Those above keep a bounded pull.
    """
    beyond = np.maximum(np.abs(excess) - 1, 0)
    return np.where(excess > 0, 1 / (1 + beyond), 1 / (1 + beyond**2) ** 1.5)


def determined(lengths_mm: Floats) -> Floats:
    """1 for each of attenuation, air and bend that these lengths determine, else 0."""
    inside = lengths_mm[lengths_mm > 1e-6]
    if len(inside) < _LEAST_RAYS:
        return np.array([1.0, 0.0, 0.0])
    short, long = np.percentile(inside, [2, 98])
    varied = short < long / 2
    sees_air = len(lengths_mm) - len(inside) >= _LEAST_RAYS or short < long / 5
    return np.array([1, varied and sees_air, varied], np.float64)


def first_guess(lengths_mm: Floats, measured: Floats) -> Curve:
    inside = lengths_mm[lengths_mm > 1e-6]
    lit = measured[measured > 0.1 * np.percentile(measured, 99.9)]
    if not (inside.size and lit.size):
        raise InputError("No ray both crosses the part and is weakened by it. Check that the part is in the beam.")
    return Curve(float(np.percentile(lit, 90) / np.percentile(inside, 90)))


def fit_curve(lengths_mm: ArrayLike, measured: ArrayLike, *, straight: bool = False) -> Curve:
    """The curve along the upper edge of the values, since voids only lower them. NaN is skipped.

    It only holds the attenuation if `straight` is set, or if the lengths are too alike to show a bend.
    """
    lengths, values = np.asarray(lengths_mm, np.float64).ravel(), np.asarray(measured, np.float64).ravel()
    known = np.flatnonzero(np.isfinite(lengths) & np.isfinite(values))
    if not known.size:
        raise InputError("No ray was measured. Check the scan's flat images.")
    known = np.random.default_rng(0).permutation(known)[:_MOST_RAYS]
    known = known[np.argsort(lengths[known], kind="stable")]
    lengths, values = lengths[known], values[known]
    curve, free = first_guess(lengths, values), np.array([1.0, 0, 0]) if straight else determined(lengths)
    for share in np.geomspace(0.1, CLOSEST_SHARE, 40):
        excess = values - curve.reading(lengths)
        above = excess[excess > 0]
        # Only noise lies above the curve, so that side gives its spread.
        noise = 1.48 * np.median(above) if above.size else 0
        weights = envelope_weights(excess / max(share * curve.reading(lengths[-1:])[0], 2 * noise))
        slopes = curve.slopes(lengths) * free[:, None]
        curve = curve.stepped(np.linalg.lstsq((slopes * weights) @ slopes.T, slopes @ (weights * excess))[0])
        if free[2] and not curve.bend:
            slopes[2] = 0
            excess = values - curve.reading(lengths)
            curve = curve.stepped(np.linalg.lstsq((slopes * weights) @ slopes.T, slopes @ (weights * excess))[0])
    return curve.ending_at(lengths[-1])
