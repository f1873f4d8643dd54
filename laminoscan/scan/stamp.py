"""A cheap sign of whether files have changed."""

import hashlib
import os
from collections.abc import Iterable
from pathlib import Path


def stamp_of(files: Iterable[Path]) -> str:
    """Of their names, sizes and times. A missing file counts as changed."""
    digest = hashlib.sha256()
    for file in files:
        try:
            found = file.stat()
            # A copy can keep the time of writing, but not that of the last change.
            facts = f"{found.st_size} {found.st_mtime_ns} {found.st_ctime_ns}"
        except OSError:
            facts = "missing"
        digest.update(os.fsencode(f"{file.name}\0{facts}\0"))
    return digest.hexdigest()[:32]
