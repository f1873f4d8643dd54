"""What the trends and the maps share: axes, and a colour for each kind of defect."""

from collections.abc import Iterator, Sequence

from laminoscan.inspection.findings import DefectKind
from laminoscan.report.drawings import LESS, MORE, Label, Shape

Ticks = Sequence[tuple[float, str]]  # place and label

KIND_COLOURS: dict[DefectKind, str] = {
    "pore": LESS,
    "inclusion": MORE,
    "missing-material": "#8c4a1f",
    "extra-material": "#00897b",
    "void": "#c98a00",
    "missing-joint": "#c2185b",
    "bridge": "#5e35b1",
}


def axes(width: float, height: float, across: Ticks, up: Ticks) -> Iterator[Shape | Label]:
    yield Shape("box", 0, 0, width, height)
    for x, text in across:
        yield from (Shape("line", x, height, 0, 4), Label(x, height + 17, text))
    for y, text in up:
        yield from (Shape("line", -4, y, 4, 0), Label(-8, y + 4, text, "end"))
