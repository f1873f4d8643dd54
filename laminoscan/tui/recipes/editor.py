"""One recipe: the questions of copying and approving it, its summary, and its form with the plan of a run."""

import asyncio
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from textual import work
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.content import Content
from textual.message import Message
from textual.widgets import Static

from laminoscan._core.memory import bytes_text
from laminoscan._core.places import preference, remember, shipped_geometries
from laminoscan._core.settings import describe
from laminoscan.errors import InputError
from laminoscan.geometry.scanners import reader_for
from laminoscan.recipe import LoadedRecipe, Recipe, load_recipe, revisions
from laminoscan.recipe.contents import comes_with_scan, find_geometry, is_shipped
from laminoscan.recipe.file import load_unsaved
from laminoscan.recipe.history import is_locked
from laminoscan.recipe.model import FORMAT
from laminoscan.tui.geometries import GeometryEditor
from laminoscan.tui.pages import Place
from laminoscan.tui.widgets.dialogs import Ask
from laminoscan.tui.widgets.editor import FORM_HELP, TYPING_PAUSE_S, Editor
from laminoscan.workspace.catalogue import CatalogueEntry, copy_geometry, copy_into, geometry_files
from laminoscan.workspace.draft import in_labels
from laminoscan.workspace.relevance import idle_keys


async def ask_for_copy(place: Place, source: Path, heading: str, title: str) -> Path | None:
    text = "It gets its own copy of the geometry. The name is the title of reports."
    answers = await place.app.push_screen_wait(Ask(heading, {"Name": title}, "Create", text))
    return await place.attempt(lambda: copy_into(place.folder, source, answers["Name"])) if answers else None


async def approve(place: Place, path: Path) -> bool:
    if (loaded := await place.attempt(lambda: load_recipe(path))) is None:
        return False
    if loaded.revision.approved_by:
        place.app.notify(f"It is {loaded.revision.label} already.", markup=False)
        return False
    text = "Reports will name you. The recipe and its geometry are locked until someone starts a new revision."
    fields = {"Your name": str(preference("name") or "")}
    if not (answers := await place.app.push_screen_wait(Ask(f"Approve {loaded.recipe.name}", fields, "Approve", text))):
        return False
    name = answers["Your name"]
    if approved := await place.attempt(lambda: revisions.approve(path, name, loaded.revision.checksum)):
        remember("name", name)
        place.app.notify(f"It is now {approved.label}.", markup=False)
    return approved is not None


async def start_new(place: Place, path: Path) -> bool:
    text = "The recipe can then be edited, and its runs are unapproved until someone approves it again."
    label = "Why (optional)"
    question = Ask("Start a new revision", {label: ""}, "Start", text, optional=(label,))
    if (answers := await place.app.push_screen_wait(question)) is None:
        return False
    return await place.attempt(lambda: revisions.start_new(path, answers[label] or "started")) is not None


def lines(parts: Iterable[Content]) -> Content:
    return Content("\n").join(parts)


def state(entry: CatalogueEntry) -> tuple[str, str]:
    """A sign and a few words, and the theme's colour for them."""
    revision = entry.revision
    if entry.problem or revision is None:
        return "✗ broken", "text-error"
    if revision.problem:
        return "! history damaged", "text-warning"
    if revision.changed_since:
        return f"! changed since {revision.changed_since}", "text-warning"
    if revision.approved_by:
        return f"✓ {revision.number}, approved", "text-success"
    if revision.number:
        return f"  {revision.number}, draft", "foreground"
    return ("  shipped", "text-primary") if entry.shipped else ("  none yet", "foreground")


