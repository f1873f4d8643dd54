"""`laminoscan view`, `shadow`, `measure`, `before-after` and `withdraw`: an inspector's own look at a result."""

from __future__ import annotations

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from laminoscan.cli.arguments import NAME_HELP, REASON_HELP, JsonOption, MovedScanOption, ResultArgument
from laminoscan.cli.output import say, show, show_json, show_table, showing_progress
from laminoscan.cli.preview import write_film
from laminoscan.cli.results import after_deciding, result_folder
from laminoscan.errors import InputError

if TYPE_CHECKING:
    from laminoscan.results.before_after import Comparison
    from laminoscan.results.measurements import Measurement

_Point = tuple[float, float, float]
_KeepOption = Annotated[bool, typer.Option("--keep", help="Keep it for the report. It needs --name and --reason.")]
_NameOption = Annotated[str, typer.Option("--name", metavar="NAME", help=NAME_HELP)]
_ReasonOption = Annotated[str, typer.Option(metavar="TEXT", help=REASON_HELP)]
_SHADOW_PX = 384

What = StrEnum("What", ["distance", "profile", "region", "snapshot"])
Plane = StrEnum("Plane", ["yz", "xz", "xy"])  # in the order of their normals
Blend = StrEnum("Blend", ["mean", "least", "greatest"])
Face = StrEnum("Face", ["bottom", "top"])


def view(
    context: typer.Context,
    path: Annotated[Path, typer.Argument(metavar="RESULT|FILE.h5", help="A result's folder, or a volume file.")],
) -> None:
    """Look through a result, or a volume with no verdict, in the terminal UI."""
    from laminoscan.cli.terminal import open_ui
    from laminoscan.io.slices import Slices
    from laminoscan.results.report import read_report

    if path.suffix.lower() in (".h5", ".hdf5") and not path.is_dir():
        Slices.of_file(path)
    else:
        read_report(path := result_folder(path))
    raise typer.Exit(open_ui(context.find_root().params["graphics"], path))


def shadow(
    result: ResultArgument,
    indication: Annotated[int, typer.Argument(metavar="INDICATION", help="The indication's number.")],
    out: Annotated[Path, typer.Option(metavar="FILE.gif", help="The new film.")] = Path("shadow.gif"),
    scan: MovedScanOption = None,
) -> None:
    """Write an indication's shadow in the projections as a film.

    The film follows the shadow, so a real flaw stands still in its middle.
    """
    from laminoscan.pipeline.shadows import shadows_of
    from laminoscan.results.decisions import numbered, read_decisions
    from laminoscan.results.report import read_report

    report = read_report(folder := result_folder(result))
    found = numbered(folder, read_decisions(folder, report).applied_to(report).report, indication)
    shadows = shadows_of(folder, report, found, scan)
    with showing_progress() as on_progress:
        write_film(out, len(shadows.scan), lambda index: shadows.picture(index, _SHADOW_PX), on_progress)
    show(str(out))


def measure(
    result: ResultArgument,
    what: Annotated[What, typer.Argument(metavar="WHAT", help="distance, profile, region or snapshot.")],
    start: Annotated[_Point, typer.Option("--from-mm", metavar="X Y Z", help="An end of the line, or a box's corner.")],
    end: Annotated[_Point, typer.Option("--to-mm", metavar="X Y Z", help="The other end, or the opposite corner.")],
    plane: Annotated[Plane | None, typer.Option(metavar="xy|xz|yz", help="Of its picture.")] = None,
    slab: Annotated[int, typer.Option(metavar="N", min=1, help="Picture a slab of so many slices; an odd number.")] = 1,
    blend: Annotated[Blend, typer.Option(metavar="KIND", help="A slab's mean, least or greatest value.")] = Blend[
        "mean"
    ],
    along: Annotated[Face | None, typer.Option(metavar="FACE", help="Follow the bottom or the top face.")] = None,
    keep: _KeepOption = False,
    name: _NameOption = "",
    reason: _ReasonOption = "",
    as_json: JsonOption = False,
) -> None:
    """Measure a distance, a line profile or a region's statistics, or take a snapshot."""
    from laminoscan.results import measurements
    from laminoscan.results.pictures import slices_in, stored_volume
    from laminoscan.results.report import read_report
    from laminoscan.results.units import LengthUnit

    if what == "snapshot" and not keep:
        raise InputError("A snapshot shows only in the report. Give --keep, --name and --reason.")
    report = read_report(folder := result_folder(result))
    with stored_volume(folder, report) as volume:
        slices = slices_in(volume)
        normal = list(Plane).index(plane) if plane else measurements.plane_between(slices, start, end).normal
        look = {"normal": normal, "voxels": slab | 1, "blend": blend.value, "face": along and along.value}
        measured = measurements.measure(
            slices, measurements.TYPES[list(What).index(what)], start, end, measurements.Look.model_validate(look)
        )
    if as_json:
        show_json(measured.model_dump(mode="json") | {"length_mm": measured.length_mm})
    else:
        show(f"{measured.type}: {measured.outcome(LengthUnit.for_grid(report.grid))}")
    if keep:
        _keep(folder, measured, name, reason)


def before_after(
    before: Annotated[Path, typer.Argument(metavar="BEFORE", help="The earlier result's folder.")],
    after: Annotated[Path, typer.Argument(metavar="AFTER", help="The later one's, which can keep the comparison.")],
    shift_mm: Annotated[
        _Point | None,
        typer.Option(metavar="X Y Z", help="How far the part moved. By default, as its indications agree."),
    ] = None,
    keep: _KeepOption = False,
    name: _NameOption = "",
    reason: _ReasonOption = "",
    as_json: JsonOption = False,
) -> None:
    """Compare two results of one part, as before and after a repair."""
    from laminoscan.results.units import LengthUnit
    from laminoscan.workspace.pairs import Pair

    pair = Pair.of(result_folder(before), result_folder(after), shift_mm)
    if as_json:
        show_json(pair.comparison.model_dump(mode="json"))
    else:
        heads, *rows = pair.comparison.table(LengthUnit.for_grid(pair.after.grid))
        show(pair.heading)
        show_table(heads, rows) if rows else None
    if keep:
        _keep(result_folder(after), pair.to_keep(), name, reason)


def withdraw(
    result: ResultArgument,
    number: Annotated[str, typer.Argument(metavar="NUMBER", help="As `show` gives it, such as M2.")],
    name: _NameOption,
    reason: _ReasonOption,
) -> None:
    """Take a kept measurement or comparison out of the report. Its record stays."""
    if not (digits := number.upper().removeprefix("M")).isdecimal() or len(digits) > 6:
        raise InputError(f"{number}: is no number of a measurement. Give one such as M2.")
    _keep(result_folder(result), int(digits), name, reason)


def _keep(folder: Path, what: Measurement | Comparison | int, name: str, reason: str) -> None:
    from laminoscan.results.decisions import record_kept

    decisions = record_kept(folder, what, name=name, reason=reason)
    say(f"{folder}: {decisions.records[-1].word} by {decisions.records[-1].name}")
    after_deciding(folder, decisions)
