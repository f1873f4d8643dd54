"""Three slices with their markers, cursor and ruler. They share one viewpoint, which is what links them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image, ImageDraw
from textual import events
from textual.binding import Binding, BindingType
from textual.message import Message

from laminoscan._core.arrays import Float32s, Floats
from laminoscan.findings import Indication
from laminoscan.geometry import Grid
from laminoscan.io.slices import Cut, SlicePlane, Slices, Stratum, cut_through, nearest_voxel
from laminoscan.results.outlines import bounds_mm, is_outlined, outlines_mm
from laminoscan.results.report import Report
from laminoscan.results.units import LengthUnit, figure_text
from laminoscan.tui.widgets.picture import Bytes, PictureView, to_grey

SELECTED, OUTSIDE = (255, 160, 40), (22, 32, 48)
_MARKER, _CURSOR, _RULER = (255, 70, 110), (40, 200, 255), (90, 255, 120)
_ARROWS = {"left": (-1, 0), "right": (1, 0), "up": (0, 1), "down": (0, -1)}
_LEFT_BUTTON = 1
_FEWEST_VOXELS_ACROSS = 8
_CLEAR_OF_IT = 1.4  # a ring, over its indication: the blurred rim must show too


class Viewpoint:
    def __init__(self, grid: Grid, usual_window: tuple[float, float]) -> None:
        self.grid, self._usual_window = grid, usual_window
        self.slices: Slices  # once the volume is open
        self.stratum = Stratum()
        self.follows_closely = True  # each indication that is chosen is zoomed in on
        self.unit = LengthUnit.for_grid(self.grid)
        self.selected: Indication | None = None
        self.mark(())
        self.cursor_mm = self.snapped(self.grid.centre_mm)
        self.middle_mm = np.array(self.grid.centre_mm)
        self.pointer_mm: Floats | None = None  # under the mouse
        self.ruler_mm: Floats | None = None  # its other end is the cursor
        self.own_window: tuple[float, float] | None = None
        self.zoom = 1.0
        self.marked = True

    def mark(self, indications: Sequence[Indication]) -> None:
        self.indications = indications
        self.centres_mm = np.array([indication.centre_mm for indication in indications]).reshape(-1, 3)
        self.extents_mm = np.array([indication.extent_mm for indication in indications]).reshape(-1, 3)
        self.outlined = np.array([is_outlined(indication) for indication in indications], bool)

    @property
    def window(self) -> tuple[float, float]:
        """Black and white in 1/mm."""
        return self.own_window or self._usual_window

    @property
    def probe_mm(self) -> Floats:
        return self.cursor_mm if self.pointer_mm is None else self.pointer_mm

    def snapped(self, point_mm: ArrayLike) -> Floats:
        return self.grid.position_mm(nearest_voxel(self.grid, point_mm))

    def cut(self, plane: SlicePlane, pixels: tuple[int, int]) -> Cut:
        cut = cut_through(self.grid, plane, self.cursor_mm, self.middle_mm, self.zoom, pixels)
        stratum = self.stratum if plane.normal == 2 else self.stratum._replace(face=None)
        return replace(cut, index=cut.index - self.slices.level_of(stratum.face, self.cursor_mm), stratum=stratum)

    def on_cut(self, cut: Cut, point_mm: ArrayLike) -> Floats:
        """Moved along the cut's normal, into it."""
        index, moved_mm = cut.index + self.slices.level_of(cut.stratum.face, point_mm), np.array(point_mm, float)
        moved_mm[cut.plane.normal] = self.grid.position_mm([index] * 3)[cut.plane.normal]
        return moved_mm

    def point_at(self, cut: Cut, place: ArrayLike) -> Floats:
        return self.on_cut(cut, cut.point_mm(place, self.grid))

    def select(self, indication: Indication) -> None:
        self.selected = indication
        self.put_cursor(indication.centre_mm)
        self.middle_mm = self.cursor_mm.copy()
        if self.follows_closely:
            reach_mm = float(np.abs(bounds_mm(indication, self.grid) - indication.centre_mm).max())
            # An outline fills most of its close-up, so it must fit along the volume's shorter side too.
            outlined, size_mm = is_outlined(indication), self.grid.size_mm
            side_mm = max((3 if outlined else 8) * reach_mm, 24 * max(self.grid.voxel_mm))
            self.zoom_to(float(size_mm[:2].min() if outlined else size_mm.max()) / side_mm)

    def look_at(self, point_mm: ArrayLike) -> None:
        """At a place that is no indication."""
        self.selected = None
        self.put_cursor(point_mm)
        self.middle_mm = self.cursor_mm.copy()

    def put_cursor(self, point_mm: ArrayLike) -> None:
        self.cursor_mm, self.pointer_mm = self.snapped(point_mm), None

    def put_cursor_in(self, cut: Cut, point_mm: ArrayLike) -> None:
        """The other slices follow it; this one stays still while it is in sight."""
        self.put_cursor(point_mm)
        self.middle_mm = self.cursor_mm.copy()
        place = cut.place(self.cursor_mm)
        if np.all((place >= 0) & (place < cut.pixels)):
            self.middle_mm[list(cut.plane[:2])] = cut.middle_mm

    def move_cursor(self, cut: Cut, across: int, up: int, through: int) -> None:
        """Across and up by pixels, but at least by voxels; through by slices."""
        point_mm = self.cursor_mm.copy()
        for axis, steps in zip(cut.plane[:2], (across, up), strict=True):
            point_mm[axis] += steps * max(self.grid.voxel_mm[axis], cut.pixel_mm)
        self.put_cursor_in(cut, self.on_cut(replace(cut, index=cut.index + through), point_mm))

    def pan(self, cut: Cut, across_px: float, up_px: float) -> None:
        self.middle_mm[list(cut.plane[:2])] = np.multiply((across_px, up_px), cut.pixel_mm) + cut.middle_mm

    def zoom_to(self, zoom: float) -> None:
        self.zoom = max(min(zoom, max(self.grid.shape) / _FEWEST_VOXELS_ACROSS), 1.0)
        self.middle_mm = self.cursor_mm.copy()

    def change_window(self, widen: float, lift: float) -> None:
        """Multiply its width by `widen`, and raise its level by `lift` widths."""
        low, high = self.window
        level, half = (low + high) / 2 + lift * (high - low), (high - low) / 2 * widen
        if 1e-6 * abs(level) < half < 1e9:
            self.own_window = level - half, level + half

    def readout(self, point_mm: Floats, value_per_mm: float) -> str:
        unit = self.unit
        place = "  ".join(f"{name} {unit.number(mm)}" for name, mm in zip("xyz", point_mm, strict=True))
        value = f"{figure_text(value_per_mm)} /mm" if math.isfinite(value_per_mm) else "no value"
        text = f"{place} {unit.symbol} │ {value}"
        if self.ruler_mm is not None:
            return f"{text} │ ruler {unit.number(math.dist(self.ruler_mm, self.cursor_mm))} {unit.symbol}"
        return f"{text} │ window {' to '.join(map(figure_text, self.window))}"


