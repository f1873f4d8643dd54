"""`laminoscan pod`, and its command `fit`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from laminoscan.cli.arguments import JsonOption
from laminoscan.cli.help import Command
from laminoscan.cli.pod_study import study
from laminoscan.cli.text import show, show_json, warn
from laminoscan.errors import InputError, naming

pod = typer.Typer(
    name="pod", help="Find the probability of detection (POD).", rich_markup_mode=None, no_args_is_help=True
)


class Axis(StrEnum):
    LOG = "log"
    LINEAR = "linear"


class Mark(StrEnum):
    POINT = "point"
    COMMA = "comma"


@pod.command(cls=Command)
def fit(
    table: Annotated[Path, typer.Argument(metavar="FILE.csv", help="A table with one flawed site a row.")],
    *,
    size: Annotated[str, typer.Option(metavar="COLUMN", help="The flaw's true size.")],
    hit: Annotated[str | None, typer.Option(metavar="COLUMN", help="Whether it was found: 1/0 or yes/no.")] = None,
    signal: Annotated[str | None, typer.Option(metavar="COLUMN", help="Its signal, in place of --hit.")] = None,
    threshold: Annotated[float | None, typer.Option(metavar="X", help="A signal above this is a find.")] = None,
    floor: Annotated[float | None, typer.Option(metavar="X", help="Signals up to this are lost in noise.")] = None,
    ceiling: Annotated[float | None, typer.Option(metavar="X", help="Signals from this up are saturated.")] = None,
    scale: Annotated[Axis, typer.Option(metavar="KIND", help="The axis of sizes: log or linear.")] = Axis.LOG,
    signal_scale: Annotated[
        Axis, typer.Option(metavar="KIND", help="The axis of signals: log or linear.")
    ] = Axis.LINEAR,
    decimal: Annotated[
        Mark | None, typer.Option(metavar="KIND", help="point or comma, where the table leaves doubt.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Fit a POD curve to a table of hits and misses, or of signals.

    The method is that of MIL-HDBK-1823A.
    """
    column = hit or signal
    if not column or (hit and signal):
        raise InputError("Name the results with either --hit COLUMN or --signal COLUMN.")
    if signal and threshold is None:
        raise InputError("--signal needs --threshold X, the signal above which a flaw counts as found.")
    if hit and (threshold, floor, ceiling, signal_scale) != (None, None, None, Axis.LINEAR):
        raise InputError("--threshold, --floor, --ceiling and --signal-scale go with --signal. Leave them out.")

    from laminoscan.qualification.hit_miss import fit_hit_miss
    from laminoscan.qualification.signal import fit_signal
    from laminoscan.qualification.table import read_sites

    sites = read_sites(table, size, column, hits=bool(hit), decimal=decimal.value if decimal else None)
    warn(*sites.warnings)
    with naming(table):
        if threshold is None:
            curve = fit_hit_miss(sites.sizes, sites.results, scale.value)
        else:
            curve = fit_signal(
                sites.sizes,
                sites.results,
                threshold,
                scale.value,
                signal_scale=signal_scale.value,
                floor=floor,
                ceiling=ceiling,
            )
    warn(*curve.warnings)
    count = len(sites.sizes)
    found = int((sites.results > (threshold or 0)).sum())
    if as_json:
        figures = {"a50": curve.a50, "a90": curve.a90, "a90_95": curve.a90_95, "sites": count, "hits": found}
        model = {"model": "hit-miss" if hit else "signal", "scale": scale.value}
        show_json(figures | model | {"warnings": sites.warnings + curve.warnings})
    else:
        show(
            f'{count} flawed sites, {found} found; {scale.value} scale; sizes in the unit of "{size}"',
            f"a50     {curve.a50:<#9.4g} found half of the time",
            f"a90     {curve.a90:<#9.4g} found 9 times in 10",
            f"a90/95  {curve.a90_95:<#9.4g} found 9 times in 10, with 95 % confidence",
        )


pod.command(cls=Command)(study)
