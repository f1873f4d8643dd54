"""What became of a scan, in lines for a person or as one line of JSON."""

import json
from pathlib import Path
from typing import TYPE_CHECKING

from laminoscan.cli.text import say, show
from laminoscan.ground.words import counted

if TYPE_CHECKING:
    from laminoscan.batch.outcome import Outcome

_MOST_REASONS = 10


def show_event(event: str, **facts: object) -> None:
    show(json.dumps({"event": event, **facts}))


def show_outcome(outcome: "Outcome", as_json: bool = False, *, among_others: bool = True) -> None:
    """Why a scan has no verdict goes to standard error in either form."""
    if outcome.result is None:
        first, *others = outcome.reasons or (outcome.status,)
        say(first if outcome.status == "fault" else f"Error: {first}", *others)
    if as_json:
        show_event("scan", **outcome.model_dump(mode="json"))
    elif outcome.result is not None:
        defects, more = len(outcome.defects), len(outcome.reasons) - _MOST_REASONS
        found = counted(defects, "defect") if defects else "no defects"
        show(
            f"{outcome.name}: {outcome.status.upper()} ({found}){', inspected earlier' if outcome.resumed else ''}",
            *(f"  {reason}" for reason in outcome.reasons[:_MOST_REASONS]),
            *([f"  and {more} more in the report"] if more > 0 else []),
            f"  Report: {Path(outcome.result, 'report.html')}",
        )
    elif among_others:
        show(f"{outcome.name}: NOT INSPECTED")
