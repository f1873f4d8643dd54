"""The workers that a command asks for. A single scan can be spread only as tiles."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

from laminoscan.batch.cluster import cluster
from laminoscan.batch.entry import Entry
from laminoscan.cli.text import say
from laminoscan.errors import InputError
from laminoscan.ground.workers import Workers
from laminoscan.plan import plan_run
from laminoscan.recipe import LoadedRecipe


def cluster_for(
    entries: Sequence[Entry], workers: int | None, scheduler: str | None, out: Path
) -> AbstractContextManager[Workers | None]:
    if len(entries) != 1:
        return cluster(workers, scheduler, out)
    (one,) = entries
    return cluster_for_one(one.loaded, one.scan, one.memory_bytes, workers=workers, scheduler=scheduler, out_folder=out)


def cluster_for_one(
    loaded: LoadedRecipe,
    scan: Path,
    memory_bytes: int | None,
    *,
    workers: int | None,
    scheduler: str | None,
    out_folder: Path,
) -> AbstractContextManager[Workers | None]:
    """As `cluster`, but a volume that one process would compute whole stays whole: tiles would change its values."""
    if (workers is None) != (scheduler is None):
        try:
            tiles = plan_run(loaded.for_scan(scan), memory_bytes).tiles
        except InputError:
            return nullcontext()  # the work itself will say why
        if not tiles:
            say(
                "Note: the volume fits in memory, so this process computes it whole, with no workers. "
                "They take several scans, or the tiles of a volume that needs more than --memory."
            )
            return nullcontext()
    return cluster(workers, scheduler, out_folder)
