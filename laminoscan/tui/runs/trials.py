"""Trying a recipe on one scan: checking it, aligning the scanner by it, its volume, and methods side by side."""

from collections.abc import Callable
from functools import partial
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, ClassVar

from rich.table import Table
from rich.text import Text
from textual import work
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Container, Horizontal
from textual.content import Content
from textual.widgets import Footer, Label

from laminoscan._core.atomic import new_file
from laminoscan.recipe import load_recipe
from laminoscan.recipe.contents import is_shipped
from laminoscan.tui.results.browsing import VolumeViewer
from laminoscan.tui.verdicts import one_line, toned
from laminoscan.tui.widgets.computing import ComputingOnScan, Sheet
from laminoscan.tui.widgets.dialogs import Ask
from laminoscan.tui.widgets.picture import PictureView, to_grey
from laminoscan.workspace.presenting import (
    estimate_lines,
    figures_of,
    geometry_text,
    picture_of,
    plan_facts,
    readiness,
    telling_slice,
    trajectory_text,
    without_rim,
)

if TYPE_CHECKING:
    from laminoscan._core.progress import OnProgress
    from laminoscan.pipeline.calibration import Calibrated
    from laminoscan.pipeline.comparison import MethodTrial
    from laminoscan.pipeline.sweep import AlignmentSweep


class CheckScreen(Sheet):
    HELP = """\
# Check
Reads the recipe and every projection, and says what a run would need, or why it would fail. Nothing is reconstructed or
written. Whether the geometry fits the projections shows only in a calibration or a run."""

    def __init__(self, recipe: Path, scan: Path) -> None:
        super().__init__(f"Check {scan.name} with {recipe.name}")
        self._recipe, self._scan = recipe, scan
        self._facts: list[tuple[str, str]] = []
        self._readiness, self._is_ready = "", False

    def compute(self, on_progress: "OnProgress") -> None:
        from laminoscan.pipeline.run import check
        from laminoscan.pipeline.timing import estimate

        loaded = load_recipe(self._recipe).for_scan(self._scan)
        plan = check(loaded, self._scan, on_progress)
        time = estimate(loaded, plan)
        self._facts = plan_facts(loaded, plan, time)
        self._readiness, self._is_ready = readiness(plan, with_scan=True), plan.ready and not plan.flags

    def draw(self) -> str:
        table = Table.grid(padding=(0, 2))
        for label, fact in self._facts:
            table.add_row(Text(label, "dim"), one_line(fact))
        sign, tone = ("✓", "success") if self._is_ready else ("!", "warning")
        self.write(table, toned(f"\n{sign} {self._readiness}", tone))
        return ""


class CalibrationScreen(ComputingOnScan):
    HELP = """\
# Calibrate
Finds the axis offset, the detector's roll, the tilt and the direction of motion from this scan. Any part with some
detail will do; a featureless plate determines nothing. Edges should be sharper on the right than on the left.

If neither side shows the part, or most detail stays unexplained, the values mean nothing. Check the geometry's figures,
and the recipe's **Transpose** and **Flip**: in the projections (**v** on Runs), a swing's axis must stand upright.

Enter writes a new geometry file, and opens the recipe with it, for you to save. The old geometry is kept."""
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("escape", "dismiss", "Back", tooltip="Back to the runs, changing nothing"),
        Binding("enter,ctrl+s", "use", "Use it", tooltip="Write the corrected geometry, and put it in the recipe"),
        Binding("up,full_stop", "step(1)", "Higher slice", tooltip="Along z"),
        Binding("down,comma", "step(-1)", "Lower slice", tooltip="Along z"),
    ]

    def __init__(self, recipe: Path, scan: Path) -> None:
        super().__init__(recipe, scan)
        self._found: Calibrated | None = None
        self._slice = 0

    def compose(self) -> ComposeResult:
        with Horizontal():
            for title in ("Before", "After"):
                with Container(classes="panel") as panel:
                    panel.border_title = title
                    yield PictureView()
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
        else:
            await _put_in_recipe(self, partial(geometry_text, found))

    def compute(self, on_progress: "OnProgress") -> None:
        from laminoscan.pipeline.calibration import calibrate_scan

        found = calibrate_scan(load_recipe(self.recipe), self.scan, on_progress)
        self._slice, self._found = telling_slice(found.after.values), found

    def draw(self) -> str:
        if not (found := self._found):
            return ""
        inner = without_rim(found.after.values[self._slice])
        for picture, volume in zip(self.query(PictureView), (found.before, found.after), strict=True):
            picture.show(to_grey(volume.values[self._slice, ::-1], float(inner.min()), float(inner.max())))
        return "\n".join(estimate_lines(found))


