"""`laminoscan check`, for one scan."""

from pathlib import Path
from typing import TYPE_CHECKING

from rich.table import Table
from rich.text import Text

from laminoscan.tui.results.verdicts import one_line, toned
from laminoscan.tui.widgets.sheet import Sheet

if TYPE_CHECKING:
    from laminoscan.ground.progress import OnProgress


class CheckScreen(Sheet):
    HELP = """\
# Check
Reads the recipe and every view, and says what a run would need, or why it would fail. Nothing is reconstructed or
written. Whether the geometry fits the views shows only in a calibration or a run."""

    def __init__(self, recipe: Path, scan: Path) -> None:
        super().__init__(f"Check {scan.name} with {recipe.name}")
        self._recipe, self._scan = recipe, scan
        self._facts: list[tuple[str, str]] = []
        self._readiness, self._is_ready = "", False

    def compute(self, on_progress: "OnProgress") -> None:
        from laminoscan.pipeline import check
        from laminoscan.recipe import load_recipe
        from laminoscan.reconstruction.machine import estimate
        from laminoscan.workspace.planning import plan_facts, readiness

        loaded = load_recipe(self._recipe).for_scan(self._scan)
        plan = check(loaded, self._scan, on_progress)
        time = estimate(loaded.geometry, loaded.grid, loaded.recipe.reconstruction, loaded.recipe.part)
        self._facts = plan_facts(loaded, plan, time)
        self._readiness, self._is_ready = readiness(plan, with_scan=True), plan.ready and not plan.doubts

    def draw(self) -> str:
        table = Table.grid(padding=(0, 2))
        for label, fact in self._facts:
            table.add_row(Text(label, "dim"), one_line(fact))
        sign, tone = ("✓", "success") if self._is_ready else ("!", "warning")
        self.write(table, toned(f"\n{sign} {self._readiness}", tone))
        return ""
