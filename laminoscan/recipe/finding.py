"""Which file a name stands for: the user's own, or a shipped one."""

import os
from contextlib import suppress
from pathlib import Path

from laminoscan.errors import InputError
from laminoscan.geometry.scanners import reader_for
from laminoscan.ground.library import shipped_geometries, shipped_recipes
from laminoscan.ground.settings import beside
from laminoscan.ground.textfile import read_text
from laminoscan.ground.tomlfile import did_you_mean, parse_table


def find_recipe(path_or_shipped_name: str | Path) -> Path:
    return _find(str(path_or_shipped_name), Path(path_or_shipped_name), "recipe", shipped_recipes())


def is_recipe(path: Path) -> bool:
    """Whether a file that is either a recipe or a geometry is the first."""
    return not reader_for(path) and "geometry" in map(
        str.lower, parse_table(read_text(path, "geometry or recipe"), path)
    )


def comes_with_scan(written: str) -> bool:
    return written.strip().lower() == "scan"


def find_geometry(recipe_path: Path, written: str) -> Path:
    try:
        return _find(written, beside(recipe_path.parent, written), "geometry", shipped_geometries())
    except InputError as error:
        raise InputError(f"{recipe_path}: its geometry cannot be used. {error}") from None


def is_shipped(path: Path) -> bool:
    namesakes = (shipped.get(path.stem) for shipped in (shipped_recipes(), shipped_geometries()))
    return any(other and same_file(path.parent, other.parent) for other in namesakes)


def same_file(one: Path, other: Path) -> bool:
    """Whether both lead to one place, even if nothing is there."""
    return os.path.normcase(os.path.realpath(one)) == os.path.normcase(os.path.realpath(other))


def _find(written: str, path: Path, what: str, shipped: dict[str, Path]) -> Path:
    """A shipped file answers only to its bare name, so it never stands in for a lost copy that was edited."""
    # Unlike Path's methods, these never raise, whatever the name and the permissions.
    is_file, exists = os.path.isfile, os.path.exists
    if is_file(path):
        return path
    # Windows ignores letter case, so a name that worked there works here.
    with suppress(OSError, ValueError):
        namesakes = [other for other in path.parent.iterdir() if other.name.lower() == path.name.lower()]
        if len(namesakes) == 1 and is_file(namesakes[0]):
            return namesakes[0]
    if (written := written.lower()) in shipped:
        if is_file(own := path.with_name(f"{written}.toml")):
            raise InputError(
                f"{own}: has the name of the shipped {what} {written}, so either could be meant. "
                f"Write {own.name} for this file, or rename it to use the shipped one."
            )
        return shipped[written]
    if exists(path):
        raise InputError(f"{path}: is a folder or a device, not a {what} file. Name the .toml file itself.")
    nearby = [other.name for other in path.parent.glob("*.toml")] if exists(path.parent) else []
    raise InputError(
        f"{path}: no such {what} file.{did_you_mean(path.name, [*nearby, *shipped])} "
        f"Check the path, or name a shipped {what}: {', '.join(shipped)}."
    )
