"""The report's tables, what it says of each indication, and the sections from which it can be traced and repeated."""

import hashlib
import math
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import PureWindowsPath
from typing import Any

from laminoscan.acceptance.envelopes import envelope_of
from laminoscan.acceptance.settings import Rule, Zone
from laminoscan.acceptance.zones import Zones
from laminoscan.findings import (
    OF_WHOLE_JOINTS,
    OPEN_OR_SHORT,
    Cluster,
    CrackVisibility,
    Indication,
    Joint,
    Value,
    Verdict,
)
from laminoscan.geometry import Grid
from laminoscan.results.blocks import Column, Facts, Section, SettingsList, Table
from laminoscan.results.decisions import Decisions, IndicationDecision, Kept
from laminoscan.results.facts import has_size, shape_facts, share_text, size_text
from laminoscan.results.report import Report
from laminoscan.results.units import LengthUnit, figure_text, length_text, moment_text
from laminoscan.results.wording import some_of

VERDICTS: dict[str | None, str] = {"accept": "accept", "reject": "REJECT", "review": "REVIEW"}  # faults stand out
_MEASURES = {
    "volume_percent": "share of the material",
    "volume_mm3": "volume",
    "solder_percent": "solder, against like joints",
    "fill_percent": "fill of the board's thickness",
    "void_percent": "voids' share of its area",
    "largest_void_percent": "largest void's share of its area",
}

_FILE_PATH = re.compile(r"^(?:[A-Za-z]:)?[\\/]|[\\/].*\.\w{1,6}$")


def indications_table(
    indications: Sequence[Indication],
    verdicts: Mapping[int, Verdict],
    linked: int,
    decided: dict[int, IndicationDecision],
    unit: LengthUnit,
    limits: Callable[[Indication], str],
) -> Table:
    def lengths(title: str, values: Sequence[float | None]) -> Column:
        return Column(f"{title} ({unit.symbol})", ["" if mm is None else unit.number(mm) for mm in values])

    def length(each: Indication) -> str:
        if each.is_sized_by_length:
            return size_text(each, unit)
        return unit.number(each.length_mm or each.axes_mm[0]) if each.axes_mm else ""

    def disposition(each: Indication) -> str:
        if each.id in decided and not decided[each.id].confirmed:
            return "non-relevant"
        return "" if each.ignored else VERDICTS[verdicts[each.id]]

    return _table(
        Column(
            "No.", [str(each.id) for each in indications], links=[f"defect-{each.id}" for each in indications[:linked]]
        ),
        Column("Kind", [each.kind for each in indications], words=True),
        Column("Form", [each.form or _form_of(each) for each in indications], words=True),
        Column("Layer", [each.layer or "" for each in indications], words=True),
        Column("Joint", [each.joint or each.component or "" for each in indications], words=True),
        Column(
            f"Diameter ({unit.symbol})",
            ["" if not has_size(each) or each.is_sized_by_length else size_text(each, unit) for each in indications],
        ),
        *(lengths(name, [each.centre_mm[axis] for each in indications]) for axis, name in enumerate("xyz")),
        Column(f"Length ({unit.symbol})", list(map(length, indications))),
        lengths("Depth", [each.depth_mm for each in indications]),
        lengths("Ligament", [each.ligament_mm for each in indications]),
        Column("Zone", [_zone_text(each) for each in indications], words=True),
        Column("Held to", list(map(limits, indications)), words=True),
        Column("Disposition", list(map(disposition, indications)), words=True),
        Column("Decision", [decided[each.id].word if each.id in decided else "" for each in indications], words=True),
    )


def _form_of(indication: Indication) -> str:
    return "" if indication.kind in OF_WHOLE_JOINTS else "linear" if indication.is_linear else "rounded"


