"""Opening a scan, with the cheapest checks first."""

from dataclasses import replace
from pathlib import Path

from laminoscan.ground.words import counted
from laminoscan.scan.drawing import check_drawing
from laminoscan.scan.flat_field import FlatField, measure_flat_field
from laminoscan.scan.folder import Listing, list_scan, miscounted, some_names
from laminoscan.scan.images import ImageReader
from laminoscan.scan.judging import kind_of_values, repeats_first
from laminoscan.scan.settings import ScanSettings
from laminoscan.scan.shaping import expected_of, kept_views
from laminoscan.scan.views import Scan

_VALUES = {"transmission": "normalised, with air at 1", "attenuation": "logarithmic, with air at 0"}


def open_scan(path: Path, settings: ScanSettings, geometry_views: int, detector_shape: tuple[int, int]) -> Scan:
    """Check a scan's names, every header, the flats and darks and the first view; raise `InputError` at a fault.

    `path` is a folder or one file. The other views' pixels are read and checked by `scan[index]`.
    """
    whole = list_scan(path, expected_of(settings, geometry_views, detector_shape))
    reader = ImageReader(whole, detector_shape, settings)
    kept = kept_views(settings, geometry_views, whole.views)
    listing = replace(whole, views=tuple(whole.views[index] for index in kept))
    notes = [*whole.notes, *dict.fromkeys(note for view in listing.views for note in reader.check(view).notes)]
    check_drawing(listing, reader)
    if len(whole.views) > geometry_views:
        notes.append(_closing_view(path, whole, reader))
    if skipped := sorted({*range(geometry_views)} - {*kept}):
        notes.append(f"Skipped {some_names([whole.views[index] for index in skipped], 20)}, as the recipe says.")

    if settings.values == "auto" and not listing.flats and not listing.darks and settings.open_beam_level is None:
        values = kind_of_values(path, listing.views, reader)
        reader = replace(reader, settings=settings.model_copy(update={"values": values}))
    if meaning := _VALUES.get(reader.settings.values):
        unused = listing.flats + listing.darks
        listing = replace(listing, flats=(), darks=(), ignored=(*listing.ignored, *unused))
        why = "as their air shows" if settings.values == "auto" else "as the recipe says"
        flat_field = _no_flat_field(path, listing, reader, f"The views are taken as {meaning}, {why}.")
    else:
        flat_field = measure_flat_field(path, listing, reader, settings.open_beam_level)
    told = (*_describe(path, listing), *notes, *_shaping(settings))
    scan = Scan(path, listing, reader, flat_field, kept, told)
    scan[0]  # shows up flats that do not belong to the views
    return scan


def _closing_view(path: Path, listing: Listing, reader: ImageReader) -> str:
    told = reader.settings.closing_view
    if not (repeats_first(listing.views, reader) if told is None else told):
        hint = " If the last view closes a full turn, set closing_view = true under [scan]."
        raise miscounted(path, listing, len(listing.views) - 1, hint=hint)
    return f"Left out {listing.views[-1].name}, which repeats the first view{', as the recipe says' if told else ''}."


def _no_flat_field(path: Path, listing: Listing, reader: ImageReader, note: str) -> FlatField:
    return replace(measure_flat_field(path, listing, reader, 1.0), origin="air in such views", notes=(note,))


def _describe(path: Path, listing: Listing) -> list[str]:
    def span(images: tuple[Path, ...], noun: str) -> str:
        ends = dict.fromkeys(
            (image.relative_to(path) if image.is_relative_to(path) and image != path else Path(image.name)).as_posix()
            for image in images[:1] + images[-1:]
        )
        return counted(len(images), noun) + (f" ({' to '.join(ends)})" if images else "")

    notes = [f"Used {span(listing.views, 'view')}, {span(listing.flats, 'flat')} and {span(listing.darks, 'dark')}."]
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
