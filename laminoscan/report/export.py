"""The report as a page or a PDF to hand over, with what people decided beside the automatic verdict."""

from pathlib import Path

from laminoscan.errors import InputError
from laminoscan.ground.atomic import new_file
from laminoscan.report.content import describe
from laminoscan.report.decisions import read_decisions
from laminoscan.report.model import read_report
from laminoscan.report.page import render_page
from laminoscan.report.pdf import render_pdf
from laminoscan.report.volumes.stored import stored_volume


def export_report(result_folder: Path, path: Path) -> Path:
    """Write a new file: a PDF if its name ends in .pdf, and else a web page."""
    report = read_report(result_folder)
    decisions = read_decisions(result_folder, report)
    with new_file(path) as temporary:
        with stored_volume(result_folder, report) as volume:
            content = describe(report, volume, decisions)
            is_pdf = path.suffix.lower() == ".pdf"
            data = render_pdf(content) if is_pdf else render_page(report, volume, content).encode("utf-8")
        if read_decisions(result_folder, report) != decisions:
            raise InputError(f"{result_folder}: someone decided or signed meanwhile. Export it again.")
        temporary.write_bytes(data)
    return path
