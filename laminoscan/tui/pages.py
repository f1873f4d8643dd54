"""What the app asks of its pages and screens."""

import asyncio
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, TypeVar, cast

from textual import on
from textual.containers import Container
from textual.dom import DOMNode
from textual.messages import Prune
from textual.screen import Screen

from laminoscan.errors import InputError

if TYPE_CHECKING:
    from laminoscan.tui.app import LaminoscanApp

Value = TypeVar("Value")


class Place(DOMNode):
    """Somewhere that the operator works. Its bindings appear in the help and the command palette by themselves."""

    HELP: ClassVar[str | None] = ""  # Markdown

    @property
    def shell(self) -> "LaminoscanApp":
        return cast("LaminoscanApp", self.app)

    @property
    def folder(self) -> Path:
        """The operator's folder."""
        return self.shell.folder

    def unfinished(self) -> list[str]:
        """What quitting now would lose, a sentence each."""
        return []

    @on(Prune)
    def _stop_workers(self) -> None:
        """Textual removes the widgets before it stops the workers, and one that woke in between would miss them."""
        for worker in self.workers:
            if self in worker.node.ancestors_with_self:
                worker.cancel()

    def report_problem(self, error: Exception | str) -> None:
        self.app.notify(str(error), severity="error", timeout=12, markup=False)

    async def attempt(self, work: Callable[[], Value]) -> Value | None:
        """Do work on files in a thread. If it fails, say why and give None."""
        try:
            return await asyncio.to_thread(work)
        except (InputError, OSError) as error:
            self.report_problem(error)
            return None


class Page(Place, Container):
    """A tab of the main screen. It is built when first opened, and then stays."""

    def enter(self) -> None:
        """Called each time the tab is opened or uncovered: read the folder again, and take the focus."""


class Task(Place, Screen[None]):
    """A screen pushed over the tabs, such as an editor."""
