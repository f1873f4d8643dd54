"""What people decided about a result: numbered files in its `decisions` folder, which are only ever added to.

A writer claims the next number by publishing a whole file under it. Only one can succeed, so no lock is needed.
"""

import hashlib
import json
import re
import time
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import AwareDatetime, Field, StrictBool, StrictInt, ValidationError

from laminoscan._core.atomic import new_file
from laminoscan._core.text import read_bytes
from laminoscan.errors import InputError
from laminoscan.findings import NOT_EVALUABLE, Finding, Indication, Verdict, word_for
from laminoscan.results.amending import CRITERIA, Amended, Stated, amended
from laminoscan.results.before_after import Comparison
from laminoscan.results.measurements import Measurement
from laminoscan.results.report import Report, read_report, storable, stored_table
from laminoscan.results.units import LengthUnit

FOLDER = "decisions"
SignedVerdict = Literal["accept", "reject"]

_FORMAT = 2  # only of a record that an earlier release would misread
_NUMBERED = re.compile(r"([0-9]{6})\.json")
_MOST_CHARACTERS = 4000
_CURE = "Restore the result from a copy, or inspect the scan again."


class _Record(Finding):
    format: int
    report_id: str
    report_sha256: str
    previous_sha256: str | None  # of the file before, so that a changed or swapped one shows
    name: str = Field(min_length=1)
    time: AwareDatetime
    reason: str = Field(min_length=1)


class IndicationDecision(_Record):
    kind: Literal["defect"]
    defect_id: StrictInt
    confirmed: StrictBool
    stated: Stated | None = None  # if it was added, or its kind or size changed
    is_new: StrictBool = False

    @property
    def word(self) -> str:
        if self.stated:
            return "added" if self.is_new else "changed"
        return "confirmed" if self.confirmed else "dismissed"


class Signature(_Record):
    kind: Literal["signature"]
    verdict: SignedVerdict
    automatic_verdict: Verdict
    amended_verdict: Literal["reject"] | None = None  # if only what people added or changed breaks a rule
    level: str = ""  # of the signer's qualification
    certificate: str = ""
    evaluable: bool = Field(True, exclude=True)  # read from the report, which the checksum ties it to

    @property
    def automatic_word(self) -> str:
        return word_for(self.automatic_verdict, self.evaluable)

    @property
    def word(self) -> str:
        return f"signed as {self.verdict}" + f", against {self.opposed}" * self.against

    @property
    def opposed(self) -> str:
        return "the rules" if self.amended_verdict else "the automatic verdict"

    @property
    def against(self) -> bool:
        return self.verdict == "accept" if self.amended_verdict else goes_against(self.verdict, self.automatic_word)


class Kept(_Record):
    """A measurement or a comparison for the report. With neither, it withdraws the one of this number."""

    kind: Literal["kept"]
    number: StrictInt
    measurement: Measurement | None = None
    comparison: Comparison | None = None

    @property
    def word(self) -> str:
        what = self.measurement.type if self.measurement else "comparison" if self.comparison else None
        return f"{what} M{self.number} kept" if what else f"M{self.number} withdrawn"

    def outcome(self, unit: LengthUnit) -> str:
        if self.comparison:
            return f"against {self.comparison.scan}: {self.comparison.summary}"
        return f"{self.measurement.type}: {self.measurement.outcome(unit)}" if self.measurement else ""


Record = IndicationDecision | Signature | Kept


@dataclass(frozen=True)
class Decisions:
    records: tuple[Record, ...] = ()  # oldest first, by number: the clocks of two PCs may differ

    @property
    def indications(self) -> dict[int, IndicationDecision]:
        """The last decision on each indication, by its id."""
        return {record.defect_id: record for record in self.records if isinstance(record, IndicationDecision)}

    @property
    def dismissed(self) -> frozenset[int]:
        return frozenset(number for number, each in self.indications.items() if not each.confirmed)

    @property
    def kept(self) -> dict[int, Kept]:
        """By number, without those withdrawn."""
        last = {record.number: record for record in self.records if isinstance(record, Kept)}
        return {number: each for number, each in last.items() if each.measurement or each.comparison}

    def applied_to(self, report: Report) -> Amended:
        stated = {r.defect_id: r.stated for r in self.records if isinstance(r, IndicationDecision) and r.stated}
        return amended(report, stated, self.dismissed)

    @property
    def signature(self) -> Signature | None:
        """The last one, even if it is stale."""
        return next((record for record in reversed(self.records) if isinstance(record, Signature)), None)

    @property
    def stale(self) -> bool:
        """Something was decided or kept after the last signature, which therefore no longer counts."""
        return self.signature is not None and self.signature is not self.records[-1]

    @property
    def signed(self) -> SignedVerdict | None:
        """The verdict of the signature that counts."""
        signature = self.signature
        return signature.verdict if signature and not self.stale else None


