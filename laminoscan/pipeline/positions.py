"""One verdict for a part that takes several scans: each is searched by itself, and then all are joined."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from laminoscan._core.atomic import check_writable, new_file, new_folder, scratch_folder
from laminoscan._core.progress import OnProgress, Progress, timed
from laminoscan._core.workers import Workers, spread
from laminoscan.detection.protocol import Detectability, DetectionResult
from laminoscan.findings import Findings, Flag, ScanPosition, flag
from laminoscan.geometry.file import trajectory_table
from laminoscan.geometry.positions import Position, Stage
from laminoscan.geometry.slab import Slab
from laminoscan.io.selection import selected
from laminoscan.io.volume_file import add_faces, open_volume, read_layers
from laminoscan.pipeline.chain import Result, revision_of, whole_part
from laminoscan.pipeline.fields import VOLUME, KeptField, PartTask, read_field, work_on, work_on_pair
from laminoscan.pipeline.plan import check_disk, plan_run
from laminoscan.pipeline.slips import find_slips
from laminoscan.preprocessing.scan import scan_name
from laminoscan.recipe import LoadedRecipe
from laminoscan.recipe.file import ScanFiles

if TYPE_CHECKING:
    from laminoscan.detection.seams import Fields
    from laminoscan.geometry.faces import Faces
    from laminoscan.results.report import Heading, Report

_STAGE = "Inspecting the positions"
_MOST_OWN_NOTES = 24


@dataclass(frozen=True)
class _Joined:
    positions: Sequence[Position]
    folders: Sequence[Path]
    kept: Sequence[KeptField]
    fields: "Fields"
    placed_by: Sequence[str]
    faces: "Faces | None"


def inspect_positions(
    task: PartTask,
    on_progress: OnProgress,
    heading: "Heading | None",
    workers: Workers | None,
    serves: Callable[[Path], bool],
) -> Result:
    """The sound positions of a part that is not evaluable are kept, so that only the others are worked on again."""
    from laminoscan.results.files import VOLUME_NAME, write_reports
    from laminoscan.results.pictures import StoredVolume
    from laminoscan.results.report import read_report
    from laminoscan.results.seal import write_seal

    files, loaded = ScanFiles.of(task.loaded, task.part), task.loaded.for_scan(task.part)
    plan = plan_run(loaded, task.memory_bytes)
    with new_folder(task.out, scan_name(task.part), serves) as folder:
        joined = _joined(task, path := folder.temporary / VOLUME_NAME, on_progress, workers)
        with timed("Judging"):
            findings = _judged(loaded, joined, plan.flags)
        with timed("Writing reports"):
            report = _report(loaded, task.part, joined, findings, files, heading)
            thickness_mm = joined.faces.thickness_mm(joined.fields.grid) if joined.faces else None
            with open_volume(path) as stored:
                write_reports(
                    folder.temporary, report, StoredVolume(*stored, thickness_mm, read_layers(path)), on_progress
                )
            write_seal(folder.temporary, loaded, tiles=())
        files.check_unchanged()
        loaded.check_unchanged()
    sound = [kept for kept, each in zip(joined.folders, findings.positions, strict=True) if each.evaluable]
    task.forget(frozenset(sound if len(sound) < len(joined.folders) else ()))
    return Result(folder.final, report if folder.is_ours else read_report(folder.final), folder.is_ours)


def join_volumes(task: PartTask, out_file: Path, on_progress: OnProgress, workers: Workers | None) -> Path:
    """Write the whole part's volume to a new file."""
    ScanFiles.of(task.loaded, task.part)
    with new_file(out_file) as temporary, scratch_folder(out_file.parent) as scratch:
        _joined(replace(task, out=scratch), temporary, on_progress, workers)
    return out_file


def shared_and_own(notes: Mapping[str, Sequence[str]]) -> tuple[str, ...]:
    """What holds for every position once, and the rest under its position's name."""
    counts = Counter(note for own in notes.values() for note in set(own))
    shared = [note for note in next(iter(notes.values())) if counts[note] == len(notes)]
    return *shared, *(f"{name}: {note}" for name, own in notes.items() for note in own if note not in shared)


