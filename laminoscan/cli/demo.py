"""`laminoscan demo`."""

from pathlib import Path
from typing import Annotated

import typer

from laminoscan.cli.progress import showing_progress
from laminoscan.cli.run import show_result
from laminoscan.cli.text import say


def demo(
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A new or empty folder. Left out, laminoscan-demo is made here.")
    ] = None,
) -> None:
    """Simulate a flawed plate's scan, and inspect it.

    The folder keeps the recipe, the scan and the results, to try the other commands on. The exit status is 0
    whatever the verdict.
    """
    from laminoscan.demo import free_folder, run_demo

    folder = out or free_folder(Path())
    say(f"Simulating an aluminium plate with three pores and an inclusion in {folder}")
    with showing_progress() as on_progress:
        result = run_demo(folder, on_progress)
    show_result(result.folder.name, result)
