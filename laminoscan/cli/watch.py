"""`laminoscan watch`."""

import math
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
    SchedulerOption,
    WorkersOption,
)
from laminoscan.cli.outcomes import show_event, show_outcome
from laminoscan.cli.status import status_of
from laminoscan.cli.text import say
from laminoscan.errors import InputError

_STALL_S = 600.0


def watch(
    recipe: RecipeArgument,
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Where scans arrive.", show_default=False)],
    out: ResultsOption,
    pattern: Annotated[str, typer.Option(metavar="GLOB", help="Which names are scans, such as SN* or */SN*.")] = "*",
    marker: Annotated[
        str | None, typer.Option(metavar="NAME", help="Wait for the file SCAN/NAME or SCAN.NAME.")
    ] = None,
    settle: Annotated[
        float, typer.Option(metavar="SECONDS", help="How long a scan's files must stay unchanged.")
    ] = 10.0,
    stall: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS", help="Report an incomplete scan after so long unchanged: 600, or at once with --once."
        ),
    ] = None,
    once: Annotated[bool, typer.Option("--once", help="Handle what is there, and exit as `run` does.")] = False,
    on_result: Annotated[
        str | None, typer.Option(metavar="COMMAND", help="Called with each result's folder, with no shell.")
    ] = None,
    on_problem: Annotated[
        str | None, typer.Option(metavar="COMMAND", help="Called with each scan that stalls or fails.")
    ] = None,
    command_timeout: Annotated[float, typer.Option(metavar="SECONDS", help="How long a command may take.")] = 30.0,
    as_json: JsonOption = False,
    backend: BackendOption = BackendName.AUTO,
    memory: MemoryOption = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    operator: OperatorOption = "",
    order: OrderOption = "",
    customer: CustomerOption = "",
) -> None:
    """Inspect each scan that arrives in a folder.

    Waits until a scan is complete. Runs until it is stopped, and carries on where it was when it is started again.
    """
    stall_s = stall if stall is not None else settle if once else max(_STALL_S, settle)
    for option, seconds, least in (
        ("--settle", settle, 0.0),
        ("--stall", stall_s, settle),
        ("--command-timeout", command_timeout, 0.1),
    ):
        if not least <= seconds < math.inf:
            raise InputError(f"{option} cannot be {seconds:g}. Give at least {least:g} seconds.")

    from laminoscan.batch.watch.commands import command_from
    from laminoscan.batch.watch.inbox import Inbox
    from laminoscan.recipe import load_recipe
    from laminoscan.report.heading import heading_from

    commands = (
        command_from("--on-result", on_result, command_timeout),
        command_from("--on-problem", on_problem, command_timeout),
    )
    heading = heading_from({"operator": operator, "order": order, "customer": customer})
    inbox = Inbox(folder, out, pattern, marker)
    inbox.scans()
    loaded = load_recipe(recipe)

    from laminoscan.batch.cluster import cluster
    from laminoscan.batch.entry import Entry
    from laminoscan.batch.journal import open_journal
    from laminoscan.batch.watch.watcher import Orders, Watcher
    from laminoscan.cli.starting import check_this_machine
    from laminoscan.ground.atomic import check_writable
    from laminoscan.workspace.history import remember_output

    def notice(text: str) -> None:
        show_event("notice", message=text) if as_json else say(text)

    check_this_machine(backend, scheduler, loaded, memory)
    check_writable(out)
    entry = Entry("", inbox.folder, loaded, heading, out.absolute(), backend.value, memory)
    orders = Orders(entry, settle, stall_s, once, *commands)
    with open_journal(out) as journal, cluster(workers, scheduler, out) as pool:
        remember_output(out)
        notice(f"Watching {inbox.folder} with {loaded.recipe.name} ({loaded.revision.label}).")
        outcomes = Watcher(inbox, journal, orders, lambda outcome: show_outcome(outcome, as_json), notice, pool).run()
    raise typer.Exit(int(status_of(outcomes)))
