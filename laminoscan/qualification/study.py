"""A model-assisted POD study: plant flaws, run the pipeline, and compare with the truth; and sweeps of such studies."""

import hashlib
import json
import math
import zlib
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from laminoscan import __version__
from laminoscan._core.atomic import new_file, scratch_folder, sweep
from laminoscan._core.progress import OnProgress, Progress, ignore_progress
from laminoscan._core.workers import Workers, spread, stop_if_asked
from laminoscan.errors import InputError
from laminoscan.pipeline.calibration import make_reference
from laminoscan.pipeline.run import check
from laminoscan.qualification.assessment import assess, reaches_beyond, size_limit_mm
from laminoscan.qualification.planting import Planting
from laminoscan.qualification.sites import Places, Score, SiteLayout
from laminoscan.qualification.specimens import (
    REFERENCE_BOARDS,
    SoundScan,
    Specimen,
    Trial,
    for_simulated_scans,
    run_trial,
    specimen_of,
    with_detection,
)
from laminoscan.qualification.study_page import study_page
from laminoscan.recipe import LoadedRecipe
from laminoscan.recipe.contents import is_shipped
from laminoscan.recipe.studies import Study, read_study, store_study
from laminoscan.results.report import storable
from laminoscan.simulation import write_scan

PAGE_NAME = "study.html"

_RESULT_NAME = "study.json"
_USUAL_PHOTONS = 20_000.0
_FEWEST_DEFECTS, _MOST_DEFECTS = 4, 10_000
_PILOT_PORES, _PILOT_TRIES, _PILOT_SPAN = 10, 3, 4.0
_EXTENSIONS, _EXTENSION_SPAN = 2, 2.0
_OVER_LIMIT = 1.05
_SWEEP_KEYS = ("views", "tilt_deg", "photons")


@dataclass(frozen=True)
class Sweep:
    """A study at each value of one setting."""

    key: str
    values: tuple[float, ...]

    @classmethod
    def parse(cls, text: str) -> "Sweep":
        key, _, listed = (part.strip() for part in text.partition("="))
        try:
            values = sorted({float(value) for value in listed.split(",")})
        except ValueError:
            values = []
        if key not in _SWEEP_KEYS or not values or not all(0 < value < math.inf for value in values):
            raise InputError(
                f'"{text}" is no sweep. Give {", ".join(_SWEEP_KEYS)} with values above 0, as in views=20,30,60.'
            )
        return cls(key, tuple(values))

    def name(self, value: float) -> str:
        return f"{self.key}-{value:.12g}"


def run_study(
    loaded: LoadedRecipe,
    out_folder: Path,
    *,
    defects: int = 120,
    scan: Path | None = None,
    photons: float | None = None,
    attenuation_per_mm: float | None = None,
    planting: Planting = Planting(),
    seed: int = 0,
    store: bool = True,
    on_progress: OnProgress = ignore_progress,
    workers: Workers | None = None,
) -> Study:
    """Write `study.json` and `study.html` to the folder. The same call again resumes after the last finished scan.

    With `store`, the result is also kept with the recipe's revisions, unless the recipe is shipped or unsaved.
    """
    loaded = loaded.at(loaded.recipe.positions[0]) if loaded.recipe.has_positions else loaded
    if loaded.recipe.part.size_mm:  # a study is of one field, not of how much the fields cover
        endless = loaded.recipe.part.model_copy(update={"size_mm": None})
        loaded = replace(loaded, recipe=loaded.recipe.model_copy(update={"part": endless}))
    loaded = loaded.for_scan(scan) if scan else loaded
    _check_numbers(defects, scan, photons, attenuation_per_mm, seed)
    specimen = specimen_of(loaded, scan, attenuation_per_mm, planting)
    check(loaded)
    if scan is None:
        photons = photons or (specimen.part.part.exposure.photons if specimen.part else _USUAL_PHOTONS)
        attenuation_per_mm = specimen.attenuation_per_mm
        loaded = for_simulated_scans(loaded, hardens=specimen.part is not None)
    real = SoundScan(loaded, scan) if scan else None
    files = [(file.name, file.stat().st_size, file.stat().st_mtime) for file in real.scan.files] if real else None
    inputs = loaded.revision.checksum or loaded.recipe.model_dump_json(), loaded.geometry.vectors.round(6).tolist()
    tables = [each.model_dump_json() for each in (specimen.sought.form, specimen.part and specimen.part.part) if each]
    _claim(out_folder, [__version__, inputs, files, defects, photons, attenuation_per_mm, seed, *tables])
    if (out_folder / _RESULT_NAME).exists():
        study = read_study(out_folder / _RESULT_NAME)
    else:
        bench = _Bench(
            loaded, specimen, out_folder, real, photons, specimen.attenuation_per_mm, seed, on_progress, workers
        )
        study = _conduct(_with_own_files(bench), defects)
        _write_text(out_folder / _RESULT_NAME, study.to_json())
    if not (out_folder / PAGE_NAME).exists():
        _write_text(out_folder / PAGE_NAME, study_page(study))
    if store and can_store(loaded):
        store_study(loaded.path, study)
    return study


