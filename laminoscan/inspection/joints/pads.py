"""The names of a package's pads, and a user's list of them."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from laminoscan.errors import InputError
from laminoscan.ground.arrays import Floats
from laminoscan.ground.textfile import quantity, read_text

_ROW_LETTERS = "ABCDEFGHJKLMNPRTUVWY"
_NAME = re.compile(rf"([{_ROW_LETTERS}]{{1,2}})0*([1-9]\d{{0,2}})")
_NAME_HEADS = {"name", "pad", "pin", "ball", "joint", "padname", "pinname", "ballname"}
_AXIS_HEAD = re.compile(r"(?:pos|position|centre|center)?([xy])(.+)?")
_MM_PER_UNIT = {None: 1.0, "mm": 1.0, "mil": 0.0254, "mils": 0.0254, "in": 25.4, "inch": 25.4}
_MM_PER_UNIT |= dict.fromkeys(("um", "µm", "μm"), 0.001)


@dataclass(frozen=True, eq=False)
class Pads:
    names: tuple[str, ...]
    places: Floats  # (n, 2): x and y
    in_mm: bool  # else in pitches, from the names


def pad_name(row: int, column: int) -> str:
    """From 0: A1 ... Y1, AA1 ..., without the letters that JEDEC skips."""
    letters, row = "", row + 1
    while row:
        row, letter = divmod(row - 1, len(_ROW_LETTERS))
        letters = _ROW_LETTERS[letter] + letters
    return f"{letters}{column + 1}"


def read_pads(path: Path) -> Pads:
    """A CSV file with a column `name`, and perhaps `x_mm` and `y_mm`."""
    heads, rows = _table(path)
    name_at = next(index for index, head in enumerate(heads) if head in _NAME_HEADS)
    found = [(index, match) for index, head in enumerate(heads) if (match := _AXIS_HEAD.fullmatch(head))]
    if any(match[2] not in _MM_PER_UNIT for _, match in found):
        raise InputError(f"{path}: a column of x or y has an unknown unit. Use mm, um, mil or inch, as in x_mm.")
    axes = sorted((match[1], index, _MM_PER_UNIT[match[2]]) for index, match in found)
    if [axis for axis, _, _ in axes] not in ([], ["x", "y"]):
        raise InputError(f"{path}: needs one column x_mm and one column y_mm, or neither. Correct its header.")
    places: dict[str, tuple[float, ...]] = {}
    taken = set()
    for line, cells in rows:
        where = f"{path}, line {line}"
        if any(cells[len(heads) :]):
            raise InputError(f"{where}: has more cells than the header. With decimal commas, separate by semicolons.")
        cells += [""] * len(heads)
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
    return Pads(tuple(places), np.array(list(places.values())), bool(axes))


def _table(path: Path) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """The header, wherever it stands, and the numbered rows below it."""
    lines = read_text(path, "pad list", 5_000_000).split("\n")
    try:
        for number, line in enumerate(lines, 1):
            splits = {mark: next(csv.reader([line], delimiter=mark, skipinitialspace=True), []) for mark in ",;\t|"}
            mark = max(splits, key=lambda mark: len(splits[mark]))
            heads = [re.sub(r"[\W_]", "", cell.lower()) for cell in splits[mark]]
            if _NAME_HEADS.intersection(heads):
                reader = csv.reader(lines[number:], delimiter=mark, skipinitialspace=True)
                rows = [(number + reader.line_num, [cell.strip() for cell in row]) for row in reader]
                return heads, [(at, row) for at, row in rows if any(row) and not row[0].startswith("#")]
    except csv.Error as error:
        raise InputError(f"{path}: is no CSV table ({error}). Save the pad list as CSV.") from None
    raise InputError(f"{path}: has no header with a column 'name'. Begin the pad list with the line name,x_mm,y_mm.")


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
        row = row * len(_ROW_LETTERS) + _ROW_LETTERS.index(letter) + 1
    return int(match[2]), -row
