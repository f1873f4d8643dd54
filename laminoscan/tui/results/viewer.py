"""One result: its verdict, its indications, and three linked slices."""

import asyncio
import math
import os
import sys
import webbrowser
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

from textual import on, work
from textual.app import ComposeResult
from textual.binding import BindingType
from textual.widgets import DataTable, Static

from laminoscan._core.arrays import Triple
from laminoscan.detection.table import stored_detectors
from laminoscan.errors import InputError
from laminoscan.findings import Indication, Verdict
from laminoscan.io.slices import Slices
from laminoscan.results.amending import Amended
from laminoscan.results.decisions import Decisions, read_decisions
from laminoscan.results.pictures import faces_of
from laminoscan.results.report import Report, read_report
from laminoscan.tui.results import deciding, keeping
from laminoscan.tui.results.before_after import BeforeAfterScreen, choose_earlier
from laminoscan.tui.results.browsing import SLICE_HELP, SliceViewer, key
from laminoscan.tui.results.joints import JointsScreen
from laminoscan.tui.results.layers import LayersScreen
from laminoscan.tui.results.panels import IndicationTable, VerdictPanel, VerifyScreen, figures_text
from laminoscan.tui.results.shadows import ShadowFilm
from laminoscan.tui.results.slices import ResultViewpoint, SlicePane
from laminoscan.tui.results.thickness import ThicknessScreen
from laminoscan.workspace.balls import BallSite, joints_of

_HELP = f"""\
# A result
Choose an indication, and the slices zoom in on it; **0** shows the whole part. Its ring is orange, others that the
slice cuts are red, and the cursor is blue. Darker is less dense.
**tab** moves between the table, the slices and the reasons.

{SLICE_HELP}
Click a heading to sort. CNR is contrast over noise.

Under the slices stand the chosen indication's further figures. For a board, **g** shows the joints and the ball map.
A crack, a wall loss or shrinkage has its outline in place of a ring, and the size of the first two is their length.
Where the faces were measured, **t** shows the thickness map. **l** shows a board's copper layers.

**a** adds an indication at the cursor, or along the ruler, and **i** changes one's kind or size; the rules judge it.
**h** shows its shadow in the projections. **n** keeps a distance, a profile or a region along the ruler, or a snapshot,
for the report. **z** sets this result beside an earlier one.
Decisions and signatures are stored beside the automatic verdict, and never change it.
"""
_ON_INDICATIONS = ("decide", "change", "next_indication", "shadow")


