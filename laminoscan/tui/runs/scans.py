"""The list of scans to tick."""

from pathlib import Path
from typing import ClassVar

from textual.binding import Binding, BindingType
from textual.content import Content
from textual.message import Message
from textual.widgets import SelectionList
from textual.widgets.selection_list import Selection

from laminoscan.ground.words import counted
from laminoscan.workspace.scans import ScanEntry


class ScanList(SelectionList[Path]):
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("enter", "queue", "Run", tooltip="Queue the ticked scans, or else the one under the cursor"),
        Binding("space", "select", "Tick", tooltip="Tick or untick this scan"),
        Binding("a", "tick_all", "Tick all", show=False, tooltip="Tick every scan, or none"),
    ]

    class Chosen(Message):
        """The operator wants `chosen` to be run."""

    _scans: list[ScanEntry] | None = None

    @property
    def current(self) -> Path | None:
        return None if self.highlighted is None else self.get_option_at_index(self.highlighted).value

    @property
    def chosen(self) -> list[Path]:
        ticked: set[Path | None] = {*self.selected} or {self.current}
        return [scan.path for scan in self._scans or () if scan.path in ticked]

    def show(self, scans: list[ScanEntry], folder: Path, cursor: Path | None = None) -> None:
        """Ticks and the cursor stay with their scans."""
        cursor, ticked = cursor or self.current, set(self.selected)
        if scans != self._scans:
            self._scans = scans
            self.clear_options()
            self.add_options([Selection(_label(scan, folder), scan.path, scan.path in ticked) for scan in scans])
        if scans:
            self.highlighted = next((index for index, scan in enumerate(scans) if scan.path == cursor), 0)

    def action_queue(self) -> None:
        self.post_message(self.Chosen())

    def action_tick_all(self) -> None:
        if len(self.selected) == self.option_count:
            self.deselect_all()
        else:
            self.select_all()


def _label(scan: ScanEntry, folder: Path) -> Content:
    """The name comes first, as a narrow list cuts off the end."""
    parent = scan.path.parent
    place = parent.relative_to(folder) if parent.is_relative_to(folder) else parent
    where = "" if parent == folder else f" in {place}"
    return Content.assemble(scan.path.name, (f"  {counted(scan.views, 'view')}{where}", "dim"))
