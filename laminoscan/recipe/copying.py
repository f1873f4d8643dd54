"""A user's own copy of a recipe."""

import os
from pathlib import Path

from laminoscan.errors import InputError
from laminoscan.geometry import Vectors
from laminoscan.ground.library import shipped_recipes
from laminoscan.ground.textfile import read_text
from laminoscan.ground.tomlfile import did_you_mean
from laminoscan.recipe.contents import as_bytes, content_of
from laminoscan.recipe.file import geometry_path, load_recipe
from laminoscan.recipe.history import history_folder


def copy_shipped_recipe(name: str, destination: str | Path) -> list[Path]:
    """Copy a recipe and its geometry, comments and all; return the new files, the recipe first.

    `destination` is a folder, or the new recipe's own path if it ends in `.toml`. Nothing is overwritten.
    """
    shipped, destination = shipped_recipes(), Path(destination)
    if name not in shipped:
        raise InputError(
            f'No shipped recipe is called "{name}".{did_you_mean(name, shipped)} There are: {", ".join(shipped)}.'
        )
    recipe = destination if destination.suffix.lower() == ".toml" else destination / f"{name}.toml"
    return copy_recipe(shipped[name], recipe)


def copy_recipe(source: Path, recipe: Path, title: str | None = None) -> list[Path]:
    """The copy has its own geometry and no revisions, so nothing done to it reaches the source."""
    loaded = load_recipe(source)
    if os.path.lexists(history := history_folder(recipe)) and not os.path.lexists(recipe):
        raise InputError(f"{history}: holds the revisions of an earlier recipe of this name. Choose another name.")
    geometry = recipe.with_name(f"{recipe.stem}-geometry.toml")
    geometry_text = read_text(geometry_path(loaded.path, loaded.recipe))
    recipe_text = _with(read_text(loaded.path), geometry=geometry.name, name=title or loaded.recipe.name)
    files: dict[Path, str | bytes] = {recipe: recipe_text, geometry: geometry_text}
    if isinstance(loaded.trajectory, Vectors):
        original = loaded.trajectory.file
        vectors = recipe.with_name(f"{recipe.stem}-vectors{original.suffix}")
        files[geometry] = _with(geometry_text, file=vectors.name)
        files[vectors] = content_of(original) or b""
    _write_all_or_none(files)
    return list(files)


def _with(text: str, **values: str) -> str:
    import tomlkit

    document = tomlkit.parse(text)
    document.update({key: value for key, value in values.items() if document[key] != value})
    return tomlkit.dumps(document)


def _write_all_or_none(files: dict[Path, str | bytes]) -> None:
    written = []
    for path, content in files.items():
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("xb") as file:
                written.append(path)
                file.write(as_bytes(content))
        except OSError as error:
            for partial in written:
                partial.unlink()
            cause = "already exists" if os.path.lexists(path) else f"cannot be written ({error.strerror})"
            raise InputError(f"{path}: {cause}, so nothing was copied. Choose another folder or name.") from None
