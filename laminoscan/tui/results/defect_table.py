"""A result's defects, and what was decided about each."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

from rich.text import Text
from textual.binding import Binding, BindingType
from textual.content import Content
from textual.widgets import DataTable

from laminoscan.inspection.findings import Defect
from laminoscan.report.decisions import Decisions
from laminoscan.report.units import LengthUnit, figure_text
from laminoscan.tui.results.verdicts import one_line
from laminoscan.tui.results.viewpoint import Viewpoint

_DECISION = "Decision"
_FURTHER = {"Joint": "joint", "Depth": "depth_mm", "Ligament": "ligament_mm", "Zone": "zone"}


class DefectTable(DataTable[Text]):
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("enter", "select_cursor", "Close up", show=False, tooltip="Zoom in on this defect"),
        Binding("o", "sort_next", "Sort", show=False, tooltip="Order the defects by the next column"),
        Binding("O", "sort_back", "Reverse", show=False, tooltip="Turn the order round"),
    ]

    def __init__(self, view: Viewpoint) -> None:
        super().__init__(cursor_type="row", fixed_columns=1, cell_padding=0, classes="panel")
        self.defects = {str(defect.id): defect for defect in view.report.defects}
        self._unit = view.unit
        self._words: dict[int, str] = {}
        self._orders: dict[str, Callable[[Defect], Any]] = {
            "#": lambda defect: defect.id,
            "Kind": lambda defect: defect.kind,
            f"Ø {view.unit.symbol}": lambda defect: defect.diameter_mm,
            "±": lambda defect: defect.diameter_uncertainty_mm,
            _DECISION: lambda defect: self._words.get(defect.id, ""),
            "x": lambda defect: defect.centre_mm[0],
            "y": lambda defect: defect.centre_mm[1],
            "z": lambda defect: defect.centre_mm[2],
            "CNR": lambda defect: defect.contrast_to_noise,
        }
        # Only those that this mode of inspection fills.
        self._further = {
            name: key
            for name, key in _FURTHER.items()
            if any(getattr(each, key) is not None for each in self.defects.values())
        }
        self._orders |= {name: partial(_unknown_last, key) for name, key in self._further.items()}
        self._order, self._reverse = "#", False

    def on_mount(self) -> None:
        for name in self._orders:
            justify: Any = "left" if name in ("Kind", _DECISION) else "right"
            self.add_column(Text(f" {name}", justify=justify), key=name, width=10 if name == _DECISION else None)
        for key, defect in self.defects.items():
            unit = self._unit
            self.add_row(
                *_numbers(key),
                Text(f" {defect.kind}"),
                *_numbers(unit.number(defect.diameter_mm), unit.above_zero(defect.diameter_uncertainty_mm)),
                Text(" –"),
                *_numbers(*map(unit.number, defect.centre_mm)),
                *_numbers(figure_text(defect.contrast_to_noise, 2)),
                *(self._cell(getattr(defect, field)) for field in self._further.values()),
                key=key,
            )
        self._label()

    def _cell(self, value: str | float | None) -> Text:
        return _numbers(
            "–" if value is None else one_line(value).plain if isinstance(value, str) else self._unit.number(value)
        )[0]

    def show_decisions(self, decisions: Decisions) -> None:
        words = {number: each.word for number, each in decisions.defects.items() if str(number) in self.defects}
        for number in words.keys() | self._words.keys():
            self.update_cell(str(number), _DECISION, Text(f" {words.get(number, '–')}"))
        self._words = words
        self._label()

    def go_to(self, defect: Defect) -> None:
        self.move_cursor(row=self.get_row_index(str(defect.id)))

    def action_sort_next(self) -> None:
        names = list(self._orders)
        self._sort_by(names[(names.index(self._order) + 1) % len(names)])

    def action_sort_back(self) -> None:
        self._sort_by(self._order)

    def on_data_table_header_selected(self, event: DataTable.HeaderSelected) -> None:
        self._sort_by(str(event.column_key.value))

    def _sort_by(self, name: str) -> None:
        self._order, self._reverse = name, name == self._order and not self._reverse
        current = self.ordered_rows[self.cursor_row].key
        self.sort("#", key=lambda cell: self._orders[name](self.defects[cell.plain.strip()]), reverse=self._reverse)
        self.move_cursor(row=self.get_row_index(current))
        self._label()

    def _label(self) -> None:
        self.border_title = Content(f"Defects: {len(self._words)} of {len(self.defects)} decided")
        self.border_subtitle = Content(f"o sorts: {self._order} {'▼' if self._reverse else '▲'}")


def figures_text(defect: Defect, unit: LengthUnit) -> str:
    """What the table has no room for, or nothing if the report holds no more."""
    parts = [f"joint {defect.joint}"] if defect.joint else []
    if defect.zone:
        parts.append(f"zone {defect.zone}{' (ignored)' if defect.ignored else ''}")
    if defect.axes_mm:
        parts.append(f"axes {' × '.join(map(unit.number, defect.axes_mm))}")
    if defect.orientation:
        parts.append(f"long axis {math.degrees(math.asin(min(abs(defect.orientation[0][2]), 1))):.0f}° to the plate")
    for word, length_mm in (("depth", defect.depth_mm), ("ligament", defect.ligament_mm)):
        if length_mm is not None:
            parts.append(f"{word} {unit.number(length_mm)}")
    if defect.centre_uncertainty_mm:
        parts.append(f"centre ± {', '.join(map(unit.above_zero, defect.centre_uncertainty_mm))}")
    text = f"#{defect.id}, in {unit.symbol} from the {defect.measured_in}: {' · '.join(parts)}"
    return one_line(text).plain if parts else ""


def _unknown_last(key: str, defect: Defect) -> tuple[bool, Any]:
    value = getattr(defect, key)
    return value is None, value


def _numbers(*texts: str) -> list[Text]:
    return [Text(f" {text}", justify="right") for text in texts]
