"""Placement lists, as KiCad, Altium and spreadsheets save them."""

import re
from pathlib import Path

from laminoscan._core.table import NoHeader, TextTable, bare, plain, split_table
from laminoscan._core.text import quantity
from laminoscan.errors import InputError, naming
from laminoscan.findings import Side
from laminoscan.geometry.board import Component

# Each column's names, the best first: Altium gives a part's middle, its origin and its first pad.
_HEADS = {
    "name": "designator|refdes|reference|ref|referencedesignator|component|part|name",
    "x": "centerx|centrex|midx|posx|positionx|locationx|xloc|xpos|xposition|refx|x",
    "y": "centery|centrey|midy|posy|positiony|locationy|yloc|ypos|yposition|refy|y",
    "turn": "rotation|rot|angle|orientation",
    "side": "side|layer|tb|topbottom|boardside",
    "package": "package|footprint|pattern",
}
MM_PER_UNIT = {"mm": 1.0, "mil": 0.0254, "mils": 0.0254, "in": 25.4, "inch": 25.4, "inches": 25.4}
MM_PER_UNIT |= dict.fromkeys(("um", "µm", "μm"), 0.001)
_UNIT = "|".join(sorted(MM_PER_UNIT, key=len, reverse=True))
_SIDES: dict[str, Side] = dict.fromkeys(("top", "t", "toplayer", "f", "front", "fcu", "1"), "top")
_SIDES |= dict.fromkeys(("bottom", "bot", "b", "bottomlayer", "back", "bcu", "2"), "bottom")


def read_placements(path: Path, text: str) -> list[Component] | None:
    """None if the file has no columns of names and places, as a bill of materials has none."""
    with naming(path):
        if not (table := _table(text)):
            return None
    columns = _columns(table.header)
    stated = re.search(rf"\bunits?\b[^\n=:]{{0,9}}[=:]\W*({_UNIT})\b", text[:5000], re.I)
    usual_side = "bottom" if re.search(r"(?<![a-z])(bottom|bot|back)(?![a-z])", path.stem, re.I) else "top"
    components: dict[str, Component] = {}
    for line, row in table.rows:
        where, cells = f"{path}, line {line}", {key: row[index] for key, (index, _) in columns.items()}
        if row[0].startswith("#") or not (cells["x"] or cells["y"]) or plain(cells["name"]) in ("total", "sum"):
            continue
        if not cells["name"] or cells["name"] in components:
            raise InputError(
                f"{where}: the name {cells['name'][:40]!r} is empty or used twice. Give each part its own."
            )
        x, y = (_length_mm(cells[axis], columns[axis][1] or (stated and stated[1]) or "mm", where) for axis in "xy")
        if (turn_deg := quantity(re.sub(r"°|deg", "", cells.get("turn", "")) or "0")) is None:
            raise InputError(f"{where}: {cells['turn'][:40]!r} is no rotation. Give degrees, such as 90.")
        if not (side := _SIDES.get(bare(cells.get("side", usual_side)))):
            raise InputError(f"{where}: {cells['side'][:40]!r} is no side of the board. Write top or bottom.")
        components[cells["name"]] = Component(cells["name"], complex(x, y), turn_deg, side, cells.get("package", ""))
    return list(components.values())


def _table(text: str) -> TextTable | None:
    # KiCad's and Altium's text forms align their columns with spaces.
    rows = (re.findall(r'"[^"\n]*"|\S+', re.sub(r"^# (?=Ref\s)", "", line)) for line in text.split("\n"))
    spaced = "\n".join("\t".join(cells) for cells in rows if not "".join(cells).startswith("##"))
    spaced = re.sub(r"\b(Mid|Ref|Pad)\t([XY])\b", r"\1 \2", spaced)
    for form in (text, spaced):
        try:
            return split_table(form, _likeness)
        except NoHeader:
            continue
    return None


def _columns(heads: list[str]) -> dict[str, tuple[int, str | None]]:
    """Each one's place, and the unit in its head."""
    keys, found = ["" if re.search("[,;|]", head) else bare(head) for head in heads], {}
    for column, names in _HEADS.items():
        for name in reversed(names.split("|")):
            for index, key in enumerate(keys):
                if match := re.fullmatch(rf"{name}(?:({_UNIT})|deg|degrees)?", key):
                    found[column] = index, match[1]
    return found


def _likeness(cells: list[str]) -> int:
    columns = _columns(cells) if len(cells) > 2 else {}
    return len(columns) if {"name", "x", "y"} <= columns.keys() else 0


def _length_mm(text: str, unit: str, where: str) -> float:
    own = re.search(rf"({_UNIT})$", text, re.I)
    value = quantity(text[: own.start()] if own else text)
    if value is None or abs(value) > 1e7:
        raise InputError(f"{where}: {text[:40]!r} is no position. Give a number, such as -1.27.")
    return value * MM_PER_UNIT[(own[1] if own else unit).lower()]
