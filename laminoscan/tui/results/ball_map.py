"""A board's balls as a grid of signs."""

from dataclasses import dataclass

from rich.text import Text
from textual import events
from textual.geometry import Region
from textual.message import Message
from textual.widgets import Static

from laminoscan.tui.results.verdicts import toned
from laminoscan.workspace.balls import Ball, Layout

# Gravest first: that one shows where two balls share a cell.
_LOOKS = {
    "missing": ("○", "error"),
    "bridge": ("=", "error"),
    "reject": ("✗", "error"),
    "review": ("?", "warning"),
    "ignored": ("·", "secondary"),
    "not judged": ("◌", "secondary"),
    "accept": ("●", "success"),
}
_CELL = 3


def state_of(ball: Ball) -> str:
    if ball.joint is None:
        return "missing"
    if ball.joint.ignored:
        return "ignored"
    return "bridge" if "bridge" in ball.faults else ball.joint.verdict or "not judged"


def state_text(state: str) -> Text:
    sign, tone = _LOOKS[state]
    return toned(f"{sign} {state}", tone)


class BallMap(Static):
    @dataclass
    class Picked(Message):
        ball: Ball

    def __init__(self, places: Layout) -> None:
        super().__init__()
        self._places = places
        mildest_first = sorted(places.balls, key=lambda ball: -list(_LOOKS).index(state_of(ball)))
        self._cells = {(ball.row, ball.column): ball for ball in mildest_first}

    def show(self, chosen: Ball) -> Region:
        """Gives the chosen ball's place in this widget."""
        lines = [Text("".join(f"{label:^{_CELL}}" for label in ("", *self._places.columns)), "dim")]
        for row, label in enumerate(self._places.rows):
            line = Text.assemble((f"{label:<{_CELL}}", "dim"))
            for column in range(len(self._places.columns)):
                ball = self._cells.get((row, column))
                left, right = "[]" if (row, column) == (chosen.row, chosen.column) else "  "
                line += Text.assemble(left, toned(*_LOOKS[state_of(ball)]) if ball else " ", right)
            lines.append(line)
        self.update(Text("\n").join(lines))
        return Region((chosen.column + 1) * _CELL, chosen.row + 1, _CELL, 1)

    def on_click(self, event: events.Click) -> None:
        if ball := self._cells.get((event.y - 1, event.x // _CELL - 1)):
            self.post_message(self.Picked(ball))
