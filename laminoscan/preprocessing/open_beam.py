"""The open beam's level in a scan without flats: a stated one, held against the projections, or the measured one."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from laminoscan._core.arrays import Floats
from laminoscan.errors import InputError

_TOLERANCE = 0.03  # beyond the air's own range; the correction of drift takes up the rest
_UNEVEN_GAIN = 0.06  # by how much a pixel's gain and the tube's flicker may lift a thin part over the open beam
_MOST_OVEREXPOSURE = 4  # times the greatest value that an image can hold
_LARGEST_INTEGRAL, _FAINTEST_SHARE = 30, 1e-3
_ADD_FLATS = "Add images of the open beam named flat*.tif"


@dataclass(frozen=True, eq=False)
class SampledLevels:
    """What a sample of projections shows. Levels are as stored, the dark included."""

    dark: float
    brightest: float  # of an area, not of a pixel
    ceiling: float  # the greatest value that they can hold; infinite for floats
    air: Floats | None  # the blocks of the brightest even area, if that looks like air
    # How long the ray of each of those blocks is in a plate, over its thickness; None if the geometry is unknown.
    secants: Callable[[], Floats] | None

    @property
    def air_level(self) -> float | None:
        return None if self.air is None else float(np.median(self.air))

    @property
    def is_clipped(self) -> bool:
        return self.air is not None and float(np.quantile(self.air, 0.75)) >= self.ceiling - 0.5


@dataclass(frozen=True)
class BeamLevel:
    value: float  # the dark included
    is_stated: bool
    origin: str  # for messages
    notes: tuple[str, ...]


def measured_level(folder: Path, survey: SampledLevels) -> BeamLevel:
    if survey.air_level is None:
        raise InputError(
            f"{folder}: has no flats, and its projections show no air beside the part, so the open beam's level is "
            f"unknown. {_ADD_FLATS}, or set open_beam_level under [scan] in the recipe."
        )
    notes = [f"There are no flats; the open beam's level of {survey.air_level:.5g} was measured beside the part."]
    if survey.is_clipped:
        notes.append(
            f"The air is clipped at {survey.ceiling:g}, so the open beam may be brighter: thin edges may be lost, "
            "and attenuation may read too low. If you know what air would read, set open_beam_level under [scan]."
        )
    return BeamLevel(survey.air_level, False, "the air in the other projections", tuple(notes))


def held_level(folder: Path, survey: SampledLevels, stated: float, is_scanners: bool) -> BeamLevel:
    """A scanner file's level gives way to the measured one if the projections contradict it; a recipe's is refused."""
    whose = "the scanner file's" if is_scanners else "the recipe's"
    if not (against := _contradiction(survey, stated, is_scanners)):
        notes = [f"There are no flats; the open beam's level of {stated:g} is {whose}.", *_doubts(survey, stated)]
        return BeamLevel(stated, True, f"{whose} open-beam level of {stated:g}", tuple(notes))
    if survey.air_level is None:
        raise InputError(
            f"{folder}: {whose} open-beam level of {stated:g} cannot be right, since {against}; and no air beside "
            f"the part shows the true one. {_ADD_FLATS}, or set open_beam_level under [scan] to what a pixel in air "
            "reads in these images."
        )
    if not is_scanners:
        raise InputError(
            f"{folder}: the recipe's open_beam_level = {stated:g} cannot be right, since {against}. Set it to "
            f"{survey.air_level:.5g} under [scan], or remove it to have it measured. If what looks like air is "
            f"material: {_ADD_FLATS.lower()}."
        )
    measured = measured_level(folder, survey)
    refused = f"The scanner file's open-beam level of {stated:g} is not used, since {against}."
    return BeamLevel(measured.value, False, measured.origin, (refused, *measured.notes))


def _contradiction(survey: SampledLevels, stated: float, is_scanners: bool) -> str | None:
    # A recipe may give the level that overexposed air would have. A scanner states what its own air reads.
    if stated > survey.ceiling * (1 + _TOLERANCE if is_scanners and survey.is_clipped else _MOST_OVEREXPOSURE):
        return f"the images hold no value over {survey.ceiling:g}"
    if (beam := stated - survey.dark) <= 0:
        return f"the darks read {survey.dark:.5g}"
    if survey.air is None:
        if survey.brightest - survey.dark > (1 + _UNEVEN_GAIN) * beam:
            return f"whole areas of the projections read {survey.brightest:.5g}, and no part is brighter than air"
    elif (side := _side_of_air(survey, stated)) < 0 or (side > 0 and _is_no_plate(survey, stated)):
        return f"the air beside the part reads {survey.air_level:.5g}"
    if math.isinf(survey.ceiling) and survey.brightest < min(_LARGEST_INTEGRAL, _FAINTEST_SHARE * stated):
        return f"the images read only up to {survey.brightest:.3g}, as normalised or logarithmic ones do"
    return None


def _side_of_air(survey: SampledLevels, stated: float) -> int:
    """1 if the level is above all that the air may be, and -1 if it is below."""
    assert survey.air is not None
    low, high = np.quantile(survey.air - survey.dark, (0.05, 0.95))
    beam = stated - survey.dark
    return -1 if beam < (1 - _TOLERANCE) * low else int(beam > (1 + _TOLERANCE) * high and not survey.is_clipped)


def _is_no_plate(survey: SampledLevels, stated: float) -> bool:
    """A bare board between components looks like air too, but darkens as the rays slant. Does this area fail to?"""
    if survey.air is None or survey.secants is None:
        return False
    integrals = np.log((stated - survey.dark) / (survey.air - survey.dark))
    secants = survey.secants()
    # Half, for beam hardening and a plate that leans. Noise and uneven gain can only speak for the plate.
    return bool(integrals.std() < integrals.mean() * secants.std() / secants.mean() / 2)


def _doubts(survey: SampledLevels, stated: float) -> list[str]:
    if stated > survey.ceiling:
        return [f"That is over the images' greatest value of {survey.ceiling:g}, so air is taken to be overexposed."]
    if survey.air is not None and _side_of_air(survey, stated):
        return [
            f"The brightest even area reads {survey.air_level:.5g}, and is taken as material. "
            "If it is air, set open_beam_level under [scan] to that."
        ]
    return []
