"""The HDF5 file of a volume."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from laminoscan._core.arrays import Float32s, Triple
from laminoscan._core.hdf5 import open_to_read
from laminoscan.errors import InputError
from laminoscan.geometry import Grid, Volume

if TYPE_CHECKING:
    import h5py

    from laminoscan.geometry.faces import Faces

FORMAT = 1
LAYERS = "layers"
# A slice along any axis then touches little more than it needs.
_CHUNK_VOXELS = (16, 64, 64)


def write_volume(path: Path, volume: Volume) -> None:
    """Write a new file; an existing one raises `FileExistsError`."""
    with new_volume(path, volume.grid) as data:
        data[...] = volume.values
    if volume.thickness_mm is not None:
        add_thickness(path, volume.thickness_mm)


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


def add_volume(path: Path, name: str, values: Float32s) -> None:
    """Store another array beside `/volume`: in 1/mm on its grid, or a board's `LAYERS` on its columns."""
    import h5py

    with h5py.File(path, "r+", rdcc_nbytes=0, locking=False) as file:
        add_beside(file["volume"], name, len(values))[...] = values


def add_beside(volume: h5py.Dataset, name: str, count: int) -> h5py.Dataset:
    """An empty dataset of `count` slices or layers, on the columns of an open file's volume."""
    chunks = (1, *volume.chunks[1:]) if name == LAYERS else volume.chunks
    data = volume.file.create_dataset(name, shape=(count, *volume.shape[1:]), dtype=np.float32, chunks=chunks)
    data.attrs.update({**volume.attrs, "unit": "foil" if name == LAYERS else "1/mm"})
    return data


def clear_outside(path: Path, columns: np.ndarray) -> None:
    """Set `/volume` to 0 wherever `columns` (y, x) is false."""
    import h5py

    if columns.all():
        return
    with h5py.File(path, "r+", rdcc_nbytes=0, locking=False) as file:
        for box in (data := file["volume"]).iter_chunks():
            if not columns[box[1:]].all():
                data[box] *= columns[box[1:]]


def add_thickness(path: Path, thickness_mm: Float32s) -> None:
    """Store the part's thickness along z, (y, x), on the columns of `/volume`."""
    import h5py

    with h5py.File(path, "r+", rdcc_nbytes=0, locking=False) as file:
        data = file.create_dataset("thickness", data=thickness_mm, dtype=np.float32)
        data.attrs.update({**file["volume"].attrs, "unit": "mm"})


def add_faces(path: Path, faces: Faces, grid: Grid) -> None:
    """Store the measured faces' heights, (face, y, x), and the thickness between them."""
    import h5py

    add_thickness(path, faces.thickness_mm(grid))
    x, y, _ = grid.axes_mm()
    with h5py.File(path, "r+", rdcc_nbytes=0, locking=False) as file:
        data = file.create_dataset("faces", data=faces.heights_mm(x, y[:, None]), dtype=np.float32)
        data.attrs.update(file["thickness"].attrs)


def read_faces(path: Path) -> Float32s | None:
    """(face, y, x): z of the face towards the source, and of the other. None unless they were measured."""
    return _read_on_columns(path, "faces", 3)


def read_thickness(path: Path) -> Float32s | None:
    """(y, x), in mm, on the columns of the file's grid. None unless the part's faces were measured."""
    return _read_on_columns(path, "thickness", 2)


def read_layers(path: Path) -> Float32s | None:
    """(layer, y, x), from the bottom up: 0 for no copper and 1 for a whole foil. None unless mode "copper" ran."""
    return _read_on_columns(path, LAYERS, 3)


def _read_on_columns(path: Path, name: str, dimensions: int) -> Float32s | None:
    with open_volume(path) as (volume, grid):
        if name not in volume.file:
            return None
        data = _own(volume.file, name)
        if data is None or data.shape[dimensions - 2 :] != grid.shape[1:] or data.dtype.kind != "f":
            raise InputError(f"{path}: /{name} is no map of the volume's columns. Restore the file from a copy.")
        try:
            return np.asarray(data[...], np.float32)
        except (OSError, MemoryError) as error:
            raise InputError(f"{path}: cannot read /{name} ({error}). Restore the file from a copy.") from None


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
            return Volume(data.astype(np.float32)[...], grid, read_thickness(path))
        except (OSError, MemoryError) as error:
            raise InputError(f"{path}: cannot read its {grid.shape} voxels ({error}). Write it anew.") from None


def _own(file: h5py.File, name: str) -> h5py.Dataset | None:
    """A link or outside storage would read whatever file it names."""
    import h5py

    data = file[name] if isinstance(file.get(name, getlink=True), h5py.HardLink) else None
    return data if isinstance(data, h5py.Dataset) and not (data.external or data.is_virtual) else None


def _dataset(path: Path, file: h5py.File) -> h5py.Dataset:
    version = file.attrs.get("format")
    if version is None:
        raise InputError(f"{path}: the root attribute 'format' is missing. A volume file has format = {FORMAT}.")
    if not np.array_equal(np.ravel(version), [FORMAT]):
        raise InputError(f"{path}: has format {version}, and this release reads {FORMAT}. Upgrade laminoscan.")
    if (data := _own(file, "volume")) is None:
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
