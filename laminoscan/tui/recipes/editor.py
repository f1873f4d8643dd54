"""A recipe's form, with what a run would need beside it. Each save is a revision."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

from textual import work
from textual.app import ComposeResult
from textual.binding import Binding, BindingType

from laminoscan.errors import InputError
from laminoscan.ground.library import shipped_geometries
from laminoscan.recipe import Recipe, revisions
from laminoscan.recipe.history import is_locked
from laminoscan.recipe.model import FORMAT
from laminoscan.tui.recipes import steps
from laminoscan.tui.recipes.plan_panel import PlanPanel
from laminoscan.tui.widgets.editor import FORM_HELP, Editor
from laminoscan.workspace.catalogue import geometry_files


class RecipeEditor(Editor):
    HELP = f"""\
# Editing a recipe
The plan follows what you type: it says how much of the volume is seen, and what memory a run needs. Each save is
kept as a revision. An approved recipe can only be read until you start a new revision.
{FORM_HELP}"""
    FORMAT = FORMAT
    SIDE_TITLE = "Plan"
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("ctrl+n", "start_new", "New revision", tooltip="Unlock this approved recipe for editing"),
    ]

    def __init__(self, path: Path, changes: Mapping[str, Any]) -> None:
        own = [Path(os.path.relpath(file, path.parent)).as_posix() for file in geometry_files(path.parent)]
        choices = {"geometry": [*own, *shipped_geometries(), "scan"]}
        super().__init__(path, Recipe, choices=choices, read_only=is_locked(path), changes=changes, paths=["geometry"])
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
    async def action_start_new(self) -> None:
        if await steps.start_new(self, self.path):
            self.set_read_only(False)
            self.reload()
            self._show_standing()

    async def before_save(self) -> bool:
        """Someone may have approved it while the form was open."""
        return not is_locked(self.path) or await steps.start_new(self, self.path)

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
