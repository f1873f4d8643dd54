"""A board's copper layers, each as a flat picture with its indications."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from PIL import Image, ImageDraw
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.content import Content
from textual.widgets import Footer, Label

from laminoscan._core.arrays import Float32s
from laminoscan.errors import InputError
from laminoscan.findings import Indication
from laminoscan.io.slices import PLANES, cut_through
from laminoscan.io.volume_file import read_layers
from laminoscan.results.drawings import LESS, MORE, TOO_LITTLE
from laminoscan.tui.results.slices import OUTSIDE, ResultViewpoint
from laminoscan.tui.widgets.computing import Computing
from laminoscan.tui.widgets.picture import PictureView

if TYPE_CHECKING:
    from laminoscan._core.progress import OnProgress

_ZOOM = 4


class LayersScreen(Computing):
    HELP = """\
# Copper layers
One layer at a time, flattened, and seen from the detector. White is a whole foil of copper. Orange rings mark missing
copper, and blue ones extra copper. **n** goes to the next indication, enlarged."""
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("escape,l", "dismiss", "Back", tooltip="Back to the slices"),
        Binding("up,full_stop", "step(1)", "Layer above", tooltip="Towards the detector"),
        Binding("down,comma", "step(-1)", "Layer below", tooltip="Towards the source"),
        Binding("n", "next_fault", "Next indication", tooltip="On any layer, enlarged"),
        Binding("enter", "show", "Show in the slices", tooltip="Go to the enlarged indication"),
    ]

    def __init__(self, result_folder: Path, view: ResultViewpoint, look_at: Callable[[Indication], None]) -> None:
        super().__init__()
        self._path, self._view, self._look_at = result_folder / "volume.h5", view, look_at
        self._names = [layer.name for layer in view.report.layers]
        self._faults = [each for each in view.report.defects if each.layer in self._names]
        self._layers: Float32s | None = None
        self._index, self._chosen = len(self._names) - 1, -1
        self._picture = PictureView(classes="panel")

    def compose(self) -> ComposeResult:
        yield self._picture
        yield Label(id="caption", markup=False)
        yield Footer(compact=True, show_command_palette=False)

    def compute(self, on_progress: "OnProgress") -> None:
        layers = read_layers(self._path)
        if layers is None or layers.shape != (len(self._names), *self._view.grid.shape[1:]):
            raise InputError(f"{self._path}: holds no copper layers of this result. Restore it from a copy.")
        self._layers = layers

    def on_resize(self) -> None:
        self.redraw()

    def draw(self) -> str:
        assert self._layers is not None
        grid, unit, layer = self._view.grid, self._view.unit, self._view.report.layers[self._index]
        chosen = self._faults[self._chosen] if self._chosen >= 0 else None
        middle_mm, zoom = (chosen.centre_mm, _ZOOM) if chosen else (grid.centre_mm, 1)
        cut = cut_through(grid, PLANES[0], middle_mm, middle_mm, zoom, self._picture.pixels)
        (left, bottom), (right, top) = np.rint(cut.place([grid.low_mm, grid.high_mm])).astype(int).tolist()
        grey = Image.fromarray((255 * np.nan_to_num(self._layers[self._index, ::-1]).clip(0, 1)).astype(np.uint8))
        image = Image.new("RGB", cut.pixels, OUTSIDE)
        image.paste(grey.resize((max(right - left, 1), max(bottom - top, 1)), Image.Resampling.BOX), (left, top))
        own = [each for each in self._faults if each.layer == layer.name]
        for each in own:
            place, radius = cut.place(each.centre_mm), 2 + each.diameter_mm / cut.pixel_mm
            ImageDraw.Draw(image).ellipse(
                [*place - radius, *place + radius], None, LESS if each.kind in TOO_LITTLE else MORE
            )
        self._picture.border_title = Content(f"{layer.name}  x→ y↑")
        self._picture.show(np.array(image))
        said = (
            f"z {unit.number(layer.z_mm)} {unit.symbol} · {layer.inspected_percent:.0f} % inspected · {len(own)} listed"
        )
        return said + (
            f"\n{chosen.form} {chosen.id}, {unit.number(chosen.diameter_mm)} {unit.symbol}" if chosen else ""
        )

    def action_step(self, by: int) -> None:
        self._index, self._chosen = min(max(self._index + by, 0), len(self._names) - 1), -1
        self.redraw()

    def action_next_fault(self) -> None:
        if not self._faults:
            self.notify("No layer has an indication.")
            return
        self._chosen = (self._chosen + 1) % len(self._faults)
        self._index = self._names.index(self._faults[self._chosen].layer or "")
        self.redraw()

    def action_show(self) -> None:
        if self._chosen >= 0:
            self._look_at(self._faults[self._chosen])
            self.dismiss()
