"""A part's positions in words, and drawn in text."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import tomlkit

from laminoscan._core.text import counted
from laminoscan.geometry.positions import Area

if TYPE_CHECKING:
    from laminoscan.pipeline.covering import Covering, PositionLayout

_COLUMNS, _ROWS = 72, 24  # a character is twice as high as wide
_KEY = ": in one volume   + in several   X in none   . nothing to inspect"


def covering_lines(covering: "Covering") -> Iterator[str]:
    what = "the joints" if covering.of_joints else "the part"
    if listed := covering.listed:
        covers = "1 position covers" if len(listed.positions) == 1 else f"{len(listed.positions)} positions cover"
        yield f"The recipe's {covers} {int(10 * listed.covered_percent) / 10:g} % of {what}:"
        yield from _drawn(covering, listed)
    if fewest := covering.fewest:
        yield f"To cover {what} takes {counted(len(fewest.positions), 'position')}:"
        yield from _drawn(covering, fewest)
        yield "To use this plan, put these in the recipe, in place of any positions, count or centre_mm of the board:"
        yield ""
        listing = [{"scan": each.scan, "centre_mm": list(each.centre_mm or ())} for each in fewest.positions]
        yield from (*tomlkit.dumps({"position": listing}).splitlines(), "")


def _drawn(covering: "Covering", layout: "PositionLayout") -> Iterator[str]:
    """Seen from the detector, with y up."""
    area = Area.around(np.concatenate([each.corners for each in (covering.outline, *layout.fields)]))
    (width_mm, height_mm), step_mm = area.size_mm, max(area.size_mm[0] / _COLUMNS, area.size_mm[1] / _ROWS / 2)
    columns, rows = max(round(width_mm / step_mm), 1), max(round(height_mm / step_mm / 2), 1)
    x = area.left + (np.arange(columns) + 0.5) * width_mm / columns
    y = area.top - (np.arange(rows) + 0.5) * height_mm / rows
    points = x + 1j * y[:, None]
    counts = np.sum([each.inset_mm(points) >= 0 for each in layout.fields], axis=0)
    wanted = np.any([each.inset_mm(points) >= -step_mm * covering.of_joints for each in covering.wanted], axis=0)
    cells = np.select(
        [counts > 1, counts == 1, wanted & (layout.covered_percent < 100), covering.outline.inset_mm(points) >= 0],
        [*"+:X."],
        " ",
    )
    for position, field in zip(layout.positions, layout.fields, strict=True):
        name = position.scan[-max(int(0.7 * field.size_mm[0] / step_mm), 1) :]
        start = max(int(np.abs(x - field.centre.real).argmin()) - len(name) // 2, 0)
        line = cells[np.abs(y - field.centre.imag).argmin(), start : start + len(name)]
        line[:] = [*name[: len(line)]]
    yield from ("", *(f"  {''.join(line)}".rstrip() for line in cells))
    yield f"  x from {area.left:z.4g} to {area.right:z.4g} mm, and y up from {area.bottom:z.4g} to {area.top:z.4g} mm"
    yield from (f"  {_KEY}", "")
