"""The report's figures as plain shapes, which the page and the PDF both draw. Units run right and down."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from laminoscan.acceptance.settings import Zone
from laminoscan.findings import Cluster, Findings, Indication, Joint, Motion, Porosity, Wall
from laminoscan.geometry import Grid
from laminoscan.io.slices import nearest_voxel
from laminoscan.results.outlines import is_outlined, outlines_mm
from laminoscan.results.pictures import Picture, PictureFrame, ThicknessScale, X, Y, Z
from laminoscan.results.units import LengthUnit, figure_text, round_length

INK, SOFT, LINE, SHADE, WHITE = "#18212f", "#566173", "#dde2e9", "#f5f7fa", "#ffffff"
LESS, MORE, OUTSIDE = "#f25c05", "#0084ff", "#e3eefa"  # too little material, too much, and no volume
# Line and fill, by verdict.
TONES = {
    "accept": ("#14663a", "#edf8f1"),
    "reject": ("#ad1f1f", "#fdf0ef"),
    "review": ("#855400", "#fff7e3"),
    "not-evaluable": ("#5b2d90", "#f5f0fb"),
    "unsigned": (SOFT, SHADE),
}
TOO_LITTLE = (
    *("pore", "crack", "wall-loss", "missing-material", "void"),
    *("missing-joint", "open-joint", "insufficient-solder", "missing-component"),
)

_ZONE, _DOUBT, _CLUSTER, _AREA = "#9c27b0", "#c9d0db", "#ffd600", "#00c9a7"
_MARGIN = 5.0  # between a mask and its outline
_SCALE_STEPS = 64
_MOST_DOTS = 2000
_TAG_HEIGHT = 17.0
# A tag tries these places beside its marker: the nearest first, and the upper right first among those.
_GAPS = np.repeat([3.0, 16.0, 32.0, 52.0], 8)
_ANGLES = np.tile(np.radians([-45, -135, 45, 135, 0, 180, -90, 90]), 4)


@dataclass(frozen=True)
class DrawnOutline:
    form: Literal["oval", "box", "line", "polygon"]  # from (x, y) to (x + width, y + height)
    x: float
    y: float
    width: float
    height: float
    stroke: str | None = SOFT
    thickness: float = 1.0
    fill: str | None = None
    dashed: bool = False
    corners: Sequence[tuple[float, float]] = ()  # of a polygon, in place of its box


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
    items: Sequence[DrawnOutline | Label]


@dataclass(frozen=True)
class Marker:
    indication: Indication
    x: float
    y: float
    radius: float
    outlines: Sequence[DrawnOutline] = ()  # in place of a circle; its tag then starts from one of their corners


@dataclass(frozen=True)
class Tag:
    """An indication's number, in a box with a line to its marker."""

    id: int
    x: float
    y: float
    width: float
    height: float
    foot: tuple[float, float]


def map_drawing(
    picture: Picture,
    indications: Sequence[Indication],
    grid: Grid,
    most_numbered: int,
    zones: Sequence[Zone],
    unit: LengthUnit,
    clusters: Sequence[Cluster] = (),
    porosity: Porosity | None = None,
) -> Drawing:
    """The part's map with its zones and a marker for each indication. The first `most_numbered` get a tag."""
    frame = picture.frame
    items = [*_axes(frame, unit), *(item for zone in zones for item in _zone(frame, zone))]
    if porosity:
        (x, y), (width, height) = (
            frame.place(porosity.worst_centre_mm),
            np.multiply(porosity.window_mm, frame.units_per_mm),
        )
        items.append(DrawnOutline("box", x - width / 2, y - height / 2, width, height, _AREA, 2))
    for cluster in clusters:
        (x, y), radius = frame.place(cluster.centre_mm), 12 + cluster.enclosing_diameter_mm / 2 * frame.units_per_mm
        items.append(DrawnOutline("oval", *_around(x, y, radius), _CLUSTER, 1.5))
        foot = min(y + radius, frame.height - 8)
        items.append(DrawnOutline("box", x - 14, foot - 7, 28, 14, None, fill=_CLUSTER))
        items.append(Label(x, foot + 4, f"C{cluster.id}", size=11, colour=INK, bold=True))
    items += _marked(frame, indications, grid, most_numbered)
    return Drawing("Map of the part, with its indications", _with_axes(frame), picture, items)


