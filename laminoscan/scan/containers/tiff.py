"""TIFF and BigTIFF, of one page or many."""

import logging
from pathlib import Path

import numpy as np

from laminoscan.errors import InputError
from laminoscan.scan.containers.stack import MOST_PIXELS, Expected, Pixels, Stack, check_count, check_length, read_lines

# A damaged file gets one message of ours, and not tifffile's as well.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


def open_tiff(path: Path, _: Expected) -> Stack:
    import tifffile

    # For each image: where its header lies, and where its pixels do if they can be read as they are.
    places: list[tuple[int, int | None]] = []
    notes, end = [], 0
    with path.open("rb") as stream, tifffile.TiffFile(stream) as file:
        check_count(path, total := len(file.pages))
        pages = (file.pages[index].aspage() for index in range(total))
        first = file.pages.first
        for index, page in enumerate(pages):
            if index and not places:
                first = page
            unlike = (page.shape, page.dtype) != (first.shape, first.dtype)
            if total > 1 and (page.is_reduced or (unlike and index == total - 1)):
                notes.append("Ignored preview pages in TIFF files.")
                continue
            if unlike:
                raise InputError(f"{path}: page {index + 1} has another size or type than the first. Save it again.")
            if page.tilewidth * page.tilelength * page.tiledepth > MOST_PIXELS:
                raise ValueError("a tile larger than any image")
            end = max(end, *(at + count for at, count in zip(page.dataoffsets, page.databytecounts, strict=True)))
            places.append((page.offset, page.dataoffsets[0] if page.is_final else None))
        # ImageJ gives a stack of over 4 GB one header alone.
        if total == 1 and first.is_final and file.is_imagej:
            check_count(path, count := int((file.imagej_metadata or {}).get("images", 1)))
            places = [(first.offset, first.dataoffsets[0] + index * first.nbytes) for index in range(count)]
            end = first.dataoffsets[0] + count * first.nbytes
        if first.tags.valueof("Orientation", 1) != 1:
            notes.append("The TIFF orientation tag is not applied; use transpose and flip under [scan].")
        shape = tuple(map(int, first.shape))  # a damaged tag may hold a list
        dtype = None if first.dtype is None else np.dtype(file.byteorder + first.dtype.char)
    check_length(path, end)

    def read(index: int, lines: slice) -> Pixels:
        header, start = places[index]
        if start is not None and dtype is not None:
            return read_lines(path, start, dtype, shape[1], lines)
        with path.open("rb") as stream, tifffile.TiffFile(stream) as file:
            file.filehandle.seek(header)  # walking the pages for each view would take quadratic time
            return tifffile.TiffPage(file, index).asarray(maxworkers=1)[lines]

    return Stack(shape, dtype, len(places), read, notes=tuple(notes))
