"""The questions of giving up a scan that stalled or failed."""

from collections.abc import Sequence
from pathlib import Path

from laminoscan.batch.outcome import Outcome
from laminoscan.tui.pages import Place
from laminoscan.tui.results.verdicts import one_line
from laminoscan.tui.widgets.dialogs import Choose
from laminoscan.tui.widgets.picking import Offers
from laminoscan.workspace.giving_up import give_up


async def ask_to_give_up(place: Place, attempts: Sequence[tuple[Path, Outcome]]) -> bool:
    """Each attempt comes with its output folder. Await it from a worker; True if one was given up."""
    if not attempts:
        place.app.notify("No scan has stalled or failed here.")
        return False
    names = [one_line(" · ".join(filter(None, (each.serial, each.name)))).plain for _, each in attempts]
    rows = [f"{each.time.astimezone():%Y-%m-%d %H:%M}  {name}" for name, (_, each) in zip(names, attempts, strict=True)]
    if (row := await place.app.push_screen_wait(Offers("Which scan will never be inspected?", rows, ""))) is None:
        return False
    out, attempt = attempts[row]
    text = (
        f"{one_line(attempt.scan).plain}\n\nIt has no verdict, and no list or summary will say so again. "
        "Make sure that the part is scanned anew, or held back."
    )
    question = Choose(f"Give up {names[row]}?", text, "Give it up", careful=True)
    if not await place.app.push_screen_wait(question):
        return False
    if kept := await place.attempt(lambda: give_up(out, attempt)):
        place.app.notify(f"{names[row]} was given up.", markup=False)
    return kept is not None
