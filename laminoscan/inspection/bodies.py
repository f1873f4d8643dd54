"""How large a defect or a joint may be, and where it may lie, given its uncertainties."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from laminoscan.ground.arrays import Floats
from laminoscan.inspection.findings import Defect, Joint

_ROD_SHARE = math.sqrt(3 / 5)  # a rod's length over that of the ellipsoid with its second moments


class Band(NamedTuple):
    """A value, between the ends of its 95 % interval."""

    low: float
    value: float
    high: float


def give_or_take(value: float, uncertainty: float, most: float = math.inf) -> Band:
    """For a value that cannot be negative."""
    return Band(max(value - uncertainty, 0), value, min(value + uncertainty, most))


@dataclass(frozen=True, eq=False)
class Body:
    centre_mm: Floats  # (x, y, z), like the next two
    play_mm: Floats  # how far the centre may be off
    reach_mm: Floats  # the most that the body extends from its centre
    core_mm: float  # the radius of a ball that it surely holds
    length_mm: Band  # its longest axis


def body_of(item: Defect | Joint) -> Body:
    centre, uncertainty = np.array(item.centre_mm), item.diameter_uncertainty_mm
    diameter = give_or_take(item.diameter_mm, uncertainty)
    if isinstance(item, Joint):
        width = max(item.roundness, 0.1)
        length = Band(diameter.low, diameter.value, diameter.high / width)
        return Body(centre, np.full(3, uncertainty), np.full(3, length.high / 2), diameter.low * width / 2, length)
    extent = np.array(item.extent_mm)
    if item.axes_mm is None:
        # The volume smears a defect in depth, and shows only the box around it: it may run from corner to corner.
        across, shortest = float(extent[:2].max()), float(extent.min()) - uncertainty
        low, value, high = _ROD_SHARE * across - uncertainty, across, float(np.linalg.norm(extent)) + uncertainty
        reach = (np.maximum(extent, diameter.value) + uncertainty) / 2
    else:
        value, shortest = item.axes_mm[0], item.axes_mm[2] - 2 * uncertainty
        # One axis is known about half as well as the mean of three.
        error = 2 * uncertainty * value / diameter.value if diameter.value else uncertainty
        low, high = _ROD_SHARE * value - error, value + error
        widths = np.full(3, value)
        if item.orientation is not None:
            widths = np.linalg.norm(np.array(item.axes_mm)[:, None] * item.orientation, axis=0)
        reach = (widths + max(error, uncertainty)) / 2
    # No body is shorter than the sphere of its volume.
    length = Band(max(low, diameter.low), max(value, diameter.value), max(high, diameter.high))
    known = item.centre_uncertainty_mm
    play = np.maximum(extent / 4, uncertainty) if known is None else np.array(known)
    return Body(centre, play, reach, max(min(shortest, diameter.low), 0) / 2, length)
