"""A scan opened with the cheapest checks first, and its projections as line integrals, each checked as it is read."""

import copy
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from laminoscan._core.arrays import Float32s
from laminoscan._core.sampling import evenly_spaced
from laminoscan._core.text import counted
from laminoscan.errors import InputError
from laminoscan.geometry import Geometry
from laminoscan.io.images import ImageReader, check_display_tags
from laminoscan.io.listing import Listing, list_scan, miscounted, some_names
from laminoscan.io.selection import binned, expected_of, kept_projections, selected
from laminoscan.io.settings import ScanSettings
from laminoscan.io.stack import Pixels
from laminoscan.preprocessing.flat_field import (
    FlatField,
    air_level,
    block_levels,
    measure_flat_field,
    pixel_noise,
    sampled,
)

_TOO_BRIGHT = 1.5  # times the open beam
_DARK_INTEGRAL = 2.0  # a projection that is darker than this throughout gets a closer look

_SAMPLED_PROJECTIONS = 12
_LARGEST_INTEGRAL = 30  # floats above this are a detector's readings
_NEAR_ONE = 0.1
_CLOSER = 0.5  # of the squared difference between neighbouring projections
_FEWEST_BLOCKS = 100  # fewer could differ that much by noise alone

_VALUES = {"transmission": "normalised, with air at 1", "attenuation": "logarithmic, with air at 0"}


class Scan:
    """Unless it is `holding`, it keeps no projection in memory. It may be read from several threads at once."""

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
        self.projection_names = tuple(projection.name for projection in listing.projections)
        self.kept = tuple(kept)  # each projection's index in the whole geometry
        self.notes = (*notes, *flat_field.notes)
        self.images, self.reader, self.flat_field = listing.projections, reader, flat_field
        self.flat_count = len(listing.flats)
        self._binning = reader.settings.bin
        self._thickest: dict[int, float] = {}
        self._held: dict[int, Float32s] | None = None
        self._known: Mapping[Path, Float32s] = {}

    def __len__(self) -> int:
        return len(self.images)

    def __iter__(self) -> Iterator[Float32s]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: int) -> Float32s:
        """C-contiguous (rows, columns) line integrals; NaN where a pixel measured nothing."""
        index = range(len(self))[index]
        if self._held is None:
            return self._read(index)
        if index not in self._held:
            self._held[index] = self._read(index)
        return self._held[index]

    def holding(self) -> "Scan":
        """One that reads each projection once, and gives every caller the same array until it is released."""
        scan = copy.copy(self)
        scan._held = {}
        return scan

    def knowing(self, projections: Mapping[Path, Float32s]) -> "Scan":
        """One that need not read these, which are what it would give. Every caller gets the same array."""
        scan = copy.copy(self)
        scan._known = projections
        return scan

    def release(self, index: int) -> None:
        if self._held:
            self._held.pop(index, None)

    def keeping(self, indices: Sequence[int]) -> "Scan":
        """Only these projections."""
        scan = copy.copy(self)
        scan.images, scan.kept = tuple(self.images[at] for at in indices), tuple(self.kept[at] for at in indices)
        scan.projection_names = tuple(image.name for image in scan.images)
        scan._thickest, scan._held = {}, None if self._held is None else {}
        return scan

    def masked(self, pixels: NDArray[np.bool_]) -> "Scan":
        """With these pixels of an unbinned scan taken as unmeasured."""
        scan = self.keeping(range(len(self))).knowing({})
        scan.flat_field = replace(self.flat_field, beam=np.where(pixels, np.float32(np.nan), self.flat_field.beam))
        return scan

    def sample(self, index: int) -> Float32s:
        """The pixels of an unbinned projection that `block_levels` looks at; unchecked, unless it is held."""
        if self._held is not None or self.images[index] in self._known:
            return sampled(self[index])
        return self.flat_field.sample.line_integrals(sampled(self.reader.read(self.images[index])))

    def _read(self, index: int) -> Float32s:
        if (path := self.images[index]) in self._known:
            return self._known[path]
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
                "Use flats taken with the tube on, no part in the beam, and the projections' exposure; "
                "and check that the images are not inverted."
            )
        self._thickest[index] = float(levels.max())
        return binned(integrals, self._binning)

    def select(self, geometry: Geometry) -> Geometry:
        """From the scanner's whole geometry to that of these projections."""
        return selected(geometry, self.reader.settings, self.kept)

    def region(self, index: int, rows: slice, columns: slice) -> Float32s:
        """`scan[index][rows, columns]`, for slices with a start and a stop, without the checks of a whole image."""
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
        # Darks may be missing or have drifted. But no part is twice as thick everywhere as anywhere one view earlier.
        neighbours = [other for other in (index - 1, index + 1) if 0 <= other < len(self)]
        return any(thinnest > 2 * self._thickest_level(other) + 1 for other in neighbours)

    def _thickest_level(self, index: int) -> float:
        if index not in self._thickest:
            levels = _measured_levels(self.flat_field.line_integrals(self.reader.read(self.images[index])))
            self._thickest[index] = float(levels.max()) if levels.size else math.inf
        # A projection of air alone, before the part enters, says nothing of the part.
        return self._thickest[index] if self._thickest[index] > 0.02 else math.inf


