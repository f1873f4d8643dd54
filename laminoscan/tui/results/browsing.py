"""The screen of three linked slices, and its use for a volume that has no verdict."""

import asyncio
import math
from dataclasses import replace
from pathlib import Path
from typing import ClassVar

import numpy as np
from textual import on, work
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Container
from textual.content import Content
from textual.style import Style
from textual.widgets import DataTable, Footer, Static

from laminoscan.io.slices import BLENDS, FACES, PLANES, Slices, Stratum, cut_through, widest_plane
from laminoscan.io.volume_file import read_faces
from laminoscan.tui.pages import Task
from laminoscan.tui.results.slices import SlicePane, Viewpoint
from laminoscan.tui.widgets.dialogs import Ask

SLICE_HELP = """\
In a slice, the arrows move the cursor and shift+arrows pan. The ruler runs from where you pressed **r** to the cursor,
through the depth too. Where a pixel holds many voxels, it shows any one of them that stands out of the noise
(in pores mode; else their mean).

With the mouse: point to read a value, click to place the cursor or choose an indication, double-click to enlarge,
drag to pan, and drag with the right button for the window. The wheel steps through the slices, and zooms with ctrl.

**v** makes the next plane the large one. **p** turns the slice into a slab: the mean of several slices, the least
(for pores and cracks) or the greatest (for inclusions); **[** and **]** set its thickness. **f** makes the x-y slice
follow the part's bottom or top face.
"""
_TOOLS = {
    "zoom": {"-": "zoom(-1)", "+": "zoom(1)"},
    "slice": {",": "step(-1)", ".": "step(1)"},
    "window": {"(": "window(-1,0)", ")": "window(1,0)", "w": "set_window"},
    "ruler": {"r": "ruler"},
    "view": {"v": "next_view"},
    "slab": {"p": "blend", "[": "thicken(-1)", "]": "thicken(1)"},
    "face": {"f": "face"},
    "all": {"0": "reset"},
}
_FIRST_SLAB_VOXELS = 5


def key(keys: str, action: str, description: str, tooltip: str, show: bool = False) -> Binding:
    return Binding(keys, action, description, show=show, tooltip=tooltip)


def _tool_bar() -> Content:
    """A reminder of the keys, each of which can be clicked."""
    parts: list[str | tuple[str, Style]] = []
    for name, keys in _TOOLS.items():
        parts += [(f"{sign} ", Style.from_meta({"@click": f"screen.{action}"})) for sign, action in keys.items()]
        parts.append(f"{name}  ")
    return Content.assemble(*parts).rstrip()


