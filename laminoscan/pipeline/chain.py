"""The steps that one scan takes, whether it is a whole part or one position: reconstruct, detect, judge and report."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from laminoscan._core.arrays import Float32s
from laminoscan._core.memory import memory_budget
from laminoscan._core.progress import OnProgress, ignore_progress, timed
from laminoscan._core.workers import Workers
from laminoscan.detection.protocol import DetectionResult, Detector, Reconstructed
from laminoscan.findings import Findings, Flag, WholePart, flag
from laminoscan.geometry import Grid, Volume
from laminoscan.geometry.board import Design
from laminoscan.geometry.file import trajectory_table
from laminoscan.geometry.positions import Area, Stage
from laminoscan.io.volume_file import add_faces, open_volume, write_volume
from laminoscan.pipeline.plan import Plan, plan_run
from laminoscan.pipeline.slips import find_slips
from laminoscan.pipeline.tiles import reconstruct_tiles
from laminoscan.prepared_scan import PreparedScan
from laminoscan.preprocessing.corrected import Corrected
from laminoscan.projector.backends import Backend
from laminoscan.projector.rays import MeasuredRays
from laminoscan.recipe import LoadedRecipe, Recipe
from laminoscan.recipe.file import ScanFiles
from laminoscan.reconstruction.account import Account
from laminoscan.reconstruction.reconstruct import measure_rays, reconstruct

if TYPE_CHECKING:
    from laminoscan.results.report import Checksums, Heading, Report


@dataclass(frozen=True)
class Result:
    folder: Path
    report: "Report"
    is_new: bool = True  # False if another process had published the same first


class Judged(NamedTuple):
    findings: Findings
    notes: tuple[str, ...]  # the detectors'
    volumes: Mapping[str, Float32s]  # that the verdict rests on, besides the scan's own


def judge_volume(
    recipe: Recipe,
    scan: PreparedScan,
    volume: Reconstructed,
    account: Account,
    on_progress: OnProgress = ignore_progress,
) -> Judged:
    """Run the recipe's detectors on a scan's volume, which the last may overwrite, and judge what they find."""
    from laminoscan.acceptance.verdict import judge

    results, flags = detect(recipe, scan, volume, account, on_progress)
    with timed("Judging"):
        design = scan.design if recipe.board else None
        whole, uncovered = whole_part(recipe, design, [_area_seen(volume.grid, results)], list(results.values()))
        findings = judge(
            results,
            recipe.detection,
            recipe.rule,
            recipe.zone,
            flags + uncovered,
            grid=volume.grid,
            shape=scan.shape,
            geometry=scan.geometry,
            whole=whole,
        )
    notes = tuple(note for result in results.values() for note in result.notes)
    return Judged(findings, notes, {name: array for each in results.values() for name, array in each.volumes.items()})


def detect(
    recipe: Recipe, scan: PreparedScan, volume: Reconstructed, account: Account, on_progress: OnProgress
) -> tuple[dict[Detector, DetectionResult], tuple[Flag, ...]]:
    """With the flags of the steps before."""
    from laminoscan.acceptance.validity import can_make_indications

    settings, results = recipe.detection, {}
    for detector in settings.detectors:
        with timed(f"Detecting ({detector.mode})"):
            own = volume if detector is settings.detectors[-1] else copying(volume)
            result = detector.detect(scan, own, settings, on_progress)
        result = replace(result, detectability=result.detectability.less(scan.unmeasured_share))
        result = result.within(scan.edges, volume.grid) if scan.edges else result
        result = result.after(scan.motion) if scan.motion else result
        results[detector] = result if account.true_attenuation else result.sized_in_projections_only()
    flags = scan.flags + account.flags
    return results, (*scan.suspects, *flags) if can_make_indications(flags) else flags


def whole_part(
    recipe: Recipe, design: Design | None, fields: Sequence[Area], results: Sequence[DetectionResult]
) -> tuple[WholePart | None, tuple[Flag, ...]]:
    """None if nothing tells how large the part is. Only a size that the recipe states must be covered."""
    from laminoscan.acceptance import extent

    outline = outline_of(recipe, design)
    names = {name for each in results for name in each.joint_names}
    if design and outline and "solder-joints" in recipe.detection.modes:
        return extent.of_joints(design, outline, names), ()
    if outline is None and len(fields) < 2:
        return None, ()
    error_mm = (recipe.stage or Stage()).most_error_mm(recipe.volume.grid())  # makes the rim of all fields ragged
    outline = outline or Area.around(np.concatenate([each.corners for each in fields]), -error_mm)
    unseen_percent = max(each.detectability.uninspected_percent for each in results)
    whole = extent.of_area(outline, fields, recipe.zone, 3 * recipe.volume.voxel_mm, unseen_percent)
    allowed, percent = recipe.detection.max_uninspected_percent, 100 - whole.inspected_percent
    is_short = bool(recipe.part.size_mm) and percent > allowed >= unseen_percent
    return whole, (flag("part-uncovered", percent=percent, allowed_percent=allowed),) * is_short


def outline_of(recipe: Recipe, design: Design | None) -> Area | None:
    """In the part's coordinates, or in the design's."""
    if design:
        drawn = [design.profile] if design.profile.features else [layer.artwork for layer in design.layers]
        bounds_mm = np.concatenate([each.bounds_mm for each in drawn])
        return Area(*bounds_mm[:, :2].min(0).tolist(), *bounds_mm[:, 2:].max(0).tolist())
    return recipe.outline


def _area_seen(grid: Grid, results: Mapping[Detector, DetectionResult]) -> Area:
    scale, shift_mm = next((each.placement for each in results.values() if each.placement), (1, 0))
    return Area.around((Area.of(grid).corners - shift_mm) / scale)


def plan_for(loaded: LoadedRecipe, memory_bytes: int | None, workers: Workers | None) -> Plan:
    """A tile must fit on a worker, and here, where it is examined."""
    if workers and workers.memory_bytes:
        memory_bytes = min(memory_budget(memory_bytes), workers.memory_bytes)
    with timed("Planning"):
        return plan_run(loaded, memory_bytes)


@contextmanager
def reconstructed(
    loaded: LoadedRecipe,
    scan: PreparedScan,
    plan: Plan,
    path: Path | None,
    backend: Backend,
    workers: Workers | None,
    on_progress: OnProgress,
    *,
    for_inspection: bool = True,
) -> Iterator[tuple[Account, Reconstructed]]:
    """The scan's one reconstruction. It is written to `path`, without which there can be no tiles."""
    grid, settings, kept = loaded.grid, loaded.recipe.reconstruction, list[MeasuredRays]()

    def measured(part: Grid, shared_by: Volume | None) -> MeasuredRays:
        if kept and part == grid and shared_by is overview:
            return kept.pop()
        kept.clear()
        return measure_rays(scan, part, backend, on_progress, shared_by, plan.pace)

    if plan.tiles:
        assert path
        with timed("Reconstructing"):
            account, scan = reconstruct_tiles(
                loaded, scan, plan.tiles, plan.pace, path, backend, workers, on_progress, for_inspection
            )
        overview = scan.overview if settings.resolved(scan.part).roi_correction or not scan.shape else None
        _store_faces(path, scan, grid)
        with open_volume(path) as (data, _):
            yield account, Reconstructed(grid, data.__getitem__, measured, plan.tiles, overview, plan.pace.blur_voxels)
        return
    with timed("Reconstructing"):
        done = reconstruct(
            scan, grid, settings, on_progress, for_inspection=for_inspection, backend=backend, pace=plan.pace
        )
    if done.measured and (users := sum(detector.needs_rays for detector in loaded.recipe.detection.detectors)):
        kept += [done.measured, *(done.measured.copy() for _ in range(users - 1))]  # each uses them up
    account, volume, overview = done.account, done.volume, done.overview
    del done  # and with it the rays, which may outweigh the volume
    if path:
        with timed("Writing the volume"):
            write_volume(path, volume)
            _store_faces(path, scan, grid)
    yield account, Reconstructed(grid, volume.values.__getitem__, measured, (), overview, plan.pace.blur_voxels)


