"""From what the user listed to a batch's entries. A row that cannot be used becomes a failure of its own."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path

from laminoscan.batch.entry import Entry, failure, names_in, results_named_for
from laminoscan.batch.outcome import Outcome
from laminoscan.batch.scan_list import Row
from laminoscan.errors import InputError
from laminoscan.projector.choice import Backend
from laminoscan.recipe import LoadedRecipe, load_recipe
from laminoscan.report.heading import heading_from
from laminoscan.scan import scan_name


def plan_batch(
    rows: Sequence[Row],
    usual: LoadedRecipe | None,
    labels: Mapping[str, str],
    out: Path,
    *,
    resume: bool,
    backend: Backend,
    memory_bytes: int | None,
    warn: Callable[[str], None],
) -> list[Entry | Outcome]:
    """A row's own recipe and labels win over `usual` and `labels`. Each recipe is loaded once."""

    @cache
    def recipe_of(written: str | None) -> LoadedRecipe | InputError:
        if written is None:
            return usual or InputError("Its row names no recipe. Fill it in, or give a RECIPE before the list.")
        try:
            return load_recipe(written)
        except InputError as error:
            return error

    earlier = [] if resume else names_in(out)
    planned: list[Entry | Outcome] = []
    first: dict[tuple[str, str], Mapping[str, str]] = {}
    serials: dict[str, str] = {}
    for row, name in zip(rows, _names([row.scan for row in rows]), strict=True):
        own, serial, real = {**labels, **row.labels}, row.labels.get("serial", ""), _real(row.scan)
        try:
            if isinstance(loaded := recipe_of(row.recipe), InputError):
                raise loaded
            # One of the two parts would otherwise pass on the other's scan.
            if serial and serials.setdefault(real, serial) != serial:
                raise InputError(f"{row.scan}: is already given as {serials[real]}. Name the scan of {serial}.")
            if first.setdefault((real, _real(loaded.path)), own) is not own:
                warn(f"{row.scan}: is given twice, and is inspected once.")
                continue
            superseded = frozenset(results_named_for(row.scan, earlier))
            planned.append(Entry(name, row.scan, loaded, heading_from(own), out, backend, memory_bytes, superseded))
        except InputError as error:
            planned.append(failure(name, row.scan, serial, error))
    return planned


def _real(path: Path) -> str:
    try:
        return os.path.normcase(os.path.realpath(path))
    except (OSError, ValueError):
        return str(path)


def _names(scans: Sequence[Path]) -> Iterator[str]:
    """Scans of the same name are told apart by as many of the folders above them as that takes."""
    paths = [(*Path(os.path.abspath(scan)).parts[:-1], scan_name(scan)) for scan in scans]  # noqa: PTH100
    endings = Counter(parts[start:] for parts in set(paths) for start in range(len(parts)))
    for parts in paths:
        unique = (parts[-count:] for count in range(1, len(parts)) if endings[parts[-count:]] == 1)
        yield Path(*next(unique, parts)).as_posix()
