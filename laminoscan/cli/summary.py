"""`laminoscan summary`."""

from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer

from laminoscan.cli.status import status_of
from laminoscan.cli.text import say, show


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
    from laminoscan.batch.summary import summary_lines, write_summary
    from laminoscan.batch.summary.gathering import outcomes_in
    from laminoscan.batch.summary.period import moment

    start = None if since is None else moment(since, datetime.now().astimezone())
    outcomes = outcomes_in(folder, start)
    for outcome in outcomes:
        if not outcome.inspected:
            say(f"{outcome.name}: {' '.join(outcome.reasons) or outcome.status}")
    show(*summary_lines(outcomes))
    say(*(f"Wrote {path.absolute()}" for path in write_summary(outcomes, out or folder)))
    raise typer.Exit(int(status_of(outcomes)))
