"""A board's joints: their table beside a grid of signs."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from rich.text import Text
from textual import events
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal, ScrollableContainer
from textual.content import Content
from textual.geometry import Region
from textual.message import Message
from textual.widgets import DataTable, Footer, Static

from laminoscan.results.facts import joint_facts
from laminoscan.results.report import Report
from laminoscan.results.units import LengthUnit
from laminoscan.tui.pages import Task
from laminoscan.tui.results.panels import number_cells
from laminoscan.tui.verdicts import one_line, toned
from laminoscan.workspace.balls import BallSite, BallTable, lay_out

# Gravest first: that one shows where two balls share a cell.
_LOOKS = {
    "missing": ("○", "error"),
    "bridge": ("=", "error"),
    "open": ("!", "error"),
    "reject": ("✗", "error"),
    "review": ("?", "warning"),
    "ignored": ("·", "secondary"),
    "not judged": ("◌", "secondary"),
    "accept": ("●", "success"),
}
_CELL = 3


class BallMap(Static):
    @dataclass
    class Picked(Message):
        ball: BallSite

    def __init__(self, components: dict[str, BallTable]) -> None:
        super().__init__()
        self._components, self._cells = components, dict[tuple[int, int], BallSite]()

    def show(self, chosen: BallSite) -> Region:
        """Its whole component. Gives the chosen joint's place in this widget."""
        places = self._components[chosen.component]
        mildest_first = sorted(places.balls, key=lambda ball: -list(_LOOKS).index(_state_of(ball)))
        self._cells = {(ball.row, ball.column): ball for ball in mildest_first}
        lines = [Text("".join(f"{label:^{_CELL}}" for label in ("", *places.columns)), "dim")]
        for row, label in enumerate(places.rows):
            line = Text.assemble((f"{label:<{_CELL}}", "dim"))
            for column in range(len(places.columns)):
                ball = self._cells.get((row, column))
                left, right = "[]" if (row, column) == (chosen.row, chosen.column) else "  "
                line += Text.assemble(left, toned(*_LOOKS[_state_of(ball)]) if ball else " ", right)
            lines.append(line)
        self.update(Text("\n").join(lines))
        return Region((chosen.column + 1) * _CELL, chosen.row + 1, _CELL, 1)

    def on_click(self, event: events.Click) -> None:
        if ball := self._cells.get((event.y - 1, event.x // _CELL - 1)):
            self.post_message(self.Picked(ball))


class _Table(DataTable[Text]):
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding(
            "enter", "select_cursor", "Show in the slices", tooltip="Go to this joint, or to its largest indication"
        )
    ]


class JointsScreen(Task):
    HELP = """\
# Joints
Each joint with its state by the rules. The map shows the chosen joint's component, with balls laid out by their names,
as a package's drawing is; click a joint to find it in the table. **Void** is the share of its area that voids cover,
seen along z, and **Max** that of the largest. **Round** is a ball's shortest width over its longest, and **Off** its
distance from its place. **Fill** is a through-hole's, or a lead's solder against that of like ones."""
    AUTO_FOCUS = "_Table"
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("escape,g", "dismiss", "Back", tooltip="Back to the slices"),
        Binding("n", "next_fault", "Next fault", tooltip="The next joint that is not accepted"),
        Binding("c", "next_component", "Next component", tooltip="Its first joint"),
    ]

    def __init__(self, report: Report, unit: LengthUnit, look_at: Callable[[BallSite], None]) -> None:
        super().__init__()
        self._look_at = look_at
        places = lay_out(report)
        self._part, self._unit, self._map = report.scan.name, unit, BallMap(places)
        self._balls = [ball for grid in places.values() for ball in grid.balls]
        self._table = _Table(cursor_type="row", fixed_columns=1, cell_padding=0, classes="panel")

    def compose(self) -> ComposeResult:
        counts = Counter(map(_state_of, self._balls))
        yield Static(Text("   ").join(_state_text(state) + f" {count}" for state, count in counts.items()), id="legend")
        with Horizontal():
            yield self._table
            with ScrollableContainer(id="map", classes="panel"):
                yield self._map
        yield Static(id="ball")
        yield Footer(compact=True, show_command_palette=False)

    def on_mount(self) -> None:
        self._table.border_title = Content(f"Joints of {self._part}")
        figures: tuple[str, ...] = ("Void %", "Max", f"Ø {self._unit.symbol}", "Round", "Off")
        figures += ("Fill %",) * any(ball.joint and ball.joint.type != "ball" for ball in self._balls)
        self._table.add_columns(Text(" Name"), Text(" State"), *number_cells(*figures))
        for ball in self._balls:
            cells = ["–"] * len(figures)
            if joint := ball.joint:
                if joint.has_void_share:
                    cells[:2] = f"{joint.void_percent:.1f}", f"{joint.largest_void_percent:.1f}"
                if joint.type == "ball":
                    cells[2:4] = self._unit.number(joint.diameter_mm), f"{joint.roundness:.2f}"
                elif joint.type != "pad":
                    cells[5] = f"{joint.fill_percent or joint.solder_percent or 0:.0f}"
                cells[4] = self._unit.number(joint.offset_mm)
            self._table.add_row(
                one_line(f" {ball.name}"), Text(" ") + _state_text(_state_of(ball)), *number_cells(*cells)
            )

    def on_data_table_row_highlighted(self, event: DataTable.RowHighlighted) -> None:
        ball = self._balls[event.cursor_row]
        self.query_one("#map").border_title = Content(f"Map of {ball.component}" if ball.component else "Ball map")
        self.query_one("#map").scroll_to_region(self._map.show(ball), animate=False)
        self.query_one("#ball", Static).update(one_line(self._describe(ball)))

    def on_data_table_row_selected(self, event: DataTable.RowSelected) -> None:
        self._look_at(self._balls[event.cursor_row])
        self.dismiss()

    def on_ball_map_picked(self, event: BallMap.Picked) -> None:
        self._table.move_cursor(row=self._balls.index(event.ball))

    def action_next_fault(self) -> None:
        rows = [row for row, ball in enumerate(self._balls) if _state_of(ball) not in ("accept", "ignored")]
        if rows:
            self._table.move_cursor(row=next((row for row in rows if row > self._table.cursor_row), rows[0]))
        else:
            self.notify("No joint is at fault.")

    def action_next_component(self) -> None:
        row = self._table.cursor_row
        later = (at for at, ball in enumerate(self._balls) if at > row and ball.component != self._balls[row].component)
        self._table.move_cursor(row=next(later, 0))

    def _describe(self, ball: BallSite) -> str:
        unit = self._unit
        parts = [f"{ball.name} at {', '.join(map(unit.number, ball.centre_mm))} {unit.symbol}"]
        if joint := ball.joint:
            parts += [f"{name} {figure}" for name, figure in joint_facts(joint, unit)]
            parts += [f"zone {joint.zone}"] if joint.zone else []
        return " · ".join([*parts, *(kind for kind in ball.faults if kind != "void")])


def _state_of(ball: BallSite) -> str:
    if ball.joint is None or (not ball.joint.ignored and {"missing-joint", "missing-component"} & {*ball.faults}):
        return "missing"
    if ball.joint.ignored:
        return "ignored"
    if "open-joint" in ball.faults:
        return "open"
    return "bridge" if "bridge" in ball.faults else ball.joint.verdict or "not judged"


def _state_text(state: str) -> Text:
    sign, tone = _LOOKS[state]
    return toned(f"{sign} {state}", tone)
