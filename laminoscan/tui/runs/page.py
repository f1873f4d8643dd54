"""The Runs tab: a recipe and scans on the left, the queue and one job's progress on the right."""

import asyncio
from pathlib import Path
from typing import ClassVar

from textual import on, work
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Container, Vertical
from textual.content import Content
from textual.widgets import Label, Select

from laminoscan._core.places import preference, remember
from laminoscan.errors import cause_of
from laminoscan.tui.pages import Page
from laminoscan.tui.runs.choosing import (
    FolderBrowser,
    ScanList,
    ask_labels,
    ask_reference,
    listed_jobs,
    pick_list,
    recipe_to_run,
)
from laminoscan.tui.runs.preview import PreviewScreen, ProjectionFilm
from laminoscan.tui.runs.queue import QueuePanel
from laminoscan.tui.runs.setting_up import guide
from laminoscan.tui.runs.simulated import demo_job, simulation_job, start_study
from laminoscan.tui.runs.system_check import check_the_scanner
from laminoscan.tui.runs.trials import CalibrationScreen, CheckScreen, ComparisonScreen, FullVolumeScreen, SweepScreen
from laminoscan.tui.verdicts import labels_text
from laminoscan.tui.widgets.dialogs import Choose
from laminoscan.workspace.catalogue import recipes_in
from laminoscan.workspace.queue import Queue, QueuedJob
from laminoscan.workspace.scans import inspection, referencing, scans_in

_LOOKS = {
    "check": CheckScreen,
    "preview": PreviewScreen,
    "calibration": CalibrationScreen,
    "comparison": ComparisonScreen,
    "sweep": SweepScreen,
    "volume": FullVolumeScreen,
}