def _joined(task: PartTask, path: Path, on_progress: OnProgress, workers: Workers | None) -> _Joined:
    from laminoscan.detection.seams import Field, Fields
    from laminoscan.pipeline.stitching import grid_around, joined_faces, registered, write_joined

    recipe, grid, positions = task.loaded.recipe, task.loaded.grid, task.loaded.positions_in(task.part)
    check_disk(grid, path.parent, 2 * len(positions))
    folders = _worked_on(task, positions, on_progress, workers)
    with timed("Joining the positions"):
        kept, files = list(map(read_field, folders)), [each / VOLUME for each in folders]
        fields = [Field(each.scan, grid, 1 / recipe.turn, complex(*each.centre_mm or ())) for each in positions]
        if recipe.board:
            placements = [next((r.placement for r in each.results if r.placement), None) for each in kept]
            fields = [
                replace(field, scale=1 / placed[0], shift_mm=-placed[1] / placed[0]) if placed else field
                for field, placed in zip(fields, placements, strict=True)
            ]
            placed_by = ["design" if each else "stage" for each in placements]
        else:
            usable = [
                file if _is_evaluable(each.record.flags) else None for file, each in zip(files, kept, strict=True)
            ]
            moves = [each.record.off_stage_mm for each in kept]
            fields = [replace(f, shift_mm=f.shift_mm + (move or 0)) for f, move in zip(fields, moves, strict=True)]
            fields, tied = registered(fields, usable, (recipe.stage or Stage()).most_error_mm(grid))
            placed_by = [
                "overlap" if each else "edges" if move else "stage" for each, move in zip(tied, moves, strict=True)
            ]
        whole = Fields(fields, grid_around(fields))
        beside = [name for detector in recipe.detection.detectors for name in detector.stored_volumes]
        write_joined(path, whole, files, beside, on_progress)
        if faces := joined_faces([each.faces for each in kept], whole):
            add_faces(path, faces, whole.grid)
    return _Joined(positions, folders, kept, whole, placed_by, faces)


def _worked_on(
    task: PartTask, positions: Sequence[Position], on_progress: OnProgress, workers: Workers | None
) -> list[Path]:
    folders: dict[int, Path] = {}

    def tick(_: Progress | None = None) -> None:
        on_progress(Progress(_STAGE, len(folders), len(positions)))

    check_writable(task.out)
    if workers is None:
        for index, position in enumerate(positions):
            folders[index] = work_on(task, position, tick)
    else:
        own = replace(task, memory_bytes=workers.memory_bytes or task.memory_bytes)
        with closing(spread(workers, work_on_pair, [(own, each) for each in positions], tick)) as ended:
            for index, future in ended:
                folders[index] = future.result()
    tick()
    return [folders[index] for index in range(len(positions))]


def _is_evaluable(flags: Sequence[Flag]) -> bool:
    from laminoscan.acceptance.validity import invalidates

    return not any(map(invalidates, flags))


def _judged(loaded: LoadedRecipe, joined: _Joined, of_recipe: Sequence[Flag]) -> Findings:
    from laminoscan.acceptance.blind_spots import blind_spots
    from laminoscan.acceptance.extent import gaps_on_a_board
    from laminoscan.acceptance.verdict import judge
    from laminoscan.acceptance.zones import Zones
    from laminoscan.detection import seams
    from laminoscan.io.design.reading import design_of

    recipe, fields, settings = loaded.recipe, joined.fields, loaded.recipe.detection
    by_detector = list(zip(*(each.results for each in joined.kept), strict=True))
    results = {d: seams.joined(own, fields) for d, own in zip(settings.detectors, by_detector, strict=True)}
    flags = [*of_recipe, *_differing(by_detector[0], fields, loaded)]
    for kept, field in zip(joined.kept, fields.fields, strict=True):
        flags += [seams.from_position(each, field) for each in kept.record.flags if each not in of_recipe]
    design = design_of(recipe.board, loaded.memo) if recipe.board else None
    seen = [replace(r, detectability=_usual(own)) for r, own in zip(results.values(), by_detector, strict=True)]
    whole, uncovered = whole_part(recipe, design, [each.area for each in fields.fields], seen)
    if design and recipe.board and "solder-joints" in settings.modes:
        held = [{name for result in each.results for name in result.joint_names} for each in joined.kept]
        flagged = {name for result in results.values() for each in result.flags for name in each.joints}
        flags += gaps_on_a_board(design, recipe.board.components, held, flagged)
    findings = judge(
        results,
        settings,
        recipe.rule,
        recipe.zone,
        (*flags, *uncovered),
        grid=fields.grid,
        shape=joined.faces or Slab.of(recipe.part),
        geometry=selected(loaded.geometry, recipe.scan),
        whole=whole,
        field_grid=loaded.grid,
    )
    # The whole is as poor as its poorest field. Each is asked by itself, to tell which to scan again.
    poor = {each.code for each in findings.flags if "position" not in each.values and not _is_evaluable([each])}
    rules = [rule for rule in recipe.rule if rule.zone is None]

    def is_evaluable(name: str, kept: KeptField) -> bool:
        own = (
            each.code
            for detector, result in zip(settings.detectors, kept.results, strict=True)
            if poor and result.detectability.inspected_mm3
            for each in blind_spots(detector, result, settings, rules, Zones((), loaded.grid))
        )
        return _is_evaluable([each for each in findings.flags if each.values.get("position") == name]) and not poor & {
            *own
        }

    positions = (
        ScanPosition(
            scan=position.scan,
            stage_mm=position.centre_mm,
            centre_mm=(field.shift_mm.real, field.shift_mm.imag),
            placed_by=placed_by,
            area_mm=field.area,
            evaluable=is_evaluable(position.scan, kept),
            notes=kept.record.scan.notes,
        )
        for position, field, kept, placed_by in zip(
            joined.positions, fields.fields, joined.kept, joined.placed_by, strict=True
        )
    )
    return findings.model_copy(update={"positions": tuple(positions)})


