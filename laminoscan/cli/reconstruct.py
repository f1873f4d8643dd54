"""`laminoscan reconstruct`."""

from pathlib import Path
from typing import Annotated

import typer

from laminoscan.cli.arguments import (
    BackendName,
    BackendOption,
    MemoryOption,
    RecipeArgument,
    ScanArgument,
    SchedulerOption,
    WorkersOption,
)
from laminoscan.cli.progress import showing_progress
from laminoscan.cli.text import show


def reconstruct(
    recipe: RecipeArgument,
    scan: ScanArgument,
    out: Annotated[Path, typer.Option(metavar="FILE.h5", help="The new volume file.")],
    backend: BackendOption = BackendName.AUTO,
    memory: MemoryOption = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
) -> None:
    """Write only a scan's volume, with no inspection."""
    from laminoscan.recipe import load_recipe

    loaded = load_recipe(recipe)

    from laminoscan.cli.spreading import cluster_for_one
    from laminoscan.cli.starting import check_this_machine
    from laminoscan.pipeline import reconstruct_scan

    check_this_machine(backend, scheduler)
    spreading = cluster_for_one(loaded, scan, memory, workers=workers, scheduler=scheduler, out_folder=out.parent)
    with spreading as pool, showing_progress() as on_progress:
        written = reconstruct_scan(
            loaded, scan, out, on_progress=on_progress, backend=backend.value, memory_bytes=memory, workers=pool
        )
    show(str(written))
