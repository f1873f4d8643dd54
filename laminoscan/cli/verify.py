"""`laminoscan verify`."""

from __future__ import annotations

import json
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from laminoscan.cli.arguments import JsonOption, MemoryOption, MovedScanOption, expanded
from laminoscan.cli.output import Status, explain, gravest, show, showing_progress
from laminoscan.errors import InputError

if TYPE_CHECKING:
    from laminoscan.results.audit import Audit

_JSON_FORMAT = 1
_MOST_DETAILS = 10
_OUTCOMES = {
    "holds": ("HOLDS", Status.ACCEPT),
    "differs": ("DIFFERS", Status.REJECT),
    "unchecked": ("NOT FULLY CHECKED", Status.REVIEW),
}


def verify(
    results: Annotated[list[Path], typer.Argument(metavar="RESULT", help="Results' folders, or a folder of them.")],
    rerun: Annotated[bool, typer.Option("--rerun", help="Repeat from the stored recipe, and compare.")] = False,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Keep the repeat in this folder.")] = None,
    scan: MovedScanOption = None,
    recipe: Annotated[Path | None, typer.Option(metavar="FILE", help="Where the recipe is, if it has moved.")] = None,
    result_only: Annotated[bool, typer.Option("--result-only", help="Leave out the scan and the recipe.")] = False,
    as_json: JsonOption = False,
    memory: MemoryOption = None,
) -> None:
    """Check results and their inputs against their checksums.

    The exit status is the first that occurs of 1 (a fault in laminoscan), 2 (bad input), 3 (something differs),
    4 (something could not be checked) and 0 (all holds).
    """
    if result_only and (rerun or scan or recipe):
        raise InputError("--result-only reads no scan or recipe, so it cannot go with --rerun, --scan or --recipe.")
    if out and not rerun:
        raise InputError("--out keeps a repeat. Add --rerun, or leave out --out.")
    if scan and not scan.exists():
        raise InputError(f"{scan}: no such scan folder or file. Check the path.")
    from laminoscan.pipeline.verify import results_at, verify_result
    from laminoscan.production.summary.page import is_summary
    from laminoscan.recipe.contents import find_recipe

    recipe = find_recipe(recipe) if recipe else None
    folders, statuses = list[Path](), list[Status]()
    paths = list(expanded(results))
    # A batch leaves its summary beside the results, where results/* finds it too.
    for path in [each for each in paths if not (each.is_file() and is_summary(each))] or paths:
        try:
            folders += results_at(path)
        except InputError as error:
            statuses.append(_failed(path, error, as_json))
    if scan and len(folders) > 1:
        raise InputError("--scan names the scan of one result. Verify each result with its own.")
    for folder in folders:
        try:
            with showing_progress(folder.name if len(folders) > 1 else "") as on_progress:
                audit = verify_result(
                    folder,
                    on_progress,
                    scan=scan,
                    recipe=recipe,
                    result_only=result_only,
                    repeat=rerun,
                    out=out,
                    memory_bytes=memory,
                )
        except Exception as error:
            statuses.append(_failed(folder, error, as_json))
        else:
            statuses.append(_OUTCOMES[audit.state][1])
            show(*([_json({"state": audit.state} | asdict(audit))] if as_json else _lines(audit)))
    if len(statuses) > 1 and not as_json:
        counts = Counter(statuses)
        show(
            f"{len(statuses)} results: {counts[Status.ACCEPT]} hold, {counts[Status.REJECT]} differ, "
            f"{counts[Status.REVIEW]} not fully checked, {counts[Status.BAD_INPUT] + counts[Status.FAULT]} not opened"
        )
    raise typer.Exit(int(gravest(statuses)))


def _failed(path: Path, error: Exception, as_json: bool) -> Status:
    if as_json:
        show(_json({"state": "error", "result": path, "checks": [], "error": str(error)}))
    return explain(error)


def _json(content: dict[str, object]) -> str:
    return json.dumps({"format": _JSON_FORMAT} | content, default=str)


def _lines(audit: Audit) -> list[str]:
    lines = [f"{audit.result}: {_OUTCOMES[audit.state][0]}"]
    for check in audit.checks:
        more = len(check.details) - _MOST_DETAILS
        details = [*check.details[:_MOST_DETAILS], *([f"and {more} more; --json lists all"] if more > 0 else [])]
        lines += [f"  {check.subject:<10}{check.state:<10}{check.summary}", *(f"    {line}" for line in details)]
    return lines + ([f"  The repeat is in {audit.rerun_folder.absolute()}"] if audit.rerun_folder else [])
