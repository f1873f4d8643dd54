"""Whether a scan that has stopped changing is all there."""

from dataclasses import dataclass
from pathlib import Path

from laminoscan.batch.journal import Holdings
from laminoscan.errors import InputError
from laminoscan.ground.words import counted
from laminoscan.recipe.file import LoadedRecipe
from laminoscan.recipe.inputs import ScanFiles
from laminoscan.scan.containers.stack import reading
from laminoscan.scan.folder import list_scan
from laminoscan.scan.settings import ScanSettings
from laminoscan.scan.shaping import expected_of, kept_views
from laminoscan.scan.stamp import stamp_of


@dataclass(frozen=True)
class Survey:
    holdings: Holdings
    settings: ScanSettings  # with what the scanner's own file adds


def survey(scan: Path, loaded: LoadedRecipe, read_pixels: bool = False) -> Survey:
    """Raises `InputError` unless each view is there and each image's header, or all of it, can be read."""
    loaded = loaded.for_scan(scan)
    settings, geometry = loaded.recipe.scan, loaded.geometry
    listing = list_scan(scan, expected_of(settings, len(geometry), geometry.detector_shape))
    views = [listing.views[index] for index in kept_views(settings, len(geometry), listing.views)]
    for image in (*views, *listing.flats, *listing.darks):
        file, index = listing.places[image]
        stack = listing.header(file)
        if read_pixels:
            with reading(file):
                stack.read(index, slice(0, stack.shape[0]))
    holdings = Holdings(
        stamp=ScanFiles.of(loaded, scan).stamp,
        first_view=stamp_of([listing.places[views[0]][0]]),
        last_view=stamp_of([listing.places[views[-1]][0]]),
        flats=len(listing.flats),
        darks=len(listing.darks),
    )
    return Survey(holdings, settings)


def check_not_mixed(scan: Path, now: Holdings, judged: Holdings | None) -> None:
    """A folder that the next part overwrites never lacks a view."""
    if judged and (now.first_view == judged.first_view) != (now.last_view == judged.last_view):
        raise InputError(
            f"{scan}: only some of its views were replaced since its verdict, so it may hold two parts. "
            "Copy all of the scan again, or copy it to a new name."
        )


def check_references(scan: Path, found: Survey, previous: Holdings | None, marked: bool) -> None:
    """Flats and darks may be copied last, and no geometry says how many there are."""
    settings = found.settings
    for noun, count, least, before in (
        ("flat", found.holdings.flats, settings.min_flats, previous.flats if previous else 0),
        ("dark", found.holdings.darks, settings.min_darks, previous.darks if previous else 0),
    ):
        has = f"{scan}: has {counted(count, noun)}"
        if least is not None:
            if count < least:
                raise InputError(f"{has}, but the recipe has min_{noun}s = {least}. Copy the others.")
        elif not marked and settings.values in ("auto", "intensity"):
            cure = f"If none is missing, set min_{noun}s = {count} under [scan] and restart the watcher."
            if count < before:
                raise InputError(f"{has}, but the scan before it had {before}. Copy the others. {cure}")
            if noun == "flat" and not count and settings.open_beam_level is None:
                raise InputError(f"{has}. Copy them. {cure}")
