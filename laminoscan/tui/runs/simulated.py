"""The questions that start a demo, a simulation or a study. Await them from a worker."""

from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

from laminoscan.errors import InputError
from laminoscan.ground.library import shipped_parts
from laminoscan.tui.pages import Place
from laminoscan.tui.widgets.dialogs import Ask, Choose
from laminoscan.workspace.paths import typed_path
from laminoscan.workspace.queue import Ending, QueuedJob
from laminoscan.workspace.scans import INSPECTION_STAGES, ending_of

if TYPE_CHECKING:
    from laminoscan.ground.progress import OnProgress

_DEMOS = {
    "Pores": ("pores", "an aluminium plate with pores and an inclusion"),
    "Solder joints": ("solder-joints", "a board with faulty balls"),
    "Reference": ("reference", "that board against a sound one"),
}


async def demo_job(place: Place) -> QueuedJob | None:
    text = "\n".join(f"{label}: {words}." for label, (_, words) in _DEMOS.items())
    if not (choice := await place.app.push_screen_wait(Choose("Which demo?", text, *_DEMOS))):
        return None
    folder, (mode, _) = place.folder, _DEMOS[choice]

    def work(on_progress: "OnProgress") -> Ending:
        from laminoscan.demo import free_folder, run_demo

        return ending_of(run_demo(free_folder(folder), on_progress, folder / "results", mode))

    return QueuedJob("Demo", f"{choice}, simulated", work, {"Simulating": 0.6, **INSPECTION_STAGES})


async def simulation_job(place: Place, recipe: Path) -> QueuedJob | None:
    shipped, folder = shipped_parts(), place.folder
    text = f"In the recipe's geometry. Name a part file, or one of: {', '.join(shipped)}."
    question = Ask("Simulate a scan", {"Part": next(iter(shipped)), "Seed": "0"}, "Simulate", text)
    if not (answers := await place.app.push_screen_wait(question)):
        return None
    part, seed = answers["Part"], answers["Seed"]

    def work(on_progress: "OnProgress") -> Ending:
        from laminoscan.recipe import load_recipe
        from laminoscan.simulation.simulate import read_truth, simulate

        if not seed.isdecimal():
            raise InputError(f'The seed is "{seed}". Give a whole number.')
        names = (folder / "simulated" / f"{Path(part).stem}-{number}" for number in count(1))
        out = next(name for name in names if not name.exists())
        simulate(
            shipped.get(part) or typed_path(part, folder), load_recipe(recipe).geometry, out, int(seed), on_progress
        )
        return Ending(f"Simulated {out.name}", details=tuple(read_truth(out)["warnings"]))

    return QueuedJob(Path(part).stem, "simulation", work)


async def start_study(place: Place, recipe: Path, scan: Path | None) -> None:
    from laminoscan.tui.runs.study import StudyScreen

    text = "Defects are planted in simulated scans."
    text += f" For a plate, {scan.name} can serve instead, if it is sound." if scan else ""
    choices = ("Simulated", "In this scan") if scan else ("Simulated",)
    if choice := await place.app.push_screen_wait(Choose("POD study: qualify the recipe", text, *choices)):
        await place.app.push_screen(StudyScreen(recipe, None if choice == "Simulated" else scan))