def limits_text(
    indication: Indication, rules: Sequence[Rule], broken: Mapping[int, Value], zones: Zones, grid: Grid
) -> str:
    """The limit that it broke, or else its first, and the numbers of its other rules. `broken` is by indication."""
    if indication.ignored or indication.kind in OPEN_OR_SHORT:
        return "" if indication.ignored else "none allowed"
    held = [
        number
        for number, rule in enumerate(rules, 1)
        if (rule.concerns(indication.kind) or rule.limits(indication.kind))
        and rule.selects(indication)
        and (rule.zone is None or zones.box(rule.zone).may_meet(envelope_of(indication, grid)))
    ]
    if not held:
        return "no rule"
    first, *others = sorted(held, key=lambda number: number != broken.get(indication.id))
    return _brief(rules[first - 1]) + f"; rule{'s' * (len(others) > 1)} {', '.join(map(str, others))}" * bool(others)


def _brief(rule: Rule) -> str:
    measure = {"diameter_mm": "Ø", "volume_percent": "share", "void_percent": "voids"}.get(rule.measure)
    words = "cluster " * (rule.kind == "cluster") + (measure or rule.measure.rsplit("_", 1)[0].replace("_", " "))
    limits = (("≥", rule.min), ("≤", rule.max))
    return f"{words} {' and '.join(f'{sign} {limit:g}' for sign, limit in limits if limit is not None)}{rule.unit}"


def shapes_table(indications: Sequence[Indication], unit: LengthUnit) -> Table:
    """Of cracks, or of wall losses."""
    facts = [dict(shape_facts(each, unit)) for each in indications]
    return _table(
        Column("No.", [str(each.id) for each in indications]),
        Column("Length", [f"{size_text(each, unit)} {unit.symbol}" for each in indications]),
        *(
            Column(name.capitalize(), [each.get(name, "") for each in facts])
            for name in dict.fromkeys(name for each in facts for name in each)
        ),
    )


def clusters_table(clusters: Sequence[Cluster], unit: LengthUnit) -> Table:
    sizes = [
        f"{unit.number(each.enclosing_diameter_mm)} ± {unit.above_zero(each.enclosing_uncertainty_mm)}"
        for each in clusters
    ]
    return _table(
        Column("Cluster", [f"C{each.id}" for each in clusters], words=True),
        Column(f"Enclosing diameter ({unit.symbol})", sizes),
        *(
            Column(f"{name} ({unit.symbol})", [unit.number(each.centre_mm[axis]) for each in clusters])
            for axis, name in enumerate("xyz")
        ),
        Column("Pores", [some_of(each.members) for each in clusters], words=True),
    )


def leans_table(visibility: CrackVisibility) -> Table:
    leans = zip(visibility.directions_deg, visibility.greatest_leans_deg, strict=False)
    return _table(
        Column("A crack that runs at", ["shows if it leans up to"], words=True),
        *(Column(f"{direction}°", ["none" if lean is None else f"{lean}°"]) for direction, lean in leans),
    )


def indication_details(indication: Indication, unit: LengthUnit) -> str:
    def three(lengths_mm: Sequence[float]) -> str:
        return " × ".join(map(unit.number, lengths_mm)) + f" {unit.symbol}"

    shape = ", ".join(f"{name} {figure}" for name, figure in shape_facts(indication, unit))
    said = [f"{shape[0].upper()}{shape[1:]}."] if shape else []
    if indication.axes_mm and not indication.is_sized_by_length:
        said.append(f"Axes {three(indication.axes_mm)}.")
        # A nearly round indication's longest axis points anywhere.
        if indication.orientation and indication.axes_mm[0] > 1.3 * indication.axes_mm[1]:
            x, y, z = indication.orientation[0]
            rise, turn = math.degrees(math.atan2(abs(z), math.hypot(x, y))), math.degrees(math.atan2(y, x))
            said.append(f"The longest lies {rise:.0f}° out of the plate, and {round(turn) % 180}° from x towards y.")
        elif indication.orientation and indication.axes_mm[1] > 1.3 * indication.axes_mm[2]:
            tilt = math.degrees(math.acos(min(abs(indication.orientation[2][2]), 1)))
            said.append(f"It is flat, and tilted {tilt:.0f}° to the plate.")
    if indication.centre_uncertainty_mm:
        spread = ", ".join(map(unit.above_zero, indication.centre_uncertainty_mm))
        said.append(f"Centre to ± {spread} {unit.symbol} along x, y, z.")
    said += ["Sized in the projections."] * (indication.measured_in == "views")
    said.append(f"Extent {three(indication.extent_mm)} along x, y, z.")
    if indication.contrast_to_noise:
        times = figure_text(abs(indication.contrast_to_noise), 2)
        said.append(f"Contrast {figure_text(indication.contrast_per_mm)} /mm, {times} times the noise.")
    return " ".join(said)


