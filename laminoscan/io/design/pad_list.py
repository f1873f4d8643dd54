"""Pad lists: the sites of a ball grid that should hold a ball, for a board with no design."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from laminoscan._core.arrays import Floats
from laminoscan._core.table import NoHeader, TextTable, bare, ignored_columns, split_table
from laminoscan._core.text import quantity, read_text
from laminoscan.errors import InputError, naming
from laminoscan.geometry.board import ROW_LETTERS
from laminoscan.io.design.placements import MM_PER_UNIT

_NAME = re.compile(rf"([{ROW_LETTERS}]{{1,2}})0*([1-9]\d{{0,2}})")
_NAME_HEADS = {"name", "pad", "pin", "ball", "joint", "padname", "pinname", "ballname"}
_AXIS_HEAD = re.compile(r"(?:pos|position|centre|center)?([xy])(.+)?")


@dataclass(frozen=True, eq=False)
class Pads:
    names: tuple[str, ...]
    places: Floats  # (n, 2): x and y
    in_mm: bool  # else in pitches, from the names
    warnings: tuple[str, ...] = ()  # of what the list holds, and was not used


def read_pads(path: Path) -> Pads:
    """A CSV file with a column `name`, and perhaps `x_mm` and `y_mm`."""
    table = _table(path)
    heads = [bare(head) for head in table.header]
    rows = [(line, cells) for line, cells in table.rows if not cells[0].startswith("#")]
    name_at = next(index for index, head in enumerate(heads) if head in _NAME_HEADS)
    found = [(index, match) for index, head in enumerate(heads) if (match := _AXIS_HEAD.fullmatch(head))]
    if any(match[2] not in (None, *MM_PER_UNIT) for _, match in found):
        raise InputError(f"{path}: a column of x or y has an unknown unit. Use mm, um, mil or inch, as in x_mm.")
    axes = sorted((match[1], index, MM_PER_UNIT[match[2] or "mm"]) for index, match in found)
    if [axis for axis, _, _ in axes] not in ([], ["x", "y"]):
        raise InputError(f"{path}: needs one column x_mm and one column y_mm, or neither. Correct its header.")
    places: dict[str, tuple[float, ...]] = {}
    taken = set()
    for line, cells in rows:
        where = f"{path}, line {line}"
        name = cells[name_at].upper()
        if not name or name in places:
            raise InputError(f"{where}: the name {name!r} is empty or used twice. Give each pad its own.")
        if name in ("TOTAL", "SUM"):
            raise InputError(f"{where}: a row of totals is no pad. Delete it.")
        if axes:
            place = tuple(_length_mm(cells[index], scale, where) for _, index, scale in axes)
        else:
            place = _place_of(name, where)
        if place in taken:
            raise InputError(f"{where}: pad {name!r} lies on an earlier one. List each pad once.")
        places[name] = place
        taken.add(place)
    if len(places) < 2:
        raise InputError(f"{path}: lists fewer than two pads. Give one row for each pad that holds a ball.")
    warnings = ignored_columns(table.header, [cells for _, cells in rows], [name_at, *(at for _, at, _ in axes)])
    return Pads(tuple(places), np.array(list(places.values())), bool(axes), warnings)


def _likeness(cells: list[str]) -> int:
    """Marks are dropped from a name, so "name;" must not pass for "name" when the row is split at commas."""
    keys = [bare(cell) for cell in cells if not re.search("[,;|]", cell)]
    return len(keys) if _NAME_HEADS.intersection(keys) else 0


def _table(path: Path) -> TextTable:
    text = read_text(path, "pad list", 5_000_000)
    with naming(path):
        try:
            return split_table(text, _likeness)
        except NoHeader as error:
            raise InputError(
                f"has no header with a column 'name' (found: {error.columns}). "
                "Begin the pad list with the line name,x_mm,y_mm."
            ) from None


def _length_mm(text: str, mm_per_unit: float, where: str) -> float:
    value = quantity(text, "mm" if mm_per_unit == 1 else "")
    if value is None or abs(value) > 1e9:
        raise InputError(f"{where}: {text[:40]!r} is no position. Give a number in the column's unit, such as -1.27.")
    return value * mm_per_unit


def _place_of(name: str, where: str) -> tuple[float, float]:
    if not (match := _NAME.fullmatch(name)):
        raise InputError(
            f"{where}: {name[:40]!r} is no name like A1 or AB12 (rows skip I, O, Q, S, X and Z). "
            "Correct it, or add the columns x_mm and y_mm."
        )
    row = 0
    for letter in match[1]:
        row = row * len(ROW_LETTERS) + ROW_LETTERS.index(letter) + 1
    return int(match[2]), -row
