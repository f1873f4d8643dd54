"""The base of screens that work something out, and then show it as text."""

from typing import ClassVar

from rich.console import Group, RenderableType
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import VerticalScroll
from textual.widgets import Footer, Label, Static

from laminoscan.tui.results.verdicts import one_line
from laminoscan.tui.widgets.computing import Computing


class Sheet(Computing):
    BINDINGS: ClassVar[list[BindingType]] = [Binding("escape", "dismiss", "Back", tooltip="Leave this screen")]
    AUTO_FOCUS = "VerticalScroll"

    def __init__(self, heading: str) -> None:
        super().__init__()
        self._heading = heading

    def compose(self) -> ComposeResult:
        with VerticalScroll(classes="panel sheet") as panel:
            panel.border_title = one_line(self._heading)
            yield Static()
        yield Label(id="caption", markup=False)
        yield Footer(compact=True)

    def write(self, *parts: RenderableType) -> None:
        self.query_one(".sheet > Static", Static).update(Group(*parts))