def overview_drawing(picture: Picture, findings: Findings, unit: LengthUnit) -> Drawing:
    """The whole part, with each position's volume and a dot for each indication."""
    frame, names = picture.frame, list[DrawnOutline | Label]()
    items = list(_axes(frame, unit))

    def box(area_mm: Sequence[float], stroke: str, thickness: float) -> DrawnOutline:
        (left, bottom), (right, top) = frame.place(area_mm[:2]), frame.place(area_mm[2:])
        return DrawnOutline("box", left, top, right - left, bottom - top, stroke, thickness)

    for each in findings.positions:
        colour = _AREA if each.evaluable else _ZONE
        items.append(
            shape := replace(box(each.area_mm, colour, 1.2 if each.evaluable else 3), dashed=not each.evaluable)
        )
        if (width := 6 + 6.5 * len(each.scan)) < shape.width or not each.evaluable:
            x, y = shape.x + shape.width / 2, shape.y + shape.height / 2
            names.append(DrawnOutline("box", x - width / 2, y - 7, width, 14, colour, fill=WHITE))
            names.append(Label(x, y + 4, each.scan, size=11, colour=INK))
    if findings.whole_part:
        items.append(box(findings.whole_part.outline_mm, INK, 2.5))
    for found in findings.defects[:_MOST_DOTS]:
        fill = LESS if found.kind in TOO_LITTLE else MORE
        names.append(DrawnOutline("oval", *_around(*frame.place(found.centre_mm), 3.5), WHITE, 0.8, fill))
    return Drawing("The whole part, and where it was scanned", _with_axes(frame), picture, items + names)


def thickness_drawing(
    picture: Picture,
    scale: ThicknessScale,
    wall: Wall | None,
    losses: Sequence[Indication],
    grid: Grid,
    unit: LengthUnit,
) -> Drawing:
    """With a scale at its right, its wall losses, and a cross where it is thinnest and thickest."""
    frame, span_mm = picture.frame, scale.most_mm - scale.least_mm
    left, height = frame.width + 18, max(frame.height, 160)
    items = [*_axes(frame, unit), *_marked(frame, losses, grid, len(losses), INK)]
    middles_mm = scale.most_mm - (np.arange(_SCALE_STEPS) + 0.5) * span_mm / _SCALE_STEPS
    for step, colour in enumerate(scale.colours(middles_mm)):
        top = step * height / _SCALE_STEPS  # each runs to the bottom, so that no seam shows between them
        items.append(DrawnOutline("box", left, top, 16, height - top, None, fill=f"#{colour.tobytes().hex()}"))
    items.append(DrawnOutline("box", left, 0, 16, height))
    step_mm = round_length(span_mm * 90 / height)
    for number in range(math.ceil(scale.least_mm / step_mm), math.floor(scale.most_mm / step_mm) + 1):
        y = (scale.most_mm - number * step_mm) / span_mm * height
        items += [
            DrawnOutline("line", left + 16, y, 4, 0),
            Label(left + 23, y + 4, unit.short(number * step_mm), "start"),
        ]
    items.append(Label(left + 74, height / 2, f"thickness ({unit.symbol})", turned=True))
    for word, place_mm in (("min", wall.least_at_mm), ("max", wall.greatest_at_mm)) if wall else ():
        x, y = frame.place(place_mm)
        for colour, thickness in ((WHITE, 3.5), (INK, 1.5)):
            items += [DrawnOutline("line", *arm, colour, thickness) for arm in ((x - 6, y, 12, 0), (x, y - 6, 0, 12))]
        x, y = x + (24 if x < frame.width - 44 else -24), min(max(y, 8), frame.height - 8)
        items += [
            DrawnOutline("box", x - 15, y - 7, 30, 14, None, fill=WHITE),
            Label(x, y + 4, word, size=11, colour=INK),
        ]
    return Drawing("Thickness of the wall", (-72, -12, frame.width + 174, height + 62), picture, items)


