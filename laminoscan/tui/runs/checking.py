"""`laminoscan check`, for one scan."""

from pathlib import Path
from typing import TYPE_CHECKING

from rich.text import Text

from laminoscan.tui.results.verdicts import one_line, toned
from laminoscan.tui.widgets.sheet import Sheet

if TYPE_CHECKING:
    from laminoscan.ground.progress import OnProgress
    from laminoscan.workspace.planning import Outlook


class CheckScreen(Sheet):
    HELP = """\
# Check
Reads the recipe and every view, and says what a run would need, or why it would fail. Nothing is reconstructed or
written. Whether the geometry fits the views shows only in a calibration or a run."""

    def __init__(self, recipe: Path, scan: Path) -> None:
        super().__init__(f"Check {scan.name} with {recipe.name}")
        self._recipe, self._scan = recipe, scan
        self._outlook: Outlook

    def compute(self, on_progress: "OnProgress") -> None:
        from laminoscan.pipeline import check
        from laminoscan.recipe import load_recipe
        from laminoscan.workspace.planning import outlook

        loaded = load_recipe(self._recipe).for_scan(self._scan)
        self._outlook = outlook(loaded, check(loaded, self._scan, on_progress))

    def draw(self) -> str:
        self.write(
            toned("✓ The recipe and the scan are ready to run.\n", "success"),
            *(Text.assemble((f"{label:<15}", "dim"), text) for label, text in self._outlook.facts.items()),
            *(one_line(f"• {note}") for note in self._outlook.notes),
        )
        return ""
