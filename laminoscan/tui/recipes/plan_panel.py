"""What a run of the recipe under edit would need."""

import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from textual.content import Content
from textual.message import Message
from textual.timer import Timer
from textual.widgets import Static
from textual.worker import get_current_worker

from laminoscan.recipe import Recipe
from laminoscan.recipe.file import load_unsaved
from laminoscan.tui.recipes.facts import fact, lines, voxels

_TYPING_PAUSE_S = 0.25


class PlanPanel(Static):
    @dataclass
    class Answered(Message):
        summary: str  # one line

    def __init__(self) -> None:
        super().__init__("Working it out...", markup=False)
        self._timer: Timer | None = None
        self._asked = 0

    def show(self, path: Path, recipe: Recipe | None) -> None:
        self._asked += 1
        if self._timer:
            self._timer.stop()
        if recipe is None:
            self._answer(self._asked, Content.styled("Mend the marked fields to see the plan.", "dim"), "")
            return
        self.add_class("-stale")
        work = partial(self._work_out, self._asked, path, recipe)
        self._timer = self.set_timer(_TYPING_PAUSE_S, lambda: self.run_worker(work, thread=True, exclusive=True))

    def _work_out(self, asked: int, path: Path, recipe: Recipe) -> None:
        try:
            answer, summary = _describe(path, recipe)
        except Exception as error:  # whatever was typed, the editor must stay open
            cause = str(error).removeprefix(f"{path}: ").replace(f"{path.parent}{os.sep}", "")
            answer = Content.assemble(("✗ Cannot run: ", "bold $text-error"), cause or type(error).__name__)
            summary = answer.plain
        if not get_current_worker().is_cancelled:
            self.call_later(self._answer, asked, answer, summary)

    def _answer(self, asked: int, answer: Content, summary: str) -> None:
        if asked == self._asked:
            self.remove_class("-stale")
            self.update(answer)
            self.post_message(self.Answered(summary))


def _describe(path: Path, recipe: Recipe) -> tuple[Content, str]:
    from laminoscan.plan import plan_run
    from laminoscan.reconstruction.machine import estimate

    loaded = load_unsaved(path, recipe)
    if loaded.needs_scan:
        summary = "The geometry comes with each scan"
        return lines([fact("Voxels", voxels(loaded)), Content(f"{summary}.")]), summary
    plan = plan_run(loaded)
    time = estimate(loaded.geometry, loaded.grid, recipe.reconstruction, recipe.part)
    summary = f"Magnification {plan.magnification:.3g} · covered {plan.covered_percent:.0f} %"
    summary += f" · {plan.memory_bytes / 1e9:.1f} GB" + (" · ! see the notes (F7)" if plan.notes else "")
    details = lines(
        [
            fact("Magnification", f"{plan.magnification:.3g}"),
            fact("Pixel at part", f"{plan.pixel_at_part_mm:.3g} mm"),
            fact("Voxels", voxels(loaded)),
            fact("Covered", f"{plan.covered_percent:.1f} %"),
            fact("Memory", f"{plan.memory_bytes / 1e9:.1f} of {plan.available_bytes / 1e9:.1f} GB"),
            fact("Time", f"{time}" if time.measured else f"{time} (a guess)"),
            *(Content.styled(f"! {note}", "$text-warning") for note in plan.notes),
        ]
    )
    return details, summary
