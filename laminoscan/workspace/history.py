"""Find results, sum each up in a line, and hand one over. Asking again reads only the files that have changed."""

import hashlib
import os
import time
from collections.abc import Container, Iterator
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta
from itertools import count
from pathlib import Path
from typing import Any

from laminoscan._core.places import preference, remember, state_folder
from laminoscan.errors import InputError
from laminoscan.findings import Verdict, word_for
from laminoscan.results.decisions import FOLDER, Decisions, SignedVerdict, read_decisions
from laminoscan.results.report import read_report

# The operator's folder may be a home folder or a whole drive.
_DEEPEST = 5
_NOT_SEARCHED = {"node_modules", "site-packages", "__pycache__", "AppData"}
# FAT keeps times to 2 s, so a file this fresh may change again without its time showing it.
_SETTLED_NS = 2_500_000_000
_EARLIEST_S = 2 * 86_400  # Windows gives no local time within a day of 1970
_REASONS_KEPT = 8
_CHECKED_IN_A_QUICK_LOOK = 200

_Stamp = tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class ResultEntry:
    folder: Path
    part: str
    recipe: str
    created: datetime  # of the folder, if the report cannot be read
    verdict: Verdict | None  # the automatic one; None if the report cannot be read
    defects: int
    signed: SignedVerdict | None  # None also if the signature is stale
    problem: str | None
    revision: str = ""
    reasons: tuple[str, ...] = ()
    decisions: Decisions = Decisions()  # noqa: RUF009
    serial: str = ""
    order: str = ""
    operator: str = ""
    scan: str = ""  # its path
    evaluable: bool = True

    @property
    def verdict_word(self) -> str | None:
        return self.verdict and word_for(self.verdict, self.evaluable)


@dataclass(frozen=True)
class Filter:
    words: str = ""  # each must be in the part, serial, order, recipe, folder's name, date, operator or signer
    days: int | None = None  # 1 is today
    verdict: str | None = None  # automatic or signed, "not evaluable" (which is a review too) or "broken"
    signed: bool | None = None

    def apply(self, entries: list[ResultEntry]) -> list[ResultEntry]:
        words = self.words.casefold().split()
        since = date.today() - timedelta(self.days - 1) if self.days else None
        return [
            entry
            for entry in entries
            if self.verdict in (None, entry.verdict, entry.verdict_word, entry.signed, entry.problem and "broken")
            and self.signed in (None, entry.signed is not None)
            and (since is None or entry.created.date() >= since)
            and (not words or _has_words(entry, words))
        ]


@dataclass(frozen=True)
class ExportFormat:
    label: str
    words: str
    word_in_name: str
    suffixes: tuple[str, ...]  # the first is the usual one; a folder has none

    @property
    def suffix(self) -> str:
        return self.suffixes[0] if self.suffixes else ""


FORMS = {
    "pdf": ExportFormat("PDF", "The report in pages, to print and file.", "report", (".pdf",)),
    "html": ExportFormat("HTML", "The report as a web page.", "report", (".html", ".htm")),
    "tiff": ExportFormat("TIFF", "The volume as one stack of slices.", "volume", (".tif", ".tiff")),
    "diconde": ExportFormat("DICONDE", "The volume and its indications, in a new folder.", "diconde", ()),
    "nrrd": ExportFormat("NRRD", "Likewise, for Fiji and ParaView.", "nrrd", ()),
    "vgi": ExportFormat("VGI", "Likewise, as raw files for VGSTUDIO.", "vgi", ()),
}

_entries: dict[str, tuple[_Stamp, ResultEntry]] = {}
_listings: dict[str, tuple[int, list[str] | None]] = {}
_quick_looks = count()


def remember_output(folder: Path) -> None:
    """Have `results_in` search this folder too. Each has a file of its own, so two runs cannot lose one."""
    path = os.path.realpath(folder)
    remember(f"output-{hashlib.sha256(os.fsencode(path)).hexdigest()[:16]}", path)


def remembered_outputs() -> list[Path]:
    paths = (preference(path.stem) for path in state_folder().glob("output-*.json"))
    return [Path(path) for path in paths if isinstance(path, str)]


def results_in(folder: Path, quick: bool = False, elsewhere: bool = True) -> list[ResultEntry]:
    """The results under this folder and, with `elsewhere`, in every remembered output folder, newest first.

    A `quick` look finds every new result, but the known ones take turns to be checked for changes.
    """
    trusted = _out_of_turn() if quick else {}
    roots = [(os.path.realpath(folder), _DEEPEST), *((str(path), 1) for path in remembered_outputs() if elsewhere)]
    found = {path for root, depth in roots for path in _result_folders(root, depth, trusted)}
    entries = (trusted.get(path) or _entry(path) for path in found)
    return sorted(entries, key=lambda entry: (entry.created.timestamp(), entry.folder.name), reverse=True)


def form_of(place: Path, otherwise: str = "html") -> str:
    """The form that a new file's name asks for."""
    asked = (name for name, form in FORMS.items() if place.suffix.lower() in form.suffixes and not place.is_dir())
    return next(asked, otherwise)


def free_name(result_folder: Path, folder: Path, form: str) -> Path:
    stem, suffix = f"{result_folder.resolve().name}-{FORMS[form].word_in_name}", FORMS[form].suffix
    paths = (folder / f"{stem}{f'-{number}' if number > 1 else ''}{suffix}" for number in count(1))
    return next(path for path in paths if not os.path.lexists(path))


