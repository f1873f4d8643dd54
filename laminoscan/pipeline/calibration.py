"""What a recipe is set up from: the scanner's misalignment, and the reference of sound parts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from laminoscan._core.atomic import new_file
from laminoscan._core.progress import OnProgress, ignore_progress, timed
from laminoscan.detection.reference import ReferenceComparison
from laminoscan.detection.reference.file import write_reference
from laminoscan.detection.reference.making import SoundParts
from laminoscan.errors import InputError, naming
from laminoscan.findings import Flag
from laminoscan.geometry import Grid, Trajectory, Volume
from laminoscan.geometry.part import PartSettings
from laminoscan.pipeline.plan import check_disk, plan_run
from laminoscan.pipeline.prepare import open_corrected, prepare_scan
from laminoscan.prepared_scan import PreparedScan
from laminoscan.projector.backends import Backend
from laminoscan.recipe import LoadedRecipe
from laminoscan.reconstruction.overview import CoarseScan
from laminoscan.reconstruction.reconstruct import measure_rays, reconstruct
from laminoscan.reconstruction.settings import ReconstructionSettings
from laminoscan.registration.scanner import Calibration, calibrate
from laminoscan.registration.scanner_fit import Sample, grid_of
from laminoscan.results.wording import sentence


@dataclass(frozen=True)
class Calibrated(Calibration):
    """With a quick volume under the geometry as it was given, and as it was found."""

    before: Volume
    after: Volume


def calibrate_scan(loaded: LoadedRecipe, scan_path: Path, on_progress: OnProgress = ignore_progress) -> Calibrated:
    """Find the scanner's misalignment from a scan."""
    loaded = loaded.for_scan(scan_path)
    plan_run(loaded)
    scan, given = open_corrected(loaded, scan_path), loaded.trajectory
    with timed("Calibrating"):
        found = calibrate(scan, given, loaded.grid, loaded.recipe.part, select=scan.select, on_progress=on_progress)
        before, after = (
            quick_volume(found.sample, each, loaded.grid, loaded.recipe.part) for each in (given, found.trajectory)
        )
    return Calibrated(**vars(found), before=before, after=after)


def quick_volume(sample: Sample, trajectory: Trajectory, grid: Grid, part: PartSettings) -> Volume:
    settings = ReconstructionSettings.model_validate({"iterations": 2, "filter": {"kind": "none"}})
    plain = part.model_copy(update={"model": None, "single_material": False})
    scan = PreparedScan(sample.images, sample.geometry(trajectory), plain)
    return reconstruct(scan, grid_of(grid, max(sample.grid.voxel_mm)), settings, backend="cpu").volume


def _overview(scan: PreparedScan, grid: Grid, on_progress: OnProgress) -> Volume | None:
    """As a run has it, for a part of no known shape that goes on beyond the volume."""
    if scan.shape:
        return None
    overview, _, matters = CoarseScan(scan, grid).reconstruct(on_progress)
    return overview if matters else None


def make_reference(
    loaded: LoadedRecipe,
    scan_paths: Sequence[Path],
    out_file: Path,
    on_progress: OnProgress = ignore_progress,
    *,
    backend: Backend = "auto",
    memory_bytes: int | None = None,
) -> tuple[str, ...]:
    """Write the mean and spread of sound parts, in the first one's pose, to a new file. Returns warnings."""
    if not scan_paths:
        raise InputError("A reference needs the scan of at least one sound part. Give one.")
    if len({path.resolve() for path in scan_paths}) < len(scan_paths):
        raise InputError("A scan is given twice, which would understate the parts' spread. Give each once.")
    detection = loaded.recipe.detection.model_copy(update={"mode": ReferenceComparison.mode})
    loaded = replace(loaded, recipe=loaded.recipe.model_copy(update={"detection": detection}))
    recipes = {path: loaded.for_scan(path) for path in scan_paths}
    for path, own in recipes.items():
        plan_run(own, memory_bytes)
        own.open_scan(path)  # a bad last scan is then refused before the first one's work
    parts, warnings = None, list[str]()
    with new_file(out_file) as temporary:
        check_disk(loaded.grid, out_file.parent, volumes=min(len(recipes), 2))
        for path, own in recipes.items():
            projections = open_corrected(own, path)
            with naming(path):
                scan = prepare_scan(own, projections, on_progress, priors=(), checks=own.flags)
                with timed("Reconstructing"):
                    measured = measure_rays(
                        scan, own.grid, backend, on_progress, _overview(scan, own.grid, on_progress)
                    )
                    unlike: tuple[Flag, ...] = parts.add(measured, scan.geometry) if parts else ()
                    parts = parts or SoundParts(measured, detection, on_progress)
                    del measured  # before the next scan needs the memory
            warnings += [f"{path}: {sentence(each)}." for each in (*unlike, *scan.flags)]
        assert parts
        write_reference(temporary, parts.reference())
    return tuple(warnings)
