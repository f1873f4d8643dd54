"""A slow model of ASTRA's cone_fp.cu and cone_bp.cu, on real ASTRA objects, and a stand-in for CuPy."""

from collections import Counter
from types import SimpleNamespace

import numpy as np
from scipy.ndimage import map_coordinates


def _texture(array, indices):
    return map_coordinates(array, indices, order=1, mode="grid-constant")


def _unpack(volume_id, image_id, view):
    """The arrays, the voxel's size, and the view in voxel indices, all ordered (z, y, x)."""
    from astra import data3d

    volume, image = data3d.get_shared(volume_id), data3d.get_shared(image_id)[:, view]
    window = data3d.get_geometry(volume_id)["options"]
    low, high = (np.array([window[f"Window{end}{axis}"] for axis in "ZYX"]) for end in ("Min", "Max"))
    size = (high - low) / volume.shape
    source, centre, u, v = data3d.get_geometry(image_id)["Vectors"][view].reshape(4, 3)[:, ::-1] / size
    first = centre - source - (image.shape[1] - 1) / 2 * u - (image.shape[0] - 1) / 2 * v
    return volume, image, size, source - low / size - 0.5, first, u, v


def _for_each_view(project):
    def accumulate(projector_id, volume_id, image_id):
        from astra import data3d

        for view in range(data3d.get_shared(image_id).shape[1]):
            project(*_unpack(volume_id, image_id, view))

    return accumulate


@_for_each_view
def accumulate_forward(volume, image, size, source, first, u, v):
    rows, columns = np.indices(image.shape)[..., None]
    rays = first + columns * u + rows * v
    axis = np.abs(rays.mean(axis=(0, 1))).argmax()
    steps = rays / rays[..., axis, None]
    points = source + (np.arange(volume.shape[axis]) - source[axis])[:, None, None, None] * steps
    image += _texture(volume, np.moveaxis(points, -1, 0)).sum(axis=0) * np.linalg.norm(steps * size, axis=-1)


@_for_each_view
def accumulate_back(volume, image, size, source, first, u, v):
    offsets = np.indices(volume.shape).reshape(3, -1) - source[:, None]
    row, column, w = np.linalg.inv(np.column_stack([v, u, first])) @ offsets
    weight = size.prod() / np.linalg.norm(np.cross(u * size, v * size)) / w**2
    volume += (_texture(image, [row / w, column / w]) * weight).reshape(volume.shape)


def cupy_stand_in(free_bytes=10**9):
    """Its arrays are copies, so a missed transfer shows. `copies` counts transfers by direction and shape."""
    copies = Counter()

    class DeviceArray(np.ndarray):
        def get(self, out=None):
            copies["down", self.shape] += 1
            out = np.empty(self.shape, self.dtype) if out is None else out
            out[...] = self
            return out

        def set(self, array):
            copies["up", self.shape] += 1
            self[...] = array

    def asarray(array):
        made = DeviceArray(array.shape, array.dtype)
        made.set(array)
        return made

    return SimpleNamespace(
        __version__="13",
        copies=copies,
        asarray=asarray,
        empty=DeviceArray,
        zeros=lambda shape, dtype: np.zeros(shape, dtype).view(DeviceArray),
        clip=np.clip,
        get_default_memory_pool=lambda: SimpleNamespace(free_all_blocks=lambda: None),
        cuda=SimpleNamespace(
            runtime=SimpleNamespace(memGetInfo=lambda: (free_bytes, free_bytes)),
            get_current_stream=lambda: SimpleNamespace(synchronize=lambda: None),
        ),
    )
