"""Diondo's XML description of a scan."""

from pathlib import Path
from xml.etree import ElementTree

from laminoscan.errors import InputError
from laminoscan.geometry.scanners.reader import CHECK_ONCE, Description, Values, mentions, motion_flags, text_of

NAME = "Diondo XML"
SUFFIXES: tuple[str, ...] = (".xml",)
_OTHER_MOTIONS = ("Laminography", "LaminographyPlanar")
_CHECKED = (
    "The direction is that of TIGRE's reader, and unverified on a real scan. The images are taken as seen from the "
    f"source, on which public readers differ. {CHECK_ONCE}"
)


def recognises(path: Path) -> bool:
    return mentions(path, "SourceObjectDist")


def read(path: Path) -> Description:
    values = values_of(path)
    views, views_a_turn = values.count("Recon/ProjectionCount"), values.count("Recon/ProjectionCountPer360deg")
    offset_px = [values.number(f"Recon/ProjectionCenterOffset{axis}", "px", 0) for axis in "XY"]
    table = {
        "kind": "swing",
        "source_object_mm": values.size("Geometrie/SourceObjectDist", "mm"),
        "source_detector_mm": values.size("Geometrie/SourceDetectorDist", "mm"),
        "views": views,
        "step_deg": 360 / views_a_turn,
        "detector": {
            "columns": values.count("Recon/ProjectionDimX"),
            "rows": values.count("Recon/ProjectionDimY"),
            "pixel_mm": values.square_pixel("Recon/ProjectionPixelSizeX", "Recon/ProjectionPixelSizeY"),
            "offset_px": offset_px,
        },
    }
    notes = [_CHECKED, "ProjectionCenterOffset is taken as pixels, and the Projection tilts are not applied."]
    if values.flag("ScanFieldExtensionVertical") or values.flag("ScanFieldExtensionHorizontal"):
        notes.append("This is one scan of an extended field; the others are not stitched to it.")
    arc_deg = 360 * views / views_a_turn
    flags = motion_flags(arc_deg, filter(values.flag, ["HelixMode"]), filter(values.flag, _OTHER_MOTIONS))
    return Description(table, tuple(notes), flags, {"raw_type": "uint16"}, aligned=any(offset_px))


def values_of(path: Path) -> Values:
    text = text_of(path).strip()
    # Entities can be declared nowhere else, so none is expanded or fetched.
    if "<!DOCTYPE" in text.upper():
        raise InputError(f"{path}: has a DOCTYPE, whose entities are never followed. Remove it, or use the original.")
    try:
        root = ElementTree.fromstring(text)
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"{path}: is not valid XML ({error}). Use the file as the scanner wrote it.") from None
    entries = (
        (parent.tag.rpartition("}")[2], child.tag.rpartition("}")[2], child.text or "")
        for parent in root.iter()
        for child in parent
    )
    return Values(path, NAME, entries)
