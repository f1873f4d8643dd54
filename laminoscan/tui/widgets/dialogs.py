"""Questions and choices. Await them from a worker with `app.push_screen_wait`, or give `push_screen` a callback."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, TypeVar

from textual.actions import SkipAction
from textual.app import App, ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal, Vertical, VerticalScroll
from textual.content import Content
from textual.screen import ModalScreen
from textual.widgets import Button, Input, Label, OptionList

Answer = TypeVar("Answer")


class Dialog(ModalScreen[Answer]):
    """Only one shows at a time: the help, or the question of quitting, hides the one that it interrupts."""

    def __init__(self, heading: str) -> None:
        super().__init__()
        self.heading = heading

    def on_screen_suspend(self) -> None:
        self.add_class("-covered")

    def on_screen_resume(self) -> None:
        self.remove_class("-covered")


class Choose(Dialog[str | None]):
    """Gives the chosen button's label, or None for Cancel."""

    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("escape", "dismiss(None)", "Cancel"),
        Binding("left", "app.focus_previous", show=False),
        Binding("right", "app.focus_next", show=False),
    ]
    AUTO_FOCUS = "Button"

    def __init__(self, heading: str, text: str, *choices: str, careful: bool = False) -> None:
        """If `careful`, the focus starts on Cancel, so that Enter alone makes no choice."""
        super().__init__(heading)
        if careful:
            self.AUTO_FOCUS = "Button:last-child"  # type: ignore[misc]
        self._text, self._choices = text, choices

    def compose(self) -> ComposeResult:
        with VerticalScroll(classes="dialog", can_focus=False):
            yield Label(self.heading, classes="heading", markup=False)
            yield Label(self._text, markup=False)
            with Horizontal(classes="buttons"):
                for choice in self._choices:
                    yield Button(choice, name=choice, variant="primary", compact=True)
                yield Button("Cancel", compact=True)

    def on_button_pressed(self, event: Button.Pressed) -> None:
        self.dismiss(event.button.name)


class Ask(Dialog[dict[str, str] | None]):
    """Gives a line of text for each label in `fields`, whose values are the suggestions; None for Cancel."""

    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("escape", "dismiss(None)", "Cancel"),
        # With priority the focus moves before the next key is routed, however fast a barcode reader types.
        Binding("enter", "next_field", show=False, priority=True),
    ]
    AUTO_FOCUS = "Input"

    def __init__(
        self, heading: str, fields: Mapping[str, str], action: str, text: str = "", optional: tuple[str, ...] = ()
    ) -> None:
        super().__init__(heading)
        self._fields, self._action, self._text, self._optional = fields, action, text, optional

    def compose(self) -> ComposeResult:
        with VerticalScroll(classes="dialog", can_focus=False):
            yield Label(self.heading, classes="heading", markup=False)
            if self._text:
                yield Label(self._text, markup=False)
            yield from self.above_fields()
            for label, value in self._fields.items():
                yield Label(label, classes="hint", markup=False)
                yield Input(value, name=label, compact=True)
            yield Label("", classes="problem", markup=False)
            with Horizontal(classes="buttons"):
                yield Button(self._action, name="done", variant="primary", compact=True)
                yield Button("Cancel", compact=True)

    def above_fields(self) -> ComposeResult:
        """For a subclass that asks more than text."""
        return ()

    def action_next_field(self) -> None:
        if not isinstance(self.focused, Input):
            raise SkipAction
        if self.focused is self.query(Input).last():
            # Behind the keys that are still on their way to the field.
            self.focused.call_later(self.call_later, self._finish)
        else:
            self.focus_next()

    def on_button_pressed(self, event: Button.Pressed) -> None:
        if event.button.name:
            self._finish()
        else:
            self.dismiss(None)

    def _finish(self) -> None:
        if not self.is_current:
            return
        for field in self.query(Input):
            if not field.value.strip() and field.name not in self._optional:
                self.query_one(".problem", Label).update(f"{field.name} is needed.")
                field.focus()
                return
        self.dismiss({str(field.name): field.value.strip() for field in self.query(Input)})


class Offers(Dialog[int | None]):
    BINDINGS: ClassVar[list[BindingType]] = [Binding("escape", "dismiss(None)", "Cancel")]
    AUTO_FOCUS = "OptionList"

    def __init__(self, heading: str, offers: Sequence[str], current: str) -> None:
        super().__init__(heading)
        self._offers, self._current = offers, current

    def compose(self) -> ComposeResult:
        with Vertical(classes="dialog") as dialog:
            dialog.border_subtitle = "esc closes"
            yield Label(self.heading, classes="heading", markup=False)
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
