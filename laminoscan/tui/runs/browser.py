"""Choosing a folder elsewhere, by walking there or by typing its path."""

import asyncio
import os
from pathlib import Path
from typing import ClassVar

from textual import on, work
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.widgets import Button, Input
from textual_fspicker.base_dialog import FileSystemPickerScreen
from textual_fspicker.parts import DirectoryNavigation

from laminoscan.workspace.paths import typed_path


class FolderBrowser(FileSystemPickerScreen):
    """Typing is the only way to a share that has no drive letter, and to a scan that is one file."""

    DEFAULT_CSS = """
    FolderBrowser InputBar Input { width: 1fr; }
    FolderBrowser InputBar Button { min-width: 10; }
    """
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("ctrl+s", "choose", "Choose this folder"),
        Binding("down", "to_folders", show=False),
    ]

    def __init__(self, start: Path) -> None:
        super().__init__(start, "Type a path, or go ↓ to a folder; ctrl+s takes it")

    def _input_bar(self) -> ComposeResult:
        yield Input()

    def on_mount(self) -> None:
        self.query_one(DirectoryNavigation).show_files = False
        self._follow()
        self.call_next(self.query_one(Input).focus)  # after the library has focused its list

    @on(DirectoryNavigation.Changed)
    def _follow(self) -> None:
        field = self.query_one(Input)
        field.value = str(self.query_one(DirectoryNavigation).location)
        field.action_end()  # of a long path, the end says the most

    def action_to_folders(self) -> None:
        self.query_one(DirectoryNavigation).focus()

    @on(Input.Submitted)
    @on(Button.Pressed, "#select")
    def action_choose(self) -> None:
        self._choose(typed_path(self.query_one(Input).value, self.query_one(DirectoryNavigation).location))

    @work(exclusive=True)
    async def _choose(self, place: Path) -> None:
        if await asyncio.to_thread(os.path.exists, place):  # a share may take long to answer
            self.dismiss(place)
        else:
            self.notify(f"{place}: is not there. Check the path.", severity="error", markup=False)
