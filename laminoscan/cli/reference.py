"""`laminoscan reference`."""

from pathlib import Path
from typing import Annotated

import typer

from laminoscan.cli.arguments import BackendName, BackendOption, MemoryOption, RecipeArgument
from laminoscan.cli.progress import showing_progress
from laminoscan.cli.text import say, show


def reference(
    recipe: RecipeArgument,
    scans: Annotated[list[Path], typer.Argument(metavar="SCAN...", help="The scan folders of sound parts.")],
    out: Annotated[Path, typer.Option(metavar="FILE.h5", help="The new reference file.")],
    backend: BackendOption = BackendName.AUTO,
    memory: MemoryOption = None,
) -> None:
    """Make a reference from one or more sound parts, to compare others with."""
    from laminoscan.recipe import load_recipe

    loaded = load_recipe(recipe)

    from laminoscan.pipeline import make_reference
    from laminoscan.projector.choice import check_backend

    check_backend(backend.value)
    with showing_progress() as on_progress:
        warnings = make_reference(loaded, scans, out, on_progress, backend=backend.value, memory_bytes=memory)
    for warning in warnings:
        say(f"Warning: {warning}")
    show(str(out))
