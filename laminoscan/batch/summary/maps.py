"""Where defects gather in the part's x-y frame: for each recipe, a map for each kind."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from laminoscan.batch.outcome import Outcome
from laminoscan.batch.summary.plotting import KIND_COLOURS, axes
from laminoscan.batch.summary.words import one_line
from laminoscan.ground.arrays import Floats
from laminoscan.ground.words import counted
from laminoscan.inspection.findings import DefectKind, defect_noun
from laminoscan.report.blocks import Figure
from laminoscan.report.drawings import INK, SHADE, Drawing, Label, Shape
from laminoscan.report.pictures import Frame, X, Y
from laminoscan.report.units import LengthUnit, length_text, round_length

_MOST_DOTS = 300
_HALF_PAGE, _WHOLE_PAGE = (346.0, 300.0), (780.0, 300.0)
_LEAST_SIDE = 70.0
_LARGEST_CELL = 16.0
_OPACITIES = ("30", "60", "94", "c8", "ff")
_MM = LengthUnit("mm", 0)


def map_figures(scans: Sequence[Outcome]) -> list[Figure]:
    """`scans` have verdicts."""
    by_recipe = defaultdict(list)
    for scan in scans:
        by_recipe[one_line(scan.recipe)].append(scan)
    return [figure for recipe, its_scans in by_recipe.items() for figure in _recipe_figures(recipe, its_scans)]


def _recipe_figures(recipe: str, scans: Sequence[Outcome]) -> Iterator[Figure]:
    title = f"{recipe or 'Unnamed recipe'}: {counted(len(scans), 'scan')}"
    places_mm = {
        kind: np.array(places)
        for kind in KIND_COLOURS
        if (places := [spot.centre_mm[:2] for scan in scans for spot in scan.defects if spot.kind == kind])
    }
    if not places_mm:
        yield Figure([], "No defects were found.", title)
        return
    corners_mm = np.vstack([*places_mm.values(), *_volume_corners_mm(scans)])
    low_mm, high_mm = corners_mm.min(0), corners_mm.max(0)
    size_mm = np.maximum(high_mm - low_mm, (high_mm - low_mm).max() / 1000 or 1)
    in_a_row = 1 if size_mm[X] > 2.5 * size_mm[Y] else 2
    scale = float(min((_WHOLE_PAGE if in_a_row == 1 else _HALF_PAGE) / size_mm))
    width, height = np.maximum(size_mm * scale, _LEAST_SIDE).tolist()
    x_mm, y_mm = ((low_mm + high_mm) / 2).tolist()
    frame = Frame(X, Y, x_mm - width / 2 / scale, y_mm + height / 2 / scale, scale, width, height)
    left, top = frame.place((low_mm[X], high_mm[Y]))
    across, down = ((high_mm - low_mm) * scale).tolist()
    volume = Shape("box", left, top, across, down, None, fill=SHADE)
    drawings = [_map(frame, volume, kind, places, scans) for kind, places in places_mm.items()]
    for start in range(0, len(drawings), in_a_row):
        yield Figure(drawings[start : start + in_a_row], "", "" if start else title)


def _volume_corners_mm(scans: Sequence[Outcome]) -> Iterator[Floats]:
    for centre_mm, size_mm in {(scan.volume_centre_mm, scan.volume_size_mm) for scan in scans}:
        if centre_mm and size_mm:
            yield np.add(centre_mm[:2], np.outer((-0.5, 0.5), size_mm[:2]))


def _map(frame: Frame, volume: Shape, kind: DefectKind, places_mm: Floats, scans: Sequence[Outcome]) -> Drawing:
    parts = sum(any(spot.kind == kind for spot in scan.defects) for scan in scans)
    title = f"{counted(len(places_mm), defect_noun(kind))} in {counted(parts, 'scan')}"
    binned = len(places_mm) > _MOST_DOTS
    across, up = ([(place, _MM.short(mm)) for place, mm in ticks] for ticks in frame.ticks())
    items = [
        volume,
        *(_cells if binned else _dots)(frame, places_mm, KIND_COLOURS[kind]),
        *axes(frame.width, frame.height, across, up),
        Label(0, -9, title, "start", 13, INK, bold=True),
        Label(frame.width / 2, frame.height + 33, "x (mm)"),
        Label(-46, frame.height / 2, "y (mm)", turned=True),
    ]
    box = (-60, -28, max(frame.width, _HALF_PAGE[X]) + 78, frame.height + (108 if binned else 68))
    return Drawing(title, box, None, items)


def _dots(frame: Frame, places_mm: Floats, colour: str) -> Iterator[Shape | Label]:
    for x, y in map(frame.place, places_mm.tolist()):
        yield Shape("oval", x - 4, y - 4, 8, 8, colour, 0.8, f"{colour}60")


def _cells(frame: Frame, places_mm: Floats, colour: str) -> Iterator[Shape | Label]:
    cell_mm = round_length(_LARGEST_CELL / frame.units_per_mm)
    cells, counts = np.unique(np.floor(places_mm / cell_mm), axis=0, return_counts=True)
    most, shades = int(counts.max()), len(_OPACITIES)
    # The highest count of each shade.
    bounds = sorted({-(-most * shade // shades) for shade in range(1, shades + 1)})
    fills = [f"{colour}{opacity}" for opacity in _OPACITIES[-len(bounds) :]]
    for cell, shade in zip(cells, np.searchsorted(bounds, counts), strict=True):
        corners = [frame.place((cell + side) * cell_mm) for side in (0, 1)]
        (left, bottom), (right, top) = np.clip(corners, 0, (frame.width, frame.height)).tolist()
        yield Shape("box", left, top, right - left, bottom - top, None, fill=fills[shade])
    y, step = frame.height + 42, _HALF_PAGE[X] / shades
    for index, (below, bound, fill) in enumerate(zip([0, *bounds], bounds, fills, strict=False)):
        text = f"{below + 1}–{bound}" if below + 1 < bound else str(bound)
        yield Shape("box", index * step, y, step - 2, 7, None, fill=fill)
        yield Label((index + 0.5) * step, y + 19, text, size=10)
    yield Label(_HALF_PAGE[X] / 2, y + 33, f"defects in each square of {length_text(cell_mm)}", size=11)
