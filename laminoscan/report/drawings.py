"""The report's figures as plain shapes, which the page and the PDF both draw. Units run right and down."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from laminoscan.inspection.findings import Defect, Joint
from laminoscan.inspection.settings import Zone
from laminoscan.report.markers import place_markers, place_tags
from laminoscan.report.pictures import Frame, Picture, X, Y
from laminoscan.report.units import LengthUnit

INK, SOFT, LINE, SHADE, WHITE = "#18212f", "#566173", "#dde2e9", "#f5f7fa", "#ffffff"
LESS, MORE, ZONE, OUTSIDE = "#f25c05", "#0084ff", "#9c27b0", "#e3eefa"
# Line and fill, by verdict.
TONES = {
    "accept": ("#14663a", "#edf8f1"),
    "reject": ("#ad1f1f", "#fdf0ef"),
    "review": ("#855400", "#fff7e3"),
    "unsigned": (SOFT, SHADE),
}
TOO_LITTLE = ("pore", "missing-material", "void", "missing-joint")


@dataclass(frozen=True)
class Shape:
    form: Literal["oval", "box", "line"]  # from (x, y) to (x + width, y + height)
    x: float
    y: float
    width: float
    height: float
    stroke: str | None = SOFT
    thickness: float = 1.0
    fill: str | None = None
    dashed: bool = False


@dataclass(frozen=True)
class Label:
    x: float
    y: float
    text: str
    anchor: Literal["start", "middle", "end"] = "middle"
    size: float = 12.0
    colour: str = SOFT
    bold: bool = False
    turned: bool = False
    link: str = ""


@dataclass(frozen=True)
class Drawing:
    title: str
    box: tuple[float, float, float, float]  # x, y, width and height
    picture: Picture | None  # lies under the items, cut to its frame
    items: Sequence[Shape | Label]


def map_drawing(
    picture: Picture, defects: Sequence[Defect], most_numbered: int, zones: Sequence[Zone], unit: LengthUnit
) -> Drawing:
    frame = picture.frame
    items = [*_axes(frame, unit), *(item for zone in zones for item in _zone(frame, zone))]
    markers = place_markers(frame, defects)
    for index, marker in enumerate(markers):
        # Too little material and too much differ in shape as well as colour.
        less = marker.defect.kind in TOO_LITTLE
        box = _around(marker.x, marker.y, marker.radius)
        style = LESS if less else MORE, 2 if index < most_numbered else 0.7
        items.append(Shape("oval" if less else "box", *box, *style, dashed=marker.defect.ignored))
    tags = place_tags(frame, markers[:most_numbered])
    items += [Shape("line", *tag.foot, tag.x - tag.foot[0], tag.y - tag.foot[1], WHITE, 1.2) for tag in tags]
    for tag in reversed(tags):
        items += [
            Shape("box", tag.x - tag.width / 2, tag.y - tag.height / 2, tag.width, tag.height, INK, 0.8, WHITE),
            Label(tag.x, tag.y + 4.2, str(tag.id), colour=INK, bold=True, link=f"defect-{tag.id}"),
        ]
    return Drawing("Map of the part, with its defects", _with_axes(frame), picture, items)


def ball_map(joints: Sequence[Joint], defects: Sequence[Defect], unit: LengthUnit) -> Drawing:
    missing = [defect for defect in defects if defect.kind == "missing-joint"]
    ball_mm = max(float(np.median([joint.diameter_mm for joint in joints])), 1e-6)
    centres = np.array([joint.centre_mm for joint in joints] + [defect.centre_mm for defect in missing])
    low, high = centres.min(0) - ball_mm, centres.max(0) + ball_mm
    scale = float(min(740 / (high - low)[X], 500 / (high - low)[Y], 90 / ball_mm))
    frame = Frame(X, Y, float(low[X]), float(high[Y]), scale, *((high - low)[:2] * scale).tolist())
    items = list(_axes(frame, unit))
    radius = ball_mm * scale / 2
    roomy, size = radius >= 12, min(radius * 0.55, 13)
    names: list[Shape | Label] = []

    def name(x: float, y: float, text: str, below: str, notable: bool) -> None:
        if roomy:
            names.append(Label(x, y - 0.15 * size, text, size=size, colour=INK, bold=True))
            names.append(Label(x, y + 0.9 * size, below, size=0.85 * size, colour=INK))
        elif notable:
            width = 4 + 7.5 * len(text)
            names.append(Shape("box", x - width / 2, y - radius - 14, width, 12, None, fill=WHITE))
            names.append(Label(x, y - radius - 4, text, size=10, colour=INK, bold=True))

    for joint in joints:
        x, y = frame.place(joint.centre_mm)
        faulty = joint.verdict in ("reject", "review")
        line, fill = TONES[joint.verdict or "unsigned"]
        box = _around(x, y, joint.diameter_mm * scale / 2)
        items.append(Shape("oval", *box, line, 3 if faulty else 0.8, fill, joint.verdict == "review"))
        name(x, y, joint.name, f"{joint.void_percent:.0f} %", faulty or joint.name == "A1")
    for defect in missing:
        x, y = frame.place(defect.centre_mm)
        items.append(Shape("box", *_around(x, y, radius), TONES["reject"][0], 2, dashed=True))
        name(x, y, defect.joint or "?", "no ball", True)
    for defect in defects:
        if defect.kind == "bridge":
            items.append(Shape("box", *_around(*frame.place(defect.centre_mm), 0.3 * radius), None, fill=MORE))
    return Drawing("Ball map", _with_axes(frame), None, items + names)


def slice_drawing(picture: Picture, defect: Defect, unit: LengthUnit) -> Drawing:
    frame = picture.frame
    across, up, normal = "xyz"[frame.across], "xyz"[frame.up], 3 - frame.across - frame.up
    side, half, colour = frame.width, frame.width / 2, LESS if defect.kind in TOO_LITTLE else MORE
    place = f"{across}–{up} at {'xyz'[normal]} = {unit.number(defect.centre_mm[normal])} {unit.symbol}"
    ticks = (0, half, 22, 0), (side, half, -22, 0), (half, 0, 0, 22), (half, side, 0, -22)
    items = [
        Label(0, -7, place, "start", 11),
        *(Shape("line", x, y, right, down, colour, 2) for x, y, right, down in ticks),
        *_scale_bar(frame, side + 13),
        Label(side, side + 17, f"{across} →  {up} ↑", "end", 11),
    ]
    return Drawing(f"{across}–{up} slice through {defect.kind} {defect.id}", (0, -20, side, side + 42), picture, items)


def _around(x: float, y: float, radius: float) -> tuple[float, float, float, float]:
    return x - radius, y - radius, 2 * radius, 2 * radius


def _with_axes(frame: Frame) -> tuple[float, float, float, float]:
    return -72, -12, max(frame.width, 260) + 128, frame.height + 62


def _axes(frame: Frame, unit: LengthUnit) -> Iterator[Shape | Label]:
    across, up = frame.ticks()
    yield Shape("box", 0, 0, frame.width, frame.height)
    for x, mm in across:
        yield Shape("line", x, frame.height, 0, 5)
        yield Label(x, frame.height + 19, unit.short(mm))
    for y, mm in up:
        yield Shape("line", 0, y, -5, 0)
        yield Label(-9, y + 4, unit.short(mm), "end")
    yield Label(frame.width / 2, frame.height + 38, f"x ({unit.symbol})")
    yield Label(-56, frame.height / 2, f"y ({unit.symbol})", turned=True)


def _scale_bar(frame: Frame, y: float) -> Iterator[Shape | Label]:
    length, label = frame.scale_bar()
    yield Shape("line", 0, y, length, 0, INK, 4)
    yield Label(length + 7, y + 4, label, "start", 11)


def _zone(frame: Frame, zone: Zone) -> Iterator[Shape | Label]:
    corners = [frame.place((zone.centre_mm + np.multiply(zone.size_mm, side)).tolist()) for side in (-0.5, 0.5)]
    (left, bottom), (right, top) = np.clip(corners, 0, (frame.width, frame.height)).tolist()
    if right > left and bottom > top:
        name = zone.name if len(zone.name) <= 20 else zone.name[:19] + "…"
        width = 8 + 7.0 * len(name)
        start = max(min(left, frame.width - width), 0)
        yield Shape("box", left, top, right - left, bottom - top, ZONE, 1.5, dashed=zone.ignore)
        yield Shape("box", start, top, width, 15, None, fill=ZONE)
        yield Label(start + 4, top + 11, name, "start", 11, WHITE)
