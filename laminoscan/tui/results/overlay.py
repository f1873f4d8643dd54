"""A slice in grey, with its markers, cursor and ruler."""

import numpy as np
from PIL import Image, ImageDraw

from laminoscan.ground.arrays import Float32s, Floats
from laminoscan.tui.results.viewpoint import Viewpoint
from laminoscan.tui.widgets.picture import Bytes, to_grey
from laminoscan.volume.slices import Cut

SELECTED, MARKER, CURSOR, RULER, OUTSIDE = (255, 160, 40), (255, 70, 110), (40, 200, 255), (90, 255, 120), (22, 32, 48)


def markers(view: Viewpoint, cut: Cut, dot_px: int) -> list[tuple[int, Floats, int]]:
    """(index in the report, pixel, radius) of each defect that this slice cuts and shows."""
    normal = cut.plane.normal
    depth_mm = cut.point_mm((0, 0), view.grid)[normal]
    reach_mm = np.maximum(view.extents_mm[:, normal], view.grid.voxel_mm[normal]) * 0.501  # a tie marks both slices
    places = np.floor(cut.place(view.centres_mm))
    radii = np.rint(view.extents_mm[:, list(cut.plane[:2])].max(axis=1) / 2 / cut.pixel_mm) + 2 * dot_px
    in_sight = np.all(abs(places - np.divide(cut.pixels, 2)) <= np.divide(cut.pixels, 2) + radii[:, None], axis=1)
    shown = np.flatnonzero(in_sight & (abs(view.centres_mm[:, normal] - depth_mm) <= reach_mm))
    return [(int(index), places[index], int(min(radii[index], 10_000))) for index in shown]


def paint(view: Viewpoint, cut: Cut, values: Float32s, dot_px: int) -> Bytes:
    """`dot_px` is the width of a line."""
    plain = np.repeat(to_grey(values, *view.window)[..., None], 3, axis=2)
    plain[np.isnan(values)] = OUTSIDE
    image = Image.fromarray(plain)
    pen = ImageDraw.Draw(image)
    x, y = np.floor(cut.place(view.cursor_mm)).tolist()
    rings = markers(view, cut, dot_px) if view.marked else []
    if view.ruler_mm is not None:
        pen.line([*np.floor(cut.place(view.ruler_mm)).tolist(), x, y], RULER, dot_px)
    defects = view.report.defects
    # On the chosen defect's centre, its ring stands for the cursor, which would hide it.
    on_defect = view.selected and np.array_equal(view.cursor_mm, view.snapped(view.selected.centre_mm))
    if view.marked and not on_defect:
        for right, down in ((1, 0), (-1, 0), (0, 1), (0, -1)):
            pen.line([(x + right * far * dot_px, y + down * far * dot_px) for far in (2, 4)], CURSOR, dot_px)
    for index, place, radius in sorted(rings, key=lambda ring: defects[ring[0]] is view.selected):
        colour = SELECTED if defects[index] is view.selected else MARKER
        pen.ellipse([*(place - radius).tolist(), *(place + radius).tolist()], outline=colour, width=dot_px)
    painted = np.array(image)
    # A neighbour's ring must not hide a defect that is a single pixel.
    for _, (column, row), _ in rings:
        if 0 <= column < cut.pixels[0] and 0 <= row < cut.pixels[1]:
            painted[int(row), int(column)] = plain[int(row), int(column)]
    return painted