def export_as(form: str, result_folder: Path, place: Path) -> Path:
    """`place` is the new file or folder, or a folder that exists and will hold it. Gives the path written."""
    path = free_name(result_folder, place, form) if place.is_dir() else place
    if (chosen := FORMS[form]).suffixes and path.suffix.lower() not in chosen.suffixes:
        raise InputError(f"{path}: for {chosen.label}, end the name in {chosen.suffix}, or name an existing folder.")
    if form == "tiff":
        from laminoscan.results.tiff import export_tiff

        return export_tiff(result_folder, path)
    if form == "diconde":
        from laminoscan.results.diconde import export_diconde

        return export_diconde(result_folder, path)
    if form in ("nrrd", "vgi"):
        from laminoscan.results.voxel_files import export_voxels

        return export_voxels(result_folder, path, "nrrd" if form == "nrrd" else "vgi")
    from laminoscan.results.files import export_report

    return export_report(result_folder, path)


def _out_of_turn() -> dict[str, ResultEntry]:
    known = list(_entries.items())
    turns = len(known) // _CHECKED_IN_A_QUICK_LOOK + 1
    del known[next(_quick_looks) % turns :: turns]
    return {path: entry for path, (_, entry) in known}


def _has_words(entry: ResultEntry, words: list[str]) -> bool:
    signature = entry.decisions.signature
    texts = entry.part, entry.serial, entry.order, entry.operator, entry.recipe, entry.folder.name
    text = " ".join((*texts, entry.created.isoformat(" ")[:16], signature.name if signature else "")).casefold()
    return all(word in text for word in words)


def _result_folders(folder: str, depth: int, trusted: Container[str]) -> Iterator[str]:
    try:
        inner = None if folder in trusted else _folders_in(folder)
    except (OSError, ValueError):
        return
    if inner is None:
        yield folder
    elif depth:
        for path in inner:
            yield from _result_folders(path, depth - 1, trusted)


def _folders_in(folder: str) -> list[str] | None:
    """None for a result. Remembered, as a scan's folder holds thousands of files."""
    changed_ns = os.stat(folder).st_mtime_ns  # noqa: PTH116 (Path would double the time of a search)
    if (known := _listings.get(folder)) and known[0] == changed_ns:
        return known[1]
    with os.scandir(folder) as listing:
        items = {item.name: item for item in listing if item.name[0] != "." and item.name not in _NOT_SEARCHED}
    inner = [os.path.realpath(item) if item.is_symlink() else item.path for item in items.values() if item.is_dir()]
    # A stray report.json must not hide the results in the folders beside it.
    is_result = "defects.csv" in items and "report.html" in items
    is_result |= "report.json" in items and ("volume.h5" in items or len(inner) <= (FOLDER in items))
    if _is_settled(changed_ns):
        _listings[folder] = changed_ns, None if is_result else inner
    return None if is_result else inner


def _is_settled(changed_ns: int) -> bool:
    return abs(time.time_ns() - changed_ns) > _SETTLED_NS


def _stamp(folder: str) -> _Stamp:
    paths: list[Any] = [folder, f"{folder}/report.json"]
    try:
        with os.scandir(f"{folder}/{FOLDER}") as listing:
            paths += listing
    except OSError:
        pass
    return tuple(map(_time_and_size, paths))


def _time_and_size(path: str) -> tuple[int, int]:
    try:
        status = os.stat(path)  # noqa: PTH116
    except OSError:
        return 0, -1
    return status.st_mtime_ns, status.st_size


def _entry(folder: str) -> ResultEntry:
    stamp = _stamp(folder)
    if (known := _entries.get(folder)) and known[0] == stamp:
        return known[1]
    entry = _read_entry(Path(folder), max(stamp[0][0] // 10**9, _EARLIEST_S))
    # A problem may pass with no change to the file, as when a share comes back.
    if not entry.problem and all(_is_settled(changed_ns) for changed_ns, _ in stamp):
        _entries[folder] = stamp, entry
    else:
        _entries.pop(folder, None)
    return entry


def _read_entry(folder: Path, changed_s: int) -> ResultEntry:
    entry = ResultEntry(
        folder, folder.name, "", datetime.fromtimestamp(changed_s, UTC).astimezone(), None, 0, None, None
    )
    try:
        report = read_report(folder)
        reasons = report.reasons[:_REASONS_KEPT]
        if further := len(report.reasons) - len(reasons):
            reasons += (f"and {further} more",)
        entry = replace(
            entry,
            part=report.scan.name,
            recipe=str(report.recipe.get("name", "")),
            created=report.created.astimezone(),
            verdict=report.verdict,
            evaluable=report.evaluable,
            defects=len(report.defects),
            revision=str((report.revision or {}).get("label", "")),
            reasons=reasons,
            serial=report.heading.serial,
            order=report.heading.order,
            operator=report.heading.operator,
            scan=report.scan.path,
        )
        decisions = read_decisions(folder, report)
    except InputError as error:
        return replace(entry, problem=str(error))
    except (OSError, ValueError, OverflowError) as error:
        return replace(entry, problem=f"{folder}: cannot be read ({error}). Restore it from a copy.")
    return replace(entry, signed=decisions.signed, decisions=decisions)