class ResultViewpoint(Viewpoint):
    def __init__(self, report: Report) -> None:
        super().__init__(report.grid.grid(), (0, 1))
        self.take(report)

    def take(self, report: Report) -> None:
        """Of the same volume, but perhaps with other indications."""
        self.report = report
        self.mark(report.defects)

    @property
    def window(self) -> tuple[float, float]:
        """Until the operator sets it, it suits the selected indication."""
        sound = self.report.attenuation_per_mm
        contrast = (self.selected and self.selected.contrast_per_mm) or sound / 2
        reach = max(1.25 * abs(contrast), 6 * self.report.noise_per_mm) or 1.0
        return self.own_window or (sound - reach, sound + reach)


class SlicePane(PictureView, can_focus=True):
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding(modifier + key, f"{action}{way}", f"{name} {key}", show=False, tooltip=tip)
        for modifier, action, name, tip in (
            ("", "move", "Cursor", "The other slices follow"),
            ("shift+", "pan", "Pan", "Shift a zoomed slice"),
        )
        for key, way in _ARROWS.items()
    ]

    class Moved(Message):
        """The viewpoint, or the pane's size, has changed."""

    class Enlarge(Message):
        """It was double-clicked."""

    @dataclass
    class Picked(Message):
        indication: Indication

    def __init__(self, view: Viewpoint, plane: SlicePlane) -> None:
        super().__init__(id="xyz"[plane.across] + "xyz"[plane.up], classes="panel")
        self.view, self.plane = view, plane
        self.border_title = "Reading…"
        self.loaded: tuple[Cut, Float32s] | None = None
        self._held: tuple[int, Floats] | None = None  # the button, and where the mouse last was
        self._dragged = False

    @property
    def cut(self) -> Cut:
        """What it should show now."""
        return self.view.cut(self.plane, self.pixels)

    @property
    def _dot_px(self) -> int:
        return max(self.cell_pixels[0] // 4, 1)

    def repaint(self) -> None:
        if self.loaded is None:
            return
        cut, values = self.loaded
        image = _paint(self.view, cut, values, self._dot_px)
        if self.image is None or not np.array_equal(image, self.image):
            self.show(image)
        across, up, normal = ("xyz"[axis] for axis in self.plane)
        count = self.view.grid.shape[2 - self.plane.normal]
        index = cut.index + self.view.slices.level_of(cut.stratum.face, self.view.cursor_mm)
        below = " · ".join(filter(None, (str(cut.stratum), f"pixel {figure_text(cut.pixel_mm, 2)} mm")))
        titles = f"{across}→{up}↑ {normal} {index + 1}/{count}", below if self.has_class("-main") else ""
        if titles != (self.border_title, self.border_subtitle):  # setting one draws the whole pane again
            self.border_title, self.border_subtitle = titles

    def action_move(self, across: int, up: int, through: int = 0) -> None:
        self.view.move_cursor(self.cut, across, up, through)
        self.post_message(self.Moved())

    def action_pan(self, across: int, up: int) -> None:
        self.view.pan(self.cut, across * self.pixels[0] / 5, up * self.pixels[1] / 5)
        self.post_message(self.Moved())

    def on_resize(self) -> None:
        self.post_message(self.Moved())

    def on_mouse_down(self, event: events.MouseDown) -> None:
        self._held, self._dragged = (event.button, self._place(event)), False
        self.capture_mouse()

    def on_mouse_up(self, event: events.MouseUp) -> None:
        self.release_mouse()
        held, self._held = self._held, None
        if held and held[0] == _LEFT_BUTTON and not self._dragged:
            self._point_at(self._place(event))

    def on_mouse_move(self, event: events.MouseMove) -> None:
        place, view = self._place(event), self.view
        if self._held is None:
            point_mm = view.point_at(self.cut, place)
            inside = np.all((view.grid.low_mm <= point_mm) & (point_mm <= view.grid.high_mm))
            view.pointer_mm = view.snapped(point_mm) if inside else None
        elif (shift := place - self._held[1]).any():
            self._held, self._dragged = (self._held[0], place), True
            if self._held[0] != _LEFT_BUTTON:
                view.change_window(4 ** (shift[0] / self.pixels[0]), shift[1] / self.pixels[1])
            elif view.ruler_mm is not None:
                view.put_cursor_in(self.cut, view.point_at(self.cut, place))
            else:
                view.pan(self.cut, -shift[0], shift[1])
        self.post_message(self.Moved())

    def on_leave(self) -> None:
        self.view.pointer_mm = None
        self.post_message(self.Moved())

    def on_click(self, event: events.Click) -> None:
        if event.chain == 2:
            self.post_message(self.Enlarge())

    def on_mouse_scroll_up(self, event: events.MouseScrollUp) -> None:
        self._roll(event, 1)

    def on_mouse_scroll_down(self, event: events.MouseScrollDown) -> None:
        self._roll(event, -1)

    def _roll(self, event: events.MouseEvent, way: int) -> None:
        event.stop()
        if event.ctrl:
            self.view.zoom_to(self.view.zoom * 1.5**way)
            self.post_message(self.Moved())
        else:
            self.action_move(0, 0, way)

    def _place(self, event: events.MouseEvent) -> Floats:
        """The middle of the cell; with half cells, of its upper pixel."""
        cell = np.array(event.screen_offset - self.content_region.offset)
        return cell * self.cell_pixels + np.subtract(self.cell_pixels, 1) // 2 + 0.5

    def _point_at(self, place: Floats) -> None:
        from skimage.measure import points_in_poly

        view, cut = self.view, self.cut
        rings = _markers(view, cut, self._dot_px) if view.marked and view.ruler_mm is None else []
        hits = [(far, index) for index, at, radius in rings if (far := math.dist(at + 0.5, place)) <= radius]
        for index, lines in _outlines(view, cut, self._dot_px) if view.marked and view.ruler_mm is None else []:
            if any(points_in_poly([place], line)[0] for line in lines):
                hits.append((math.inf, index))  # a ring within it is the smaller target
        if hits and (indication := view.indications[min(hits)[1]]) is not view.selected:
            self.post_message(self.Picked(indication))
        else:
            view.put_cursor_in(cut, view.point_at(cut, place))
            self.post_message(self.Moved())


def _markers(view: Viewpoint, cut: Cut, dot_px: int) -> list[tuple[int, Floats, int]]:
    """(index in the report, pixel, radius) of each indication that this slice cuts and shows."""
    places = np.floor(cut.place(view.centres_mm))
    radii = np.rint(_CLEAR_OF_IT * view.extents_mm[:, list(cut.plane[:2])].max(axis=1) / 2 / cut.pixel_mm) + 2 * dot_px
    in_sight = np.all(abs(places - np.divide(cut.pixels, 2)) <= np.divide(cut.pixels, 2) + radii[:, None], axis=1)
    shown = np.flatnonzero(in_sight & ~view.outlined & _are_cut(view, cut))
    return [(int(index), places[index], int(min(radii[index], 10_000))) for index in shown]


def _are_cut(view: Viewpoint, cut: Cut) -> np.ndarray:
    normal, centres_mm = cut.plane.normal, view.centres_mm
    places_mm = centres_mm if cut.stratum.face else [view.cursor_mm]
    depths_mm, voxel_mm = [view.on_cut(cut, each)[normal] for each in places_mm], view.grid.voxel_mm[normal]
    reach_mm = np.maximum(view.extents_mm[:, normal], voxel_mm) + (cut.stratum.voxels - 1) * voxel_mm
    return np.asarray(abs(centres_mm[:, normal] - depths_mm) <= 0.501 * reach_mm)  # a tie marks both slices


def _outlines(view: Viewpoint, cut: Cut, dot_px: int) -> Iterator[tuple[int, list[Floats]]]:
    """(index in the report, closed lines in pixels) of each indication that has an outline in place of a ring."""
    layer = cut.index if cut.stratum.voxels == 1 and not cut.stratum.face else None
    for index in np.flatnonzero(view.outlined & (layer is not None or _are_cut(view, cut))).tolist():
        margin_mm = max(1.5 * dot_px * cut.pixel_mm, min(view.grid.voxel_mm))
        lines = outlines_mm(view.indications[index], view.grid, cut.plane.normal, layer, margin_mm)
        yield index, [cut.place(line) for line in lines]


def _paint(view: Viewpoint, cut: Cut, values: Float32s, dot_px: int) -> Bytes:
    """`dot_px` is the width of a line."""
    plain = np.repeat(to_grey(values, *view.window)[..., None], 3, axis=2)
    plain[np.isnan(values)] = OUTSIDE
    image = Image.fromarray(plain)
    pen = ImageDraw.Draw(image)
    x, y = np.floor(cut.place(view.cursor_mm)).tolist()
    rings = _markers(view, cut, dot_px) if view.marked else []
    if view.ruler_mm is not None:
        pen.line([*np.floor(cut.place(view.ruler_mm)).tolist(), x, y], _RULER, dot_px)
    indications = view.indications
    # On the chosen indication's centre, its ring stands for the cursor, which would hide it.
    on_indication = view.selected and np.array_equal(view.cursor_mm, view.snapped(view.selected.centre_mm))
    if view.marked and not on_indication:
        for right, down in ((1, 0), (-1, 0), (0, 1), (0, -1)):
            pen.line([(x + right * far * dot_px, y + down * far * dot_px) for far in (2, 4)], _CURSOR, dot_px)
    for index, lines in _outlines(view, cut, dot_px) if view.marked else []:
        for line in lines:
            pen.line(
                np.floor(line).ravel().tolist(), SELECTED if indications[index] is view.selected else _MARKER, dot_px
            )
    for index, place, radius in sorted(rings, key=lambda ring: indications[ring[0]] is view.selected):
        colour = SELECTED if indications[index] is view.selected else _MARKER
        pen.ellipse([*(place - radius).tolist(), *(place + radius).tolist()], outline=colour, width=dot_px)
    painted = np.array(image)
    # A neighbour's ring must not hide an indication that is a single pixel.
    for _, (column, row), _ in rings:
        if 0 <= column < cut.pixels[0] and 0 <= row < cut.pixels[1]:
            painted[int(row), int(column)] = plain[int(row), int(column)]
    return painted
