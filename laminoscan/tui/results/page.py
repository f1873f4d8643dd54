"""The Results tab: every result, newest first, with filters and a summary."""

import asyncio
import os
from collections.abc import Awaitable, Callable
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from rich.text import Text
from textual import work
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal, Vertical, VerticalScroll
from textual.widgets import DataTable, Input, Select, Static

from laminoscan.errors import InputError
from laminoscan.production.journal import unresolved
from laminoscan.production.summary.gathering import moment, outcomes_in
from laminoscan.production.summary.tables import summary_lines, tally
from laminoscan.tui.pages import Page, Place
from laminoscan.tui.results import deciding
from laminoscan.tui.results.panels import VerifyScreen
from laminoscan.tui.verdicts import one_line, signature_text, summary_text, toned, verdict_text
from laminoscan.tui.watch import ask_to_give_up
from laminoscan.tui.widgets.computing import Sheet
from laminoscan.tui.widgets.dialogs import Ask
from laminoscan.workspace.catalogue import typed_path
from laminoscan.workspace.history import Filter, ResultEntry, results_in

if TYPE_CHECKING:
    from laminoscan._core.progress import OnProgress

_FOLDER, _SINCE = "Folder of results", "Since (2026-03-14, 06:00, both, or empty for all)"
_MOST_ROWS = 200
_LOOK_AGAIN_S = 2.0
# A table takes about a second to fill with thousands of rows, so it grows as the operator goes down it.
_ROWS_AT_ONCE = 100
_CHOICES: dict[str, tuple[str, list[tuple[str, Any]]]] = {
    "days": ("Any date", [("Today", 1), ("Last 7 days", 7), ("Last 30 days", 30), ("Last year", 365)]),
    "verdict": (
        "Any verdict",
        [(word.capitalize(), word) for word in ("accept", "reject", "review", "not evaluable", "broken")],
    ),
    "signed": ("Signed or not", [("Not signed", False), ("Signed", True)]),
}


class SummaryScreen(Sheet):
    HELP = """\
# Summary
The scans that were not accepted stand here. Open the page in a browser for all of them, with yield, trends and a map
of where indications gather. A scan with several results counts once, by the gravest. No earlier summary is overwritten.

**g** gives up a scan that stalled or failed in this folder and will never be inspected, and sums up again."""
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("g", "give_up", "Give up a scan", tooltip="Stop listing a scan that will never be inspected")
    ]

    def __init__(self, results: Path, since: datetime | None) -> None:
        super().__init__(f"Summary of {results.name}" + (f" since {since:%Y-%m-%d %H:%M}" if since else ""))
        self._results, self._since = results, since
        self._lines: list[Text] = []

    def compute(self, on_progress: "OnProgress") -> None:
        from laminoscan.production.summary.page import write_summary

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


class _Table(DataTable[Text]):
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("enter", "select_cursor", "Open", tooltip="Look at the slices and the indications")
    ]


