"""`laminoscan run`."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from laminoscan.cli.arguments import (
    BackendName,
    BackendOption,
    MemoryOption,
    RecipeArgument,
    SchedulerOption,
    WorkersOption,
)
from laminoscan.cli.outcomes import show_event, show_outcome
from laminoscan.cli.progress import showing_progress
from laminoscan.cli.status import Status, explain, gravest, status_of
from laminoscan.cli.text import say, show
from laminoscan.errors import InputError

if TYPE_CHECKING:
    from laminoscan.batch.outcome import Outcome
    from laminoscan.batch.scan_list import Row

_LIST_SUFFIXES = (".csv", ".tsv")


def run(
    recipe: RecipeArgument,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Gets a folder of results for each scan.")],
    scans: Annotated[
        list[Path] | None, typer.Argument(metavar="SCAN", help="Scans, or CSV lists of scans.", show_default=False)
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Skip scans that have a result for the same files and recipe revision.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print a line of JSON for each scan.")] = False,
    backend: BackendOption = BackendName.AUTO,
    memory: MemoryOption = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    serial: Annotated[
        list[str] | None, typer.Option(metavar="TEXT", help="The part's serial number; give one for each scan.")
    ] = None,
    operator: Annotated[str, typer.Option(metavar="NAME", help="Who runs the inspection.")] = "",
    order: Annotated[str, typer.Option(metavar="TEXT", help="The order that the parts belong to.")] = "",
    customer: Annotated[str, typer.Option(metavar="NAME", help="Left out, the recipe's customer.")] = "",
) -> None:
    """Inspect scans, and write verdicts and reports.

    A list has the columns scan, serial and recipe; if it names every recipe, RECIPE may be left out. Several scans end
    with a summary, and a bad one does not stop the others. The exit status is the first that occurs of 1 (a fault in
    laminoscan), 2 (bad input), 3 (reject), 4 (review) and 0 (accept).
    """
    from laminoscan.recipe import load_recipe
    from laminoscan.report.heading import heading_from

    has_recipe = not _is_list(Path(recipe))
    given = [*([] if has_recipe else [Path(recipe)]), *(scans or [])]
    rows = _rows(given, serial or [])
    labels = {"operator": operator, "order": order, "customer": customer}
    for number in serial or [""]:
        heading_from(labels | {"serial": number})
    usual = load_recipe(recipe) if has_recipe else None

    from laminoscan import pipeline
    from laminoscan.batch.cluster import cluster
    from laminoscan.batch.entry import Entry
    from laminoscan.batch.journal import note
    from laminoscan.batch.planning import plan_batch
    from laminoscan.batch.running import run_batch, stopped
    from laminoscan.cli.spreading import cluster_for_one
    from laminoscan.ground.atomic import check_writable
    from laminoscan.projector.choice import check_backend
    from laminoscan.workspace.history import remember_output

    if scheduler is None:
        check_backend(backend.value)
    is_batch = len(rows) > 1 or _is_list(given[0])
    # So that what is wrong for every scan is named once.
    if is_batch and usual and not usual.needs_scan and scheduler is None and not all(row.recipe for row in rows):
        pipeline.check(usual, memory_bytes=memory)
    if is_batch:
        check_writable(out)
    planned = plan_batch(
        rows, usual, labels, out, resume=resume, backend=backend.value, memory_bytes=memory, warn=_warn
    )
    remember_output(out)
    ended: dict[int, Outcome] = {}
    if len(entries := [item for item in planned if isinstance(item, Entry)]) == 1:
        only = entries[0]
        spreading = cluster_for_one(
            only.loaded, only.scan, memory, workers=workers, scheduler=scheduler, out_folder=out
        )
    else:
        spreading = cluster(workers, scheduler, out)
    with spreading as pool:
        try:
            with closing(run_batch(planned, pool, showing_progress)) as outcomes:
                for place, outcome in outcomes:
                    ended[place] = outcome
                    # A mistyped single scan is no part.
                    if is_batch or (os.path.lexists(outcome.scan) and os.path.lexists(out)):
                        note(out, outcome)
                    show_outcome(outcome, as_json, among_others=is_batch)
        finally:
            whole = [ended.get(place) or stopped(item) for place, item in enumerate(planned)]
            for outcome in whole:
                if is_batch and outcome.status == "stopped":
                    note(out, outcome)
            summed_up = _sum_up(whole, out, as_json) if is_batch else Status.ACCEPT
    raise typer.Exit(int(gravest({status_of(whole), summed_up})))


def _is_list(path: Path) -> bool:
    return path.suffix.lower() in _LIST_SUFFIXES and not path.is_dir()


def _warn(text: str) -> None:
    say(f"Warning: {text}")


def _rows(given: Sequence[Path], serials: Sequence[str]) -> list[Row]:
    from laminoscan.batch.scan_list import Row, read_scan_list

    if not given:
        raise InputError("No scan is given. Name scans, or a CSV list of them, after the recipe.")
    if serials and any(map(_is_list, given)):
        raise InputError('--serial cannot number the scans of a list. Give the list a column "serial".')
    if serials and len(serials) != len(given):
        raise InputError(
            f"The counts of scans ({len(given)}) and of serial numbers ({len(serials)}) differ. "
            "Give --serial once for each scan, in the same order."
        )
    warnings = [f"--serial {text} is given {count} times." for text, count in Counter(serials).items() if count > 1]
    rows: list[Row] = []
    for path, serial in zip(given, serials or [""] * len(given), strict=True):
        listed, notes = read_scan_list(path) if _is_list(path) else ([Row(0, path, None, {"serial": serial})], ())
        rows += listed
        warnings += notes
    for text in warnings:
        _warn(text)
    return rows


def _sum_up(outcomes: Sequence[Outcome], out: Path, as_json: bool) -> Status:
    """The table is printed even if the files cannot be written."""
    from laminoscan.batch.summary import summary_lines, write_summary

    files, status = [], Status.ACCEPT
    try:
        files = [path.absolute() for path in write_summary(outcomes, out)]
        say(*(f"Wrote {path}" for path in files))
    except Exception as error:
        status = explain(error)
    if as_json:
        counts = Counter(outcome.status for outcome in outcomes)
        show_event("summary", scans=len(outcomes), statuses=counts, files=list(map(str, files)))
    else:
        show("", *summary_lines(outcomes))
    return status
