"""The whole audit of one result."""

import os
from pathlib import Path

from laminoscan.audit.checks import Audit, Check, Subject, state_of
from laminoscan.audit.own_files import check_decisions, check_sealed, check_unsealed
from laminoscan.audit.places import is_file
from laminoscan.audit.recipe_files import check_recipe
from laminoscan.audit.scan_files import check_scan, find_scan
from laminoscan.errors import InputError
from laminoscan.ground.progress import OnProgress, ignore_progress
from laminoscan.report.model import Report, read_report
from laminoscan.report.seal import SEAL_NAME, USUAL_FILES, Seal, read_seal


def results_at(path: Path) -> list[Path]:
    """The result that `path` is or is a file of, or else the results in that folder."""
    if is_file(path) and path.name in (SEAL_NAME, *USUAL_FILES):
        return [path.parent]
    try:
        entries = sorted(path.iterdir())
    except OSError as error:
        raise InputError(f"{path}: cannot be opened as a result ({error.strerror}). Name a result's folder.") from None
    if any(entry.name in (SEAL_NAME, "report.json", "volume.h5") for entry in entries):
        return [path]
    if found := [entry for entry in entries if not entry.name.startswith(".") and _has_any_file(entry)]:
        return found
    if _has_any_file(path):
        return [path]
    raise InputError(f"{path}: holds no result. Name a folder that laminoscan run wrote.")


def verify_result(
    folder: Path,
    on_progress: OnProgress = ignore_progress,
    *,
    scan: Path | None = None,
    recipe: Path | None = None,
    result_only: bool = False,
    repeat: bool = False,
    out: Path | None = None,
    memory_bytes: int | None = None,
) -> Audit:
    """`scan` and `recipe` say where these have moved to. Nothing is written but a repeat, which `out` keeps."""
    report, seal, own = _open(folder)
    inputs: tuple[Subject, ...] = ("scan", "recipe")
    checks = [own]
    if report and (decided := check_decisions(folder, report)):
        checks.append(decided)
    if result_only:
        return Audit(folder, (*checks, *(Check(subject, "skipped", "not checked, as asked") for subject in inputs)))
    if report is None:
        inputs += ("rerun",) if repeat else ()
        return Audit(folder, (*checks, *(Check(subject, "unchecked", "this needs report.json") for subject in inputs)))
    scan_path, files = find_scan(report, scan), check_recipe(report, seal, recipe)
    checks += [scanned := check_scan(report, seal, scan_path), files.check]
    if not repeat:
        return Audit(folder, tuple(checks))
    if scanned.state != "holds":
        return Audit(folder, (*checks, Check("rerun", "unchecked", "it needs the scan as it was inspected")))
    for place in (folder, scan_path):
        if out and out.resolve().is_relative_to(place.resolve()):
            raise InputError(f"{out}: lies in {place}, which an audit must leave as it is. Choose another place.")
    from laminoscan.audit.rerun import rerun

    done = rerun(folder, report, seal, scan_path, files.sources, on_progress, out=out, memory_bytes=memory_bytes)
    return Audit(folder, (*checks, done.check), done.bit_identical, done.folder)


def _has_any_file(folder: Path) -> bool:
    return any(os.path.lexists(folder / name) for name in (SEAL_NAME, *USUAL_FILES))


def _open(folder: Path) -> tuple[Report | None, Seal | None, Check]:
    report, seal, errors = None, None, []
    try:
        if not is_file(path := folder / "report.json"):
            raise InputError(f"{path}: is missing. Restore it from a copy.")
        report = read_report(path)
    except InputError as error:
        errors.append(error)
    try:
        seal = read_seal(folder)
    except InputError as error:
        errors.append(error)
    own = check_sealed(folder, seal) if seal else check_unsealed(folder, report)
    if not errors:
        return report, seal, own
    # A seal tells whether a report that does not open was changed.
    damaged = own.state == "differs" or (not seal and any(state_of(error) == "differs" for error in errors))
    summary = "the folder is not as it was written" if damaged else "a file of it cannot be opened"
    return (
        report,
        seal,
        Check("result", "differs" if damaged else "unchecked", summary, (*own.details, *map(str, errors))),
    )
