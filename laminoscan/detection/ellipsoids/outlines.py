"""What the indications' outlines tell of the scan: its blur, and the true contrast of a pore.

A flaw can be softer than the scan, and less empty than a pore, but never sharper or emptier. So each indication is
fitted with a blur and a gain of its own, and the sharpest, with all that agree with it, speak for the scan.
"""

import math
from dataclasses import dataclass

import numpy as np

from laminoscan._core.arrays import Floats
from laminoscan._core.statistics import gauss_newton_step
from laminoscan.detection.ellipsoids import THRESHOLDS
from laminoscan.detection.ellipsoids.equations import BLUR, VOLUME
from laminoscan.detection.ellipsoids.fitting import BALL, LEAST_BLUR, TRACE, EllipsoidFit, Prior
from laminoscan.detection.ellipsoids.patches import Integers, Patches

_ROUNDS = 20
_MOMENT_POWER = 1.6  # of the gain, as which that moment falls: 4/3 for a small pore, and measured for others
_OPEN = np.diag([1e-6, 1e-4])  # the information on blur and gain of one who knows nothing


@dataclass(frozen=True, eq=False)
class Outline:
    """One indication's estimate of the blur's variance, in square pixels, and of the logarithm of the gain."""

    estimate: Floats
    information: Floats  # the inverse of its covariance
    gain_noise: float  # the standard error from noise alone
    width_px: float  # the standard deviation of its blurred footprint
    blur_share: float  # of that footprint's variance
    stretch: float  # its longest axis over its shortest

    def is_dent(self, gain: Prior) -> bool:
        """A rough face's hollows are soft by nature, and many. No pore is both as flat and as shallow."""
        fill = math.exp(self.estimate[1] - gain.value)
        return self.stretch > THRESHOLDS.max_round_stretch and fill < THRESHOLDS.max_dent_fill


@dataclass(frozen=True, eq=False)
class Consensus:
    """The outlines that agree, taken together."""

    outlines: tuple[Outline, ...]

    @classmethod
    def of(cls, outlines: list[Outline], gain: Prior) -> "Consensus":
        """From the one that is most surely sharp, if the `gain` is as expected."""
        ranked = sorted(outlines, key=lambda each: cls((each,)).blur(gain).highest)
        agreed = cls(tuple(ranked[:1]))
        for each in ranked[1:]:
            estimate, covariance = agreed._pooled(_OPEN, np.zeros(2))
            apart = each.estimate - estimate
            if apart @ np.linalg.solve(covariance + np.linalg.inv(each.information), apart) < THRESHOLDS.max_discord:
                agreed = cls((*agreed.outlines, each))
        return agreed

    def blur(self, gain: Prior) -> Prior:
        estimate, covariance = self._pooled(_OPEN + np.diag([0, gain.error**-2]), np.array([0, gain.value]))
        return Prior(max(float(estimate[0]), LEAST_BLUR), float(covariance[0, 0]) ** 0.5)

    def telling_the_gain(self) -> "Consensus":
        """Noise that sharpens a vague outline also makes it seem sure, so such ones would bias the gain."""
        return Consensus(tuple(each for each in self.outlines if each.gain_noise < THRESHOLDS.max_gain_noise))

    def gain(self) -> Prior:
        estimate, covariance = self._pooled(_OPEN, np.zeros(2))
        # A blur below none is impossible, and the gain follows it back.
        lacking = max(LEAST_BLUR - estimate[0], 0) / covariance[0, 0]
        # What a blur hides of an outline misleads all alike, so their number does not lessen that.
        hidden = min((each.blur_share for each in self.outlines), default=0) ** 2
        return Prior(float(estimate[1] + lacking * covariance[0, 1]), math.hypot(covariance[1, 1] ** 0.5, hidden))

    def may_be_soft(self, voxel_px: float) -> bool:
        """Whether the flaws themselves are the likelier cause of a blur: a few tapering gaps, or one large cloud."""
        if len(self.outlines) >= THRESHOLDS.min_outlines_of_any_form:
            return False
        widths = [each.width_px for each in self.outlines if each.stretch < THRESHOLDS.max_round_stretch]
        return len(widths) < 2 and min(widths, default=np.inf) > THRESHOLDS.max_lone_width * voxel_px

    def _pooled(self, information: Floats, expected: Floats) -> tuple[Floats, Floats]:
        covariance = np.linalg.inv(information + sum(each.information for each in self.outlines))
        weighted = information @ expected + sum(each.information @ each.estimate for each in self.outlines)
        return covariance @ weighted, np.asarray(covariance, np.float64)


