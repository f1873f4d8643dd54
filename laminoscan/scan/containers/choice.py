"""Which container a file is, by its name."""

import math
from pathlib import Path

from laminoscan.errors import InputError
from laminoscan.scan.containers.dicom import is_dicom, open_dicom
from laminoscan.scan.containers.hdf5 import open_hdf5
from laminoscan.scan.containers.npy import open_npy
from laminoscan.scan.containers.png import open_png
from laminoscan.scan.containers.raw import open_raw
from laminoscan.scan.containers.stack import (
    MOST_FILE_BYTES,
    MOST_PIXELS,
    MOST_PIXELS_A_SIDE,
    Container,
    Expected,
    Stack,
    check_count,
    reading,
)
from laminoscan.scan.containers.tiff import open_tiff

CONTAINERS: dict[str, Container] = {
    **dict.fromkeys((".tif", ".tiff", ".btf"), open_tiff),
    ".png": open_png,
    **dict.fromkeys((".raw", ".bin"), open_raw),
    ".npy": open_npy,
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nx", ".nxs"), open_hdf5),
    **dict.fromkeys((".dcm", ".dicom", ".dcn", ".diconde"), open_dicom),
}


def container_of(path: Path) -> Container | None:
    suffix = path.suffix.lower()
    if (not suffix or suffix[1:].isdecimal()) and path.name.upper() != "DICOMDIR" and is_dicom(path):
        return open_dicom
    return CONTAINERS.get(suffix)


def open_stack(path: Path, expected: Expected) -> Stack:
    with reading(path):
        size = path.stat().st_size
        if not (container := container_of(path)) or not path.is_file():
            raise InputError(f"{path}: is no image file. Give the scan's folder, or one of {', '.join(CONTAINERS)}.")
        if size > MOST_FILE_BYTES:
            raise InputError(f"{path}: is larger than the limit of {MOST_FILE_BYTES >> 40} TiB. Split the scan.")
        stack = container(path, expected)
    if len(stack.shape) != 2 or stack.dtype is None or stack.dtype.kind not in "uif":
        raise InputError(f"{path}: is no greyscale image. Save the detector's own values, as integers or floats.")
    if max(stack.shape) > MOST_PIXELS_A_SIDE or math.prod(stack.shape) > MOST_PIXELS:
        raise InputError(
            f"{path}: claims {stack.shape[0]:,} rows and {stack.shape[1]:,} columns; the limit is "
            f"{MOST_PIXELS_A_SIDE:,} a side and {MOST_PIXELS:,} pixels. Copy it again from the scanner, or bin it."
        )
    if stack.count < 1:
        raise InputError(f"{path}: holds no image. Copy it again, once the scanner has finished writing.")
    check_count(path, stack.count)
    return stack