class SliceViewer(Task):
    """Subclasses set `view`, and then await `browse`."""

    AUTO_FOCUS = ""
    BINDINGS: ClassVar[list[BindingType]] = [
        key("escape", "back", "Back", "Leave the enlarged slice, or this screen", True),
        key("e", "enlarge", "Enlarge", "Fill the screen with one slice, or show all three", True),
        key("v", "next_view", "Next plane", "Make the x-y, x-z or y-z slice the large one"),
        key("full_stop", "step(1)", "Next slice", "Step up through the volume"),
        key("comma", "step(-1)", "Previous slice", "Step down through the volume"),
        key("greater_than_sign", "step(10)", "Ten slices on", "Step up quickly"),
        key("less_than_sign", "step(-10)", "Ten slices back", "Step down quickly"),
        key("plus,equals_sign", "zoom(1)", "Zoom in", "On the cursor"),
        key("minus", "zoom(-1)", "Zoom out", "As far as the whole slice"),
        key("left_parenthesis", "window(-1,0)", "Narrower window", "More contrast"),
        key("right_parenthesis", "window(1,0)", "Wider window", "Less contrast"),
        key("b", "window(0,-1)", "Brighter", "Lower the window's level"),
        key("B", "window(0,1)", "Darker", "Raise the window's level"),
        key("w", "set_window", "Set the window", "Type the values for black and white"),
        key("r", "ruler", "Ruler", "Measure from the cursor, or put the ruler away"),
        key("m", "markers", "Markers", "Hide or show the rings and the cursor"),
        key("0", "reset", "Reset the view", "The whole slice, in the automatic window"),
        key("p", "blend", "Slab", "One slice; or the mean, the least or the greatest of several"),
        key("right_square_bracket", "thicken(1)", "Thicker slab", "More slices"),
        key("left_square_bracket", "thicken(-1)", "Thinner slab", "Fewer slices"),
        key("f", "face", "Follow a face", "Keep one depth from the bottom face, from the top face, or lie flat"),
    ]
    view: Viewpoint

    def __init__(self) -> None:
        super().__init__()
        self.panes: list[SlicePane] = []
        self.pane: SlicePane  # the one that keys act on
        self._outdated = asyncio.Event()

    def compose(self) -> ComposeResult:
        with Container(id="body"):
            yield Static("Opening…", id="notice", markup=False)
        yield Static(id="figures", markup=False)
        yield Static(id="readout", markup=False)
        yield Static(_tool_bar(), id="tools")
        yield Footer(compact=True, show_command_palette=False)

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool:
        return action == "back" or f"action_{action}" not in vars(SliceViewer) or bool(self.panes)

    def show_failure(self, error: Exception) -> None:
        self.panes = []
        self.remove_class("-sliced", "-enlarged")
        for notice in self.query("#notice").results(Static):
            notice.add_class("problem").update(f"No slices to show.\n\n{error}")
        self.refresh_bindings()

    async def browse(self, slices: Slices) -> None:
        """One read at a time, always of the newest viewpoint, so that a held key builds up no backlog."""
        self.view.slices = slices
        self.panes = [SlicePane(self.view, plane) for plane in PLANES]
        self._make_main(self.panes[PLANES.index(widest_plane(slices.grid))])
        self.add_class("-sliced")
        await self.query_one("#body").mount_all(self.panes)
        self._focus_first()
        self.refresh_bindings()
        readout = self.query_one("#readout", Static)
        while await self._outdated.wait():
            self._outdated.clear()
            for pane in sorted(self.panes, key=lambda pane: pane is not self.pane):
                if pane.display and pane.content_size:
                    cut = pane.cut
                    if pane.loaded is None or pane.loaded[0] != cut:
                        pane.loaded = cut, await asyncio.to_thread(slices.picture, cut)
                    pane.repaint()
            probe_mm = self.view.probe_mm
            text = self.view.readout(probe_mm, await asyncio.to_thread(slices.value, probe_mm))
            if self.view.selected and self.has_class("-enlarged"):
                text = f"#{self.view.selected.id} │ {text}"
            readout.update(text, layout=False)

    @on(SlicePane.Moved)
    def redraw(self) -> None:
        self._outdated.set()

    def _make_main(self, chosen: SlicePane) -> None:
        self.pane = chosen
        for pane in self.panes:
            pane.set_class(pane is chosen, "-main")
        self.redraw()

    def _focus_first(self) -> None:
        tables = self.query(DataTable)
        self.set_focus(tables.first() if tables and not self.has_class("-enlarged") else self.pane)

    def on_descendant_focus(self) -> None:
        if isinstance(self.focused, SlicePane):
            self.pane = self.focused

    def action_back(self) -> None:
        if self.has_class("-enlarged"):
            self.action_enlarge()
        else:
            self.dismiss()

    @on(SlicePane.Enlarge)
    def action_enlarge(self) -> None:
        self.toggle_class("-enlarged")
        self._make_main(self.pane)
        self._focus_first()

    def action_next_view(self) -> None:
        main = next(index for index, pane in enumerate(self.panes) if pane.has_class("-main"))
        self._make_main(self.panes[(main + 1) % len(self.panes)])
        self.set_focus(self.pane)

    def action_blend(self) -> None:
        voxels, blend, face = self.view.stratum
        if voxels == 1:
            self.view.stratum = Stratum(_FIRST_SLAB_VOXELS, BLENDS[0], face)
        else:
            following = BLENDS[BLENDS.index(blend) + 1 :]
            self.view.stratum = Stratum(voxels, following[0], face) if following else Stratum(face=face)
        self.redraw()

    def action_thicken(self, way: int) -> None:
        half = self.view.stratum.voxels // 2
        half = min(max(half + way * max(half // 3, 1), 0), self.view.grid.shape[2 - self.pane.plane.normal])
        self.view.stratum = self.view.stratum._replace(voxels=2 * half + 1)
        self.redraw()

    def action_face(self) -> None:
        if self.view.slices.faces_mm is None:
            self.notify("The part's faces are not known. They are for a recipe with a thickness, or measured faces.")
            return
        choices = (None, *FACES, None)
        self.view.stratum = self.view.stratum._replace(face=choices[choices.index(self.view.stratum.face) + 1])
        self.redraw()

    def action_step(self, slices: int) -> None:
        self.pane.action_move(0, 0, slices)

    def action_zoom(self, way: int) -> None:
        self.view.follows_closely = False
        self.view.zoom_to(self.view.zoom * 2**way)
        self.redraw()

    def action_window(self, wider: int, higher: int) -> None:
        self.view.change_window(1.4**wider, 0.1 * higher)
        self.redraw()

    @work
    async def action_set_window(self) -> None:
        fields = dict(zip(("Black (1/mm)", "White (1/mm)"), (f"{end:.4g}" for end in self.view.window), strict=True))
        if answer := await self.app.push_screen_wait(Ask("Window", fields, "Set")):
            try:
                low, high = (float(text.replace(",", ".").replace("−", "-")) for text in answer.values())
            except ValueError:
                low = high = math.nan
            if -math.inf < low < high < math.inf:
                self.view.own_window = low, high
                self.redraw()
            else:
                self.report_problem("The window needs two numbers, with black below white.")

    def action_ruler(self) -> None:
        self.view.ruler_mm = self.view.cursor_mm.copy() if self.view.ruler_mm is None else None
        self.set_focus(self.pane)
        self.redraw()

    def action_markers(self) -> None:
        self.view.marked = not self.view.marked
        self.redraw()

    def action_reset(self) -> None:
        self.view.own_window, self.view.ruler_mm, self.view.marked = None, None, True
        self.view.stratum, self.view.follows_closely = Stratum(), False
        self.view.zoom_to(1)
        self.redraw()


class VolumeViewer(SliceViewer):
    HELP = f"# A volume\nNothing has been looked for in it, and nothing judged. Darker is less dense.\n\n{SLICE_HELP}"

    def __init__(self, path: Path, title: str = "") -> None:
        super().__init__()
        self._path, self._heading = path, title or path.name

    def compose(self) -> ComposeResult:
        yield Static(f"{self._heading} · no verdict", id="verdict", markup=False)
        yield from super().compose()

    @work
    async def on_mount(self) -> None:
        try:
            await self.browse(await asyncio.to_thread(self._open))
        except Exception as error:
            self.show_failure(error)

    def _open(self) -> Slices:
        slices = replace(Slices.of_file(self._path), faces_mm=read_faces(self._path))
        grid, middle_mm = slices.grid, slices.grid.centre_mm
        values = np.ravel(
            [slices.picture(cut_through(grid, each, middle_mm, middle_mm, 1, (128, 128))) for each in PLANES]
        )
        finite = values[np.isfinite(values)]
        low, high = np.quantile(finite, (0.002, 0.998)).tolist() if finite.size else (0, 1)
        self.view = Viewpoint(grid, (min(low, 0), max(1.2 * high, 1e-9)))
        return slices
