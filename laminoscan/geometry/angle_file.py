"""Lists of angles in degrees: one a line, perhaps after its number, as in Nikon's `.ang`."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from laminoscan.errors import InputError
from laminoscan.geometry.views import MAX_VIEWS
from laminoscan.ground.arrays import Floats
from laminoscan.ground.textfile import quantity, read_text

_MAX_BYTES = 8_000_000
_LAYOUT = "Give one angle in degrees on each line, alone or after the view's number."
_COMMENT = re.compile(r"(^|\s)(#(?!N/A|[A-Z/0]+[!?]|##)|%|//).*")
_LOST_COLUMN = re.compile(r"^\W{0,3}(view|proj|index|image)\w*\W{0,3}$|\d[,;:]$", re.IGNORECASE | re.MULTILINE)
_SPACED_UNIT = re.compile(r"(?<=\d) (?=deg|°)", re.IGNORECASE)


def read_angles(path: Path) -> tuple[float, ...]:
    lines: list[tuple[int, str]] = []
    text = read_text(path, "file of angles", _MAX_BYTES, any_code_page=True)
    for number, line in enumerate(text.split("\n"), start=1):
        line = _SPACED_UNIT.sub("", _COMMENT.sub("", line)).strip().strip(",;| \t")
        if not lines and re.match(r"""["'(\[]?(?!nan|inf)([^\W\d]|[-°]\D*$)""", line, re.IGNORECASE):
            if re.search(r"\brad(ians?)?\b", line.replace("_", " "), re.IGNORECASE):
                raise InputError(f"{path}: line {number} says that the angles are radians. {_LAYOUT}")
        elif line.strip("\"',; \t"):
            lines.append((number, line))
    if not 0 < len(lines) <= MAX_VIEWS + 1:
        raise InputError(f"{path}: holds {len(lines):,} angles, where 1 to {MAX_VIEWS:,} are needed. {_LAYOUT}")
    rows = [re.split(r"[\s:;|]+", re.sub("[\"']", "", line).strip()) for _, line in lines]
    # Commas part the columns only where what stands before them counts the views; else they are decimal marks.
    if len(rows) > 1 and all(len(row) <= 2 and "," in row[0] for row in rows):
        parted = ["".join(row).split(",", 1) for row in rows]
        if _counts(parted):
            if all(row[1].isdecimal() and len(whole) == 1 for row, whole in zip(parted, rows, strict=True)):
                raise InputError(f"{path}: {lines[1][1][:40]} may be one number or two. Use points and semicolons.")
            rows = parted
    width = 2 if _counts(rows[:1]) else 1
    angles = []
    for index, ((number, line), row) in enumerate(zip(lines, rows, strict=True)):
        if len(row) != width or (angle := quantity(row[-1], "deg")) is None or abs(angle) > 1e9:
            raise InputError(f"{path}: line {number} is {line[:40]!r}. {_LAYOUT}")
        if width == 2 and row[0].lstrip("0") != str(int(rows[0][0]) + index).lstrip("0"):
            raise InputError(f"{path}: line {number} is {line[:40]!r}, so a view is missing or repeated. {_LAYOUT}")
        angles.append(angle)
    is_count = len(angles) > 1 and angles[0] in (0, 1) and set(np.diff(angles)) == {1}
    if width == 1 and is_count and _LOST_COLUMN.search(text):
        raise InputError(f"{path}: seems to hold only the views' numbers. {_LAYOUT}")
    return tuple(angles)


def _counts(rows: list[list[str]]) -> bool:
    numbers = [int(row[0]) if len(row) == 2 and re.fullmatch(r"\d{1,9}", row[0]) else -1 for row in rows]
    return numbers[0] in (0, 1) and numbers == list(range(numbers[0], numbers[0] + len(rows)))


def mean_step_deg(angles: Sequence[float] | Floats) -> float:
    """Going from 359 to 0 is a step of 1."""
    return float(np.diff(np.unwrap(angles, period=360)).mean()) if len(angles) > 1 else 0.0
