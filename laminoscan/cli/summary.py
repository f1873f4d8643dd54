"""`laminoscan summary`."""

import re
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Annotated

import typer

from laminoscan.cli.status import Status, gravest
from laminoscan.cli.text import say, show
from laminoscan.errors import InputError

_STATUSES = {"accept": Status.ACCEPT, "reject": Status.REJECT, "review": Status.REVIEW, "fault": Status.FAULT}


def moment(text: str, now: datetime) -> datetime:
    """Local, unless it has an offset. A time of day alone is the last one that has passed, as a night shift needs."""
    written = re.sub(r"(^|[ T])(\d:)", r"\g<1>0\2", text.strip())
    try:
        if not re.match(r"\d\d:", written):
            return datetime.fromisoformat(written).astimezone()
        days = (
            datetime.combine(now.date() + timedelta(shift), time.fromisoformat(written)) for shift in (1, 0, -1, -2)
        )
        return next(found for day in days if (found := day.astimezone()) <= now)
    except (ValueError, OverflowError, OSError):
        raise InputError(
            f'--since: "{text}" is no date or time. Write it as 2026-03-14, "2026-03-14 06:00" or 06:00.'
        ) from None


def summary(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder of results.", show_default=False)],
    since: Annotated[
        str | None,
        typer.Option(metavar="DATE-OR-TIME", help='Only scans judged since 2026-03-14, "2026-03-14 06:00" or 06:00.'),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Gets the summary's files. By default, the folder of results.")
    ] = None,
) -> None:
    """Sum up the results in a folder, such as a shift's.

    Prints a table, and writes summary.csv, summary.xml (JUnit) and summary.html. A scan with several results counts
    once, by the gravest. The exit status is that of `run`.
    """
    start = None if since is None else moment(since, datetime.now().astimezone())

    from laminoscan.batch.journal import unresolved
    from laminoscan.batch.summary import summary_lines, write_summary
    from laminoscan.batch.summary.gathering import gather

    outcomes = gather(folder, unresolved(folder), start)
    if not outcomes:
        when, cure = (f" since {start:%Y-%m-%d %H:%M}", ", or an earlier --since") if start else ("", "")
        raise InputError(f"{folder}: holds no results{when}. Give the --out folder of run or watch{cure}.")
    for outcome in outcomes:
        if not outcome.inspected:
            say(f"{outcome.name}: {' '.join(outcome.reasons) or outcome.status}")
    show(*summary_lines(outcomes))
    say(*(f"Wrote {path.absolute()}" for path in write_summary(outcomes, out or folder)))
    raise typer.Exit(int(gravest({_STATUSES.get(outcome.status, Status.BAD_INPUT) for outcome in outcomes})))
