"""Solder joints over many scans: by component and by pin, and how well repeated scans of one board agree."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from laminoscan._core.text import counted
from laminoscan.errors import InputError
from laminoscan.findings import OF_WHOLE_JOINTS
from laminoscan.production.outcome import Outcome
from laminoscan.production.summary.tables import one_line
from laminoscan.results.charts import PAGE_WIDTH, Layout, chart_svg
from laminoscan.results.report import Report, read_report

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS, _MOST_LINES = 30, 6
_CHART = Layout(PAGE_WIDTH - 72, 130, left=52, right=20, top=26, bottom=22)
_MARKERS = "osD^vx"  # tell the lines apart without colour
_REPEATED = {
    "void_percent": "void share (points)",
    "fill_percent": "fill (points)",
    "solder_percent": "solder (points)",
    "diameter_mm": "a ball's diameter (mm)",
}


class FaultTable(NamedTuple):
    title: str
    heads: tuple[str, ...]
    rows: list[tuple[str, ...]]


@dataclass
class BoardTrends:
    """Of one recipe's scans, in the order of scanning."""

    recipe: str
    numbers: list[int] = field(default_factory=list)  # of those scans in the summary
    joints: Counter[str] = field(default_factory=Counter)  # by component
    faults: dict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))  # each joint's reasons
    faulty: Counter[tuple[str, str]] = field(default_factory=Counter)  # scans, by component and joint
    voids: dict[str, list[tuple[int, float, float]]] = field(default_factory=lambda: defaultdict(list))
    # By serial, measure and joint. Only boards that were scanned more than once are kept.
    readings: dict[tuple[str, str, str], list[float]] = field(default_factory=lambda: defaultdict(list))

    def add(self, number: int, report: Report, repeated_serial: str) -> None:
        self.numbers.append(number)
        owners = {joint.name: joint.component or "" for joint in report.joints}
        reasons = {joint.name: set(joint.reasons) for joint in report.joints}
        for each in (each for each in report.defects if each.kind in OF_WHOLE_JOINTS and not each.ignored):
            for name in each.joints:
                owners.setdefault(name, each.component or "")
                reasons.setdefault(name, set()).add(each.kind)
        shares: dict[str, list[float]] = defaultdict(list)
        for joint in (each for each in report.joints if not each.ignored):
            shares[joint.component or ""] += [joint.void_percent] * joint.has_void_share
            for measure in _REPEATED if repeated_serial else ():
                is_measured = {"void_percent": joint.has_void_share, "diameter_mm": joint.type == "ball"}
                if (value := getattr(joint, measure)) is not None and is_measured.get(measure, True):
                    self.readings[repeated_serial, measure, joint.name].append(value)
        for name, component in owners.items():
            self.joints[component] += 1
            if reasons[name]:
                self.faulty[component, name] += 1
                self.faults[name].update(reasons[name])
            if repeated_serial:
                self.readings[repeated_serial, "verdict", name].append(bool(reasons[name]))
        for component, own in shares.items():
            self.voids[component] += [(number, float(np.mean(own)), max(own))] if own else []

    def listings(self) -> list[FaultTable]:
        return [each for each in (self._components(), self._pins(), self.repeatability()) if each.rows]

    def chart(self) -> str:
        """Empty unless several scans have void shares."""
        lines = sorted(
            (each for each in self.voids.items() if len(each[1]) > 1), key=lambda each: -np.mean(each[1], 0)[1]
        )
        title = "Mean void share by component (%)"

        def draw(axes: "Axes") -> None:
            for (component, points), marker in zip(lines[:_MOST_LINES], _MARKERS, strict=False):
                numbers, means, _ = np.transpose(points)
                axes.plot(numbers, means, marker=marker, markersize=4, linewidth=1, label=f" {_named(component)}")
            axes.set(title=title, ylim=(0, None))
            axes.locator_params("x", integer=True)
            axes.grid(axis="y")
            axes.legend(loc="lower right", bbox_to_anchor=(1, 1.02), ncols=_MOST_LINES)

        return chart_svg(title, _CHART, draw) if lines else ""

    def _components(self) -> FaultTable:
        bad = Counter[str]()
        for (component, _), count in self.faulty.items():
            bad[component] += count

        def row(component: str) -> tuple[str, ...]:
            voids = np.reshape(self.voids.get(component, []), (-1, 3))
            shares = (f"{voids[:, 1].mean():.1f}", f"{voids[:, 2].max():.1f}") if len(voids) else ("", "")
            rate = f"{1e6 * bad[component] / self.joints[component]:,.0f}"
            return _named(component), str(self.joints[component]), str(bad[component]), rate, *shares

        heads = "Component", "Joints", "At fault", "Per million", "Mean voids (%)", "Most voids (%)"
        worst = sorted(self.joints, key=lambda each: (-bad[each], -self.joints[each]))
        return FaultTable("Components" + _first_of(len(worst)), heads, list(map(row, worst[:_MOST_ROWS])))

    def _pins(self) -> FaultTable:
        rows: list[tuple[str, ...]] = [
            (one_line(name), f"{count} of {len(self.numbers)}", one_line(", ".join(sorted(self.faults[name]))))
            for (_, name), count in self.faulty.most_common(_MOST_ROWS)
        ]
        return FaultTable("Joints at fault" + _first_of(len(self.faulty)), ("Joint", "Scans", "Why"), rows)

    def repeatability(self) -> FaultTable:
        """The standard deviation is pooled over the joints."""
        groups: dict[tuple[str, str], dict[str, list[float]]] = defaultdict(dict)
        for (serial, measure, name), values in self.readings.items():
            groups[serial, measure] |= {name: values} if len(values) > 1 else {}
        rows: list[tuple[str, ...]] = []
        for (serial, measure), joints in sorted(groups.items()):
            if measure == "verdict" or not joints:
                continue
            squares = sum(float(np.var(each)) * len(each) for each in joints.values())
            deviation = math.sqrt(squares / sum(len(each) - 1 for each in joints.values()))
            widest = max(joints, key=lambda name: np.ptp(joints[name]))
            changed = sum(len(set(groups[serial, "verdict"].get(name, ()))) > 1 for name in joints)
            scans, widest_range = max(map(len, joints.values())), f"{np.ptp(joints[widest]):.2g} at {one_line(widest)}"
            rows.append(
                (
                    f"{one_line(serial)}: {_REPEATED[measure]}",
                    str(scans),
                    f"{deviation:.2g}",
                    widest_range,
                    str(changed),
                )
            )
        heads = "Serial and measure", "Scans", "Standard deviation", "Widest range", "Verdicts that changed"
        return FaultTable("Repeatability", heads, rows)