def goes_against(signed: SignedVerdict, automatic_word: str) -> bool:
    """A review asks a person to decide, so neither answer goes against it. An invalid scan shows no part sound."""
    return signed == "accept" if automatic_word == NOT_EVALUABLE else automatic_word not in (signed, "review")


def read_decisions(result_folder: Path, report: Report | None = None) -> Decisions:
    """Raises `InputError` if any is missing, damaged or of another report. Pass `report` if it was just read."""
    return _read(Path(result_folder), report)[0]


def record_decision(result_folder: Path, defect_id: int, confirmed: bool, *, name: str, reason: str) -> Decisions:
    """Confirm or dismiss an indication."""
    report = read_report(result_folder)
    numbered(result_folder, read_decisions(result_folder, report).applied_to(report).report, defect_id)
    content = {"kind": "defect", "defect_id": defect_id, "confirmed": confirmed}
    return _append(result_folder, report, content | _who_and_why(name, reason))


def record_indication(
    result_folder: Path, number: int | None, figures: Mapping[str, Any], *, name: str, reason: str
) -> Decisions:
    """Add an indication, or change the one with this `number`. `figures` has keys of `Stated`; None is left out."""
    report = read_report(result_folder)
    seen = read_decisions(result_folder, report)
    shown, table = seen.applied_to(report).report, dict[str, Any](uncertainty_mm=max(report.grid.voxel_mm))
    given = {key: value for key, value in figures.items() if value is not None}
    if number is not None:
        before = numbered(result_folder, shown, number)
        table |= {key: getattr(before, key) for key in ("kind", "centre_mm", "size_mm", "direction_deg")}
        table |= {} if "size_mm" in given else {"uncertainty_mm": before.size_uncertainty_mm}
    if (table := table | given).get("kind") not in (kinds := kinds_to_state(report)):
        raise InputError(f"{result_folder}: the kind must be one of {', '.join(kinds)}. Nothing was stored.")
    try:
        stated = Stated.model_validate(table)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{result_folder}: {first['loc'][0]}: {first['msg']}. Nothing was stored.") from None
    half_mm = np.multiply(report.grid.shape[::-1], report.grid.voxel_mm) / 2
    if not (np.abs(np.subtract(stated.centre_mm, report.grid.centre_mm)) <= half_mm + 1e-6).all():
        raise InputError(f"{result_folder}: {list(stated.centre_mm)} mm lies outside its volume. Nothing was stored.")
    content = {"kind": "defect", "defect_id": number or len(shown.defects) + 1, "confirmed": True, "format": 2}
    content |= {"stated": stated.model_dump(), "is_new": number is None}
    return _append(result_folder, report, content | _who_and_why(name, reason), seen)


def record_kept(result_folder: Path, what: Measurement | Comparison | int, *, name: str, reason: str) -> Decisions:
    """Keep it for the report. A number withdraws what was kept under it."""
    report = read_report(result_folder)
    seen = read_decisions(result_folder, report)
    if not isinstance(what, int):
        number = 1 + max((each.number for each in seen.records if isinstance(each, Kept)), default=0)
        key = "measurement" if isinstance(what, Measurement) else "comparison"
        content = {"number": number, key: what.model_dump(mode="json")}
    elif what in seen.kept:
        content = {"number": what}
    else:
        raise InputError(f"{result_folder}: keeps no M{what}. laminoscan show lists what it keeps.")
    return _append(result_folder, report, content | {"kind": "kept", "format": 2} | _who_and_why(name, reason), seen)


def kinds_to_state(report: Report) -> list[str]:
    from laminoscan.detection.table import stored_detectors

    kinds = (kind for each in stored_detectors(report.recipe) for kind in each.kinds)
    return [kind for kind in dict.fromkeys(kinds) if kind not in ("joint", "wall", "cluster")]


def numbered(folder: Path, report: Report, number: int) -> Indication:
    if found := next((each for each in report.defects if each.id == number), None):
        return found
    known = f"Give a number from 1 to {len(report.defects)}" if report.defects else "It has no indications to decide"
    raise InputError(f"{folder}: has no indication {number}. {known}.")


