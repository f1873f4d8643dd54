"""`laminoscan pod fit` and `pod study`."""

import json
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from laminoscan.cli.arguments import (
    CommandGroup,
    JsonOption,
    LeafCommand,
    RecipeArgument,
    SchedulerOption,
    SeedOption,
    WorkersOption,
)
from laminoscan.cli.output import remark, show, show_json, showing_progress, warn
from laminoscan.errors import InputError, naming

pod = typer.Typer(
    name="pod",
    help="Find the probability of detection (POD).",
    cls=CommandGroup,
    rich_markup_mode=None,
    no_args_is_help=True,
)


class Axis(StrEnum):
    LOG = "log"
    LINEAR = "linear"


class Flaw(StrEnum):
    PORE = "pore"
    CRACK = "crack"
    INCLUSION = "inclusion"


class Mark(StrEnum):
    POINT = "point"
    COMMA = "comma"


@pod.command(cls=LeafCommand)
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

    from laminoscan.qualification.curves import fit_hit_miss, fit_signal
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


@pod.command(cls=LeafCommand)
def study(
    recipe: RecipeArgument,
    *,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A new folder, or one to resume. By default, RECIPE-study.")
    ] = None,
    defects: Annotated[int, typer.Option(metavar="N", help="Flaws to plant. A bound needs at least 60.")] = 120,
    flaw: Annotated[
        Flaw, typer.Option(metavar="KIND", case_sensitive=False, help="What to plant: pore, crack or inclusion.")
    ] = Flaw.PORE,
    part: Annotated[
        str | None,
        typer.Option("--part", metavar="PART", help="Plant in this part file or shipped part, with its full physics."),
    ] = None,
    opening: Annotated[
        float | None,
        typer.Option(metavar="MM", help="A crack's mean gap. By default the part file's, or else half a voxel."),
    ] = None,
    scan: Annotated[
        Path | None, typer.Option("--scan", metavar="SCAN", help="Plant in this real scan of a sound part.")
    ] = None,
    photons: Annotated[
        float | None,
        typer.Option(
            metavar="N",
            help="Photons for an open pixel of a simulated projection. By default the part file's, or else 20000.",
        ),
    ] = None,
    attenuation: Annotated[
        float | None,
        typer.Option(metavar="X", help="The material's, per mm. By default the real scan's, or else the recipe's."),
    ] = None,
    sweep: Annotated[
        str | None, typer.Option(metavar="KEY=A,B,...", help="Repeat at these views, tilt_deg or photons.")
    ] = None,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
) -> None:
    """Find the smallest flaw that a recipe finds reliably.

    Plants pores, cracks, inclusions or solder voids in scans and inspects them. The same command again resumes a
    stopped study. The exit status is 0 whether or not the recipe qualifies.
    """
    from laminoscan.production.cluster import cluster
    from laminoscan.qualification.curves import FEWEST_SITES
    from laminoscan.qualification.planting import Planting
    from laminoscan.qualification.study import PAGE_NAME, Sweep, can_store, fastest, run_study, run_sweep
    from laminoscan.qualification.study_page import ANSWERS, caveat, headlines
    from laminoscan.recipe import load_recipe

    loaded = load_recipe(recipe)
    if 0 < defects < FEWEST_SITES:
        warn(f"--defects {defects} makes a trial only. A bound needs at least {FEWEST_SITES}.")
    planting, of_flaw = Planting(flaw.value, part, opening), "" if flaw is Flaw.PORE else f"-{flaw}"
    out = out or Path(f"{loaded.path.stem}{of_flaw}-{'study' if sweep is None else 'sweep'}")
    asked: dict[str, Any] = {"defects": defects, "photons": photons, "attenuation_per_mm": attenuation}
    asked |= {"planting": planting, "seed": seed}
    if sweep is None:
        with cluster(workers, scheduler, out) as pool, showing_progress() as on_progress:
            result = run_study(loaded, out, scan=scan, on_progress=on_progress, workers=pool, **asked)
        if not can_store(loaded):
            remark(
                "Note: a shipped recipe keeps no study. For reports that quote one, study a copy from `laminoscan new`."
            )
        if as_json:
            show(json.dumps(result.model_dump(mode="json")))
            return
        show(*(f"{name}: {figure} ({remark})" for name, figure, remark in headlines(result)))
        show(*(f"{limit.rule}: {ANSWERS[limit.met]}. {limit.why}" for limit in result.limits), *result.notes)
        show(f"{result.conclusion}.", caveat(result), str(out / PAGE_NAME))
        return
    if scan:
        raise InputError(f"{scan}: a real scan keeps its views, tilt and exposure. Leave out --scan or --sweep.")
    plan = Sweep.parse(sweep)
    with cluster(workers, scheduler, out) as pool, showing_progress() as on_progress:
        studies = run_sweep(loaded, out, plan, on_progress=on_progress, workers=pool, **asked)
    best = fastest(studies)
    if as_json:
        listed = [{"value": value, **each.model_dump(mode="json")} for value, each in studies.items()]
        show(json.dumps({"key": plan.key, "fastest": best, "studies": listed}))
        return
    for value, each in studies.items():
        calls = f"{each.false_calls} false calls in {each.sound_sites} sites"
        show(f"{plan.key} = {value:g}: {each.reach}, {calls}. {each.conclusion}.")
    verdict = "None qualifies." if best is None else f"The fastest scan that qualifies has {plan.key} = {best:g}."
    show(verdict, caveat(studies[plan.values[0]]), str(out))
