"""Tables as people and spreadsheets save them, and tables that are safe to open in a spreadsheet."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass

from laminoscan.errors import InputError

Cell = str | int | float | None
Line = tuple[int, list[str]]  # the number of the line where a row begins, and its cells

_DELIMITERS = ",;\t|"
_MOST_ROWS_ABOVE_HEADER = 100
# Read after the text, as a row of its own unless a quotation mark is still open. `read_text` never returns it.
_END = "\x01"
# An Excel that splits at semicolons ignores our quotes, so for it a cell may start after any separator.
_FORMULA_START = re.compile('(^|[;,])(?=[\\s"]*[-+=@\uff0d\uff0b\uff1d\uff20])')


@dataclass(frozen=True)
class TextTable:
    """Cells are trimmed, and otherwise as written. Empty rows and repeats of the header are gone."""

    delimiter: str
    above: list[Line]
    header_line: int
    header: list[str]
    rows: list[Line]  # each as long as the header
    short: dict[int, int]  # how many cells were written, for each line with fewer than the header


class NoHeader(InputError):
    def __init__(self, likeliest: list[str]) -> None:
        self.columns = ", ".join(f'"{name[:40]}"' for name in likeliest[:20]) or "none"
        super().__init__(f"no row names the columns needed. Its columns are: {self.columns}.")


def plain(cell: str) -> str:
    """For comparing, whatever the case and the spaces."""
    return " ".join(unicodedata.normalize("NFC", _trimmed(cell)).split()).casefold()


def bare(cell: str) -> str:
    """For comparing, whatever the marks too."""
    return re.sub(r"[\W_]", "", plain(cell))


def split_table(text: str, likeness: Callable[[list[str]], int]) -> TextTable:
    """The header is the first row with the highest `likeness` of its `plain` cells, and it settles the delimiter."""
    splits = {delimiter: _rows(text, delimiter) for delimiter in _DELIMITERS}
    candidates = [
        (delimiter, index, cells)
        for delimiter, rows in splits.items()
        for index, (_, cells) in enumerate(rows[:-1][:_MOST_ROWS_ABOVE_HEADER])
    ]
    best = max(candidates, key=lambda each: likeness([plain(cell) for cell in each[2]]), default=None)
    if best is None or not likeness(names := [plain(cell) for cell in best[2]]):
        named = ([cell.strip() for cell in cells if re.search(r"[^\W\d]", cell)] for *_, cells in candidates)
        raise NoHeader(max(named, key=len, default=[]))
    delimiter, index, header = best
    *rows, (last_line, last_cells) = splits[delimiter]
    if last_cells != [_END]:
        raise InputError(f"line {last_line}: a quoted cell never ends. Close its quotation mark.")
    body = [(line, _filled(line, cells, len(header), delimiter)) for line, cells in rows[index + 1 :]]
    return TextTable(
        delimiter,
        above=[(line, cells) for line, cells in rows[:index] if not plain(cells[0]).startswith("sep=")],
        header_line=rows[index][0],
        header=[_trimmed(cell) for cell in header],
        rows=[(line, cells) for line, cells in body if list(map(plain, cells)) != names],
        short={line: len(cells) for line, cells in rows[index + 1 :] if len(cells) < len(header)},
    )


def lines_text(lines: Sequence[int]) -> str:
    listing = ", ".join(map(str, lines[:8])) + (f" and {len(lines) - 8} more" if len(lines) > 8 else "")
    return f"{'lines' if len(lines) > 1 else 'line'} {listing}"


def ignored_columns(header: Sequence[str], rows: Sequence[Sequence[str]], used: Collection[int]) -> tuple[str, ...]:
    """A warning that names those which are not `used`, if there are any."""
    unused = [
        f'"{head[:40]}"' if head else f"number {place + 1} (no name)"
        for place, head in enumerate(header)
        if place not in used and (head or any(cells[place] for cells in rows))
    ]
    return (f"ignored the column{'s' * (len(unused) > 1)} {', '.join(unused)}.",) if unused else ()


def csv_text(columns: Sequence[str], rows: Iterable[Sequence[Cell]]) -> str:
    """No cell can act as a formula. Write it as `utf-8-sig`: Excel takes only that for UTF-8."""
    text = io.StringIO()
    table = csv.writer(text, dialect="excel")
    table.writerow(columns)
    table.writerows(map(_cell_text, row) for row in rows)
    return text.getvalue()


def _trimmed(cell: str) -> str:
    return re.sub("[\u200b\ufeff]", "", cell).strip()


def _rows(text: str, delimiter: str) -> list[Line]:
    reader = csv.reader(io.StringIO(f"{text}\n{_END}"), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    try:
        for row in reader:
            if any(map(_trimmed, row)):
                rows.append((line, row))
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(f"line {line}: a cell is far too long. Check the quotation marks.") from None
    return rows


def _filled(line: int, row: list[str], columns: int, delimiter: str) -> list[str]:
    if any(part.count(delimiter) >= columns - 1 for cell in row for part in cell.split("\n")[1:]):
        raise InputError(f"line {line}: a quoted cell holds whole rows. Close its quotation mark.")
    cells = [_trimmed(cell) for cell in row]
    if any(cells[columns:]):
        raise InputError(
            f"line {line} has {len(cells)} cells, but the header has {columns}. "
            "Name every column, and with commas in cells or decimal commas save the table with semicolons."
        )
    return (cells + [""] * columns)[:columns]


def _cell_text(cell: Cell) -> str:
    if isinstance(cell, str):
        return _FORMULA_START.sub(r"\1'", "".join(each if each.isprintable() else " " for each in cell))
    if isinstance(cell, bool):
        return "TRUE" if cell else "FALSE"
    if isinstance(cell, float):
        return f"{cell + 0.0:.7g}"
    return "" if cell is None else str(cell)
