"""A screen that pages through a scan's projections."""

import asyncio
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

from textual import work
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Container
from textual.content import Content
from textual.widgets import Footer, Label, ProgressBar

from laminoscan.errors import cause_of
from laminoscan.tui.pages import Task
from laminoscan.tui.widgets.picture import Bytes, PictureView
from laminoscan.workspace.queue import compiler

if TYPE_CHECKING:
    from laminoscan.preprocessing.scan import Scan

_Value = TypeVar("_Value")

_FRAMES_A_SECOND = 10


class Film(Task):
    """Subclasses give `load` and `frame`, which run in a thread."""

    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("escape", "dismiss", "Back", tooltip="Leave the film"),
        Binding("space", "play", "Play or pause", tooltip="Run through the projections"),
        Binding("left", "step(-1)", "Previous", tooltip="One projection back"),
        Binding("right", "step(1)", "Next", tooltip="One projection on"),
        Binding("pageup", "step(-10)", "Ten back", show=False, tooltip="Ten projections back"),
        Binding("pagedown", "step(10)", "Ten on", show=False, tooltip="Ten projections on"),
        Binding("home", "first", "First", show=False, tooltip="The first projection"),
    ]

    def __init__(self, title: str) -> None:
        super().__init__()
        self._heading = title
        self._scan: Scan | None = None
        self._wanted, self._shown, self._playing, self._reading = 0, -1, False, False

    def load(self) -> "Scan":
        raise NotImplementedError

    def frame(self, scan: "Scan", index: int) -> Bytes:
        raise NotImplementedError

    def compose(self) -> ComposeResult:
        with Container(classes="panel") as panel:
            panel.border_title = Content(self._heading)
            yield PictureView()
        yield ProgressBar(1, show_eta=False, show_percentage=False)
        yield Label("Opening the scan…", id="caption", markup=False)
        yield Footer(compact=True)

    def on_mount(self) -> None:
        self._open()
        self.set_interval(1 / _FRAMES_A_SECOND, self._next_frame)

    def on_mouse_scroll_down(self) -> None:
        self.action_step(1)

    def on_mouse_scroll_up(self) -> None:
        self.action_step(-1)

    def action_play(self) -> None:
        self._playing = not self._playing

    def action_first(self) -> None:
        self.action_step(-self._wanted)

    def action_step(self, projections: int) -> None:
        self._playing = False
        self._advance(projections)

    def _next_frame(self) -> None:
        if self._playing and not self._reading:
            self._advance(1)

    def _advance(self, projections: int) -> None:
        if self._scan is not None:
            self._wanted = (self._wanted + projections) % len(self._scan)
            if not self._reading:
                self._reading = True
                self._catch_up(self._scan)

    def _say(self, text: str, problem: bool = False) -> None:
        self.query_one("#caption", Label).set_class(problem, "problem").update(text)

    @work
    async def _open(self) -> None:
        try:
            self._scan = await _in_background(self.load)
        except Exception as error:
            self._say(cause_of(error), problem=True)
        self._advance(0)

    @work
    async def _catch_up(self, scan: "Scan") -> None:
        """Projections that a held key has passed meanwhile are never read."""
        picture = self.query_one(PictureView)
        while (index := self._wanted) != self._shown:
            place = f"Projection {index + 1} of {len(scan)}"
            try:
                picture.show(await _in_background(self.frame, scan, index))
            except Exception as error:
                self._playing = picture.visible = False
                self._say(f"{place}  {cause_of(error)}", problem=True)
            else:
                picture.visible = True
                self._say(f"{place}  {scan.projection_names[index]}")
            self.query_one(ProgressBar).update(total=len(scan), progress=index + 1)
            self._shown = index
        self._reading = False


async def _in_background(work: Callable[..., _Value], *arguments: Any) -> _Value:
    """In a thread, with `compiler.busy` kept true to the facts."""

    def watched() -> _Value:
        with compiler.watched():
            return work(*arguments)

    return await asyncio.to_thread(watched)