def _marked(
    frame: PictureFrame, indications: Sequence[Indication], grid: Grid, most_numbered: int, ink: str | None = None
) -> Iterator[DrawnOutline | Label]:
    markers = place_markers(frame, indications, grid)
    for index, marker in enumerate(markers):
        # Too little material and too much differ in shape as well as colour.
        less = marker.indication.kind in TOO_LITTLE
        for shape in marker.outlines or [
            DrawnOutline("oval" if less else "box", *_around(marker.x, marker.y, marker.radius))
        ]:
            stroke, thickness = ink or (LESS if less else MORE), 2 if index < most_numbered else 0.7
            yield replace(shape, stroke=stroke, thickness=thickness, dashed=marker.indication.ignored)
    tags = place_tags(frame, markers[:most_numbered])
    for tag in tags:
        yield DrawnOutline("line", *tag.foot, tag.x - tag.foot[0], tag.y - tag.foot[1], ink or WHITE, 1.2)
    for tag in reversed(tags):
        yield DrawnOutline("box", tag.x - tag.width / 2, tag.y - tag.height / 2, tag.width, tag.height, INK, 0.8, WHITE)
        yield Label(tag.x, tag.y + 4.2, str(tag.id), colour=INK, bold=True, link=f"defect-{tag.id}")


def _polygons(
    frame: PictureFrame, indication: Indication, grid: Grid, colour: str = LESS, index: int | None = None
) -> list[DrawnOutline]:
    """Around its mask in one slice, or else around all of it."""
    lines = outlines_mm(indication, grid, X + Y + Z - frame.across - frame.up, index, _MARGIN / frame.units_per_mm)
    return [
        DrawnOutline("polygon", 0, 0, 0, 0, colour, 1.5, corners=[frame.place(point) for point in line.tolist()])
        for line in lines
    ]


def layer_drawing(
    picture: Picture, name: str, indications: Sequence[Indication], grid: Grid, unit: LengthUnit
) -> Drawing:
    frame = picture.frame
    items = [
        Label(0, -7, name, "start", 12, INK, bold=True),
        *_marked(frame, indications, grid, len(indications)),
        *_scale_bar(frame, frame.height + 13),
        Label(frame.width, frame.height + 17, "x →  y ↑", "end", 11),
    ]
    return Drawing(f"Layer {name}", (0, -22, frame.width, frame.height + 44), picture, items)


