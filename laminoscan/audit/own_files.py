"""A result's own files and its decisions."""

import re
from pathlib import Path

from laminoscan.audit.checks import Check, fault_of, state_of
from laminoscan.audit.places import is_file
from laminoscan.errors import InputError
from laminoscan.ground.words import counted
from laminoscan.report import decisions
from laminoscan.report.model import Report
from laminoscan.report.seal import SEAL_NAME, USUAL_FILES, Seal

_EXPORT = re.compile(r".*(\.html?|\.pdf|\.tiff?|-diconde(-\d+)?)", re.IGNORECASE | re.DOTALL)
# Left by file managers, and by a spreadsheet that has a file open.
_LITTER = re.compile(r"(\.|~\$).*|thumbs\.db|desktop\.ini", re.IGNORECASE | re.DOTALL)


def check_sealed(folder: Path, seal: Seal) -> Check:
    faults = {name: fault for name, file in seal.files.items() if (fault := fault_of(folder / name, file.sha256))}
    known = {*seal.files, SEAL_NAME, decisions.FOLDER}
    others = [path for path in sorted(folder.iterdir()) if path.name not in known and not _LITTER.fullmatch(path.name)]
    strays = [path for path in others if not _is_export(path)]
    details = (
        *(f"{name}: {fault}" for name, fault in faults.items()),
        *(f"{path.name}: was not written with this result" for path in strays),
        *(f"{path.name}: taken for a later export, which has no checksum" for path in others if path not in strays),
    )
    if strays or {*faults.values()} - {"unreadable"}:
        return Check("result", "differs", "the folder is not as it was written", details)
    if faults:
        return Check("result", "unchecked", f"{counted(len(faults), 'file')} cannot be read", details)
    return Check("result", "holds", f"all {len(seal.files)} files match their checksums", details)


def check_unsealed(folder: Path, report: Report | None) -> Check:
    names = [*USUAL_FILES, *(["joints.csv"] if report and report.joints else [])]
    summary = f"its files have no checksums: it is older than {SEAL_NAME}, or has lost that file"
    missing = tuple(f"{name}: missing" for name in names if not is_file(folder / name))
    return Check("result", "unchecked", summary, missing)


def check_decisions(folder: Path, report: Report) -> Check | None:
    """None if nothing was decided."""
    try:
        found = decisions.read_decisions(folder, report)
    except InputError as error:
        return Check("decisions", state_of(error), "the chain cannot be followed", (str(error),))
    if not found.records:
        return None
    summary = f"the chain of {counted(len(found.records), 'decision')} is unbroken"
    last = found.records[-1]
    what = f"defect {last.defect_id} {last.word}" if isinstance(last, decisions.DefectDecision) else last.word
    return Check("decisions", "holds", summary, (f"the last, which no checksum covers: {what}, by {last.name}",))


def _is_export(path: Path) -> bool:
    return bool(_EXPORT.fullmatch(path.name)) or any(path.rglob("*.dcm"))
