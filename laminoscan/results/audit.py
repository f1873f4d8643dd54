"""A result's own files, its recipe's and its scan's, against the checksums that were taken of them."""

import os
import posixpath
import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Literal

from laminoscan._core.text import counted
from laminoscan._core.threads import in_threads
from laminoscan.errors import InputError
from laminoscan.io.settings import ScanSettings
from laminoscan.preprocessing.scan import open_scan
from laminoscan.recipe import load_recipe
from laminoscan.recipe.contents import Contents, as_bytes, comes_with_scan, content_of
from laminoscan.recipe.history import Revision, numbers, read_saved
from laminoscan.results import decisions
from laminoscan.results.report import Report
from laminoscan.results.seal import SEAL_NAME, USUAL_FILES, Seal, measure

# "edited" is a recipe's normal fate, and "skipped" was asked for. Neither fails an audit.
State = Literal["holds", "edited", "skipped", "unchecked", "differs"]
Subject = Literal["result", "decisions", "scan", "recipe", "rerun"]
_Fault = Literal["changed", "missing", "unreadable"]

# Unlike Path's methods, these never raise, whatever the stored name and the permissions.
is_file, exists = os.path.isfile, os.path.exists

_EXPORT = re.compile(r".*(\.html?|\.pdf|\.tiff?|-(diconde|nrrd|vgi)(-\d+)?)", re.IGNORECASE | re.DOTALL)
# Left by file managers, and by a spreadsheet that has a file open.
_LITTER = re.compile(r"(\.|~\$).*|thumbs\.db|desktop\.ini", re.IGNORECASE | re.DOTALL)

_LOGO = "recipe.report.logo"

_SUMMARIES: dict[State, str] = {
    "differs": "a file has changed, and nothing shows that this was meant",
    "unchecked": "a file that a repeat needs cannot be read. If the recipe has moved, say where with --recipe",
    "edited": "edited or removed since, which is normal for a recipe",
}


@dataclass(frozen=True)
class Check:
    subject: Subject
    state: State
    summary: str
    details: tuple[str, ...] = ()


@dataclass(frozen=True)
class Audit:
    result: Path
    checks: tuple[Check, ...]
    bit_identical: bool | None = None  # None without a rerun
    rerun_folder: Path | None = None  # if it was kept

    @property
    def state(self) -> State:
        states = {check.state for check in self.checks}
        return "differs" if "differs" in states else "unchecked" if "unchecked" in states else "holds"


@dataclass(frozen=True)
class RecipeFiles:
    check: Check
    # What a repeat needs, by role: the file, or its content from the recipe's history, or None if it is lost.
    sources: dict[str, Path | bytes | None] = field(default_factory=dict)


def check_sealed(folder: Path, seal: Seal) -> Check:
    faults = {name: fault for name, file in seal.files.items() if (fault := _fault_of(folder / name, file.sha256))}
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
    what = f"indication {last.defect_id} {last.word}" if isinstance(last, decisions.IndicationDecision) else last.word
    return Check("decisions", "holds", summary, (f"the last, which no checksum covers: {what}, by {last.name}",))