def open_scan(
    path: Path,
    settings: ScanSettings,
    geometry_views: int,
    detector_shape: tuple[int, int],
    geometry: Geometry | None = None,
) -> Scan:
    """Check a scan's names, every header, the flats and darks and the first projection; raise `InputError` at a fault.

    `path` is a folder or one file. The other projections' pixels are read and checked by `scan[index]`.
    """
    whole = list_scan(path, expected_of(settings, geometry_views, detector_shape))
    reader = ImageReader(whole, detector_shape, settings)
    kept = kept_projections(settings, geometry_views, whole.projections)
    listing = replace(whole, projections=tuple(whole.projections[index] for index in kept))
    notes = [
        *whole.notes,
        *dict.fromkeys(note for projection in listing.projections for note in reader.check(projection).notes),
    ]
    check_display_tags(listing, reader)
    if len(whole.projections) > geometry_views:
        notes.append(_closing_note(path, whole, reader))
    if skipped := sorted({*range(geometry_views)} - {*kept}):
        notes.append(f"Skipped {some_names([whole.projections[index] for index in skipped], 20)}, as the recipe says.")

    # A scanner's file keeps its level in counts when the images are exported as shares or logarithms.
    level = settings.open_beam_level
    may_be_normalised = level is None or (settings.open_beam_source == "scanner" and level > _LARGEST_INTEGRAL)
    if settings.values == "auto" and not listing.flats and not listing.darks and may_be_normalised:
        values = _kind_of_values(path, listing.projections, reader)
        reader = replace(reader, settings=settings.model_copy(update={"values": values}))
    if meaning := _VALUES.get(reader.settings.values):
        unused = listing.flats + listing.darks
        listing = replace(listing, flats=(), darks=(), ignored=(*listing.ignored, *unused))
        why = "as their air shows" if settings.values == "auto" else "as the recipe says"
        flat_field = _no_flat_field(path, listing, reader, f"The projections are taken as {meaning}, {why}.")
    else:
        flat_field = measure_flat_field(path, listing, reader, level, geometry, kept)
    told = (*_describe(path, listing), *notes, *_shaping(settings))
    scan = Scan(path, listing, reader, flat_field, kept, told)
    scan[0]  # shows up flats that do not belong to the projections
    return scan


def scan_name(path: Path) -> str:
    """The folder's own name, also when it is given as `.`, or the file's without its suffix. A link keeps its own."""
    whole = Path(os.path.abspath(path))  # noqa: PTH100
    return (whole.stem if os.path.isfile(whole) else whole.name) or "scan"  # noqa: PTH113


def _measured_levels(image: Float32s) -> Float32s:
    levels = block_levels(image)
    return levels[~np.isnan(levels)]


