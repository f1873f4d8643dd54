"""The summary as one HTML page that needs no other file, script or network; and its three files under one free name."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from urllib.parse import quote

from laminoscan import __version__
from laminoscan._core.atomic import new_file
from laminoscan._core.text import counted
from laminoscan.errors import InputError
from laminoscan.findings import NOT_EVALUABLE
from laminoscan.production.outcome import Outcome, now
from laminoscan.production.summary.boards import board_trends
from laminoscan.production.summary.charts import map_charts, trend_charts
from laminoscan.production.summary.tables import (
    NOT_INSPECTED,
    has_verdict,
    largest_mm,
    one_line,
    reasons_of,
    summary_csv,
    summary_xml,
    tally,
    verdict_of,
)
from laminoscan.results.page import page_template
from laminoscan.results.report import storable
from laminoscan.results.units import figure_text, moment_text, percent_text

# Each verdict has its own share of the first table, so that many of one cannot hide another.
_NEEDS = {NOT_INSPECTED: "not inspected", NOT_EVALUABLE: "not evaluable", "review": "to review", "reject": "rejected"}
_MOST_OF_A_NEED = 6


@dataclass(frozen=True)
class _Row:
    number: str
    name: str
    link: str
    serial: str
    recipe: str
    scanned: str
    verdict: str
    indications: str
    largest: str
    why: tuple[str, ...]


def write_summary(outcomes: Sequence[Outcome], folder: Path) -> list[Path]:
    """Write summary.csv, .xml and .html, or the first free of summary-2.*, ..., and return them in that order."""
    contents = {
        "csv": summary_csv(outcomes).encode("utf-8-sig"),
        "xml": summary_xml(outcomes),
        "html": summary_page(outcomes, folder).encode("utf-8"),
    }
    numbers, stem = count(2), "summary"
    while True:
        files = {folder / f"{stem}.{suffix}": data for suffix, data in contents.items()}
        if not any(map(os.path.lexists, files)) and _write_all(files):
            return list(files)
        stem = f"summary-{next(numbers)}"


def is_summary(path: Path) -> bool:
    """Whether `write_summary` gives such a name."""
    return bool(re.fullmatch(r"summary(-\d+)?\.(csv|xml|html)", path.name))


def summary_page(outcomes: Sequence[Outcome], folder: Path) -> str:
    """Links lead from `folder` to the reports."""
    inspected = sorted(filter(has_verdict, outcomes), key=lambda outcome: outcome.scanned or outcome.time)
    evaluable = [outcome for outcome in inspected if outcome.evaluable]
    rows = [_row(outcome, "", folder) for outcome in outcomes if not outcome.evaluable]
    rows += [_row(outcome, str(number), folder) for number, outcome in enumerate(evaluable, 1)]
    rows.sort(key=lambda row: [*_NEEDS, "accept"].index(row.verdict))
    counts = Counter(row.verdict for row in rows)
    waiting = len(rows) - counts["accept"]
    times = [outcome.scanned or outcome.time for outcome in inspected]
    template = page_template("laminoscan.production.summary", "summary.html")
    return template.render(
        title=one_line(Path(os.path.normpath(folder.absolute())).name),
        period=" to ".join(dict.fromkeys(moment_text(time.astimezone()) for time in times[:1] + times[-1:])),
        tone="reject" if counts["reject"] else "review" if waiting or not rows else "accept",
        lead=_lead(waiting, len(rows)),
        tally=tally(outcomes),
        headlines=_headlines(evaluable, len(inspected), len(rows), counts[NOT_EVALUABLE]),
        needs=[
            (word, [row for row in rows if row.verdict == verdict][:_MOST_OF_A_NEED], counts[verdict])
            for verdict, word in _NEEDS.items()
            if counts[verdict]
        ],
        trends=trend_charts(evaluable),
        boards=board_trends(evaluable),
        maps=map_charts(evaluable),
        any_indications=any(outcome.defects for outcome in evaluable),
        rows=rows,
        serials=any(row.serial for row in rows),
        recipes=len({row.recipe for row in rows} - {""}) > 1,
        revisions=sorted({one_line(", ".join(filter(None, (each.recipe, each.revision)))) for each in inspected}),
        made=f"{moment_text(now())} by laminoscan {__version__}",
    )


def _lead(waiting: int, total: int) -> str:
    if waiting:
        return f"{counted(waiting, 'scan')} need{'s' * (waiting == 1)} a person"
    return "All accepted" if total else "No scans"


def _headlines(evaluable: Sequence[Outcome], inspected: int, total: int, invalid: int) -> list[tuple[str, str, str]]:
    """Name, figure and remark. The `invalid` scans say nothing of their parts, so the yield leaves them out."""
    if not evaluable:
        return []
    accepted = sum(outcome.status == "accept" for outcome in evaluable)
    indications = sum(len(outcome.defects) for outcome in evaluable)
    worst = max(evaluable, key=lambda outcome: largest_mm(outcome) or 0)
    size_mm = largest_mm(worst)
    remark = f"{accepted} accepted of {counted(total - invalid, 'scan')}"
    if inspected < total:
        remark += f"; {_share(accepted, inspected - invalid)} of those inspected"
    if invalid:
        remark += f"; {invalid} not evaluable left out"
    return [
        ("Yield", _share(accepted, total - invalid), remark),
        ("Inspected", _share(inspected, total), f"{inspected} of {counted(total, 'scan')}"),
        (
            "Indications a part",
            figure_text(indications / len(evaluable), 2),
            f"{indications} in {len(evaluable)} {'evaluable' if len(evaluable) < inspected else 'inspected'}",
        ),
        (
            "Largest indication",
            *((f"{figure_text(size_mm)} mm", f"in {one_line(worst.name)}") if size_mm else ("none", "")),
        ),
    ]


def _share(count: int, total: int) -> str:
    return f"{percent_text(100 * count / total)} %"


def _row(outcome: Outcome, number: str, folder: Path) -> _Row:
    size_mm = largest_mm(outcome)
    return _Row(
        number=number,
        name=one_line(outcome.name),
        link=_link(Path(outcome.result) / "report.html", folder) if outcome.result else "",
        serial=one_line(outcome.serial),
        recipe=one_line(outcome.recipe),
        scanned=f"{outcome.scanned.astimezone():%Y-%m-%d %H:%M}" if outcome.scanned else "",
        verdict=verdict_of(outcome),
        indications=str(len(outcome.defects)) if outcome.evaluable else "",
        largest="" if size_mm is None else figure_text(size_mm),
        why=tuple(reasons_of(outcome, 2)),
    )


def _link(page: Path, folder: Path) -> str:
    try:
        return quote(Path(os.path.relpath(page, storable(folder.absolute()))).as_posix())
    except ValueError:  # on another drive
        return page.absolute().as_uri()


def _write_all(files: dict[Path, bytes]) -> bool:
    """All or none. Only one writer can publish the first file, which so claims the name; the others get False."""
    written: list[Path] = []
    try:
        for path, data in files.items():
            try:
                with new_file(path) as temporary:
                    temporary.write_bytes(data)
            except InputError:
                if os.path.lexists(path):
                    return False
                raise
            written.append(path)
        return True
    finally:
        if len(written) < len(files):
            for path in written:
                with suppress(OSError):
                    path.unlink()