def check_recipe(report: Report, seal: Seal | None, given: Path | None) -> RecipeFiles:
    """`given` is where the recipe is now."""
    used = str((report.revision or {}).get("checksum") or "")
    if seal is None:
        return RecipeFiles(_check_unsealed_recipe(used, given))
    paths = _input_paths(seal, given)
    faults = {role: fault for role, path in paths.items() if (fault := _fault_of(path, seal.inputs[role].sha256))}
    now, problem = _revision(paths.get("recipe"))
    if now and now.checksum == used:  # the same text, whatever its line ends and encoding
        faults = {role: fault for role, fault in faults.items() if fault != "changed" or not _is_text(paths[role])}
    kept = _kept_contents(paths.get("recipe"), used) if faults else {}
    revised = bool(now and now.number is not None and now.checksum != used)
    # A recipe fails to load as well when a file is merely gone.
    broken = problem if {*faults.values()} == {"changed"} else None
    states = {role: _input_state(role, fault, revised, bool(broken)) for role, fault in faults.items()}
    details = [f"{paths[role]}: {fault}" for role, fault in faults.items()] + ([broken] if broken else [])
    if now and used and now.checksum != used:  # also if it was edited between being loaded and the seal
        states.setdefault("recipe", "edited")
        was = (report.revision or {}).get("label")
        details += [f"the result is from {was}; the recipe is now at {now.label}"] if was != now.label else []
    sources: dict[str, Path | bytes | None] = {
        role: path if role not in faults else as_bytes(kept[role]) if role in kept else None
        for role, path in paths.items()
        if _is_needed(role)
    }
    details += [f"its history keeps the earlier {paths[role].name}" for role in sources.keys() & faults & kept.keys()]
    for state, summary in _SUMMARIES.items():
        if state in states.values():
            return RecipeFiles(Check("recipe", state, summary, tuple(details)), sources)
    summary = f"{counted(len(paths), 'file')} checked, and none changed" if paths else "it came from no file"
    return RecipeFiles(Check("recipe", "holds", summary), sources)


def find_scan(report: Report, given: Path | None) -> Path:
    """A scan that was one file may be given by the folder that holds it."""
    old = portable(report.scan.path)
    if given and _was_one_file(report) and is_file(given / old.name):
        return given / old.name
    return given or _local(old)


def check_scan(report: Report, seal: Seal | None, path: Path) -> Check:
    if not exists(path):
        cure = "Say where it is with --scan, or leave it out with --result-only"
        return Check("scan", "unchecked", f"it is no longer at {path}. {cure}")
    if not (files := _scan_files(report, seal, path)):
        return Check("scan", "unchecked", "the report holds no checksums of it")
    found = in_threads(lambda file: _fault_of(file, files[file]), list(files))
    faults = {file: fault for file, fault in zip(files, found, strict=True) if fault}
    details = tuple(f"{file}: {fault}" for file, fault in faults.items())
    if {*faults.values()} - {"unreadable"}:
        return Check("scan", "differs", f"not as inspected in {len(faults)} of its {len(files)} files", details)
    if faults:
        return Check("scan", "unchecked", f"{len(faults)} of its {len(files)} files cannot be read", details)
    matched = f"{counted(len(files), 'file')} in {path} checked, and none changed"
    try:
        settings, views, shape = _how_it_was_read(report, seal)
    except (ValueError, LookupError, TypeError):
        return Check("scan", "unchecked", f"{matched}, but the report says too little to look for added images")
    try:
        scans = [path / each.scan for each in report.positions] or [path]
        used = [file for each in scans for file in open_scan(each, settings, views, shape).files]
    except InputError as error:
        return Check("scan", "differs", f"{matched}, but it no longer opens as it did", (str(error),))
    known = set(map(os.path.realpath, files))
    if added := tuple(f"{file}: added" for file in used if os.path.realpath(file) not in known):
        return Check("scan", "differs", f"a run would now use {counted(len(added), 'more file')}", added)
    return Check("scan", "holds", matched)


def state_of(error: InputError) -> State:
    """A file of a later release, or one that may not be read, need not be damaged."""
    return "unchecked" if str(error).endswith(("Upgrade laminoscan.", "permissions.")) else "differs"


def portable(stored: str) -> PurePosixPath:
    """With the bytes that `report.json` had to spell out put back, and with forward slashes."""
    text = re.sub(r"\\u(dc[89a-f][0-9a-f])", lambda match: chr(int(match[1], 16)), stored)
    return PurePosixPath(PureWindowsPath(text).as_posix() if re.match(r"[A-Za-z]:\\|\\\\", text) else text)


def _local(path: PurePosixPath) -> Path:
    """By its text: from its parts, Python 3.11 would make `D:scans` of `D:/scans`."""
    return Path(str(path))