def _store_faces(path: Path, scan: PreparedScan, grid: Grid) -> None:
    if scan.measured:
        add_faces(path, scan.measured.faces, grid)


def in_plate(scan: PreparedScan, grid: Grid) -> np.ndarray:
    """(y, x): False beyond the plate's edges, where the volume holds material that the scan did not."""
    x, y, _ = grid.axes_mm()
    return scan.edges.inset_mm(x + 1j * y[:, None]) > 0 if scan.edges else np.ones((1, 1), bool)


def copying(volume: Reconstructed) -> Reconstructed:
    return replace(volume, read=lambda box: volume.read(box).copy())


def report_of(
    loaded: LoadedRecipe,
    projections: Corrected,
    scan: PreparedScan,
    account: Account,
    findings: Findings,
    notes: Sequence[str],
    files: ScanFiles | None = None,
    heading: "Heading | None" = None,
    checksums: "Checksums | None" = None,
) -> "Report":
    from laminoscan.results.report import make_report

    return make_report(
        findings,
        recipe=loaded.recipe.model_copy(update={"reconstruction": account.settings}).model_dump(mode="json"),
        geometry=trajectory_table(loaded.trajectory),
        grid=loaded.grid,
        scan_name=projections.name,
        scan_path=projections.path,
        scan_files=(*projections.files, *files.of_geometry) if files else (),
        scan_stamp=files.stamp if files else "",
        known=checksums,
        scan_notes=(*find_slips(loaded).warnings, *loaded.notes, *scan.notes, *account.notes, *notes),
        heading=heading,
        backend=account.backend,
        used_geometry=scan.geometry,
        motion=scan.motion,
        system_checks=loaded.system_checks,
        residuals=account.residuals,
        revision=revision_of(loaded) if files else None,
    )


def revision_of(loaded: LoadedRecipe) -> dict[str, Any]:
    """As a report holds it."""
    from laminoscan.recipe.studies import quote

    keys = "number", "checksum", "approved_by", "label", "lapsed_approval_by"
    return {key: getattr(loaded.revision, key) for key in keys} | quote(loaded.path, loaded.revision.checksum)
