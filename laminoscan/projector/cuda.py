"""The GPU back end: ASTRA's CUDA projectors on the CPU back end's virtual detectors, and what this machine offers it.

ASTRA samples each ray once a slice, and each voxel once a view. Only with pixels of the voxels' pitch does neither
skip anything. On a detector parallel to the slices, its back projection of ones is also one number a slice.
"""

import ctypes
import importlib
import os
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np

from laminoscan._core.arrays import Float32s
from laminoscan.errors import InputError
from laminoscan.geometry import Geometry, Grid, View
from laminoscan.projector.frames import Frame, frames_for, rectify
from laminoscan.projector.protocol import Limits

# Sideways travel of a ray, in voxels a sample. ASTRA steps all of a view's rays along its middle ray's main axis.
_STEEPEST = 3.0
# The volume, its update, its weights and ASTRA's texture, with room to spare.
_DEVICE_BYTES_A_VOXEL = 20


class UnusableError(Exception):
    """Why ASTRA cannot do this work, as a clause."""


class NoGpuError(UnusableError):
    """The usual case, which `auto` does not mention."""


@dataclass(frozen=True)
class Gpu:
    """Only `find_gpu` makes one, since a 3D projection without a GPU kills the process."""

    device: str
    astra_version: str
    cupy: Any  # the module, or None if volumes stay on the host


def find_gpu() -> Gpu:
    """Raises `UnusableError`."""
    if not has_driver():
        raise NoGpuError("no NVIDIA driver is installed")
    try:
        import astra

        device = astra.get_gpu_info() if astra.use_cuda() else None
        importlib.import_module("astra.experimental")
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "astra":
            raise NoGpuError("astra-toolbox is not installed") from None
        raise UnusableError(f"astra-toolbox does not load ({error})") from None
    if device is None:
        raise NoGpuError("ASTRA finds no CUDA GPU with free memory")
    return Gpu(device, astra.__version__, _cupy())


def has_driver() -> bool:
    """Far quicker than importing ASTRA, which loads the CUDA libraries."""
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


def _cupy() -> Any:
    # ASTRA then picks devices that CuPy knows nothing of, and it can share only host arrays among them.
    if "ASTRA_GPU_INDEX" in os.environ:
        return None
    try:
        return importlib.import_module("cupy")
    except Exception:  # absent, or built for another CUDA
        return None


class AstraProjector:
    """Implements `Projector`. Raises `UnusableError` for views that ASTRA would sample too coarsely."""

    name = "astra"

    def __init__(self, geometry: Geometry, grid: Grid, gpu: Gpu) -> None:
        self.geometry, self.grid, self._cupy = geometry, grid, gpu.cupy
        self._frames = frames_for(geometry, grid)
        self.views: Sequence[View] = [frame.view for frame in self._frames]
        for number, view in enumerate(self.views, 1):
            if _too_wide(view, grid):
                raise UnusableError(f"the beam of view {number} is too wide for ASTRA's sampling")

    def resample(self, index: int, measured: Float32s) -> Float32s:
        if measured.shape != self.geometry.detector_shape:
            raise ValueError(f"image {index} has shape {measured.shape}, not {self.geometry.detector_shape}")
        return rectify(measured, self.geometry[index], self.views[index])

    def forward(self, volume: Float32s, index: int) -> Float32s:
        return _HeldVolume(self._frames, self.grid, volume, Limits(), None).forward(index)

    def back(self, volume: Float32s, index: int, image: Float32s) -> None:
        # ASTRA leaves out each ray's slant through the slices.
        view = self.views[index]
        rays = view.rays()
        slant = np.linalg.norm(rays, axis=2) / np.abs(rays[..., 2 - self._frames[index].axes[0]])
        _accumulate("BP", self.grid, volume, view, _linkable(image * slant))

    def back_together(self, volume: Float32s, indices: Sequence[int], images: Sequence[Float32s]) -> None:
        for index, image in zip(indices, images, strict=True):
            self.back(volume, index, image)

    def hold(self, volume: Float32s, limits: Limits = Limits()) -> "_HeldVolume":
        return _HeldVolume(self._frames, self.grid, volume, limits, self._cupy if self._fits_device() else None)

    def _fits_device(self) -> bool:
        """If not, ASTRA splits the host's array to fit."""
        if self._cupy is None:
            return False
        self._cupy.get_default_memory_pool().free_all_blocks()
        free_bytes, _ = self._cupy.cuda.runtime.memGetInfo()
        return free_bytes >= _DEVICE_BYTES_A_VOXEL * self.grid.voxel_count


