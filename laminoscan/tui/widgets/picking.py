"""Choosing a field's value from a list, or from the disk."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, ClassVar

from textual.app import App, ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Vertical
from textual.content import Content
from textual.screen import ModalScreen
from textual.widgets import Label, OptionList


class Offers(ModalScreen[int | None]):
    BINDINGS: ClassVar[list[BindingType]] = [Binding("escape", "dismiss(None)", "Cancel")]
    AUTO_FOCUS = "OptionList"

    def __init__(self, heading: str, offers: Sequence[str], current: str) -> None:
        super().__init__()
        self._heading, self._offers, self._current = heading, offers, current

    def compose(self) -> ComposeResult:
        with Vertical(classes="dialog") as dialog:
            dialog.border_subtitle = "esc closes"
            yield Label(self._heading, classes="heading", markup=False)
            options = OptionList(*map(Content, self._offers), compact=True)
            options.highlighted = self._offers.index(self._current) if self._current in self._offers else 0
            yield options

    def on_option_list_option_selected(self, event: OptionList.OptionSelected) -> None:
        event.stop()
        self.dismiss(event.option_index)


def pick(
    app: App[Any], heading: str, offers: Sequence[str], current: str, folder: Path | None, take: Callable[[str], object]
) -> None:
    """With a `folder`, a file may be chosen too, and is given relative to it."""

    def take_file(path: Path | None) -> None:
        if path and folder:
            try:
                take(Path(os.path.relpath(path, folder.resolve())).as_posix())
            except ValueError:  # on another drive
                take(path.as_posix())

    def take_offer(index: int | None) -> None:
        if index is not None and index < len(offers):
            take(offers[index])
        elif index is not None and folder:
            from textual_fspicker import FileOpen

            start = folder if os.access(folder, os.R_OK) else Path.home()
            app.push_screen(FileOpen(start, title=heading), take_file)

    if offers:
        app.push_screen(Offers(heading, [*offers, *(["Another file…"] if folder else [])], current), take_offer)
    else:
        take_offer(0)
