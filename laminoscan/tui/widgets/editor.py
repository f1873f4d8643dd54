"""The base of the editors: a form over a file, which loses neither the operator's edits nor anyone else's."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

from textual import work
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal, VerticalScroll
from textual.widget import Widget
from textual.widgets import Footer, Label

from laminoscan._core.text import counted
from laminoscan.errors import InputError
from laminoscan.tui.pages import Task
from laminoscan.tui.widgets.dialogs import Choose
from laminoscan.tui.widgets.form import Form, Idle
from laminoscan.workspace.documents import ChangedOutside, Document
from laminoscan.workspace.draft import FORMAT_KEY

TYPING_PAUSE_S = 0.25  # a side panel waits for it: a thread cannot be cancelled, so one for each key would pile up
FORM_HELP = """
Move with the arrow keys or Tab. The foot of the form explains the field that you are in.

- An empty field uses the default that it shows in grey, and is left out of the file.
- A section that sets nothing is folded. Enter on Show defaults opens it.
- A decimal comma is understood, and so is another unit: `50 um` in a field of mm gives 0.05.
- Enter opens a field's list, or its file picker.
- Saving keeps the comments in the file.
"""


class Editor(Task):
    """Raises `InputError` if the file is no TOML, or comes from a newer release.

    Subclasses may override `compose_side`, `form_changed`, `before_save`, `write` and `after_save`,
    and call `show_notice`, `show_summary`, `set_read_only`, `reload` and (from a worker) `save` and `settle`.
    """

    HELP = FORM_HELP
    FORMAT: ClassVar[int] = 1  # the newest that this editor knows
    SIDE_TITLE: ClassVar[str] = "Details"
    AUTO_FOCUS = ""
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("escape", "back", "Back", tooltip="Leave the editor; asks about unsaved changes"),
        Binding("ctrl+s", "save", "Save", tooltip="Write the changes to the file, keeping its comments"),
        Binding("f7", "toggle_side", "Details", key_display="F7", tooltip="Switch between the form and its details"),
        Binding("f8", "next_problem", "Next problem", key_display="F8", show=False, tooltip="Go to what needs mending"),
    ]

    def __init__(
        self,
        path: Path,
        model_type: Any,
        *,
        choices: Mapping[str, Sequence[str]] | None = None,
        read_only: bool = False,
        changes: Mapping[str, Any] | None = None,
        paths: Collection[str] = (),
        hidden: Collection[str] = (),
        idle: Idle = lambda _: (),
    ) -> None:
        super().__init__()
        self.path, self.document = path, Document(path)
        table, folder = self.document.table(), path.absolute().parent
        self._refuse_newer(table)
        self.form = Form(model_type, table, folder, choices, read_only, paths=paths, hidden=hidden, idle=idle)
        self._change({} if read_only else changes or {})
        self._state = Label("", id="editor-state", markup=False)
        self._notice = Label("", id="editor-notice", markup=False)
        self._summary = Label("", id="editor-summary", markup=False)
        self._has_side = self._busy = self._leaving = False
        self._left_at: Widget | None = None

    def compose_side(self) -> ComposeResult:
        """The side panel's widgets. A narrow screen shows it in place of the form, on F7."""
        yield from ()

    def form_changed(self) -> None:
        """Called at the start and after each edit. `self.form.value` is the model, or None."""

    async def before_save(self) -> bool:
        """Runs in a worker, so it may ask. False stops the saving."""
        return True

    def write(self, table: dict[str, Any], force: bool) -> None:
        """May raise `ChangedOutside` or another `InputError`. The form then shows what `self.document` holds."""
        self.document.save(table, force=force)

    def after_save(self) -> None:
        self.notify(f"Saved {self.path.name}.", markup=False, timeout=2)

    def show_notice(self, text: str) -> None:
        """Above the form, such as why it is locked."""
        self._notice.update(text)
        self._notice.display = bool(text)

    def show_summary(self, text: str) -> None:
        """Below the form, while the side panel is out of sight."""
        self._summary.update(text)
        self._summary.set_class(bool(text), "-filled")

    def set_read_only(self, read_only: bool) -> None:
        self.form.read_only = read_only
        self.refresh_bindings()

    def reload(self) -> None:
        """Drop the edits, and read the file again."""
        try:
            self._refuse_newer(Document(self.path).table())
            self.document.reload()
        except InputError as error:
            self.report_problem(error)
        else:
            self.form.load(self.document.table())
            self._change({})

    def unfinished(self) -> list[str]:
        return [f"{self.path.name} has unsaved changes."] if self.form.dirty else []

    def _refuse_newer(self, table: dict[str, Any]) -> None:
        if type(version := table.get(FORMAT_KEY)) is int and version > self.FORMAT:
            raise InputError(f"{self.path}: has format {version}, from a newer release. Upgrade laminoscan to edit it.")

    def _change(self, changes: Mapping[str, Any]) -> None:
        """No field shows the format, so a missing or wrong one is mended here, as an unsaved change."""
        version = self.form.table.get(FORMAT_KEY)
        if not self.form.read_only and (type(version) is not int or version < 1):
            self.form.set_value(FORMAT_KEY, self.FORMAT)
        for dotted_key, value in changes.items():
            self.form.set_value(dotted_key, value)

    def compose(self) -> ComposeResult:
        with Horizontal(id="editor-top"):
            yield Label(self.path.name, id="editor-title", markup=False)
            yield self._state
        yield self._notice
        with Horizontal(id="editor-body"):
            yield self.form
            if type(self).compose_side is not Editor.compose_side:
                self._has_side = True
                with VerticalScroll(id="side", classes="panel") as side:
                    side.border_title = self.SIDE_TITLE
                    yield from self.compose_side()
        yield self._summary
        yield Footer(compact=True)

    def on_mount(self) -> None:
        self.call_after_refresh(self._start)

    def _start(self) -> None:
        self.form.focus_key()
        self._show_state()
        self.form_changed()

    def on_form_changed(self) -> None:
        self._show_state()
        self.form_changed()

    def on_resize(self) -> None:
        self.call_after_refresh(self.refresh_bindings)

    def _show_state(self) -> None:
        count = len(self.form.problems)
        state = "read-only" if self.form.read_only else "● unsaved" if self.form.dirty else "saved"
        self._state.update(f"✗ {count} to mend (F8)   {state}" if count else state)
        self._state.set_class(bool(count), "problem")

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool | None:
        if action == "toggle_side":
            return self._has_side and not self.has_class("-wide")
        return not (action == "save" and self.form.read_only)

    def action_toggle_side(self) -> None:
        self.toggle_class("-side")
        if self.has_class("-side"):
            self._left_at = self.focused
            self.query_one("#side").focus()
        elif self._left_at and self._left_at.is_attached:
            self._left_at.focus()
        else:
            self.call_after_refresh(self.form.focus_key)

    def action_next_problem(self) -> None:
        self.remove_class("-side")
        self.form.focus_problem()

    def action_save(self) -> None:
        self._ask_and(leave=False)

    def action_back(self) -> None:
        if self.has_class("-side") and not self.has_class("-wide"):
            self.action_toggle_side()
        else:
            self._ask_and(leave=True)

    @work(group="editor-questions")
    async def _ask_and(self, leave: bool) -> None:
        self._leaving = leave  # on a busy computer, Escape can come before ctrl+s is done
        if self._busy:
            return
        self._busy = True
        try:
            await self._catch_up()
            if (leave or await self.save()) and self._leaving and await self.settle():
                self.dismiss()
        finally:
            self._busy = False

    async def _catch_up(self) -> None:
        """Let the last keystrokes reach the form, which they do by messages."""
        for widget in (self.focused.ancestors_with_self if self.focused else ())[:-2]:
            await widget.wait_for_refresh()

    async def settle(self) -> bool:
        """Ask about unsaved changes. True once they are saved or discarded."""
        if not self.form.dirty:
            return True
        answer = await self._ask("Save your changes?", self.unfinished()[0], "Save", "Discard")
        if answer == "Discard":
            self.form.load(self.document.table())
        return answer == "Discard" or (answer == "Save" and await self.save())

    async def save(self) -> bool:
        """True if the file now holds what the form shows."""
        if self.form.read_only or not await self._may_save() or not await self.before_save():
            return False
        try:
            try:
                self.write(self.form.table, False)
            except ChangedOutside:
                text = (
                    f"{self.path.name} was changed or removed since you opened it. "
                    "Reload drops your changes; Overwrite drops the other ones."
                )
                answer = await self._ask("Changed outside", text, "Reload", "Overwrite", careful=True)
                if answer == "Reload":
                    self.reload()
                if answer != "Overwrite":
                    return False
                self.write(self.form.table, True)
        except (InputError, OSError) as error:
            self.report_problem(error)
            return False
        self.form.show_saved(self.document.table())
        self._show_state()
        self.after_save()
        return True

    async def _may_save(self) -> bool:
        if unreadable := self.form.draft.unreadable:
            address, cause = next(iter(unreadable.items()))
            self.remove_class("-side")
            self.form.focus_key(".".join(map(str, address)))
            self.report_problem(f"Not saved. {cause}")
            return False
        if count := len(self.form.problems):
            text = f"{counted(count, 'thing')} must be mended before {self.path.name} can be used."
            if not await self._ask("Save it unfinished?", text, "Save anyway"):
                self.action_next_problem()
                return False
        return True

    async def _ask(self, heading: str, text: str, *choices: str, careful: bool = False) -> str | None:
        return await self.app.push_screen_wait(Choose(heading, text, *choices, careful=careful))
