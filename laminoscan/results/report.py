"""The content of `report.json`, and its JSON Schema."""

import base64
import hashlib
import io
import json
import math
import os
import secrets
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import AwareDatetime, Field, PositiveFloat, PositiveInt, ValidationError, field_validator
from pydantic_core import to_jsonable_python

from laminoscan import __version__
from laminoscan._core.arrays import Triple
from laminoscan._core.memo import NO_MEMO, Memo
from laminoscan._core.threads import in_threads
from laminoscan.errors import InputError
from laminoscan.findings import Finding, Findings, Motion, SystemCheck
from laminoscan.recipe.model import MOST_CHARACTERS, Letterhead, read_logo

if TYPE_CHECKING:
    from laminoscan.geometry import Geometry, Grid

FORMAT = 1
_EARLIEST_S = 2 * 86_400  # Windows gives no local time within a day of 1970


class Heading(Letterhead):
    """What is said of one run. A key left empty is taken from the recipe's [report] table."""

    serial: str = Field("", max_length=MOST_CHARACTERS, description="The part's serial number.")
    operator: str = Field("", max_length=MOST_CHARACTERS, description="Who ran the inspection.")
    order: str = Field("", max_length=MOST_CHARACTERS, description="The order or job that the part belongs to.")


def heading_from(labels: Mapping[str, str]) -> Heading:
    """From what was typed. A byte of a legacy code page, which UTF-8 cannot hold, is spelled out."""
    texts = {key: " ".join(text.encode("utf-8", "backslashreplace").decode().split()) for key, text in labels.items()}
    for key, text in texts.items():
        if len(text) > MOST_CHARACTERS:
            raise InputError(f"The {key} has {len(text)} characters. Shorten it to {MOST_CHARACTERS} or fewer.")
    return Heading.model_validate(texts)


def heading_record(heading: Heading | None, letterhead: dict[str, Any] | None, memo: Memo) -> dict[str, Any]:
    """As `report.json` holds it. The logo is copied in, so that an export years later needs no other file."""
    tables = letterhead or {}, heading.model_dump() if heading else {}
    record = {key: value for table in tables for key, value in table.items() if value}
    logo = record.pop("logo", None)
    return record | {"logo_png": memo.call(_logo_text, Path(logo)) if logo else None}


def _logo_text(path: Path) -> str:
    return base64.b64encode(read_logo(path)).decode("ascii")


class ScanRecord(Finding):
    name: str
    path: str
    date: AwareDatetime | None  # when its newest file was written
    notes: tuple[str, ...]
    sha256: dict[str, str]  # by path from the scan's folder, with forward slashes
    stamp: str = ""  # of those files' names, sizes and times: while it holds, they need not be read again


class GridRecord(Finding):
    shape: tuple[PositiveInt, PositiveInt, PositiveInt]  # (z, y, x)
    voxel_mm: tuple[PositiveFloat, PositiveFloat, PositiveFloat]
    centre_mm: Triple

    def grid(self) -> "Grid":
        from laminoscan.geometry import Grid

        return Grid(self.shape, self.voxel_mm, self.centre_mm)


class FieldRecord(Finding):
    name: str
    value: str


class HeadingRecord(Finding):
    """Each text is empty if it was not given."""

    serial: str = ""
    operator: str = ""
    order: str = ""
    customer: str = ""
    specification: str = ""
    laboratory: str = ""
    address: str = ""
    logo_png: str | None = None  # in Base64
    part_number: str = ""
    material: str = ""
    procedure: str = ""
    equipment: str = ""
    voltage_kv: float | None = None
    current_ma: float | None = None
    filter: str = ""
    exposure_s: float | None = None
    field: tuple[FieldRecord, ...] = ()

    @field_validator("logo_png")
    @classmethod
    def _is_a_png(cls, text: str | None) -> str | None:
        return text and checked_png(text)


def checked_png(text: str) -> str:
    """Raises `ValueError` unless it is a PNG in Base64."""
    from PIL import Image

    try:
        Image.open(io.BytesIO(base64.b64decode(text, validate=True)), formats=("PNG",)).verify()
    except (OSError, SyntaxError, Image.DecompressionBombError):
        raise ValueError("no whole PNG picture") from None
    return text


class Report(Findings):
    """The findings, and all that is needed to trace and repeat them."""

    format: int
    id: str
    reasons: tuple[str, ...]  # `coded_reasons` in words, for people
    created: AwareDatetime
    version: str
    backend: str
    scan: ScanRecord
    heading: HeadingRecord = Field(default_factory=HeadingRecord)
    depth_resolution_mm: float | None = None  # None if unknown, or if the scan resolves no depth
    motion: Motion | None = None  # None if none was corrected
    system_checks: tuple[SystemCheck, ...] = ()  # of its scanner: the newest that holds each figure
    # Plain tables, so that a report opens whatever the recipe's schema has since become.
    recipe: dict[str, Any]
    revision: dict[str, Any] | None = None  # the recipe's: number, checksum, approved_by, label, lapsed_approval_by
    geometry: dict[str, Any]
    grid: GridRecord
    residuals: tuple[float | None, ...]  # after each iteration; None where it was not finite

    def to_json(self) -> str:
        content = self.model_dump(mode="json")
        heading = {key: content[key] for key in ("format", "id", "created", "verdict", "evaluable", "reasons")}
        return json.dumps(heading | content, indent=2, ensure_ascii=False) + "\n"


Checksums = Mapping[Path, tuple[str, int]]  # as `checksum_and_time` gives them