def moved(stored: str, old_folder: PurePosixPath, new_folder: Path) -> Path:
    """A file goes along with its folder. One outside it is looked for in the same relation, then where it was."""
    path = portable(stored)
    if not (path.is_absolute() or PureWindowsPath(path).drive):
        return new_folder / path
    along = new_folder / posixpath.relpath(PurePosixPath("/", path), PurePosixPath("/", old_folder))
    return along if path.is_relative_to(old_folder) or exists(along) or not exists(_local(path)) else _local(path)


def _fault_of(path: Path, sha256: str) -> _Fault | None:
    try:
        return None if path.is_file() and measure(path).sha256 == sha256 else "changed" if path.exists() else "missing"
    except OSError:
        return "unreadable"


def _is_export(path: Path) -> bool:
    return bool(_EXPORT.fullmatch(path.name)) or any(path.rglob("*.dcm"))


def _is_needed(role: str) -> bool:
    """The result keeps the recipe, the geometry and the logo itself."""
    return role.startswith("recipe.") and role != _LOGO


def _is_text(path: Path) -> bool:
    return isinstance(content_of(path), str)


def _input_state(role: str, fault: _Fault, revised: bool, broken: bool) -> State:
    if fault == "unreadable":
        return "unchecked"
    if revised:
        return "edited"
    if _is_needed(role):
        return "differs" if fault == "changed" else "unchecked"
    return "differs" if broken else "edited"


def _input_paths(seal: Seal, given: Path | None) -> dict[str, Path]:
    with_scan = comes_with_scan(str(seal.recipe.get("geometry")))
    stored = {role: file.path for role, file in seal.inputs.items() if not (with_scan and role.startswith("geometry"))}
    if given is None or "recipe" not in stored:
        return {role: _local(portable(path)) for role, path in stored.items()}
    old = portable(stored["recipe"]).parent
    return {role: moved(path, old, given.parent) for role, path in stored.items()} | {"recipe": given}


def _revision(path: Path | None) -> tuple[Revision | None, str | None]:
    """What the recipe is today, or why it does not load."""
    try:
        return load_recipe(path).revision if path and is_file(path) else None, None
    except InputError as error:
        return None, str(error)


def _kept_contents(path: Path | None, checksum: str) -> Contents:
    if not (path and path.name and checksum):
        return {}
    with suppress(InputError):
        for number in reversed(numbers(path)):
            if (saved := read_saved(path, number)).checksum == checksum:
                return saved.contents
    return {}


def _check_unsealed_recipe(used: str, given: Path | None) -> Check:
    if not used:
        return Check("recipe", "unchecked", "the result holds no checksum of it")
    now, problem = _revision(given)
    if now is None:
        return Check("recipe", "unchecked", problem or "the result does not say where it is. Name it with --recipe")
    if now.checksum == used:
        return Check("recipe", "holds", f"{given} and its files match the report's checksum")
    return Check("recipe", "unchecked", f"{given} or a file of it has changed, and the result cannot tell which")


def _was_one_file(report: Report) -> bool:
    return portable(report.scan.path).name in {str(portable(name)) for name in report.scan.sha256}


def _scan_files(report: Report, seal: Seal | None, path: Path) -> dict[Path, str]:
    """Each file's checksum, by where it should be now."""
    old, checksums = portable(report.scan.path), dict(report.scan.sha256)
    if seal and comes_with_scan(str(seal.recipe.get("geometry"))):
        checksums |= {file.path: file.sha256 for role, file in seal.inputs.items() if role.startswith("geometry.")}
    if not is_file(path):
        return {moved(name, old, path): checksum for name, checksum in checksums.items()}
    files = {moved(name, old.parent, path.parent): checksum for name, checksum in checksums.items()}
    return {path if file == path.parent / old.name else file: checksum for file, checksum in files.items()}


def _how_it_was_read(report: Report, seal: Seal | None) -> tuple[ScanSettings, int, tuple[int, int]]:
    recipe, geometry = (seal.recipe, seal.geometry) if seal else (report.recipe, report.geometry)
    views = len(seal.vectors) if seal and seal.vectors else int(geometry["views"])
    shape = int(geometry["detector"]["rows"]), int(geometry["detector"]["columns"])
    return ScanSettings.model_validate(recipe.get("scan", {})), views, shape
