"""A result in words: its verdict and signature, its indications, and its audit."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from rich.table import Table
from rich.text import Text
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import VerticalGroup, VerticalScroll
from textual.content import Content
from textual.widgets import DataTable, Static

from laminoscan.acceptance.crack_visibility import crack_claim
from laminoscan.findings import Cluster, Indication, Verdict
from laminoscan.results.amending import CRITERIA
from laminoscan.results.decisions import Decisions
from laminoscan.results.facts import extent_facts, part_facts, shape_facts
from laminoscan.results.migration import indication_verdicts
from laminoscan.results.report import Report
from laminoscan.results.units import LengthUnit, figure_text, length_text
from laminoscan.results.wording import sentence
from laminoscan.tui.results.slices import ResultViewpoint
from laminoscan.tui.verdicts import labels_text, one_line, signature_text, toned, verdict_text
from laminoscan.tui.widgets.computing import Sheet

if TYPE_CHECKING:
    from laminoscan._core.progress import OnProgress
    from laminoscan.results.audit import Audit

_VERDICT, _DECISION = "Verdict", "Decision"
_FURTHER = {"Joint": "joint", "Depth": "depth_mm", "Ligament": "ligament_mm", "Zone": "zone"}
_MOST_DETAILS = 10
_LOOKS = {"holds": ("✓", "success"), "differs": ("✗", "error"), "unchecked": ("?", "warning")}


class VerdictPanel(VerticalGroup):
    def compose(self) -> ComposeResult:
        yield Static(id="verdict")
        yield Static(id="signature")
        with VerticalScroll(id="reasons"):
            yield Static()

    def show(self, report: Report, decisions: Decisions | str, amended: Verdict | None = None) -> None:
        """`amended` is the rules' verdict as decided. `decisions` may be the reason why they cannot be read."""
        about = f" · {report.recipe.get('name', '')} · {report.created:%Y-%m-%d %H:%M}"
        serial = one_line(f" · {report.heading.serial}" if report.heading.serial else "")
        heading = Text.assemble(verdict_text(report.verdict_word), "  ", (report.scan.name, "bold"), serial, about)
        self.query_one("#verdict", Static).update(heading)
        lines = [Text(f"• {reason}") for reason in report.reasons]
        if not report.evaluable:
            lines.insert(0, toned("Scan again. Any indications are not to be relied on.", "accent"))
        if amended:
            lines.insert(0, Text.assemble("As decided ", verdict_text(amended), f": the part {CRITERIA[amended]}"))
        if isinstance(decisions, str):
            signed = toned("! The decisions and the signature cannot be read", "error")
            lines.append(toned(decisions, "error"))
        elif signature := decisions.signature:
            by = f" by {signature.name}, {signature.time:%Y-%m-%d %H:%M}: {signature.reason}"
            note = " (something was decided or kept since; sign again)" if decisions.stale else ""
            signed = Text.assemble("Signed ", signature_text(decisions), note, by)
        else:
            signed = Text("Not signed", "dim")
        self.query_one("#signature", Static).update(signed)
        smallest_mm = report.smallest_visible_mm
        sight = "No pore would show" if smallest_mm is None else f"Smallest visible pore {length_text(smallest_mm)}"
        lines += [Text(f"{name} {fact}") for name, fact in extent_facts(report)]
        if report.evaluable:
            unseen = f"; {report.uninspected_percent:.3g} % not inspected" * (not report.whole_part)
            lines.append(Text(sight + unseen, "dim"))
            lines += [
                Text(f"{name} {fact}", "dim") for name, fact in part_facts(report, LengthUnit.for_grid(report.grid))
            ]
            if report.crack_visibility and report.verdict != "accept":  # an acceptance has it among its reasons
                claim = sentence(crack_claim(report.crack_visibility))
                lines.append(Text(claim[0].upper() + claim[1:], "dim"))
        if labels := labels_text(order=report.heading.order, operator=report.heading.operator):
            lines.append(Text(one_line(labels).plain, "dim"))
        self.query_one("#reasons Static", Static).update(Text("\n").join(lines))


