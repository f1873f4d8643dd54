"""Pixels without a header: one image of the detector's size, or several back to back."""

from pathlib import Path

import numpy as np

from laminoscan.errors import InputError
from laminoscan.scan.containers.stack import Expected, Pixels, Stack, read_lines

_USUAL_TYPES = {2: "uint16", 4: "float32"}
_FAR_SMOOTHER = 8


def open_raw(path: Path, expected: Expected) -> Stack:
    settings, (rows, columns) = expected.settings, expected.shape
    start, pixels = settings.raw_header_bytes, rows * columns
    size = path.stat().st_size - start
    # Half an image or half a scan of uint16 is as long as a whole one of uint8, so that type must be asked for.
    counts = (1, expected.views, expected.views + 1)
    fitting = (name for width, name in _USUAL_TYPES.items() for count in counts if size == width * count * pixels)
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


def _looks_swapped(line: Pixels) -> bool:
    """In the wrong byte order, noise lands in the high bits."""
    bits = line.view(f"u{line.itemsize}")
    own, swapped = (np.abs(np.diff(each.astype(float))).sum() for each in (bits, bits.byteswap()))
    return bool(len(line) >= 16 and own > _FAR_SMOOTHER * swapped)
