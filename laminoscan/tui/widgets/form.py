"""A form made from a settings model, so that a new setting appears in it by itself."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, ClassVar

from textual.actions import SkipAction
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Vertical, VerticalScroll
from textual.events import DescendantFocus
from textual.message import Message
from textual.widget import Widget
from textual.widgets import Input, Label, OptionList

from laminoscan._core.settings import Key, SettingsTable
from laminoscan._core.tomlfile import Address, same
from laminoscan.tui.widgets.fields import ActionLine, ChoiceField, Line, TextField
from laminoscan.workspace.draft import FORMAT_KEY, Draft, address_of, is_optional, label_of, shown

Idle = Callable[[dict[str, Any]], Collection[Address]]


class _Lines(VerticalScroll, inherit_bindings=False):
    """Leaves the arrow keys to the form, unless nothing in it can take the focus."""

    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("pageup", "page_up", show=False),
        Binding("pagedown", "page_down", show=False),
    ]


class Form(Vertical):
    """`model_type` is a settings model or a discriminated union of them; `folder` is where relative paths start.

    `choices` suggests texts for a dotted key, and `paths` names text keys that get a file picker.
    Keys in `hidden` are kept, but not shown; nor are the unset ones that `idle` finds no use for in the table.
    """

    BINDINGS: ClassVar[list[BindingType]] = [
        # With priority the focus moves before the next key is routed, however busy the computer is.
        Binding("up", "step(-1)", "Previous field", show=False, priority=True, tooltip="Move up a line"),
        Binding("down", "step(1)", "Next field", show=False, priority=True, tooltip="Move down a line"),
        Binding("tab", "app.focus_next", show=False, priority=True),
        Binding("shift+tab", "app.focus_previous", show=False, priority=True),
    ]

    @dataclass
    class Changed(Message):
        form: "Form"

        @property
        def control(self) -> "Form":
            return self.form

    def __init__(
        self,
        model_type: Any,
        table: dict[str, Any],
        folder: Path,
        choices: Mapping[str, Sequence[str]] | None = None,
        read_only: bool = False,
        *,
        paths: Collection[str] = (),
        hidden: Collection[str] = (),
        idle: Idle = lambda _: (),
        classes: str = "",
    ) -> None:
        super().__init__(classes=classes)
        self.draft = Draft(model_type, table, folder)
        self._choices, self._paths, self._hidden = choices or {}, paths, {FORMAT_KEY, *hidden}
        self._read_only, self._idle, self._idle_now = read_only, idle, set[Address]()
        self._lines: list[Line] = []
        self._unfolded: set[Address] = set()
        self._scroll = _Lines(can_focus=read_only)
        self._help = Label("", classes="help hint", markup=False)

    @property
    def table(self) -> dict[str, Any]:
        """A copy of the keys that are set."""
        return deepcopy(self.draft.table)

    @property
    def dirty(self) -> bool:
        return self.draft.dirty

    @property
    def value(self) -> Any:
        """The validated model, or None while anything is wrong."""
        return self.draft.value

    @property
    def problems(self) -> dict[str, str]:
        """By dotted key; "" is the file as a whole."""
        return {".".join(map(str, address)): cause for address, cause in self.draft.problems.items()}

    @property
    def read_only(self) -> bool:
        return self._read_only

    @read_only.setter
    def read_only(self, read_only: bool) -> None:
        if read_only != self._read_only:
            self._read_only = self._scroll.can_focus = read_only
            self._reshape()

    def mark_saved(self) -> None:
        self.draft.saved = self.table

    def show_saved(self, table: dict[str, Any]) -> None:
        """After a save, which may have changed more than the form did."""
        if same(table, self.draft.table):
            self.mark_saved()
        else:
            self.load(table)

    def set_value(self, dotted_key: str, value: Any) -> None:
        """None leaves the key out. Rows count from 0, as in "rule.0.max"."""
        self.draft.set(address_of(dotted_key), value)
        self._reshape()

    def load(self, table: dict[str, Any]) -> None:
        """Start again from a table that counts as saved."""
        self.draft = Draft(self.draft.model, table, self.draft.folder)
        self._reshape()

    def line(self, dotted_key: str) -> Line:
        return self._line_for(address_of(dotted_key))

    def focus_key(self, dotted_key: str = "") -> None:
        """That key's field, or the first one."""
        self._focus_from(self.line(dotted_key))

    def focus_problem(self) -> None:
        """The next line that has a problem."""
        start = self._focused_index() + 1
        if wrong := [line for line in self._lines[start:] + self._lines[:start] if line.problem]:
            self._focus_from(wrong[0])

    def compose(self) -> ComposeResult:
        with self._scroll:
            yield from self._new_lines()
        yield self._help

    def _new_lines(self) -> list[Line]:
        typed = {line.address: line.texts for line in self._lines if isinstance(line, TextField)}
        self._idle_now = self._unused()
        self._lines = [Line((), classes="whole"), *self._table_lines(self.draft.schema, ())]
        for line in self._lines:
            line.disabled = self._read_only
            if isinstance(line, TextField) and line.address in self.draft.unreadable:
                line.texts = typed.get(line.address, line.texts)
        self._show_problems()
        return self._lines

    def _unused(self) -> set[Address]:
        draft = self.draft
        return {at for at in self._idle(draft.table) if draft.get(at) is None and at not in draft.problems}

    def _follow_choices(self) -> None:
        """Lines come and go around the one that is being typed in, which stays as it is."""
        focused = {self._lines[index].address} if (index := self._focused_index()) >= 0 else set()
        if (unused := self._unused() - focused) == self._idle_now:
            return
        self._idle_now, old = unused, {(type(line), line.address): line for line in self._lines[1:]}
        wanted = self._table_lines(self.draft.schema, ())
        self._lines[1:] = [old.pop((type(line), line.address), line) for line in wanted]
        self._scroll.remove_children(list(old.values()))
        for before, line in pairwise(self._lines):
            if line.parent is None:
                self._scroll.mount(line, after=before)

    def _table_lines(self, union: SettingsTable, address: Address) -> Iterator[Line]:
        values = self.draft.get(address) or {}
        schema = union.variant_for(values)
        if union.tag:
            at = (*address, union.tag)
            yield ChoiceField(at, union.keys[union.tag], self.draft, schema.description)
            if schema is union:
                return
        keys = [
            key
            for name, key in schema.keys.items()
            if name != union.tag
            and (*address, name) not in self._idle_now
            and (_dotted((*address, name)) not in self._hidden or (*address, name) in self.draft.problems)
        ]
        yield from (self._field(key, (*address, key.name)) for key in keys if not key.table)
        strays = [name for name in values if name not in schema.keys and (*address, name) != (FORMAT_KEY,)]
        yield from (self._stray((*address, name)) for name in strays)
        for key in keys:
            if key.table:
                lines = self._rows if key.table.repeated else self._section
                yield from lines(key, key.table, (*address, key.name))

    def _field(self, key: Key, address: Address) -> Line:
        if key.options and all(option.choices for option in key.options):
            return ChoiceField(address, key, self.draft)
        dotted = _dotted(address)
        return TextField(address, key, self.draft, self._choices.get(dotted, ()), dotted in self._paths)

    def _section(self, key: Key, schema: SettingsTable, address: Address) -> Iterator[Line]:
        value, title, about = self.draft.get(address), _title(address), key.description or schema.description
        if value is None and not is_optional(key) and self._is_folded(key, address):
            yield ActionLine(address, title, about, "section", "Show defaults", Line.Unfolded(address))
        elif isinstance(value, dict) or (value is None and not is_optional(key)):
            self._unfolded.add(address)  # so that it stays when its last value is cleared
            yield self._action(address, title, about, "section", "Remove" if is_optional(key) else "")
            yield from self._table_lines(schema, address)
        elif value is None or key.options:
            yield self._action(address, title, about, "section", "+ Add", value={})
            if key.options:
                yield self._field(key, address)
        else:
            yield self._stray(address)

    def _is_folded(self, key: Key, address: Address) -> bool:
        """A table that sets nothing is a heading alone: a form takes as long to open as it has fields."""
        wrong = any(at[: len(address)] == address for at in self.draft.problems)
        return not (key.required or wrong or self._read_only or address in self._unfolded)

    def _rows(self, key: Key, schema: SettingsTable, address: Address) -> Iterator[Line]:
        rows, about = self.draft.get(address), key.description or schema.description
        rows = [] if rows is None else rows
        if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
            yield self._stray(address)
            return
        for index in range(len(rows)):
            yield self._action((*address, index), _title((*address, index)), about, "section", "Remove")
            yield from self._table_lines(schema, (*address, index))
        add = f"+ Add {label_of(key.name).lower()}"
        yield self._action(address, "", about, "section", add, value={}, target=(*address, len(rows)))

    def _stray(self, address: Address) -> Line:
        title = f"{address[-1]} = {shown(self.draft.get(address))}"
        return self._action(address, title, "The file holds this, but it cannot be used.", "stray", "Remove")

    def _action(
        self, address: Address, title: str, about: str, look: str, action: str, value: Any = None, target: Address = ()
    ) -> Line:
        edit = Line.Edited(target or address, value, reshapes=True)
        return ActionLine(address, title, about, look, "" if self._read_only else action, edit)

    def on_line_edited(self, event: Line.Edited) -> None:
        event.stop()
        if event.cause:
            self.draft.refuse(event.address, event.cause)
        else:
            self.draft.set(event.address, event.value)
        schema = self.draft.schema_at(event.address[:-1])
        if event.reshapes or (schema and schema.tag == event.address[-1]):
            self._reshape(event.address if event.value is not None else None)
            return
        self._follow_choices()
        for line in self._lines:
            if isinstance(line, TextField):
                line.follow_unit()
        self._show_problems()
        self.post_message(self.Changed(self))

    def on_line_unfolded(self, event: Line.Unfolded) -> None:
        event.stop()
        self._unfolded.add(event.address)
        self.call_next(self._rebuild, event.address)

    def _reshape(self, focus: Address | None = None) -> None:
        if self.is_mounted:
            self.call_next(self._rebuild, focus)
            self.post_message(self.Changed(self))

    async def _rebuild(self, focus: Address | None) -> None:
        index, had_focus, height = self._focused_index(), self.has_focus_within, self._scroll.scroll_y
        with self.app.batch_update():
            if had_focus:
                self.screen.set_focus(None)
            await self._scroll.remove_children()
            await self._scroll.mount_all(self._new_lines())
        self._scroll.scroll_to(y=height, animate=False)
        if focus is not None:
            line = self._line_for(focus)
            opened = isinstance(line, ActionLine) and line is not self._lines[-1]
            self.call_after_refresh(self._focus_from, self._lines[self._lines.index(line) + opened])
        elif had_focus:
            self.call_after_refresh(self._focus_from, self._lines[min(max(index, 0), len(self._lines) - 1)])

    def _line_for(self, address: Address) -> Line:
        """The line of that address, or else of the nearest table around it."""
        around = [line for line in self._lines if address[: len(line.address)] == line.address]
        return max(reversed(around), key=lambda line: len(line.address))

    def _show_problems(self) -> None:
        causes: dict[Line, list[str]] = {}
        for address, cause in self.draft.problems.items():
            causes.setdefault(self._line_for(address), []).append(cause)
        for line in self._lines:
            line.show_problem(" ".join(causes.get(line, ())))

    def _focused_index(self) -> int:
        around = self.screen.focused.ancestors if self.screen.focused else []
        return next((index for index, line in enumerate(self._lines) if line in around), -1)

    def _focus_from(self, line: Line) -> None:
        """That line, or the nearest one that takes the focus."""
        if line not in self._lines:
            return
        index = self._lines.index(line)
        if not self._focus_first(self._lines[index:] + self._lines[:index][::-1]):
            self._scroll.focus()
        self._scroll.scroll_to_widget(line, animate=False)

    def _focus_first(self, lines: list[Line]) -> bool:
        for line in lines:
            if control := next((part for part in line.query(Widget) if part.focusable), None):
                self.screen.set_focus(control, scroll_visible=False)
                return True
        return False

    def action_step(self, direction: int) -> None:
        if isinstance(self.screen.focused, OptionList):  # an open list of choices
            raise SkipAction
        index = self._focused_index()
        if not self._focus_first(self._lines[index + 1 :] if direction > 0 else self._lines[: max(index, 0)][::-1]):
            self._scroll.scroll_relative(y=direction, animate=False)

    def on_descendant_focus(self, event: DescendantFocus) -> None:
        if (index := self._focused_index()) >= 0:
            line = self._lines[index]
            hint = line.hint if isinstance(line, TextField) and isinstance(event.widget, Input) else ""
            self._help.update(f"{line.explanation} {hint}".strip())
            # With the line above, which may be a heading that holds a problem, and room for a problem below.
            region = line.virtual_region.grow((self._lines[index - 1].outer_size.height, 0, 1, 0))
            self._scroll.scroll_to_region(region, animate=False, x_axis=False)


def _dotted(address: Address) -> str:
    return ".".join(step for step in address if isinstance(step, str))


def _title(address: Address) -> str:
    return "".join(f" {step + 1}" if isinstance(step, int) else f" / {label_of(step)}" for step in address)[3:]
