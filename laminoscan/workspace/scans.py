"""Finding scan folders by their files' names, and inspecting one as a job."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from laminoscan.workspace.queue import Job, Outcome

if TYPE_CHECKING:
    from laminoscan.ground.progress import OnProgress
    from laminoscan.pipeline import Result
    from laminoscan.recipe import LoadedRecipe

INSPECTION_STAGES = {
    "Reading views": 0.12,
    "Measuring rays": 0.08,
    "Reconstructing": 0.45,
    "Inspecting": 0.2,
    "Writing reports": 0.15,
}
_DEEPEST = 4
_MOST_FOLDERS = 20_000  # the operator's folder may be a whole disk


@dataclass(frozen=True)
class ScanEntry:
    path: Path
    views: int


def scans_in(folder: Path) -> list[ScanEntry]:
    """The folder and those below it that hold views, in natural order. Hidden and unreadable ones are passed over."""
    from natsort import natsorted

    found, waiting, seen = [], [(folder, 0)], set()
    for place, depth in waiting:
        try:
            if (real := os.path.realpath(place)) in seen:
                continue
            seen.add(real)
            with os.scandir(place) as listing:
                entries = [entry for entry in listing if not entry.name.startswith(".")]
        except OSError:
            continue
        names = [entry.name.lower() for entry in entries]
        if views := sum(name.endswith((".tif", ".tiff")) and not name.startswith(("flat", "dark")) for name in names):
            found.append(ScanEntry(place, views))
        if depth < _DEEPEST and len(waiting) < _MOST_FOLDERS:
            waiting += [(Path(entry.path), depth + 1) for entry in entries if _is_folder(entry)]
    return natsorted(found, key=lambda scan: str(scan.path).casefold())


def _is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError:
        return False


def inspection(loaded: "LoadedRecipe", scan: Path, results: Path) -> Job:
    """The recipe is the one loaded now, so an edit does not change what is in the queue."""

    def work(on_progress: "OnProgress") -> Outcome:
        from laminoscan.pipeline import inspect_scan

        return outcome_of(inspect_scan(loaded, scan, results, on_progress))

    return Job(scan.name, loaded.recipe.name, work, INSPECTION_STAGES)


def outcome_of(result: "Result") -> Outcome:
    report, count = result.report, len(result.report.defects)
    defects = f"{count or 'no'} defect{'' if count == 1 else 's'}"
    return Outcome(defects, result.folder, report.verdict, tuple(report.reasons))
