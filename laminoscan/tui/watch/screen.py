"""Each watcher in full: its scans without a verdict and why, and those that wait."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, ClassVar

from rich.text import Text
from textual import work
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import VerticalScroll
from textual.widgets import Footer, Static

from laminoscan.batch.summary.words import reasons_of
from laminoscan.tui.pages import Task
from laminoscan.tui.results.verdicts import one_line, toned
from laminoscan.tui.watch.giving_up import ask_to_give_up
from laminoscan.tui.watch.strip import WatchStrip

if TYPE_CHECKING:
    from laminoscan.workspace.watching import Watched

_MOST_SCANS = 200
_NONE = "No watcher is running. Start one in another terminal with laminoscan watch, and it appears here."


class WatchScreen(Task):
    HELP = """\
# Watchers
`laminoscan watch` inspects the scans that arrive in a folder. Its results appear on Home and Results.

A scan that is **not inspected** has no verdict, because its copy stalled or its inspection failed. Hold the part back.
The scan leaves this list once it has a result, from the watcher or from a run of your own.
If it never will, **g** gives it up."""
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("escape,f9", "dismiss", "Back", tooltip="Back to the tabs"),
        Binding("g", "give_up", "Give up a scan", tooltip="Stop listing a scan that will never be inspected"),
    ]
    AUTO_FOCUS = "VerticalScroll"

    def __init__(self, strip: WatchStrip) -> None:
        super().__init__()
        self._strip = strip

    def compose(self) -> ComposeResult:
        with VerticalScroll(classes="panel sheet") as panel:
            panel.border_title = "Watchers"
            yield Static()
        yield Footer(compact=True)

    def on_mount(self) -> None:
        self.watch(self._strip, "watched", self._show)
        self.app.theme_changed_signal.subscribe(self, lambda _: self._show())

    @work
    async def action_give_up(self) -> None:
        await ask_to_give_up(self, [(each.out, scan) for each in self._strip.watched for scan in each.not_inspected])

    def _show(self) -> None:
        gravest_first = sorted(self._strip.watched, key=lambda each: not (each.not_inspected or each.problems))
        texts = [Text("\n").join(_lines(each)) for each in gravest_first]
        self.query_one(".sheet > Static", Static).update(Text("\n\n").join(texts) or Text(_NONE))


def _lines(watched: "Watched") -> Iterator[Text]:
    state = watched.state
    doing = toned("✓ Running", "success") if watched.alive else toned("! Stopped", "warning")
    yield doing + one_line(f"  {state.folder} with {state.recipe}" if state else "")
    yield _hint(f"Results in {watched.out}")
    yield from (toned(one_line(f"! {problem}").plain, "error") for problem in watched.problems)
    if missed := watched.not_inspected:
        yield toned(f"\nNot inspected: {len(missed)}", "error")
    for outcome in missed[:_MOST_SCANS]:
        word = outcome.status if outcome.status in ("stalled", "stopped") else "failed"
        name = one_line(" · ".join(filter(None, (outcome.serial, outcome.name))))
        when = _hint(f"  {outcome.time.astimezone():%Y-%m-%d %H:%M}")
        yield Text.assemble(toned(f"! {word.upper():<8}", "error"), name, when)
        yield from (one_line(f"  {reason}") for reason in reasons_of(outcome, 2))
    if len(missed) > _MOST_SCANS:
        yield Text(f"and {len(missed) - _MOST_SCANS} older ones, which the summary lists")
    if state and state.inspecting:
        yield Text.assemble(("\nInspecting: ", "bold"), one_line(", ".join(state.inspecting)))
    if state and state.waiting:
        yield Text.assemble((f"\nWaiting{'' if state.alive else ' when it stopped'}: {len(state.waiting)}", "bold"))
        yield from (one_line(each.name) + _hint(f"  {each.why}") for each in state.waiting[:_MOST_SCANS])


def _hint(text: str) -> Text:
    return Text.assemble((one_line(text).plain, "dim"))