def summary(entry: CatalogueEntry) -> Content:
    if entry.loaded is None:
        return Content.assemble(
            ("✗ This recipe cannot run.\n", "bold $text-error"),
            f"{entry.problem}\n",
            ("Mend it, or press h to restore a revision.", "dim"),
        )
    loaded, recipe = entry.loaded, entry.loaded.recipe
    geometry = "from the scanner's file of each scan"
    if not loaded.needs_scan:
        rows, columns = loaded.geometry.detector_shape
        geometry = f"{entry.kind}, {len(loaded.geometry)} views of {columns} x {rows}"
    size = " x ".join(f"{mm:g}" for mm in loaded.grid.size_mm)
    rules = [f"{rule.kind or 'any indication'}: {rule.summary}" for rule in recipe.rule]
    return lines(
        [
            _standing(entry, loaded),
            _fact("Geometry", geometry),
            _fact("Volume", f"{size} mm, {_voxels(loaded)} voxels"),
            *(_fact("" if index else "Rules", rule) for index, rule in enumerate(rules or ["none"])),
        ]
    )


class PlanPanel(Static):
    @dataclass
    class Answered(Message):
        summary: str  # one line

    def __init__(self) -> None:
        super().__init__("Working it out...", markup=False)

    @work(exclusive=True)
    async def show(self, path: Path, recipe: Recipe | None) -> None:
        if recipe is None:
            answer, summary = Content.styled("Mend the marked fields to see the plan.", "dim"), ""
        else:
            self.add_class("-stale")
            await asyncio.sleep(TYPING_PAUSE_S)
            try:
                answer, summary = await asyncio.to_thread(_describe, path, recipe)
            except Exception as error:  # whatever was typed, the editor must stay open
                cause = str(error).removeprefix(f"{path}: ").replace(f"{path.parent}{os.sep}", "")
                answer = Content.assemble(
                    ("✗ Cannot run: ", "bold $text-error"), in_labels(cause, describe(Recipe)) or type(error).__name__
                )
                summary = answer.plain
        self.remove_class("-stale")
        self.update(answer)
        self.post_message(self.Answered(summary))


class RecipeEditor(Editor):
    HELP = f"""\
# Editing a recipe
The plan follows what you type: it says how much of the volume is seen, and what memory a run needs. Each save is
kept as a revision. An approved recipe can only be read until you start a new revision. **Ctrl+G** edits its geometry.
Fields that the chosen mode, method or measure has no use for are left out.
{FORM_HELP}"""
    FORMAT = FORMAT
    SIDE_TITLE = "Plan"
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("ctrl+g", "geometry", "Geometry", tooltip="Edit this recipe's geometry"),
        Binding("ctrl+n", "start_new", "New revision", tooltip="Unlock this approved recipe for editing"),
    ]

    def __init__(self, path: Path, changes: Mapping[str, Any]) -> None:
        own = [Path(os.path.relpath(file, path.parent)).as_posix() for file in geometry_files(path.parent)]
        choices = {"geometry": [*own, *shipped_geometries(), "scan"]}
        super().__init__(
            path,
            Recipe,
            choices=choices,
            read_only=is_locked(path),
            changes=changes,
            paths=["geometry"],
            idle=idle_keys,
        )
        self._plan = PlanPanel()

    def compose_side(self) -> ComposeResult:
        yield self._plan

    def on_mount(self) -> None:
        self.call_after_refresh(self._show_standing)

    def _show_standing(self) -> None:
        revision = revisions.current(self.path)
        self.query_one("#side").border_subtitle = f"revision {revision.number}" if revision.number else ""
        self.show_notice(f"Locked: {revision.label}. Ctrl+N starts a new revision." if self.form.read_only else "")

    def form_changed(self) -> None:
        self._plan.show(self.path, self.form.value)

    def on_plan_panel_answered(self, event: PlanPanel.Answered) -> None:
        self.show_summary(event.summary)

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool | None:
        return self.form.read_only if action == "start_new" else super().check_action(action, parameters)

    @work
    async def action_geometry(self) -> None:
        """A shipped one is copied first, and a scanner's own file is changed only by the recipe's overrides."""
        written = str(self.form.table.get("geometry", ""))
        path = None if comes_with_scan(written) else await self.attempt(lambda: find_geometry(self.path, written))
        if comes_with_scan(written) or (path and reader_for(path)):
            self.notify("The geometry is the scanner's own. Change its values under Override.")
            self.form.focus_key("override")
            return
        if (shipped := path) and is_shipped(shipped) and not self.form.read_only:
            question = Ask(
                "Your own geometry", {"File name": f"{self.path.stem}-geometry"}, "Create", f"A copy of {written}."
            )
            if not (answers := await self.app.push_screen_wait(question)):
                return
            if path := await self.attempt(lambda: copy_geometry(shipped, self.path.parent, *answers.values())):
                self.form.set_value("geometry", path.name)
        if path and is_shipped(path):
            self.notify("The recipe is locked. Ctrl+N starts a new revision.")
        elif path:
            try:
                await self.app.push_screen_wait(GeometryEditor(path, self.folder))
            except (InputError, OSError) as error:
                self.report_problem(error)
            self.form_changed()
            self._show_standing()

    @work
    async def action_start_new(self) -> None:
        if await start_new(self, self.path):
            self.set_read_only(False)
            self.reload()
            self._show_standing()

    async def before_save(self) -> bool:
        """Someone may have approved it while the form was open."""
        return not is_locked(self.path) or await start_new(self, self.path)

    def write(self, table: dict[str, Any], force: bool) -> None:
        revisions.refuse_if_locked(self.path)
        if self.path.exists():
            revisions.record(self.path, "as found before editing")
        super().write(table, force)

    def after_save(self) -> None:
        try:
            self.notify(f"Saved as {revisions.record(self.path).label}.", markup=False, timeout=2)
        except InputError as error:
            self.report_problem(f"Saved, but not kept as a revision. {error}")
        self._show_standing()


