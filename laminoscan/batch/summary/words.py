"""What every form of a summary says alike."""

from collections import Counter
from collections.abc import Sequence

from laminoscan.batch.outcome import Outcome
from laminoscan.ground.words import counted

NOT_INSPECTED = "not inspected"
_WITHOUT_REASON = {
    "bad-input": "Its input is at fault.",
    "fault": "A fault in laminoscan stopped it.",
    "stalled": "Its files never all arrived.",
    "stopped": "The run was stopped before its turn.",
}


def verdict_of(outcome: Outcome) -> str:
    return outcome.status if outcome.status in ("accept", "reject", "review") else NOT_INSPECTED


def has_verdict(outcome: Outcome) -> bool:
    return verdict_of(outcome) != NOT_INSPECTED


def largest_mm(outcome: Outcome) -> float | None:
    return max((spot.diameter_mm for spot in outcome.defects), default=None)


def one_line(text: str) -> str:
    """Without control characters, which would steer a terminal and which XML cannot hold."""
    return " ".join("".join(each if each.isprintable() else " " for each in text).split())


def reasons_of(outcome: Outcome, most: int) -> list[str]:
    reasons = [one_line(reason) for reason in outcome.reasons[:most]]
    if len(outcome.reasons) > most:
        reasons.append(f"({len(outcome.reasons) - most} more)")
    return reasons or ([_WITHOUT_REASON[outcome.status]] if outcome.status in _WITHOUT_REASON else [])


def tally(outcomes: Sequence[Outcome]) -> str:
    counts = Counter(map(verdict_of, outcomes))
    return (
        f"{counted(len(outcomes), 'scan')}: {counts['accept']} accepted, {counts['reject']} rejected, "
        f"{counts['review']} to review, {counts[NOT_INSPECTED]} not inspected"
    )
