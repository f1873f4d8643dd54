"""A result's volume, slice by slice, however large it is."""

from collections.abc import Generator, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from laminoscan.errors import InputError
from laminoscan.ground.arrays import Float32s
from laminoscan.report.model import Report
from laminoscan.report.pictures import StoredVolume
from laminoscan.volume import open_volume

_BLOCK_BYTES = 64_000_000


@contextmanager
def stored_volume(result_folder: Path, report: Report) -> Iterator[StoredVolume]:
    """An `OSError` in the block is blamed on the volume's file."""
    path = result_folder / "volume.h5"
    with open_volume(path) as (values, grid):
        placed = np.allclose([grid.voxel_mm, grid.centre_mm], [report.grid.voxel_mm, report.grid.centre_mm], atol=0)
        if grid.shape != report.grid.shape or not placed:
            raise InputError(f"{path}: is not on the grid that report.json names. Restore it from a copy.")
        try:
            yield StoredVolume(values, grid)
        except OSError as error:
            raise InputError(f"{path}: cannot be read ({error}). Restore it from a copy.") from None


def slices_of(result_folder: Path, report: Report) -> Generator[Float32s, None, None]:
    """Each (y, x) slice, from the lowest z up. Only one block of them is in memory."""
    with stored_volume(result_folder, report) as volume:
        depth, rows, columns = volume.grid.shape
        step = max(_BLOCK_BYTES // (4 * rows * columns), 1)
        for start in range(0, depth, step):
            yield from np.asarray(volume.values[start : start + step], np.float32)
