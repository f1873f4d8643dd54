"""`laminoscan reference`."""

from pathlib import Path
from typing import Annotated

import typer

from laminoscan.cli.arguments import BackendName, BackendOption, MemoryOption, RecipeArgument, expanded
from laminoscan.cli.progress import showing_progress
from laminoscan.cli.text import show, warn


def reference(
    recipe: RecipeArgument,
    scans: Annotated[list[Path], typer.Argument(metavar="SCAN", help="The scans of sound parts.")],
    out: Annotated[Path, typer.Option(metavar="FILE.h5", help="The new reference file.")],
    backend: BackendOption = BackendName.AUTO,
    memory: MemoryOption = None,
) -> None:
    """Make a reference from sound parts, to compare others with."""
    from laminoscan.recipe import load_recipe

    loaded = load_recipe(recipe)

    from laminoscan.cli.starting import check_this_machine
    from laminoscan.pipeline import make_reference

    check_this_machine(backend)
    with showing_progress() as on_progress:
        warnings = make_reference(loaded, expanded(scans), out, on_progress, backend=backend.value, memory_bytes=memory)
    warn(*warnings)
    show(str(out))
