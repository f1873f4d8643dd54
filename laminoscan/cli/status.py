"""Exit statuses, and what a failure tells the user."""

from collections.abc import Collection, Iterable
from enum import IntEnum
from typing import TYPE_CHECKING

from laminoscan.cli.text import say
from laminoscan.errors import cause_of, is_our_fault, print_traceback_if_debugging

if TYPE_CHECKING:
    from laminoscan.batch.outcome import Outcome


class Status(IntEnum):
    """Gravest first."""

    FAULT = 1
    BAD_INPUT = 2
    REJECT = 3
    REVIEW = 4
    ACCEPT = 0
    INTERRUPTED = 130  # set by Typer


def gravest(statuses: Collection[Status]) -> Status:
    return next(status for status in Status if status in statuses)


def status_of(outcomes: "Iterable[Outcome]") -> Status:
    """The gravest. A scan that stalled or never had its turn counts as bad input."""
    named = {"accept": Status.ACCEPT, "reject": Status.REJECT, "review": Status.REVIEW, "fault": Status.FAULT}
    return gravest({Status.ACCEPT, *(named.get(outcome.status, Status.BAD_INPUT) for outcome in outcomes)})


def explain(error: Exception) -> Status:
    """Say on standard error what went wrong, and whose fault it is."""
    print_traceback_if_debugging(error)
    ours = is_our_fault(error)
    say(*f"{'' if ours else 'Error: '}{cause_of(error)}".split("\n"))
    return Status.FAULT if ours else Status.BAD_INPUT