def repeats_first(projections: Sequence[Path], reader: ImageReader) -> bool:
    """Whether the last projection is far more like the first than either is like its neighbour."""
    if len(projections) < 4:
        return False
    first, second, before, last = (reader.read(projections[index]).astype(np.float32) for index in (0, 1, -2, -1))
    pairs = [_difference(*pair) for pair in ((first, last), (first, second), (before, last))]
    for factor in (1, 4, 16):  # noise hides a small step in single pixels
        if factor == 1 or (min(first.shape) >= factor and first.size >= _FEWEST_BLOCKS * factor**2):
            closing, *steps = (float(np.square(binned(pair, factor)).mean()) for pair in pairs)
            if closing < _CLOSER * min(steps):
                return True
    return False


def _difference(one: Float32s, other: Float32s) -> Float32s:
    """With the tube's drift taken out."""
    measured = np.isfinite(one) & np.isfinite(other)
    one, other = np.where(measured, one, 0), np.where(measured, other, 0)
    return one - other * np.float32(one.mean() / (other.mean() or 1))


def _kind_of_values(
    scan: Path, projections: Sequence[Path], reader: ImageReader
) -> Literal["intensity", "transmission", "attenuation"]:
    """For a scan without flats. Air reads 1 in a normalised projection, and 0 in a logarithmic one."""
    dtype = reader.check(projections[0]).dtype
    if dtype is None or dtype.kind != "f":
        return "intensity"
    sample = evenly_spaced(len(projections), _SAMPLED_PROJECTIONS)
    levels = np.array([block_levels(reader.read(projections[index]).astype(np.float32)) for index in sample])
    if np.abs(np.nan_to_num(levels)).max() > _LARGEST_INTEGRAL:
        return "intensity"
    # A collimator's shadow reads 0 as well, but does not change from view to view as the air around a part does.
    empty = np.abs(levels) < _NEAR_ONE / 4
    logarithmic = _shows_air(np.exp(-levels)) and bool((empty.any(axis=0) & ~empty.all(axis=0)).mean() > 0.02)
    if _shows_air(levels) != logarithmic:
        return "attenuation" if logarithmic else "transmission"
    raise InputError(
        f"{scan}: has no flats, and its small values could be normalised or logarithmic. "
        'Set values = "transmission" or "attenuation" under [scan], or give open_beam_level.'
    )


def _shows_air(shares: Float32s) -> bool:
    return abs((air_level(list(shares)) or 0) - 1) < _NEAR_ONE


def _closing_note(path: Path, listing: Listing, reader: ImageReader) -> str:
    told = reader.settings.closing_view
    if not (repeats_first(listing.projections, reader) if told is None else told):
        hint = " If the last projection closes a full turn, set closing_view = true under [scan]."
        raise miscounted(path, listing, len(listing.projections) - 1, hint=hint)
    why = ", as the recipe says" if told else ""
    return f"Left out {listing.projections[-1].name}, which repeats the first projection{why}."


def _no_flat_field(path: Path, listing: Listing, reader: ImageReader, note: str) -> FlatField:
    return replace(measure_flat_field(path, listing, reader, 1.0), origin="air in such projections", notes=(note,))


def _describe(path: Path, listing: Listing) -> list[str]:
    def span(images: tuple[Path, ...], noun: str) -> str:
        ends = dict.fromkeys(
            (image.relative_to(path) if image.is_relative_to(path) and image != path else Path(image.name)).as_posix()
            for image in images[:1] + images[-1:]
        )
        return counted(len(images), noun) + (f" ({' to '.join(ends)})" if images else "")

    notes = [
        f"Used {span(listing.projections, 'projection')}, "
        f"{span(listing.flats, 'flat')} and {span(listing.darks, 'dark')}."
    ]
    if listing.ignored:
        notes.append(f"Ignored {some_names(listing.ignored, 8)}.")
    return notes


def _shaping(settings: ScanSettings) -> list[str]:
    steps = {
        "transposed": settings.transpose,
        f"flipped ({settings.flip})": settings.flip != "none",
        f"cropped by {list(settings.crop)}": any(settings.crop),
        f"binned by {settings.bin}": settings.bin > 1,
    }
    done = [step for step, used in steps.items() if used]
    return [f"The images are {', then '.join(done)}."] if done else []
