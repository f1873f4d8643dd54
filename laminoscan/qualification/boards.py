"""A study on the user's own board: its design, simulated with voids in the balls or bites out of the tracks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from laminoscan.errors import InputError
from laminoscan.findings import Kind
from laminoscan.geometry.board import BoardSettings, Points, as_pairs
from laminoscan.io.design.reading import design_of
from laminoscan.qualification.planting import Planting, Sought, SoundPart
from laminoscan.qualification.sites import SOUND_PER_PORE, SiteLayout
from laminoscan.recipe import LoadedRecipe
from laminoscan.recipe.studies import Planted
from laminoscan.simulation.settings import BoardFault, PartFile, PopulatedBoard

_EDGE_MM, _SHIFT_MM = 0.8, 0.05  # of a site from the volume's sides; and how far the simulated board lies off
_PLACING = {"design", "centre_mm", "turn_deg"}
_TRACK_CELL_MM, _LARGEST_BITE_MM, _MOST_A_SCAN = 1.3, 0.4, 20


@dataclass(frozen=True)
class Spots:
    """Each is a site, and gets at most one flaw."""

    centres_mm: Sequence[Sequence[float]]
    diameter_mm: float
    pitch_mm: float

    @property
    def largest_mm(self) -> float:
        return 0.8 * self.diameter_mm

    def pores_per_scan(self, largest_mm: float) -> int:
        return min(len(self.centres_mm) // (1 + SOUND_PER_PORE), _MOST_A_SCAN)

    def lay_out(self, diameters_mm: Sequence[float], largest_mm: float, random: np.random.Generator) -> SiteLayout:
        centres, voids = random.permutation(np.array(self.centres_mm)), []
        for centre, diameter_mm in zip(centres, diameters_mm, strict=False):
            # Evenly over all the places where the void lies wholly in the ball.
            way, reach_mm = random.normal(size=3), (self.diameter_mm - diameter_mm) / 2 * random.random() ** (1 / 3)
            x, y, z = centre + reach_mm * way / np.linalg.norm(way)
            voids.append(Planted(centre_mm=(x, y, z), diameter_mm=diameter_mm))
        sound = centres[len(voids) : (1 + SOUND_PER_PORE) * len(voids)]
        return SiteLayout(tuple(voids), tuple((x, y) for x, y, _ in sound), self.pitch_mm)


@dataclass(frozen=True)
class SoundBoard(SoundPart):
    """Each scan of it draws another warp, solder and noise."""

    at: str = "*"  # the component that gets the voids

    def _with(self, flaws: Sequence[Planted], sought: Sought) -> PartFile:
        assert self.part.board
        faults = tuple(
            BoardFault(
                kind="void" if sought.ball_mm else "cut",
                at=self.at,
                near_mm=each.centre_mm[:2],
                diameter_mm=each.diameter_mm,
            )
            for each in flaws
        )
        return self.part.model_copy(update={"board": self.part.board.model_copy(update={"fault": faults})})

    def _as_planted(self, flaws: Sequence[Planted], truth: Sequence[dict[str, Any]]) -> tuple[Planted, ...]:
        return tuple(Planted(centre_mm=tuple(each["centre_mm"]), diameter_mm=each["diameter_mm"]) for each in truth)


def designed_board(loaded: LoadedRecipe, planting: Planting) -> tuple[Sought, SoundBoard, Spots, str]:
    """With a note on what the figures hold for. A part file gives the exposure, and how the board is made.

    It gives the design too, if the recipe has none.
    """
    grid, modes = loaded.grid, loaded.recipe.detection.modes
    is_bare = "copper" in modes
    like = SoundPart.read(planting.part or ("bare-board" if is_bare else "populated-board"))
    if (made := like.part.board) is None:
        raise InputError(f"{like.path}: has no [board]. Give the part file of a board, or leave out --part.")
    settings = loaded.recipe.board or BoardSettings.model_construct(**made.model_dump(include=_PLACING))
    design, own = design_of(settings, loaded.geometry.memo), settings.model_dump(include=_PLACING)
    board: PopulatedBoard = made.model_copy(update=own | {"shift_mm": _SHIFT_MM, "voided_percent": 0, "fault": ()})
    part = SoundBoard(like.path, like.part.model_copy(update={"board": board, "name": settings.design.name}), ())

    def placed(points: Points) -> Points:
        return np.asarray((points - complex(*settings.centre_mm or ())) * np.exp(1j * np.radians(settings.turn_deg)))

    def usable(points: Points) -> np.ndarray:
        places = as_pairs(placed(points))
        inside = ((places > grid.low_mm[:2] + _EDGE_MM) & (places < grid.high_mm[:2] - _EDGE_MM)).all(1)
        for zone in (each for each in loaded.recipe.zone if each.ignore):
            inside &= (2 * abs(places - zone.centre_mm[:2]) >= np.add(zone.size_mm[:2], _EDGE_MM)).any(1)
        return np.asarray(inside)

    if is_bare:
        strokes = [each for layer in design.layers for each in layer.artwork.features if each.drawn_as == "stroke"]
        middles = np.array([each.corners.mean() for each in strokes], complex)
        holes = KDTree(as_pairs([*(hole.centre for hole in design.holes), 1e9]))
        middles = placed(middles[usable(middles) & (holes.query(as_pairs(middles))[0] > _EDGE_MM)])
        places: list[complex] = []
        for middle in middles.tolist():
            places += [middle] * all(
                max(abs((middle - each).real), abs((middle - each).imag)) > _TRACK_CELL_MM for each in places
            )
        sought, spots = (
            Sought("missing-material", "void"),
            Spots([(p.real, p.imag, 0) for p in places], _LARGEST_BITE_MM / 0.8, _TRACK_CELL_MM),
        )
        what = (
            "A void here is a round bite out of a track, and its size is that of a circle as large as the lost copper"
        )
    else:
        balls = [each for each in design.lands if each.type == "ball"]
        balls = [
            each for each in balls if any(fnmatchcase(each.component, name) for name in settings.components or "*")
        ]
        balls = [
            each
            for each, inside in zip(balls, usable(np.array([b.centre for b in balls], complex)), strict=True)
            if inside
        ]
        smallest = min(balls, key=lambda each: each.axes[2], default=None)
        if smallest is None:
            raise InputError(f"{loaded.path}: a study plants voids in balls, and the volume holds none. Move [board].")
        centres = as_pairs(placed(np.array([each.centre for each in balls if each.component == smallest.component])))
        ball_mm, pitch_mm = (
            board.ball_to_land * smallest.axes[2],
            float(np.median(KDTree(centres).query(centres, 2)[0][:, 1])),
        )
        kind: Kind = "missing-material" if "reference" in modes else "void"
        sought, part = Sought(kind, "void", ball_mm), replace(part, at=smallest.component)
        spots = Spots([(x, y, 0) for x, y in centres], ball_mm * min(board.standoff_to_ball / 0.8, 1), pitch_mm)
        what = f"The voids lie in the balls of {smallest.component}, the smallest in the volume, of {ball_mm:.2g} mm"
    if len(spots.centres_mm) <= SOUND_PER_PORE:
        raise InputError(f"{loaded.path}: the volume holds too few balls or tracks for a study. Enlarge or move it.")
    return (
        sought,
        part,
        spots,
        f"The design {settings.design.name} was simulated with the exposure of {like.path.stem}. {what}.",
    )
