"""A user's own copy of a shipped recipe."""

import os
from pathlib import Path

from laminoscan.errors import InputError
from laminoscan.geometry import Vectors
from laminoscan.ground.library import shipped_recipes
from laminoscan.ground.textfile import read_text
from laminoscan.ground.tomlfile import did_you_mean
from laminoscan.recipe.file import geometry_path, load_recipe


def copy_shipped_recipe(name: str, destination: str | Path) -> list[Path]:
    """Copy a recipe and its geometry, comments and all; return the new files, the recipe first.

    `destination` is a folder, or the new recipe's own path if it ends in `.toml`. Nothing is overwritten.
    """
    shipped, destination = shipped_recipes(), Path(destination)
    if name not in shipped:
        raise InputError(
            f'No shipped recipe is called "{name}".{did_you_mean(name, shipped)} There are: {", ".join(shipped)}.'
        )
    loaded = load_recipe(shipped[name])
    recipe = destination if destination.suffix.lower() == ".toml" else destination / f"{name}.toml"
    geometry = recipe.with_name(f"{recipe.stem}-geometry.toml")
    texts = {
        recipe: _pointed_at(read_text(loaded.path), "geometry", geometry),
        geometry: read_text(geometry_path(loaded.path, loaded.recipe)),
    }
    if isinstance(loaded.trajectory, Vectors):
        vectors = recipe.with_name(f"{recipe.stem}-vectors.txt")
        texts[geometry] = _pointed_at(texts[geometry], "file", vectors)
        texts[vectors] = read_text(loaded.trajectory.file)
    _write_all_or_none(texts)
    return list(texts)


def _pointed_at(text: str, key: str, neighbour: Path) -> str:
    import tomlkit

    document = tomlkit.parse(text)
    document[key] = neighbour.name
    return tomlkit.dumps(document)


def _write_all_or_none(texts: dict[Path, str]) -> None:
    written = []
    for path, text in texts.items():
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("x", encoding="utf-8") as file:
                written.append(path)
                file.write(text)
        except OSError as error:
            for partial in written:
                partial.unlink()
            cause = "already exists" if os.path.lexists(path) else f"cannot be written ({error.strerror})"
            raise InputError(f"{path}: {cause}, so nothing was copied. Choose another folder or name.") from None
