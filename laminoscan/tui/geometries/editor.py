"""A geometry's form, beside what that geometry would see."""

from pathlib import Path
from typing import Any

from textual.app import ComposeResult

from laminoscan.geometry import Trajectory
from laminoscan.recipe.revisions import locked_by, refuse_if_locked
from laminoscan.tui.geometries.survey import Survey
from laminoscan.tui.widgets.editor import FORM_HELP, TYPING_PAUSE_S, Editor
from laminoscan.workspace.catalogue import record_users


class GeometryEditor(Editor):
    HELP = f"""\
# Edit a geometry
The sketch, the coverage map and the figures follow each change; on a narrow screen, F7 shows them.
A larger tilt or arc sharpens depth, and a shorter way from source to object magnifies more.
{FORM_HELP}"""
    SIDE_TITLE = "What it sees"

    def __init__(self, path: Path, folder: Path) -> None:
        self._locks = locked_by(path, folder)
        super().__init__(path, Trajectory, read_only=bool(self._locks))

    def compose_side(self) -> ComposeResult:
        yield Survey()

    def form_changed(self) -> None:
        if self._locks:
            self.show_notice(f"Locked: the approved recipe {self._locks[0].name} uses it. Start a new revision there.")
        if (trajectory := self.form.value) is None:
            self.query_one(Survey).show_problem("Mend the form to see this geometry.")
        else:
            self.query_one(Survey).show(lambda: trajectory, TYPING_PAUSE_S)

    def on_survey_measured(self, event: Survey.Measured) -> None:
        self.show_summary(event.summary)

    def write(self, table: dict[str, Any], force: bool) -> None:
        refuse_if_locked(self.path, self.folder)
        super().write(table, force)
        record_users(self.path, f"{self.path.name} edited")
