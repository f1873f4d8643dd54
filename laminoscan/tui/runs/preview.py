"""A scan's projections as a film; and the quick preview, on which the operator moves and sizes the recipe's box."""

from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

from textual import work
from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Container, Horizontal, Vertical
from textual.content import Content
from textual.widgets import Footer, Label

from laminoscan.recipe import load_recipe
from laminoscan.tui.widgets.computing import ComputingOnScan
from laminoscan.tui.widgets.dialogs import Choose
from laminoscan.tui.widgets.film import Film
from laminoscan.tui.widgets.picture import Bytes, PictureView, to_grey

if TYPE_CHECKING:
    from laminoscan._core.progress import OnProgress
    from laminoscan.geometry.grid import VolumeSettings
    from laminoscan.pipeline.preview import Preview
    from laminoscan.preprocessing.scan import Scan

_MOST_PIXELS_A_SIDE = 768
_STEPS_A_BOX = 20


class ProjectionFilm(Film):
    HELP = """\
# Projections
The scan's projections as the reconstruction gets them: corrected by the flats and darks, and brighter where the part
absorbs more. The part should move smoothly. The film stops at a projection that cannot be used, and says why."""

    def __init__(self, recipe: Path | None, scan: Path) -> None:
        super().__init__(f"Projections of {scan.name}")
        self._recipe, self._path, self._window = recipe, scan, (0.0, 1.0)

    def load(self) -> "Scan":
        from laminoscan.pipeline.preview import window_for
        from laminoscan.pipeline.setup import open_unknown

        scan = load_recipe(self._recipe).open_scan(self._path) if self._recipe else open_unknown(self._path)
        self._window = window_for(scan)
        return scan

    def frame(self, scan: "Scan", index: int) -> Bytes:
        from laminoscan.io.selection import binned

        projection = scan[index]
        factor = min(-(-max(projection.shape) // _MOST_PIXELS_A_SIDE), *projection.shape)
        return to_grey(binned(projection, factor), *self._window)


def _pair(keys: str, action: str, axis: int, words: str, tooltip: str) -> list[BindingType]:
    return [
        Binding(key, f"{action}({axis}, {sign})", word, show=False, tooltip=tooltip)
        for key, sign, word in zip(keys.split(), (-1, 1), words.split("/"), strict=True)
    ]


class PreviewScreen(ComputingOnScan):
    HELP = """\
# Preview
A coarse reconstruction from binned projections, of more than the recipe's box. **Only what lies in the orange box is
inspected.** Move and size it until it holds what matters, and the part's whole depth. Then enter takes it to the
recipe's editor, where you save it. Small flaws do not show here."""
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("escape", "back", "Back", tooltip="Back to the runs"),
        Binding("enter,ctrl+s", "use", "Use this box", tooltip="Open the recipe with this size and centre"),
        Binding("r", "recompute", "Redo around box", tooltip="Preview the surroundings of the box as it is now"),
        Binding("u", "reset", "Reset", tooltip="Back to the recipe's box"),
        *_pair("left right", "move", 0, "Move left/Move right", "Along x"),
        *_pair("down up", "move", 1, "Move down/Move up", "Along y"),
        *_pair("pagedown pageup", "move", 2, "Lower/Raise", "Along z"),
        *_pair("x,shift+left X,shift+right", "grow", 0, "Narrower/Wider", "Size along x"),
        *_pair("y,shift+down Y,shift+up", "grow", 1, "Shorter/Longer", "Size along y"),
        *_pair("z Z", "grow", 2, "Thinner/Thicker", "Size along z"),
    ]

    def __init__(self, recipe: Path, scan: Path) -> None:
        super().__init__(recipe, scan)
        self._preview: Preview | None = None
        self._original: VolumeSettings | None = None
        self._box: VolumeSettings | None = None

    def compose(self) -> ComposeResult:
        with Horizontal():
            with Container(id="above", classes="panel") as above:
                above.border_title = Content(f"{self.scan.name} from above")
                above.border_subtitle = "x → y ↑"
                yield PictureView()
            with Vertical(id="beside"):
                with Container(id="side", classes="panel") as side:
                    side.border_title, side.border_subtitle = "From the side", "x → z ↑, not to scale"
                    yield PictureView()
                yield Label(id="box", markup=False)
                keys = "Arrows      move in x and y\nPgUp PgDn   move in z\nx y z       shrink\nX Y Z       grow"
                yield Label(keys, classes="hint")
        yield Label(id="caption", markup=False)
        yield Footer(compact=True)

    def on_resize(self) -> None:
        self.call_after_refresh(self._show_box)

    def unfinished(self) -> list[str]:
        return ["The box changed in the preview is not in the recipe yet."] if self._changes() else []

    def action_recompute(self) -> None:
        self.restart()

    def action_reset(self) -> None:
        self._box = self._original
        self._show_box()

    def action_move(self, axis: int, sign: int) -> None:
        self._change_box("centre_mm", axis, sign)

    def action_grow(self, axis: int, sign: int) -> None:
        self._change_box("size_mm", axis, 2 * sign)

    @work
    async def action_back(self) -> None:
        question = Choose("Leave the preview?", "The changed box is not in the recipe yet.", "Use it", "Discard")
        answer = await self.app.push_screen_wait(question) if self._changes() else "Discard"
        if answer == "Use it":
            self.action_use()
        elif answer:
            self.dismiss()

    def action_use(self) -> None:
        if not (changes := self._changes()):
            self.notify("The box is still the recipe's. Move it with the arrows, or size it with x, y and z.")
            return
        self.dismiss()
        self.shell.edit_recipe(self.recipe, changes)

    def _changes(self) -> dict[str, list[float]]:
        keys = [key for key in ("size_mm", "centre_mm") if self._box and self._differs(key)]
        return {f"volume.{key}": list(getattr(self._box, key)) for key in keys}

    def _differs(self, key: str) -> bool:
        return bool(getattr(self._box, key) != getattr(self._original, key))

    def _change_box(self, key: str, axis: int, steps: int) -> None:
        """By whole voxels."""
        if box := self._box:
            around_mm = self._preview.volume.grid.size_mm[axis] / 2 if self._preview else box.size_mm[axis]
            step_mm = max(round(float(around_mm) / _STEPS_A_BOX / box.voxel_mm), 1) * box.voxel_mm
            values = list(getattr(box, key))
            values[axis] = round(values[axis] + steps * step_mm, 9) + 0.0
            if key == "centre_mm" or values[axis] >= box.voxel_mm:
                self._box = box.model_copy(update={key: tuple(values)})
                self._show_box()

    def compute(self, on_progress: "OnProgress") -> None:
        from laminoscan.pipeline.preview import preview_scan

        loaded = load_recipe(self.recipe)
        if self._box is None:
            self._original = self._box = loaded.recipe.volume
        self._preview = preview_scan(loaded, self.scan, self._box, on_progress)

    def draw(self) -> str:
        if not (done := self._preview):
            return ""
        self._show_box()
        width, length, depth = done.volume.grid.size_mm
        binning = f", binned {done.binning} × {done.binning}" if done.binning > 1 else ""
        return f"{width:.3g} × {length:.3g} × {depth:.3g} mm from {done.views} projections{binning}"

    def _show_box(self) -> None:
        box, preview, pictures = self._box, self._preview, list(self.query(PictureView))
        if len(pictures) != 2:  # the screen is closing
            return
        if box:
            size, centre = " × ".join(f"{mm:g}" for mm in box.size_mm), ", ".join(f"{mm:g}" for mm in box.centre_mm)
            title = "Changed box" if self._changes() else "The recipe's box"
            self.query_one("#box", Label).update(f"{title}\nSize    {size} mm\nCentre  {centre} mm")
        if box and preview:
            # Drawn at the size shown, or the box's thin line would be lost in scaling.
            (width, height), side = (picture.pixels for picture in pictures)
            x_mm, y_mm, _ = preview.volume.grid.size_mm
            scale = min(width / x_mm, height / y_mm)
            pictures[0].show(preview.picture(box, 1, (max(round(y_mm * scale), 1), max(round(x_mm * scale), 1))))
            pictures[1].show(preview.picture(box, 2, (side[1], side[0])))