class ResultViewer(SliceViewer):
    HELP = _HELP
    view: ResultViewpoint  # once the report is read
    BINDINGS: ClassVar[list[BindingType]] = [
        key("c", "decide(True)", "Confirm", "Record that the chosen indication is real", True),
        key("d", "decide(False)", "Dismiss", "Record that the chosen indication is none", True),
        key("a", "add", "Add", "Add an indication at the cursor, or along the ruler", True),
        key("i", "change", "Change", "Change the chosen indication's kind or size"),
        key("u", "browser", "Browser", "Open the report in the web browser"),
        key("n", "keep", "Keep", "Keep a measurement or a snapshot for the report, or withdraw one", True),
        key("h", "shadow", "Shadow", "The chosen indication in the projections"),
        key("z", "before", "Before and after", "Compare with an earlier result"),
        key("s", "sign", "Sign", "Accept or reject the part, by name", True),
        key("x", "export", "Export", "Write the report as HTML or PDF, or the volume", True),
        key("g", "joints", "Joints", "The table of joints, and the ball map", True),
        key("l", "layers", "Layers", "Each copper layer as a flat picture", True),
        key("t", "thickness", "Thickness", "The map of the wall's thickness", True),
        key("y", "verify", "Verify", "Check the result, its scan and its recipe against their checksums"),
        key("j", "next_indication(1)", "Next indication", "Also while a slice is enlarged"),
        key("k", "next_indication(-1)", "Previous indication", "Also while a slice is enlarged"),
    ]

    def __init__(self, result_folder: Path) -> None:
        super().__init__()
        self.result_folder = result_folder
        self._table: IndicationTable | None = None
        self._decisions: Decisions | str | None = None
        self._automatic: Report
        self._amended: Verdict | None = None

    def compose(self) -> ComposeResult:
        yield VerdictPanel()
        yield from super().compose()

    def on_mount(self) -> None:
        self.app.theme_changed_signal.subscribe(self, lambda _: self._show_verdict())
        self._open()

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool:
        if action in ("add", "keep", "before"):
            return bool(self.panes)
        if action in _ON_INDICATIONS:
            return self._table is not None
        if action == "thickness":
            return self._decisions is not None and self.view.report.wall is not None
        if action == "layers":
            return self._decisions is not None and bool(self.view.report.layers)
        if action == "joints":
            return self._decisions is not None and bool(self.view.report.joints)
        if action in ("sign", "export"):
            return self._decisions is not None
        return super().check_action(action, parameters)

    @work
    async def _open(self) -> None:
        try:
            self._automatic = await asyncio.to_thread(read_report, self.result_folder)
            self.view = ResultViewpoint(self._automatic)
            await self._read_decisions()
            self.refresh_bindings()
            await self.browse(await asyncio.to_thread(self._open_volume))
        except Exception as error:  # whatever is wrong with the volume, the verdict stays on show
            self.show_failure(error)

    def _open_volume(self) -> Slices:
        report, path = self.view.report, self.result_folder / "volume.h5"
        # A board has no one sound level for a voxel to stand out from, so its pixels show means.
        is_of_one_level = stored_detectors(report.recipe)[0].one_material
        slices = Slices.of_file(path, report.attenuation_per_mm, report.noise_per_mm if is_of_one_level else math.inf)
        if slices.grid != self.view.grid:
            raise InputError(f"{path}: its grid is not the report's, so it is of another result. Restore it.")
        return replace(slices, faces_mm=faces_of(path, report))

    async def _read_decisions(self) -> None:
        try:
            decisions = await asyncio.to_thread(read_decisions, self.result_folder, self._automatic)
            amended = await asyncio.to_thread(decisions.applied_to, self._automatic)
        except (InputError, OSError) as error:
            self._decisions, amended = str(error), Amended(self._automatic)
        else:
            self._decisions = decisions
        self._amended = amended.verdict
        if amended.report.defects != (self.view.report.defects if self._table else ()):
            await self._list(amended.report)
        self._show_verdict()

    async def _list(self, report: Report) -> None:
        """The table's cursor stays with its indication, or goes to a new one."""
        is_added = self._table is not None and len(report.defects) > len(self.view.report.defects)
        chosen = report.defects[-1].id if is_added else self.view.selected.id if self.view.selected else None
        self.view.take(report)
        old, table = self._table, IndicationTable(self.view)
        self._table = None
        await (old.remove() if old else asyncio.sleep(0))
        await self.query_one("#body").mount(table, before=0)
        self.add_class("-listed")
        self._table = table
        table.go_to(table.indications.get(str(chosen), report.defects[0]))
        table.focus()
        self.refresh_bindings()

    def _show_verdict(self) -> None:
        if self._decisions is not None:
            self.query_one(VerdictPanel).show(self.view.report, self._decisions, self._amended)
            if self._table:
                self._table.show_decisions(Decisions() if isinstance(self._decisions, str) else self._decisions)

    @on(DataTable.RowHighlighted)
    @on(DataTable.RowSelected)
    def _go_to_indication(self, event: DataTable.RowHighlighted | DataTable.RowSelected) -> None:
        assert isinstance(event.data_table, IndicationTable)
        indication, is_entered = (
            event.data_table.indications[str(event.row_key.value)],
            isinstance(event, DataTable.RowSelected),
        )
        self.view.follows_closely |= is_entered
        if is_entered or indication is not self.view.selected:
            self.view.select(indication)
        self._show_figures()
        self.redraw()

    def _show_figures(self) -> None:
        figures, view = self.query_one("#figures", Static), self.view
        figures.update(text := figures_text(view.selected, view.unit, view.report.clusters) if view.selected else "")
        if text:  # and it stays, so that the slices do not jump from one indication to the next
            self.add_class("-figured")

    def action_joints(self) -> None:
        self.app.push_screen(JointsScreen(self.view.report, self.view.unit, self._go_to_ball))

    def action_layers(self) -> None:
        self.app.push_screen(LayersScreen(self.result_folder, self.view, self._select))

    def action_thickness(self) -> None:
        self.app.push_screen(ThicknessScreen(self.result_folder, self.view, self._go_to_place))

    def _go_to_place(self, point_mm: Triple) -> None:
        self.view.look_at(point_mm)
        self._show_figures()
        self.redraw()

    def _go_to_ball(self, ball: BallSite) -> None:
        if indication := next((each for each in self.view.report.defects if ball.name in joints_of(each)), None):
            self._select(indication)
        else:
            self._go_to_place(ball.centre_mm)

    def _select(self, indication: Indication) -> None:
        if self._table:
            self._table.go_to(indication)
        self.view.select(indication)
        self._show_figures()
        self.redraw()

    def on_slice_pane_picked(self, event: SlicePane.Picked) -> None:
        if self._table:
            self._table.go_to(event.indication)

    def action_next_indication(self, rows: int) -> None:
        if self._table:
            self._table.move_cursor(row=max(self._table.cursor_row + rows, 0))

    @work
    async def action_decide(self, confirmed: bool) -> None:
        if self.view.selected:
            await deciding.decide_indication(self, self.result_folder, self.view.selected.id, confirmed)
            await self._read_decisions()

    @work
    async def action_add(self) -> None:
        """Along the ruler, or else at the cursor."""
        start, end = self.view.ruler_mm, self.view.cursor_mm
        figures: dict[str, Any] = {"centre_mm": tuple(end.tolist())}
        if start is not None and (length_mm := math.dist(start, end)):
            figures = {"centre_mm": tuple(((start + end) / 2).tolist()), "size_mm": length_mm}
            figures["direction_deg"] = math.degrees(math.atan2(end[1] - start[1], end[0] - start[0]))
        if await deciding.state_indication(self, self.result_folder, None, figures):
            self.view.ruler_mm = None
            await self._read_decisions()

    @work
    async def action_change(self) -> None:
        if found := self.view.selected:
            figures = {"kind": found.kind, "size_mm": found.size_mm}
            await deciding.state_indication(self, self.result_folder, found.id, figures)
            await self._read_decisions()

    @work
    async def action_keep(self) -> None:
        await keeping.keep_measurement(self, self.result_folder, self.view, self.pane.cut)
        await self._read_decisions()

    @work
    async def action_before(self) -> None:
        if earlier := await choose_earlier(self, self.result_folder, self.view.report):
            await self.app.push_screen_wait(BeforeAfterScreen(earlier, self.result_folder))
            await self._read_decisions()

    def action_shadow(self) -> None:
        if self.view.selected:
            self.app.push_screen(ShadowFilm(self.result_folder, self.view.report, self.view.selected))

    @work
    async def action_browser(self) -> None:
        page = (self.result_folder / "report.html").absolute()
        # With no display, Python would start a text browser in this terminal.
        has_screen = sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY")))
        if not (has_screen and await asyncio.to_thread(webbrowser.open, f"{page.as_uri()}#viewer")):
            self.report_problem(f"No browser could be started. Open {page} in one.")

    @work
    async def action_sign(self) -> None:
        await deciding.sign(self, self.result_folder)
        await self._read_decisions()

    def action_verify(self) -> None:
        self.app.push_screen(VerifyScreen(self.result_folder))

    @work
    async def action_export(self) -> None:
        await deciding.export(self, self.result_folder)