class ResultsPage(Page):
    HELP = """\
# Results
Every result under this folder; **a** adds those that `laminoscan run` or `watch` wrote elsewhere. New ones appear by
themselves, at the top.

**Enter** opens a result, to look at its indications and confirm or dismiss them. **s** signs it, and **x** exports its
report or volume. What you decide is stored beside the automatic verdict, and never changes it.
**y** verifies it against its checksums, and **m** writes a summary of its folder.

The search looks at the part, serial number, order, recipe, operator, signer and date:
`weld 2026-03` finds the welds of that March.
**d**, **v** and **u** step through the filters beside it.

**NOT EVALUABLE** is a scan that can neither accept its part nor reject it: remove the cause, and scan again.
**against** marks a signature that goes against the automatic verdict. A signature is **stale** if an indication was
decided after it: sign again.
"""
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("s", "sign", "Sign", tooltip="Sign the result as accept or reject"),
        Binding("x", "export", "Export", tooltip="Write the report as HTML or PDF, or the volume"),
        Binding("y", "verify", "Verify", tooltip="Check the result, its scan and its recipe against their checksums"),
        Binding("m", "summary", "Summary", tooltip="Yield, trends and an indication map for a folder of results"),
        Binding("slash", "search", "Search", tooltip="Find a part, a serial, a recipe, a signer or a date"),
        Binding("d", "cycle('days')", "Date", show=False, tooltip="Show only recent results"),
        Binding("v", "cycle('verdict')", "Verdict", show=False, tooltip="Show only one verdict, automatic or signed"),
        Binding(
            "u", "cycle('signed')", "Unsigned", show=False, tooltip="Show only unsigned results, or only signed ones"
        ),
        Binding(
            "a",
            "elsewhere",
            "All folders",
            show=False,
            tooltip="List this folder's results, or those written elsewhere too",
        ),
        Binding("escape", "clear", "Clear the filters", show=False, tooltip="Show every result"),
        Binding("down", "to_table", show=False),
    ]

    def __init__(self) -> None:
        super().__init__()
        self._entries: list[ResultEntry] | None = None
        self._shown: list[ResultEntry] = []
        self._looking = self._look_once_more = self._elsewhere = False
        self._table = _Table(cursor_type="row", cursor_foreground_priority="css")

    def compose(self) -> ComposeResult:
        with Horizontal(id="filters"):
            yield Input(placeholder="/ part, serial or date", compact=True)
            for name, (prompt, options) in _CHOICES.items():
                yield Select(options, prompt=prompt, id=name, compact=True)
        with Vertical(id="history"):
            with Vertical(id="list", classes="panel"):
                yield self._table
                yield Static("Looking for results...", id="empty", classes="hint", markup=False)
            with VerticalScroll(id="summary", classes="panel"):
                yield Static(markup=False)

    def on_mount(self) -> None:
        self.set_interval(_LOOK_AGAIN_S, self._look_if_seen)
        self.watch(self._table, "scroll_y", self._grow, init=False)
        self.app.theme_changed_signal.subscribe(self, lambda _: self._fill())

    def on_resize(self) -> None:
        self.call_after_refresh(self._fill)

    def enter(self) -> None:
        self._table.focus()
        self._look()

    @property
    def selected(self) -> ResultEntry | None:
        return self._shown[self._table.cursor_row] if self._table.row_count else None

    def on_input_changed(self) -> None:
        self._fill(from_top=True)

    def on_select_changed(self) -> None:
        self._fill(from_top=True)
        self._table.focus()

    def on_input_submitted(self) -> None:
        self._table.focus()

    def on_data_table_row_highlighted(self) -> None:
        self._grow()
        self._sum_up()

    def on_data_table_row_selected(self) -> None:
        self._open()

    def action_to_table(self) -> None:
        self._table.focus()

    def action_elsewhere(self) -> None:
        self._elsewhere, self._entries = not self._elsewhere, None
        self._look()

    def action_search(self) -> None:
        self.query_one(Input).focus()

    def action_cycle(self, name: str) -> None:
        select = self.query_one(f"#{name}", Select)
        values = [Select.NULL, *(value for _, value in _CHOICES[name][1])]
        select.value = values[(values.index(select.value) + 1) % len(values)]

    def action_clear(self) -> None:
        self.query_one(Input).clear()
        for select in self.query(Select):
            select.clear()
        self._table.focus()

    def _open(self) -> None:
        from laminoscan.tui.results.viewer import ResultViewer

        if (entry := self.selected) and entry.verdict is None:
            self.report_problem(entry.problem or "")
        elif entry:
            self.app.push_screen(ResultViewer(entry.folder))

    def action_sign(self) -> None:
        self._carry_out(deciding.sign)

    def action_export(self) -> None:
        self._carry_out(deciding.export)

    def action_verify(self) -> None:
        if entry := self.selected:
            self.app.push_screen(VerifyScreen(entry.folder))

    @work
    async def action_summary(self) -> None:
        await _ask_for_summary(self, entry.folder.parent if (entry := self.selected) else self.folder)

    @work
    async def _carry_out(self, step: Callable[[Place, Path], Awaitable[bool]]) -> None:
        if (entry := self.selected) and await step(self, entry.folder):
            self._look()

    def _look_if_seen(self) -> None:
        if self.display and self.screen.is_active and not self._looking:
            self._look(quick=True)

    @work
    async def _look(self, quick: bool = False) -> None:
        self._look_once_more = True
        if self._looking:
            return
        self._looking = True
        try:
            while self._look_once_more:
                self._look_once_more = False
                entries = await asyncio.to_thread(results_in, self.folder, quick, self._elsewhere)
                quick = False  # a look that was asked for meanwhile must see every change
                if entries != self._entries and self._table.is_attached:
                    self._entries = entries
                    self._fill()
        finally:
            self._looking = False

    def _fill(self, from_top: bool = False) -> None:
        """The cursor stays on its result, so that one arriving cannot take a key meant for another."""
        if self._entries is None:
            return
        table, selected = self._table, self.selected
        chosen = {name: self.query_one(f"#{name}", Select).selection for name in _CHOICES}
        self._shown = Filter(self.query_one(Input).value, **chosen).apply(self._entries)
        rows = (row for row, entry in enumerate(self._shown) if selected and entry.folder == selected.folder)
        row, scroll_y = (0, 0) if from_top else (next(rows, table.cursor_row), table.scroll_y)
        if scroll_y:  # someone is reading further down, so the rows stand still
            scroll_y += row - table.cursor_row
        table.clear(columns=True)
        verdict_cells = 8 if all(entry.evaluable for entry in self._shown) else 15
        spare = max(table.size.width - 46 - verdict_cells, 16)
        widths = {"When": 16, "Part": spare - 7, "Recipe": 0, "Verdict": verdict_cells, "Found": 7, "Signed": 16}
        if spare > 44:
            widths["Part"], widths["Recipe"] = spare // 2 - 4, spare // 2 - 5
        for label, width in widths.items():
            if width:
                table.add_column(label, width=width, key=label)
        self._add_rows(row + _ROWS_AT_ONCE)
        table.scroll_y = table.scroll_target_y = scroll_y
        if table.scroll_y < scroll_y:  # the table has yet to measure its new rows
            table.call_after_refresh(table.scroll_to, y=scroll_y, animate=False, immediate=True)
        table.move_cursor(row=row)
        count, total = len(self._shown), len(self._entries)
        where, empty = (
            "in all folders" if self._elsewhere else "in this folder (a: all)",
            "No results yet. Press 4 to inspect a scan",
        )
        self.query_one("#list").border_title = f"Results: {count}{f' of {total}' * (count < total)}, {where}"
        self.set_class(not count, "-empty")
        self.query_one("#empty", Static).update(
            "No result matches. Escape clears the filters." if total else f"{empty}, or a for other folders'."
        )
        self._sum_up()

    def _grow(self) -> None:
        table = self._table
        above = round(table.scroll_y)
        self.query_one("#list").border_subtitle = f"↑ {above} newer (ctrl+home)" if above else ""
        reached = max(table.cursor_row, int(table.scroll_y) + table.size.height)
        # Clearing the table scrolls it, and rows added at that moment would have no cells.
        if table.columns and reached + _ROWS_AT_ONCE // 4 > table.row_count:
            self._add_rows(reached + _ROWS_AT_ONCE)

    def _add_rows(self, up_to: int) -> None:
        for entry in self._shown[self._table.row_count : up_to]:
            cells = {
                "When": Text(f"{entry.created:%Y-%m-%d %H:%M}"),
                "Part": one_line(f"{entry.serial} · {entry.part}" if entry.serial else entry.part),
                "Recipe": one_line(entry.recipe),
                "Verdict": verdict_text(entry.verdict_word),
                "Found": Text(str(entry.defects) if entry.verdict else "", justify="right"),
                "Signed": toned("! unknown", "error") if entry.problem else signature_text(entry.decisions),
            }
            self._table.add_row(*(cell for label, cell in cells.items() if label in self._table.columns))

    def _sum_up(self) -> None:
        panel, entry = self.query_one("#summary"), self.selected
        panel.border_title = one_line(entry.part if entry else "")
        panel.query_one(Static).update(summary_text(entry, self.folder) if entry else "")


async def _ask_for_summary(place: Place, suggested: Path) -> None:
    """Await it from a worker."""
    home = Path(os.path.realpath(place.folder))
    fields = {_FOLDER: str(suggested.relative_to(home) if suggested.is_relative_to(home) else suggested), _SINCE: ""}
    text = "Writes a page with yield, trends and a map of the indications, a CSV table and JUnit XML into that folder."
    while answer := await place.app.push_screen_wait(Ask("Summary", fields, "Write it", text, (_SINCE,))):
        try:
            since = moment(answer[_SINCE], datetime.now().astimezone(), "Since") if answer[_SINCE] else None
        except InputError as error:
            fields, text = answer, str(error)
        else:
            await place.app.push_screen(SummaryScreen(typed_path(answer[_FOLDER], place.folder), since))
            return
