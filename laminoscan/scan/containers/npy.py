"""A NumPy array of (rows, columns) or (images, rows, columns)."""

import math
from pathlib import Path

import numpy as np

from laminoscan.errors import InputError
from laminoscan.scan.containers.stack import Expected, Pixels, Stack, check_length, read_lines


def open_npy(path: Path, _: Expected) -> Stack:
    with path.open("rb") as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        shape, fortran, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(
            file
        )
        start = file.tell()
    if len(shape) not in (2, 3) or dtype.kind not in "uif":
        raise InputError(f"{path}: holds {dtype} of shape {shape}. Save numbers as (views, rows, columns).")
    check_length(path, start + math.prod(shape) * dtype.itemsize)
    count, rows, columns = (1, *shape)[-3:]

    def read(index: int, lines: slice) -> Pixels:
        if fortran:
            mapped = np.memmap(path, dtype, "r", start, (count, rows, columns), "F")
            return np.array(mapped[index, lines], dtype.newbyteorder("="), order="C")
        return read_lines(path, start + index * rows * columns * dtype.itemsize, dtype, columns, lines)

    return Stack((rows, columns), dtype, count, read)