def joints_map(joints: Sequence[Joint], indications: Sequence[Indication], unit: LengthUnit) -> Drawing:
    """Each joint with its verdict, seen along z. Where they are too small for words, only the notable are named."""
    listed = {joint.name for joint in joints}
    missing = [each for each in indications if each.kind == "missing-joint" and each.joint not in listed]
    widths_mm = np.array([joint.land_mm[1] if joint.land_mm else joint.diameter_mm for joint in joints]).clip(1e-6)
    usual_mm = float(np.median(widths_mm))
    centres = np.array([joint.centre_mm for joint in joints] + [indication.centre_mm for indication in missing])
    reaches_mm = np.array([_reach_mm(joint) for joint in joints] + [(usual_mm / 2,) * 2] * len(missing))
    low, high = (centres[:, :2] - reaches_mm).min(0) - usual_mm, (centres[:, :2] + reaches_mm).max(0) + usual_mm
    scale = float(min(740 / (high - low)[X], 560 / (high - low)[Y], 90 / usual_mm))
    frame = PictureFrame(X, Y, float(low[X]), float(high[Y]), scale, *((high - low) * scale).tolist())
    items, names = list(_axes(frame, unit)), list[DrawnOutline | Label]()

    def tag(x: float, y: float, text: str, colour: str = INK) -> None:
        width = 4 + 7.0 * len(text)
        names.append(DrawnOutline("box", x - width / 2, y - 13, width, 12, None, fill=WHITE))
        names.append(Label(x, y - 3, text, size=10, colour=colour, bold=True))

    def name(x: float, y: float, radius: float, text: str, below: str, notable: bool) -> None:
        if (size := min(radius * 0.55, 13)) >= 6:
            names.append(Label(x, y + (-0.15 if below else 0.35) * size, text, size=size, colour=INK, bold=True))
            names.extend([Label(x, y + 0.9 * size, below, size=0.85 * size, colour=INK)] if below else [])
        elif notable:
            tag(x, y - radius, text)

    for component in dict.fromkeys(joint.component for joint in joints if joint.component and joint.side):
        own = np.array([joint.component == component for joint in joints] + [False] * len(missing))
        left, bottom = frame.place((centres[own, :2] - reaches_mm[own]).min(0).tolist())
        right, top = frame.place((centres[own, :2] + reaches_mm[own]).max(0).tolist())
        whole = [each.kind.removesuffix("-component") for each in indications if each.component == component]
        state = next((f" {word}" for word in whole if word in ("missing", "misplaced")), "")
        colour = TONES["reject"][0] if state else SOFT
        items.append(DrawnOutline("box", left - 3, top - 3, right - left + 6, bottom - top + 6, colour, 0.6))
        tag((left + right) / 2, top - 3, component + state, colour if state else INK)
    for joint, width_mm in zip(joints, widths_mm.tolist(), strict=True):
        (x, y), faulty = frame.place(joint.centre_mm), joint.verdict in ("reject", "review")
        line, fill = TONES[joint.verdict or "unsigned"]
        shape = DrawnOutline("oval", *_around(x, y, width_mm * scale / 2), line, 2.5 if faulty else 0.8, fill)
        if joint.type in ("pad", "lead", "chip"):
            shape = replace(shape, form="polygon", corners=[frame.place(each) for each in _land_corners_mm(joint)])
        items.append(replace(shape, dashed=joint.verdict == "review"))
        share = joint.void_percent if joint.has_void_share else joint.fill_percent
        pin, is_blamed = joint.pin or joint.name, bool(joint.reasons) if joint.side else faulty
        name(
            x, y, width_mm * scale / 2, pin, "" if share is None else f"{share:.0f} %", is_blamed or joint.name == "A1"
        )
    for indication in missing:
        x, y = frame.place(indication.centre_mm)
        items.append(DrawnOutline("box", *_around(x, y, usual_mm * scale / 2), TONES["reject"][0], 2, dashed=True))
        name(x, y, usual_mm * scale / 2, (indication.joint or "?").rpartition(".")[2], "no ball", True)
    for indication in (each for each in indications if each.kind == "bridge"):
        items.append(
            DrawnOutline("box", *_around(*frame.place(indication.centre_mm), 0.15 * usual_mm * scale), None, fill=MORE)
        )
    return Drawing("Map of the joints", _with_axes(frame), None, items + names)


def _land_corners_mm(joint: Joint) -> list[tuple[float, float]]:
    length_mm, width_mm = joint.land_mm or (joint.diameter_mm,) * 2
    corners = (np.array([-1, 1, 1, -1]) * length_mm + np.array([-1j, -1j, 1j, 1j]) * width_mm) / 2
    corners = complex(*joint.centre_mm[:2]) + corners * np.exp(1j * math.radians(joint.direction_deg or 0))
    return [(corner.real, corner.imag) for corner in corners.tolist()]


def _reach_mm(joint: Joint) -> tuple[float, float]:
    if joint.type == "through-hole":
        return (joint.diameter_mm / 2,) * 2
    x_mm, y_mm = np.ptp(_land_corners_mm(joint), axis=0) / 2
    return x_mm, y_mm


def slice_drawing(picture: Picture, indication: Indication, grid: Grid, unit: LengthUnit) -> Drawing:
    """A slice with a mark at each edge that points to the indication, and a scale bar."""
    frame = picture.frame
    across, up, normal = "xyz"[frame.across], "xyz"[frame.up], 3 - frame.across - frame.up
    side, colour = frame.width, LESS if indication.kind in TOO_LITTLE else MORE
    place = f"{across}–{up} at {'xyz'[normal]} = {unit.number(indication.centre_mm[normal])} {unit.symbol}"
    items = [
        Label(0, -7, place, "start", 11),
        *ticks(frame, colour),
        *_scale_bar(frame, side + 13),
        Label(side, side + 17, f"{across} →  {up} ↑", "end", 11),
    ]
    if is_outlined(indication):
        index = nearest_voxel(grid, indication.centre_mm)[2 - normal]
        items += [replace(each, thickness=1.2, dashed=True) for each in _polygons(frame, indication, grid, colour)]
        items += _polygons(frame, indication, grid, colour, index)
    title = f"{across}–{up} slice through {indication.kind} {indication.id}"
    return Drawing(title, (0, -20, side, side + 42), picture, items)


