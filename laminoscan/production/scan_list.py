"""A batch's list of scans, as a CSV table."""

import difflib
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from laminoscan._core.places import shipped_recipes
from laminoscan._core.settings import beside
from laminoscan._core.table import NoHeader, TextTable, bare, ignored_columns, lines_text, plain, split_table
from laminoscan._core.text import read_text
from laminoscan.errors import InputError, naming
from laminoscan.recipe.model import MOST_CHARACTERS

_LABELS = ("serial", "operator", "order", "customer")
_COLUMNS = {name: name for name in ("scan", "recipe", *_LABELS)}
_COLUMNS |= {f"{name}{word}": name for name in ("serial", "order") for word in ("number", "no")} | {"sn": "serial"}
# Ignoring one of these would judge with the wrong recipe, or leave a part without its number.
_HINTS = {"recipe": "recip|rezept|recette|receta|ricetta", "serial": "serial|serien"}
_ROUNDED = re.compile(r"\d([.,]\d+)?E\+\d+|\d[.,]\d+E-\d+", re.IGNORECASE)
_FAILED_FORMULA = re.compile(r"#{3,}|#(N/A|NV|NAME\?|DIV/0!|(REF|VALUE|NUM|NULL|SPILL|BEZUG|WERT)!)")
# ="007" keeps a spreadsheet from dropping the zeros, and Windows' "Copy as path" adds quotation marks.
_WRAPPED = re.compile(r'=?"([^"]*)"')
# Unlike Path's methods, these never raise, whatever the name and the permissions.
_exists, _is_file = os.path.exists, os.path.isfile


@dataclass(frozen=True)
class Row:
    line: int
    scan: Path
    recipe: str | None  # a path, or a shipped recipe's name
    labels: dict[str, str]  # those of serial, operator, order and customer that are filled in


def read_scan_list(path: Path) -> tuple[list[Row], tuple[str, ...]]:
    """The rows, and warnings that name whatever was not used. Paths are joined to the list's folder."""
    text = read_text(path, "list of scans", max_bytes=20_000_000)
    with naming(path):
        try:
            table = split_table(text, _likeness)
        except NoHeader as error:
            raise InputError(
                f'no row names a column "scan" (found: {error.columns}). '
                "Begin the list with a line such as scan,serial,recipe."
            ) from None
        places = _places(table)
        notes = _notes(table, places["scan"], path.parent)
        rows = [_row(line, cells, places, path.parent) for line, cells in table.rows if line not in notes]
        if not rows:
            raise InputError("lists no scan. Give one row for each scan, below the header.")
    return rows, tuple(f"{path}: {warning}" for warning in _warnings(table, places, notes, rows))


def _likeness(cells: list[str]) -> int:
    """Marks are dropped from a name, so "scan;" must not pass for "scan" when the row is split at commas."""
    names = {_COLUMNS.get(bare(cell)) for cell in cells if not re.search("[,;|]", cell)}
    return len(names - {None}) if "scan" in names else 0


def _places(table: TextTable) -> dict[str, int]:
    where, places = f"line {table.header_line}", {}
    for place, head in enumerate(table.header):
        if name := _COLUMNS.get(bare(head)):
            if name in places:
                raise InputError(f'{where}: two columns stand for "{name}". Rename or delete one.')
            places[name] = place
    for head in table.header:
        if bare(head) not in _COLUMNS and (name := _perhaps_meant(bare(head), places)):
            raise InputError(
                f'{where}: the column "{head[:40]}" is unknown. Did you mean "{name}"? '
                "Correct its name, or if it is something else, delete it or call it notes."
            )
    return places


def _perhaps_meant(key: str, places: dict[str, int]) -> str | None:
    absent = [name for name in ("recipe", *_LABELS) if name not in places]
    hinted = [name for name in absent if name in _HINTS and re.search(_HINTS[name], key)]
    return next(iter(hinted or difflib.get_close_matches(key, [*absent, "recipe"], cutoff=0.76)), None)


def _notes(table: TextTable, scan_at: int, folder: Path) -> set[int]:
    """The lines of titles and comments."""

    def names_a_scan(cell: str) -> bool:
        return bool(cell.strip()) and _exists(beside(folder, cell.strip()))

    for line, cells in table.above:
        if any(map(names_a_scan, cells[scan_at : scan_at + 1])):
            raise InputError(f"line {line}: a scan stands above the header. Move line {table.header_line} to the top.")
    return {line for line, _ in table.above} | {
        line for line, (first, *rest) in table.rows if first[:1] == "#" and not any(rest) and not names_a_scan(first)
    }


def _row(line: int, cells: list[str], places: dict[str, int], folder: Path) -> Row:
    if _likeness([plain(cell) for cell in cells]) > 1:
        raise InputError(f"line {line}: is a second header, with other columns. Make it a list of its own.")
    values = {name: _value(line, name, cells[place]) for name, place in places.items()}
    if not values["scan"]:
        raise InputError(f'line {line}: has nothing under "scan". Name the scan, or delete the row.')
    recipe = _recipe(line, values["recipe"], folder) if values.get("recipe") else None
    labels = {name: values[name] for name in _LABELS if values.get(name)}
    return Row(line, beside(folder, values["scan"]), recipe, labels)


def _value(line: int, column: str, cell: str) -> str:
    text = wrapped[1].strip() if (wrapped := _WRAPPED.fullmatch(cell)) else cell
    if _ROUNDED.fullmatch(text):
        problem = "is a number that a spreadsheet has rounded. Format the column as text, and type it again."
    elif _FAILED_FORMULA.fullmatch(text):
        problem = "is a spreadsheet's error. Correct the cell."
    elif "\n" in text:
        problem = "runs over several lines. Keep it to one, and check the quotation marks."
    elif column in _LABELS and len(text) > MOST_CHARACTERS:
        problem = f"is too long. Shorten it to {MOST_CHARACTERS} characters."
    else:
        return text
    raise InputError(f'line {line}: "{" ".join(text[:40].split())}" under "{column}" {problem}')


def _recipe(line: int, written: str, folder: Path) -> str:
    path = beside(folder, written)
    if written.lower() not in shipped_recipes() or _is_file(path):
        return str(path)
    if _is_file(f"{path}.toml"):
        raise InputError(
            f'line {line}: "{written}" may mean the shipped recipe or the file beside the list. '
            f"Write {written}.toml for the file, or rename it to use the shipped one."
        )
    return written.lower()


def _warnings(table: TextTable, places: dict[str, int], notes: set[int], rows: list[Row]) -> Iterator[str]:
    yield from ignored_columns(table.header, [cells for _, cells in table.rows], places.values())
    if notes:
        yield f"left out {lines_text(sorted(notes))}: a title or comment."
    if short := [line for line, count in table.short.items() if count <= max(places.values()) and line not in notes]:
        yield f"{lines_text(short)}: fewer cells than the header, so the last columns count as empty."
    first: dict[str, int] = {}
    serials = ((row.line, row.labels["serial"]) for row in rows if "serial" in row.labels)
    if again := [line for line, serial in serials if first.setdefault(serial, line) != line]:
        yield f"{lines_text(again)}: the same serial as an earlier line."