def joints_table(joints: Sequence[Joint], unit: LengthUnit) -> Table:
    """Of one type. Each has the columns that are measured on it."""

    def column(title: str, cell: Callable[[Joint], str], has: Callable[[Joint], object] = bool) -> Column:
        return Column(title.format(unit.symbol), [cell(joint) if has(joint) else "" for joint in joints])

    def lengths(*lengths_mm: float | None) -> str:
        return " / ".join(unit.number(each) for each in lengths_mm if each is not None)

    def is_ball(joint: Joint) -> bool:
        return joint.type == "ball"

    return _table(
        Column("Joint", [joint.name for joint in joints], words=True),
        column("x ({})", lambda j: lengths(j.centre_mm[0])),
        column("y ({})", lambda j: lengths(j.centre_mm[1])),
        column("Diameter ({})", lambda j: size_text(j, unit), is_ball),
        column("Widths ({})", lambda j: lengths(j.land_width_mm, j.package_width_mm)),
        column("Height ({})", lambda j: lengths(j.height_mm)),
        column("Roundness", lambda j: f"{j.roundness:.2f}", is_ball),
        column("Offset ({})", lambda j: lengths(j.offset_mm), lambda j: j.type in ("ball", "lead", "chip")),
        column(
            "Voids (%)", lambda j: share_text(j.void_percent, j.void_uncertainty_percent), lambda j: j.has_void_share
        ),
        column("Largest void (%)", lambda j: f"{j.largest_void_percent:.1f}", lambda j: j.has_void_share),
        column("Solder (%)", lambda j: f"{j.solder_percent:.0f}", lambda j: j.solder_percent is not None),
        column(
            "Fill (%)",
            lambda j: share_text(j.fill_percent or 0, j.fill_uncertainty_percent or 0),
            lambda j: j.fill_percent is not None,
        ),
        Column("Zone", [_zone_text(joint) for joint in joints], words=True),
        Column("Verdict", [VERDICTS.get(joint.verdict, "") for joint in joints], words=True),
    )


def rules_table(rules: Sequence[Rule]) -> Table:
    def limit(rule: Rule) -> str:
        limits = ("at least", rule.min), ("at most", rule.max)
        return ", ".join(f"{words} {value:g}{rule.unit}" for words, value in limits if value is not None) + rule.scope

    return _table(
        Column("Rule", [str(number) for number in range(1, len(rules) + 1)], words=True),
        Column("Applies to", [rule.kind or "any indication" for rule in rules], words=True),
        Column(
            "Measure",
            [_MEASURES.get(r.measure, r.measure.removesuffix("_mm").replace("_", " ")) for r in rules],
            words=True,
        ),
        Column("Limit", [limit(rule) for rule in rules], words=True),
        Column("Where", [rule.zone or "whole part" for rule in rules], words=True),
    )


def zones_table(zones: Sequence[Zone], unit: LengthUnit) -> Table:
    return _table(
        Column("Zone", [zone.name for zone in zones], words=True),
        Column(f"Centre ({unit.symbol})", [", ".join(map(unit.short, zone.centre_mm)) for zone in zones], words=True),
        Column(f"Size ({unit.symbol})", [" × ".join(map(unit.short, zone.size_mm)) for zone in zones], words=True),
        Column("Judged", ["no, ignored" if zone.ignore else "yes" for zone in zones], words=True),
    )


