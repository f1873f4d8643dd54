"""`laminoscan views` and `preview`: a look at a scan, which judges nothing."""

from pathlib import Path
from typing import Annotated

import typer

from laminoscan.cli.arguments import RecipeArgument, ScanArgument
from laminoscan.cli.progress import showing_progress
from laminoscan.cli.text import say, show
from laminoscan.errors import InputError

_MOST_FRAMES, _FRAME_MS, _SIDE_PX, _GAP_PX = 120, 100, 640, 8


def views(
    recipe: RecipeArgument,
    scan: ScanArgument,
    out: Annotated[Path, typer.Option(metavar="FILE.gif", help="The new film.")] = Path("views.gif"),
) -> None:
    """Write a scan's views as a film.

    They are corrected by the flats and darks, and brighter where the part absorbs more.
    """
    _require_suffix(out, ".gif")

    import numpy as np
    from PIL import Image

    from laminoscan.ground.atomic import new_file
    from laminoscan.ground.progress import Progress
    from laminoscan.preview import open_views, window_for
    from laminoscan.recipe import load_recipe

    opened = open_views(load_recipe(recipe), scan)
    chosen = np.linspace(0, len(opened) - 1, min(len(opened), _MOST_FRAMES)).round().astype(int).tolist()
    frames: list[Image.Image] = []
    with new_file(out) as temporary, showing_progress() as on_progress:
        opened[0]  # so that a scan with no usable view says why
        window = window_for(opened)
        for index in chosen:
            on_progress(Progress("Reading views", len(frames), len(chosen)))
            frames.append(Image.fromarray(np.interp(np.nan_to_num(opened[index]), window, (0, 255)).astype(np.uint8)))
            frames[-1].thumbnail((_SIDE_PX, _SIDE_PX))
        frames[0].save(temporary, "GIF", save_all=True, append_images=frames[1:], duration=_FRAME_MS, loop=0)
    show(str(out))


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

    from laminoscan.ground.atomic import new_file
    from laminoscan.preview import preview_scan
    from laminoscan.recipe import load_recipe

    loaded = load_recipe(recipe)
    with new_file(out) as temporary, showing_progress() as on_progress:
        found = preview_scan(loaded, scan, on_progress=on_progress)
        size_mm = found.volume.grid.size_mm
        sides_px = [max(round(_SIDE_PX * side / max(size_mm)), 1) for side in size_mm]
        above, side = (found.picture(loaded.recipe.volume, up, (sides_px[up], sides_px[0])) for up in (1, 2))
        gap = np.full((_GAP_PX, sides_px[0], 3), 255, np.uint8)
        Image.fromarray(np.vstack([above, gap, side])).save(temporary, "PNG")
    say(f"The picture covers {' x '.join(f'{side:.3g}' for side in size_mm)} mm: x to the right, and y or z upward.")
    show(str(out))


def _require_suffix(out: Path, suffix: str) -> None:
    if out.suffix.lower() != suffix:
        raise InputError(f"{out}: would hold a {suffix[1:].upper()} image. Give a name that ends in {suffix}.")