class SweepScreen(ComputingOnScan):
    HELP = """\
# Sweep
One slice under nine values of the axis offset, the detector's roll or the tilt. Step through them, and stop where edges
are sharpest and nothing is doubled. **+** sweeps again in finer steps around this value, and **-** in coarser ones.
**z** enlarges the middle.

Enter writes a new geometry file with this value, and opens the recipe with it, for you to save."""
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("escape", "dismiss", "Back", tooltip="Back to the runs, changing nothing"),
        Binding(
            "enter,ctrl+s", "use", "Use it", tooltip="Write the geometry with this value, and put it in the recipe"
        ),
        Binding("left", "step(-1, 0)", "Less", tooltip="The value before"),
        Binding("right", "step(1, 0)", "More", tooltip="The next value"),
        Binding("plus,equals_sign", "again(0.25)", "Finer", tooltip="Sweep again around this value"),
        Binding("minus", "again(4)", "Coarser", tooltip="Sweep again, further to each side"),
        Binding("z", "enlarge", "Enlarge", show=False, tooltip="The slice's middle, or all of it"),
        Binding("v", "vary", "Vary", tooltip="The offset, the roll or the tilt"),
        Binding("up,full_stop", "step(0, 1)", "Higher slice", show=False, tooltip="Through the volume"),
        Binding("down,comma", "step(0, -1)", "Lower slice", show=False, tooltip="Through the volume"),
    ]

    def __init__(self, recipe: Path, scan: Path) -> None:
        super().__init__(recipe, scan)
        self._found: AlignmentSweep | None = None
        self._asked: tuple[str, float | None, float | None] = ("offset", None, None)
        self._step = self._slice = self._halvings = 0

    def compose(self) -> ComposeResult:
        yield PictureView(classes="panel")
        yield Label(id="caption", markup=False)
        yield Footer(compact=True)

    def compute(self, on_progress: "OnProgress") -> None:
        from laminoscan.pipeline.sweep import STEPS, sweep

        loaded = load_recipe(self.recipe).for_scan(self.scan)
        if self._found:  # what was chosen holds while something else is varied
            loaded = loaded.with_trajectory(self._found.trajectories[self._step])
        found = sweep(loaded, self.scan, *self._asked, on_progress)
        self._found, self._step, self._slice = found, STEPS // 2, found.telling_slice

    def draw(self) -> str:
        if not (found := self._found):
            return ""
        picture = self.query_one(PictureView)
        picture.border_title = f"{found.parameter.label} {found.label(self._step)}"
        grey = found.greys(self._slice)[self._step]
        rims = (round(side * (1 - 0.5**self._halvings) / 2 - 0.5) for side in grey.shape)
        picture.show(grey[tuple(slice(rim, -rim or None) for rim in rims)])
        return "  ".join(
            f"[{value:z.4g}]" if at == self._step else f"{value:z.4g}" for at, value in enumerate(found.values)
        )

    def action_step(self, values: int, slices: int) -> None:
        if self._found:
            self._step = min(max(self._step + values, 0), len(self._found.layers) - 1)
            self._slice = min(max(self._slice + slices, 0), self._found.layers.shape[1] - 1)
            self.redraw()

    def action_again(self, factor: float) -> None:
        if self._found:
            values = self._found.values
            self._asked = self._asked[0], None, factor * (max(values) - min(values)) / (len(values) - 1)
            self.restart()

    def action_enlarge(self) -> None:
        self._halvings = (self._halvings + 1) % 3
        self.redraw()

    def action_vary(self) -> None:
        from laminoscan.pipeline.sweep import SWEPT

        names = [*SWEPT, *SWEPT]
        self._asked = names[names.index(self._asked[0]) + 1], None, None
        self.restart()

    @work(exclusive=True)
    async def action_use(self) -> None:
        if found := self._found:
            note = f"{found.parameter.label} chosen by eye: {found.label(self._step)}"
            await _put_in_recipe(self, partial(trajectory_text, found.trajectories[self._step], [note]))


