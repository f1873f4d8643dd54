"""`laminoscan views`, `preview`, `compare`, `calibrate` and `sweep`: looks at a scan, which judge nothing."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from laminoscan.cli.arguments import RecipeArgument, ScanArgument
from laminoscan.cli.output import remark, show, showing_progress
from laminoscan.errors import InputError

if TYPE_CHECKING:
    from collections.abc import Callable

    import numpy as np

    from laminoscan._core.progress import OnProgress

Swept = StrEnum("Swept", ["offset", "roll", "tilt"])
_MOST_FRAMES, _FRAME_MS, _SIDE_PX, _GAP_PX = 120, 100, 640, 8

_WAY_HELP = 'A method or "recipe", with any changes: "sart iterations=1 filter.kind=median". Repeat it for each.'


def views(
    recipe: RecipeArgument,
    scan: ScanArgument,
    out: Annotated[Path, typer.Option(metavar="FILE.gif", help="The new film.")] = Path("views.gif"),
) -> None:
    """Write a scan's projections as a film.

    They are corrected by the flats and darks, and brighter where the part absorbs more.
    """
    import numpy as np

    from laminoscan.pipeline.preview import window_for
    from laminoscan.recipe import load_recipe

    _require_suffix(out, ".gif")
    opened = load_recipe(recipe).open_scan(scan)
    window = window_for(opened)
    with showing_progress() as on_progress:
        write_film(out, len(opened), lambda at: np.interp(np.nan_to_num(opened[at]), window, (0, 255)), on_progress)
    show(str(out))


def write_film(out: Path, count: int, frame: "Callable[[int], np.ndarray]", on_progress: "OnProgress") -> None:
    from PIL import Image

    from laminoscan._core.atomic import new_file
    from laminoscan._core.progress import Progress, timed
    from laminoscan._core.sampling import evenly_spaced

    _require_suffix(out, ".gif")
    chosen, frames = evenly_spaced(count, _MOST_FRAMES), list[Image.Image]()
    with new_file(out) as temporary, timed("Reading projections"):
        for index in chosen:
            on_progress(Progress("Reading projections", len(frames), len(chosen)))
            frames.append(Image.fromarray(frame(index).astype("uint8")))
            frames[-1].thumbnail((_SIDE_PX, _SIDE_PX))
        frames[0].save(temporary, "GIF", save_all=True, append_images=frames[1:], duration=_FRAME_MS, loop=0)


def preview(
    recipe: RecipeArgument,
    scan: ScanArgument,
    out: Annotated[Path, typer.Option(metavar="FILE.png", help="The new picture.")] = Path("preview.png"),
) -> None:
    """Draw the recipe's volume in a coarse reconstruction.

    The part is seen from above, and below that from the side. The orange box is the volume. Small defects do not show.
    """
    _require_suffix(out, ".png")

    import numpy as np
    from PIL import Image

    from laminoscan._core.atomic import new_file
    from laminoscan.pipeline.preview import preview_scan
    from laminoscan.recipe import load_recipe

    loaded = load_recipe(recipe)
    with new_file(out) as temporary, showing_progress() as on_progress:
        found = preview_scan(loaded, scan, on_progress=on_progress)
        size_mm = found.volume.grid.size_mm
        sides_px = [max(round(_SIDE_PX * side / max(size_mm)), 1) for side in size_mm]
        above, side = (found.picture(loaded.recipe.volume, up, (sides_px[up], sides_px[0])) for up in (1, 2))
        gap = np.full((_GAP_PX, sides_px[0], 3), 255, np.uint8)
        Image.fromarray(np.vstack([above, gap, side])).save(temporary, "PNG")
    remark(f"The picture covers {' x '.join(f'{side:.3g}' for side in size_mm)} mm: x to the right, and y or z upward.")
    show(str(out))


def compare(
    recipe: RecipeArgument,
    scan: ScanArgument,
    method: Annotated[list[str] | None, typer.Option(metavar="WORDS", help=_WAY_HELP)] = None,
    out: Annotated[Path, typer.Option(metavar="FILE.html", help="The new page.")] = Path("comparison.html"),
) -> None:
    """Reconstruct a scan in several ways, side by side.

    Prints each way's time, SNR and residual, and writes a page with its slices.
    """
    from laminoscan._core.atomic import new_file
    from laminoscan.pipeline import comparison
    from laminoscan.recipe import load_recipe
    from laminoscan.workspace.presenting import comparison_page, figures_of

    loaded = load_recipe(recipe)
    with new_file(out) as temporary, showing_progress() as on_progress:
        found = comparison.compare(loaded, scan, method or comparison.USUAL, on_progress)
        temporary.write_text(comparison_page(found), encoding="utf-8")
    show(*(f"{trial.name}: {figures_of(trial)}" for trial in found.trials), str(out))


def calibrate(
    recipe: RecipeArgument,
    scan: Annotated[Path, typer.Argument(metavar="SCAN", help="The scan of an ordinary part with some detail.")],
    out: Annotated[Path, typer.Option(metavar="FILE.toml", help="The new geometry file.")],
) -> None:
    """Find the scanner's misalignment, and correct the geometry."""
    from laminoscan._core.atomic import new_file
    from laminoscan.pipeline.calibration import calibrate_scan
    from laminoscan.recipe import load_recipe
    from laminoscan.workspace.presenting import estimate_lines, geometry_text

    loaded = load_recipe(recipe)
    with new_file(out) as temporary, showing_progress() as on_progress:
        found = calibrate_scan(loaded, scan, on_progress)
        temporary.write_text(geometry_text(found, out.parent), encoding="utf-8")
    show(*estimate_lines(found), str(out))


def sweep(
    recipe: RecipeArgument,
    scan: ScanArgument,
    of: Annotated[Swept, typer.Option(metavar="KIND", help="What is varied: offset, roll or tilt.")] = Swept["offset"],
    middle: Annotated[
        float | None, typer.Option(metavar="N", help="In pixels or degrees. By default, as it is.")
    ] = None,
    step: Annotated[float | None, typer.Option(metavar="N", help="Between two pictures.")] = None,
    out: Annotated[Path, typer.Option(metavar="FILE.png", help="The new picture.")] = Path("sweep.png"),
) -> None:
    """Draw one slice under nine axis offsets, rolls or tilts, to choose by eye."""
    _require_suffix(out, ".png")

    from laminoscan._core.atomic import new_file
    from laminoscan.pipeline import sweep as pipeline
    from laminoscan.recipe import load_recipe
    from laminoscan.workspace.presenting import sweep_sheet

    loaded = load_recipe(recipe)
    with new_file(out) as temporary, showing_progress() as on_progress:
        found = pipeline.sweep(loaded, scan, of.value, middle, step, on_progress)
        sweep_sheet(found).save(temporary, "PNG")
    remark(f"Write the sharpest picture's value as {found.parameter.key.removesuffix('[0]')} in the geometry.")
    show(str(out))


def _require_suffix(out: Path, suffix: str) -> None:
    if out.suffix.lower() != suffix:
        raise InputError(f"{out}: would hold a {suffix[1:].upper()} image. Give a name that ends in {suffix}.")
