"""Calibrating from a scan, with a slice before and after."""

from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

from textual import work
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Container, Horizontal
from textual.widgets import Footer, Label

from laminoscan.ground.atomic import new_file
from laminoscan.tui.widgets.computing import ComputingOnScan
from laminoscan.tui.widgets.picture import Picture, to_grey
from laminoscan.workspace.calibrating import estimate_lines, geometry_text, telling_slice, without_rim

if TYPE_CHECKING:
    from laminoscan.calibration.calibrate import Calibration
    from laminoscan.ground.progress import OnProgress


class CalibrationScreen(ComputingOnScan):
    HELP = """\
# Calibrate
Finds the axis offset, the detector's roll, the tilt and the direction of motion from this scan. Any part with some
detail will do; a featureless plate determines nothing. Edges should be sharper on the right than on the left.

If neither side shows the part, or most detail stays unexplained, the values mean nothing. Check the geometry's figures,
and the recipe's **Transpose** and **Flip**: in the views (**v** on Runs), a swing's axis must stand upright.

Enter writes a new geometry file, and opens the recipe with it, for you to save. The old geometry is kept."""
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("escape", "dismiss", "Back", tooltip="Back to the runs, changing nothing"),
        Binding("enter,ctrl+s", "use", "Use it", tooltip="Write the corrected geometry, and put it in the recipe"),
        Binding("up,full_stop", "step(1)", "Higher slice", tooltip="Along z"),
        Binding("down,comma", "step(-1)", "Lower slice", tooltip="Along z"),
    ]

    def __init__(self, recipe: Path, scan: Path) -> None:
        super().__init__(recipe, scan)
        self._found: Calibration | None = None
        self._slice = 0

    def compose(self) -> ComposeResult:
        with Horizontal():
            for title in ("Before", "After"):
                with Container(classes="panel") as panel:
                    panel.border_title = title
                    yield Picture()
        yield Label(id="caption", markup=False)
        yield Footer(compact=True)

    def action_step(self, slices: int) -> None:
        if self._found:
            self._slice = min(max(self._slice + slices, 0), len(self._found.after.values) - 1)
            self.redraw()

    @work(exclusive=True)
    async def action_use(self) -> None:
        if not (found := self._found):
            return
        if not any(estimate.determined for estimate in found.estimates):
            self.report_problem("This scan determined nothing. Calibrate on a part with more detail.")
        elif path := await self.attempt(lambda: self._write(found)):
            self.dismiss()
            # The new file already holds what the recipe overrode.
            self.shell.edit_recipe(self.recipe, {"geometry": path.name, "override": None})

    def _write(self, found: "Calibration") -> Path:
        from laminoscan.recipe.finding import is_shipped

        folder = self.folder if is_shipped(self.recipe) else self.recipe.parent
        paths = (folder / f"{self.recipe.stem}-calibrated-{number}.toml" for number in count(1))
        path = next(path for path in paths if not path.exists())
        with new_file(path) as temporary:
            temporary.write_text(geometry_text(found, folder), encoding="utf-8")
        return path

    def compute(self, on_progress: "OnProgress") -> None:
        from laminoscan.pipeline import calibrate_scan
        from laminoscan.recipe import load_recipe

        found = calibrate_scan(load_recipe(self.recipe), self.scan, on_progress)
        self._slice, self._found = telling_slice(found.after.values), found

    def draw(self) -> str:
        if not (found := self._found):
            return ""
        inner = without_rim(found.after.values[self._slice])
        for picture, volume in zip(self.query(Picture), (found.before, found.after), strict=True):
            picture.show(to_grey(volume.values[self._slice, ::-1], float(inner.min()), float(inner.max())))
        return "\n".join(estimate_lines(found))
