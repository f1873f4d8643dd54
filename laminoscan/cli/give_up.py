"""`laminoscan give-up`."""

import os
from pathlib import Path
from typing import Annotated

import typer

from laminoscan.cli.text import show
from laminoscan.errors import InputError

_MOST_NAMED = 10


def give_up(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder that run or watch writes to.")],
    scan: Annotated[str, typer.Argument(metavar="SCAN", help="The scan's name, path or serial number.")],
) -> None:
    """Stop listing a scan that will never be inspected.

    It has no verdict, and no later list or summary will say so. Scan the part anew, or hold it back.
    """
    from laminoscan.batch.journal import unresolved
    from laminoscan.workspace import giving_up

    if not (attempts := unresolved(folder)):
        raise InputError(f"{folder}: no scan has stalled or failed there. Give the folder that run or watch writes to.")
    place = os.path.normcase(os.path.abspath(scan))  # noqa: PTH100 (a link keeps its own name)
    meant = [each for each in attempts if each.place == place or (scan and scan in (each.name, each.serial))]
    # A watcher and a run may each have failed at the same part.
    if len({(each.place, each.serial) for each in meant}) != 1:
        listed = (" ".join(filter(None, (each.scan, each.serial))) for each in (meant or attempts)[-_MOST_NAMED:])
        raise InputError(
            f'{folder}: {"several" if meant else "none"} of the scans without a verdict go by "{scan}". '
            f"Give the path or serial number of one, such as: {'; '.join(listed)}."
        )
    for attempt in meant:
        show(f"Gave up {attempt.scan}. Its record is {giving_up.give_up(folder, attempt)}")