def make_report(
    findings: Findings,
    *,
    recipe: dict[str, Any],
    geometry: dict[str, Any],
    grid: "Grid",
    scan_name: str,
    scan_path: Path,
    scan_files: Sequence[Path],
    scan_notes: Sequence[str],
    scan_stamp: str = "",
    known: Checksums | None = None,
    backend: str,
    residuals: Sequence[float],
    revision: dict[str, Any] | None = None,
    heading: Heading | None = None,
    motion: Motion | None = None,
    system_checks: Sequence[SystemCheck] = (),
    used_geometry: "Geometry | None" = None,
    field_grid: "Grid | None" = None,
) -> Report:
    """Stamp the findings with an id and the time. Reads each of `scan_files` for its checksum, unless that is `known`.

    `used_geometry` is the geometry as it was used, for the depth resolution: on the `field_grid` of one position, if
    `grid` joins several.
    """
    from laminoscan.results.wording import sentences

    created = datetime.now(UTC).astimezone().replace(microsecond=0)
    content = {
        **findings.model_dump(),
        "reasons": sentences(findings.coded_reasons),
        "format": FORMAT,
        "id": f"{created:%Y%m%d-%H%M%S}-{secrets.token_hex(4)}",
        "created": created,
        "version": __version__,
        "backend": backend,
        "scan": scan_record(scan_name, Path(scan_path), scan_files, scan_notes, known) | {"stamp": scan_stamp},
        "heading": heading_record(heading, recipe.get("report"), used_geometry.memo if used_geometry else NO_MEMO),
        "depth_resolution_mm": None
        if used_geometry is None
        else _depth_resolution_mm(used_geometry, field_grid or grid),
        "motion": motion,
        "system_checks": system_checks,
        "recipe": to_jsonable_python(storable(recipe)),
        "revision": to_jsonable_python(storable(revision)),
        "geometry": to_jsonable_python(storable(geometry)),
        "grid": {"shape": grid.shape, "voxel_mm": grid.voxel_mm, "centre_mm": grid.centre_mm},
        "residuals": [float(value) if math.isfinite(value) else None for value in residuals],
    }
    return Report.model_validate(storable(content))


def read_report(path: Path) -> Report:
    """Read `report.json` of this or any earlier release. `path` may also be the result's folder."""
    cure = "Restore it from a copy, or inspect the scan again."
    path = Path(path)
    try:
        if path.is_dir():
            path /= "report.json"
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot read the report ({error.strerror}). Check the path.") from None
    content = stored_table(path, data, FORMAT, cure, "report. Name a result's report.json.")
    try:
        return Report.model_validate(content)
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join(map(str, first["loc"]))
        raise InputError(f"{path}: the report is damaged at {key} ({first['msg']}). {cure}") from None


def stored_table(path: Path, data: bytes, newest_format: int, cure: str, wrong_kind: str) -> dict[str, Any]:
    """JSON in a format that this release reads. `wrong_kind` ends the message for a file that has no format number."""
    try:
        content = json.loads(data)  # from bytes, it detects a byte-order mark and UTF-16
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not whole JSON in UTF-8 ({error}). {cure}") from None
    version = content.get("format") if isinstance(content, dict) else None
    if type(version) is not int or version < 1:
        raise InputError(f"{path}: has no format number, so it is no laminoscan {wrong_kind}")
    if version > newest_format:
        newest = f"this release reads up to {newest_format}"
        raise InputError(f"{path}: has format {version}, and {newest}. Upgrade laminoscan.")
    return content


def _depth_resolution_mm(used_geometry: "Geometry", grid: "Grid") -> float | None:
    from laminoscan.geometry.coverage import optics

    try:
        depth_mm = optics(used_geometry, grid.centre_mm).depth_resolution_mm
    except InputError:  # no view sees the volume's centre
        return None
    return max(depth_mm, grid.voxel_mm[2]) if math.isfinite(depth_mm) else None


def scan_checksums(path: Path, files: Sequence[Path]) -> dict[str, str]:
    """As a report of the scan would hold them now."""
    return storable(scan_record("", path, files, ())["sha256"])


def scan_record(
    name: str, path: Path, files: Sequence[Path], notes: Sequence[str], known: Checksums | None = None
) -> dict[str, Any]:
    folder = path.parent if path.is_file() else path
    stamps = in_threads(lambda file: (known or {}).get(file) or checksum_and_time(file), files)
    return {
        "name": name,
        "path": str(path.absolute()),
        "date": datetime.fromtimestamp(max(time for _, time in stamps), UTC).astimezone() if stamps else None,
        "notes": notes,
        "sha256": {_name_from(folder, file): checksum for file, (checksum, _) in zip(files, stamps, strict=True)},
    }


def checksum_and_time(path: Path) -> tuple[str, int]:
    try:
        with path.open("rb") as file:
            written_s = max(int(os.fstat(file.fileno()).st_mtime), _EARLIEST_S)
            return hashlib.file_digest(file, "sha256").hexdigest(), written_s
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Leave a scan in place while it runs.") from None


def _name_from(folder: Path, file: Path) -> str:
    file, folder = file.absolute(), folder.absolute()
    return (file.relative_to(folder) if file.is_relative_to(folder) else file).as_posix()


def storable(value: Any) -> Any:
    """A file name in a legacy code page reaches Python with lone surrogates, which UTF-8 cannot hold."""
    if isinstance(value, str | Path):
        return str(value).encode("utf-8", "backslashreplace").decode("utf-8")
    if isinstance(value, dict):
        return {storable(key): storable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [storable(item) for item in value]
    return value


def schema_text() -> str:
    """It allows further keys, so that a program that validates goes on working when a release adds one."""
    schema = Report.model_json_schema()
    schema["properties"]["format"] |= {"minimum": 1, "maximum": FORMAT}
    heading = {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "laminoscan report.json"}
    return json.dumps(heading | schema | heading, indent=2, ensure_ascii=False) + "\n"
