"""A scan's views as line integrals, each checked as it is read."""

import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from laminoscan.errors import InputError
from laminoscan.ground.arrays import Float32s
from laminoscan.scan.binning import binned
from laminoscan.scan.flat_field import FlatField
from laminoscan.scan.folder import Listing
from laminoscan.scan.images import ImageReader, Pixels
from laminoscan.scan.levels import block_levels, pixel_noise

_TOO_BRIGHT = 1.5  # times the open beam
_DARK_INTEGRAL = 2.0  # a view that is darker than this throughout gets a closer look


class Scan:
    """Holds no view in memory, and may be read from several threads at once."""

    def __init__(
        self,
        path: Path,
        listing: Listing,
        reader: ImageReader,
        flat_field: FlatField,
        kept: Sequence[int],
        notes: Sequence[str],
    ) -> None:
        self.path = path
        self.name = scan_name(path)
        self.files = listing.used
        self.view_names = tuple(view.name for view in listing.views)
        self.kept = tuple(kept)  # each view's index in the whole geometry
        self.notes = (*notes, *flat_field.notes)
        self.images, self.reader, self.flat_field = listing.views, reader, flat_field
        self._binning = reader.settings.bin
        self._thickest: dict[int, float] = {}

    def __len__(self) -> int:
        return len(self.images)

    def __iter__(self) -> Iterator[Float32s]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: int) -> Float32s:
        """C-contiguous (rows, columns) line integrals; NaN where a pixel measured nothing."""
        index = range(len(self))[index]
        path = self.images[index]
        pixels = self.reader.read(path)
        integrals = self.flat_field.line_integrals(pixels)
        levels = _measured_levels(integrals)
        if levels.size == 0 or self._is_uniform(pixels) or self._is_unlit(index, pixels, float(levels.min())):
            raise InputError(
                f"{path}: is blank; it shows no beam through the part. Check that the tube was on, "
                "raise the exposure if the part is too thick, and take the scan again."
            )
        if (rows := self._unfilled_rows(pixels)) > 1:
            raise InputError(
                f"{path}: is partly blank; {rows} lines hold only zeros where the beam should show. "
                "Copy it again, once the scanner has finished writing."
            )
        if (brightness := math.exp(-np.quantile(levels, 0.1))) > _TOO_BRIGHT:
            raise InputError(
                f"{path}: is {brightness:.3g} times as bright as {self.flat_field.origin}, which no part can cause. "
                "Use flats taken with the tube on, no part in the beam, and the views' exposure."
            )
        self._thickest[index] = float(levels.max())
        return binned(integrals, self._binning)

    def region(self, index: int, rows: slice, columns: slice) -> Float32s:
        """`scan[index][rows, columns]`, for slices with a start and a stop, without the checks of a whole view."""
        down, across = (slice(span.start * self._binning, span.stop * self._binning) for span in (rows, columns))
        pixels = self.reader.read_region(self.images[index], down, across)
        return binned(self.flat_field.region(down, across).line_integrals(pixels), self._binning)

    def _is_uniform(self, pixels: Pixels) -> bool:
        """One value throughout is a frame never filled, or overexposed, unless the data are free of noise."""
        if (pixels[len(pixels) // 2] != pixels[0, 0]).any() or pixels.min() != pixels.max():
            return False
        beam = self.flat_field.beam
        return bool(pixels.dtype.kind != "f" or np.nanmin(beam) != np.nanmax(beam))

    def _unfilled_rows(self, pixels: Pixels) -> int:
        """Stored lines of nothing but zeros, as a frame has that was only partly transferred."""
        beam, dark = self.flat_field.beam, self.flat_field.dark
        if self.reader.transpose:
            pixels, beam, dark = pixels.T, beam.T, dark.T
        empty = ~pixels.any(axis=1)
        # Only a pixel with a dark level cannot truly read 0; any other may lie behind something thick.
        return int((((dark[empty] > 0) & ~np.isnan(beam[empty])).mean(axis=1) > 0.9).sum())

    def _is_unlit(self, index: int, pixels: Pixels, thinnest: float) -> bool:
        if thinnest <= _DARK_INTEGRAL:
            return False
        # Behind a thick part the signal still stands above its own noise somewhere.
        signal = self.flat_field.signal(pixels)
        if not _measured_levels(signal).max(initial=0) > 2 * pixel_noise(signal):
            return True
        # Darks may be missing or have drifted. But no part is twice as thick everywhere as anywhere a view earlier.
        neighbours = [other for other in (index - 1, index + 1) if 0 <= other < len(self)]
        return any(thinnest > 2 * self._thickest_level(other) + 1 for other in neighbours)

    def _thickest_level(self, index: int) -> float:
        if index not in self._thickest:
            levels = _measured_levels(self.flat_field.line_integrals(self.reader.read(self.images[index])))
            self._thickest[index] = float(levels.max()) if levels.size else math.inf
        # A view of air alone, before the part enters, says nothing of the part.
        return self._thickest[index] if self._thickest[index] > 0.02 else math.inf


def scan_name(path: Path) -> str:
    """The folder's own name, also when it is given as `.`, or the file's without its suffix. A link keeps its own."""
    whole = Path(os.path.abspath(path))  # noqa: PTH100
    return (whole.stem if os.path.isfile(whole) else whole.name) or "scan"  # noqa: PTH113


def _measured_levels(image: Float32s) -> Float32s:
    levels = block_levels(image)
    return levels[~np.isnan(levels)]
