"""A summary's three files, under one free name."""

import os
from collections.abc import Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path

from laminoscan.batch.outcome import Outcome
from laminoscan.batch.summary.junit import summary_xml
from laminoscan.batch.summary.tables import summary_csv
from laminoscan.errors import InputError
from laminoscan.ground.atomic import new_file


def write_summary(outcomes: Sequence[Outcome], folder: Path) -> list[Path]:
    """Write summary.csv, .xml and .html, or the first free of summary-2.*, ..., and return them in that order."""
    from laminoscan.batch.summary.page import summary_page

    contents = {
        "csv": summary_csv(outcomes).encode("utf-8-sig"),
        "xml": summary_xml(outcomes),
        "html": summary_page(outcomes, folder).encode("utf-8"),
    }
    numbers, stem = count(2), "summary"
    while True:
        files = {folder / f"{stem}.{suffix}": data for suffix, data in contents.items()}
        if not any(map(os.path.lexists, files)) and _write_all(files):
            return list(files)
        stem = f"summary-{next(numbers)}"


def _write_all(files: dict[Path, bytes]) -> bool:
    """All or none. Only one writer can publish the first file, which so claims the name; the others get False."""
    written: list[Path] = []
    try:
        for path, data in files.items():
            try:
                with new_file(path) as temporary:
                    temporary.write_bytes(data)
            except InputError:
                if os.path.lexists(path):
                    return False
                raise
            written.append(path)
        return True
    finally:
        if len(written) < len(files):
            for path in written:
                with suppress(OSError):
                    path.unlink()