class IndicationTable(DataTable[Text]):
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("enter", "select_cursor", "Close up", show=False, tooltip="Zoom in on this indication"),
        Binding("o", "sort_next", "Sort", show=False, tooltip="Order the indications by the next column"),
        Binding("O", "sort_back", "Reverse", show=False, tooltip="Turn the order round"),
    ]

    def __init__(self, view: ResultViewpoint) -> None:
        super().__init__(cursor_type="row", fixed_columns=1, cell_padding=0, classes="panel")
        self.indications = {str(indication.id): indication for indication in view.report.defects}
        self._unit = view.unit
        self._verdicts = indication_verdicts(view.report)
        self._words: dict[int, str] = {}
        size = "Size" if any(each.is_sized_by_length for each in view.report.defects) else "Ø"
        self._orders: dict[str, Callable[[Indication], Any]] = {
            "#": lambda indication: indication.id,
            "Kind": lambda indication: indication.kind,
            f"{size} {view.unit.symbol}": lambda indication: indication.size_mm,
            "±": lambda indication: indication.size_uncertainty_mm,
            _DECISION: lambda indication: self._words.get(indication.id, ""),
            _VERDICT: lambda indication: "" if indication.ignored else self._verdicts[indication.id],
            "x": lambda indication: indication.centre_mm[0],
            "y": lambda indication: indication.centre_mm[1],
            "z": lambda indication: indication.centre_mm[2],
            "CNR": lambda indication: indication.contrast_to_noise,
        }
        # Only those that this mode of inspection fills.
        self._further = {
            name: key
            for name, key in _FURTHER.items()
            if any(getattr(each, key) is not None for each in self.indications.values())
        }
        self._orders |= {name: partial(_unknown_last, key) for name, key in self._further.items()}
        self._order, self._reverse = "#", False

    def on_mount(self) -> None:
        for name in self._orders:
            justify: Any = "left" if name in ("Kind", _DECISION, _VERDICT) else "right"
            self.add_column(Text(f" {name}", justify=justify), key=name, width=10 if name == _DECISION else None)
        for key, indication in self.indications.items():
            unit = self._unit
            self.add_row(
                *number_cells(key),
                Text(f" {indication.kind}"),
                *number_cells(unit.number(indication.size_mm), unit.above_zero(indication.size_uncertainty_mm)),
                Text(" –"),
                Text.assemble(" ", "ignored" if indication.ignored else verdict_text(self._verdicts[indication.id])),
                *number_cells(*map(unit.number, indication.centre_mm)),
                *number_cells(figure_text(indication.contrast_to_noise, 2)),
                *(self._cell(getattr(indication, field)) for field in self._further.values()),
                key=key,
            )
        self._label()

    def _cell(self, value: str | float | None) -> Text:
        return number_cells(
            "–" if value is None else one_line(value).plain if isinstance(value, str) else self._unit.number(value)
        )[0]

    def show_decisions(self, decisions: Decisions) -> None:
        words = {number: each.word for number, each in decisions.indications.items() if str(number) in self.indications}
        for number in words.keys() | self._words.keys():
            self.update_cell(str(number), _DECISION, Text(f" {words.get(number, '–')}"))
        self._words = words
        self._label()

    def go_to(self, indication: Indication) -> None:
        self.move_cursor(row=self.get_row_index(str(indication.id)))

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
        self.sort("#", key=lambda cell: self._orders[name](self.indications[cell.plain.strip()]), reverse=self._reverse)
        self.move_cursor(row=self.get_row_index(current))
        self._label()

    def _label(self) -> None:
        self.border_title = Content(f"Indications: {len(self._words)} of {len(self.indications)} decided")
        self.border_subtitle = Content(f"o sorts: {self._order} {'▼' if self._reverse else '▲'}")


