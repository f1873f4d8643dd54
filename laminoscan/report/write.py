"""Write every file of a result."""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

from laminoscan.ground.progress import OnProgress, Progress, ignore_progress
from laminoscan.report.content import describe
from laminoscan.report.model import Report
from laminoscan.report.page import render_page
from laminoscan.report.pdf import render_pdf
from laminoscan.report.pictures import StoredVolume
from laminoscan.report.spreadsheet import defects_csv, joints_csv
from laminoscan.volume import Volume, write_volume

VOLUME_NAME = "volume.h5"
_STAGE = "Writing reports"


def write_reports(
    folder: Path, report: Report, volume: Volume | StoredVolume, on_progress: OnProgress = ignore_progress
) -> None:
    """Fill a folder that exists, such as that of `new_folder`. A file already there raises `FileExistsError`.

    A stored volume is taken to be the folder's own.
    """
    content = cache(lambda: describe(report, volume))
    writers: dict[str, Callable[[Path], None]] = {}
    if isinstance(volume, Volume):
        writers[VOLUME_NAME] = partial(write_volume, volume=volume)
    writers |= {
        # Excel takes a CSV file for UTF-8 only if it has a byte-order mark.
        "defects.csv": lambda path: _write_text(path, defects_csv(report), "utf-8-sig"),
        "report.html": lambda path: _write_text(path, render_page(report, volume, content()), "utf-8"),
        "report.pdf": lambda path: _write(path, render_pdf(content())),
        "report.json": lambda path: _write_text(path, report.to_json(), "utf-8"),
    }
    if report.joints:
        writers["joints.csv"] = lambda path: _write_text(path, joints_csv(report), "utf-8-sig")
    for done, (name, write) in enumerate(writers.items()):
        on_progress(Progress(_STAGE, done, len(writers)))
        write(folder / name)
    on_progress(Progress(_STAGE, len(writers), len(writers)))


def _write_text(path: Path, text: str, encoding: str) -> None:
    _write(path, text.encode(encoding))


def _write(path: Path, data: bytes) -> None:
    with path.open("xb") as file:
        file.write(data)
