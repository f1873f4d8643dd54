"""A scan whose projections are corrected as they are read."""

import copy
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from laminoscan._core.arrays import Float32s, Floats
from laminoscan._core.text import counted
from laminoscan.findings import Flag, flag
from laminoscan.geometry import Geometry, Grid
from laminoscan.geometry.edges import Edges
from laminoscan.geometry.part import PartSettings
from laminoscan.geometry.slab import Slab
from laminoscan.io.selection import binned, binned_geometry
from laminoscan.io.settings import CorrectionSettings
from laminoscan.preprocessing.flat_field import block_levels
from laminoscan.preprocessing.pixels import REACH_PX, clipped_patches, mend, outside
from laminoscan.preprocessing.scan import Scan
from laminoscan.preprocessing.survey import survey_scan

_FLASH_SIGMAS, _LEAST_FLASH = 5.0, 0.01
_AIR = 0.02
_WHOLE = (slice(None), slice(None))
_Window = tuple[slice, slice]


@dataclass(frozen=True)
class _Found:
    """In one whole projection."""

    filled: int
    zingers: int
    clipped: int
    hiding: bool  # clipped rays may hide a defect
    drift: float


class Corrected:
    """Wraps an unbinned scan, and bins last. It may be read from several threads at once.

    `notes` and `flags` cover the projections that have been read.
    """

    def __init__(
        self,
        scan: Scan,
        settings: CorrectionSettings,
        geometry: Geometry,
        grid: Grid,
        part: PartSettings,
        binning: int = 1,
    ) -> None:
        """`geometry` is the scanner's whole one."""
        self.path, self.name, self.files, self.flat_count = scan.path, scan.name, scan.files, scan.flat_count
        # A run reads most projections two or three times, so those of a small scan are kept.
        self.is_kept = geometry.memo.has_room(4 * len(scan) * math.prod(scan.reader.shape))
        survey = survey_scan(scan.holding() if self.is_kept else scan, settings, geometry, grid, part)
        self._scan, self._settings, self._binning, self._survey = survey.scan, settings, binning, survey
        self._geometry, self._grid, self._slab = self._scan.select(geometry), grid, Slab.of(part)
        self.geometry = binned_geometry(self._geometry, binning)  # of the projections as they are given out
        self.suspects, self.plate_slope = survey.suspects, survey.steady.slope if survey.steady else None
        self._found: dict[int, _Found] = {}
        self._kept: dict[int, Float32s] = {}
        self._range = self._scan.flat_field.measurable_range()
        self._pattern, self._steady, self._noise = survey.pattern, survey.steady, survey.noise
        self._offset = self._steady.offset if self._steady and settings.drift else 0.0
        self._hardening = settings.hardening or (self._steady.hardening if self._steady else 0.0)
        self._later_drifts = np.zeros(len(self._scan), np.float32)
        self._extension: tuple[Edges, Geometry] | None = None

    def __len__(self) -> int:
        return len(self._scan)

    def __getitem__(self, index: int) -> Float32s:
        index = range(len(self))[index]
        if not self.is_kept:
            return self._with_later(self._read(index), index)
        if index not in self._kept:
            self._kept[index] = self._read(index)
            self._scan.release(index)
        return self._with_later(self._kept[index].copy(), index)

    def _with_later(self, image: Float32s, index: int, top: int = 0, left: int = 0) -> Float32s:
        """In place."""
        if drift := self._later_drifts[index]:
            image -= drift
        if self._extension:
            (edges, geometry), (rows, columns) = self._extension, image.shape
            image += edges.lacking(geometry[index], slice(top, top + rows), slice(left, left + columns))
        return image

    def extended(self, edges: Edges, geometry: Geometry) -> "Corrected":
        """As if the plate went on beyond its edges, which is what all later steps take a plate to do."""
        endless = copy.copy(self)
        endless._extension = edges, geometry
        return endless

    def less(self, drifts: Floats) -> "Corrected":
        """With the tube's drift in each projection taken out, where only a fit of the part could measure it."""
        steadied = copy.copy(self)
        steadied._later_drifts = drifts.astype(np.float32)
        return steadied

    def _read(self, index: int) -> Float32s:
        image, filled, zingers, clipped, patches = self._mended(self._scan[index], _WHOLE)
        if index not in self._found:
            drift = self._steady.drift(index, _levels(image)) if self._steady and self._settings.drift else 0.0
            hiding = patches is not None and self._may_hide(index, patches, image)
            self._found[index] = _Found(filled, zingers, clipped, hiding, drift)
        return self._finished(image, index)

    def select(self, geometry: Geometry) -> Geometry:
        """What `self.geometry` would be under another geometry of the scanner."""
        return binned_geometry(self._scan.select(geometry.sharing(self.geometry.memo)), self._binning)

    def region(self, index: int, rows: slice, columns: slice) -> Float32s:
        """`scan[index][rows, columns]`, for slices with a start and a stop."""
        if index not in self._found:
            return np.ascontiguousarray(self[index][rows, columns])
        spans = [(span.start * self._binning, span.stop * self._binning) for span in (rows, columns)]
        down, across = (
            slice(max(start - REACH_PX, 0), min(stop + REACH_PX, count))
            for (start, stop), count in zip(spans, self._geometry.detector_shape, strict=True)
        )
        image = self._mended(self._scan.region(index, down, across), (down, across))[0]
        (top, bottom), (left, right) = np.subtract(spans, [[down.start], [across.start]])
        image = self._finished(np.ascontiguousarray(image[top:bottom, left:right]), index)
        return self._with_later(image, index, rows.start, columns.start)

    @property
    def notes(self) -> tuple[str, ...]:
        found, notes = list(self._found.values()), [*self._scan.notes, *self._survey.notes]
        if filled := max((each.filled for each in found), default=0):
            notes.append(
                f"Filled up to {counted(filled, 'dead, hot or NaN pixel')} a projection from their neighbours."
            )
        if zingers := sum(each.zingers for each in found):
            notes.append(f"Replaced {counted(zingers, 'zinger')}.")
        if clipped := sum(each.clipped for each in found):
            notes.append(f"Gave no weight to {counted(clipped, 'starved or saturated ray')}.")
        if pattern := self._pattern:
            grain = f", and a grain of {pattern.grain:.2%} in all pixels" if pattern.grain else ""
            notes.append(
                f"Against rings, removed the fixed offsets of {counted(pattern.pixels, 'pixel')} "
                f"and {counted(pattern.lines, 'line')}{grain}."
            )
        if self._steady and self._offset:
            notes.append(
                f"The open beam was {abs(math.expm1(self._offset)):.0%} {'brighter' if self._offset > 0 else 'dimmer'} "
                f"in {self._scan.flat_field.origin} than in the projections, as measured on {self._steady.source}. "
                "This was corrected; take the flats with the scan's own tube settings and exposure."
            )
        if self._steady and (drifts := [abs(each.drift) for each in found if each.drift]):
            notes.append(
                f"Corrected the tube's drift in {counted(len(drifts), 'projection')}, by up to {max(drifts):.2%}, "
                f"as measured on {self._steady.source}."
            )
        if self._hardening:
            source = "the recipe's" if self._settings.hardening else "measured on the plate"
            notes.append(f"Corrected beam hardening with a coefficient of {self._hardening:.3g}, {source}.")
        return tuple(notes)

    @property
    def flags(self) -> tuple[Flag, ...]:
        return *self._survey.flags, *self.clipped

    @property
    def clipped(self) -> tuple[Flag, ...]:
        count = sum(each.hiding for each in list(self._found.values()))
        if count and self._scan.flat_field.is_overexposed:
            return (flag("overexposed", projections=count),)
        return (flag("clipped-rays", projections=count),) if count else ()

    def _clipped(self, image: Float32s, window: _Window) -> NDArray[np.bool_]:
        return outside(*(np.require(each, np.float32, "C") for each in (image, *(end[window] for end in self._range))))

    def _mended(self, image: Float32s, window: _Window) -> tuple[Float32s, int, int, int, NDArray[np.bool_] | None]:
        """Also the pixels filled, the zingers, the rays left without weight, and the patches of clipped rays."""
        settings, clipped = self._settings, self._clipped(image, window)
        patches = clipped_patches(clipped) if clipped.any() else None
        if patches is not None and settings.clipped_rays:
            if not self._slab:
                # Air that saturates as it did in the flats still reads as air, and the part's outline rests on it.
                clipped &= ~(patches & (np.abs(image - self._offset) < _AIR))
            image = np.where(clipped, np.float32(np.nan), image)
        if self._pattern:
            image = image - self._pattern.offsets[window]
        least_flash = max(_FLASH_SIGMAS * self._noise, _LEAST_FLASH) if settings.zingers else math.inf
        image, filled, zingers = mend(np.ascontiguousarray(image), settings.bad_pixels, least_flash)
        if patches is None or not settings.clipped_rays:
            return image, filled, zingers, 0, patches
        blind = patches & clipped
        filled -= int(np.isfinite(image[blind]).sum())
        image[blind] = np.nan
        return image, filled, zingers, int(np.isnan(image[clipped]).sum()), patches

    def _may_hide(self, index: int, patches: NDArray[np.bool_], image: Float32s) -> bool:
        if not patches.any():
            return False
        if not (self._slab or self._scan.flat_field.is_overexposed):
            from scipy import ndimage

            air = patches & (np.abs(image - self._offset) < _AIR)
            edge = np.ones_like(air)
            edge[2:-2, 2:-2] = False
            patches = patches & ~ndimage.binary_propagation(air & edge, np.ones((3, 3)), mask=air)
        view, corners_mm = self._geometry[index], self._grid.corners_mm
        if ((corners_mm - view.source) @ view.to_pixel[2] <= 0).any():
            return bool(patches.any())
        projected = view.project(corners_mm)
        box = np.clip([projected.min(axis=0), projected.max(axis=0) + 2], 0, patches.shape)
        (top, left), (bottom, right) = box.astype(int)
        return bool(patches[top:bottom, left:right].any())

    def _finished(self, image: Float32s, index: int) -> Float32s:
        if drift := self._found[index].drift + self._offset:
            image -= np.float32(drift)
        if self._hardening:
            image += np.float32(self._hardening) * image * np.maximum(image, 0)
        return binned(image, self._binning)


def _levels(image: Float32s) -> Floats:
    return block_levels(image).ravel().astype(np.float64)