def _usual(results: Sequence[DetectionResult]) -> Detectability:
    """With the mean share that the fields did not show."""
    percent = float(np.mean([each.detectability.uninspected_percent for each in results]))
    return replace(results[0].detectability, uninspected_percent=percent)


def _differing(results: Sequence[DetectionResult], fields: "Fields", loaded: LoadedRecipe) -> Iterator[Flag]:
    """Each field finds its own sound level, so a flaw that fills one shows only beside the others."""
    settings = loaded.recipe.detection
    levels = {
        f.name: r.attenuation_per_mm
        for f, r in zip(fields.fields, results, strict=True)
        if r.detectability.inspected_mm3
    }
    if settings.detectors[0].one_material and levels and (usual := float(np.median(list(levels.values())))) > 0:
        for name, level in levels.items():
            if (off_percent := 100 * abs(level / usual - 1)) > settings.min_contrast_percent:
                yield flag("position-differs", off_percent=off_percent, position=name)


def _report(
    loaded: LoadedRecipe, part: Path, joined: _Joined, findings: Findings, files: ScanFiles, heading: "Heading | None"
) -> "Report":
    from laminoscan.results.report import make_report

    records = [each.record for each in joined.kept]
    longest = max(len(each.residuals) for each in records)
    residuals = np.array([each.residuals for each in records if len(each.residuals) == longest], float)
    notes = shared_and_own({each.scan.name: each.scan.notes for each in records})
    if len(notes) > _MOST_OWN_NOTES:
        notes = *notes[:_MOST_OWN_NOTES], "report.json has the notes on every position."
    if unplaced := [each.scan for each in findings.positions if each.placed_by == "stage" and len(records) > 1]:
        why = "The design does not fit" if loaded.recipe.board else "No detail in the overlaps tells the place of"
        notes = f"{why} {', '.join(unplaced)}, so the stage's values are kept.", *notes
    report = make_report(
        findings,
        recipe=loaded.recipe.model_dump(mode="json") | {"reconstruction": records[0].reconstruction},
        geometry=trajectory_table(loaded.trajectory),
        grid=joined.fields.grid,
        scan_name=scan_name(part),
        scan_path=part,
        scan_files=files.of_geometry,
        scan_stamp=files.stamp,
        scan_notes=(*find_slips(loaded).warnings, *notes),
        heading=heading,
        system_checks=loaded.system_checks,
        backend=records[0].backend,
        used_geometry=selected(loaded.geometry, loaded.recipe.scan),
        field_grid=loaded.grid,
        residuals=np.sqrt((residuals**2).mean(0)).tolist(),
        revision=revision_of(loaded),
    )
    checksums = report.scan.sha256 | {name: value for each in records for name, value in each.scan.sha256.items()}
    date = max((each.scan.date for each in records if each.scan.date), default=None)
    return report.model_copy(update={"scan": report.scan.model_copy(update={"sha256": checksums, "date": date})})
