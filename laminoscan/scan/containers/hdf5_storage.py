"""Whether a dataset's values are there to be read. HDF5 gives a fill value for any that are not, and no error."""

import math
from itertools import product
from pathlib import Path
from typing import Any

from laminoscan.errors import InputError

_MOST_CHUNK_BYTES = 1 << 31


def check_readable(path: Path, data: Any) -> None:
    import h5py

    if data.external:
        raise InputError(f"{path}: keeps {data.name} in raw files outside it. Save the data in the file.")
    if math.prod(data.chunks or ()) * data.dtype.itemsize > _MOST_CHUNK_BYTES:
        raise InputError(f"{path}: {data.name} has chunks over the limit of 2 GiB. Save it with one for each image.")
    storage = data.id.get_create_plist()
    for code in (storage.get_filter(index)[0] for index in range(storage.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise InputError(f"{path}: needs HDF5 filter {code}. Set HDF5_PLUGIN_PATH, or save it with gzip.")


def is_whole(data: Any) -> bool:
    """A virtual dataset counts as whole, so ask its sources."""
    if data.is_virtual or not data.size:
        return True
    if data.chunks is None:
        return bool(data.id.get_storage_size())
    return bool(data.id.get_num_chunks() >= math.prod(map(len, _chunk_starts(data))))


def check_written(path: Path, data: Any, axis: int | None = None, index: int = 0) -> None:
    """The whole dataset, or its image at `index` along `axis`."""
    if axis is None or data.chunks is None:
        written = is_whole(data)
    else:
        starts = _chunk_starts(data)
        starts[axis] = starts[axis][index // data.chunks[axis] :][:1]
        written = all(data.id.get_chunk_info_by_coord(at).byte_offset is not None for at in product(*starts))
    if not written:
        what = data.name if axis is None else f"image {index + 1} of {data.name}"
        raise InputError(
            f"{path}: {what} was never written in full. Copy it again, once the scanner has finished writing."
        )


def _chunk_starts(data: Any) -> list[range]:
    return [range(0, length, step) for length, step in zip(data.shape, data.chunks, strict=True)]
