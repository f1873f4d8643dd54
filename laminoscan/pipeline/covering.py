"""How much of a part a recipe's positions cover, and the fewest positions that would cover it all."""

from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from laminoscan.acceptance import extent
from laminoscan.errors import naming
from laminoscan.geometry.board import Design
from laminoscan.geometry.positions import Area, Position, Stage, fewest_fields
from laminoscan.pipeline.chain import outline_of
from laminoscan.recipe import LoadedRecipe

# Around a component: the board's place is in doubt by this much, and a joint needs some board beside it.
_MARGIN_MM = 0.7
_JOINTS_OVERLAP_LANDS = 4  # so that neighbours, and a bridge between them, lie whole in some field


@dataclass(frozen=True)
class PositionLayout:
    positions: tuple[Position, ...]
    fields: tuple[Area, ...]
    covered_percent: float  # of the area or the joints that are to be inspected


@dataclass(frozen=True)
class Covering:
    outline: Area
    wanted: tuple[Area, ...]  # the components, or else the whole outline
    of_joints: bool
    listed: PositionLayout | None  # the recipe's own, if they are known
    fewest: PositionLayout | None  # unless the recipe's own cover all with no more


def plan_covering(loaded: LoadedRecipe, part: Path | None = None) -> Covering | None:
    """None for a single scan of a part of unknown size. `part` gives the places that the scanner's files hold."""
    from laminoscan.io.design.reading import design_of

    recipe, grid = loaded.recipe, loaded.grid
    with naming(loaded.path):
        design = design_of(recipe.board, loaded.memo) if recipe.board else None
    own = loaded.positions_in(part) if part and recipe.has_positions else recipe.positions
    if not recipe.has_positions and (centre_mm := recipe.board.centre_mm if recipe.board else (0.0, 0.0)):
        own = (Position(scan="scan", centre_mm=centre_mm),)
    own = own if all(each.centre_mm for each in own) else ()
    seen = Area.around(Area.of(grid).corners / recipe.turn)

    def fields_of(positions: tuple[Position, ...]) -> tuple[Area, ...]:
        return tuple(Area.around(seen.corners + complex(*each.centre_mm or ())) for each in positions)

    if not ((outline := outline_of(recipe, design)) or (recipe.has_positions and own)):
        return None
    is_sized, outline = bool(outline), outline or Area.around(np.concatenate([a.corners for a in fields_of(own)]))
    lands = _wanted_lands(loaded, design)
    wanted = tuple(Area.around(np.concatenate([a.corners for a in areas])) for areas in lands.values()) or (outline,)

    def layout(positions: tuple[Position, ...]) -> PositionLayout:
        fields = fields_of(positions)
        if not lands:
            return PositionLayout(
                positions, fields, extent.of_area(outline, fields, recipe.zone, 0, 0).inspected_percent
            )
        corners = np.array([area.corners for areas in lands.values() for area in areas])
        held = np.any([field.inset_mm(corners).min(1) > 0 for field in fields], axis=0)
        return PositionLayout(positions, fields, 100 * float(held.mean()))

    listed, stage = layout(own) if own else None, recipe.stage or Stage()
    if not is_sized:
        return Covering(outline, wanted, False, listed, None)
    if lands:
        size_mm = np.maximum(np.subtract(seen.size_mm, 2 * _MARGIN_MM), np.divide(seen.size_mm, 2)).tolist()
        overlap_mm = _JOINTS_OVERLAP_LANDS * float(np.median([max(a.size_mm) for own in lands.values() for a in own]))
        centres = [each - seen.centre for each in fewest_fields(wanted, size_mm, overlap_mm)]
        planned = tuple(
            Position(scan=stage.folders.format(number), centre_mm=(round(each.real, 3), round(each.imag, 3)))
            for number, each in enumerate(centres, stage.first_number)
        )
    else:
        whole = {"count": None, "file": None, "centre_mm": None}
        try:
            planned = stage.model_copy(update=whole).positions(grid, outline, recipe.turn)
        except ValueError:  # thousands
            return Covering(outline, wanted, False, listed, None)
    is_enough = listed and listed.covered_percent > 99.99 and len(listed.positions) <= len(planned)
    return Covering(outline, wanted, bool(lands), listed, None if is_enough else layout(planned))


def _wanted_lands(loaded: LoadedRecipe, design: Design | None) -> dict[str, list[Area]]:
    """By component. None if the copper is inspected too, which needs the whole board."""
    board, lands = loaded.recipe.board, dict[str, list[Area]]()
    if design and board and "copper" not in loaded.recipe.detection.modes:
        for land in design.lands:
            if any(fnmatchcase(land.component, each) for each in board.components or ("*",)):
                lands.setdefault(land.component, []).append(Area.around(land.outline))
    return lands
