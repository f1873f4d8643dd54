"""The chain from a recipe and a scan to a result: prepare, reconstruct, detect, judge, write.

A folder (`inspect_scan`) and arrays (`inspect_opened`) both get their verdict from `chain.judge_volume`.
"""

import gc
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from laminoscan._core.atomic import new_file, new_folder
from laminoscan._core.progress import OnProgress, Progress, ignore_progress, timed
from laminoscan._core.threads import ahead_of_need
from laminoscan._core.workers import Workers
from laminoscan.detection.protocol import Reconstructed
from laminoscan.geometry import Volume
from laminoscan.geometry.tiles import Tile
from laminoscan.io.volume_file import LAYERS, add_volume, clear_outside, open_volume
from laminoscan.pipeline.chain import Result, copying, in_plate, judge_volume, plan_for, reconstructed, report_of
from laminoscan.pipeline.equipment import on_its_scanner
from laminoscan.pipeline.fields import PartTask
from laminoscan.pipeline.plan import Plan, check_disk, check_ready, plan_run, plan_whole
from laminoscan.pipeline.positions import inspect_positions, join_volumes, shared_and_own
from laminoscan.pipeline.prepare import open_corrected, prepare_scan
from laminoscan.prepared_scan import PreparedScan
from laminoscan.preprocessing.ahead import ReadAhead
from laminoscan.preprocessing.corrected import Corrected
from laminoscan.projector.backends import Backend
from laminoscan.recipe import LoadedRecipe
from laminoscan.recipe.file import ScanFiles
from laminoscan.results.wording import sentence

if TYPE_CHECKING:
    from laminoscan.results.report import Heading, Report


# Writes a judged scan's reports and publishes its result. Any thread may call it, once.
Publish = Callable[[OnProgress], Result]


def inspect_scan(
    loaded: LoadedRecipe, scan_path: Path, out_folder: Path, on_progress: OnProgress = ignore_progress, **options: Any
) -> Result:
    """`judge_scan`, and its result."""
    return judge_scan(loaded, scan_path, out_folder, on_progress, **options)(on_progress)


def judge_scan(
    loaded: LoadedRecipe,
    scan_path: Path,
    out_folder: Path,
    on_progress: OnProgress = ignore_progress,
    *,
    backend: Backend = "auto",
    memory_bytes: int | None = None,
    heading: "Heading | None" = None,
    workers: Workers | None = None,
    tiles: Sequence[Tile] | None = None,
    serves: Callable[[Path], bool] = lambda _: False,
    ahead: ReadAhead | None = None,
    rest_s: float = 0.0,
) -> Publish:
    """Judge a scan, in tiles if it needs more than `memory_bytes`. Its result will go to a new folder.

    `tiles` replace the plan's. A result in `out_folder` that `serves` as well by the end is returned in its place.
    None is published unless the scan's files stay as they are until it is complete, and for `rest_s` from now.
    """
    from laminoscan.results.files import VOLUME_NAME, write_reports
    from laminoscan.results.pictures import StoredVolume
    from laminoscan.results.report import checksum_and_time, read_report
    from laminoscan.results.seal import write_seal

    # The scan before left its images in reference cycles, which are too few objects to set off a collection.
    gc.collect(1)
    loaded = on_its_scanner(loaded, scan_path)
    if loaded.recipe.has_positions:
        task = PartTask(loaded, scan_path, out_folder, backend, memory_bytes)
        whole = inspect_positions(task, on_progress, heading, workers, serves)
        return lambda _: whole
    loaded = loaded.for_scan(scan_path)
    plan = plan_for(loaded, memory_bytes, workers)
    plan = plan if tiles is None else replace(plan, tiles=tuple(tiles))
    check_ready(loaded)
    files, rested_at = ScanFiles.of(loaded, scan_path), time.monotonic() + rest_s
    # The first steps leave a core idle.
    with ExitStack() as unpublished, ahead_of_need(checksum_and_time, files.images) as checksums:
        projections = open_corrected(loaded, scan_path, ahead)
        folder = unpublished.enter_context(new_folder(out_folder, projections.name, serves))
        stored_volumes = 1 + sum(len(detector.stored_volumes) for detector in loaded.recipe.detection.detectors)
        check_disk(loaded.grid, out_folder, stored_volumes)
        path = folder.temporary / VOLUME_NAME
        scan = prepare_scan(loaded, projections, on_progress, checks=plan.flags)
        with reconstructed(loaded, scan, plan, path, backend, workers, on_progress) as (account, volume):
            findings, notes, volumes = judge_volume(loaded.recipe, scan, volume, account, on_progress)
        del volume
        clear_outside(path, in_plate(scan, loaded.grid))
        for name in volumes:
            add_volume(path, name, volumes[name])
        layers, pending = volumes.get(LAYERS), unpublished.pop_all()

    def publish(on_progress: OnProgress) -> Result:
        with pending:
            with timed("Writing reports"):
                report = report_of(loaded, projections, scan, account, findings, notes, files, heading, checksums)
                with open_volume(path) as stored:
                    shown = StoredVolume(*stored, scan.thickness_mm(loaded.grid), layers)
                    write_reports(folder.temporary, report, shown, on_progress)
                write_seal(folder.temporary, loaded, tiles=plan.tiles)
            time.sleep(max(rested_at - time.monotonic(), 0))
            files.check_unchanged()
            loaded.check_unchanged()
        return Result(folder.final, report if folder.is_ours else read_report(folder.final), folder.is_ours)

    return publish


