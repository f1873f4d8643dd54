"""What a study plants its flaws in, a plate, a part or solder balls; and one scan of it, judged and scored."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import tifffile
from numpy.typing import NDArray

from laminoscan._core.arrays import Floats
from laminoscan._core.atomic import scratch_folder
from laminoscan._core.progress import OnProgress, ignore_progress
from laminoscan._core.sampling import evenly_spaced
from laminoscan._core.threads import in_threads
from laminoscan.errors import InputError
from laminoscan.geometry.slab import Slab
from laminoscan.io.images import Pixels
from laminoscan.io.settings import ScanSettings
from laminoscan.pipeline.run import inspect_scan
from laminoscan.qualification.boards import Spots, designed_board
from laminoscan.qualification.planting import PORES, Planting, Sought, SoundPart, sought_of
from laminoscan.qualification.sites import SOUND_PER_PORE, IsMaterial, Places, Score, SiteLayout, Sites, score
from laminoscan.recipe import LoadedRecipe
from laminoscan.recipe.studies import Planted
from laminoscan.simulation import Box, board, write_scan
from laminoscan.simulation.solids import Solid

_SURVEY_PROJECTIONS = 9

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
REFERENCE_BOARDS = 8
_MADE_REFERENCE_NOTE = f"The reference was made from {REFERENCE_BOARDS} more such boards, not from the recipe's file."


def plate(slab: Slab, attenuation_per_mm: float) -> Box:
    """Wider than any beam."""
    x, y, z = slab.normal
    width_mm, turn = 1e4 * slab.thickness_mm, (math.degrees(-math.asin(y)), math.degrees(math.atan2(x, z)), 0)
    return Box((0, 0, slab.middle_mm), (width_mm, width_mm, slab.thickness_mm), attenuation_per_mm, turn)


def for_simulated_scans(loaded: LoadedRecipe, hardens: bool) -> LoadedRecipe:
    """They are plain TIFF files of intensities."""
    scan = loaded.recipe.scan
    corrections = scan.corrections if hardens else scan.corrections.model_copy(update={"hardening": 0.0})
    skip = tuple(entry for entry in scan.skip if isinstance(entry, int))
    return _reading(loaded, ScanSettings(crop=scan.crop, bin=scan.bin, skip=skip, corrections=corrections))


def _reading(loaded: LoadedRecipe, scan: ScanSettings) -> LoadedRecipe:
    return replace(loaded, recipe=loaded.recipe.model_copy(update={"scan": scan}))


class SoundScan:
    """A scan in any format that the recipe reads."""

    def __init__(self, loaded: LoadedRecipe, path: Path) -> None:
        self._loaded = loaded
        self.scan = loaded.open_scan(path, binned=False)
        self._geometry = self.scan.select(loaded.geometry)
        self._survey: dict[int, NDArray[np.float32]] = {}

    def is_material(self, points_mm: Floats, least_integral: float) -> NDArray[np.bool_]:
        """Whether all the projections that hold each point show material along its ray."""
        result = np.ones(len(points_mm), bool)
        for index in evenly_spaced(len(self.scan), _SURVEY_PROJECTIONS):
            if index not in self._survey:
                from scipy.ndimage import uniform_filter

                self._survey[index] = uniform_filter(np.nan_to_num(self.scan[index], nan=least_integral), 5)
            projection, at = self._survey[index], self._geometry[index].project(points_mm).round().astype(int)
            seen = ((at >= 0) & (at < projection.shape)).all(axis=1)
            result[seen] &= projection[tuple(at[seen].T)] >= least_integral
        return result

    def plant(
        self, folder: Path, pores: Sequence[Planted], attenuation_per_mm: float, seed: int, sought: Sought = PORES
    ) -> LoadedRecipe:
        """Write a copy with empty flaws to a new folder. Returns the recipe with a [scan] table that reads it."""
        scan, settings = self.scan, self._loaded.recipe.scan
        reader, flat_field = scan.reader, scan.flat_field
        shadows_mm = sought.shadows(pores, self._geometry, seed)
        dark = np.nan_to_num(flat_field.dark)
        folder.mkdir()

        def write(kind: str, number: int, pixels: Pixels) -> None:
            uncropped = np.pad(pixels, (settings.crop[:2], settings.crop[2:]))
            tifffile.imwrite(folder / f"{kind}_{number:06}.tif", uncropped)

        def write_projection(index: int) -> None:
            pixels = reader.read(scan.images[index])
            gain = np.expm1(attenuation_per_mm * shadows_mm(self._geometry[index]))
            random = np.random.default_rng([seed, index])
            write("view", scan.kept[index], _brightened(pixels, (pixels - dark) * gain, flat_field.ceiling, random))

        in_threads(write_projection, range(len(scan)))
        skipped = sorted({*range(len(self._loaded.geometry))} - {*scan.kept})
        for number in skipped:
            write("view", number, reader.read(scan.images[0]))
        normalised = reader.settings.values in ("transmission", "attenuation")
        for kind, images in () if normalised else (("flat", reader.listing.flats), ("dark", reader.listing.darks)):
            for number, image in enumerate(images):
                write(kind, number, reader.read(image))
        plain = ScanSettings(
            crop=settings.crop,
            bin=settings.bin,
            skip=tuple(number + 1 for number in skipped),
            open_beam_level=settings.open_beam_level,
            open_beam_source=settings.open_beam_source,
            values="transmission" if normalised else "intensity",
            corrections=settings.corrections,
        )
        return _reading(self._loaded, plain)


def _brightened(pixels: Pixels, more: NDArray[np.floating], ceiling: float, random: np.random.Generator) -> Pixels:
    if pixels.dtype.kind == "f":
        return np.asarray(pixels + more, pixels.dtype)
    # Rounding to the nearest count would erase a pore that adds under half of one.
    counts = pixels + np.floor(more + random.random(pixels.shape))
    return np.asarray(counts.clip(np.iinfo(pixels.dtype).min, np.maximum(ceiling, pixels)), pixels.dtype)


@dataclass(frozen=True)
class Specimen:
    """The sound part, what is planted in it, and where."""

    sought: Sought
    attenuation_per_mm: float  # that a planted pore takes away; 0 until a real scan or a part has been measured
    solids: Sequence[Solid]  # of the sound part
    sites: Callable[[IsMaterial | None], Places]
    thickness_mm: float = 0.0  # of a plate
    notes: tuple[str, ...] = ()
    part: SoundPart | None = None  # in place of the solids, with the simulator's full physics


def specimen_of(
    loaded: LoadedRecipe, scan: Path | None, attenuation_per_mm: float | None, planting: Planting = Planting()
) -> Specimen:
    """A study qualifies one detector, on the specimen that `_SPECIMENS` has for it."""
    modes = loaded.recipe.detection.modes
    if len(modes) > 1 or modes[0] not in _SPECIMENS:
        known = ", ".join(f'"{mode}"' for mode in _SPECIMENS)
        raise InputError(
            f"{loaded.path}: a study is of one mode of {known}. Study a copy with one, or {_USE_SPECIMENS}"
        )
    return _SPECIMENS[modes[0]](loaded, scan, attenuation_per_mm, planting)


def with_detection(loaded: LoadedRecipe, **changes: object) -> LoadedRecipe:
    detection = loaded.recipe.detection.model_copy(update=changes)
    return replace(loaded, recipe=loaded.recipe.model_copy(update={"detection": detection}))


def _plate(loaded: LoadedRecipe, scan: Path | None, attenuation_per_mm: float | None, planting: Planting) -> Specimen:
    if (slab := Slab.of(loaded.recipe.part)) is None:
        raise InputError(
            f"{loaded.path}: a study plants flaws only in a plate. Give thickness_mm under [part], or {_USE_SPECIMENS}"
        )
    if planting.part and (scan or attenuation_per_mm):
        raise InputError(f"{planting.part}: gives the part and its material. Leave out --scan and --attenuation.")
    part = SoundPart.read(planting.part) if planting.part else None
    sought = sought_of(planting, part, slab.thickness_mm, loaded.grid.voxel_mm[0])
    sites = partial(Sites, loaded, slab, sought=sought, surfaces=part.surfaces() if part else None)
    if part:
        return Specimen(sought, 0.0, (), sites, slab.thickness_mm, part=part)
    if scan is None and not (attenuation_per_mm := attenuation_per_mm or loaded.recipe.detection.attenuation_per_mm):
        raise InputError(
            f"{loaded.path}: does not say what the part is made of. Give attenuation_per_mm under [detection] or "
            "with --attenuation, give a sound part's scan with --scan, or a part file with --part."
        )
    per_mm = attenuation_per_mm or 0.0
    solids = () if scan else (plate(slab, per_mm),)
    return Specimen(sought, per_mm, solids, sites, slab.thickness_mm)


def _board(loaded: LoadedRecipe, scan: Path | None, attenuation_per_mm: float | None, planting: Planting) -> Specimen:
    detection = loaded.recipe.detection
    studied = f'{loaded.path}: mode "{detection.modes[0]}" is studied on a simulated board'
    if scan or attenuation_per_mm:
        raise InputError(f"{studied}. Leave out --scan and --attenuation, or {_USE_SPECIMENS}")
    if planting != Planting(part=planting.part):
        raise InputError(f"{studied}, with voids. Leave out --flaw and --opening, or {_USE_SPECIMENS}")
    if loaded.recipe.board or planting.part:
        sought, part, spots, note = designed_board(loaded, planting)
        notes = (note, _MADE_REFERENCE_NOTE) if detection.reference else (note,)
        return Specimen(sought, 0.0, (), lambda _: spots, notes=notes, part=part)
    joints = "joint" in detection.detectors[0].kinds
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
    balls = Spots(centres.tolist(), board.BALL_MM, board.PITCH_MM)
    sought = Sought("void" if joints else "missing-material", "void", board.BALL_MM)
    notes = (_BOARD_NOTE,) if joints else (_BOARD_NOTE, _REFERENCE_NOTE)
    return Specimen(sought, board.SOLDER_PER_MM, board.solids(faults=False), lambda _: balls, notes=notes)


_SPECIMENS = {"pores": _plate, "solder-joints": _board, "reference": _board, "copper": _board}


@dataclass(frozen=True)
class Trial:
    """All that decides one scan of a study. It holds nothing open, so another process can be handed it."""

    loaded: LoadedRecipe
    real_scan: Path | None
    solids: Sequence[Solid]  # of the sound part, if there is no real scan
    photons: float
    attenuation_per_mm: float
    sought: Sought
    layout: SiteLayout
    seed: int
    folder: Path  # for scratch files
    part: SoundPart | None = None  # in place of the solids


def run_trial(trial: Trial, tick: OnProgress = ignore_progress) -> Score:
    loaded, layout, seed = trial.loaded, trial.layout, trial.seed
    with scratch_folder(trial.folder) as scratch:
        path = trial.real_scan or scratch / "sound"
        if trial.part:
            flaws = trial.part.scan(path, loaded.geometry, trial.sought, layout.pores, trial.photons, seed, tick)
            layout = replace(layout, pores=flaws)
        elif not trial.real_scan:
            write_scan(path, trial.solids, loaded.geometry, photons=trial.photons, seed=seed, on_progress=tick)
        if layout.pores and not trial.part:
            sound, path = SoundScan(loaded, path), scratch / "part"
            loaded = sound.plant(path, layout.pores, trial.attenuation_per_mm, seed, trial.sought)
        return score(layout, inspect_scan(loaded, path, scratch / "results", tick).report, trial.sought)
