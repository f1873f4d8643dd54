"""Methods side by side."""

from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

from textual import work
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Container, Horizontal
from textual.content import Content
from textual.widgets import Footer, Label

from laminoscan.tui.widgets.computing import ComputingOnScan
from laminoscan.tui.widgets.dialogs import Ask
from laminoscan.tui.widgets.picture import Picture

if TYPE_CHECKING:
    from laminoscan.comparison import Trial
    from laminoscan.ground.progress import OnProgress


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
        self._trials: tuple[Trial, ...] = ()
        self._step = 0

    def compose(self) -> ComposeResult:
        with Horizontal():
            for _ in range(2):
                with Container(classes="panel"):
                    yield Picture()
        yield Label(id="caption", markup=False)
        yield Footer(compact=True)

    def compute(self, on_progress: "OnProgress") -> None:
        from laminoscan.comparison import USUAL, compare
        from laminoscan.recipe import load_recipe

        self._ways = self._ways or USUAL
        self._trials = compare(load_recipe(self.recipe), self.scan, self._ways, on_progress).trials

    def draw(self) -> str:
        from laminoscan.workspace.comparing import figures_of, picture_of

        others = self._trials[1:] or self._trials
        shown = self._trials[0], others[self._step % len(others)]
        for panel, trial in zip(self.query(".panel"), shown, strict=True):
            panel.border_title = Content(trial.name)
            panel.query_one(Picture).show(picture_of(trial))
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
