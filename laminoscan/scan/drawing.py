"""What files say of how to draw them. Pixels are taken as stored, so a scan is refused where that may be wrong."""

from laminoscan.errors import InputError
from laminoscan.scan.folder import Listing
from laminoscan.scan.images import ImageReader


def check_drawing(listing: Listing, reader: ImageReader) -> None:
    first = reader.check(listing.views[0])
    for view in listing.views:
        own = reader.check(view)
        if (own.orientation, own.may_be_negative) != (first.orientation, first.may_be_negative):
            how = "turned or mirrored" if own.orientation != first.orientation else "inverted"
            raise InputError(f"{view}: is marked as {how} against {listing.views[0].name}. Copy both from the scanner.")
    if reader.settings.values != "auto":
        return
    images = listing.views + listing.flats + listing.darks
    marked = [image for image in images if listing.header(listing.places[image][0]).may_be_negative]
    # In a negative the darks would outshine the flats, which is refused when they are read.
    if marked and not (listing.flats and listing.darks and len(marked) == len(images)):
        raise InputError(
            f"{marked[0]}: is marked to be drawn inverted or recoloured, so its values may fall as the intensity "
            'rises. If air has the largest values, set values = "intensity" under [scan]; '
            "if not, export the detector's own values."
        )
