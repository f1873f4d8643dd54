"""`laminoscan run`."""

from __future__ import annotations

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from laminoscan.cli.arguments import BackendName, BackendOption, MemoryOption, RecipeArgument
from laminoscan.cli.progress import showing_progress
from laminoscan.cli.status import Status, explain, gravest
from laminoscan.cli.text import show
from laminoscan.errors import InputError

if TYPE_CHECKING:
    from laminoscan.pipeline import Result

_MOST_REASONS = 10


def run(
    recipe: RecipeArgument,
    scans: Annotated[list[Path], typer.Argument(metavar="SCAN", help="One or more scan folders.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Gets a folder of results for each scan.")],
    backend: BackendOption = BackendName.AUTO,
    memory: MemoryOption = None,
    serial: Annotated[
        list[str] | None, typer.Option(metavar="TEXT", help="The part's serial number; give one for each scan.")
    ] = None,
    operator: Annotated[str, typer.Option(metavar="NAME", help="Who runs the inspection.")] = "",
    order: Annotated[str, typer.Option(metavar="TEXT", help="The order that the parts belong to.")] = "",
    customer: Annotated[str, typer.Option(metavar="NAME", help="Left out, the recipe's customer.")] = "",
) -> None:
    """Inspect scans, and write verdicts and reports.

    A bad scan does not stop the others. The exit status is the first that occurs of 1 (a fault in laminoscan),
    2 (bad input), 3 (reject), 4 (review) and 0 (accept).
    """
    from laminoscan.recipe import load_recipe
    from laminoscan.workspace.labels import heading_from

    if serial and len(serial) != len(scans):
        raise InputError(
            f"The counts of scans ({len(scans)}) and of serial numbers ({len(serial)}) differ. "
            "Give --serial once for each scan, in the same order."
        )
    shared = {"operator": operator, "order": order, "customer": customer}
    headings = [heading_from(shared | {"serial": number}) for number in serial or [""] * len(scans)]
    loaded = load_recipe(recipe)

    from laminoscan import pipeline
    from laminoscan.projector.choice import check_backend
    from laminoscan.scan import scan_name
    from laminoscan.workspace.history import remember_output

    check_backend(backend.value)
    several = len(scans) > 1
    if several and not loaded.needs_scan:
        pipeline.check(loaded, memory_bytes=memory)  # so that a bad recipe is named once, and not for each scan
    remember_output(out)
    statuses = []
    for scan, heading in zip(scans, headings, strict=True):
        name = scan_name(scan)
        try:
            with showing_progress(name if several else "") as on_progress:
                result = pipeline.inspect_scan(
                    loaded, scan, out, on_progress, backend=backend.value, memory_bytes=memory, heading=heading
                )
        except Exception as error:
            statuses.append(explain(error))
            if several:
                show(f"{name}: NOT INSPECTED")
        else:
            statuses.append(Status[result.report.verdict.upper()])
            show_result(name, result)
    if several:
        show(_tally(statuses))
    raise typer.Exit(int(gravest(statuses)))


def show_result(name: str, result: Result) -> None:
    report = result.report
    defects = len(report.defects)
    reasons = list(report.reasons[:_MOST_REASONS])
    if len(report.reasons) > _MOST_REASONS:
        reasons.append(f"and {len(report.reasons) - _MOST_REASONS} more in the report")
    show(
        f"{name}: {report.verdict.upper()} ({defects or 'no'} defect{'' if defects == 1 else 's'})",
        *(f"  {reason}" for reason in reasons),
        f"  Report: {(result.folder / 'report.html').absolute()}",
    )


def _tally(statuses: list[Status]) -> str:
    counts = Counter(statuses)
    return (
        f"{len(statuses)} scans: {counts[Status.ACCEPT]} accepted, {counts[Status.REJECT]} rejected, "
        f"{counts[Status.REVIEW]} to review, {counts[Status.BAD_INPUT] + counts[Status.FAULT]} not inspected"
    )
