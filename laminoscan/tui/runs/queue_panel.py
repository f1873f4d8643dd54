"""The queue and one job's progress. It tells of each job's end, on whichever tab the operator is."""

from textual import on
from textual.app import ComposeResult
from textual.containers import Container, Vertical
from textual.content import Content
from textual.message import Message
from textual.widgets import Label

from laminoscan.tui.pages import Place
from laminoscan.tui.runs.jobs import JobTable
from laminoscan.tui.runs.monitor import Monitor, duration
from laminoscan.workspace.queue import Queue, QueuedJob

_EMPTY = (
    "Nothing is queued.\n\nChoose a recipe, tick scans with space, and press enter.\n\n"
    "No scan at hand? Press d for a demo."
)


class QueuePanel(Place, Vertical):
    HELP = None

    class Drained(Message):
        """Every job has ended."""

    def __init__(self, queue: Queue) -> None:
        super().__init__()
        self.queue, self.table = queue, JobTable()
        self._monitor = Monitor(classes="panel")
        self._unannounced: list[QueuedJob] = []
        self._running_job: QueuedJob | None = None
        self._activity = ""

    def compose(self) -> ComposeResult:
        with Container(id="queue", classes="panel") as panel:
            panel.border_title = "Queue"
            yield self.table
            yield Label(_EMPTY, classes="hint")
        yield self._monitor

    def on_mount(self) -> None:
        self.set_interval(0.2, self.show)

    def on_unmount(self) -> None:
        self.queue.cancel(*self.queue.jobs)

    def add(self, jobs: list[QueuedJob]) -> None:
        idle = not self.queue.unfinished
        self._unannounced += [self.queue.add(job) for job in jobs]
        self.show()
        if idle:
            self.table.go_to(jobs[0])

    def show_labels(self, text: str) -> None:
        self.query_one("#queue").border_subtitle = Content(text)

    @on(JobTable.RowHighlighted)
    def show(self) -> None:
        if not self._monitor.children:
            return
        jobs = self.queue.jobs
        self.set_class(bool(jobs), "-with-jobs")
        self.table.show(jobs)
        running = next((job for job in jobs if job.state == "running"), None)
        if running and running is not self._running_job:
            if self.table.current is self._running_job:
                self.table.go_to(running)
            self._running_job = running
        if job := self.table.current:
            self._monitor.show(job)
        for job in [job for job in self._unannounced if not job.unfinished]:
            self._unannounced.remove(job)
            self._announce(job)
        if (activity := _activity(jobs, running)) != self._activity:
            self._activity = activity
            self.shell.show_activity(activity)
            self.refresh_bindings()

    @on(JobTable.RowSelected)
    def _open_result(self) -> None:
        from laminoscan.tui.results.viewer import ResultViewer

        if (job := self.table.current) and job.ending and job.ending.folder:
            self.app.push_screen(ResultViewer(job.ending.folder))

    def _announce(self, job: QueuedJob) -> None:
        in_sight = self.screen.is_active and all(each.display for each in self.ancestors)
        if job.state == "failed" and not (in_sight and job is self.table.current):
            self.report_problem(f"{job.name} failed. {job.problem}")
        elif job.state == "done" and not in_sight:
            self.notify(f"{job.name}: {job.status}", markup=False)
        if not self._unannounced:
            self.post_message(self.Drained())


def _activity(jobs: tuple[QueuedJob, ...], running: QueuedJob | None) -> str:
    """Short enough to stand beside the tabs in 80 columns."""
    if running:
        left = f" {duration(running.seconds_left)}" if running.seconds_left and running.seconds_left < 60 else ""
        doing = "compiling" if running.compiling else f"{running.fraction:.0%}{left}"
        return f"{jobs.index(running) + 1}/{len(jobs)} {doing}"
    failed, done = (sum(job.state == state for job in jobs) for state in ("failed", "done"))
    return f"{failed} failed" if failed else f"{done} done" if done else ""
