"""A ball's form against its neighbours'. An open is too thin to show as a gap, but its ball sits or bulges wrongly."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from laminoscan._core.statistics import robust_sigma
from laminoscan.detection.joints import THRESHOLDS
from laminoscan.detection.joints.balls import ANGLES, Ball, middle, sample
from laminoscan.detection.joints.packages import heights_mm, usual
from laminoscan.detection.joints.shadows import SoundBall
from laminoscan.geometry import Volume

_OUT = np.linspace(0, 1.5, 22)  # in radii of the package's usual ball
_LEVELS = 13


class BallForm(NamedTuple):
    lower_width_mm: float  # just above its lower land
    upper_width_mm: float
    height_mm: float
    volume_mm3: float  # with its voids
    rise_mm: float  # of its widest slice, over its neighbours'
    fault: str | None  # the kind of indication
    only_narrow_at_a_land: bool = False  # as it also looks over a large void, whose shell is too thin to show


def forms_of(volume: Volume, balls: Sequence[Ball], sound: SoundBall) -> list[BallForm]:
    """The volume draws every ball out in depth, so it only tells how each differs from the `sound` one."""
    radius_mm, places = usual(balls, "radius_mm"), np.array([ball.place for ball in balls])
    planes_mm = heights_mm(balls, places)
    levels = np.linspace(*sound.ends, 2 * _LEVELS + 1)[1::2]
    rings = radius_mm * np.multiply.outer(_OUT, np.exp(1j * ANGLES[::4]))
    widths_mm = np.empty((len(balls), _LEVELS))
    for ball, plane_mm, own in zip(balls, planes_mm, widths_mm, strict=True):
        points = ball.place + rings
        profiles = middle(sample(volume, points.real, points.imag, plane_mm + radius_mm * levels[:, None, None]))
        # Filled from outside in, so that a void is no waist.
        filled = np.maximum.accumulate((profiles - profiles[:, -1:])[:, ::-1], axis=1)[:, ::-1]
        shares = ((filled / ball.level_per_mm - 0.3) / 0.3).clip(0, 1)
        own[:] = 2 * radius_mm * _OUT[1] * (shares.sum(1) - shares[:, 0] / 2)
    usual_mm = np.median(widths_mm, axis=0)
    true_mm = (widths_mm - usual_mm + 2 * radius_mm * sound.radii(levels)).clip(0)
    rises_mm = np.array([ball.centre_mm[2] for ball in balls]) - planes_mm
    shares = np.array([ball.radius_mm for ball in balls]) / radius_mm
    # At the lands and halfway between, for a ball of its width.
    waists = (widths_mm - usual_mm * shares[:, None])[:, [1, _LEVELS // 2, -2]] / (2 * radius_mm)
    is_open = _beyond(np.abs(rises_mm) / radius_mm, THRESHOLDS.open_height_radii)
    is_open |= _beyond(shares - 1, THRESHOLDS.open_bulge)
    lower, halfway, upper = (_beyond(-each, THRESHOLDS.open_waist) for each in waists.T)
    is_lean = shares < THRESHOLDS.min_width_share
    is_narrow = (lower | upper) & ~(is_open | halfway | is_lean)
    is_open |= lower | halfway | upper
    step_mm = sound.height * radius_mm / _LEVELS
    return [
        BallForm(
            float(own[0]),
            float(own[-1]),
            float(step_mm * (own / (radius_mm / 2)).clip(0, 1).sum()),
            float(math.pi / 4 * step_mm * (own**2).sum()),
            float(rise_mm),
            "insufficient-solder" if lean else "open-joint" if opened else None,
            bool(narrow),
        )
        for own, rise_mm, lean, opened, narrow in zip(true_mm, rises_mm, is_lean, is_open, is_narrow, strict=True)
    ]


def _beyond(values: np.ndarray, least: float) -> np.ndarray:
    """Over what production and this package's own scatter explain. Many bad balls must not excuse each other."""
    return np.asarray(values > np.clip(THRESHOLDS.form_sigmas * robust_sigma(values), least, 2 * least))
