"""What a study plants its defects in: a plate, or the solder balls of the simulated board."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from laminoscan.errors import InputError
from laminoscan.part.slab import Slab
from laminoscan.qualification.planting import plate
from laminoscan.qualification.sites import PORES, SOUND_PER_PORE, IsMaterial, Layout, Places, Sites, Sought
from laminoscan.recipe import LoadedRecipe
from laminoscan.recipe.studies import Planted
from laminoscan.simulation import board
from laminoscan.simulation.solids import Solid

_USE_SPECIMENS = "scan flawed specimens and give their results to `laminoscan pod fit`."
_BALL_TOLERANCE = 0.05
_BOARD_NOTE = (
    f"The figures hold for the simulated board alone: {board.ROWS} x {board.COLUMNS} round balls of "
    f"{board.BALL_MM:g} mm over tracks and chips. Your own board, and any pad list, took no part."
)
_REFERENCE_NOTE = (
    "The reference was made from one more scan of that board, not from the recipe's file. The boards differ only in "
    "noise, so real ones will give more false calls."
)


@dataclass(frozen=True)
class Specimen:
    sought: Sought
    attenuation_per_mm: float  # that a defect takes away; 0 until a real scan has been measured
    solids: Sequence[Solid]  # of the sound part
    sites: Callable[[IsMaterial | None], Places]
    thickness_mm: float = 0.0  # of a plate
    notes: tuple[str, ...] = ()


def specimen_of(loaded: LoadedRecipe, scan: Path | None, attenuation_per_mm: float | None) -> Specimen:
    if loaded.recipe.detection.mode == "pores":
        return _plate(loaded, scan, attenuation_per_mm)
    return _board(loaded, scan, attenuation_per_mm)


def with_detection(loaded: LoadedRecipe, **changes: object) -> LoadedRecipe:
    detection = loaded.recipe.detection.model_copy(update=changes)
    return replace(loaded, recipe=loaded.recipe.model_copy(update={"detection": detection}))


def _plate(loaded: LoadedRecipe, scan: Path | None, attenuation_per_mm: float | None) -> Specimen:
    if (slab := Slab.of(loaded.recipe.part)) is None:
        raise InputError(
            f"{loaded.path}: a study plants pores only in a plate. Give thickness_mm under [part], or {_USE_SPECIMENS}"
        )
    if scan is None and not (attenuation_per_mm := attenuation_per_mm or loaded.recipe.detection.attenuation_per_mm):
        raise InputError(
            f"{loaded.path}: does not say what the part is made of. Give attenuation_per_mm under [detection] or "
            "with --attenuation, or give a sound part's scan with --scan."
        )
    per_mm = attenuation_per_mm or 0.0
    solids = () if scan else (plate(slab, per_mm),)
    return Specimen(PORES, per_mm, solids, lambda is_material: Sites(loaded, slab, is_material), slab.thickness_mm)


def _board(loaded: LoadedRecipe, scan: Path | None, attenuation_per_mm: float | None) -> Specimen:
    detection = loaded.recipe.detection
    studied = f'{loaded.path}: mode "{detection.mode}" is studied on a simulated board'
    if scan or attenuation_per_mm:
        raise InputError(f"{studied}. Leave out --scan and --attenuation, or {_USE_SPECIMENS}")
    joints = detection.mode == "solder-joints"
    if joints and abs((detection.joint_diameter_mm or 0) / board.BALL_MM - 1) > _BALL_TOLERANCE:
        raise InputError(f"{studied} with balls of {board.BALL_MM:g} mm. For other balls, {_USE_SPECIMENS}")
    centres, grid = board.ball_centres_mm(), loaded.grid
    if ((centres - board.BALL_MM / 2 < grid.low_mm) | (centres + board.BALL_MM / 2 > grid.high_mm)).any():
        raise InputError(f"{studied}, whose balls lie beyond [volume]. Enlarge it, or {_USE_SPECIMENS}")
    for zone in loaded.recipe.zone:
        if zone.ignore:
            centres = centres[(2 * abs(centres - zone.centre_mm) >= np.add(zone.size_mm, board.BALL_MM)).any(axis=1)]
    if len(centres) <= SOUND_PER_PORE:
        raise InputError(f"{studied}, whose balls lie in ignored zones. Check the zones, or {_USE_SPECIMENS}")
    balls = Balls(centres.tolist(), board.BALL_MM, board.PITCH_MM)
    sought = Sought("void" if joints else "missing-material", "void", board.BALL_MM)
    notes = (_BOARD_NOTE,) if joints else (_BOARD_NOTE, _REFERENCE_NOTE)
    return Specimen(sought, board.SOLDER_PER_MM, board.solids(faults=False), lambda _: balls, notes=notes)


@dataclass(frozen=True)
class Balls:
    """Each is a site, and gets at most one void."""

    centres_mm: Sequence[Sequence[float]]
    diameter_mm: float
    pitch_mm: float

    @property
    def largest_mm(self) -> float:
        return 0.8 * self.diameter_mm

    def pores_per_scan(self, largest_mm: float) -> int:
        return len(self.centres_mm) // (1 + SOUND_PER_PORE)

    def lay_out(self, diameters_mm: Sequence[float], largest_mm: float, random: np.random.Generator) -> Layout:
        centres, voids = random.permutation(np.array(self.centres_mm)), []
        for centre, diameter_mm in zip(centres, diameters_mm, strict=False):
            # Evenly over all the places where the void lies wholly in the ball.
            way, reach_mm = random.normal(size=3), (self.diameter_mm - diameter_mm) / 2 * random.random() ** (1 / 3)
            x, y, z = centre + reach_mm * way / np.linalg.norm(way)
            voids.append(Planted(centre_mm=(x, y, z), diameter_mm=diameter_mm))
        sound = centres[len(voids) : (1 + SOUND_PER_PORE) * len(voids)]
        return Layout(tuple(voids), tuple((x, y) for x, y, _ in sound), self.pitch_mm)
