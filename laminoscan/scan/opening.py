"""Opening a scan, with the cheapest checks first."""

from pathlib import Path

from laminoscan.scan.flat_field import measure_flat_field
from laminoscan.scan.folder import list_folder
from laminoscan.scan.images import ImageReader
from laminoscan.scan.settings import ScanSettings
from laminoscan.scan.views import Scan


def open_scan(path: Path, settings: ScanSettings, geometry_views: int, detector_shape: tuple[int, int]) -> Scan:
    """Check a folder's names, every header, the flats and darks and the first view; raise `InputError` at a fault.

    The other views' pixels are read and checked by `scan[index]`.
    """
    listing = list_folder(path, geometry_views)
    reader = ImageReader(detector_shape, settings.transpose)
    for view in listing.views:
        reader.check(view)
    scan = Scan(
        path, listing, reader, measure_flat_field(path, listing, reader, settings.open_beam_level), settings.bin
    )
    scan[0]  # shows up flats that do not belong to the views
    return scan
