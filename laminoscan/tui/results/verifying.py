"""`laminoscan verify`, for one result."""

from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

from rich.table import Table
from rich.text import Text
from textual.binding import Binding, BindingType

from laminoscan.tui.results.verdicts import one_line, toned
from laminoscan.tui.widgets.sheet import Sheet

if TYPE_CHECKING:
    from laminoscan.audit.checks import Audit
    from laminoscan.ground.progress import OnProgress

_MOST_DETAILS = 10
_LOOKS = {"holds": ("✓", "success"), "differs": ("✗", "error"), "unchecked": ("?", "warning")}


class VerifyScreen(Sheet):
    HELP = """\
# Verify
The result's files, its decisions, its scan and its recipe are checked against their checksums. Nothing is changed.
**r** also repeats the inspection from the stored recipe, and compares; that takes as long as a run.

If the scan or the recipe has moved, use the command `laminoscan verify`, with `--scan` or `--recipe`."""
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("r", "rerun", "Rerun", tooltip="Repeat the inspection from the stored recipe, and compare")
    ]

    def __init__(self, result_folder: Path) -> None:
        super().__init__(f"Verify {result_folder.name}")
        self._result_folder, self._repeat = result_folder, False
        self._audit: Audit

    def compute(self, on_progress: "OnProgress") -> None:
        from laminoscan.audit.verify import verify_result

        self._audit = verify_result(self._result_folder, on_progress, repeat=self._repeat)

    def draw(self) -> str:
        table = Table.grid(padding=(0, 2))
        for column in range(3):
            table.add_column(no_wrap=column < 2, overflow="fold")
        for check in self._audit.checks:
            lines = [check.summary, *check.details[:_MOST_DETAILS]]
            if len(check.details) > _MOST_DETAILS:
                lines.append(f"and {len(check.details) - _MOST_DETAILS} more")
            text = Text("\n".join(one_line(line).plain for line in lines))
            table.add_row(check.subject, _state_text(check.state, check.state), text)
        state = self._audit.state
        self.write(_state_text(state, "NOT FULLY CHECKED" if state == "unchecked" else state.upper()), Text(), table)
        return ""

    def action_rerun(self) -> None:
        self._repeat = True
        self.write()
        self.restart()


def _state_text(state: str, word: str) -> Text:
    return toned(f"{_LOOKS[state][0]} {word}", _LOOKS[state][1]) if state in _LOOKS else Text(f"  {word}")
