"""The HDF5 file of a volume."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from laminoscan.errors import InputError
from laminoscan.ground.arrays import Triple
from laminoscan.ground.hdf5 import open_to_read
from laminoscan.volume.grid import Grid, Volume

if TYPE_CHECKING:
    import h5py

FORMAT = 1
# A slice along any axis then touches little more than it needs.
_CHUNK_VOXELS = (16, 64, 64)


def write_volume(path: Path, volume: Volume) -> None:
    """Write a new file; an existing one raises `FileExistsError`."""
    with new_volume(path, volume.grid) as data:
        data[...] = volume.values


@contextmanager
def new_volume(path: Path, grid: Grid) -> Iterator[h5py.Dataset]:
    """The (z, y, x) dataset of a new file, to be filled piece by piece."""
    import h5py

    chunks = tuple(map(min, _CHUNK_VOXELS, grid.shape))
    # With a chunk cache, HDF5 crashes on closing a file that the disk had no room for.
    # A new file needs no lock, and many network shares grant none.
    with h5py.File(path, "x", rdcc_nbytes=0, locking=False) as file:
        file.attrs["format"] = FORMAT
        data = file.create_dataset("volume", shape=grid.shape, dtype=np.float32, chunks=chunks)
        data.attrs.update(voxel_mm=grid.voxel_mm, centre_mm=grid.centre_mm, unit="1/mm")
        yield data


@contextmanager
def open_volume(path: Path) -> Iterator[tuple[h5py.Dataset, Grid]]:
    """The (z, y, x) dataset, read only where it is sliced, and its grid."""
    try:
        file = open_to_read(path)
    except FileNotFoundError:
        raise InputError(f"{path}: no such volume file. Check the path.") from None
    except PermissionError:
        raise InputError(f"{path}: may not be read. Check that it is a file, and the right to read it.") from None
    except OSError:
        raise InputError(f"{path}: not a whole HDF5 file. Copy it again, or reconstruct it anew.") from None
    with file:
        data = _dataset(path, file)
        voxel_mm, centre_mm = _triple(path, data, "voxel_mm"), _triple(path, data, "centre_mm")
        if min(voxel_mm) <= 0:
            raise InputError(f"{path}: voxel_mm is {voxel_mm}. Give three sizes above 0.")
        yield data, Grid(data.shape, voxel_mm, centre_mm)


def read_volume(path: Path) -> Volume:
    with open_volume(path) as (data, grid):
        try:
            return Volume(data.astype(np.float32)[...], grid)
        except (OSError, MemoryError) as error:
            raise InputError(f"{path}: cannot read its {grid.shape} voxels ({error}). Write it anew.") from None


def _dataset(path: Path, file: h5py.File) -> h5py.Dataset:
    import h5py

    version = file.attrs.get("format")
    if version is None:
        raise InputError(f"{path}: the root attribute 'format' is missing. A volume file has format = {FORMAT}.")
    if not np.array_equal(np.ravel(version), [FORMAT]):
        raise InputError(f"{path}: has format {version}, and this release reads {FORMAT}. Upgrade laminoscan.")
    # A link or outside storage would read whatever file it names.
    data = file["volume"] if isinstance(file.get("volume", getlink=True), h5py.HardLink) else None
    if not isinstance(data, h5py.Dataset) or data.external or data.is_virtual:
        raise InputError(f"{path}: holds no dataset /volume of its own. Store the voxels in this file, by that name.")
    if data.ndim != 3 or data.size == 0 or data.dtype.kind not in "fiub":
        raise InputError(f"{path}: /volume is {data.dtype} of shape {data.shape}. Store numbers along (z, y, x).")
    return data


def _triple(path: Path, data: h5py.Dataset, name: str) -> Triple:
    values = np.ravel(data.attrs.get(name, ()))
    if values.shape != (3,) or values.dtype.kind not in "fiu" or not np.isfinite(values).all():
        raise InputError(f"{path}: /volume lacks a usable attribute {name}. Give it three numbers, (x, y, z).")
    x, y, z = map(float, values)
    return x, y, z
