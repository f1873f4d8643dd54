"""The exceptions that a caller is meant to catch."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class InputError(ValueError):
    """A file or setting that the user must mend. The message names the file, the cause and the cure."""


class Cancelled(Exception):
    """Raise this from a progress callback to stop a run; no result is written."""


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before an `InputError` from code that was given only its content."""
    try:
        yield
    except InputError as error:
        raise (error if str(error).startswith(str(path)) else InputError(f"{path}: {error}")) from None