class _HeldVolume:
    """Implements `Held`, in CuPy's arrays if there is a `cupy`, and else in the host's own."""

    def __init__(self, frames: Sequence[Frame], grid: Grid, host: Float32s, limits: Limits, cupy: Any) -> None:
        self._frames, self._grid, self._host, self._limits, self._cupy = frames, grid, host, limits, cupy
        self._arrays = cupy or np
        self._volume = self._arrays.asarray(host)
        self._weights = None if limits.weights is None else self._arrays.asarray(limits.weights)
        self._step: Any = None
        self._host_is_stale = False

    def forward(self, index: int) -> Float32s:
        view = self._frames[index].view
        image = self._arrays.zeros(view.shape, np.float32)
        self._project("FP", self._volume if self._cupy else _linkable(self._volume), view, image)
        return image.get() if self._cupy else image

    def update(self, index: int, corrections: Float32s, then_forward: int | None = None) -> Float32s | None:
        frame, arrays = self._frames[index], self._arrays
        if self._step is None:
            self._step = arrays.empty(self._grid.shape, np.float32)
        self._step.fill(0)
        self._project("BP", self._step, frame.view, arrays.asarray(_linkable(corrections)))
        self._step /= arrays.asarray(_back_projected_ones(frame, self._grid))
        if self._weights is not None:
            self._step *= self._weights
        self._volume += self._step
        arrays.clip(self._volume, np.float32(self._limits.low), np.float32(self._limits.high), out=self._volume)
        self._host_is_stale = self._cupy is not None
        return None if then_forward is None else self.forward(then_forward)

    def fetch(self) -> None:
        if self._host_is_stale:
            self._volume.get(out=self._host)
            self._host_is_stale = False

    def send(self) -> None:
        if self._cupy:
            self._volume.set(self._host)

    def _project(self, direction: str, volume: Any, view: View, image: Any) -> None:
        if self._cupy:
            # ASTRA works on streams of its own, and waits for them before it returns.
            self._cupy.cuda.get_current_stream().synchronize()
        _accumulate(direction, self._grid, volume, view, image)


def _linkable(values: Any) -> Float32s:
    """ASTRA takes no other array, even to read it."""
    return np.require(values, np.float32, ["C_CONTIGUOUS", "WRITEABLE"])


def _accumulate(direction: str, grid: Grid, volume: Any, view: View, image: Any) -> None:
    """Add the forward ("FP") or back ("BP") projection to its output.

    Not `direct_FP`, which hides failures, nor `do_composite_FP`, which clears the wrong part of a split output.
    """
    import astra
    import astra.experimental

    vectors = np.concatenate([view.source, view.centre, view.u, view.v])[None]
    detector, box = astra.create_proj_geom("cone_vec", view.rows, view.columns, vectors), grid.to_astra()
    with ExitStack() as made:
        projector = astra.create_projector("cuda3d", detector, box)
        made.callback(astra.projector3d.delete, projector)
        voxels = astra.data3d.link("-vol", box, volume)
        made.callback(astra.data3d.delete, voxels)
        pixels = astra.data3d.link("-sino", detector, image.reshape(view.rows, 1, view.columns))
        made.callback(astra.data3d.delete, pixels)
        project = astra.experimental.accumulate_FP if direction == "FP" else astra.experimental.accumulate_BP
        try:
            project(projector, voxels, pixels)
        except astra.log.AstraError as error:
            raise InputError(
                f"The GPU failed ({error}). Close other programs that use it, or use --backend cpu."
            ) from error


def _back_projected_ones(frame: Frame, grid: Grid) -> Float32s:
    """A slice's thickness times the square of its magnification, shaped to broadcast over the volume."""
    axis, source = frame.axes[0], frame.mapping.source_depth
    scales = (frame.mapping.depth - source) / (np.arange(grid.shape[axis]) + 0.5 - source)
    return (grid.voxel_mm[2 - axis] * scales**2).astype(np.float32).reshape([-1 if n == axis else 1 for n in range(3)])


def _too_wide(view: View, grid: Grid) -> bool:
    corners = [(column, row, 1) for column in (0, view.columns - 1) for row in (0, view.rows - 1)]
    rays = np.array(corners) @ view.to_ray.T / grid.voxel_mm
    middle = rays.mean(axis=0)
    axis = np.abs(middle).argmax()
    return bool((np.abs(rays).max(axis=1) > _STEEPEST * rays[:, axis] * np.sign(middle[axis])).any())
