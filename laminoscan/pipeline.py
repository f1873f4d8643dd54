"""The one place that chains the steps: recipe and scan, volume, findings, report."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from laminoscan.geometry.file import trajectory_table
from laminoscan.ground.atomic import new_file, new_folder
from laminoscan.ground.progress import OnProgress, Progress, ignore_progress
from laminoscan.plan import Plan, plan_run
from laminoscan.projector.choice import Backend
from laminoscan.recipe import LoadedRecipe
from laminoscan.reconstruction.reconstruct import Reconstruction, reconstruct
from laminoscan.scan import Scan, open_scan
from laminoscan.volume import write_volume

if TYPE_CHECKING:
    from laminoscan.report.model import Report


@dataclass(frozen=True)
class Result:
    folder: Path
    report: "Report"


def check(
    loaded: LoadedRecipe,
    scan_path: Path | None = None,
    on_progress: OnProgress = ignore_progress,
    *,
    memory_bytes: int | None = None,
) -> Plan:
    """Raise the `InputError` that a run would, reading every view but computing nothing."""
    plan = plan_run(loaded, memory_bytes)
    if scan_path is None:
        return plan
    scan = _open(loaded, scan_path)
    for index in range(len(scan)):
        scan[index]
        on_progress(Progress("Reading views", index + 1, len(scan)))
    return replace(plan, notes=plan.notes + scan.notes)


def reconstruct_scan(
    loaded: LoadedRecipe,
    scan_path: Path,
    out_file: Path,
    on_progress: OnProgress = ignore_progress,
    *,
    backend: Backend = "auto",
    memory_bytes: int | None = None,
) -> Path:
    """Write the scan's volume to a new file."""
    plan_run(loaded, memory_bytes)
    scan = _open(loaded, scan_path)
    with new_file(out_file) as temporary:
        write_volume(temporary, _reconstruct(loaded, scan, on_progress, backend, for_inspection=False).volume)
    return out_file


def inspect_scan(
    loaded: LoadedRecipe,
    scan_path: Path,
    out_folder: Path,
    on_progress: OnProgress = ignore_progress,
    *,
    backend: Backend = "auto",
    memory_bytes: int | None = None,
) -> Result:
    """Judge a scan, and write its result to a new folder in `out_folder`."""
    from laminoscan.inspection.inspect import inspect_volume
    from laminoscan.report.model import make_report
    from laminoscan.report.write import write_reports

    plan_run(loaded, memory_bytes)
    recipe, scan = loaded.recipe, _open(loaded, scan_path)
    with new_folder(out_folder, scan.name) as folder:
        done = _reconstruct(loaded, scan, on_progress, backend, for_inspection=True)
        findings = inspect_volume(
            done.volume,
            loaded.geometry,
            shape=done.shape,
            detection=recipe.detection,
            rules=recipe.rule,
            doubts=done.doubts,
            on_progress=on_progress,
        )
        report = make_report(
            findings,
            recipe=recipe.model_copy(update={"reconstruction": done.settings}).model_dump(mode="json"),
            geometry=trajectory_table(loaded.trajectory),
            grid=loaded.grid,
            scan_name=scan.name,
            scan_path=scan.path,
            scan_files=scan.files,
            scan_notes=scan.notes + done.notes,
            backend=done.backend,
            residuals=done.residuals,
            revision={key: getattr(loaded.revision, key) for key in ("number", "checksum", "approved_by", "label")},
        )
        write_reports(folder.temporary, report, done.volume, on_progress)
    return Result(folder.final, report)


def _open(loaded: LoadedRecipe, scan_path: Path) -> Scan:
    return open_scan(scan_path, loaded.recipe.scan, len(loaded.geometry), loaded.geometry.detector_shape)


def _reconstruct(
    loaded: LoadedRecipe, scan: Scan, on_progress: OnProgress, backend: Backend, *, for_inspection: bool
) -> Reconstruction:
    recipe = loaded.recipe
    return reconstruct(
        scan,
        loaded.geometry,
        loaded.grid,
        recipe.reconstruction,
        recipe.part,
        on_progress,
        for_inspection=for_inspection,
        backend=backend,
    )
