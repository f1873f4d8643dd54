"""A first run that needs no scanner: a simulated part with known defects, inspected like any other scan."""

import os
import shutil
from collections.abc import Sequence
from itertools import count
from pathlib import Path

from laminoscan.errors import InputError
from laminoscan.ground.progress import OnProgress, ignore_progress
from laminoscan.pipeline import Result, inspect_scan, make_reference
from laminoscan.recipe import copy_shipped_recipe, load_recipe
from laminoscan.simulation import Box, Ellipsoid, board, write_scan
from laminoscan.simulation.solids import Solid

RECIPES = {"pores": "aluminium-plate", "solder-joints": "bga-board", "reference": "board-reference"}
_ALUMINIUM_PER_MM = 0.075  # at 60 keV
_TITANIUM_PER_MM = 0.345

PLATE = Box((0, 0, 0), (60, 60, 3), _ALUMINIUM_PER_MM)
DEFECTS = (
    Ellipsoid((-3.2, 2.6, 0.2), (1.3, 1.3, 1.3), -_ALUMINIUM_PER_MM),
    Ellipsoid((3.8, 3.5, -0.6), (0.8, 0.8, 0.8), -_ALUMINIUM_PER_MM),
    Ellipsoid((1.1, -4.0, 0.7), (0.5, 0.5, 0.5), -_ALUMINIUM_PER_MM),
    Ellipsoid((-4.3, -2.7, -0.4), (0.4, 0.4, 0.4), _TITANIUM_PER_MM - _ALUMINIUM_PER_MM),
)


def free_folder(parent: Path) -> Path:
    """`laminoscan-demo`, with a number after it if that is taken."""
    names = ("laminoscan-demo" + (f"-{number}" if number > 1 else "") for number in count(1))
    return next(parent / name for name in names if not os.path.lexists(parent / name))


def run_demo(
    folder: Path, on_progress: OnProgress = ignore_progress, out_folder: Path | None = None, mode: str = "pores"
) -> Result:
    """Fill a new or empty folder with the mode's recipe, its scans and their `results`, or leave it as it was.

    With `out_folder`, the result goes there instead.
    """
    existed = folder.exists()
    if existed and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder}: is there already. Give a new or empty folder for the demo.")
    folder.mkdir(parents=True, exist_ok=existed)
    scan, sound, results = (
        folder / ("plate" if mode == "pores" else "board"),
        folder / "sound-board",
        folder / "results",
    )
    files: list[Path] = []
    try:
        files = copy_shipped_recipe(RECIPES[mode], folder)
        loaded = load_recipe(files[0])
        if reference := loaded.recipe.detection.reference:
            files.append(reference)
            write_scan(sound, _solids(mode, faults=False), loaded.geometry, seed=1, on_progress=on_progress)
            make_reference(loaded, [sound], reference, on_progress)
        write_scan(scan, _solids(mode, faults=True), loaded.geometry, on_progress=on_progress)
        return inspect_scan(loaded, scan, out_folder or results, on_progress=on_progress)
    except BaseException:
        for file in files:
            file.unlink(missing_ok=True)
        for made in (scan, sound, results) if existed else (folder,):
            shutil.rmtree(made, ignore_errors=True)
        raise


def _solids(mode: str, faults: bool) -> Sequence[Solid]:
    return (PLATE, *DEFECTS) if mode == "pores" else board.solids(faults, 0)
