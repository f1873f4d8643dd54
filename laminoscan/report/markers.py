"""Where the map's markers and their numbers go."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from laminoscan.inspection.findings import Defect
from laminoscan.report.pictures import Frame

_TAG_HEIGHT = 17.0
# A tag tries these places beside its marker: the nearest first, and the upper right first among those.
_GAPS = np.repeat([3.0, 16.0, 32.0, 52.0], 8)
_ANGLES = np.tile(np.radians([-45, -135, 45, 135, 0, 180, -90, 90]), 4)


@dataclass(frozen=True)
class Marker:
    defect: Defect
    x: float
    y: float
    radius: float


@dataclass(frozen=True)
class Tag:
    """A defect's number, in a box with a line to its marker."""

    id: int
    x: float
    y: float
    width: float
    height: float
    foot: tuple[float, float]


def place_markers(frame: Frame, defects: Sequence[Defect]) -> list[Marker]:
    """Each is a little wider than its defect, so that it hides none of it."""
    least = 7.0 if len(defects) <= 100 else 3.0
    return [
        Marker(defect, *frame.place(defect.centre_mm), least + defect.diameter_mm / 2 * frame.units_per_mm)
        for defect in defects
    ]


def place_tags(frame: Frame, markers: Sequence[Marker]) -> list[Tag]:
    """Keep each number inside the map, off the other numbers, and if possible off the markers."""
    circles = np.reshape([(marker.x, marker.y, marker.radius) for marker in markers], (-1, 3))
    boxes = np.empty((len(markers), 3))
    tags: list[Tag] = []
    for marker in markers:
        width = 10.0 + 7.0 * len(str(marker.defect.id))
        distance = marker.radius + _GAPS + width / 2
        x, y = marker.x + distance * np.cos(_ANGLES), marker.y + distance * np.sin(_ANGLES)
        x = np.clip(x, width / 2, max(frame.width - width / 2, width / 2))[:, None]
        y = np.clip(y, _TAG_HEIGHT / 2, max(frame.height - _TAG_HEIGHT / 2, _TAG_HEIGHT / 2))[:, None]
        taken = boxes[: len(tags)]
        on_tags = (abs(x - taken[:, 0]) < (width + taken[:, 2]) / 2 + 1) & (abs(y - taken[:, 1]) < _TAG_HEIGHT + 1)
        on_markers = np.hypot(x - circles[:, 0], y - circles[:, 1]) < circles[:, 2] + width / 2
        best = np.argmin(100 * on_tags.sum(axis=1) + on_markers.sum(axis=1))
        tag_x, tag_y = float(x[best, 0]), float(y[best, 0])
        angle = math.atan2(tag_y - marker.y, tag_x - marker.x)
        foot = marker.x + marker.radius * math.cos(angle), marker.y + marker.radius * math.sin(angle)
        boxes[len(tags)] = tag_x, tag_y, width
        tags.append(Tag(marker.defect.id, tag_x, tag_y, width, _TAG_HEIGHT, foot))
    return tags
