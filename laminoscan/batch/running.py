"""Work through a batch, here or on workers. No scan's failure stops another."""

import os
from collections.abc import Callable, Generator, Sequence
from contextlib import AbstractContextManager, closing
from pathlib import Path

from laminoscan.batch.entry import Entry, attempt, failure_of, inspect_entry
from laminoscan.batch.journal import note
from laminoscan.batch.outcome import Outcome
from laminoscan.errors import InputError
from laminoscan.ground.progress import OnProgress
from laminoscan.ground.workers import Workers, spread

Showing = Callable[[str], AbstractContextManager[OnProgress]]  # given the scan's name, if there are several


class Batch:
    """Keeps each failure in the output folder's journal, so that no later summary leaves it out."""

    def __init__(self, planned: Sequence[Entry | Outcome], out: Path, *, is_single: bool = False) -> None:
        self._planned, self._out, self._is_single = planned, out, is_single
        self.entries = [item for item in planned if isinstance(item, Entry)]
        self.outcomes: list[Outcome] = []  # one for each that was planned, however `run` ended

    def run(self, workers: Workers | None, showing: Showing, on_outcome: Callable[[Outcome], None]) -> None:
        ended: dict[int, Outcome] = {}
        try:
            with closing(_as_they_end(self._planned, workers, showing)) as outcomes:
                for place, outcome in outcomes:
                    ended[place] = outcome
                    # A mistyped single scan is no part.
                    if not self._is_single or (os.path.lexists(outcome.scan) and os.path.lexists(self._out)):
                        note(self._out, outcome)
                    on_outcome(outcome)
        finally:
            self.outcomes = [ended.get(place) or _stopped(item) for place, item in enumerate(self._planned)]
            for outcome in self.outcomes:
                if not self._is_single and outcome.status == "stopped":
                    note(self._out, outcome)


def _as_they_end(
    planned: Sequence[Entry | Outcome], workers: Workers | None, showing: Showing
) -> Generator[tuple[int, Outcome], None, None]:
    """Each place in `planned` with its outcome. Workers get whole scans, or the tiles of a single one."""
    yield from ((place, item) for place, item in enumerate(planned) if isinstance(item, Outcome))
    entries = [(place, item) for place, item in enumerate(planned) if isinstance(item, Entry)]
    if workers and len(entries) > 1:
        with closing(spread(workers, attempt, [entry for _, entry in entries])) as ended:
            for index, future in ended:
                place, entry = entries[index]
                yield place, failure_of(entry, error) if (error := future.exception()) else future.result()
        return
    for place, entry in entries:
        try:
            with showing(entry.name if len(planned) > 1 else "") as on_progress:
                outcome = inspect_entry(entry, on_progress, workers)
        except Exception as error:
            outcome = failure_of(entry, error)
        yield place, outcome


def _stopped(item: Entry | Outcome) -> Outcome:
    """For one whose turn never came."""
    if isinstance(item, Outcome):
        return item
    outcome = failure_of(item, InputError("The run was stopped first. Run it again with --resume."))
    return outcome.model_copy(update={"status": "stopped"})
