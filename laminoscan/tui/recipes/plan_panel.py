"""What a run of the recipe under edit would need."""

import asyncio
import os
from dataclasses import dataclass
from pathlib import Path

from textual import work
from textual.content import Content
from textual.message import Message
from textual.widgets import Static

from laminoscan.ground.memory import bytes_text
from laminoscan.recipe import Recipe
from laminoscan.recipe.file import load_unsaved
from laminoscan.tui.recipes.facts import fact, lines, voxels
from laminoscan.tui.widgets.editor import TYPING_PAUSE_S


class PlanPanel(Static):
    @dataclass
    class Answered(Message):
        summary: str  # one line

    def __init__(self) -> None:
        super().__init__("Working it out...", markup=False)

    @work(exclusive=True)
    async def show(self, path: Path, recipe: Recipe | None) -> None:
        if recipe is None:
            answer, summary = Content.styled("Mend the marked fields to see the plan.", "dim"), ""
        else:
            self.add_class("-stale")
            await asyncio.sleep(TYPING_PAUSE_S)
            try:
                answer, summary = await asyncio.to_thread(_describe, path, recipe)
            except Exception as error:  # whatever was typed, the editor must stay open
                cause = str(error).removeprefix(f"{path}: ").replace(f"{path.parent}{os.sep}", "")
                answer = Content.assemble(("✗ Cannot run: ", "bold $text-error"), cause or type(error).__name__)
                summary = answer.plain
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
    summary += f" · {bytes_text(plan.memory_bytes)}" + (" · ! see the notes (F7)" if plan.notes else "")
    details = [
        fact("Magnification", f"{plan.magnification:.3g}"),
        fact("Pixel at part", f"{plan.pixel_at_part_mm:.3g} mm"),
        fact("Voxels", voxels(loaded)),
        fact("Covered", f"{plan.covered_percent:.1f} %"),
        fact("Memory", f"{bytes_text(plan.memory_bytes)} of {bytes_text(plan.available_bytes)}"),
        fact("Time", f"{time}" if time.measured else f"{time} (a guess)"),
        *(Content.styled(f"! {note}", "$text-warning") for note in plan.notes),
    ]
    return lines(details), summary