def run_sweep(
    loaded: LoadedRecipe,
    out_folder: Path,
    sweep: Sweep,
    *,
    defects: int = 120,
    photons: float | None = None,
    attenuation_per_mm: float | None = None,
    planting: Planting = Planting(),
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
            planting=planting,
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


def can_store(loaded: LoadedRecipe) -> bool:
    return bool(loaded.revision.checksum) and not is_shipped(loaded.path)


@dataclass(frozen=True)
class _Bench:
    """Runs a study's scans, here or on workers, and keeps each score so that a stopped study resumes."""

    loaded: LoadedRecipe
    specimen: Specimen
    folder: Path
    real: SoundScan | None
    photons: float | None
    attenuation_per_mm: float
    seed: int
    on_progress: OnProgress
    workers: Workers | None

    def random(self, name: str) -> np.random.Generator:
        return np.random.default_rng([self.seed, zlib.crc32(name.encode())])

    def seed_of(self, name: str) -> int:
        return int(self.random(name).integers(2**32))

    def series(self, name: str, stage: str, sites: Places, diameters_mm: Sequence[float]) -> list[Score]:
        """Each scan gets small and large pores alike."""
        largest_mm = max(diameters_mm)
        count, layouts = math.ceil(len(diameters_mm) / sites.pores_per_scan(largest_mm)), {}
        for index in range(count):
            random = self.random(f"{name} sites {index}")
            layouts[f"{name}-{index + 1:04}"] = sites.lay_out(diameters_mm[index::count], largest_mm, random)
        return self.run(stage, layouts)

    def run(self, stage: str, layouts: Mapping[str, SiteLayout]) -> list[Score]:
        """The truth is written down only once the pipeline has judged the scan, and only by this process."""
        records = {name: self.folder / "scans" / f"{name}.json" for name in layouts}
        scores = {name: _read_score(record) for name, record in records.items() if record.exists()}
        names = [name for name in layouts if name not in scores]

        def tick(_: Progress | None = None) -> None:
            self.on_progress(Progress(stage, len(scores), len(layouts)))

        def keep(name: str, score: Score) -> None:
            unused = {"joints_passed"} if score.joints_passed is None else None
            _write_text(records[name], score.model_dump_json(indent=1, exclude=unused) + "\n")
            scores[name] = score
            tick()

        tick()
        with scratch_folder(self.folder) as scratch:
            trials = [self._trial(layouts[name], self.seed_of(name), scratch) for name in names]
            if self.workers is None:
                for name, trial in zip(names, trials, strict=True):
                    keep(name, run_trial(trial, tick))
            else:
                with closing(spread(self.workers, partial(run_trial, tick=stop_if_asked), trials, tick)) as ended:
                    for index, future in ended:
                        keep(names[index], future.result())
        return [scores[name] for name in layouts]

    def _trial(self, layout: SiteLayout, seed: int, folder: Path) -> Trial:
        scan, solids, sought = self.real.scan.path if self.real else None, self.specimen.solids, self.specimen.sought
        photons, part = self.photons or 0, self.specimen.part
        return Trial(self.loaded, scan, solids, photons, self.attenuation_per_mm, sought, layout, seed, folder, part)


def _check_numbers(
    defects: int, scan: Path | None, photons: float | None, attenuation_per_mm: float | None, seed: int
) -> None:
    if not _FEWEST_DEFECTS <= defects <= _MOST_DEFECTS:
        raise InputError(f"defects is {defects}. Give {_FEWEST_DEFECTS} to {_MOST_DEFECTS}; a bound needs 60 or more.")
    if scan and photons is not None:
        raise InputError(f"{scan}: a real scan keeps its own exposure. Leave out the photons.")
    for name, value in (("photons", photons), ("the attenuation", attenuation_per_mm)):
        if value is not None and not 0 < value <= 1e15:
            raise InputError(f"{name} is {value:g}. Give a finite number above 0.")
    if seed < 0:
        raise InputError(f"the seed is {seed}. Give a whole number from 0.")


def _claim(folder: Path, inputs: Sequence[object]) -> None:
    """Results are only ever added to those of the same study."""
    digest, mark = hashlib.sha256(json.dumps(inputs).encode()).hexdigest(), folder / "inputs.sha256"
    sweep(folder)
    if mark.is_file():
        if mark.read_bytes().strip() != digest.encode():
            raise InputError(f"{folder}: holds a study of another recipe, scan or options. Give a new folder.")
    elif folder.is_dir() and any(folder.iterdir()):
        raise InputError(f"{folder}: holds other files. Give a new or empty folder for the study.")
    else:
        _write_text(mark, digest + "\n")


def _with_own_files(bench: _Bench) -> _Bench:
    """The recipe's reference and pad list describe another board than the simulated one."""
    if not bench.loaded.recipe.detection.reference:
        return replace(bench, loaded=with_detection(bench.loaded, pads=None))

    def tick(_: Progress) -> None:
        bench.on_progress(Progress("Making the reference", 0, 1))

    if not (reference := bench.folder / "reference.h5").exists():
        with scratch_folder(bench.folder) as scratch:
            specimen, geometry, photons = bench.specimen, bench.loaded.geometry, bench.photons or 0
            scans = [scratch / f"sound-{number}" for number in range(REFERENCE_BOARDS if specimen.part else 1)]
            for seed, scan in enumerate(scans, bench.seed_of("reference")):
                if specimen.part:
                    specimen.part.scan(scan, geometry, specimen.sought, (), photons, seed, tick)
                else:
                    write_scan(scan, specimen.solids, geometry, photons=photons, seed=seed, on_progress=tick)
            make_reference(bench.loaded, scans, reference, tick)
    # As a copy in the study's folder, since a shipped recipe may have no reference.
    copy = replace(bench.loaded, path=bench.folder / bench.loaded.path.name)
    return replace(bench, loaded=with_detection(copy, reference=reference))


def _conduct(bench: _Bench, defects: int) -> Study:
    loaded, real, sought = bench.loaded, bench.real, bench.specimen.sought
    sound = bench.run("Inspecting the sound part", {"sound": SiteLayout()})[0]
    part = bench.specimen.part
    if not bench.attenuation_per_mm:
        if sound.attenuation_per_mm <= 0 and real:
            raise InputError(f"{real.scan.path}: shows no material to plant flaws in. Give a sound part's scan.")
        if sound.attenuation_per_mm <= 0 and part:
            raise InputError(f"{part.path}: its scan shows no material in the recipe's [volume]. Check its place.")
        bench = replace(bench, attenuation_per_mm=sound.attenuation_per_mm)
    half_plate = sound.attenuation_per_mm * bench.specimen.thickness_mm / 2
    sites = bench.specimen.sites(partial(real.is_material, least_integral=half_plate) if real else None)
    low_mm, high_mm = _pilot(bench, sites, sound)
    scores = bench.series(
        "pores", f"Finding planted {sought.noun}s", sites, np.geomspace(low_mm, high_mm, defects).tolist()
    )
    for number in range(1, _EXTENSIONS + 1):
        # Ten flaws of a pilot cannot show a long tail of misses, such as of pores under a rough face.
        if high_mm >= sites.largest_mm or not reaches_beyond(scores):
            break
        low_mm, high_mm = high_mm, min(_EXTENSION_SPAN * high_mm, sites.largest_mm)
        sizes_mm = np.geomspace(low_mm, high_mm, defects // 2).tolist()
        scores += bench.series(f"larger-{number}", f"Finding larger {sought.noun}s", sites, sizes_mm)
    over_limit = {}
    for limit_mm in sorted(filter(None, {size_limit_mm(rule, sought) for rule in loaded.recipe.rule})):
        if (size_mm := _OVER_LIMIT * limit_mm) <= sites.largest_mm and (count := _room_for(sites, size_mm)):
            stage = f"Sizing {sought.noun}s just over {limit_mm:g} mm"
            over_limit[limit_mm] = bench.series(f"over-{limit_mm:g}", stage, sites, [size_mm] * count)[0]
    results = assess(loaded.recipe, sound, scores, over_limit, sought)
    results["notes"] += bench.specimen.notes
    if sought.noun == "void":
        results |= {"format": 2, "void_kind": sought.kind}
    elif sought.form or part:
        results |= {"format": 3, "flaw": sought.kind, "form": sought.form_words, "part": part and storable(part.name)}
    if real:
        results["notes"].append("All scans share one real scan's noise, so the sound sites are not independent.")
        if sound.stray_indications:
            results["notes"].append(f"The sound part has {sound.stray_indications} indications of its own.")
    return Study(
        created=datetime.now().astimezone().replace(microsecond=0),
        version=__version__,
        recipe_name=loaded.recipe.name,
        checksum=loaded.revision.checksum,
        revision=loaded.revision.label,
        scan=storable(real.scan.name) if real else None,
        views=len(loaded.geometry),
        photons=bench.photons,
        attenuation_per_mm=bench.attenuation_per_mm,
        seed=bench.seed,
        scans=len(scores),
        **results,
    )


def _pilot(bench: _Bench, sites: Places, sound: Score) -> tuple[float, float]:
    """The range of sizes in which misses give way to hits."""
    guess_mm = max(sound.smallest_visible_mm or math.inf, bench.loaded.recipe.detection.min_diameter_mm)
    if bench.specimen.sought.is_crack:  # no report claims a length, so the longest is tried first
        guess_mm = math.inf
    high_mm, hits, misses = min(1.4 * guess_mm, sites.largest_mm), list[float](), list[float]()
    for number in range(1, _PILOT_TRIES + 1):
        sizes = np.geomspace(high_mm / _PILOT_SPAN, high_mm, _PILOT_PORES).tolist()
        for score in bench.series(f"pilot-{number}", "Choosing the range of sizes", sites, sizes):
            for pore in score.pores:
                (hits if pore.found else misses).append(pore.diameter_mm)
        if (hits and misses) or (misses and high_mm >= sites.largest_mm):
            break
        high_mm = high_mm / _PILOT_SPAN if hits else min(high_mm * _PILOT_SPAN, sites.largest_mm)
    edges = min(hits or [max(misses, default=0)]), max(misses or [min(hits, default=0)])
    # More room above than below, so that 29 hits in a row are likely if the step is too sharp for a curve.
    return min(edges) / 1.2, min(1.4 * max(edges), sites.largest_mm)


def _room_for(sites: Places, size_mm: float) -> int:
    try:
        return sites.pores_per_scan(size_mm)
    except InputError:
        return 0


def _read_score(record: Path) -> Score:
    with suppress(ValueError):
        return Score.model_validate_json(record.read_bytes())
    raise InputError(f"{record}: is damaged. Remove it, and run the study again.")


def _write_text(path: Path, text: str) -> None:
    with new_file(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
