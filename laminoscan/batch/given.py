"""From the paths that a user gives, which are scans or lists of them, to a batch's rows."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from laminoscan.batch.scan_list import Row, read_scan_list
from laminoscan.errors import InputError

_LIST_SUFFIXES = (".csv", ".tsv")


def is_list(path: Path) -> bool:
    return path.suffix.lower() in _LIST_SUFFIXES and not path.is_dir()


def is_batch(given: Sequence[Path]) -> bool:
    return len(given) > 1 or any(map(is_list, given))


def rows_of(given: Sequence[Path], serials: Sequence[str] = ()) -> tuple[list[Row], list[str]]:
    """The rows, and warnings."""
    if not given:
        raise InputError("No scan is given. Name scans, or a CSV list of them, after the recipe.")
    if serials and any(map(is_list, given)):
        raise InputError('--serial cannot number the scans of a list. Give the list a column "serial".')
    if serials and len(serials) != len(given):
        raise InputError(
            f"The counts of scans ({len(given)}) and of serial numbers ({len(serials)}) differ. "
            "Give --serial once for each scan, in the same order."
        )
    warnings = [f"--serial {text} is given {count} times." for text, count in Counter(serials).items() if count > 1]
    rows: list[Row] = []
    for path, serial in zip(given, serials or [""] * len(given), strict=True):
        listed, notes = read_scan_list(path) if is_list(path) else ([Row(0, path, None, {"serial": serial})], ())
        rows += listed
        warnings += notes
    return rows, warnings