def inspect_opened(
    loaded: LoadedRecipe,
    projections: Corrected,
    on_progress: OnProgress = ignore_progress,
    *,
    backend: Backend = "auto",
) -> tuple[Volume, "Report"]:
    """Judge a scan that has no files, and write none."""
    plan = plan_whole(loaded)
    check_ready(loaded)
    scan = prepare_scan(loaded, projections, on_progress, checks=plan.flags)
    with reconstructed(loaded, scan, plan, None, backend, None, on_progress) as (account, volume):
        findings, notes, _ = judge_volume(loaded.recipe, scan, copying(volume), account, on_progress)
    whole = _with_thickness(volume, scan)
    np.multiply(whole.values, in_plate(scan, loaded.grid), out=whole.values)
    return whole, report_of(loaded, projections, scan, account, findings, notes)


def check(
    loaded: LoadedRecipe,
    scan_path: Path | None = None,
    on_progress: OnProgress = ignore_progress,
    *,
    memory_bytes: int | None = None,
) -> Plan:
    """Raise the `InputError` that a run would, reading every projection but computing nothing."""
    if scan_path and loaded.recipe.has_positions:
        return _check_positions(loaded, scan_path, on_progress, memory_bytes)
    loaded = on_its_scanner(loaded, scan_path).for_scan(scan_path) if scan_path else loaded
    plan = plan_run(loaded, memory_bytes)
    if scan_path is None:
        return plan
    check_ready(loaded)
    projections = open_corrected(loaded, scan_path)
    with timed("Reading projections"):
        for index in range(len(projections)):
            projections[index]
            on_progress(Progress("Reading projections", index + 1, len(projections)))
    barred = (f"This scan will not be accepted: {sentence(each)}." for each in projections.flags)
    return replace(plan, notes=(*plan.notes, *projections.notes, *barred), flags=plan.flags + projections.flags)


def _check_positions(loaded: LoadedRecipe, part: Path, on_progress: OnProgress, memory_bytes: int | None) -> Plan:
    plans = {
        each.scan: check(loaded.at(each), part / each.scan, on_progress, memory_bytes=memory_bytes)
        for each in loaded.positions_in(part)
    }
    flags = tuple(each.having(position=name) for name, plan in plans.items() for each in plan.flags)
    notes = shared_and_own({name: plan.notes for name, plan in plans.items()})
    return replace(next(iter(plans.values())), notes=notes, flags=flags)


def reconstruct_scan(
    loaded: LoadedRecipe,
    scan_path: Path,
    out_file: Path,
    on_progress: OnProgress = ignore_progress,
    *,
    backend: Backend = "auto",
    memory_bytes: int | None = None,
    workers: Workers | None = None,
) -> Path:
    """Write the scan's volume to a new file, in tiles if it needs more than `memory_bytes`."""
    if loaded.recipe.has_positions:
        return join_volumes(
            PartTask(loaded, scan_path, out_file.parent, backend, memory_bytes), out_file, on_progress, workers
        )
    loaded = loaded.for_scan(scan_path)
    plan = plan_for(loaded, memory_bytes, workers)
    files, projections = ScanFiles.of(loaded, scan_path), open_corrected(loaded, scan_path)
    with new_file(out_file) as temporary:
        check_disk(loaded.grid, out_file.parent)
        scan = prepare_scan(loaded, projections, on_progress)
        with reconstructed(loaded, scan, plan, temporary, backend, workers, on_progress, for_inspection=False):
            files.check_unchanged()
    return out_file


def reconstruct_opened(
    loaded: LoadedRecipe,
    projections: Corrected,
    on_progress: OnProgress = ignore_progress,
    *,
    backend: Backend = "auto",
) -> Volume:
    """The volume of a scan that has no files."""
    plan, scan = plan_whole(loaded), prepare_scan(loaded, projections, on_progress)
    with reconstructed(loaded, scan, plan, None, backend, None, on_progress, for_inspection=False) as (_, volume):
        return _with_thickness(volume, scan)


def _with_thickness(volume: Reconstructed, scan: PreparedScan) -> Volume:
    return replace(volume.whole(), thickness_mm=scan.thickness_mm(volume.grid))
