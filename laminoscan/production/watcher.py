"""The loop: look at the folder, inspect what is ready, call the user's commands."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

from laminoscan._core.workers import Workers, WorkersLost
from laminoscan.errors import InputError, OutputError, cause_of
from laminoscan.pipeline.fields import PartTask
from laminoscan.pipeline.plan import Plan, plan_run
from laminoscan.pipeline.timing import estimate
from laminoscan.preprocessing.ahead import ReadAhead
from laminoscan.production.arrivals import Arrivals, unevaluable_positions, work_ahead
from laminoscan.production.commands import RETRY_S, Caller, Command
from laminoscan.production.entry import Entry, attempt, failure_of
from laminoscan.production.inbox import Inbox, check_not_mixed, check_references, survey
from laminoscan.production.journal import Holdings, Journal, Waiting, WatcherState
from laminoscan.production.outcome import Outcome
from laminoscan.results.report import storable

_MOST_DEATHS = 3
RESTING_A_POLL = 10
RESTLESS_S = 3600.0
_POLL_S = 1.0
_WORTH_READING_S = 5.0  # of a run; a shorter one gains nothing from reading ahead
_CHANGING, _READY = "its files are still changing, or have only just been seen", "its turn has not come"
_Trouble = Literal["folder", "output", "recipe"]


@dataclass(frozen=True)
class Orders:
    entry: Entry  # for every scan, but for its name and path
    settle_s: float = 10.0
    stall_s: float = 600.0
    once: bool = False
    on_result: Command | None = None
    on_problem: Command | None = None


@dataclass
class _Scan:
    path: Path
    stage: Literal["waiting", "ready", "running", "resting"]  # resting: judged, failed or stalled
    stamp: str | None = None
    changed_at: float = 0.0
    changing_since: float | None = None  # without having settled once
    next_survey_at: float = 0.0
    why: str = _CHANGING
    has_failed: bool = False  # once, with these files
    holdings: Holdings | None = None
    inode: int = 0
    arrivals: Arrivals = field(default_factory=Arrivals)
    ahead: ReadAhead | None = None
    has_read_all: bool = False  # that had arrived
    plan: Plan | None = None
    run_s: float = 0.0  # the least that its inspection will take


class Watcher:
    def __init__(
        self,
        inbox: Inbox,
        journal: Journal,
        orders: Orders,
        on_outcome: Callable[[Outcome], None],
        on_notice: Callable[[str], None],
        workers: Workers | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._inbox, self._journal, self._orders, self._workers = inbox, journal, orders, workers
        self._on_outcome, self._on_notice, self._clock = on_outcome, on_notice, clock
        self._caller = Caller(journal, orders.on_result, orders.on_problem, on_notice, clock)
        self._scans: dict[Path, _Scan] = {}  # in the order of their arrival
        self._rotation: deque[_Scan] = deque()
        self._running: dict[Future[Outcome], _Scan] = {}
        self._ahead: dict[Future[None], _Scan] = {}  # positions of parts that are still arriving
        self._problems: dict[_Trouble, str] = {}
        self._paused_until = -math.inf
        self._has_listed = False
        results = [
            (record.outcome.time, record.judged)
            for record in journal
            if record.outcome and record.outcome.inspected and record.outcome.recipe == orders.entry.loaded.recipe.name
        ]
        self._previous = max(results, key=lambda result: result[0])[1] if results else None

    def run(self, sleep: Callable[[float], None] = time.sleep) -> list[Outcome]:
        """Ends only with `once`, and then gives the last outcome of each scan."""
        try:
            while True:
                if self.poll():
                    continue
                if self._orders.once and all(scan.stage == "resting" for scan in self._scans.values()):
                    return [outcome for path in self._scans if (outcome := self._journal[path].outcome)]
                sleep(min(_POLL_S, max(self._orders.settle_s / 4, 0.1)))
        finally:
            for scan in self._running.values():  # a stop is no death
                self._journal.update(scan.path, attempts=max(self._journal[scan.path].attempts - 1, 0))
            with suppress(OutputError):
                self._journal.save()
            if self._workers:
                self._workers.stop()

    def poll(self) -> bool:
        """Whether it did work, so that more may be due at once."""
        if self._list():
            for scan in self._due():
                self._look(scan)
        worked = self._begin_next() or self._work_ahead()
        for future in [future for future in self._running if future.done()]:
            self._end(future)
            worked = True
        self._save()
        while called := self._caller.call_next():  # up to a failure, so that a hanging command leaves time for scans
            self._save()
        return worked or called is not None

    def _list(self) -> bool:
        try:
            paths = self._inbox.scans()
        except InputError as error:
            self._trouble("folder", error)
            return False
        if "folder" in self._problems:
            self._recover("folder")
            for scan in self._scans.values():  # the time away counts neither as settling nor as stalling
                scan.changed_at, scan.changing_since = self._clock(), None
        new = [] if self._orders.once and self._has_listed else [path for path in paths if path not in self._scans]
        self._has_listed = True
        self._scans |= {path: self._arrive(path) for path in new}
        for path in self._scans.keys() - paths:
            if self._scans[path].stage != "running":
                self._depart(self._scans.pop(path), renamed_to={self._scans[each].inode for each in new} - {0})
        return True

    def _arrive(self, path: Path) -> _Scan:
        record = self._journal[path]
        if record.outcome and record.outcome.inspected and not record.attempts and not self._orders.once:
            return _Scan(path, "resting", record.stamp, next_survey_at=math.inf)
        scan = _Scan(path, "waiting")
        with suppress(OSError):
            scan.inode = path.stat().st_ino
        return scan

    def _depart(self, scan: _Scan, renamed_to: set[int]) -> None:
        if self._orders.entry.loaded.recipe.has_positions:
            self._task(scan).forget()
        # One with an outcome changes while it is moved to an archive.
        is_new = scan.stage == "waiting" and scan.stamp and not self._journal[scan.path].outcome
        if (is_new or scan.stage == "ready") and scan.inode not in renamed_to:
            cure = "Copy it again, and leave scans in place until they have a result."
            self._fail(scan, InputError(f"{scan.path}: went away before it was inspected. {cure}"))

    def _due(self) -> list[_Scan]:
        """Resting scans take turns, so that a poll stays cheap with thousands."""
        if not self._rotation:
            self._rotation.extend(scan for scan in reversed(self._scans.values()) if scan.stage == "resting")
        turn = [self._rotation.popleft() for _ in range(min(RESTING_A_POLL, len(self._rotation)))]
        turn = [scan for scan in turn if scan.stage == "resting" and self._scans.get(scan.path) is scan]
        return [*(scan for scan in self._scans.values() if scan.stage == "waiting"), *turn]

    def _look(self, scan: _Scan) -> None:
        stamp, now, record = self._inbox.stamp(scan.path), self._clock(), self._journal[scan.path]
        if stamp != scan.stamp:
            scan.stage, scan.stamp, scan.why, scan.has_failed = "waiting", stamp, _CHANGING, False
            scan.changed_at, scan.next_survey_at = now, now
        if record.outcome and record.outcome.inspected and record.stamp == stamp:
            scan.stage = "resting"
            return
        still_s = now - scan.changed_at
        if still_s < self._orders.settle_s:
            self._mind_restless(scan, now)
            if still_s >= _POLL_S and not (record.outcome or scan.has_failed):
                self._survey_early(scan)
            return
        scan.changing_since = None
        is_overdue = still_s >= self._orders.stall_s and scan.stage == "waiting"
        if now < scan.next_survey_at and not is_overdue:
            return
        scan.next_survey_at = now + RETRY_S  # a read error can pass with no file changing
        try:
            scan.stage = self._survey(scan)
        except InputError as error:
            scan.stage, scan.why = "resting" if scan.stage == "resting" else "waiting", str(error)
            reported = record.outcome and record.outcome.status == "stalled" and record.stamp == stamp
            if reported or self._inbox.serves_others(scan.path):
                scan.stage = "resting"
            elif is_overdue:
                self._conclude(scan, failure_of(self._entry(scan), error).model_copy(update={"status": "stalled"}))
        except Exception as error:
            self._fail(scan, error)

    def _survey_early(self, scan: _Scan) -> None:
        """A long inspection need not wait, since its result is kept only if the files rest meanwhile."""
        if scan.run_s >= self._orders.settle_s:
            scan.stage = "waiting"
            with suppress(Exception):  # it is surveyed again once it has rested
                scan.stage = self._survey(scan)

    def _mind_restless(self, scan: _Scan, now: float) -> None:
        """A log that is written for ever must not keep a part from its verdict in silence."""
        if scan.changing_since is None:
            scan.changing_since = now
        elif now - scan.changing_since >= (most_s := max(RESTLESS_S, self._orders.stall_s)):
            scan.changing_since = math.inf  # told once
            cure = "If the scan is whole, stop what writes there. It is inspected once its files rest."
            error = InputError(f"{scan.path}: its files have kept changing for {most_s / 60:.0f} minutes. {cure}")
            if not self._journal[scan.path].judged:
                self._conclude(scan, failure_of(self._entry(scan), error).model_copy(update={"status": "stalled"}))

    def _survey(self, scan: _Scan) -> Literal["ready", "resting"]:
        """Raises `InputError` with what the scan still lacks."""
        record, marked = self._journal[scan.path], self._inbox.is_marked(scan.path)
        found = survey(scan.path, self._orders.entry.loaded, read_pixels=scan.has_failed)
        if found.holdings == record.judged and record.outcome and record.outcome.inspected:
            self._journal.update(scan.path, stamp=scan.stamp)  # only files that no verdict rests on have changed
            return "resting"
        if self._inbox.marker and not marked:
            raise InputError(f"{scan.path}: has no marker {self._inbox.marker}. If the scan is whole, make that file.")
        check_not_mixed(scan.path, found.holdings, record.judged, unevaluable_positions(record))
        check_references(scan.path, found, self._previous, marked)
        scan.holdings, scan.why = found.holdings, _READY
        return "ready"

    def _deaths(self, scan: _Scan) -> int:
        record = self._journal[scan.path]
        return record.attempts if record.attempted == scan.stamp else 0

    def _can_begin(self) -> bool:
        is_full = len(self._running) + len(self._ahead) >= max(self._workers.count if self._workers else 0, 1)
        return not (is_full or "folder" in self._problems or self._clock() < self._paused_until)

    def _work_ahead(self) -> bool:
        """On what has arrived of a part that is not whole yet: one position, or some projections."""
        if not self._can_begin():
            return False
        if not self._orders.entry.loaded.recipe.has_positions:
            return self._read_ahead()
        for scan in (each for each in self._scans.values() if each.stage == "waiting"):
            task, record = self._task(scan), self._journal[scan.path]
            if record.attempts:  # this work may have killed the watcher
                continue
            if position := scan.arrivals.next_settled(task, self._inbox, self._clock(), self._orders.settle_s):
                scan.changing_since = None
                if self._workers:
                    self._ahead[self._workers.submit(work_ahead, (task, position))] = scan
                    return True
                with self._blaming(scan):
                    work_ahead((task, position))
                return True
        return False

    def _read_ahead(self) -> bool:
        """Only one scan's projections are held: those of the one that changed last."""
        arriving = [scan for scan in self._scans.values() if scan.stage == "waiting" and scan.stamp]
        newest, entry = max(arriving, key=lambda scan: scan.changed_at, default=None), self._orders.entry
        for scan in self._scans.values():
            if scan is not newest and scan.stage != "ready":
                scan.ahead = None
        if not newest or self._journal[newest.path].attempts or self._journal[newest.path].outcome:
            return False
        if newest.has_read_all and self._clock() - newest.changed_at > _WORTH_READING_S:
            return False
        with suppress(Exception):  # what fails here fails again in the scan's own run, which reports it
            loaded = entry.loaded.for_scan(newest.path)
            if not newest.plan:
                newest.plan = plan_run(loaded, entry.memory_bytes)
                newest.run_s = estimate(loaded, newest.plan).least_s
            if self._workers or newest.plan.tiles or newest.run_s < _WORTH_READING_S:
                return False
            newest.ahead, newest.has_read_all = newest.ahead or ReadAhead(newest.plan.spare_bytes), True
            with self._blaming(newest):
                newest.has_read_all = not newest.ahead.read_on(newest.path, loaded.recipe.scan, loaded.geometry)
            return not newest.has_read_all
        return False

    @contextmanager
    def _blaming(self, scan: _Scan) -> Iterator[None]:
        """If this work ahead kills the watcher, the next one leaves it out."""
        self._journal.update(scan.path, attempts=1, attempted="")
        self._save()
        try:
            yield
        finally:
            self._journal.update(scan.path, attempts=0)

    def _task(self, scan: _Scan) -> PartTask:
        entry = self._orders.entry
        return PartTask(entry.loaded, scan.path, entry.out, entry.backend, entry.memory_bytes)

    def _begin_next(self) -> bool:
        self._ahead = {future: scan for future, scan in self._ahead.items() if not future.done()}
        busy = {scan.path for scan in self._ahead.values()}
        ready = [scan for scan in self._scans.values() if scan.stage == "ready" and scan.path not in busy]
        if not (ready and self._can_begin()):
            return False
        try:
            self._orders.entry.loaded.check_unchanged()  # or every scan would fail for it
        except InputError as error:
            self._trouble("recipe", error)
            return False
        self._recover("recipe")
        scan = min(ready, key=self._deaths)
        scan.next_survey_at = -math.inf
        self._look(scan)  # again, since it may have queued for hours
        if scan.stage != "ready":
            return True
        if (deaths := self._deaths(scan)) >= _MOST_DEATHS:
            cure = "If the memory ran out, lower --memory. See the cause with `laminoscan run`, or copy it again."
            self._fail(scan, InputError(f"{scan.path}: the watcher died {deaths} times while inspecting it. {cure}"))
            return True
        future = Future[Outcome]()
        scan.stage, self._running[future] = "running", scan
        self._journal.update(scan.path, attempts=deaths + 1, attempted=scan.stamp)
        rest_s = max(scan.changed_at + self._orders.settle_s - self._clock(), 0)
        entry, scan.ahead = replace(self._entry(scan), ahead=scan.ahead, rest_s=rest_s), None
        try:
            self._describe()
            self._journal.save()
            if self._workers:
                self._running[self._workers.submit(attempt, entry)] = self._running.pop(future)
            else:
                future.set_result(attempt(entry))
        except Exception as error:
            future.set_exception(error)
        return True

    def _end(self, future: Future[Outcome]) -> None:
        scan, error = self._running[future], future.exception()
        if isinstance(error, WorkersLost):
            raise error
        del self._running[future]
        self._journal.update(scan.path, attempts=0)
        if isinstance(error, OutputError):
            scan.stage = "ready"
            self._trouble("output", error)
            return
        outcome = failure_of(self._entry(scan), error) if error else future.result()
        if outcome.status == "bad-input" and not scan.has_failed:
            # It may be half written, or the share may have hiccuped. Reading every pixel will tell.
            scan.stage, scan.has_failed, scan.why = "waiting", True, " ".join(outcome.reasons)
            scan.next_survey_at = self._clock() + self._orders.settle_s
            return
        if outcome.inspected:
            self._recover("output")
        self._conclude(scan, outcome)

    def _fail(self, scan: _Scan, error: Exception) -> None:
        self._conclude(scan, failure_of(self._entry(scan), error))

    def _conclude(self, scan: _Scan, outcome: Outcome) -> None:
        """Told before it is written down: a death between the two repeats a line, and loses none."""
        record = self._journal[scan.path]
        if not record.outcome or _is_news(outcome, record.outcome, record.stamp != scan.stamp):
            if outcome.inspected and record.judged and not outcome.resumed:
                self._on_notice(f"{outcome.name}: its files changed after its verdict, so it was inspected again.")
            self._on_outcome(outcome)
            self._caller.owe(scan.path, outcome)
        else:
            outcome = outcome.model_copy(update={"time": record.outcome.time})
        self._journal.update(scan.path, outcome=outcome.model_copy(update={"defects": ()}), stamp=scan.stamp)
        if outcome.inspected:
            self._journal.update(scan.path, judged=scan.holdings)
            self._previous, scan.arrivals = scan.holdings, Arrivals()
        scan.stage = "resting"
        scan.next_survey_at = self._clock() + RETRY_S if outcome.status == "stalled" else math.inf

    def _entry(self, scan: _Scan) -> Entry:
        return replace(self._orders.entry, name=self._inbox.name(scan.path), scan=scan.path)

    def _trouble(self, kind: _Trouble, error: InputError) -> None:
        """What holds up every scan. It is told once, and waited out."""
        if self._orders.once or not self._has_listed:
            raise error
        if kind != "folder":
            self._paused_until = self._clock() + RETRY_S
        if kind not in self._problems:
            self._problems[kind] = text = storable(f"{cause_of(error)} The watcher keeps trying, and skips no scan.")
            self._on_notice(text)
            whole = replace(self._orders.entry, name=self._inbox.folder.name, scan=self._inbox.folder)
            outcome = failure_of(whole, error).model_copy(update={"status": "stopped"})
            self._caller.owe(self._inbox.folder, outcome)

    def _recover(self, kind: _Trouble) -> None:
        if kind in self._problems:
            del self._problems[kind]
            entry = self._orders.entry
            place = {"folder": self._inbox.folder, "output": entry.out, "recipe": entry.loaded.path}[kind]
            self._on_notice(f"{place}: works again.")

    def _describe(self) -> None:
        active = [
            (storable(self._inbox.name(scan.path)), scan) for scan in self._scans.values() if scan.stage != "resting"
        ]
        state = WatcherState(
            folder=storable(self._inbox.folder),
            recipe=self._orders.entry.loaded.recipe.name,
            waiting=tuple(
                Waiting(name=name, why=storable(scan.why.removeprefix(f"{scan.path}: ")))
                for name, scan in active
                if scan.stage != "running"
            ),
            inspecting=tuple(name for name, scan in active if scan.stage == "running"),
            problems=tuple(self._problems.values()),
        )
        self._journal.describe(state)

    def _save(self) -> None:
        self._describe()
        try:
            self._journal.save()
        except OutputError as error:
            self._trouble("output", error)
        else:
            if not any(scan.stage in ("ready", "running") for scan in self._scans.values()):
                self._recover("output")


def _is_news(outcome: Outcome, last: Outcome, files_changed: bool) -> bool:
    if (outcome.status, outcome.report_id) != (last.status, last.report_id):
        return True
    return outcome.status in ("bad-input", "fault") and files_changed and outcome.reasons != last.reasons
