"""A result's scan against the checksums that were taken of it."""

import os
from pathlib import Path

from laminoscan.audit.checks import Check, fault_of
from laminoscan.audit.places import exists, is_file, moved, portable
from laminoscan.errors import InputError
from laminoscan.ground.threads import in_threads
from laminoscan.ground.words import counted
from laminoscan.recipe.finding import comes_with_scan
from laminoscan.report.model import Report
from laminoscan.report.seal import Seal
from laminoscan.scan.opening import open_scan
from laminoscan.scan.settings import ScanSettings


def find_scan(report: Report, given: Path | None) -> Path:
    """A scan that was one file may be given by the folder that holds it."""
    old = portable(report.scan.path)
    if given and _was_one_file(report) and is_file(given / old.name):
        return given / old.name
    return given or Path(old)


def check_scan(report: Report, seal: Seal | None, path: Path) -> Check:
    if not exists(path):
        cure = "Say where it is with --scan, or leave it out with --result-only"
        return Check("scan", "unchecked", f"it is no longer at {path}. {cure}")
    if not (files := _files(report, seal, path)):
        return Check("scan", "unchecked", "the report holds no checksums of it")
    found = in_threads(lambda file: fault_of(file, files[file]), list(files))
    faults = {file: fault for file, fault in zip(files, found, strict=True) if fault}
    details = tuple(f"{file}: {fault}" for file, fault in faults.items())
    if {*faults.values()} - {"unreadable"}:
        return Check("scan", "differs", f"not as inspected in {len(faults)} of its {len(files)} files", details)
    if faults:
        return Check("scan", "unchecked", f"{len(faults)} of its {len(files)} files cannot be read", details)
    matched = f"{counted(len(files), 'file')} in {path} checked, and none changed"
    try:
        settings, views, shape = _reading(report, seal)
    except (ValueError, LookupError, TypeError):
        return Check("scan", "unchecked", f"{matched}, but the report says too little to look for added images")
    try:
        used = open_scan(path, settings, views, shape).files
    except InputError as error:
        return Check("scan", "differs", f"{matched}, but it no longer opens as it did", (str(error),))
    known = set(map(os.path.realpath, files))
    if added := tuple(f"{file}: added" for file in used if os.path.realpath(file) not in known):
        return Check("scan", "differs", f"a run would now use {counted(len(added), 'more file')}", added)
    return Check("scan", "holds", matched)


def _was_one_file(report: Report) -> bool:
    return portable(report.scan.path).name in {str(portable(name)) for name in report.scan.sha256}


def _files(report: Report, seal: Seal | None, path: Path) -> dict[Path, str]:
    """Each file's checksum, by where it should be now."""
    old, checksums = portable(report.scan.path), dict(report.scan.sha256)
    if seal and comes_with_scan(str(seal.recipe.get("geometry"))):
        checksums |= {file.path: file.sha256 for role, file in seal.inputs.items() if role.startswith("geometry.")}
    if not is_file(path):
        return {moved(name, old, path): checksum for name, checksum in checksums.items()}
    files = {moved(name, old.parent, path.parent): checksum for name, checksum in checksums.items()}
    return {path if file == path.parent / old.name else file: checksum for file, checksum in files.items()}


def _reading(report: Report, seal: Seal | None) -> tuple[ScanSettings, int, tuple[int, int]]:
    recipe, geometry = (seal.recipe, seal.geometry) if seal else (report.recipe, report.geometry)
    views = len(seal.vectors) if seal and seal.vectors else int(geometry["views"])
    shape = int(geometry["detector"]["rows"]), int(geometry["detector"]["columns"])
    return ScanSettings.model_validate(recipe.get("scan", {})), views, shape
