"""The forms in which a result is handed over, and where each goes."""

import os
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from laminoscan.errors import InputError


@dataclass(frozen=True)
class Form:
    label: str
    words: str
    word_in_name: str
    suffixes: tuple[str, ...]  # the first is the usual one; a folder has none

    @property
    def suffix(self) -> str:
        return self.suffixes[0] if self.suffixes else ""


FORMS = {
    "pdf": Form("PDF", "The report in pages, to print and file.", "report", (".pdf",)),
    "html": Form("HTML", "The report as a web page.", "report", (".html", ".htm")),
    "tiff": Form("TIFF", "The volume as one stack of slices.", "volume", (".tif", ".tiff")),
    "diconde": Form("DICONDE", "The volume and its indications, in a new folder.", "diconde", ()),
}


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
        from laminoscan.report.volumes.tiff import export_tiff

        return export_tiff(result_folder, path)
    if form == "diconde":
        from laminoscan.report.volumes.diconde import export_diconde

        return export_diconde(result_folder, path)
    from laminoscan.report.export import export_report

    return export_report(result_folder, path)
