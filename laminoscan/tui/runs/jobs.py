"""The queue as a table."""

from typing import ClassVar

from rich.text import Text
from textual.binding import Binding, BindingType
from textual.widgets import DataTable

from laminoscan.tui.results.verdicts import verdict_text
from laminoscan.workspace.queue import QueuedJob

_STATUS_CELLS = 21


class JobTable(DataTable[Text]):
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("enter", "select_cursor", "Open", tooltip="Open this job's result")
    ]

    def __init__(self) -> None:
        super().__init__(cursor_type="row", cursor_foreground_priority="renderable")
        self._jobs: tuple[QueuedJob, ...] = ()
        self._statuses: dict[QueuedJob, str] = {}

    @property
    def current(self) -> QueuedJob | None:
        return self._jobs[self.cursor_row] if 0 <= self.cursor_row < len(self._jobs) else None

    def show(self, jobs: tuple[QueuedJob, ...]) -> None:
        if not self.columns:
            self.add_column("Scan")
            self.add_column("State", key="state", width=_STATUS_CELLS)
            self.add_column("Recipe")
        if jobs[: len(self._jobs)] != self._jobs:
            self.clear()
            self._statuses.clear()
        self._jobs = jobs
        for job in jobs:
            status = job.status
            if job not in self._statuses:
                name = Text(job.name if len(job.name) <= 24 else f"{job.name[:11]}…{job.name[-12:]}")
                self.add_row(name, self._state(job), Text(job.subject), key=str(id(job)))
            elif status != self._statuses[job]:
                self.update_cell(str(id(job)), "state", self._state(job))
            self._statuses[job] = status

    def go_to(self, job: QueuedJob) -> None:
        self.move_cursor(row=self._jobs.index(job))

    def _state(self, job: QueuedJob) -> Text:
        if job.ending and job.ending.verdict:
            return Text.assemble(verdict_text(job.ending.verdict), f" {job.ending.text}")
        if job.state == "failed":
            return Text("! Failed", f"bold {self.app.current_theme.error}")
        return Text(job.status, "" if job.state == "running" else "dim")
