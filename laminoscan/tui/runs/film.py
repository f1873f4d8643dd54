"""A scan's views, one at a time or as a film."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from textual import work
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Container
from textual.content import Content
from textual.widgets import Footer, Label, ProgressBar

from laminoscan.errors import cause_of
from laminoscan.tui.pages import Task
from laminoscan.tui.runs.background import in_background
from laminoscan.tui.widgets.picture import Picture, to_grey

if TYPE_CHECKING:
    from laminoscan.scan import Scan

_FRAMES_A_SECOND = 10
_MOST_PIXELS_A_SIDE = 768


class Film(Task):
    HELP = """\
# Views
The scan's views as the reconstruction gets them: corrected by the flats and darks, and brighter where the part absorbs
more. The part should move smoothly. The film stops at a view that cannot be used, and says why."""
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("escape", "dismiss", "Back", tooltip="Back to the runs"),
        Binding("space", "play", "Play or pause", tooltip="Run through the views"),
        Binding("left", "step(-1)", "Previous", tooltip="One view back"),
        Binding("right", "step(1)", "Next", tooltip="One view on"),
        Binding("pageup", "step(-10)", "Ten back", show=False, tooltip="Ten views back"),
        Binding("pagedown", "step(10)", "Ten on", show=False, tooltip="Ten views on"),
        Binding("home", "first", "First", show=False, tooltip="The first view"),
    ]

    def __init__(self, recipe: Path, scan: Path) -> None:
        super().__init__()
        self._recipe, self._path = recipe, scan
        self._scan: Scan | None = None
        self._wanted, self._shown, self._playing, self._reading = 0, -1, False, False
        self._window = (0.0, 1.0)

    def compose(self) -> ComposeResult:
        with Container(classes="panel") as panel:
            panel.border_title = Content(f"Views of {self._path.name}")
            yield Picture()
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

    def action_step(self, views: int) -> None:
        self._playing = False
        self._advance(views)

    def _next_frame(self) -> None:
        if self._playing and not self._reading:
            self._advance(1)

    def _advance(self, views: int) -> None:
        if self._scan is not None:
            self._wanted = (self._wanted + views) % len(self._scan)
            if not self._reading:
                self._reading = True
                self._catch_up(self._scan)

    def _say(self, text: str, problem: bool = False) -> None:
        self.query_one("#caption", Label).set_class(problem, "problem").update(text)

    @work
    async def _open(self) -> None:
        try:
            self._scan = await in_background(self._load)
        except Exception as error:
            self._say(cause_of(error), problem=True)
        self._advance(0)

    def _load(self) -> "Scan":
        from laminoscan.preview import open_views, window_for
        from laminoscan.recipe import load_recipe

        scan = open_views(load_recipe(self._recipe), self._path)
        self._window = window_for(scan)
        return scan

    def _frame(self, scan: "Scan", index: int) -> Any:
        from laminoscan.scan.binning import binned

        view = scan[index]
        return to_grey(binned(view, min(-(-max(view.shape) // _MOST_PIXELS_A_SIDE), *view.shape)), *self._window)

    @work
    async def _catch_up(self, scan: "Scan") -> None:
        """Views that a held key has passed meanwhile are never read."""
        picture = self.query_one(Picture)
        while (index := self._wanted) != self._shown:
            place = f"View {index + 1} of {len(scan)}"
            try:
                picture.show(await in_background(self._frame, scan, index))
            except Exception as error:
                self._playing = picture.visible = False
                self._say(f"{place}  {cause_of(error)}", problem=True)
            else:
                picture.visible = True
                self._say(f"{place}  {scan.view_names[index]}")
            self.query_one(ProgressBar).update(total=len(scan), progress=index + 1)
            self._shown = index
        self._reading = False
