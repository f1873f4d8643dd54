"""`laminoscan demo`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from laminoscan.cli.outcomes import show_outcome
from laminoscan.cli.progress import showing_progress
from laminoscan.cli.text import say


class Mode(StrEnum):
    PORES = "pores"
    SOLDER_JOINTS = "solder-joints"
    REFERENCE = "reference"


_SUBJECTS = {
    Mode.PORES: "an aluminium plate with three pores and an inclusion",
    Mode.SOLDER_JOINTS: "a board with faulty solder joints",
    Mode.REFERENCE: "a sound board, for the reference, and a faulty one",
}


def demo(
    mode: Annotated[
        Mode,
        typer.Option(
            "--mode", metavar="KIND", case_sensitive=False, help="What to show: pores, solder-joints or reference."
        ),
    ] = Mode.PORES,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A new or empty folder. By default, laminoscan-demo.")
    ] = None,
) -> None:
    """Simulate a flawed part's scan, and inspect it.

    The folder keeps the recipe, the scan and the results, to try the other commands on. The exit status is 0
    whatever the verdict.
    """
    from laminoscan.batch.outcome import outcome_of
    from laminoscan.demo import free_folder, run_demo

    folder = out or free_folder(Path())
    say(f"Simulating {_SUBJECTS[mode]} in {folder}")
    with showing_progress() as on_progress:
        result = run_demo(folder, on_progress, mode=mode.value)
    show_outcome(outcome_of(result.report, result.folder, result.folder.name))