def decisions_table(decisions: Decisions) -> Table:
    records, current, said = decisions.records, decisions.indications, []
    for record in records:
        if isinstance(record, IndicationDecision):
            state = "" if record is current[record.defect_id] else " (replaced by a later decision)"
            figures = f": {record.stated.kind} of {length_text(record.stated.size_mm)}" if record.stated else ""
            said.append(f"Indication {record.defect_id} {record.word}{figures}{state}")
        elif isinstance(record, Kept):
            said.append(record.word[0].upper() + record.word[1:])
        else:
            state = " (stale)" if record is decisions.signature else " (replaced by a later signature)"
            said.append(record.word.capitalize() + ("" if record is records[-1] else state))
    return _table(
        Column("Time", [moment_text(record.time) for record in records], words=True),
        Column("Name", [record.name for record in records], words=True),
        Column("Decision", said, words=True),
        Column("Reason", [record.reason for record in records], words=True),
    )


def _zone_text(found: Indication | Joint) -> str:
    return (found.zone or "") + (" (ignored)" if found.ignored else "")


def _table(*columns: Column) -> Table:
    """Without the empty columns."""
    return Table([column for column in columns if any(column.cells)])


def record_sections(report: Report) -> list[Section]:
    grid, checksums = report.grid, report.scan.sha256
    listing = "".join(f"{checksums[name]}  {name}\n" for name in sorted(checksums))
    edges_mm = grid.voxel_mm if len(set(grid.voxel_mm)) > 1 else grid.voxel_mm[:1]
    residuals = ["not finite" if value is None else figure_text(value) for value in report.residuals]
    level, noise = figure_text(report.attenuation_per_mm), figure_text(report.noise_per_mm, 2)
    pairs = [
        ("Input files", f"{len(checksums)}, each with its SHA-256 checksum in report.json"),
        ("SHA-256 of that list", hashlib.sha256(listing.encode("utf-8")).hexdigest()),
        ("Recipe's checksum", str((report.revision or {}).get("checksum") or "")),
        ("Volume", f"{' × '.join(map(str, grid.shape[::-1]))} voxels of {' × '.join(map(length_text, edges_mm))}"),
        ("Sound material", f"{level} /mm, with noise of {noise} /mm"),
        ("Residual by iteration", " → ".join([*residuals[:3], "…", *residuals[-3:]] if residuals[6:] else residuals)),
        ("Software", f"laminoscan {report.version}, back end {report.backend}"),
        *(("Note on the scan", without_scan_path(note, report)) for note in report.scan.notes),
    ]
    # The [report] table stands in the heading.
    recipe = {key: value for key, value in report.recipe.items() if key != "report"}
    return [
        Section("Scan and reconstruction", [Facts([pair for pair in pairs if pair[1]])]),
        Section("Recipe as resolved", [SettingsList(settings_tables(recipe))]),
        Section("Geometry", [SettingsList(settings_tables(report.geometry))]),
    ]


def without_scan_path(text: str, report: Report) -> str:
    return text.replace(report.scan.path, report.scan.name)


def settings_tables(table: dict[str, Any], title: str = "") -> list[tuple[str, list[tuple[str, str]]]]:
    """Nested tables as (title, rows), under the names that they have in a TOML file. Unset keys are left out."""
    rows, inner = [], []
    for key, value in table.items():
        name = f"{title}.{key}" if title else key
        if isinstance(value, dict):
            inner += settings_tables(value, name)
        elif isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
            for number, item in enumerate(value, 1):
                inner += settings_tables(item, f"{name} {number}")
        elif value is not None and value != []:
            rows.append((key, value if key == "name" else _setting_text(value)))
    return ([(title, rows)] if rows else []) + inner


def _setting_text(value: Any) -> str:
    match value:
        case None:
            return "not set"
        case bool():
            return str(value).lower()
        case float():
            return f"{value:.8g}"
        case list():
            return ", ".join(map(_setting_text, value)) or "none"
        case str() if _FILE_PATH.search(value):
            return PureWindowsPath(value).name  # splits at either slash; the lab's folders are not for its customers
    return str(value)
