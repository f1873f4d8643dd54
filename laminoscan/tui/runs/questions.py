"""What the Runs tab asks before it queues a job. Await these from a worker."""

import asyncio
import os
from collections.abc import Mapping
from pathlib import Path

from laminoscan.errors import InputError
from laminoscan.tui.pages import Place
from laminoscan.tui.widgets.dialogs import Ask
from laminoscan.workspace.documents import Document
from laminoscan.workspace.paths import typed_path

_FILE = "New reference file"
_MOST_NAMES = 6


async def ask_labels(place: Place, names: list[str], known: Mapping[str, str], action: str) -> list[dict[str, str]]:
    """The labels of each scan, or none if cancelled. Serial numbers come first, for a barcode reader."""
    from laminoscan.report.heading import heading_from

    # Numbered, as two scans may have one name.
    serials = [f"{f'{row}. ' if names[1:] else ''}Serial number of {name}" for row, name in enumerate(names, 1)]
    fields = dict.fromkeys(serials, known.get("serial", ""))
    fields |= {"Operator": known.get("operator", ""), "Order": known.get("order", "")}
    text = "Each may be left empty."
    while answer := await place.app.push_screen_wait(Ask("For the report", fields, action, text, tuple(fields))):
        labels = [
            {"serial": answer[each], "operator": answer["Operator"], "order": answer["Order"]} for each in serials
        ]
        try:
            for each in labels:
                heading_from(each)
        except InputError as error:
            fields, text = answer, str(error)
        else:
            return labels
    return []


async def ask_reference(place: Place, recipe: Path, scans: list[Path]) -> Path | None:
    """Where to write a reference made from these scans."""
    path = await asyncio.to_thread(_suggestion, recipe, place.folder)
    written = str(path.relative_to(place.folder) if path.is_relative_to(place.folder) else path)
    more = f" and {len(scans) - _MOST_NAMES} more" if len(scans) > _MOST_NAMES else ""
    names = ", ".join(scan.name for scan in scans[:_MOST_NAMES])
    text = f"From {names}{more}. Each must be of a sound part: a fault in it would pass in later parts."
    while answer := await place.app.push_screen_wait(Ask("Make a reference", {_FILE: written}, "Make it", text)):
        written = answer[_FILE].strip('"')
        path = typed_path(written if written.lower().endswith(".h5") else f"{written}.h5", place.folder)
        if not os.path.lexists(path):
            return path
        text = f"{path.name} exists, and is never overwritten. Choose another name."
    return None


def _suggestion(recipe: Path, folder: Path) -> Path:
    """The file that the operator's own recipe names, if that is yet to be made."""
    from laminoscan.recipe.finding import is_shipped

    try:
        named = recipe.parent / Document(recipe).table()["detection"]["reference"]
    except (InputError, OSError, KeyError, TypeError):
        named = recipe
    return folder / f"{recipe.stem}-reference.h5" if is_shipped(recipe) or os.path.lexists(named) else named
