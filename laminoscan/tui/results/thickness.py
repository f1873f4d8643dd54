"""The thickness map of a part whose faces were measured, with its scale and its wall losses."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from PIL import Image, ImageDraw
from rich.color import Color
from rich.style import Style
from rich.text import Text
from textual import events
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.widgets import Footer, Label, Static

from laminoscan._core.arrays import Float32s, Triple
from laminoscan.errors import InputError
from laminoscan.io.slices import PLANES, Cut, cut_through
from laminoscan.io.volume_file import read_thickness
from laminoscan.results.facts import part_facts
from laminoscan.results.outlines import outlines_mm
from laminoscan.results.pictures import ThicknessScale
from laminoscan.tui.results.slices import OUTSIDE, ResultViewpoint
from laminoscan.tui.widgets.computing import Computing
from laminoscan.tui.widgets.picture import PictureView

if TYPE_CHECKING:
    from laminoscan._core.progress import OnProgress

_SCALE_CELLS = 32
_LOSS = (0, 0, 0)


class ThicknessScreen(Computing):
    HELP = """\
# Thickness
The wall's thickness along z, seen from the detector, with x to the right and y up. The nominal wall is pale, a thinner
one orange to red, and a thicker one blue. Wall losses are outlined in black. Point at a place to read its thickness."""
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("escape,t", "dismiss", "Back", tooltip="Back to the slices"),
        Binding("enter", "thinnest", "Show the thinnest place", tooltip="Go there in the slices"),
    ]

    def __init__(self, result_folder: Path, view: ResultViewpoint, look_at: Callable[[Triple], None]) -> None:
        super().__init__()
        self._path, self._view, self._look_at = result_folder / "volume.h5", view, look_at
        self._thickness_mm: Float32s | None = None
        self._picture = PictureView(classes="panel")

    def compose(self) -> ComposeResult:
        self._picture.border_title = "Thickness  x→ y↑"
        yield self._picture
        yield Static(id="scale")
        yield Label(id="caption", markup=False)
        yield Footer(compact=True, show_command_palette=False)

    def compute(self, on_progress: "OnProgress") -> None:
        thickness_mm = read_thickness(self._path)
        if thickness_mm is None or thickness_mm.shape != self._view.grid.shape[1:]:
            raise InputError(f"{self._path}: holds no thickness map of this result. Restore it from a copy.")
        self._thickness_mm = thickness_mm

    def on_resize(self) -> None:
        self.redraw()

    def draw(self) -> str:
        assert self._thickness_mm is not None
        report, grid, unit, cut = self._view.report, self._view.grid, self._view.unit, self._cut()
        scale = ThicknessScale.of(report, self._thickness_mm)
        (left, bottom), (right, top) = np.rint(cut.place([grid.low_mm, grid.high_mm])).astype(int).tolist()
        size = max(right - left, 1), max(bottom - top, 1)
        shown_mm = Image.fromarray(self._thickness_mm[::-1]).resize(size, Image.Resampling.BOX)
        image = Image.new("RGB", cut.pixels, OUTSIDE)
        image.paste(Image.fromarray(scale.colours(np.asarray(shown_mm))), (left, top))
        for loss in (each for each in report.defects if each.kind == "wall-loss"):
            for line in outlines_mm(loss, grid, cut.plane.normal, margin_mm=cut.pixel_mm):
                ImageDraw.Draw(image).line(np.floor(cut.place(line)).ravel().tolist(), _LOSS)
        self._picture.show(np.array(image))
        colours = scale.colours(np.linspace(scale.least_mm, scale.most_mm, _SCALE_CELLS))
        bar = ((" ", Style(bgcolor=Color.from_rgb(*colour))) for colour in colours.tolist())
        ends = f"{unit.number(scale.least_mm)} ", f" {unit.number(scale.most_mm)} {unit.symbol}"
        nominal = f" · nominal {unit.number(scale.nominal_mm)}"
        self.query_one("#scale", Static).update(Text.assemble(ends[0], *bar, ends[1], nominal))
        return "\n".join(f"{name} {fact}" for name, fact in part_facts(report, unit) if name.endswith("wall"))

    def on_mouse_move(self, event: events.MouseMove) -> None:
        grid, unit, picture = self._view.grid, self._view.unit, self._picture
        cell = np.add(event.screen_offset - picture.content_region.offset, 0.5)
        point_mm = self._cut().point_mm(cell * picture.cell_pixels, grid)
        _, row, column = np.rint(grid.index(point_mm)).astype(int)
        picture.border_subtitle = ""
        if self._thickness_mm is not None and 0 <= row < grid.shape[1] and 0 <= column < grid.shape[2]:
            x, y, thickness = map(unit.number, (*point_mm[:2].tolist(), float(self._thickness_mm[row, column])))
            picture.border_subtitle = f"x {x}  y {y}: {thickness} {unit.symbol}"

    def action_thinnest(self) -> None:
        if wall := self._view.report.wall:
            self._look_at((*wall.least_at_mm, self._view.grid.centre_mm[2]))
            self.dismiss()

    def _cut(self) -> Cut:
        grid = self._view.grid
        return cut_through(grid, PLANES[0], grid.centre_mm, grid.centre_mm, 1, self._picture.pixels)
