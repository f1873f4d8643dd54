"""The same study at several views, tilts or exposures, to find the fastest scan that still qualifies."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from pydantic import ValidationError

from laminoscan.errors import InputError
from laminoscan.ground.progress import OnProgress, Progress, ignore_progress
from laminoscan.ground.workers import Workers
from laminoscan.qualification.study import run_study
from laminoscan.recipe import LoadedRecipe
from laminoscan.recipe.studies import Study

_KEYS = ("views", "tilt_deg", "photons")


@dataclass(frozen=True)
class Sweep:
    key: str
    values: tuple[float, ...]

    @classmethod
    def parse(cls, text: str) -> "Sweep":
        key, _, listed = (part.strip() for part in text.partition("="))
        try:
            values = sorted({float(value) for value in listed.split(",")})
        except ValueError:
            values = []
        if key not in _KEYS or not values or not all(0 < value < math.inf for value in values):
            raise InputError(
                f'"{text}" is no sweep. Give {", ".join(_KEYS)} with values above 0, as in views=20,30,60.'
            )
        return cls(key, tuple(values))

    def name(self, value: float) -> str:
        return f"{self.key}-{value:.12g}"


def run_sweep(
    loaded: LoadedRecipe,
    out_folder: Path,
    sweep: Sweep,
    *,
    defects: int = 120,
    photons: float | None = None,
    attenuation_per_mm: float | None = None,
    seed: int = 0,
    on_progress: OnProgress = ignore_progress,
    workers: Workers | None = None,
) -> dict[float, Study]:
    """Each study gets a folder in `out_folder`. None is stored with the recipe, which describes another scan."""
    if sweep.key == "photons" and photons is not None:
        raise InputError("The sweep sets the photons. Leave out --photons.")
    variants = {value: varied(loaded, sweep.key, value) for value in sweep.values}
    studies = {}
    for value, variant in variants.items():

        def named(progress: Progress, name: str = f"{sweep.key} = {value:g}") -> None:
            on_progress(replace(progress, stage=f"{name}: {progress.stage}"))

        studies[value] = run_study(
            variant,
            out_folder / sweep.name(value),
            defects=defects,
            photons=value if sweep.key == "photons" else photons,
            attenuation_per_mm=attenuation_per_mm,
            seed=seed,
            store=False,
            on_progress=named,
            workers=workers,
        )
    return studies


def fastest(studies: Mapping[float, Study]) -> float | None:
    """The value with the least exposure that qualifies. Of equally fast ones, that which finds the smallest pores."""

    def cost(value: float) -> tuple[float, float]:
        study = studies[value]
        return study.views * (study.photons or 0), study.a90_95_mm or study.demonstrated_mm or math.inf

    return min((value for value, study in studies.items() if study.qualifies), key=cost, default=None)


def varied(loaded: LoadedRecipe, key: str, value: float) -> LoadedRecipe:
    """Another number of views covers the same turn, arc or travel."""
    if key == "photons":
        return loaded
    trajectory = loaded.trajectory
    table = trajectory.model_dump(exclude_none=True)
    step = next((name for name in ("step_deg", "step_mm") if name in table), None)
    uneven = "angles_deg" in table or "angles_file" in table
    if step is None or key not in table or (key == "views" and (uneven or loaded.recipe.scan.skip)):
        needs = "a tilt" if key == "tilt_deg" else "even steps and no skipped views"
        raise InputError(f"{loaded.path}: a sweep over {key} needs a geometry with {needs}. Sweep over photons.")
    if key == "views":
        if value < 2 or value != int(value):
            raise InputError(f"a scan cannot have {value:g} views. Give whole numbers from 2.")
        whole_turn = step == "step_deg" and abs(table[step]) * (table["views"] + 0.5) >= 360
        table[step] *= table["views"] / value if whole_turn else (table["views"] - 1) / (value - 1)
    try:
        changed = type(trajectory).model_validate(table | {key: int(value) if key == "views" else value})
    except ValidationError as error:
        raise InputError(f"{key} = {value:g} cannot be used ({error.errors()[0]['msg']}). Leave it out.") from None
    return loaded.with_trajectory(changed)
