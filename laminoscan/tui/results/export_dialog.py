"""Asking in which form to export, and where."""

from pathlib import PurePath
from typing import ClassVar

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.widgets import Input, Label, OptionList

from laminoscan.tui.widgets.dialogs import Ask
from laminoscan.workspace.exporting import FORMS

FILE = "File or folder"


class ExportDialog(Ask):
    """The focus stays in the name, so that enter alone exports. `form` holds the choice."""

    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("up", "step(-1)", show=False, priority=True),
        Binding("down", "step(1)", show=False, priority=True),
    ]

    def __init__(self, heading: str, text: str, suggestions: dict[str, str], form: str, written: str) -> None:
        super().__init__(heading, {FILE: written}, "Export", text)
        self.form, self._suggestions = form, suggestions

    def above_fields(self) -> ComposeResult:
        yield Label("Form (↑ ↓)", classes="hint")
        forms = OptionList(*(f"{form.label:<9}{form.words}" for form in FORMS.values()), markup=False, compact=True)
        forms.can_focus, forms.highlighted = False, list(FORMS).index(self.form)
        yield forms

    def action_step(self, rows: int) -> None:
        row = (list(FORMS).index(self.form) + rows) % len(FORMS)
        self.query_one(OptionList).highlighted = row
        self._choose(row)

    def on_option_list_option_selected(self, event: OptionList.OptionSelected) -> None:
        self._choose(event.option_index)

    def _choose(self, row: int) -> None:
        """A name that was typed is kept, with the new form's ending."""
        before, self.form = self.form, list(FORMS)[row]
        field = self.query_one(Input)
        if field.value == self._suggestions[before]:
            field.value = self._suggestions[self.form]
            field.select_all()
        elif (suffix := PurePath(field.value).suffix).lower() in FORMS[before].suffixes:
            field.value = field.value.removesuffix(suffix) + FORMS[self.form].suffix
