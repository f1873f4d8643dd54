"""Choosing the shipped recipe to start from."""

from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import VerticalScroll
from textual.content import Content
from textual.screen import ModalScreen
from textual.widgets import Label, OptionList

from laminoscan.workspace.catalogue import Entry


class ShippedChooser(ModalScreen[Entry | None]):
    BINDINGS: ClassVar[list[BindingType]] = [Binding("escape", "dismiss(None)", "Cancel")]

    def __init__(self, entries: list[Entry], first: int = 0) -> None:
        super().__init__()
        self._entries, self._first = entries, first

    def compose(self) -> ComposeResult:
        with VerticalScroll(classes="dialog", can_focus=False) as dialog:
            dialog.border_subtitle = "enter chooses, esc cancels"
            yield Label("Which is most like your part?", classes="heading")
            rows = (Content.assemble(f"{entry.name:<34}", (entry.kind, "dim")) for entry in self._entries)
            options = OptionList(*rows, compact=True)
            options.highlighted = self._first
            yield options

    def on_option_list_option_selected(self, event: OptionList.OptionSelected) -> None:
        self.dismiss(self._entries[event.option_index])
