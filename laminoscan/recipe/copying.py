"""A user's own copy of a recipe."""

import os
from pathlib import Path

from laminoscan.errors import InputError
from laminoscan.geometry.scanners import reader_for
from laminoscan.ground.library import shipped_recipes
from laminoscan.ground.textfile import read_text
from laminoscan.ground.tomlfile import did_you_mean
from laminoscan.recipe.contents import as_bytes, content_of, files_of
from laminoscan.recipe.file import load_recipe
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
    own = files_of(loaded.path)
    text = _with(read_text(loaded.path), name=title or loaded.recipe.name)
    files: dict[Path, str | bytes] = {recipe: text}
    if original := own.get("geometry"):
        is_scanners = reader_for(original) is not None
        geometry = recipe.with_name(f"{recipe.stem}-geometry{original.suffix if is_scanners else '.toml'}")
        files |= {recipe: _with(text, geometry=geometry.name), geometry: content_of(original) or b""}
        for key, word in (("file", "vectors"), ("angles_file", "angles")):
            if listed := own.get(f"geometry.{key}"):
                # A scanner's file finds its list by their common name.
                copy = recipe.with_name(f"{geometry.stem if is_scanners else f'{recipe.stem}-{word}'}{listed.suffix}")
                files[copy] = content_of(listed) or b""
                if not is_scanners:
                    files[geometry] = _with(str(files[geometry]), **{key: copy.name})
    _write_all_or_none(files)
    return list(files)


def _with(text: str, **values: str) -> str:
    import tomlkit

    document = tomlkit.parse(text)
    written = {key: values[key.lower()] for key in document if key.lower() in values}
    document.update({key: value for key, value in written.items() if document[key] != value})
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
