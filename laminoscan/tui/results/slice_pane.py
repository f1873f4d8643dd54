"""One of the three slices, and what the arrows and the mouse do in it."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from textual import events
from textual.binding import Binding, BindingType
from textual.message import Message

from laminoscan.ground.arrays import Float32s, Floats
from laminoscan.inspection.findings import Defect
from laminoscan.report.units import figure_text
from laminoscan.tui.results.overlay import markers, paint
from laminoscan.tui.results.viewpoint import Viewpoint
from laminoscan.tui.widgets.picture import Picture
from laminoscan.volume.slices import Cut, Plane

_ARROWS = {"left": (-1, 0), "right": (1, 0), "up": (0, 1), "down": (0, -1)}
_LEFT_BUTTON = 1


class SlicePane(Picture, can_focus=True):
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
        defect: Defect

    def __init__(self, view: Viewpoint, plane: Plane) -> None:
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
        image = paint(self.view, cut, values, self._dot_px)
        if self.image is None or not np.array_equal(image, self.image):
            self.show(image)
        across, up, normal = ("xyz"[axis] for axis in self.plane)
        count = self.view.grid.shape[2 - self.plane.normal]
        titles = f"{across}→ {up}↑  {normal} {cut.index + 1}/{count}", f"pixel {figure_text(cut.pixel_mm, 2)} mm"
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
            point_mm = self.cut.point_mm(place, view.grid)
            inside = np.all((view.grid.low_mm <= point_mm) & (point_mm <= view.grid.high_mm))
            view.pointer_mm = view.snapped(point_mm) if inside else None
        elif (shift := place - self._held[1]).any():
            self._held, self._dragged = (self._held[0], place), True
            if self._held[0] != _LEFT_BUTTON:
                view.change_window(4 ** (shift[0] / self.pixels[0]), shift[1] / self.pixels[1])
            elif view.ruler_mm is not None:
                view.put_cursor_in(self.cut, self.cut.point_mm(place, view.grid))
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
        view, cut = self.view, self.cut
        rings = markers(view, cut, self._dot_px) if view.marked and view.ruler_mm is None else []
        hits = [(far, index) for index, at, radius in rings if (far := math.dist(at + 0.5, place)) <= radius]
        if hits and (defect := view.report.defects[min(hits)[1]]) is not view.selected:
            self.post_message(self.Picked(defect))
        else:
            view.put_cursor_in(cut, cut.point_mm(place, view.grid))
            self.post_message(self.Moved())