class VerifyScreen(Sheet):
    HELP = """\
# Verify
The result's files, its decisions, its scan and its recipe are checked against their checksums. Nothing is changed.
**r** also repeats the inspection from the stored recipe, and compares; that takes as long as a run.

If the scan or the recipe has moved, use the command `laminoscan verify`, with `--scan` or `--recipe`."""
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("r", "rerun", "Rerun", tooltip="Repeat the inspection from the stored recipe, and compare")
    ]

    def __init__(self, result_folder: Path) -> None:
        super().__init__(f"Verify {result_folder.name}")
        self._result_folder, self._repeat = result_folder, False
        self._audit: Audit

    def compute(self, on_progress: "OnProgress") -> None:
        from laminoscan.pipeline.verify import verify_result

        self._audit = verify_result(self._result_folder, on_progress, repeat=self._repeat)

    def draw(self) -> str:
        table = Table.grid(padding=(0, 2))
        for column in range(3):
            table.add_column(no_wrap=column < 2, overflow="fold")
        for check in self._audit.checks:
            lines = [check.summary, *check.details[:_MOST_DETAILS]]
            if len(check.details) > _MOST_DETAILS:
                lines.append(f"and {len(check.details) - _MOST_DETAILS} more")
            text = Text("\n".join(one_line(line).plain for line in lines))
            table.add_row(check.subject, _state_text(check.state, check.state), text)
        state = self._audit.state
        self.write(_state_text(state, "NOT FULLY CHECKED" if state == "unchecked" else state.upper()), Text(), table)
        return ""

    def action_rerun(self) -> None:
        self._repeat = True
        self.write()
        self.restart()


def figures_text(indication: Indication, unit: LengthUnit, clusters: Sequence[Cluster] = ()) -> str:
    """What the table has no room for, or nothing if the report holds no more."""
    parts = [f"joint {indication.joint}"] if indication.joint else []
    parts += [f"component {indication.component}"] if indication.component and not indication.joint else []
    parts += [f"{indication.form} on {indication.layer}"] if indication.layer else []
    if indication.zone:
        parts.append(f"zone {indication.zone}{' (ignored)' if indication.ignored else ''}")
    if indication.is_sized_by_length:
        parts.append(f"length {unit.number(indication.size_mm)}")
    parts += [f"{name} {figure.removesuffix(f' {unit.symbol}')}" for name, figure in shape_facts(indication, unit)]
    parts += [f"cluster C{each.id}" for each in clusters if indication.id in each.members]
    if indication.axes_mm and not indication.is_sized_by_length:
        parts.append(f"axes {' × '.join(map(unit.number, indication.axes_mm))}")
    if indication.orientation and not indication.is_sized_by_length:
        parts.append(
            f"long axis {math.degrees(math.asin(min(abs(indication.orientation[0][2]), 1))):.0f}° to the plate"
        )
    for word, length_mm in (("depth", indication.depth_mm), ("ligament", indication.ligament_mm)):
        if length_mm is not None:
            parts.append(f"{word} {unit.number(length_mm)}")
    if indication.centre_uncertainty_mm:
        parts.append(f"centre ± {', '.join(map(unit.above_zero, indication.centre_uncertainty_mm))}")
    text = f"#{indication.id}, in {unit.symbol} from the {indication.measured_in}: {' · '.join(parts)}"
    return one_line(text).plain if parts else ""


def _unknown_last(key: str, indication: Indication) -> tuple[bool, Any]:
    value = getattr(indication, key)
    return value is None, value


def number_cells(*texts: str) -> list[Text]:
    return [Text(f" {text}", justify="right") for text in texts]


def _state_text(state: str, word: str) -> Text:
    return toned(f"{_LOOKS[state][0]} {word}", _LOOKS[state][1]) if state in _LOOKS else Text(f"  {word}")
