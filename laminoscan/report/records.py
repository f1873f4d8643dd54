"""The sections from which a result can be traced and repeated."""

import hashlib
import re
from pathlib import PureWindowsPath
from typing import Any

from laminoscan.report.blocks import Facts, Section, SettingsList
from laminoscan.report.model import Report
from laminoscan.report.units import figure_text, length_text

_FILE_PATH = re.compile(r"^(?:[A-Za-z]:)?[\\/]|[\\/].*\.\w{1,6}$")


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
