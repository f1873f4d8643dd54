"""`laminoscan pod study`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from laminoscan.cli.arguments import JsonOption, RecipeArgument, SchedulerOption, SeedOption, WorkersOption
from laminoscan.cli.progress import showing_progress
from laminoscan.cli.text import say, show, warn
from laminoscan.errors import InputError


def study(
    recipe: RecipeArgument,
    *,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A new folder, or one to resume. By default, RECIPE-study.")
    ] = None,
    defects: Annotated[
        int, typer.Option(metavar="N", help="Pores or voids to plant. A bound needs at least 60.")
    ] = 120,
    scan: Annotated[
        Path | None, typer.Option("--scan", metavar="SCAN", help="Plant in this real scan of a sound part.")
    ] = None,
    photons: Annotated[
        float | None,
        typer.Option(metavar="N", help="Photons for an open pixel of a simulated view. By default, 20000."),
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
    """Find the smallest pore that a recipe finds reliably.

    Plants pores, or solder voids, in scans and inspects them. The same command again resumes a stopped study. The exit
    status is 0 whether or not the recipe qualifies.
    """
    from laminoscan.batch.cluster import cluster
    from laminoscan.qualification.curve import FEWEST_SITES
    from laminoscan.qualification.study import PAGE_NAME, can_store, run_study
    from laminoscan.qualification.study_page import ANSWERS, caveat, headlines
    from laminoscan.qualification.sweep import Sweep, fastest, run_sweep
    from laminoscan.recipe import load_recipe

    loaded = load_recipe(recipe)
    if 0 < defects < FEWEST_SITES:
        warn(f"--defects {defects} makes a trial only. A bound needs at least {FEWEST_SITES}.")
    out = out or Path(f"{loaded.path.stem}-{'study' if sweep is None else 'sweep'}")
    if sweep is None:
        with cluster(workers, scheduler, out) as pool, showing_progress() as on_progress:
            result = run_study(
                loaded,
                out,
                defects=defects,
                scan=scan,
                photons=photons,
                attenuation_per_mm=attenuation,
                seed=seed,
                on_progress=on_progress,
                workers=pool,
            )
        if not can_store(loaded):
            say(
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
        studies = run_sweep(
            loaded,
            out,
            plan,
            defects=defects,
            photons=photons,
            attenuation_per_mm=attenuation,
            seed=seed,
            on_progress=on_progress,
            workers=pool,
        )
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
