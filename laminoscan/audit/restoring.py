"""The recipe that a result keeps, made ready to run."""

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError

from laminoscan.errors import InputError
from laminoscan.geometry import Trajectory
from laminoscan.recipe import LoadedRecipe
from laminoscan.recipe.contents import paths_in
from laminoscan.recipe.model import Recipe
from laminoscan.report.model import Report
from laminoscan.report.seal import SEAL_NAME, Seal
from laminoscan.tiling.layout import Tile
from laminoscan.volume import Grid


def restore(
    folder: Path, report: Report, seal: Seal | None, sources: Mapping[str, Path | bytes | None], scratch: Path
) -> LoadedRecipe:
    """Files that the result or the history keeps are written into `scratch`. Raises `InputError` if one is lost."""
    origin = folder / (SEAL_NAME if seal else "report.json")
    table: dict[str, Any] = copy.deepcopy(seal.recipe if seal else report.recipe)
    table |= {"report": {}, "override": None}  # a repeat has no letterhead, and the geometry is stored as overridden
    geometry = {key: value for key, value in (seal.geometry if seal else report.geometry).items() if key != "format"}
    try:
        if seal and seal.vectors:
            geometry["file"] = scratch / "vectors.npy"
            np.save(geometry["file"], np.array(seal.vectors))
        named = dict(paths_in(Recipe.model_validate(table).model_dump(), "recipe"))
        for number, (role, path) in enumerate(named.items()):
            source = sources.get(role, path)
            if isinstance(source, bytes):
                (kept := scratch / f"kept-{number}{path.suffix}").write_bytes(source)
                source = kept
            if source is None or (source.exists() and not source.is_file()):
                raise InputError(f"it needs {path} as it was. Restore that, or give the recipe's place with --recipe.")
            _put(table, role, source)
        recipe = Recipe.model_validate(table)
        trajectory: Trajectory = TypeAdapter(Trajectory).validate_python(geometry)
    except InputError:
        raise
    except ValueError as error:
        cause = error.errors()[0]["msg"] if isinstance(error, ValidationError) else error
        raise InputError(f"{origin}: this release cannot run the stored recipe ({cause}).") from None
    grid = Grid(report.grid.shape, report.grid.voxel_mm, report.grid.centre_mm)
    notes, doubts = (seal.notes, seal.doubts) if seal else ((), ())
    return LoadedRecipe(origin, recipe, None, None, grid, notes=notes, doubts=doubts).with_trajectory(trajectory)


def stored_tiles(seal: Seal, grid: Grid) -> tuple[Tile, ...]:
    boxes = [[(slice(*z), slice(*y), slice(*x)) for z, y, x in pair] for pair in seal.tiles]
    spans = [axis for core, window in seal.tiles for axis in zip(core, window, grid.shape, strict=True)]
    voxels = sum(int(np.prod([stop - start for start, stop in core])) for core, _ in seal.tiles)
    nested = all(window[0] <= core[0] < core[1] <= window[1] <= length for core, window, length in spans)
    if boxes and not (nested and voxels == grid.voxel_count):
        raise InputError(f"The tiles in {SEAL_NAME} do not fill the report's grid. Restore the result from a copy.")
    return tuple(Tile(core, window) for core, window in boxes)


def _put(table: dict[str, Any], role: str, path: Path) -> None:
    _, *outer, key = role.split(".")
    for name in outer:
        table = table[name]
    table[key] = path
