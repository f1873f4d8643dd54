"""The report as a page to hand over, with what people decided beside the automatic verdict."""

from pathlib import Path

import numpy as np

from laminoscan.errors import InputError
from laminoscan.ground.atomic import new_file
from laminoscan.report.decisions import read_decisions
from laminoscan.report.model import read_report
from laminoscan.report.page import render_page
from laminoscan.report.pictures import StoredVolume
from laminoscan.volume import open_volume


def export_name(result_folder: Path, folder: Path) -> Path:
    """A name that is free in `folder`."""
    stem = f"{result_folder.resolve().name}-report"
    path, number = folder / f"{stem}.html", 1
    while path.exists():
        number += 1
        path = folder / f"{stem}-{number}.html"
    return path


def export_report(result_folder: Path, place: Path) -> Path:
    """Write a new HTML file, and give its path. `place` is that file, or a folder that exists."""
    report = read_report(result_folder)
    path = export_name(result_folder, place) if place.is_dir() else place
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(
            f"{path}: an exported report is a web page. End its name in .html, or name an existing folder."
        )
    decisions = read_decisions(result_folder, report)
    volume_path = result_folder / "volume.h5"
    with new_file(path) as temporary, open_volume(volume_path) as (values, grid):
        placed = np.allclose([grid.voxel_mm, grid.centre_mm], [report.grid.voxel_mm, report.grid.centre_mm], atol=0)
        if grid.shape != report.grid.shape or not placed:
            raise InputError(f"{volume_path}: is not on the grid that report.json names. Restore it from a copy.")
        try:
            page = render_page(report, StoredVolume(values, grid), decisions)
        except OSError as error:
            raise InputError(f"{volume_path}: cannot be read ({error}). Restore it from a copy.") from None
        if read_decisions(result_folder, report) != decisions:
            raise InputError(f"{result_folder}: someone decided or signed meanwhile. Export it again.")
        temporary.write_bytes(page.encode("utf-8"))
    return path
