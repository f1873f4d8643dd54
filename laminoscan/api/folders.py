"""The public way from a recipe file and a scanner's folder to a folder of results, and back into Python."""

import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import Literal

from laminoscan import recipe as recipes
from laminoscan._core.progress import Progress, ignore_progress
from laminoscan.api.geometry import Geometry, Volume
from laminoscan.errors import InputError
from laminoscan.geometry.file import LoadedGeometry
from laminoscan.io import volume_file
from laminoscan.recipe.approval import admit
from laminoscan.results import report as reports
from laminoscan.results.report import Report, heading_from


class Recipe:
    """A recipe file as it was when `load_recipe` read and checked it."""

    def __init__(self, _loaded: recipes.LoadedRecipe, /) -> None:
        self._loaded = _loaded

    @property
    def name(self) -> str:
        """The title of its reports."""
        return self._loaded.recipe.name

    @property
    def path(self) -> Path:
        """Its file."""
        return self._loaded.path

    @property
    def geometry(self) -> Geometry | None:
        """None if the geometry comes with each scan."""
        loaded = self._loaded
        if loaded.needs_scan:
            return None
        return Geometry._of(LoadedGeometry(loaded.trajectory, loaded.notes, loaded.flags, {}))

    def __repr__(self) -> str:
        return f"Recipe(name={self.name!r}, path={str(self.path)!r})"


def load_recipe(source: str | os.PathLike[str]) -> Recipe:
    """Read and check a recipe file, or the shipped recipe of that name, with its geometry."""
    return Recipe(recipes.load_recipe(os.fspath(source)))


def run(
    recipe: Recipe | str | os.PathLike[str],
    scan: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    serial: str = "",
    operator: str = "",
    order: str = "",
    customer: str = "",
    backend: Literal["auto", "cpu", "astra"] = "auto",
    memory_bytes: int | None = None,
    on_progress: Callable[[Progress], object] | None = None,
) -> Path:
    """Inspect one scan as `laminoscan run` does, and return its new folder of results. `read_report` has the verdict.

    A lapsed approval, or a number that can hardly be meant, is a warning in the log "laminoscan". With
    LAMINOSCAN_APPROVED_ONLY=1, a recipe that is not approved as it is raises `InputError`.

    Args:
        recipe: From `load_recipe`, or what that takes.
        scan: The scanner's folder, or the one file that holds the scan.
        out: Gets a folder named after the scan. An earlier result is never overwritten.
        serial, operator, order, customer: For the report's heading.
        backend: "auto" uses ASTRA on a GPU that passes its self-test and is faster, and else the CPU.
        memory_bytes: A volume that needs more is done in tiles. Left out, what the machine has free.
        on_progress: Called often, in this thread. Raising `Cancelled` there stops the run.

    Raises:
        InputError: The recipe or the scan cannot be used, or, as `OutputError`, `out` cannot be written to.
            No exception leaves a result behind.
    """
    from laminoscan.pipeline.plan import warnings_before_a_scan
    from laminoscan.pipeline.run import inspect_scan

    if memory_bytes is not None and (isinstance(memory_bytes, str) or not memory_bytes > 0):
        raise InputError(f"memory_bytes is {memory_bytes!r}. Give a number above 0, such as 8_000_000_000.")
    labels = {"serial": serial, "operator": operator, "order": order, "customer": customer}
    loaded = admit((recipe if isinstance(recipe, Recipe) else load_recipe(recipe))._loaded)
    for warning in warnings_before_a_scan(loaded):
        logging.getLogger("laminoscan").warning(warning)
    return inspect_scan(
        loaded,
        Path(scan),
        Path(out),
        listener(on_progress),
        backend=backend,
        memory_bytes=memory_bytes,
        heading=heading_from({key: str(text or "") for key, text in labels.items()}),
    ).folder


def read_report(path: str | os.PathLike[str]) -> Report:
    """Read the report of this or any earlier release, from a result's folder or its `report.json`.

    Its `verdict` is "accept", "reject" or "review", and only "accept" passes a part. `reasons` says why, and `defects`
    lists what was found, largest first, each with `kind`, `centre_mm` (x, y, z) and `diameter_mm`. `evaluable` is False
    for a "review" whose scan can bear no verdict: scan again, and do not rely on its `defects`. A crack's size is its
    `length_mm`. `wall`, `porosity`, `clusters` and `crack_visibility` hold what was measured of the whole part.
    """
    return reports.read_report(Path(path))


def read_volume(path: str | os.PathLike[str]) -> Volume:
    """Read a whole volume into memory, from a result's folder or a volume file."""
    from laminoscan.results.files import VOLUME_NAME

    return Volume(volume_file.read_volume(Path(path, VOLUME_NAME) if Path(path).is_dir() else Path(path)))


def listener(on_progress: Callable[[Progress], object] | None) -> Callable[[Progress], None]:
    def tell(progress: Progress) -> None:
        (on_progress or ignore_progress)(progress)

    return tell
