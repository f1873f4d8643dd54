"""From an unknown scan to its first recipe, by as few questions as its files allow."""

import asyncio
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

from laminoscan.errors import Cancelled, InputError, cause_of
from laminoscan.tui.pages import Place
from laminoscan.tui.widgets.dialogs import Ask, Offers

if TYPE_CHECKING:
    from laminoscan._core.progress import Progress
    from laminoscan.pipeline.setup import Known, UntoldError

_MOTIONS = {
    "swing": "the part rocks or turns about one axis, as in CT",
    "clara": "it turns about its normal, in a tilted beam",
    "planar-rotation": "source and detector circle beside it",
    "parallel-translation": "it slides through the beam",
    "counter-translation": "source and detector slide opposite ways",
}
_FACES = {"flat": "a plate, a panel or a board", "measured": "a weld, a casting or a pipe"}


async def guide(place: Place, scan: Path) -> Path | None:
    """Await it from a worker. Gives the new recipe, or None if it was cancelled or failed."""
    from laminoscan.pipeline.setup import Known, UntoldError, set_up
    from laminoscan.preprocessing.scan import scan_name
    from laminoscan.workspace.first_recipe import geometry_path_of, write_first_recipe

    app, known, stages = place.app, Known(), set[str]()

    def on_progress(progress: "Progress") -> None:
        if not app.is_running:
            raise Cancelled
        if progress.stage == "Calibrating" and not stages:
            stages.add(progress.stage)
            app.call_from_thread(app.notify, "Looking for the axis and the part…", timeout=15)

    names = (place.folder / f"{scan_name(scan)}{f'-{number}' * (number > 1)}.toml" for number in count(1))
    while True:
        try:
            found = await asyncio.to_thread(set_up, scan, known, on_progress)
            path = next(name for name in names if not (name.exists() or geometry_path_of(name).exists()))
            await asyncio.to_thread(write_first_recipe, found, path)
        except UntoldError as error:
            if not (answered := await _ask(place, scan, known, error)):
                return None
            known = answered
        except Cancelled:
            return None
        except (InputError, OSError) as error:
            place.report_problem(cause_of(error))
            return None
        else:
            app.clear_notifications()
            app.notify("\n".join(": ".join(fact) for fact in found.facts), title=path.name, timeout=6, markup=False)
            return path


async def _ask(place: Place, scan: Path, known: "Known", error: "UntoldError") -> "Known | None":
    from laminoscan.pipeline.setup import QUESTIONS

    heading, text = f"Set up {scan.name}", f"{error.why.capitalize()}."
    if "kind" in error.keys:
        offers = Offers(f"How was {scan.name} scanned?", [": ".join(each) for each in _MOTIONS.items()], "")
        index = await place.app.push_screen_wait(offers)
        return None if index is None else replace(known, kind=list(_MOTIONS)[index])
    fields = {QUESTIONS[key]: "" for key in error.keys}
    while answer := await place.app.push_screen_wait(Ask(heading, fields, "Next", text)):
        try:
            figures: dict[str, Any] = {key: float(answer[QUESTIONS[key]].replace(",", ".")) for key in error.keys}
        except ValueError:
            fields, text = answer, "Give a number for each."
        else:
            known = replace(known, **figures)
            return await _with_faces(place, known) if "thickness_mm" in figures else known
    return None


async def _with_faces(place: Place, known: "Known") -> "Known | None":
    offers = Offers("What are its faces like?", [": ".join(each) for each in _FACES.items()], "")
    index = await place.app.push_screen_wait(offers)
    return None if index is None else replace(known, faces=list(_FACES)[index])
