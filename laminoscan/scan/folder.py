"""Which files of a folder are views, flats and darks. Only names are looked at."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from laminoscan.errors import InputError
from laminoscan.scan.images import SUFFIXES

_NUMBER = re.compile(r"[-+]?\d+(?:[.,]\d+)?")


@dataclass(frozen=True)
class Listing:
    views: tuple[Path, ...]
    flats: tuple[Path, ...]
    darks: tuple[Path, ...]
    ignored: tuple[Path, ...]

    @property
    def used(self) -> tuple[Path, ...]:
        return self.views + self.flats + self.darks


def list_folder(folder: Path, geometry_views: int) -> Listing:
    """Sort a folder's files, and refuse it unless it holds each of the geometry's views."""
    entries = _entries(folder)
    images = [path for path in entries if path.suffix.lower() in SUFFIXES and not path.name.startswith(".")]
    flats, darks = ([path for path in images if path.name.lower().startswith(word)] for word in ("flat", "dark"))
    views = _series([path for path in images if not path.name.lower().startswith(("flat", "dark"))])
    used = {*views, *flats, *darks}
    listing = Listing(tuple(views), tuple(flats), tuple(darks), tuple(path for path in entries if path not in used))
    _check_complete(folder, listing, geometry_views)
    return listing


def some_names(paths: Sequence[Path], most: int = 4) -> str:
    names = ", ".join(path.name for path in paths[:most])
    return names if len(paths) <= most else f"{names} and {len(paths) - most} more"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def _entries(folder: Path) -> list[Path]:
    from natsort import natsorted

    try:
        return natsorted(sorted(folder.iterdir()), key=lambda path: path.stem.casefold())
    except FileNotFoundError:
        raise InputError(f"{folder}: no such scan folder. Check the path.") from None
    except NotADirectoryError:
        raise InputError(f"{folder}: is a file. Give the folder that holds the scan's images.") from None
    except OSError as error:
        raise InputError(f"{folder}: cannot be listed ({error.strerror}). Check the right to read it.") from None


def _series(images: list[Path]) -> list[Path]:
    """The images named like most of them, so that a stray one cannot stand in for a missing view."""
    patterns = [_NUMBER.sub("#", path.stem.casefold()) for path in images]
    for usual, count in Counter(patterns).most_common(1):
        if 2 * count > len(images):
            return [path for path, pattern in zip(images, patterns, strict=True) if pattern == usual]
    return images


def _gap(views: Sequence[Path]) -> tuple[Path, Path] | None:
    """The first two neighbours between which an otherwise even numbering breaks."""
    numbers = [[int(digits) for digits in re.findall(r"\d+", path.stem)] for path in views]
    counters = [column for column in zip(*numbers, strict=False) if len(set(column)) > 1]
    if len(views) < 5 or not counters:
        return None
    steps = [after - before for before, after in pairwise(counters[0])]
    usual = Counter(steps).most_common(1)[0][0]
    breaks = [index for index, step in enumerate(steps) if step != usual]
    # Many breaks mean times or rounded angles, which are no count.
    if usual > 0 and 0 < len(breaks) <= min(3, len(steps) // 4) and all(steps[at] % usual == 0 for at in breaks):
        return views[breaks[0]], views[breaks[0] + 1]
    return None


def _check_complete(folder: Path, listing: Listing, geometry_views: int) -> None:
    ignored = f" Not taken as views: {some_names(listing.ignored)}." if listing.ignored else ""
    if not listing.views:
        raise InputError(f"{folder}: holds no views.{ignored} Give the folder with the scan's .tif images.")
    gap = _gap(listing.views)
    broken = f"the numbering breaks between {gap[0].name} and {gap[1].name}" if gap else ""
    if len(listing.views) != geometry_views:
        cure = "Copy the missing views" if len(listing.views) < geometry_views else "Move the other images away"
        raise InputError(
            f"{folder}: holds {counted(len(listing.views), 'view')} ({listing.views[0].name} to "
            f"{listing.views[-1].name}), but the geometry has {geometry_views}{'; ' if gap else ''}{broken}.{ignored} "
            f"{cure}, or correct views in the geometry."
        )
    if gap:
        raise InputError(
            f"{folder}: {broken}, so later views would get the wrong position. "
            "Copy the missing view and move the extra one away, or number the views evenly."
        )