class RunsPage(Page):
    HELP = """\
# Runs
Choose a recipe, tick scans with space, and press enter. The scans under your folder are
listed, and **b** finds others. They run one after another while you work on, and a failure stops no other.
Each result goes to `results` in your folder. Tab moves between the recipe, the scans and the queue.

**s** asks for serial numbers, the operator and the order, and then runs the scans; in the queue, it changes those of a
job that waits. The operator and the order stand under the queue, and hold for later runs until you change them.

**u** writes a first recipe for the scan under the cursor, and asks only for what its files cannot tell.
**l** runs a list of scans: a CSV file with the columns scan, and perhaps serial and recipe.
**m** makes a reference from the ticked scans, which must be of sound parts. **d** runs a demo."""
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("enter", "run_ticked", show=False, priority=True),
        Binding("s", "label", "Serial", tooltip="Give serial numbers, the operator and the order, and run"),
        Binding("t", "look('check')", "Check", show=False, tooltip="Try the recipe and this scan, without a run"),
        Binding("v", "look('views')", "Projections", show=False, tooltip="Page through this scan's projections"),
        Binding("p", "look('preview')", "Preview", show=False, tooltip="A coarse volume, to set the box by"),
        Binding("w", "look('comparison')", "Compare methods", show=False, tooltip="Reconstruct in several ways"),
        Binding("i", "simulate", "Simulate a scan", show=False, tooltip="Of a part file, in the recipe's geometry"),
        Binding("q", "study", "POD study", show=False, tooltip="Qualify the recipe: the smallest flaw it finds"),
        Binding("k", "look('calibration')", "Calibrate", show=False, tooltip="Find the scanner's misalignment"),
        Binding("e", "look('sweep')", "Sweep", show=False, tooltip="Choose the axis offset, roll or tilt by eye"),
        Binding("f", "look('volume')", "Full volume", show=False, tooltip="Reconstruct and look, with no verdict"),
        Binding("y", "system_check", "System check", show=False, tooltip="The scanner's image quality, and its drift"),
        Binding("b", "browse", "Browse", show=False, tooltip="Add the scans of another folder"),
        Binding("l", "list", "Run a list of scans", show=False, tooltip="A CSV file of scans, serials and recipes"),
        Binding("m", "reference", "Make a reference", show=False, tooltip="From the ticked scans of sound parts"),
        Binding("u", "set_up", "Set up", tooltip="Write a first recipe for this scan"),
        Binding("d", "demo", "Demo", tooltip="Simulate a flawed part, and inspect it"),
        Binding("x", "cancel", "Cancel", tooltip="Cancel the job under the queue's cursor"),
        Binding("X", "cancel_all", "Cancel all", show=False, tooltip="Cancel the running job and all that wait"),
        Binding("c", "clear", "Clear finished", show=False, tooltip="Take ended jobs off the list; results stay"),
        Binding("r", "choose_recipe", "Choose recipe", show=False, tooltip="The recipe for the next runs"),
        Binding("n", "choose_scans", "Choose scans", show=False, tooltip="Go to the list of scans"),
    ]

    def __init__(self) -> None:
        super().__init__()
        self.queue = Queue()
        self._scans, self._jobs = ScanList(), QueuePanel(self.queue)
        self._table = self._jobs.table
        self._select = Select[Path]([], prompt="Choose a recipe (r)", compact=True)
        self._recipes: dict[Path, str] = {}
        self._elsewhere: list[Path] = []
        self._shared_labels = {"operator": "", "order": ""}
        self._listing = asyncio.Lock()

    def compose(self) -> ComposeResult:
        with Vertical(id="choice"):
            with Container(id="recipe", classes="panel") as panel:
                panel.border_title = "Recipe (r)"
                yield self._select
            with Container(id="scans", classes="panel") as panel:
                panel.border_title = "Scans"
                yield self._scans
                yield Label("Looking for scans…", classes="hint")
            yield Label(_more_keys(), id="keys")
        yield self._jobs

    def enter(self) -> None:
        if not self.has_focus_within:
            self._scans.focus()
        self.run_worker(self._list())

    def unfinished(self) -> list[str]:
        jobs = self.queue.unfinished
        lines = [f"{job.name} is running, and would be cancelled." for job in jobs if job.state == "running"]
        if waiting := [job.name for job in jobs if job.state == "waiting"]:
            more = f" and {len(waiting) - 3} more" if len(waiting) > 3 else ""
            lines.append(f"{', '.join(waiting[:3])}{more} would not be run.")
        return lines

    def summary(self) -> list[str]:
        """A line of plain text for each job, from shortly before the running one."""
        ended = next((index for index, job in enumerate(self.queue.jobs) if job.unfinished), len(self.queue.jobs) - 1)
        return [f"{job.name}: {job.status}" for job in self.queue.jobs[max(ended - 3, 0) :]]

    async def start(self, recipe: Path) -> None:
        """Let the operator pick scans for this recipe."""
        # Before the folder is read, or an early enter would run the recipe that was chosen before.
        self._offer(self._recipes, recipe.absolute())
        self._scans.focus()
        await self._list()

    @work
    async def action_demo(self) -> None:
        if job := await demo_job(self):
            self._add([job])

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool:
        if action == "run_ticked":  # wherever the focus is
            return bool(self._scans.selected) and not self._select.expanded
        if action in ("cancel", "cancel_all"):
            return bool(self.queue.unfinished)
        return action not in ("look", "set_up", "label", "reference") or self._scans.option_count > 0

    @work(exclusive=True, group="set-up")
    async def action_set_up(self) -> None:
        if (scan := self._scans.current) and (recipe := await guide(self, scan)):
            await self.start(recipe)
            await self.app.push_screen(PreviewScreen(recipe, scan))

    def action_run_ticked(self) -> None:
        self._scans.action_queue()

    def action_choose_recipe(self) -> None:
        self._select.focus().action_show_overlay()

    def action_choose_scans(self) -> None:
        self._scans.focus()

    def action_look(self, how: str) -> None:
        if (scan := self._scans.current) and how == "views":
            self.app.push_screen(ProjectionFilm(self._select.selection, scan))
        elif scan and (recipe := self._recipe()):
            self.app.push_screen(_LOOKS[how](recipe, scan))

    @work
    async def action_label(self) -> None:
        if self._table.has_focus and (job := self._table.current):
            await self._relabel(job)
        elif (scans := self._scans.chosen) and (recipe := self._recipe()):
            labels = await ask_labels(self, [scan.name for scan in scans], self._shared_labels, "Run")
            if labels:
                self._shared_labels = {key: labels[0][key] for key in self._shared_labels}
                self._jobs.show_labels(labels_text(**self._shared_labels))
                self._queue_scans(recipe, scans, labels)

    async def _relabel(self, job: QueuedJob) -> None:
        if job.state != "waiting" or not job.takes_labels:
            self.notify("Only a scan that waits can be changed. Press n for the scans, and then s.")
        elif (labels := await ask_labels(self, [job.name], job.labels, "Set")) and not self.queue.relabel(
            job, {**job.labels, **labels[0]}
        ):
            self.report_problem(f"{job.name} started meanwhile, so nothing was changed. Run it again with s.")

    def action_list(self) -> None:
        pick_list(self, self._queue_list)

    @work
    async def _queue_list(self, path: Path) -> None:
        if jobs := await listed_jobs(self, path, self._select.selection, self._shared_labels):
            self._add(jobs)

    @work
    async def action_reference(self) -> None:
        if (
            (scans := self._scans.chosen)
            and (recipe := self._recipe())
            and (path := await ask_reference(self, recipe, scans))
        ):
            self._scans.deselect_all()
            self._add([referencing(recipe, scans, path)])

    @work
    async def action_simulate(self) -> None:
        if (recipe := self._recipe()) and (job := await simulation_job(self, recipe)):
            self._jobs.add([job])

    @work
    async def action_study(self) -> None:
        if recipe := self._recipe():
            await start_study(self, recipe, self._scans.current)

    @work
    async def action_system_check(self) -> None:
        await check_the_scanner(self, self._select.selection, self._scans.current)

    def action_cancel(self) -> None:
        if (job := self._table.current) and job.unfinished:
            self.queue.cancel(job)
        else:
            self.notify("This job has ended. Move to another in the queue, or press X to cancel all.")

    @work
    async def action_cancel_all(self) -> None:
        if await self.app.push_screen_wait(Choose("Cancel all jobs?", "\n".join(self.unfinished()), "Stop them")):
            self.queue.cancel(*self.queue.jobs)

    def action_clear(self) -> None:
        self.queue.forget_finished()
        self._jobs.show()

    @work
    async def action_browse(self) -> None:
        start = self._elsewhere[-1].parent if self._elsewhere else self.folder
        if place := await self.app.push_screen_wait(FolderBrowser(start)):
            if found := await asyncio.to_thread(scans_in, place):
                self._elsewhere.append(place)
                await self._list(cursor=found[0].path)
                self._scans.focus()
            else:
                self.report_problem(f"{place}: holds no scan. Choose a scan's folder or file, or a folder of scans.")

    @on(Select.Changed)
    def _recipe_chosen(self) -> None:
        if recipe := self._select.selection:
            remember("recipe", str(recipe))
            if self._select.has_focus_within:
                self._scans.focus()

    @on(ScanList.SelectedChanged)
    def _count_ticks(self) -> None:
        ticked = len(self._scans.selected)
        self.query_one("#scans").border_subtitle = f"{ticked} ticked" if ticked else ""

    @on(ScanList.Chosen)
    def _scans_chosen(self) -> None:
        if (scans := self._scans.chosen) and (recipe := self._recipe()):
            self._queue_scans(recipe, scans, [self._shared_labels] * len(scans))

    @on(QueuePanel.Drained)
    def _list_again(self) -> None:
        self.run_worker(self._list())  # a demo or a simulation leaves a scan

    def _recipe(self) -> Path | None:
        if self._select.is_blank():
            self.notify("Choose a recipe first.")
            self.action_choose_recipe()
        return self._select.selection

    @work
    async def _queue_scans(self, recipe: Path, scans: list[Path], labels: list[dict[str, str]]) -> None:
        self._table.focus()  # so that a second enter does not queue them again
        try:
            loaded, warnings = await asyncio.to_thread(recipe_to_run, recipe)
        except Exception as error:
            self.report_problem(cause_of(error))
            self._scans.focus()
        else:
            for warning in warnings:
                self.notify(warning, severity="warning", timeout=12, markup=False)
            self._scans.deselect_all()
            results = self.folder / "results"
            # Any position stands for its whole part, whose labels are those of the first.
            parts: dict[Path, dict[str, str]] = {}
            for scan, own in zip(scans, labels, strict=True):
                parts.setdefault(loaded.part_of(scan), own)
            self._add([inspection(loaded, part, results, own) for part, own in parts.items()])

    def _add(self, jobs: list[QueuedJob]) -> None:
        self._jobs.add(jobs)
        if self.display:
            self._table.focus()

    def _offer(self, recipes: dict[Path, str], chosen: Path | None) -> None:
        # Never a guess: the wrong recipe would judge by the wrong limits.
        if chosen:
            recipes = recipes if chosen in recipes else {**recipes, chosen: chosen.name}
        elif (last := Path(str(preference("recipe")))) in recipes:
            chosen = last
        with self._select.prevent(Select.Changed):
            if recipes != self._recipes:
                self._recipes = recipes
                self._select.set_options((Content(label), path) for path, label in recipes.items())
            if chosen:
                self._select.value = chosen

    async def _list(self, cursor: Path | None = None) -> None:
        async with self._listing:
            entries = await asyncio.to_thread(recipes_in, self.folder)
            recipes = {
                entry.path: f"{'! ' if entry.problem else ''}{entry.name} "
                f"({'shipped' if entry.shipped else entry.path.name})"
                for entry in entries
            }
            self._offer(recipes, self._select.selection)
            places = (self.folder, *self._elsewhere)
            scans = await asyncio.to_thread(lambda: {scan.path: scan for place in places for scan in scans_in(place)})
            self._scans.show(list(scans.values()), self.folder, cursor)
            self.query_one("#scans > Label", Label).update("No scan is in this folder. Press b to browse elsewhere.")
            self.set_class(bool(scans), "-with-scans")
            self.refresh_bindings()


def _more_keys() -> Content:
    """Those that the footer has no room for."""
    return Content.from_markup(
        "[b $text-accent]b[/] Browse       [b $text-accent]t[/] Check\n"
        "[b $text-accent]v[/] Projections  [b $text-accent]p[/] Preview\n"
        "[b $text-accent]k[/] Calibrate    [b $text-accent]w[/] Compare\n"
        "[b $text-accent]e[/] Sweep        [b $text-accent]f[/] Volume\n"
        "[b $text-accent]m[/] Reference    [b $text-accent]l[/] List\n"
        "[b $text-accent]y[/] System check"
    )
