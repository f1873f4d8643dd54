"""A scanner's system check: its questions, and the history that it adds to."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from rich.table import Table
from rich.text import Text

from laminoscan._core.atomic import replace_text
from laminoscan.recipe import load_recipe
from laminoscan.tui.pages import Place
from laminoscan.tui.verdicts import one_line, toned
from laminoscan.tui.widgets.computing import Sheet
from laminoscan.tui.widgets.dialogs import Ask, Offers

if TYPE_CHECKING:
    from laminoscan._core.progress import OnProgress

_SCANNER, _BALL, _IQI, _NAME = (
    "Scanner",
    "The ball's diameter in mm (optional)",
    "Reading, such as W13 or D9",
    "Your name",
)
_PIECES = {"ball": "a ball", "edge": "a thin foil's edge", "duplex-wire": "a duplex wire"}
_MOST_SHOWN = 4


class SystemCheckScreen(Sheet):
    HELP = """\
# System check
The scanner's last checks, newest first. A ball gives every figure; an edge or a duplex wire all but the axis and the
scale. They count in each run whose recipe names this scanner as its **Equipment**. Open the page for the drift. Set
your own limits with `laminoscan system-check`."""

    def __init__(self, scanner: str, check: "Callable[[OnProgress], object] | None") -> None:
        super().__init__(f"System check of {scanner}")
        self._scanner, self._check = scanner, check

    def compute(self, on_progress: "OnProgress") -> None:
        from laminoscan.results import system_checks

        if self._check:
            self._check(on_progress)
        self._checks, self._page = (
            system_checks.checks_of(self._scanner),
            system_checks.folder_of(self._scanner) / "drift.html",
        )
        if self._checks:
            replace_text(self._page, system_checks.drift_page(self._checks))

    def draw(self) -> str:
        from laminoscan.results.system_checks import exceeded, history_table, standing_text

        if not self._checks:
            return "This scanner has no system check."
        table = Table.grid(padding=(0, 2))
        for name, *cells in zip(
            *history_table(self._checks)[: 1 + _MOST_SHOWN // (1 + self.has_class("-narrow"))], strict=True
        ):
            table.add_row(Text(name, "dim"), *map(one_line, cells))
        self.write(toned(standing_text(self._checks), "error" if exceeded(self._checks) else "success"), Text(), table)
        return f"The drift is charted in {self._page}"


async def check_the_scanner(place: Place, recipe: Path | None, scan: Path | None) -> None:
    """Await it from a worker."""
    from laminoscan.workspace.checking import check_scanner

    loaded = await place.attempt(lambda: load_recipe(recipe)) if recipe else None
    offers = {key: f"{scan.name} shows {words}" for key, words in _PIECES.items()} if loaded and scan else {}
    offers |= {"reading": "type an indicator's reading", "history": "look at earlier checks"}
    if (index := await place.app.push_screen_wait(Offers("System check", list(offers.values()), ""))) is None:
        return
    piece = list(offers)[index]
    asked = {"ball": [_BALL, _NAME], "reading": [_IQI, _NAME], "history": []}.get(piece, [_NAME])
    fields, text = {_SCANNER: loaded.recipe.report.equipment if loaded else ""} | dict.fromkeys(asked, ""), ""
    while answer := await place.app.push_screen_wait(Ask("Which scanner?", fields, "Check", text, (_BALL, _NAME))):
        try:
            ball_mm = float(answer[_BALL].replace(",", ".")) if answer.get(_BALL) else None
        except ValueError:
            fields, text = answer, "The diameter is no number."
            continue
        figures = scan if piece in _PIECES else None, piece, ball_mm, answer.get(_IQI, ""), answer.get(_NAME, "")
        check = partial(check_scanner, answer[_SCANNER], loaded, *figures, {})
        await place.app.push_screen(SystemCheckScreen(answer[_SCANNER], None if piece == "history" else check))
        return
