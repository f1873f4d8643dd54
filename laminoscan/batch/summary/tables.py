"""A row for each scan: for the terminal, and as CSV."""

from collections.abc import Sequence

from rich.cells import cell_len

from laminoscan.batch.outcome import Outcome
from laminoscan.batch.summary.words import has_verdict, largest_mm, one_line, reasons_of, tally, verdict_of
from laminoscan.ground.table import Cell, csv_text
from laminoscan.report.units import figure_text

# Programs may read these by position, so a new column goes last.
_CSV_COLUMNS = (
    *("name", "serial", "verdict", "status", "defects", "largest_mm", "recipe", "revision"),
    *("scanned", "time", "seconds", "resumed", "scan", "result", "report_id", "reasons"),
)
_MOST_REASONS = 20
_HEADS = ("Scan", "Serial", "Recipe", "Verdict", "Defects", "Largest (mm)")
_NUMBERS = ("Defects", "Largest (mm)")


def summary_lines(outcomes: Sequence[Outcome]) -> list[str]:
    """An aligned table, and the tally as the last line."""
    columns = dict(zip(_HEADS, zip(*map(_terminal_row, outcomes), strict=True), strict=False))
    if len(set(columns.get("Recipe", ())) - {""}) == 1:
        del columns["Recipe"]
    aligned = [_aligned([head, *cells], head in _NUMBERS) for head, cells in columns.items() if any(cells)]
    return [*("  ".join(row).rstrip() for row in zip(*aligned, strict=True)), tally(outcomes)]


def summary_csv(outcomes: Sequence[Outcome]) -> str:
    return csv_text(_CSV_COLUMNS, map(_csv_row, outcomes))


def _terminal_row(outcome: Outcome) -> Sequence[str]:
    size_mm = largest_mm(outcome)
    return (
        *map(one_line, (outcome.name, outcome.serial, outcome.recipe)),
        verdict_of(outcome).upper(),
        str(len(outcome.defects)) if has_verdict(outcome) else "",
        "" if size_mm is None else figure_text(size_mm),
    )


def _aligned(cells: list[str], right: bool) -> list[str]:
    width = max(map(cell_len, cells))
    gaps = (" " * (width - cell_len(cell)) for cell in cells)
    return [gap + cell if right else cell + gap for cell, gap in zip(cells, gaps, strict=True)]


def _csv_row(outcome: Outcome) -> Sequence[Cell]:
    return (
        *(outcome.name, outcome.serial, verdict_of(outcome), outcome.status),
        *(len(outcome.defects) if has_verdict(outcome) else None, largest_mm(outcome)),
        *(outcome.recipe, outcome.revision, outcome.scanned.isoformat() if outcome.scanned else None),
        *(outcome.time.isoformat(), round(outcome.seconds, 3) or None, outcome.resumed),
        *(outcome.scan, outcome.result, outcome.report_id, " | ".join(reasons_of(outcome, _MOST_REASONS))),
    )
