"""The Geometries tab: the list, and what the chosen one sees."""

from functools import partial
from pathlib import Path
from typing import ClassVar

from rich.text import Text
from textual import work
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.widgets import OptionList

from laminoscan.errors import InputError
from laminoscan.geometry.file import load_trajectory
from laminoscan.tui.geometries.survey import Survey
from laminoscan.tui.pages import Page
from laminoscan.tui.results.verdicts import toned
from laminoscan.tui.widgets.dialogs import Ask
from laminoscan.workspace import trash
from laminoscan.workspace.catalogue import Entry, geometries_in
from laminoscan.workspace.geometries import copy_geometry


class GeometriesPage(Page):
    HELP = """\
# Geometries
A geometry says how the scanner moves. Yours come first, then the shipped ones, which are copied before editing.

- **Motion** shows the paths of source and detector around the part, with the first view. The detector is drawn
  nearer than it is.
- **Coverage** is brighter where more views see the middle of the plate.
- **Field of view** is what at least half as many views see as the best place. Keep a recipe's volume inside it.
- **Depth resolution** is the finest detail along the plate's normal. Wide, flat defects are smeared much further.
"""
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("e", "open", "Edit", key_display="⏎", tooltip="Open the geometry's form"),
        Binding("n,c", "copy", "New from this", tooltip="Copy the geometry under a new name, and edit it"),
        Binding("d,delete", "delete", "Delete", tooltip="Move the geometry to the trash"),
        Binding("u,ctrl+z", "undo", "Undo delete", show=False, tooltip="Bring back what was deleted last"),
    ]

    def __init__(self) -> None:
        super().__init__()
        self._entries: list[Entry] = []
        self._deleted: list[trash.Deleted] = []
        self._list = OptionList(classes="panel")
        self._list.border_title = "Geometries"

    def compose(self) -> ComposeResult:
        yield self._list
        yield Survey()

    def enter(self) -> None:
        self._list.focus()
        self._reload()

    @property
    def chosen(self) -> Entry | None:
        return None if self._list.highlighted is None else self._entries[self._list.highlighted]

    @work(exclusive=True, group="reading")
    async def _reload(self, wanted: Path | None = None) -> None:
        wanted = wanted or (self.chosen.path if self.chosen else None)
        self._entries = await self.attempt(partial(geometries_in, self.folder)) or []
        self._list.set_options([_option(entry) for entry in self._entries])
        self._list.highlighted = next((n for n, entry in enumerate(self._entries) if entry.path == wanted), 0)

    def on_option_list_option_highlighted(self) -> None:
        if self.chosen:
            self.query_one(Survey).show(partial(load_trajectory, self.chosen.path))

    def on_option_list_option_selected(self) -> None:
        self.action_open()

    def action_open(self) -> None:
        if self.chosen and self.chosen.shipped:
            self.action_copy()
        elif self.chosen:
            self._edit(self.chosen.path)

    def _edit(self, path: Path) -> None:
        from laminoscan.tui.geometries.editor import GeometryEditor

        try:
            self.app.push_screen(GeometryEditor(path, self.folder))
        except (InputError, OSError) as error:
            self.report_problem(error)

    @work
    async def action_copy(self) -> None:
        if not (entry := self.chosen):
            return
        question = Ask("Your own geometry", {"File name": f"my-{entry.name}"}, "Create", f"A copy of {entry.name}.")
        answers = await self.app.push_screen_wait(question)
        if answers and (path := await self.attempt(partial(copy_geometry, entry.path, self.folder, *answers.values()))):
            await self._reload(path).wait()
            self._edit(path)

    @work
    async def action_delete(self) -> None:
        if self.chosen and (deleted := await self.attempt(partial(trash.delete, self.chosen.path))):
            self._deleted.append(deleted)
            self.notify(f"Deleted {deleted.path.name}. Press u to undo.", markup=False)
            self._reload()

    @work
    async def action_undo(self) -> None:
        if not self._deleted:
            self.notify("Nothing was deleted.")
        elif await self.attempt(self._deleted[-1].undo):
            self._reload(self._deleted.pop().path)


def _option(entry: Entry) -> Text:
    remark = toned("! broken", "error") if entry.problem else Text(entry.kind + ", shipped" * entry.shipped, "dim")
    return Text.assemble(entry.name, "\n ", remark)
