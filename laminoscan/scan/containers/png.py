"""Greyscale PNG."""

import struct
from pathlib import Path

import numpy as np

from laminoscan.scan.containers.stack import Expected, Pixels, Stack

_START = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"
_GREY = 0


def open_png(path: Path, _: Expected) -> Stack:
    with path.open("rb") as file:
        start, columns, rows, bits, colour = struct.unpack(">16sIIBB", file.read(26))
    if start != _START:
        raise ValueError("no PNG signature")

    def read(_: int, lines: slice) -> Pixels:
        import imagecodecs

        pixels = imagecodecs.png_decode(path.read_bytes())
        return (pixels[..., 0] if pixels.ndim == 3 else pixels)[lines]  # a transparent grey adds a channel

    notes = () if bits == 16 else (f"The PNG images have only {bits} bits, which may hide faint defects.",)
    return Stack(
        (rows, columns), np.dtype("u2" if bits == 16 else "u1") if colour == _GREY else None, 1, read, notes=notes
    )
