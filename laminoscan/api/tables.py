"""A file's tables given as dicts, with messages that speak of no file."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from laminoscan.errors import InputError
from laminoscan.ground.tomlfile import examine

Table = Mapping[str, Any]
NO_FILE = Path("settings")  # stands where messages name the recipe

_HEADING = re.compile(r"\[(\[?)((?:volume|part|detection|rule|zone|reconstruction|scan|detector)(?:\.\w+)*)\]\]?")
_WORDING = {
    f"{NO_FILE}: ": "",
    "Put its keys below the line": "Give it as",
    "Add images of the open beam named flat*.tif": "Give images of the open beam as flats",
    "--backend auto or cpu": 'backend="auto" or "cpu"',
    "} in the recipe": "}",
}


def validated(model: Any, table: Table) -> Any:
    """Paths in `table` are relative to the working directory."""
    found, problems = examine(model, _plain(table), Path.cwd())
    if problems:
        raise InputError("\n".join(problem.message for problem in problems))
    return found


def _plain(value: Any) -> Any:
    """As TOML would give it. None leaves a key out."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(inner) for key, inner in value.items() if inner is not None}
    if isinstance(value, list | tuple | range):
        return [_plain(inner) for inner in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


@contextmanager
def worded_for_python() -> Iterator[None]:
    """Messages written for a recipe's [volume] then speak of volume={...}."""
    try:
        yield
    except InputError as error:
        text = _HEADING.sub(_as_argument, str(error))
        for written, meant in _WORDING.items():
            text = text.replace(written, meant)
        raise type(error)(text) from None


def _as_argument(heading: re.Match[str]) -> str:
    name, *inner = heading[2].split(".")
    value = "[{...}]" if heading[1] else "{...}"
    for key in reversed(inner):
        value = f'{{"{key}": {value}}}'
    return f"{name}={value}"
