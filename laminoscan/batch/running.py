"""Work through a batch, here or on workers. No scan's failure stops another."""

from collections.abc import Callable, Generator, Sequence
from contextlib import AbstractContextManager, closing

from laminoscan.batch.entry import Entry, failure_of, inspect_entry
from laminoscan.batch.outcome import Outcome
from laminoscan.errors import InputError
from laminoscan.ground.progress import OnProgress
from laminoscan.ground.workers import Workers, spread


def run_batch(
    planned: Sequence[Entry | Outcome],
    workers: Workers | None,
    showing: Callable[[str], AbstractContextManager[OnProgress]],
) -> Generator[tuple[int, Outcome], None, None]:
    """Each place in `planned` with its outcome, as they end. Workers get whole scans, or the tiles of a single one."""
    yield from ((place, item) for place, item in enumerate(planned) if isinstance(item, Outcome))
    entries = [(place, item) for place, item in enumerate(planned) if isinstance(item, Entry)]
    if workers and len(entries) > 1:
        with closing(spread(workers, _attempt, [entry for _, entry in entries])) as ended:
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


def stopped(item: Entry | Outcome) -> Outcome:
    """For one whose turn never came."""
    if isinstance(item, Outcome):
        return item
    outcome = failure_of(item, InputError("The run was stopped first. Run it again with --resume."))
    return outcome.model_copy(update={"status": "stopped"})


def _attempt(entry: Entry) -> Outcome:
    """On a worker, from which not every exception can be sent back."""
    try:
        return inspect_entry(entry)
    except Exception as error:
        return failure_of(entry, error)
