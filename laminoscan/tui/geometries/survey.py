"""The sketch, the coverage map and the figures of one geometry, kept up to date as it changes."""

import asyncio
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from textual import work
from textual.app import ComposeResult
from textual.containers import Container
from textual.content import Content
from textual.message import Message
from textual.widgets import Static

from laminoscan.errors import cause_of
from laminoscan.geometry import Geometry, Trajectory
from laminoscan.geometry.survey import optics
from laminoscan.report.units import length_text
from laminoscan.tui.geometries.sketch import Sketch
from laminoscan.tui.widgets.picture import Picture

if TYPE_CHECKING:
    from laminoscan.geometry.field import Field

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

    @work(exclusive=True, group="survey")
    async def show(self, load: Callable[[], Trajectory], pause_s: float = 0) -> None:
        """`load` runs in a thread, unless another call comes within the pause."""
        await asyncio.sleep(pause_s)
        try:
            geometry = await asyncio.to_thread(lambda: load().geometry())
            self._show_figures(geometry, "…")
            field = await asyncio.to_thread(_field_of_view, geometry)
        except Exception as error:  # whatever was typed, the editor must stay open
            self._show_problem(cause_of(error))
            return
        colours = [np.interp(field.shares[::-1], np.linspace(0, 1, len(_RAMP)), channel) for channel in _RAMP.T]
        self._show_figures(geometry, " × ".join(map(_length, field.size_mm)))
        self._show_map(np.dstack(colours).astype(np.uint8), field.map_mm, float(field.shares.max()))

    def show_problem(self, text: str) -> None:
        self.workers.cancel_group(self, "survey")  # or the last valid geometry would take its place
        self._show_problem(text)

    def _show_problem(self, text: str) -> None:
        self.query_one("#figures", Static).update(Content.styled(text, "$text-error"))
        self.query_one("#drawings").visible = False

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


def _field_of_view(geometry: Geometry) -> "Field":
    from laminoscan.geometry.field import field_of_view

    return field_of_view(geometry)


def _length(length_mm: float) -> str:
    return length_text(float(f"{length_mm:.3g}"))
