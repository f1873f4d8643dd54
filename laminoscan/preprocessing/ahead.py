"""Projections that were read, checked and turned into line integrals while the rest of their scan was being written.

The other corrections rest on a survey of all projections, and must wait for the last.
"""

import os
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from laminoscan._core.arrays import Float32s
from laminoscan._core.memo import Stamp, settled_stamp
from laminoscan._core.threads import in_threads, thread_count
from laminoscan.errors import InputError
from laminoscan.geometry import Geometry
from laminoscan.io.hdf5 import open_hdf5
from laminoscan.io.images import ImageReader
from laminoscan.io.listing import Listing, list_so_far
from laminoscan.io.readers import CONTAINERS
from laminoscan.io.selection import expected_of
from laminoscan.io.settings import ScanSettings
from laminoscan.preprocessing.flat_field import FlatField, measure_flat_field
from laminoscan.preprocessing.scan import Scan

_AT_ONCE_A_THREAD = 32  # so that a watcher soon looks up again
_MOST_FOLDERS = 20


class _Read(NamedTuple):
    stamp: Stamp
    neighbours: tuple[Path, ...]  # against which a dark projection was checked
    image: Float32s | None  # None if it was refused; the scan's own run will say why


class ReadAhead:
    """For one scan. Nothing is used unless the run would have computed the very same."""

    def __init__(self, room_bytes: int) -> None:
        self._room_bytes = room_bytes
        self._references: object = None
        self._settings: ScanSettings | None = None
        self._flat_field: FlatField | None = None
        self._read: dict[Path, _Read] = {}

    def read_on(self, folder: Path, settings: ScanSettings, geometry: Geometry) -> int:
        """Some more of those that have rested, if the flats are there. Returns how many. It may raise `InputError`."""
        if not _holds_single_images(folder):
            return 0
        settings = settings.model_copy(update={"bin": 1})
        listing = list_so_far(folder, expected_of(settings, len(geometry), geometry.detector_shape))
        reader = ImageReader(listing, geometry.detector_shape, settings)
        if not (flat_field := self._current_flat_field(folder, listing, reader)):
            return 0
        images = listing.projections
        scan = Scan(folder, listing, reader, flat_field, range(len(images)), ())
        room = min(self._room_bytes // flat_field.beam.nbytes - len(self._read), _AT_ONCE_A_THREAD * thread_count())
        stamps = ((index, settled_stamp(image)) for index, image in enumerate(images[:-1]) if image not in self._read)
        due = list(islice(((index, stamp) for index, stamp in stamps if stamp), max(room, 0)))

        def read(work: tuple[int, Stamp]) -> None:
            (index, stamp), image = work, None
            with suppress(InputError):
                image = scan[index]
            self._read[images[index]] = _Read(stamp, _neighbours(images, index), image)

        in_threads(read, due)
        return len(due)

    def given_to(self, scan: Scan) -> Scan:
        """The whole, unbinned scan, with those that still hold."""
        if not (self._flat_field and self._flat_field.corrects_like(scan.flat_field)):
            return scan
        if self._settings != scan.reader.settings:
            return scan
        known = {}
        for index, path in enumerate(scan.images):
            read = self._read.get(path)
            if read and read.image is not None and read[:2] == (settled_stamp(path), _neighbours(scan.images, index)):
                known[path] = read.image
        return scan.knowing(known)

    def _current_flat_field(self, folder: Path, listing: Listing, reader: ImageReader) -> FlatField | None:
        stamps = [settled_stamp(file) for file in replace(listing, projections=()).used]
        if not (listing.flats and all(stamps)):
            return None
        if (stamps, reader.settings) != (self._references, self._settings):
            self._references, self._settings, self._flat_field, self._read = stamps, reader.settings, None, {}
            self._flat_field = measure_flat_field(folder, listing, reader, reader.settings.open_beam_level)
        return self._flat_field


def _neighbours(images: tuple[Path, ...], index: int) -> tuple[Path, ...]:
    return images[max(index - 1, 0) : index + 2]


def _holds_single_images(folder: Path) -> bool:
    """A file of many projections is left alone, since opening it could lock its writer out."""
    names = [name for _, _, inner in islice(os.walk(folder), _MOST_FOLDERS) for name in inner]
    return len(names) > 8 and not any(CONTAINERS.get(Path(name).suffix.lower()) is open_hdf5 for name in names)
