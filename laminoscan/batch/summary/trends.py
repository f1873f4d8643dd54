"""Defects and yield along the order of scanning."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise

from laminoscan.batch.outcome import Outcome
from laminoscan.batch.summary.plotting import KIND_COLOURS, axes
from laminoscan.batch.summary.words import largest_mm
from laminoscan.inspection.findings import defect_noun
from laminoscan.report.blocks import Figure
from laminoscan.report.drawings import INK, LINE, TONES, Drawing, Label, Shape
from laminoscan.report.units import round_length

_WIDTH, _HEIGHT = 796.0, 110.0
_MOST_GROUPS = 100
_WIDEST_BAR = 44.0


def trend_figures(scans: Sequence[Outcome]) -> list[Figure]:
    """`scans` have verdicts, and are in the order of scanning."""
    if len(scans) < 2:
        return []
    trends = _Trends(scans)
    return [*([trends.counts(), trends.sizes()] if any(scan.defects for scan in scans) else []), trends.yields()]


class _Trends:
    """Neighbouring scans share a bar when there are too many for one each."""

    def __init__(self, scans: Sequence[Outcome]) -> None:
        self.total = len(scans)
        self.each = math.ceil(self.total / _MOST_GROUPS)
        self.groups = [scans[start : start + self.each] for start in range(0, self.total, self.each)]
        self.slot = _WIDTH / len(self.groups)
        self.places = [(index + 0.5) * self.slot for index in range(len(self.groups))]

    def counts(self) -> Figure:
        counts = [Counter(spot.kind for scan in group for spot in scan.defects) for group in self.groups]
        most = max(count.total() / len(group) for count, group in zip(counts, self.groups, strict=True))
        top, step = _scale(most, least_step=1 if self.each == 1 else 0)
        kinds = {kind: colour for kind, colour in KIND_COLOURS.items() if any(count[kind] for count in counts)}
        bars = [
            bar
            for x, count, group in zip(self.places, counts, self.groups, strict=True)
            for bar in self._stack(x, [(count[kind] / len(group) / top, colour) for kind, colour in kinds.items()])
        ]
        legend = _legend({f"{defect_noun(kind)}s": colour for kind, colour in kinds.items()})
        caption = f"Each bar is the mean of {self.each} scans in a row." if self.each > 1 else ""
        return self._figure("Defects a part", top, step, [*bars, *legend], caption)

    def sizes(self) -> Figure:
        sizes_mm = [max(largest_mm(scan) or 0 for scan in group) for group in self.groups]
        top, step = _scale(max(sizes_mm) or 1)
        dots = [self._dot(x, size / top) for x, size in zip(self.places, sizes_mm, strict=True) if size]
        caption = f"Each dot is the largest in {self.each} scans in a row." if self.each > 1 else ""
        return self._figure("Largest defect's diameter (mm)", top, step, dots, caption)

    def yields(self) -> Figure:
        counts = [Counter[str](scan.status for scan in group) for group in self.groups]
        colours = {"accept": "#cfe8d8", "review": "#f0c25e", "reject": "#e58a85"}
        items: list[Shape | Label] = [*_legend(colours)]
        for x, count in zip(self.places, counts, strict=True):
            items += self._stack(x, [(count[verdict] / count.total(), colour) for verdict, colour in colours.items()])
        shares = [so_far["accept"] / so_far.total() for so_far in accumulate(counts)]
        for (x, share), (next_x, next_share) in pairwise(zip(self.places, shares, strict=True)):
            rise = (share - next_share) * _HEIGHT
            items.append(Shape("line", x, (1 - share) * _HEIGHT, next_x - x, rise, TONES["accept"][0], 2))
        items += [self._dot(x, share, TONES["accept"][0]) for x, share in zip(self.places, shares, strict=True)]
        bars = f"the verdicts of {self.each} scans in a row" if self.each > 1 else "one scan's verdict"
        caption = f"The line is the share accepted of the scans inspected so far. Each bar is {bars}."
        return self._figure("Running yield (%)", 100, 25, items, caption)

    def _stack(self, x: float, shares: Sequence[tuple[float, str]]) -> Iterator[Shape]:
        width, y = min(0.8 * self.slot, _WIDEST_BAR), _HEIGHT
        for share, colour in shares:
            if share:
                y -= share * _HEIGHT
                yield Shape("box", x - width / 2, y, width, share * _HEIGHT, None, fill=colour)

    def _dot(self, x: float, share: float, colour: str = INK) -> Shape:
        radius = min(max(self.slot / 4, 2), 4)
        return Shape("oval", x - radius, (1 - share) * _HEIGHT - radius, 2 * radius, 2 * radius, None, fill=colour)

    def _figure(self, title: str, top: float, step: float, items: Sequence[Shape | Label], caption: str) -> Figure:
        every = max(round(round_length(self.total / 6)), 1)
        numbers = sorted({1, *range(every, self.total + 1, every)})
        across = [((number - 0.5) / self.each * self.slot, str(number)) for number in numbers]
        up = [(_HEIGHT * (1 - tick * step / top), f"{tick * step:g}") for tick in range(round(top / step) + 1)]
        grid = [Shape("line", 0, y, _WIDTH, 0, LINE) for y, _ in up]
        frame = [Label(0, -10, title, "start", 13, INK, bold=True), *axes(_WIDTH, _HEIGHT, across, up)]
        box = (-52, -26, _WIDTH + 72, _HEIGHT + 48)
        return Figure([Drawing(title, box, None, [*grid, *frame, *items])], caption)


def _scale(most: float, least_step: float = 0) -> tuple[float, float]:
    """The top of an axis from 0, and its step."""
    step = max(round_length(most / 2), least_step)
    return math.ceil(most / step) * step, step


def _legend(colours: dict[str, str]) -> Iterator[Shape | Label]:
    right = _WIDTH
    for text, colour in reversed(colours.items()):
        right -= 30 + 6 * len(text)
        yield from (Shape("box", right + 12, -19, 10, 10, None, fill=colour), Label(right + 26, -10, text, "start", 11))
