"""DICOM and DICONDE, of one frame or many."""

import warnings
from pathlib import Path

import numpy as np

from laminoscan.errors import InputError
from laminoscan.scan.containers.stack import Expected, Pixels, Stack, check_length

# Scanners bend the standard in fields that are not used here.
warnings.filterwarnings("ignore", module=r"pydicom\.")


def is_dicom(path: Path) -> bool:
    """Such files often have no suffix."""
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return file.read(132)[128:] == b"DICM"
    except OSError:
        return False


def open_dicom(path: Path, expected: Expected) -> Stack:
    from pydicom import dcmread
    from pydicom.filereader import read_file_meta_info
    from pydicom.pixels.decoders.base import get_decoder
    from pydicom.pixels.processing import apply_modality_lut
    from pydicom.pixels.utils import pixel_array

    syntax = read_file_meta_info(path).TransferSyntaxUID
    # A deflated file would have to be unpacked whole, to any size, before its header could be checked.
    if syntax.is_deflated or not get_decoder(syntax).is_available:
        raise InputError(f"{path}: is compressed as {syntax.name}, which is not read. Export it uncompressed.")
    header = dcmread(path, stop_before_pixels=True, defer_size=1 << 18)
    shape, count = (int(header.Rows), int(header.Columns)), int(header.get("NumberOfFrames") or 1)
    if not syntax.is_compressed:
        check_length(path, count * shape[0] * shape[1] * int(header.BitsAllocated) // 8)
    linear = header.get("PixelIntensityRelationship") in (None, "", "LIN")
    if expected.settings.values == "auto" and (not linear or header.get("PixelIntensityRelationshipSign") == -1):
        raise InputError(
            f"{path}: says that its values are not proportional to the intensity. "
            "Export the detector's own values, or set values under [scan]."
        )
    rescaled = "ModalityLUTSequence" in header or (
        (header.get("RescaleSlope") or 1, header.get("RescaleIntercept") or 0) != (1, 0)
    )

    def read(index: int, lines: slice) -> Pixels:
        pixels = pixel_array(path, index=index)[lines]
        return apply_modality_lut(pixels, header) if rescaled else pixels

    grey = str(header.get("PhotometricInterpretation")).startswith("MONOCHROME")
    dtype = np.dtype("f8" if rescaled or "BitsStored" not in header else "i4") if grey else None
    number = header.get("InstanceNumber")
    return Stack(shape, dtype, count, read, position=None if number in (None, "") else int(number))
