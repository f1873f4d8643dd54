"""One job in detail: progress, time left, the residual and a live slice, or how it ended."""

from textual.app import ComposeResult
from textual.containers import Container, VerticalScroll
from textual.content import Content
from textual.widgets import Label, ProgressBar, Sparkline

from laminoscan.tui.results.verdicts import labels_text
from laminoscan.tui.widgets.computing import COMPILING
from laminoscan.tui.widgets.picture import Picture, to_grey
from laminoscan.workspace.queue import QueuedJob

_MOST_REASONS = 10


def duration(seconds: float) -> str:
    minutes, rest = divmod(max(round(seconds), 1), 60)
    return f"{minutes} min {rest} s" if minutes else f"{rest} s"


class Monitor(Container):
    _slice: object = None
    _shown: object = None

    def compose(self) -> ComposeResult:
        with VerticalScroll(id="figures", can_focus=False):
            yield Label(id="state", classes="heading", markup=False)
            yield ProgressBar(1.0, show_eta=False)
            yield Label(id="story", markup=False)
            yield Label(id="residual", classes="hint", markup=False)
            yield Sparkline()
        yield Picture()

    def show(self, job: QueuedJob) -> None:
        state, story = _told(job)
        story = "\n".join(filter(None, (labels_text(**job.labels), story)))
        residuals, live_slice = job.residuals, job.live_slice
        if (shown := (job, state, story, job.fraction, len(residuals))) != self._shown:
            self._shown = shown
            self.border_title = Content(f"{job.name} · {job.subject}")
            self.query_one("#state", Label).update(state)
            self.query_one("#story", Label).set_class(job.state == "failed", "problem").update(story)
            self.query_one(ProgressBar).update(progress=job.fraction)
            self.query_one(ProgressBar).display = job.state == "running"
            self.query_one("#residual", Label).update(f"Residual {residuals[-1]:.3g}" if residuals else "")
            self.query_one(Sparkline).data = residuals
            self.query_one(Sparkline).display = bool(residuals)
        self.set_class(live_slice is not None and job.state != "failed", "-with-slice")
        if live_slice is not None and live_slice is not self._slice:
            self._slice = live_slice
            self.query_one(Picture).show(to_grey(live_slice[::-1]))


def _told(job: QueuedJob) -> tuple[str, str]:
    if job.state == "running":
        if job.cancelling:
            return "Cancelling", "Nothing of this job will be kept."
        if job.compiling:
            return "Compiling", COMPILING
        return job.stage, "" if job.seconds_left is None else f"About {duration(job.seconds_left)} left"
    if job.ending:
        lines = list(job.ending.details[:_MOST_REASONS])
        if more := len(job.ending.details) - len(lines):
            lines.append(f"and {more} more")
        opening = " Enter in the queue opens it." if job.ending.folder else ""
        return job.status, "\n".join(
            [*(f"• {line}" for line in lines), f"Took {duration(job.seconds_taken)}.{opening}"]
        )
    if job.state == "failed":
        return "Failed, with no result", job.problem
    return job.status, "It starts when those above it have ended." if job.unfinished else "Nothing was written."