def ticks(frame: PictureFrame, colour: str = LESS) -> list[DrawnOutline]:
    """At each edge of a square frame, pointing to its middle."""
    side, half = frame.width, frame.width / 2
    ends = (0, half, 22, 0), (side, half, -22, 0), (half, 0, 0, 22), (half, side, 0, -22)
    return [DrawnOutline("line", x, y, right, down, colour, 2) for x, y, right, down in ends]


def plain_drawing(picture: Picture, title: str, axes: str = "", marks: Sequence[DrawnOutline] = ()) -> Drawing:
    """With its title above, and a scale bar and its axes below."""
    frame = picture.frame
    axes = axes or f"{'xyz'[frame.across]} →  {'xyz'[frame.up]} ↑"
    width = max(frame.width, 240)
    items = [Label(0, -7, title, "start", 11), *marks, *_scale_bar(frame, frame.height + 13)]
    items.append(Label(width, frame.height + 17, axes, "end", 11))
    return Drawing(title, (0, -20, width, frame.height + 42), picture, items)


def profile_drawing(values_per_mm: Sequence[float], length_mm: float, unit: LengthUnit) -> Drawing:
    width, height, low, high = 400.0, 200.0, min(*values_per_mm, 0), max(*values_per_mm, 1e-9)
    xs = np.linspace(0, width, len(values_per_mm))
    ys = (high - np.array(values_per_mm)) / (high - low) * height
    items: list[DrawnOutline | Label] = [DrawnOutline("box", 0, 0, width, height)]
    items += [DrawnOutline("line", *step, INK, 1.3) for step in zip(xs, ys, np.diff(xs), np.diff(ys), strict=False)]
    items += [Label(-7, y, figure_text(value), "end") for y, value in ((8, high), (height, low))]
    items += [Label(0, height + 17, "0"), Label(width, height + 17, f"{unit.number(length_mm)} {unit.symbol}", "end")]
    items.append(Label(-24, height / 2, "1/mm", turned=True))
    return Drawing("Attenuation along the line", (-70, -20, width + 70, height + 42), None, items)


def motion_drawing(motion: Motion) -> Drawing:
    """The shifts along u and along v, one above the other, by the projection's number."""
    shifts, doubts, width, height = np.array(motion.shifts_px), np.array(motion.uncertainties_px), 740.0, 110.0
    top_px = _round_up(float(np.abs(shifts).max()))
    xs, scale = (np.arange(len(shifts)) + 0.5) * width / len(shifts), height / 2 / top_px
    items: list[DrawnOutline | Label] = []
    for axis, (name, colour) in enumerate((("u", MORE), ("v", LESS))):
        top = axis * (height + 22)
        middle, bar = top + height / 2, min(width / len(shifts), 6)
        ys = middle - scale * shifts[:, axis]
        ends = np.clip([ys - scale * doubts[:, axis], ys + scale * doubts[:, axis]], top, top + height)
        items += [DrawnOutline("line", x, y, 0, end - y, _DOUBT, bar) for x, y, end in zip(xs, *ends, strict=True)]
        items += [DrawnOutline("box", 0, top, width, height), DrawnOutline("line", 0, middle, width, 0, SOFT, 0.5)]
        steps = zip(xs, ys, np.diff(xs), np.diff(ys), strict=False)
        items += [DrawnOutline("line", *step, colour, 1.3) for step in steps]
        for px in (-top_px, 0, top_px):
            items.append(Label(-7, middle - scale * px + 4, f"{px:g}".replace("-", "−"), "end"))
        items.append(Label(-44, middle, f"along {name} (px)", turned=True))
    bottom, every = 2 * height + 22, max(round(_round_up(len(shifts) / 8)), 1)
    for number in {1: None} | dict.fromkeys(range(every, len(shifts) + 1, every)):
        items += [DrawnOutline("line", xs[number - 1], bottom, 0, 5), Label(xs[number - 1], bottom + 19, str(number))]
    items.append(Label(width / 2, bottom + 38, "projection"))
    return Drawing("The shift of each projection", (-72, -12, width + 128, bottom + 62), None, items)


