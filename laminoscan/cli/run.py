"""`laminoscan run`."""

from pathlib import Path
from typing import Annotated

import typer

from laminoscan.cli.arguments import (
    BackendName,
    BackendOption,
    CustomerOption,
    JsonOption,
    MemoryOption,
    OperatorOption,
    OrderOption,
    RecipeArgument,
    ResultsOption,
    ScansArgument,
    SchedulerOption,
    WorkersOption,
    expanded,
)
from laminoscan.cli.outcomes import show_outcome
from laminoscan.cli.progress import showing_progress
from laminoscan.cli.status import status_of
from laminoscan.cli.summary import sum_up
from laminoscan.cli.text import warn


def run(
    recipe: RecipeArgument,
    out: ResultsOption,
    scans: ScansArgument = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Skip scans that have a result for the same files and recipe revision.")
    ] = False,
    serial: Annotated[
        list[str] | None, typer.Option(metavar="TEXT", help="The part's serial number; give one for each scan.")
    ] = None,
    operator: OperatorOption = "",
    order: OrderOption = "",
    customer: CustomerOption = "",
    as_json: JsonOption = False,
    backend: BackendOption = BackendName.AUTO,
    memory: MemoryOption = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
) -> None:
    """Inspect scans, and write verdicts and reports.

    A list has the columns scan, serial and recipe; if it names every recipe, RECIPE may be left out. Several scans end
    with a summary, and a bad one does not stop the others. The exit status is the first that occurs of 1 (a fault in
    laminoscan), 2 (bad input), 3 (reject), 4 (review) and 0 (accept).
    """
    from laminoscan.batch.given import is_batch, rows_of
    from laminoscan.recipe import load_recipe
    from laminoscan.report.heading import heading_from

    named, given = recipe_and_scans(recipe, scans)
    rows, warnings = rows_of(given, serial or [])
    warn(*warnings)
    labels = {"operator": operator, "order": order, "customer": customer}
    for number in serial or [""]:
        heading_from(labels | {"serial": number})
    usual, several = load_recipe(named) if named is not None else None, is_batch(given)

    from laminoscan.batch.planning import plan_batch
    from laminoscan.batch.running import Batch
    from laminoscan.cli.spreading import cluster_for
    from laminoscan.cli.starting import check_this_machine
    from laminoscan.ground.atomic import check_writable
    from laminoscan.workspace.history import remember_output

    check_this_machine(backend, scheduler, usual if several and not all(row.recipe for row in rows) else None, memory)
    if several:
        check_writable(out)
    planned = plan_batch(rows, usual, labels, out, resume=resume, backend=backend.value, memory_bytes=memory, warn=warn)
    batch = Batch(planned, out, is_single=not several)
    remember_output(out)
    with cluster_for(batch.entries, workers, scheduler, out) as pool:
        try:
            batch.run(pool, showing_progress, lambda outcome: show_outcome(outcome, as_json, among_others=several))
        finally:
            status = sum_up(batch.outcomes, out, as_json) if several else status_of(batch.outcomes)
    raise typer.Exit(int(status))


def recipe_and_scans(recipe: str, scans: list[Path] | None) -> tuple[str | None, list[Path]]:
    """A list that names its recipes may stand in the recipe's place."""
    from laminoscan.batch.given import is_list

    if is_list(Path(recipe)):
        return None, expanded([Path(recipe), *(scans or [])])
    return recipe, expanded(scans or [])