def board_trends(scans: Sequence[Outcome]) -> list[BoardTrends]:
    """`scans` are evaluable, and in the order of scanning. Their reports are read one at a time."""
    serials, trends = Counter((scan.recipe, scan.serial) for scan in scans), dict[str, BoardTrends]()
    for number, scan in enumerate(scans, 1):
        if scan.result and Path(scan.result, "joints.csv").is_file():
            with suppress(InputError):
                report, serial = read_report(Path(scan.result)), scan.serial * (serials[scan.recipe, scan.serial] > 1)
                trends.setdefault(scan.recipe, BoardTrends(one_line(scan.recipe))).add(number, report, serial)
    return list(trends.values())


def board_lines(trends: Sequence[BoardTrends]) -> Iterator[str]:
    """For the terminal: what recurs, and the repeatability."""
    for each in trends:
        for (_, name), count in each.faulty.most_common(_MOST_LINES):
            if count > 1:
                why = ", ".join(sorted(each.faults[name]))
                yield one_line(f"{name} is at fault in {count} of {counted(len(each.numbers), 'scan')}: {why}")
        for what, scans, deviation, widest, _ in each.repeatability().rows:
            yield f"{what} repeats with a standard deviation of {deviation} in {scans} scans; widest range {widest}"


def _named(component: str) -> str:
    return one_line(component) or "balls"


def _first_of(count: int) -> str:
    return f": the {_MOST_ROWS} worst of {count}" * (count > _MOST_ROWS)
