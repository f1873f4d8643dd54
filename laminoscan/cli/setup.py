"""`laminoscan setup`."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from laminoscan.cli.arguments import ScanArgument
from laminoscan.cli.output import remark, show, show_facts, showing_progress
from laminoscan.errors import InputError

_KIND_HELP = "The motion: swing, clara, planar-rotation, parallel-translation or counter-translation."


def setup(
    scan: ScanArgument,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.toml", help="The new recipe. By default, named after the scan.")
    ] = None,
    kind: Annotated[str | None, typer.Option("--kind", metavar="KIND", help=_KIND_HELP)] = None,
    source_object_mm: Annotated[float | None, typer.Option(metavar="MM", help="From the source to the part.")] = None,
    source_detector_mm: Annotated[
        float | None, typer.Option(metavar="MM", help="From the source to the detector.")
    ] = None,
    pixel_mm: Annotated[float | None, typer.Option(metavar="MM", help="The detector's pixel.")] = None,
    tilt_deg: Annotated[float | None, typer.Option(metavar="DEG", help="From the plate's normal to the beam.")] = None,
    arc_deg: Annotated[
        float | None, typer.Option(metavar="DEG", help="From the first view to the last, if that is no full turn.")
    ] = None,
    travel_mm: Annotated[
        float | None, typer.Option(metavar="MM", help="In a translation, from the first view to the last.")
    ] = None,
    thickness_mm: Annotated[float | None, typer.Option(metavar="MM", help="Of a plate that fills the view.")] = None,
    faces: Annotated[
        str, typer.Option(metavar="KIND", help="flat; or measured, for a weld, a casting or a pipe.")
    ] = "flat",
) -> None:
    """Write a first recipe for an unknown scan.

    It finds the images, the axis and the part. In a terminal it asks for what the files cannot tell; in a script it
    names the options that it needs.
    """
    from laminoscan.pipeline.setup import MOTIONS, QUESTIONS, Known, UntoldError, set_up
    from laminoscan.preprocessing.scan import scan_name
    from laminoscan.workspace.first_recipe import check_free, write_first_recipe
    from laminoscan.workspace.presenting import estimate_lines

    check_free(out := out or Path(f"{scan_name(scan)}.toml"))
    known = Known(
        kind, source_object_mm, source_detector_mm, pixel_mm, tilt_deg, arc_deg, travel_mm, thickness_mm, faces
    )
    while True:
        try:
            with showing_progress() as on_progress:
                found = set_up(scan, known, on_progress)
            break
        except UntoldError as error:
            if not (sys.stdin.isatty() and sys.stderr.isatty()):
                raise InputError(str(error)) from None
            for key in error.keys:
                question = QUESTIONS[key] + f" ({', '.join(MOTIONS)})" * (key == "kind")
                known = replace(known, **{key: typer.prompt(question, type=str if key == "kind" else float, err=True)})
    show_facts(*found.facts)
    show(*estimate_lines(found.calibration), *map(str, write_first_recipe(found, out)))
    remark("Look at it with: laminoscan preview RECIPE SCAN. Inspect with: laminoscan run RECIPE SCAN")
