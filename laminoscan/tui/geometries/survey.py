"""The sketch, the coverage map and the figures of one geometry, kept up to date as it changes."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from textual import work
from textual.app import ComposeResult
from textual.containers import Container
from textual.content import Content
from textual.message import Message
from textual.widgets import Static
from textual.worker import get_current_worker

from laminoscan.errors import InputError
from laminoscan.geometry import Geometry, Trajectory
from laminoscan.geometry.survey import optics
from laminoscan.report.units import length_text
from laminoscan.tui.geometries.sketch import Sketch
from laminoscan.tui.widgets.picture import Picture

# From no view to all of them; brightness rises throughout, so that it reads without colour.
_RAMP = np.array([(17, 22, 29), (40, 70, 130), (60, 160, 150), (240, 230, 120)])


class Survey(Container):
    @dataclass
    class Measured(Message):
        summary: str

    def compose(self) -> ComposeResult:
        yield Static(id="figures")
        with Container(id="drawings"):
            sketch, coverage = Sketch(classes="panel"), Picture(classes="panel")
            sketch.border_title, coverage.border_title = "Motion", "Coverage at z = 0"
            yield sketch
            yield coverage

    @work(thread=True, exclusive=True, group="survey")
    def show(self, load: Callable[[], Trajectory]) -> None:
        """`load` runs in a worker, and may raise `InputError`."""
        try:
            geometry = load().geometry()
            self._later(self._show_figures, geometry, "…")
            from laminoscan.geometry.field import field_of_view

            field = field_of_view(geometry)
        except InputError as error:
            self._later(self.show_problem, str(error))
            return
        colours = [np.interp(field.shares[::-1], np.linspace(0, 1, len(_RAMP)), channel) for channel in _RAMP.T]
        self._later(self._show_figures, geometry, " × ".join(map(_length, field.size_mm)))
        self._later(self._show_map, np.dstack(colours).astype(np.uint8), field.map_mm, float(field.shares.max()))

    def show_problem(self, text: str) -> None:
        self.query_one("#figures", Static).update(Content.styled(text, "$text-error"))
        self.query_one("#drawings").visible = False

    def _later(self, show: Callable[..., None], *arguments: object) -> None:
        if not get_current_worker().is_cancelled and self.is_attached:
            self.app.call_from_thread(show, *arguments)

    def _show_figures(self, geometry: Geometry, field: str) -> None:
        seen = optics(geometry)
        depth = _length(seen.depth_resolution_mm) if math.isfinite(seen.depth_resolution_mm) else "none"
        figures = {
            "Magnification": f"{seen.magnification:.3g}, pixel {_length(seen.pixel_mm)}",
            "Field of view": field,
            "Depth resolution": f"{depth}, rays ±{seen.half_angle_deg:.0f}°",
        }
        lines = (Content.assemble((f"{label:17}", "$text-muted"), value) for label, value in figures.items())
        self.query_one("#figures", Static).update(Content("\n").join(lines))
        self.query_one("#drawings").visible = True
        self.query_one(Sketch).geometry = geometry
        self.post_message(self.Measured(f"Magnification {seen.magnification:.3g} · field {field} · depth {depth}"))

    def _show_map(self, colours: np.ndarray, map_mm: float, best_share: float) -> None:
        picture = self.query_one(Picture)
        picture.show(colours)
        picture.border_subtitle = f"{_length(map_mm)}, best {best_share:.0%}"


def _length(length_mm: float) -> str:
    return length_text(float(f"{length_mm:.3g}"))
