"""Choosing a folder elsewhere."""

from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.widgets import Button
from textual_fspicker import SelectDirectory
from textual_fspicker.parts import CurrentDirectory


class FolderBrowser(SelectDirectory):
    BINDINGS: ClassVar[list[BindingType]] = [Binding("ctrl+s", "choose", "Choose this folder")]

    def _input_bar(self) -> ComposeResult:
        yield CurrentDirectory(markup=False)  # the library's own reads a path's brackets as markup

    def action_choose(self) -> None:
        self.query_one("#select", Button).press()
