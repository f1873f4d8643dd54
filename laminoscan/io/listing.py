"""A scan's images in their order, counted against the geometry, and a cheap sign of whether they have changed."""

import hashlib
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import islice
from pathlib import Path

from laminoscan._core.file_times import changed_ns
from laminoscan._core.text import counted
from laminoscan.errors import InputError
from laminoscan.io.dicom import open_dicom
from laminoscan.io.finding import Header, find_files
from laminoscan.io.hdf5 import open_hdf5
from laminoscan.io.names import Gap, in_order
from laminoscan.io.readers import CONTAINERS, container_of, open_raw, open_stack, raw_shape
from laminoscan.io.settings import ScanSettings
from laminoscan.io.stack import Expected, Role, Stack, check_count

_MOST_FOLDERS = 20


@dataclass(frozen=True)
class Listing:
    """An image goes by its file's path, or by `file#number` if the file holds several."""

    projections: tuple[Path, ...]  # perhaps with a closing one
    flats: tuple[Path, ...]
    darks: tuple[Path, ...]
    ignored: tuple[Path, ...]
    places: Mapping[Path, tuple[Path, int]]  # each image's file, and its index there
    header: Header
    notes: tuple[str, ...] = ()

    @property
    def used(self) -> tuple[Path, ...]:
        """The files, each once."""
        files = dict.fromkeys(self.places[image][0] for image in self.projections + self.flats + self.darks)
        # No other file is opened: that would double the time, and a skipped projection may be damaged.
        linking = (file for file in files if CONTAINERS.get(file.suffix.lower()) is open_hdf5)
        return (*files, *dict.fromkeys(other for file in linking for other in self.header(file).linked))


def list_scan(path: Path, expected: Expected) -> Listing:
    """Refuses a scan unless it holds each of the geometry's views, and at most one more."""
    listing, gap = _listed(path, expected)
    if gap or not 0 <= len(listing.projections) - expected.views <= 1:
        raise miscounted(path, listing, expected.views, gap)
    return listing


def list_so_far(path: Path, expected: Expected) -> Listing:
    """Of a scan that may lack projections yet."""
    return _listed(path, expected)[0]


def count_scan(path: Path, settings: ScanSettings) -> tuple[int, tuple[int, int]]:
    """With no geometry to go by: the number of projections, and their rows and columns as stored."""
    if not os.path.exists(path):  # noqa: PTH110 (it never raises)
        raise InputError(f"{path}: no such scan folder or file. Check the path.")
    most = max((len(names) for _, _, names in islice(os.walk(path), _MOST_FOLDERS)), default=0)
    raw = (
        sorted(each for each in path.iterdir() if CONTAINERS.get(each.suffix.lower()) is open_raw)
        if path.is_dir()
        else []
    )
    shape = raw_shape(raw[len(raw) // 2]) if len(raw) > most / 2 else (0, 0)
    listing, gap = _listed(path, Expected(shape, max(most, 4), settings))
    if gap or not listing.projections:
        raise miscounted(path, listing, len(listing.projections), gap)
    rows, columns = listing.header(listing.places[listing.projections[0]][0]).shape
    return len(listing.projections), (rows, columns)


def _listed(path: Path, expected: Expected) -> tuple[Listing, Gap | None]:
    check_count(path, expected.views)
    header = cache(partial(open_stack, expected=expected))
    found = find_files(path, expected, header)
    files, gap, notes = _ordered(found.projections, header)
    images: dict[Role, list[Path]] = {"view": [], "flat": [], "dark": [], "other": []}
    places: dict[Path, tuple[Path, int]] = {}
    # Projections of a file each are not opened yet, since a damaged one may be skipped.
    stacked = len(files) < expected.views and bool(files) and header(files[0]).count > 1
    roles_of: dict[Path, Role] = dict.fromkeys(files, "view")
    for file, role in (roles_of | found.references).items():
        roles = _roles(header(file), role) if stacked or role != "view" or len(files) == 1 else (role,)
        check_count(path, len(places) + len(roles))
        for index, own in enumerate(roles):
            image = file.with_name(f"{file.name}#{index + 1}") if len(roles) > 1 else file
            images[own].append(image)
            places[image] = file, index
    projections, flats, darks, others = map(tuple, images.values())
    return Listing(projections, flats, darks, (*others, *found.ignored), places, header, notes), gap


def stamp_of(files: Iterable[Path]) -> str:
    """Of their names, sizes and times. A missing file counts as changed."""
    digest = hashlib.sha256()
    for file in files:
        try:
            found = file.stat()
            facts = f"{found.st_size} {found.st_mtime_ns} {changed_ns(file, found)}"
        except OSError:
            facts = "missing"
        digest.update(os.fsencode(f"{file.name}\0{facts}\0"))
    return digest.hexdigest()[:32]


def miscounted(path: Path, listing: Listing, geometry_views: int, gap: Gap | None = None, hint: str = "") -> InputError:
    projections = listing.projections
    ignored = f" Not taken as projections: {some_names(listing.ignored)}." if listing.ignored else ""
    if not projections:
        return InputError(
            f"{path}: holds no projections.{ignored} "
            "Give the folder with the scan's images, or set view_files under [scan]."
        )
    broken = f"the numbering breaks between {gap[0].name} and {gap[1].name}" if gap else ""
    if len(projections) == geometry_views:
        return InputError(
            f"{path}: {broken}, so later projections would get the wrong position. "
            "Copy the missing projection and move the extra one away, or number the projections evenly."
        )
    cure = "Copy the missing projections" if len(projections) < geometry_views else "Move the other images away"
    return InputError(
        f"{path}: holds {counted(len(projections), 'projection')} ({projections[0].name} to {projections[-1].name}), "
        f"but the geometry has {geometry_views}{'; ' if gap else ''}{broken}.{ignored} "
        f"{cure}, or correct views in the geometry.{hint}"
    )


def some_names(paths: Sequence[Path], most: int = 4) -> str:
    names = ", ".join(path.name for path in paths[:most])
    return names if len(paths) <= most else f"{names} and {len(paths) - most} more"


def _roles(stack: Stack, by_name: Role) -> tuple[Role, ...]:
    """A file of flats may call them its data."""
    return tuple(by_name if role == "view" else role for role in stack.roles) or (by_name,) * stack.count


def _ordered(files: Sequence[Path], header: Header) -> tuple[list[Path], Gap | None, tuple[str, ...]]:
    if len(files) > 1 and container_of(files[0]) is open_dicom:
        by_number = {number: file for file in files if (number := header(file).position) is not None}
        if len(by_number) == len(files):
            stand_ins = {files[0].with_name(f"{number}.dcm"): file for number, file in by_number.items()}
            order, gap = in_order(list(stand_ins))
            gap = gap and (stand_ins[gap[0]], stand_ins[gap[1]])
            return (
                [stand_ins[each] for each in order],
                gap,
                ("The projections are in the order of their instance numbers.",),
            )
    return *in_order(files), ()