def record_signature(
    result_folder: Path,
    verdict: SignedVerdict,
    *,
    name: str,
    reason: str,
    against: bool = False,
    seen: Decisions | None = None,
    level: str = "",
    certificate: str = "",
) -> Decisions:
    """Sign. `against` permits going against the automatic verdict; `seen` is what the signer was shown."""
    report = read_report(result_folder)
    content: dict[str, Any] = {"kind": "signature", "verdict": verdict, "automatic_verdict": report.verdict}
    for key, text in ("level", level), ("certificate", certificate):
        content |= _checked({key: text}) if text.strip() else {}
    cure = "Nothing was signed. If you mean it, sign with --against."
    if report.verdict != "reject" and read_decisions(result_folder, report).applied_to(report).verdict == "reject":
        if verdict == "accept" and not against:
            raise InputError(f"{result_folder}: as decided, the part {CRITERIA['reject']}. {cure}")
        content |= {"amended_verdict": "reject", "format": 2}
    elif goes_against(verdict, report.verdict_word) and not against:
        raise InputError(
            f"{result_folder}: the automatic verdict is {report.verdict_word}, and {verdict} goes against it. {cure}"
        )
    return _append(result_folder, report, content | _who_and_why(name, reason), seen)


def _who_and_why(name: str, reason: str) -> dict[str, Any]:
    return _checked({"name": name, "reason": reason})


def _checked(typed: Mapping[str, str]) -> dict[str, Any]:
    texts = {what: " ".join(text.split()) for what, text in typed.items()}
    for what, text in texts.items():
        if not 0 < len(text) <= _MOST_CHARACTERS:
            raise InputError(f"A decision needs a {what} of 1 to {_MOST_CHARACTERS} characters. Nothing was stored.")
    return storable(texts)


def _append(folder: Path, report: Report, content: dict[str, Any], seen: Decisions | None = None) -> Decisions:
    while True:
        before, previous_sha256 = _read(folder, report)
        if seen is not None and before != seen:
            raise InputError(f"{folder}: someone decided or signed meanwhile. Look at that, and then try again.")
        stamp = {
            "format": 1,
            "report_id": report.id,
            "report_sha256": _report_checksum(folder),
            "previous_sha256": previous_sha256,
            "time": datetime.now(UTC).astimezone().replace(microsecond=0).isoformat(),
        }
        path = _path(folder, len(before.records) + 1)
        data = (json.dumps(stamp | content, indent=2, ensure_ascii=False) + "\n").encode("utf-8")
        record = _parse(path, data, report)
        try:
            with new_file(path) as temporary:
                temporary.write_bytes(data)
        except InputError:
            if _last_number(folder) <= len(before.records):  # else another writer took the number
                raise
        else:
            return Decisions((*before.records, record))


def _report_checksum(result_folder: Path) -> str:
    return hashlib.sha256(read_bytes(result_folder / "report.json", "report", 2**32)).hexdigest()


def _path(folder: Path, number: int) -> Path:
    return folder / FOLDER / f"{number:06}.json"


def _last_number(folder: Path) -> int:
    try:
        names = [path.name for path in (folder / FOLDER).iterdir()]
    except FileNotFoundError:
        return 0
    except OSError as error:
        raise InputError(f"{folder / FOLDER}: cannot be read ({error.strerror}). Check its permissions.") from None
    return max((int(match[1]) for match in map(_NUMBERED.fullmatch, names) if match), default=0)


def _read(folder: Path, report: Report | None) -> tuple[Decisions, str | None]:
    """The decisions, and the checksum of the last one's file."""
    last = _last_number(folder)
    if not last:
        return Decisions(), None
    report, report_sha256 = report or read_report(folder), _report_checksum(folder)
    records: list[Record] = []
    previous_sha256 = None
    for number in range(1, last + 1):
        path = _path(folder, number)
        data = _whole(path)
        record = _parse(path, data, report)
        if record.report_id != report.id:
            raise InputError(f"{path}: belongs to report {record.report_id}, and not to {report.id}. {_CURE}")
        if record.report_sha256 != report_sha256:
            raise InputError(f"{path}: report.json has changed since this was decided. {_CURE}")
        if record.previous_sha256 != previous_sha256:
            raise InputError(f"{path}: the decision before it has been changed or removed. {_CURE}")
        if isinstance(record, Signature) and record.automatic_verdict != report.verdict:
            raise InputError(f"{path}: names another automatic verdict than report.json does. {_CURE}")
        records.append(record)
        previous_sha256 = hashlib.sha256(data).hexdigest()
    return Decisions(tuple(records)), previous_sha256


def _whole(path: Path) -> bytes:
    if not path.exists():
        raise InputError(f"{path}: this decision is missing, though later ones are there. {_CURE}")
    if not path.stat().st_size:
        time.sleep(0.2)  # on a share without hard links, a writer claims the name just before filling it
    return read_bytes(path, "decision", 8_000_000)


def _parse(path: Path, data: bytes, report: Report) -> Record:
    content = stored_table(path, data, _FORMAT, _CURE, f"decision. {_CURE}")
    try:
        if content.get("kind") == "signature":
            return Signature.model_validate(content | {"evaluable": report.evaluable})
        return (Kept if content.get("kind") == "kept" else IndicationDecision).model_validate(content)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{path}: the decision is damaged at {first['loc'][0]} ({first['msg']}). {_CURE}") from None
