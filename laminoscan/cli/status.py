"""Exit statuses, and what a failure tells the user."""

import errno
import os
import traceback
from collections.abc import Collection
from enum import IntEnum

from laminoscan import __version__
from laminoscan.cli.text import say
from laminoscan.errors import InputError


class Status(IntEnum):
    """Gravest first."""

    FAULT = 1
    BAD_INPUT = 2
    REJECT = 3
    REVIEW = 4
    ACCEPT = 0
    INTERRUPTED = 130  # set by Typer


# The user can mend these, wherever in a run they strike.
_STORAGE_ERRORS = {errno.ENOSPC, errno.EROFS, errno.EACCES, errno.EPERM, errno.ENAMETOOLONG, errno.ENOTDIR}


def gravest(statuses: Collection[Status]) -> Status:
    return next(status for status in Status if status in statuses)


def explain(error: Exception) -> Status:
    """Say on standard error what went wrong, and whose fault it is."""
    if os.environ.get("LAMINOSCAN_DEBUG") == "1":
        traceback.print_exception(error)
    if isinstance(error, InputError):
        say(*f"Error: {error}".split("\n"))
    elif isinstance(error, MemoryError):
        say("Error: the memory ran out. Close other programs, or use a smaller volume or a larger voxel_mm.")
    elif isinstance(error, OSError) and error.errno in _STORAGE_ERRORS:
        where = f"{error.filename}: " if error.filename else ""
        say(f"Error: {where}{os.strerror(error.errno)}. Check the path, the free space and the right to write there.")
    else:
        cause = str(error).strip().partition("\n")[0][:200]
        say(
            f"A fault in laminoscan {__version__} stopped the work ({type(error).__name__}: {cause}).",
            "Please report it, with what the same command prints when LAMINOSCAN_DEBUG=1 is set.",
        )
        return Status.FAULT
    return Status.BAD_INPUT
