"""The table of image readers, and the small ones: NumPy, PNG, and pixels without a header."""

import math
import struct
from pathlib import Path

import numpy as np

from laminoscan.errors import InputError, reading
from laminoscan.io.dicom import is_dicom, open_dicom
from laminoscan.io.hdf5 import open_hdf5
from laminoscan.io.stack import (
    MOST_FILE_BYTES,
    MOST_PIXELS,
    MOST_PIXELS_A_SIDE,
    Container,
    Expected,
    Pixels,
    Stack,
    check_count,
    check_length,
    read_lines,
)
from laminoscan.io.tiff import open_tiff
from laminoscan.io.txrm import open_txrm

_PNG_START = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"
_PNG_GREY = 0

_USUAL_RAW_TYPES = {2: "uint16", 4: "float32"}
_FAR_SMOOTHER = 8
_MOST_OBLONG, _RUN, _ALIKE = 8, 16, 1.1  # an image whose size is guessed; pixels averaged against noise; a tie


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


def open_raw(path: Path, expected: Expected) -> Stack:
    settings, (rows, columns) = expected.settings, expected.shape
    start, pixels = settings.raw_header_bytes, rows * columns
    size = path.stat().st_size - start
    # Half an image or half a scan of uint16 is as long as a whole one of uint8, so that type must be asked for.
    counts = (1, expected.views, expected.views + 1)
    fitting = (name for width, name in _USUAL_RAW_TYPES.items() for count in counts if size == width * count * pixels)
    usual = next(fitting, "uint16")
    name, order = settings.raw_type or usual, settings.raw_byte_order or "little"
    dtype = np.dtype(name).newbyteorder("<" if order == "little" else ">")
    count, rest = divmod(size, pixels * dtype.itemsize)
    if rest or count < 1:
        raise InputError(
            f"{path}: has {size + start:,} bytes, but {rows} rows and {columns} columns of {name} take "
            f"{pixels * dtype.itemsize:,}. Copy it again if it is cut off, or set raw_type and raw_header_bytes "
            "under [scan]."
        )

    def read(index: int, lines: slice) -> Pixels:
        return read_lines(path, start + index * pixels * dtype.itemsize, dtype, columns, lines)

    if settings.raw_byte_order is None and _looks_swapped(read(0, slice(rows // 2, rows // 2 + 1))[0]):
        raise InputError(f'{path}: looks big-endian. Set raw_byte_order = "big" or "little" under [scan].')
    note = f"Raw files are read as {order}-endian {name}, {columns} pixels a line."
    return Stack((rows, columns), dtype, count, read, notes=(note,))


def raw_shape(path: Path) -> tuple[int, int]:
    """Of one image with no header, of a usual type: the least width at which its lines are like each other."""
    with reading(path):
        size = path.stat().st_size
        words = np.fromfile(path, "<u2", 2**21, offset=max(size // 8 - 2**19, 0) * 4)
    # The two halves of a float are nothing like each other.
    halves = words[: len(words) // 2 * 2].reshape(-1, 2).astype(np.float64)
    is_float = abs(np.diff(halves)).sum() > 1.5 * abs(np.diff(halves, axis=0)).sum() / 2
    values = np.nan_to_num(words[: halves.size].view("<f4") if is_float else words).astype(np.float64)
    pixels = size // (4 if is_float else 2)
    widths = range(math.isqrt(pixels // _MOST_OBLONG) + _RUN, min(math.isqrt(pixels * _MOST_OBLONG), len(values) // 4))
    steps = {
        width: float(abs(np.diff(np.cumsum(values[width:] - values[:-width])[::_RUN])).mean())
        for width in widths
        if pixels % width == 0
    }
    alike = [width for width, step in steps.items() if step <= _ALIKE * min(steps.values())]
    if not alike or any(width % alike[0] for width in alike):
        raise InputError(f"{path}: its rows and columns cannot be told. Write a geometry file, as laminoscan new does.")
    return pixels // alike[0], alike[0]


def _open_npy(path: Path, _: Expected) -> Stack:
    with path.open("rb") as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        shape, fortran, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(
            file
        )
        start = file.tell()
    if len(shape) not in (2, 3) or dtype.kind not in "uif":
        raise InputError(f"{path}: holds {dtype} of shape {shape}. Save numbers as (projections, rows, columns).")
    check_length(path, start + math.prod(shape) * dtype.itemsize)
    count, rows, columns = (1, *shape)[-3:]

    def read(index: int, lines: slice) -> Pixels:
        if fortran:
            mapped = np.memmap(path, dtype, "r", start, (count, rows, columns), "F")
            return np.array(mapped[index, lines], dtype.newbyteorder("="), order="C")
        return read_lines(path, start + index * rows * columns * dtype.itemsize, dtype, columns, lines)

    return Stack((rows, columns), dtype, count, read)


def _open_png(path: Path, _: Expected) -> Stack:
    with path.open("rb") as file:
        start, columns, rows, bits, colour = struct.unpack(">16sIIBB", file.read(26))
    if start != _PNG_START:
        raise ValueError("no PNG signature")

    def read(_: int, lines: slice) -> Pixels:
        import imagecodecs

        pixels = imagecodecs.png_decode(path.read_bytes())
        return (pixels[..., 0] if pixels.ndim == 3 else pixels)[lines]  # a transparent grey adds a channel

    notes = () if bits == 16 else (f"The PNG images have only {bits} bits, which may hide faint flaws.",)
    return Stack(
        (rows, columns), np.dtype("u2" if bits == 16 else "u1") if colour == _PNG_GREY else None, 1, read, notes=notes
    )


def _looks_swapped(line: Pixels) -> bool:
    """In the wrong byte order, noise lands in the high bits."""
    if line.dtype.kind == "f" and ((line == 0) | ((abs(line) > 1e-12) & (abs(line) < 1e12))).all():
        return False  # whole numbers leave a float's low bits empty, and so look smooth when swapped
    bits = line.view(f"u{line.itemsize}")
    own, swapped = (np.abs(np.diff(each.astype(float))).sum() for each in (bits, bits.byteswap()))
    return bool(len(line) >= 16 and own > _FAR_SMOOTHER * swapped)


# The one table of image readers, by suffix in lower case.
CONTAINERS: dict[str, Container] = {
    **dict.fromkeys((".tif", ".tiff", ".btf"), open_tiff),
    ".png": _open_png,
    **dict.fromkeys((".raw", ".bin"), open_raw),
    ".npy": _open_npy,
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nx", ".nxs"), open_hdf5),
    **dict.fromkeys((".dcm", ".dicom", ".dcn", ".diconde"), open_dicom),
    ".txrm": open_txrm,
}