def _standing(entry: CatalogueEntry, loaded: LoadedRecipe) -> Content:
    revision = loaded.revision
    if entry.shipped:
        advice = "Enter makes your own copy."
    elif revision.problem:
        advice = revision.problem
    elif revision.changed_since and entry.locked:
        advice = "It was edited elsewhere, and runs unapproved. h shows the change, and can take it back."
    elif revision.changed_since:
        advice = "h shows the change."
    elif revision.approved_at:
        advice = f"Locked since {revision.approved_at:%Y-%m-%d}."
    else:
        advice = "Not approved."
    return Content.assemble((f"{revision.label[0].upper()}{revision.label[1:]}. ", f"bold ${state(entry)[1]}"), advice)


def _describe(path: Path, recipe: Recipe) -> tuple[Content, str]:
    from laminoscan.pipeline.plan import plan_run
    from laminoscan.pipeline.timing import estimate

    loaded = load_unsaved(path, recipe)
    if loaded.needs_scan:
        summary = "The geometry comes with each scan"
        return lines([_fact("Voxels", _voxels(loaded)), Content(f"{summary}.")]), summary
    plan = plan_run(loaded)
    time = estimate(loaded, plan)
    summary = f"Magnification {plan.magnification:.3g} · covered {plan.covered_percent:.0f} %"
    summary += f" · {bytes_text(plan.memory_bytes)}" + (" · ! see the notes (F7)" if plan.notes else "")
    details = [
        _fact("Magnification", f"{plan.magnification:.3g}"),
        _fact("Pixel at part", f"{plan.pixel_at_part_mm:.3g} mm"),
        _fact("Voxels", _voxels(loaded)),
        _fact("Covered", f"{plan.covered_percent:.1f} %"),
        _fact("Memory", f"{bytes_text(plan.memory_bytes)} of {bytes_text(plan.available_bytes)}"),
        _fact("Time", f"{time}" if time.measured else f"{time} (a guess)"),
        *(Content.styled(f"! {note}", "$text-warning") for note in plan.notes),
    ]
    return lines(details), summary


def _fact(label: str, value: str) -> Content:
    return Content.assemble((f"{label:<15}", "dim"), value)


def _voxels(loaded: LoadedRecipe) -> str:
    return " x ".join(map(str, loaded.grid.shape[::-1]))
