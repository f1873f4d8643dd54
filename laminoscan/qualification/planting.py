"""Scans of sound plates, and pores planted in their views."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import tifffile
from numpy.typing import NDArray

from laminoscan.ground.arrays import Floats
from laminoscan.ground.threads import in_threads
from laminoscan.part.slab import Slab
from laminoscan.recipe import LoadedRecipe
from laminoscan.recipe.studies import Planted
from laminoscan.scan import open_scan
from laminoscan.scan.images import Pixels
from laminoscan.scan.settings import ScanSettings
from laminoscan.scan.shaping import as_used
from laminoscan.simulation import Box, Ellipsoid, line_integrals

_RAYS_PER_SIDE = 4  # the pores of interest are about a pixel wide
_SURVEY_VIEWS = 9


def plate(slab: Slab, attenuation_per_mm: float) -> Box:
    """Wider than any beam."""
    x, y, z = slab.normal
    width_mm, turn = 1e4 * slab.thickness_mm, (math.degrees(-math.asin(y)), math.degrees(math.atan2(x, z)), 0)
    return Box((0, 0, slab.middle_mm), (width_mm, width_mm, slab.thickness_mm), attenuation_per_mm, turn)


def for_simulated_scans(loaded: LoadedRecipe) -> LoadedRecipe:
    """They are plain TIFF files of intensities, from a beam that does not harden."""
    scan = loaded.recipe.scan
    corrections = scan.corrections.model_copy(update={"hardening": 0.0})
    skip = tuple(entry for entry in scan.skip if isinstance(entry, int))
    return _reading(loaded, ScanSettings(crop=scan.crop, bin=scan.bin, skip=skip, corrections=corrections))


def _reading(loaded: LoadedRecipe, scan: ScanSettings) -> LoadedRecipe:
    return replace(loaded, recipe=loaded.recipe.model_copy(update={"scan": scan}))


class SoundScan:
    """A scan in any format that the recipe reads."""

    def __init__(self, loaded: LoadedRecipe, path: Path) -> None:
        settings = loaded.recipe.scan.model_copy(update={"bin": 1})
        self._loaded = loaded
        self.scan = open_scan(path, settings, len(loaded.geometry), loaded.geometry.detector_shape)
        self._geometry = as_used(loaded.geometry, settings, self.scan)
        self._survey: dict[int, NDArray[np.float32]] = {}

    def is_material(self, points_mm: Floats, least_integral: float) -> NDArray[np.bool_]:
        """Whether all the views that see each point show material along its ray."""
        result = np.ones(len(points_mm), bool)
        for index in np.linspace(0, len(self.scan) - 1, _SURVEY_VIEWS).astype(int).tolist():
            if index not in self._survey:
                from scipy.ndimage import uniform_filter

                self._survey[index] = uniform_filter(np.nan_to_num(self.scan[index], nan=least_integral), 5)
            image, at = self._survey[index], self._geometry[index].shadow(points_mm).round().astype(int)
            seen = ((at >= 0) & (at < image.shape)).all(axis=1)
            result[seen] &= image[tuple(at[seen].T)] >= least_integral
        return result

    def plant(self, folder: Path, pores: Sequence[Planted], attenuation_per_mm: float, seed: int) -> LoadedRecipe:
        """Write a copy with pores to a new folder. Returns the recipe with a [scan] table that reads it."""
        scan, settings = self.scan, self._loaded.recipe.scan
        reader, flat_field = scan.reader, scan.flat_field
        solids = [Ellipsoid(pore.centre_mm, (pore.diameter_mm,) * 3, attenuation_per_mm) for pore in pores]
        dark = np.nan_to_num(flat_field.dark)
        folder.mkdir()

        def write(kind: str, number: int, pixels: Pixels) -> None:
            uncropped = np.pad(pixels, (settings.crop[:2], settings.crop[2:]))
            tifffile.imwrite(folder / f"{kind}_{number:06}.tif", uncropped)

        def write_view(index: int) -> None:
            pixels = reader.read(scan.images[index])
            gain = np.expm1(line_integrals(solids, self._geometry[index], _RAYS_PER_SIDE))
            random = np.random.default_rng([seed, index])
            write("view", scan.kept[index], _brightened(pixels, (pixels - dark) * gain, flat_field.ceiling, random))

        in_threads(write_view, range(len(scan)))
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
