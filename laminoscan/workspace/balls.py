"""A board's places for joints, filled or not, with each component's laid out in rows and columns."""

import math
import re
from dataclasses import dataclass
from statistics import median

from laminoscan._core.arrays import Triple
from laminoscan.findings import Indication, Joint
from laminoscan.results.report import Report

_PACKAGE_NAME = re.compile("([A-Z]{1,2})([0-9]{1,3})")
_MOST_CELLS = 200

_Cells = tuple[list[tuple[int, int]], tuple[str, ...], tuple[str, ...]]


@dataclass(frozen=True)
class BallSite:
    name: str
    centre_mm: Triple
    joint: Joint | None  # None where it is missing
    faults: tuple[str, ...]  # the kinds of its indications
    row: int
    column: int
    component: str = ""


@dataclass(frozen=True)
class BallTable:
    balls: tuple[BallSite, ...]  # row by row
    rows: tuple[str, ...]  # their labels, which are empty if the pads are not named as on a package
    columns: tuple[str, ...]


def joints_of(indication: Indication) -> set[str]:
    """A bridge names all the joints that it touches."""
    if indication.joints or indication.joint is None:
        return set(indication.joints)
    return {indication.joint, *(re.findall(r"\w+", indication.joint) if indication.kind == "bridge" else ())}


def lay_out(report: Report) -> dict[str, BallTable]:
    """By component, which is "" for the balls that have plain names."""
    places: dict[str, dict[str, tuple[Triple, Joint | None]]] = {}
    for joint in report.joints:
        places.setdefault(joint.component or "", {})[joint.name] = joint.centre_mm, joint
    faults: dict[str, set[str]] = {}
    for indication in report.defects:
        for name in joints_of(indication):
            faults.setdefault(name, set()).add(indication.kind)
        if indication.kind == "missing-joint" and indication.joint:
            places.setdefault(indication.component or "", {}).setdefault(indication.joint, (indication.centre_mm, None))
    return {component: _grid(component, own, faults) for component, own in places.items()}


def _grid(component: str, places: dict[str, tuple[Triple, Joint | None]], faults: dict[str, set[str]]) -> BallTable:
    by_name = _by_name([name.removeprefix(f"{component}.") for name in places])
    cells, rows, columns = by_name or _by_position([at[:2] for at, _ in places.values()])
    balls = [
        BallSite(name, centre_mm, joint, tuple(sorted(faults.get(name, ()))), *cell, component)
        for (name, (centre_mm, joint)), cell in zip(places.items(), cells, strict=True)
    ]
    if by_name or not component:
        balls.sort(key=lambda ball: (ball.row, ball.column))
    return BallTable(tuple(balls), rows, columns)


def _by_name(names: list[str]) -> _Cells | None:
    found = [(match[1], int(match[2])) for match in map(_PACKAGE_NAME.fullmatch, names) if match]
    if len(set(found)) < len(names):
        return None
    rows = sorted({row for row, _ in found}, key=lambda row: (len(row), row))
    columns = sorted({column for _, column in found})
    return [(rows.index(row), columns.index(column)) for row, column in found], tuple(rows), tuple(map(str, columns))


def _by_position(points_mm: list[tuple[float, float]]) -> _Cells:
    """Seen as the x-y slice shows it."""
    xs, ys = zip(*points_mm, strict=True)
    gaps_mm = (min((math.dist(one, other) for other in points_mm if other != one), default=1) for one in points_mm[:50])
    left_mm, top_mm = min(xs), max(ys)
    pitch_mm = max(median(gaps_mm), (max(xs) - left_mm) / _MOST_CELLS, (top_mm - min(ys)) / _MOST_CELLS)
    cells = [(round((top_mm - y) / pitch_mm), round((x - left_mm) / pitch_mm)) for x, y in points_mm]
    rows, columns = (max(indices) + 1 for indices in zip(*cells, strict=True))
    return cells, ("",) * rows, ("",) * columns
