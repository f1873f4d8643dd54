"""All that a revision stands for: a recipe, its geometry and the files that they name."""

import hashlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from laminoscan.errors import InputError
from laminoscan.geometry.file import read_description
from laminoscan.ground.prepared import prepared
from laminoscan.ground.settings import Settings, beside
from laminoscan.ground.textfile import read_bytes, read_text
from laminoscan.ground.tomlfile import read_table, validate
from laminoscan.recipe.finding import comes_with_scan, find_geometry
from laminoscan.recipe.model import FORMAT, Recipe

# By role: "recipe", "geometry", or the key that names the file, such as "geometry.file".
Contents = dict[str, str | bytes]

MAX_BYTES = 1_000_000_000


def files_of(path: Path) -> dict[str, Path]:
    """A recipe's files by role. A broken one gives those that can be told."""
    files = {"recipe": path}
    try:
        table = read_table(path, "recipe", FORMAT)
    except InputError:
        return files
    with suppress(InputError):
        if isinstance(written := table.get("geometry"), str) and not comes_with_scan(written):
            files["geometry"] = geometry = find_geometry(path, written)
            for key, name in read_description(geometry).table.items():
                if key in ("file", "angles_file") and isinstance(name, str | Path) and name != geometry.absolute():
                    files[f"geometry.{key}"] = beside(geometry.absolute().parent, name)
    with suppress(InputError):
        files.update(paths_in(validate(Recipe, table, path), "recipe"))
    return files


def paths_in(value: object, key: str) -> Iterator[tuple[str, Path]]:
    """The files that settings, or a dump of them, name, by their dotted keys."""
    if isinstance(value, Path):
        yield key, value
    elif isinstance(value, Settings | dict | tuple | list):
        for name, inner in enumerate(value) if isinstance(value, tuple | list) else dict(value).items():
            yield from paths_in(inner, f"{key}.{name}")


def read_contents(path: Path) -> Contents:
    """Files that cannot be read are left out; loading the recipe says why."""
    found = {role: content_of(file) for role, file in files_of(path).items()}
    return {role: content for role, content in found.items() if content is not None}


def content_of(file: Path) -> str | bytes | None:
    """Text is decoded, so that a copy with other line ends or another encoding is the same revision."""
    if file.suffix.lower() != ".npy":
        with suppress(InputError):
            return read_text(file, max_bytes=_limit(file))
    with suppress(InputError):
        return read_bytes(file, "file", _limit(file))
    return None


def _limit(file: Path) -> int:
    return 1_000_000 if file.suffix.lower() == ".toml" else MAX_BYTES


def as_bytes(content: str | bytes) -> bytes:
    return content.encode("utf-8") if isinstance(content, str) else content


def digest(content: str | bytes) -> str:
    return hashlib.sha256(as_bytes(content)).hexdigest()


@prepared
def digest_of(file: Path) -> str | None:
    return None if (content := content_of(file)) is None else digest(content)


def checksum(contents: Contents) -> str:
    """Stored histories hold this, so it must never change."""
    lines = (f"{role} {digest(contents[role])}\n" for role in sorted(contents))
    return hashlib.sha256("".join(lines).encode("utf-8")).hexdigest()
