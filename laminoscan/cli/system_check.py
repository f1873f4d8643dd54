"""`laminoscan system-check`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from laminoscan.cli.arguments import JsonOption, OperatorOption
from laminoscan.cli.output import Status, remark, show, show_json, show_table, showing_progress
from laminoscan.errors import InputError

Piece = StrEnum("Piece", {"BALL": "ball", "EDGE": "edge", "DUPLEX_WIRE": "duplex-wire"})
_Limit = float | None


def system_check(
    recipe: Annotated[str | None, typer.Argument(metavar="RECIPE", help="It gives the test scan's geometry.")] = None,
    scan: Annotated[Path | None, typer.Argument(metavar="SCAN", help="The test piece's scan.")] = None,
    scanner: Annotated[str, typer.Option(metavar="NAME", help="By default, the recipe's equipment.")] = "",
    piece: Annotated[Piece, typer.Option(metavar="KIND", help="ball, edge or duplex-wire.")] = Piece["BALL"],
    ball_mm: Annotated[float | None, typer.Option(metavar="MM", help="The ball's diameter, for the scale.")] = None,
    iqi: Annotated[str, typer.Option(metavar="TEXT", help="An indicator's reading, such as W13 or D9.")] = "",
    operator: OperatorOption = "",
    max_resolution_mm: Annotated[_Limit, typer.Option(metavar="MM", help="A limit, from now on.")] = None,
    min_snr: Annotated[_Limit, typer.Option(metavar="N", help="Likewise, of the normalised SNR.")] = None,
    max_bad_pixels: Annotated[_Limit, typer.Option(metavar="N", help="Likewise, of the bad pixels.")] = None,
    max_offset_px: Annotated[_Limit, typer.Option(metavar="PX", help="Likewise, of the axis offset.")] = None,
    max_scale_percent: Annotated[_Limit, typer.Option(metavar="N", help="Likewise, of the scale error.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE.html", help="A new page that charts the drift.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Measure a scanner's image quality, and keep its history.

    With no scan and no reading, it shows that history. The exit status is 3 if a figure is outside its limit.
    """
    from laminoscan._core.atomic import new_file
    from laminoscan.recipe import load_recipe
    from laminoscan.results import system_checks
    from laminoscan.workspace.checking import check_scanner

    loaded = load_recipe(recipe) if recipe else None
    if not (scanner := scanner.strip() or (loaded.recipe.report.equipment if loaded else "")):
        raise InputError("No scanner is named. Give --scanner, or equipment under the recipe's [report].")
    if out and (out.exists() or out.suffix.lower() not in (".html", ".htm")):
        raise InputError(f"{out}: cannot be the new page. Give a name that is free, and ends in .html.")
    stated = max_resolution_mm, min_snr, max_bad_pixels, max_offset_px, max_scale_percent
    limits = {figure: limit for figure, limit in zip(system_checks.MEASURED, stated, strict=True) if limit is not None}
    if scan or iqi.strip():
        with showing_progress() as on_progress:
            check_scanner(scanner, loaded, scan, piece.value, ball_mm, iqi, operator, limits, on_progress)
    elif limits:
        raise InputError("A limit is set with a check. Give a recipe and a scan too, or --iqi.")
    if not (checks := system_checks.checks_of(scanner)):
        raise InputError(f'"{scanner}" has no system check. Give a recipe and the scan of a test piece, or --iqi.')
    outside = system_checks.exceeded(checks)
    if as_json:
        show_json({"outside": list(outside), "checks": [each.model_dump(mode="json") for each in checks]})
    else:
        heads, *rows = system_checks.history_table(checks)
        show_table(heads, rows)
        show(system_checks.standing_text(checks))
    if out:
        with new_file(out) as temporary:
            temporary.write_text(system_checks.drift_page(checks), encoding="utf-8")
        remark(f"Chart: {out.absolute()}")
    if loaded and system_checks.folder_of(loaded.recipe.report.equipment) != system_checks.folder_of(scanner):
        remark(f'It counts in runs whose recipe has equipment = "{scanner}" under [report].')
    raise typer.Exit(int(Status.REJECT if outside else Status.ACCEPT))
