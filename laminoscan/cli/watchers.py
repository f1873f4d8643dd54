"""`laminoscan watchers`."""

from pathlib import Path
from typing import Annotated

import typer

from laminoscan.cli.status import Status
from laminoscan.cli.text import say, show
from laminoscan.errors import InputError


def watchers(
    folder: Annotated[
        Path,
        typer.Argument(metavar="DIR", help="A watcher's output folder, or the one above. By default, this folder."),
    ] = Path(),
) -> None:
    """Say what each watcher holds, and what it could not inspect.

    Those that you started on this computer are found from anywhere. The exit status is 2 if a scan is left without a
    verdict, or if a problem holds up a watcher.
    """
    from laminoscan.workspace.watching import Lookout

    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder. Give the one that watch writes to.")
    if not (found := Lookout(folder).look()):
        say("No watcher was found.")
    for each in found:
        state = each.state
        watching = f", on {state.folder} with {state.recipe}" if state else ""
        show(
            f"{each.out}: {'running' if each.alive else 'STOPPED'}{watching}",
            *(f"  PROBLEM: {problem}" for problem in each.problems),
            *(f"  {scan.name}: NOT INSPECTED. {' '.join(scan.reasons)}" for scan in each.not_inspected),
            *(f"  {name}: being inspected" for name in (state.inspecting if state else ())),
            *(f"  {scan.name}: waiting: {scan.why}" for scan in (state.waiting if state else ())),
        )
    if any(each.problems or each.not_inspected for each in found):
        raise typer.Exit(int(Status.BAD_INPUT))