async def _put_in_recipe(screen: ComputingOnScan, text_for: Callable[[Path], str]) -> None:
    """Write a new geometry file, whose text depends on its folder, and open the recipe with it."""
    folder = screen.folder if is_shipped(screen.recipe) else screen.recipe.parent

    def write() -> Path:
        paths = (folder / f"{screen.recipe.stem}-calibrated-{number}.toml" for number in count(1))
        path = next(path for path in paths if not path.exists())
        with new_file(path) as temporary:
            temporary.write_text(text_for(folder), encoding="utf-8")
        return path

    if path := await screen.attempt(write):
        screen.dismiss()
        # The new file already holds what the recipe overrode.
        screen.shell.edit_recipe(screen.recipe, {"geometry": path.name, "override": None})


class FullVolumeScreen(ComputingOnScan):
    HELP = "# Full volume\nThe recipe's reconstruction, to look at. Nothing is judged, and nothing is kept."
    BINDINGS: ClassVar[list[BindingType]] = [Binding("escape", "dismiss", "Cancel", tooltip="Back to the runs")]

    def __init__(self, recipe: Path, scan: Path) -> None:
        super().__init__(recipe, scan)
        self._scratch = TemporaryDirectory(prefix="laminoscan-volume-", ignore_cleanup_errors=True)
        self._path = Path(self._scratch.name, "volume.h5")

    def compose(self) -> ComposeResult:
        yield Label(id="caption", markup=False)
        yield Footer(compact=True)

    def compute(self, on_progress: "OnProgress") -> None:
        from laminoscan.pipeline.run import reconstruct_scan

        reconstruct_scan(load_recipe(self.recipe), self.scan, self._path, on_progress)

    def draw(self) -> str:
        self._look()
        return ""

    @work
    async def _look(self) -> None:
        await self.app.push_screen_wait(VolumeViewer(self._path, self.scan.name))
        self.dismiss()

    def on_unmount(self) -> None:
        self._scratch.cleanup()


class ComparisonScreen(ComputingOnScan):
    HELP = """\
# Compare
The scan is reconstructed in several ways. The first stays on the left, and the arrows step through the others. Each
shows the x-y slice above the x-z slice, in its own grey scale. A blurred volume has a high SNR too, so read it beside
the residual. Press **m** to choose methods and settings, such as `recipe; fdk; sart iterations=1`."""
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("escape", "dismiss", "Back", tooltip="Back to the runs"),
        Binding("right", "step(1)", "Next", tooltip="Show the next method on the right"),
        Binding("left", "step(-1)", "Previous", tooltip="Show the previous method on the right"),
        Binding("m", "choose", "Methods", tooltip="Choose what is compared"),
    ]

    def __init__(self, recipe: Path, scan: Path) -> None:
        super().__init__(recipe, scan)
        self._ways: tuple[str, ...] = ()
        self._trials: tuple[MethodTrial, ...] = ()
        self._step = 0

    def compose(self) -> ComposeResult:
        with Horizontal():
            for _ in range(2):
                with Container(classes="panel"):
                    yield PictureView()
        yield Label(id="caption", markup=False)
        yield Footer(compact=True)

    def compute(self, on_progress: "OnProgress") -> None:
        from laminoscan.pipeline.comparison import USUAL, compare

        self._ways = self._ways or USUAL
        self._trials = compare(load_recipe(self.recipe), self.scan, self._ways, on_progress).trials

    def draw(self) -> str:
        others = self._trials[1:] or self._trials
        shown = self._trials[0], others[self._step % len(others)]
        for panel, trial in zip(self.query(".panel"), shown, strict=True):
            panel.border_title = Content(trial.name)
            panel.query_one(PictureView).show(picture_of(trial))
        return "\n".join(f"{trial.name}: {figures_of(trial)}" for trial in shown)

    def action_step(self, by: int) -> None:
        self._step += by
        self.redraw()

    @work
    async def action_choose(self) -> None:
        label = "Methods, with semicolons between"
        answers = await self.app.push_screen_wait(Ask("Compare", {label: "; ".join(self._ways)}, "Compare"))
        if answers:
            self._ways, self._step = tuple(way.strip() for way in answers[label].split(";") if way.strip()), 0
            self.restart()
