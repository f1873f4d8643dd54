"""From the scans and lists given to a batch, worked through here or on workers. No failure stops another."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from functools import cache
from pathlib import Path

from laminoscan._core.progress import OnProgress, Progress, ignore_progress
from laminoscan._core.workers import Workers, spread
from laminoscan.errors import Cancelled, InputError
from laminoscan.preprocessing.scan import scan_name
from laminoscan.production.entry import Entry, attempt, failure, failure_of, judge_entry, names_in, results_named_for
from laminoscan.production.journal import note
from laminoscan.production.outcome import Outcome
from laminoscan.production.scan_list import Row, read_scan_list
from laminoscan.projector.backends import Backend
from laminoscan.recipe import LoadedRecipe, load_recipe
from laminoscan.recipe.approval import admit
from laminoscan.results.report import heading_from

_LIST_SUFFIXES = (".csv", ".tsv")

_Showing = Callable[[str], AbstractContextManager[OnProgress]]  # given the scan's name, if there are several
_End = Callable[[int, Outcome], None]  # given the place in the plan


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
    approved_only: bool = False,
) -> list[Entry | Outcome]:
    """A row's own recipe and labels win over `usual` and `labels`. Each recipe is loaded once."""

    @cache
    def recipe_of(written: str | None) -> LoadedRecipe | InputError:
        try:
            if loaded := usual if written is None else load_recipe(written):
                return admit(loaded, approved_only)
            return InputError("Its row names no recipe. Fill it in, or give a RECIPE before the list.")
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


class Batch:
    """Keeps each failure in the output folder's journal, so that no later summary leaves it out."""

    def __init__(self, planned: Sequence[Entry | Outcome], out: Path, *, is_single: bool = False) -> None:
        self._planned, self._out, self._is_single = planned, out, is_single
        self.entries = [item for item in planned if isinstance(item, Entry)]
        self.outcomes: list[Outcome] = []  # one for each that was planned, however `run` ended

    def run(self, workers: Workers | None, showing: _Showing, on_outcome: Callable[[Outcome], None]) -> None:
        ended: dict[int, Outcome] = {}

        def end(place: int, outcome: Outcome) -> None:
            ended[place] = outcome
            # A mistyped single scan is no part.
            if not self._is_single or (os.path.lexists(outcome.scan) and os.path.lexists(self._out)):
                note(self._out, outcome)
            on_outcome(outcome)

        entries = [(place, item) for place, item in enumerate(self._planned) if isinstance(item, Entry)]
        try:
            for place, item in enumerate(self._planned):
                if isinstance(item, Outcome):
                    end(place, item)
            if workers and len(entries) > 1:
                _on_workers(entries, workers, end)
            else:
                _in_turn(entries, workers, lambda name: showing(name if len(self._planned) > 1 else ""), end)
        finally:
            self.outcomes = [ended.get(place) or _stopped(item) for place, item in enumerate(self._planned)]
            for outcome in self.outcomes:
                if not self._is_single and outcome.status == "stopped":
                    note(self._out, outcome)


def _on_workers(entries: Sequence[tuple[int, Entry]], workers: Workers, end: _End) -> None:
    with closing(spread(workers, attempt, [entry for _, entry in entries])) as ended:
        for index, future in ended:
            end(entries[index][0], _outcome(entries[index][1], future))


def _in_turn(entries: Sequence[tuple[int, Entry]], workers: Workers | None, showing: _Showing, end: _End) -> None:
    """Each scan's reports are written while the next one computes. Workers get the tiles of a single scan."""
    writing: list[tuple[int, Entry, Future[Outcome]]] = []

    def end_written(wait: bool) -> None:
        if writing and (wait or writing[0][2].done()):
            place, entry, future = writing[0]
            outcome = _outcome(entry, future)
            writing.clear()
            end(place, outcome)

    def attending(show: OnProgress) -> OnProgress:
        def on_progress(progress: Progress) -> None:
            end_written(wait=False)
            show(progress)

        return on_progress

    with ThreadPoolExecutor(1, "reports") as writer:
        try:
            for place, entry in entries:
                future = Future[Outcome]()
                try:
                    with showing(entry.name) as show:
                        finish = judge_entry(entry, attending(show), workers)
                        with _dropped_on_failure(finish):
                            end_written(wait=True)
                        if place == entries[-1][0]:
                            future.set_result(finish(show))
                        else:
                            future = writer.submit(finish, ignore_progress)
                        del finish  # and with it the scan, as soon as it is written
                except Exception as error:
                    end_written(wait=True)
                    future.set_exception(error)
                writing.append((place, entry, future))
                end_written(wait=False)
        finally:
            end_written(wait=True)


@contextmanager
def _dropped_on_failure(finish: Callable[[OnProgress], Outcome]) -> Iterator[None]:
    """A judged scan clears its files away when its reports are cancelled."""

    def cancel(_: Progress) -> None:
        raise Cancelled

    try:
        yield
    except BaseException:
        with suppress(Cancelled, Exception):
            finish(cancel)
        raise


def _outcome(entry: Entry, future: Future[Outcome]) -> Outcome:
    return failure_of(entry, error) if (error := future.exception()) else future.result()


def _stopped(item: Entry | Outcome) -> Outcome:
    """For one whose turn never came."""
    if isinstance(item, Outcome):
        return item
    outcome = failure_of(item, InputError("The run was stopped first. Run it again with --resume."))
    return outcome.model_copy(update={"status": "stopped"})
