"""One image file."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from laminoscan.errors import InputError

SUFFIXES = (".tif", ".tiff")
Pixels = NDArray[Any]

# A damaged file gets one message of ours, and not tifffile's as well.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


@dataclass(frozen=True)
class ImageReader:
    """Reads greyscale TIFF files of the detector's size, and refuses any other before it allocates."""

    shape: tuple[int, int]  # (rows, columns), after any transposing
    transpose: bool = False

    def check(self, path: Path) -> None:
        """Read no more than the header."""
        with self._page(path):
            pass

    def read(self, path: Path) -> Pixels:
        """(rows, columns), in the file's own number type."""
        with self._page(path) as page:
            pixels = page.asarray(maxworkers=1)
        return pixels.T if self.transpose else pixels

    def read_region(self, path: Path, rows: slice, columns: slice) -> Pixels:
        """`read(path)[rows, columns]`. Of an uncompressed file, only the lines that hold them are read."""
        lines, along = (columns, rows) if self.transpose else (rows, columns)
        with self._page(path) as page:
            if page.is_final:
                file, width = page.parent, page.shape[1]
                file.filehandle.seek(page.dataoffsets[0] + lines.start * width * page.dtype.itemsize)
                stored = np.dtype(file.byteorder + page.dtype.char)
                pixels = file.filehandle.read_array(stored, (lines.stop - lines.start) * width).reshape(-1, width)
            else:
                pixels = page.asarray(maxworkers=1)[lines]
        return pixels[:, along].T if self.transpose else pixels[:, along]

    @contextmanager
    def _page(self, path: Path) -> Iterator[Any]:
        import tifffile

        try:
            with path.open("rb") as stream, tifffile.TiffFile(stream) as file:
                page = file.pages.first
                self._check_layout(path, file, page)
                self._check_size(path, page.shape)
                yield page
        except (InputError, MemoryError):
            raise
        except OSError as error:
            cause = error.strerror or error
            raise InputError(f"{path}: cannot be read ({cause}). Check the file and the right to read it.") from None
        except Exception as error:  # each codec has exceptions of its own
            raise InputError(
                f"{path}: is cut off, damaged or no TIFF image. Copy it again from the scanner."
            ) from error

    @staticmethod
    def _check_layout(path: Path, file: Any, page: Any) -> None:
        end = max(offset + count for offset, count in zip(page.dataoffsets, page.databytecounts, strict=True))
        if end > file.filehandle.size:
            raise InputError(
                f"{path}: is cut off after {file.filehandle.size:,} of {end:,} bytes. "
                "Copy it again, once the scanner has finished writing."
            )
        if len(page.shape) != 2 or page.dtype is None or page.dtype.kind not in "uif":
            raise InputError(f"{path}: is no greyscale image. Save the detector's own values, as integers or floats.")
        if any(other.shape == page.shape for other in file.pages[1:3]):  # a smaller page is a preview
            raise InputError(f"{path}: holds several images. Save each as a file of its own.")

    def _check_size(self, path: Path, stored: tuple[int, ...]) -> None:
        rows, columns = stored[::-1] if self.transpose else stored
        if (rows, columns) == self.shape:
            return
        cure = "Replace the image, or correct rows and columns under [detector] in the geometry."
        if (columns, rows) == self.shape:
            cure = f"Set transpose = {str(not self.transpose).lower()} under [scan], or swap them in the geometry."
        raise InputError(
            f"{path}: has {rows} rows and {columns} columns{' once transposed' if self.transpose else ''}, "
            f"but the detector has {self.shape[0]} rows and {self.shape[1]} columns. {cure}"
        )