class SeparateFit(EllipsoidFit):
    """Each ellipsoid has its own blur and gain, and every pore is tied."""

    def __init__(
        self, patches: Patches, values: Floats, contrasts: Floats, near: tuple[Integers, Integers], blurs: Floats
    ) -> None:
        super().__init__(patches, values, contrasts, near, Prior(0, THRESHOLDS.open_gain_error))
        self.blurs[:] = blurs
        self.gains[:] = (values[:, VOLUME] - BALL - values @ TRACE) * self.empty

    def run(self, which: Integers) -> None:
        for _ in range(_ROUNDS):
            self._compare(which)
            normal, right_hand_side = self._normal_equations(which, self.empty[which])
            room = 1 + self.blurs[which]
            normal[:, BLUR, BLUR] += room**-2
            normal[:, -1, -1] += self.gain_error**-2
            right_hand_side[:, -1] -= self.gains[which] / self.gain_error**2
            step = gauss_newton_step(normal, right_hand_side).step
            # Where the blur would pass its least, it stops there, and the rest follow.
            beyond = np.maximum(LEAST_BLUR - self.blurs[which] - step[:, BLUR], 0)
            along = np.linalg.inv(normal)[:, BLUR]
            step += along * (beyond / along[:, BLUR])[:, None]
            length = np.maximum(self._length(which, step[:, :BLUR]), np.abs(step[:, BLUR]) / room)
            self.settled[which] = np.einsum("ni,nij,nj->n", step, normal, step) < 1 + self._excess(which) / 10
            step *= np.minimum(0.4 / (length + 1e-12), 1)[:, None] * ~self.settled[which, None]
            self.values[which] += step[:, :BLUR]
            self.blurs[which] += step[:, BLUR]
            self.gains[which] += step[:, -1]
            self._project(which)
            if not len(which := which[~self.settled[which]]):
                break

    def outline(self, index: int) -> Outline | None:
        """None if the indication is too faint, or no ellipsoid."""
        if not (self.settled[index] and self.is_clear(index) and self.misfit[index] < THRESHOLDS.max_ellipsoid_misfit):
            return None
        inflation = self.inflation(index)
        (information,), (side,) = self._reduced(np.array([index]))
        if not np.isfinite(information).all() or np.linalg.eigvalsh(information + _OPEN)[0] <= 0:
            return None
        covariance = np.linalg.inv(information / inflation + _OPEN)
        blur, shadows = self.blurs[index], self.shadows[index, self.seen[index]]
        own = float(np.linalg.eigvalsh(shadows[:, [[2, 3], [3, 4]]])[:, 1].mean()) / 5
        share = blur / (blur + own)
        # No flaw is quite an ellipsoid, and no blur quite Gaussian: each leaves the other's measure in doubt.
        form = THRESHOLDS.soft_outline_share * own, THRESHOLDS.outline_gain_error + share**2
        estimate = np.array([blur, self.gains[index]]) + covariance @ side / inflation
        # The outline shows in the footprint's fourth moment, so the error on the way to a low gain exceeds that there.
        way = _MOMENT_POWER * max(-estimate[1], 1e-6)
        gain_noise = covariance[1, 1] ** 0.5 * way / -math.expm1(-way)
        (radii,), _ = self.ellipsoids(np.array([index]))
        information = np.linalg.inv(covariance + np.diag(np.square(form)))
        return Outline(estimate, information, gain_noise, (blur + own) ** 0.5, share, radii[-1] / radii[0])
