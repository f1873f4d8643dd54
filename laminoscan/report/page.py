"""The report as one HTML page that needs no other file, no network and no script."""

import re
from collections import Counter
from datetime import datetime
from functools import cache
from pathlib import PureWindowsPath
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from laminoscan.inspection.findings import defect_noun
from laminoscan.report.decisions import Decisions
from laminoscan.report.markers import place_markers, place_tags
from laminoscan.report.model import Report
from laminoscan.report.pictures import StoredVolume, defect_slices, part_map
from laminoscan.report.units import LengthUnit, figure_text, length_text
from laminoscan.volume import Volume

# These keep the page small enough to mail. It says what it leaves out; the JSON and CSV files hold every defect.
MOST_SLICED = 100
MOST_LISTED = 2000
_MOST_REASONS_IN_BANNER = 8

_FILE_PATH = re.compile(r"^(?:[A-Za-z]:)?[\\/]|[\\/].*\.\w{1,6}$")


def render_page(report: Report, volume: Volume | StoredVolume, decisions: Decisions | None = None) -> str:
    """With `decisions`, even if there are none, the page says what people decided and whether it is signed."""
    listed, sliced = report.defects[:MOST_LISTED], report.defects[:MOST_SLICED]
    overview = part_map(volume)
    markers = place_markers(overview.frame, listed)
    reasons = [_without_scan_path(reason, report) for reason in report.reasons]
    template = _templates().get_template("report.html")
    return template.render(
        report=report,
        decisions=decisions,
        decided=decisions.defects if decisions else {},
        now=datetime.now().astimezone(),
        grid=volume.grid,
        unit=LengthUnit.for_grid(volume.grid),
        reasons=reasons[:_MOST_REASONS_IN_BANNER],
        further_reasons=reasons[_MOST_REASONS_IN_BANNER:],
        notes=[_without_scan_path(note, report) for note in report.scan.notes],
        kinds=Counter(defect.kind for defect in report.defects),
        defect_noun=defect_noun,
        overview=overview,
        markers=markers,
        tags=place_tags(overview.frame, markers[:MOST_SLICED]),
        listed=listed,
        slices=[(defect, defect_slices(report, volume, defect)) for defect in sliced],
        recipe=_sections(report.recipe),
        geometry=_sections(report.geometry),
    )


@cache
def _templates() -> Environment:
    templates = Environment(
        loader=PackageLoader("laminoscan.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(
        figure=figure_text, length_text=length_text, moment=_moment, percent=_percent, at="{:.1f}".format
    )
    return templates


def _moment(time: datetime) -> str:
    offset = f"{time:%z}"
    return f"{time:%Y-%m-%d %H:%M} UTC" + ("" if offset == "+0000" else f"{offset[:3]}:{offset[3:5]}")


def _percent(share: float) -> str:
    """Only none reads as 0, and only all as 100."""
    if 0 < share < 0.1:
        return "< 0.1"
    return "> 99.9" if 99.9 < share < 100 else f"{round(share, 1):g}"


def _without_scan_path(text: str, report: Report) -> str:
    return text.replace(report.scan.path, report.scan.name)


def _sections(table: dict[str, Any], title: str = "") -> list[tuple[str, list[tuple[str, str]]]]:
    """Nested tables as (title, rows), under the names that they have in a TOML file."""
    rows, inner = [], []
    for key, value in table.items():
        name = f"{title}.{key}" if title else key
        if isinstance(value, dict):
            inner += _sections(value, name)
        elif isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
            for number, item in enumerate(value, 1):
                inner += _sections(item, f"{name} {number}")
        else:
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
