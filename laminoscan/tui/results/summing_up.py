"""`laminoscan summary`, for a folder of results."""

import os
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

from rich.text import Text
from textual import work
from textual.binding import Binding, BindingType

from laminoscan.batch.journal import unresolved
from laminoscan.batch.summary import summary_lines, write_summary
from laminoscan.batch.summary.gathering import outcomes_in
from laminoscan.batch.summary.period import moment
from laminoscan.batch.summary.words import tally
from laminoscan.errors import InputError
from laminoscan.tui.pages import Place
from laminoscan.tui.results.verdicts import one_line
from laminoscan.tui.watch.giving_up import ask_to_give_up
from laminoscan.tui.widgets.dialogs import Ask
from laminoscan.tui.widgets.sheet import Sheet
from laminoscan.workspace.paths import typed_path

if TYPE_CHECKING:
    from laminoscan.ground.progress import OnProgress

_FOLDER, _SINCE = "Folder of results", "Since (2026-03-14, 06:00, both, or empty for all)"
_MOST_ROWS = 200


async def sum_up(place: Place, suggested: Path) -> None:
    """Await it from a worker."""
    home = Path(os.path.realpath(place.folder))
    fields = {_FOLDER: str(suggested.relative_to(home) if suggested.is_relative_to(home) else suggested), _SINCE: ""}
    text = "Writes a page with yield, trends and a map of the defects, a CSV table and JUnit XML into that folder."
    while answer := await place.app.push_screen_wait(Ask("Summary", fields, "Write it", text, (_SINCE,))):
        try:
            since = moment(answer[_SINCE], datetime.now().astimezone(), "Since") if answer[_SINCE] else None
        except InputError as error:
            fields, text = answer, str(error)
        else:
            await place.app.push_screen(SummaryScreen(typed_path(answer[_FOLDER], place.folder), since))
            return


class SummaryScreen(Sheet):
    HELP = """\
# Summary
The scans that were not accepted stand here. Open the page in a browser for all of them, with yield, trends and a map
of where defects gather. A scan with several results counts once, by the gravest. No earlier summary is overwritten.

**g** gives up a scan that stalled or failed in this folder and will never be inspected, and sums up again."""
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("g", "give_up", "Give up a scan", tooltip="Stop listing a scan that will never be inspected")
    ]

    def __init__(self, results: Path, since: datetime | None) -> None:
        super().__init__(f"Summary of {results.name}" + (f" since {since:%Y-%m-%d %H:%M}" if since else ""))
        self._results, self._since = results, since
        self._lines: list[Text] = []

    def compute(self, on_progress: "OnProgress") -> None:
        outcomes = outcomes_in(self._results, self._since)
        *others, page = write_summary(outcomes, self._results)
        open_cases = [each for each in outcomes if each.status != "accept"]
        open_cases.sort(key=lambda each: each.inspected)
        self._lines = [
            Text(tally(outcomes), "bold"),
            one_line(f"Wrote {page}, {' and '.join(path.name for path in others)}"),
            Text(),
            *(Text(line, no_wrap=True, overflow="ellipsis") for line in summary_lines(open_cases[:_MOST_ROWS])[:-1]),
            Text(f"and {len(open_cases) - _MOST_ROWS} more on the page" if len(open_cases) > _MOST_ROWS else ""),
        ]

    @work
    async def action_give_up(self) -> None:
        attempts = await self.attempt(lambda: unresolved(self._results))
        if attempts is not None and await ask_to_give_up(self, [(self._results, each) for each in attempts[::-1]]):
            self.write()
            self.restart()

    def draw(self) -> str:
        self.write(*self._lines)
        return ""
