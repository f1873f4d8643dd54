"""One scan of a batch or a watched folder: inspected once, however often or by how many it is asked for."""

import os
import re
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from laminoscan._core.atomic import check_writable
from laminoscan._core.progress import OnProgress, ignore_progress
from laminoscan._core.workers import Workers, stop_if_asked
from laminoscan.errors import InputError, OutputError, cause_of, is_our_fault, print_traceback_if_debugging
from laminoscan.pipeline import run as pipeline
from laminoscan.preprocessing.ahead import ReadAhead
from laminoscan.preprocessing.scan import scan_name
from laminoscan.production.outcome import Outcome, outcome_of
from laminoscan.projector.backends import Backend
from laminoscan.recipe import LoadedRecipe
from laminoscan.recipe.file import ScanFiles
from laminoscan.results.report import Heading, Report, read_report, scan_checksums, storable
from laminoscan.results.seal import is_whole

# Not the operator: the next shift may finish a batch.
_IDENTIFYING_LABELS = ("serial", "order", "customer")


@dataclass(frozen=True)
class Entry:
    name: str  # tells the scan from the others of its batch
    scan: Path
    loaded: LoadedRecipe
    heading: Heading
    out: Path
    backend: Backend = "auto"
    memory_bytes: int | None = None
    superseded: frozenset[str] = frozenset()  # results in `out` that do not count as done, by their folders' names
    ahead: ReadAhead | None = None  # never for a worker
    rest_s: float = 0.0  # for which its files must yet stay unchanged


def inspect_entry(entry: Entry, on_progress: OnProgress = ignore_progress, workers: Workers | None = None) -> Outcome:
    """The result that is there for the same files, revision and labels, or else a new one."""
    return judge_entry(entry, on_progress, workers)(on_progress)


def judge_entry(entry: Entry, on_progress: OnProgress, workers: Workers | None) -> Callable[[OnProgress], Outcome]:
    """All of `inspect_entry` but the reports. What it returns writes those, in any thread."""
    started_s = time.monotonic()
    if resumed := _resumed(entry):
        return lambda _: resumed
    publish = pipeline.judge_scan(
        entry.loaded,
        entry.scan,
        entry.out,
        on_progress,
        backend=entry.backend,
        memory_bytes=entry.memory_bytes,
        heading=entry.heading,
        workers=workers,
        serves=lambda folder: _done_in(folder, entry) is not None,
        ahead=entry.ahead,
        rest_s=entry.rest_s,
    )

    def finish(on_progress: OnProgress) -> Outcome:
        result = publish(on_progress)
        facts = {"resumed": not result.is_new, "seconds": round(time.monotonic() - started_s, 3)}
        return outcome_of(result.report, result.folder, entry.name).model_copy(update=facts)

    return finish


def _resumed(entry: Entry) -> Outcome | None:
    for name in reversed(results_named_for(entry.scan, names_in(entry.out))):
        if report := _done_in(entry.out / name, entry):
            return outcome_of(report, entry.out / name, entry.name).model_copy(update={"resumed": True})
    return None


def attempt(entry: Entry) -> Outcome:
    """Raises only `OutputError`. It may run on a worker, from which not every exception can be sent back."""
    try:
        return inspect_entry(entry, stop_if_asked)
    except OutputError:
        raise
    except Exception as error:
        check_writable(entry.out)  # a share that went away in mid-write fails in many ways
        return failure_of(entry, error)


def failure_of(entry: Entry, error: BaseException) -> Outcome:
    outcome = failure(entry.name, entry.scan, entry.heading.serial, error)
    return outcome.model_copy(update={"recipe": entry.loaded.recipe.name, "revision": entry.loaded.revision.label})


def failure(name: str, scan: Path, serial: str, error: BaseException) -> Outcome:
    print_traceback_if_debugging(error)
    return Outcome(
        name=storable(name),
        scan=storable(scan.absolute()),
        serial=storable(serial),
        status="fault" if is_our_fault(error) else "bad-input",
        reasons=tuple(storable(cause_of(error)).split("\n")),
    )


def names_in(out: Path) -> list[str]:
    with suppress(OSError):
        return os.listdir(out)  # noqa: PTH208 (it may hold many thousand results)
    return []


def results_named_for(scan: Path, names: list[str]) -> list[str]:
    """Those of a folder's `names` that a result of this scan could have, oldest first."""
    pattern = re.compile(re.escape(scan_name(scan)) + r"(-\d+)?", re.IGNORECASE)
    return sorted(filter(pattern.fullmatch, names), key=lambda name: (len(name), name))


def _done_in(folder: Path, entry: Entry) -> Report | None:
    """Whatever is in doubt counts as not done."""
    if folder.name in entry.superseded or not entry.loaded.revision.checksum:
        return None
    with suppress(InputError, OSError):
        stored = _scan_of(folder, (folder / "report.json").stat().st_mtime_ns)
        if stored != storable(entry.scan.absolute()) and not entry.scan.samefile(stored):
            return None
        report = read_report(folder)
        labels = ((getattr(entry.heading, key), getattr(report.heading, key)) for key in _IDENTIFYING_LABELS)
        if (
            (report.revision or {}).get("checksum") == entry.loaded.revision.checksum
            and all(wanted in ("", written) for wanted, written in labels)
            and is_whole(folder)
            and _has_same_files(report, entry)
        ):
            return report
    return None


@lru_cache(10_000)
def _scan_of(folder: Path, _written_ns: int) -> str:
    """Kept, since every scan of a line may have the same name."""
    return read_report(folder).scan.path


def _has_same_files(report: Report, entry: Entry) -> bool:
    loaded = entry.loaded.for_scan(entry.scan)
    files = ScanFiles.of(loaded, entry.scan)
    if files.stamp == report.scan.stamp:
        return True
    images = (file for path, own in loaded.scans_in(entry.scan).items() for file in own.open_scan(path).files)
    return scan_checksums(entry.scan, (*images, *files.of_geometry)) == report.scan.sha256
