"""A study of what a recipe can find, with its curve."""

from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from PIL import Image, ImageDraw
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Container
from textual.widgets import Footer, Label

from laminoscan.tui.widgets.computing import ComputingOnScan
from laminoscan.tui.widgets.picture import Picture

if TYPE_CHECKING:
    from laminoscan.ground.progress import OnProgress
    from laminoscan.recipe.studies import Study

_PAPER, _GUIDE, _CURVE, _BOUND, _HIT, _MISS = "#11161d", "#3a4656", "#4aa3df", "#f5a04a", "#52b788", "#f0616d"


class StudyScreen(ComputingOnScan):
    HELP = """\
# POD study
Pores of many sizes are planted in scans, and the recipe must find them. The blue curve is the probability of
detection over the diameter, and the orange one below it its 95 % bound. Where that crosses the grey line at 90 % is
a90/95. Dots along the top are pores found, and along the bottom pores missed.

The study is model-assisted. It takes some minutes; if you leave, it carries on from there next time."""
    BINDINGS: ClassVar[list[BindingType]] = [Binding("escape", "dismiss", "Back", tooltip="Finished scans are kept")]

    def __init__(self, recipe: Path, sound_scan: Path | None) -> None:
        super().__init__(recipe, sound_scan or recipe)
        self._sound_scan = sound_scan
        self._study: Study | None = None

    def compose(self) -> ComposeResult:
        with Container(classes="panel") as panel:
            panel.border_title = "Probability of detection, 0 to 100 %"
            yield Picture()
        yield Label(id="caption", markup=False)
        yield Footer(compact=True)

    def on_resize(self) -> None:
        self.redraw()

    def compute(self, on_progress: "OnProgress") -> None:
        from laminoscan.qualification.study import run_study
        from laminoscan.recipe import load_recipe

        loaded = load_recipe(self.recipe)
        words = (
            self.recipe.stem,
            loaded.revision.checksum[:8],
            self._sound_scan.name if self._sound_scan else "simulated",
        )
        self._out = self.folder / "studies" / "-".join(words)
        self._study = run_study(loaded, self._out, scan=self._sound_scan, on_progress=on_progress)

    def draw(self) -> str:
        from laminoscan.qualification.study_page import headlines

        if not (study := self._study):
            return ""
        picture, largest_mm = self.query_one(Picture), max(pore.diameter_mm for pore in study.pores)
        picture.show(_chart(study, largest_mm, picture.pixels))
        self.query_one(".panel").border_subtitle = f"diameter, 0 to {largest_mm:.2g} mm"
        lines = [f"{name}: {figure} ({remark})" for name, figure, remark in headlines(study)]
        return "\n".join(
            [*lines, f"{study.conclusion}. Model-assisted; the page is in {self._out.relative_to(self.folder)}"]
        )


def _chart(study: "Study", largest_mm: float, size: tuple[int, int]) -> np.ndarray:
    image = Image.new("RGB", size, _PAPER)
    pen = ImageDraw.Draw(image)

    def place(diameter_mm: float, probability: float) -> tuple[float, float]:
        return diameter_mm / largest_mm * (size[0] - 1), 2 + (1 - probability) * (size[1] - 5)

    pen.line([place(0, 0.9), place(largest_mm, 0.9)], _GUIDE)
    for column, colour in ((2, _BOUND), (1, _CURVE)):
        pen.line([place(point[0], point[column]) for point in study.curve], colour)
    for pore in study.pores:
        pen.point((place(pore.diameter_mm, 0)[0], 0 if pore.found else size[1] - 1), _HIT if pore.found else _MISS)
    return np.asarray(image)
