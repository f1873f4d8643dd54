"""Two results side by side, as before and after a repair."""

import asyncio
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

from textual import work
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal
from textual.content import Content
from textual.widgets import Footer, Label

from laminoscan._core.arrays import Triple
from laminoscan.io.slices import PLANES, widest_plane
from laminoscan.results.before_after import Change, window_of
from laminoscan.results.report import Report
from laminoscan.results.units import LengthUnit
from laminoscan.tui.pages import Place
from laminoscan.tui.results.keeping import keep
from laminoscan.tui.verdicts import one_line
from laminoscan.tui.widgets.computing import Computing
from laminoscan.tui.widgets.dialogs import Ask, Offers
from laminoscan.tui.widgets.picture import PictureView, to_grey
from laminoscan.workspace.history import results_in
from laminoscan.workspace.pairs import Pair

if TYPE_CHECKING:
    from laminoscan._core.progress import OnProgress

_MOST_OFFERED = 200


async def choose_earlier(place: Place, result_folder: Path, report: Report) -> Path | None:
    """Those of the same serial number come first."""
    entries = await asyncio.to_thread(results_in, place.folder)
    others = [each for each in entries if each.verdict and each.folder != result_folder.resolve()]
    others = sorted(others, key=lambda each: not each.serial or each.serial != report.heading.serial)[:_MOST_OFFERED]
    if not others:
        place.app.notify("There is no other result to compare with.")
        return None
    offers = [one_line(f"{e.created:%Y-%m-%d %H:%M} {e.folder.name} {e.serial} {e.verdict_word}").plain for e in others]
    index = await place.app.push_screen_wait(Offers("Compare with which earlier result?", offers, ""))
    return None if index is None else others[index].folder


class BeforeAfterScreen(Computing):
    HELP = """\
# Before and after
The same place in both results, at one scale and in one window. The arrows go from one change to the next, gravest
first. Three or more indications that agree tell how far the part has moved; else say so with **m**. It must not have
been turned. **n** keeps the comparison for the later result's report."""
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("escape,z", "dismiss", "Back", tooltip="Back to the slices"),
        Binding("right,j", "next(1)", "Next change", tooltip="Gravest first"),
        Binding("left,k", "next(-1)", "Previous change", show=False, tooltip="Gravest first"),
        Binding("up,full_stop", "step(1)", "Higher slice", show=False, tooltip="In both"),
        Binding("down,comma", "step(-1)", "Lower slice", show=False, tooltip="In both"),
        Binding("plus,equals_sign", "zoom(2)", "Zoom in", show=False, tooltip="In both"),
        Binding("minus", "zoom(0.5)", "Zoom out", tooltip="In both"),
        Binding("v", "plane", "Plane", tooltip="x-y, x-z or y-z"),
        Binding("m", "moved", "Moved", tooltip="Say how far the part has moved"),
        Binding("n", "keep", "Keep", tooltip="Keep the comparison for the report"),
    ]

    def __init__(self, earlier: Path, later: Path) -> None:
        super().__init__()
        self._folders = earlier, later
        self._pair: Pair | None = None
        self._shift_mm: Triple | None = None
        self._change = self._slice = self._plane = 0
        self._zoom = 1.0

    def compose(self) -> ComposeResult:
        with Horizontal():
            yield from (PictureView(classes="panel") for _ in self._folders)
        yield Label(id="caption", markup=False)
        yield Footer(compact=True, show_command_palette=False)

    def compute(self, on_progress: "OnProgress") -> None:
        pair = Pair.of(*self._folders, self._shift_mm)
        self._slices, self._plane, self._pair = pair.slices(), PLANES.index(widest_plane(pair.after.grid.grid())), pair

    def on_resize(self) -> None:
        self.redraw()

    def draw(self) -> str:
        if not (pair := self._pair):
            return ""
        grid, plane, unit = pair.after.grid.grid(), PLANES[self._plane], LengthUnit.for_grid(pair.after.grid)
        middle = Change(state="unchanged", kind="place", centre_mm=grid.centre_mm, before=None, after=None)
        changes = pair.comparison.changes
        change, window = changes[self._change % len(changes)] if changes else middle, None
        centre_mm = list(change.centre_mm)
        centre_mm[plane.normal] += self._slice * grid.voxel_mm[plane.normal]
        change, shifts_mm = change.model_copy(update={"centre_mm": centre_mm}), (pair.comparison.shift_mm, (0, 0, 0))
        sides = zip(("Before", "After"), (change.before, change.after), self._slices, shifts_mm, strict=True)
        for picture, (word, seen, slices, shift_mm) in zip(self.query(PictureView), sides, strict=True):
            cut = change.cut(slices, plane, shift_mm, grid.voxel_mm[0])
            side_mm = cut.pixel_mm * cut.pixels[0] if changes else float(grid.size_mm.max())
            cut = replace(
                cut, pixel_mm=side_mm / self._zoom / min(self.query(PictureView).first().pixels), pixels=picture.pixels
            )
            try:
                window = window or window_of(slices, cut, pair.after)
                picture.show(to_grey(slices.picture(cut), *window))
            except ValueError as error:  # the file has gone meanwhile
                return str(error)
            picture.border_title = Content(f"{word} {seen.text(unit)} {unit.symbol}" if seen else word)
        place = f"{', '.join(map(unit.number, centre_mm))} {unit.symbol}"
        said = (
            f"{self._change % len(changes) + 1} of {len(changes)}: {change.kind}, {change.state}, " if changes else ""
        )
        return f"{said}{'xyz'[plane.across]}-{'xyz'[plane.up]} at {place}\n{one_line(pair.heading).plain}"

    def action_next(self, by: int) -> None:
        self._change, self._slice = self._change + by, 0
        self.redraw()

    def action_step(self, by: int) -> None:
        self._slice += by
        self.redraw()

    def action_zoom(self, factor: float) -> None:
        self._zoom = min(max(self._zoom * factor, 1 / 256), 8)
        self.redraw()

    def action_plane(self) -> None:
        self._plane, self._slice = (self._plane + 1) % len(PLANES), 0
        self.redraw()

    @work
    async def action_moved(self) -> None:
        fields = {f"Along {axis} (mm)": "0" for axis in "xyz"}
        if answer := await self.app.push_screen_wait(Ask("How far has the part moved?", fields, "Compare")):
            try:
                x, y, z = (float(text.replace(",", ".")) for text in answer.values())
            except ValueError:
                self.report_problem("Give a number for each axis.")
            else:
                self._shift_mm = x, y, z
                self.restart()

    @work
    async def action_keep(self) -> None:
        if self._pair and (comparison := await self.attempt(self._pair.to_keep)):
            await keep(self, self._folders[1], comparison, "Keep this comparison", [self._pair.heading])
