"""A result's `audit.json`: checksums of its files and its recipe's, and all that an exact repeat needs."""

import hashlib
import json
import os
import stat
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, NonNegativeInt, ValidationError, field_validator

from laminoscan._core.file_times import changed_ns
from laminoscan._core.text import read_bytes
from laminoscan.errors import InputError
from laminoscan.findings import Finding, Flag
from laminoscan.geometry.file import trajectory_table
from laminoscan.geometry.tiles import Tile
from laminoscan.geometry.trajectories import Vectors
from laminoscan.recipe import LoadedRecipe
from laminoscan.recipe.contents import comes_with_scan, files_in, find_geometry, paths_in
from laminoscan.results.report import stored_table
from laminoscan.results.wording import sentence

FORMAT = 1
SEAL_NAME = "audit.json"
USUAL_FILES = ("report.json", "report.html", "report.pdf", "defects.csv", "volume.h5")

_MAX_BYTES = 64_000_000
_CACHED_FROM_BYTES = 1_000_000
_CURE = "Restore it from a copy."

_Span = tuple[NonNegativeInt, NonNegativeInt]  # start and stop
_Box = tuple[_Span, _Span, _Span]  # (z, y, x)


class Sealed(Finding):
    size_bytes: NonNegativeInt
    sha256: Annotated[str, Field(pattern="^[0-9a-f]{64}$")]


class SealedInput(Sealed):
    path: str


class Seal(Finding):
    format: int
    files: dict[str, Sealed]  # of the result, by name
    inputs: dict[str, SealedInput]  # by role: "recipe", "geometry", or the key that names it, as "recipe.part.model"
    recipe: dict[str, Any]  # as it was asked for, with absolute paths; report.json holds what was made of it
    geometry: dict[str, Any]  # names no file
    vectors: tuple[tuple[float, ...], ...] | None = None  # for that kind of geometry, with offset and roll applied
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()  # the geometry's flags in words; release 0.1 stored only these
    flags: tuple[Flag, ...] = ()
    tiles: tuple[tuple[_Box, _Box], ...] = ()  # core and window
    content_sha256: str  # of the other keys, so that damage here is not blamed on a sound file

    @field_validator("files")
    @classmethod
    def _are_the_results_own(cls, files: dict[str, Sealed]) -> dict[str, Sealed]:
        if any(name in ("", ".", "..") or {*name} & {*"/\\:\0"} for name in files):
            raise ValueError("a name leads out of the folder")
        if "report.json" not in files:
            raise ValueError("report.json is not listed")
        return files


def write_seal(folder: Path, loaded: LoadedRecipe, *, tiles: Sequence[Tile]) -> None:
    """Seal a result's folder, which holds all its other files. `loaded` is the recipe as used for this scan."""
    recipe = loaded.recipe.model_dump()
    if not loaded.recipe.reconstruction.filter.model_fields_set:
        del recipe["reconstruction"]["filter"]  # written out, it would be asked of methods that have none
    content = {
        "format": FORMAT,
        "files": {path.name: measure(path).model_dump() for path in sorted(folder.iterdir()) if path.is_file()},
        "inputs": dict(_inputs(loaded, recipe)),
        "recipe": recipe,
        **_geometry(loaded),
        "notes": loaded.notes,
        "doubts": [sentence(each) for each in loaded.flags],
        "flags": [each.model_dump(mode="json") for each in loaded.flags],
        "tiles": [[[(span.start, span.stop) for span in box] for box in (tile.core, tile.window)] for tile in tiles],
    }
    # ASCII, in which a name in a legacy code page survives as well.
    lines = [f"  {json.dumps(key)}: {json.dumps(value, default=_absolute)},\n" for key, value in content.items()]
    with (folder / SEAL_NAME).open("x", encoding="ascii", newline="\n") as file:
        file.write("{\n" + "".join(lines) + f'  "content_sha256": "{content_checksum(content)}"\n}}\n')


def read_seal(folder: Path) -> Seal | None:
    """None if the result has none. Raises `InputError` for one that is damaged or of a later release."""
    path = folder / SEAL_NAME
    if not os.path.lexists(path):
        return None
    content = stored_table(path, read_bytes(path, "seal", _MAX_BYTES), FORMAT, _CURE, f"seal. {_CURE}")
    try:
        seal = Seal.model_validate(content)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{path}: is damaged at {first['loc'][0]} ({first['msg']}). {_CURE}") from None
    if seal.content_sha256 != content_checksum(content):
        raise InputError(f"{path}: does not match its own checksum. {_CURE}")
    return seal


def is_whole(folder: Path) -> bool:
    """Whether a result has all its files, by their names and sizes alone."""
    try:
        if seal := read_seal(folder):
            return all((folder / name).stat().st_size == file.size_bytes for name, file in seal.files.items())
        return all((folder / name).stat().st_size for name in USUAL_FILES)
    except (OSError, ValueError):
        return False


def measure(path: Path) -> Sealed:
    """Raises `OSError` for anything but an ordinary file, and reads no further than the size that it states."""
    if not stat.S_ISREG(path.stat().st_mode):
        raise OSError(0, "no ordinary file", str(path))
    digest, count = hashlib.sha256(), 0
    with path.open("rb") as file:
        size_bytes = os.fstat(file.fileno()).st_size
        while count < size_bytes and (block := file.read(min(size_bytes - count, 2**20))):
            digest.update(block)
            count += len(block)
    return Sealed(size_bytes=count, sha256=digest.hexdigest())


def content_checksum(content: dict[str, Any]) -> str:
    """Of the values and not the text, so other line ends do no harm. Seals hold this, so it must never change."""
    others = {key: value for key, value in content.items() if key != "content_sha256"}
    return hashlib.sha256(json.dumps(others, sort_keys=True, default=_absolute).encode("ascii")).hexdigest()


def _absolute(path: Path) -> str:
    return str(path.absolute())


def _inputs(loaded: LoadedRecipe, recipe: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    """A file that is not there is left out: the recipe is unsaved, or names a file that this run does not use."""
    paths = {"recipe": loaded.path}
    if not comes_with_scan(loaded.recipe.geometry):
        with suppress(InputError):
            paths["geometry"] = find_geometry(loaded.path, loaded.recipe.geometry)
    paths.update(paths_in(dict(loaded.trajectory), "geometry"))
    paths.update(files_in(recipe | {"override": None}, "recipe"))  # its files are the geometry's
    for role, path in paths.items():
        try:
            status = path.stat()
            stamp = status.st_size, status.st_mtime_ns, changed_ns(path, status), status.st_ino
            found = _measure_once(path.absolute(), stamp) if status.st_size >= _CACHED_FROM_BYTES else measure(path)
        except OSError:
            continue
        yield role, {"path": path, **found.model_dump()}


@lru_cache(64)
def _measure_once(path: Path, _stamp: tuple[int, ...]) -> Sealed:
    return measure(path)


def _geometry(loaded: LoadedRecipe) -> dict[str, Any]:
    """From memory, since the files may have been edited after a long batch read them."""
    trajectory = loaded.trajectory
    if isinstance(trajectory, Vectors):
        detector = {"columns": trajectory.detector.columns, "rows": trajectory.detector.rows}
        return {"geometry": {"kind": "vectors", "detector": detector}, "vectors": loaded.geometry.vectors.tolist()}
    if getattr(trajectory, "angles_file", None):
        listed_deg = getattr(trajectory, "_listed_deg", None)
        trajectory = trajectory.model_copy(update={"angles_file": None, "angles_deg": listed_deg})
    table = trajectory_table(trajectory)
    del table["format"]
    return {"geometry": table}
