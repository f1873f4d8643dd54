"""The report as a page and a PDF to hand over, with what people decided beside the automatic verdict."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from laminoscan.errors import InputError
from laminoscan.ground.atomic import new_file
from laminoscan.report.content import describe
from laminoscan.report.decisions import read_decisions
from laminoscan.report.model import read_report
from laminoscan.report.page import render_page
from laminoscan.report.pdf import render_pdf
from laminoscan.report.pictures import StoredVolume
from laminoscan.volume import open_volume


def export_name(result_folder: Path, folder: Path) -> Path:
    """A name that is free in `folder`."""
    stem = f"{result_folder.resolve().name}-report"
    path, number = folder / f"{stem}.html", 1
    while path.exists() or path.with_suffix(".pdf").exists():
        number += 1
        path = folder / f"{stem}-{number}.html"
    return path


def export_report(result_folder: Path, place: Path) -> Path:
    """Write a new HTML file and a PDF beside it, or a PDF alone. `place` is that file, or a folder that exists."""
    report = read_report(result_folder)
    path = export_name(result_folder, place) if place.is_dir() else place
    if path.suffix.lower() not in (".html", ".htm", ".pdf"):
        raise InputError(
            f"{path}: an exported report is a web page or a PDF. End its name in .html or .pdf, or name a folder."
        )
    decisions = read_decisions(result_folder, report)
    volume_path = result_folder / "volume.h5"
    pdf_path = path if path.suffix.lower() == ".pdf" else path.with_suffix(".pdf")
    with ExitStack() as files, open_volume(volume_path) as (values, grid):
        temporary = {name: files.enter_context(new_file(name)) for name in dict.fromkeys((path, pdf_path))}
        placed = np.allclose([grid.voxel_mm, grid.centre_mm], [report.grid.voxel_mm, report.grid.centre_mm], atol=0)
        if grid.shape != report.grid.shape or not placed:
            raise InputError(f"{volume_path}: is not on the grid that report.json names. Restore it from a copy.")
        try:
            content = describe(report, volume := StoredVolume(values, grid), decisions)
            written = {} if path == pdf_path else {path: render_page(report, volume, content).encode("utf-8")}
        except OSError as error:
            raise InputError(f"{volume_path}: cannot be read ({error}). Restore it from a copy.") from None
        written[pdf_path] = render_pdf(content)
        if read_decisions(result_folder, report) != decisions:
            raise InputError(f"{result_folder}: someone decided or signed meanwhile. Export it again.")
        for name, data in written.items():
            temporary[name].write_bytes(data)
    return path