def _round_up(value: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(max(value, 1e-3)))
    return next(step * power for step in (1, 2, 5, 10) if step * power >= value)


def place_markers(frame: PictureFrame, indications: Sequence[Indication], grid: Grid) -> list[Marker]:
    """Each is a little wider than its indication, so that it hides none of it."""
    least = 7.0 if len(indications) <= 100 else 3.0

    def marker(indication: Indication) -> Marker:
        if is_outlined(indication) and (outlines := _polygons(frame, indication, grid)):
            x, y = max((corner for each in outlines for corner in each.corners), key=lambda at: at[0] - at[1])
            return Marker(indication, x, y, 0, outlines)
        return Marker(
            indication, *frame.place(indication.centre_mm), least + indication.size_mm / 2 * frame.units_per_mm
        )

    return list(map(marker, indications))


def place_tags(frame: PictureFrame, markers: Sequence[Marker]) -> list[Tag]:
    """Keep each number inside the map, off the other numbers, and if possible off the markers."""
    circles = np.reshape([(marker.x, marker.y, marker.radius) for marker in markers], (-1, 3))
    boxes = np.empty((len(markers), 3))
    tags: list[Tag] = []
    for marker in markers:
        width = 10.0 + 7.0 * len(str(marker.indication.id))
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
        tags.append(Tag(marker.indication.id, tag_x, tag_y, width, _TAG_HEIGHT, foot))
    return tags


def _around(x: float, y: float, radius: float) -> tuple[float, float, float, float]:
    return x - radius, y - radius, 2 * radius, 2 * radius


def _with_axes(frame: PictureFrame) -> tuple[float, float, float, float]:
    return -72, -12, max(frame.width, 260) + 128, frame.height + 62


def _axes(frame: PictureFrame, unit: LengthUnit) -> Iterator[DrawnOutline | Label]:
    across, up = frame.ticks()
    yield DrawnOutline("box", 0, 0, frame.width, frame.height)
    for x, mm in across:
        yield DrawnOutline("line", x, frame.height, 0, 5)
        yield Label(x, frame.height + 19, unit.short(mm))
    for y, mm in up:
        yield DrawnOutline("line", 0, y, -5, 0)
        yield Label(-9, y + 4, unit.short(mm), "end")
    yield Label(frame.width / 2, frame.height + 38, f"{'xyz'[frame.across]} ({unit.symbol})")
    yield Label(-56, frame.height / 2, f"{'xyz'[frame.up]} ({unit.symbol})", turned=True)


def _scale_bar(frame: PictureFrame, y: float) -> Iterator[DrawnOutline | Label]:
    length, label = frame.scale_bar()
    yield DrawnOutline("line", 0, y, length, 0, INK, 4)
    yield Label(length + 7, y + 4, label, "start", 11)


def _zone(frame: PictureFrame, zone: Zone) -> Iterator[DrawnOutline | Label]:
    corners = [frame.place((zone.centre_mm + np.multiply(zone.size_mm, side)).tolist()) for side in (-0.5, 0.5)]
    (left, bottom), (right, top) = np.clip(corners, 0, (frame.width, frame.height)).tolist()
    if right > left and bottom > top:
        name = zone.name if len(zone.name) <= 20 else zone.name[:19] + "…"
        width = 8 + 7.0 * len(name)
        start = max(min(left, frame.width - width), 0)
        yield DrawnOutline("box", left, top, right - left, bottom - top, _ZONE, 1.5, dashed=zone.ignore)
        yield DrawnOutline("box", start, top, width, 15, None, fill=_ZONE)
        yield Label(start + 4, top + 11, name, "start", 11, WHITE)
