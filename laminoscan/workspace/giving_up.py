"""Taking a scan that will never be inspected off the lists of those without a verdict."""

from contextlib import suppress
from functools import partial
from pathlib import Path

from laminoscan.batch.journal import FAILED_FOLDER, FOLDER, Record
from laminoscan.batch.outcome import Outcome
from laminoscan.errors import InputError
from laminoscan.ground.atomic import patiently

_GIVEN_UP = ".given-up"


def give_up(out_folder: Path, attempt: Outcome) -> Path:
    """Its record stays, under an ending that no reader takes. A later attempt at that scan is listed again."""
    for path in (*(out_folder / FOLDER).glob("*/*.json"), *(out_folder / FAILED_FOLDER).glob("*.json")):
        if _outcome_in(path) == attempt and not attempt.inspected:
            kept = path.with_suffix(f".{attempt.time:%Y%m%d-%H%M%S}{_GIVEN_UP}")
            patiently(partial(path.replace, kept))
            return kept
    raise InputError(f"{attempt.name}: its record has changed or is damaged, so it was not given up. Look at it again.")


def _outcome_in(path: Path) -> Outcome | None:
    with suppress(OSError, ValueError):
        return Record.model_validate_json(path.read_bytes()).outcome
    return None
