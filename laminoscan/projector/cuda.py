"""The GPU back end: ASTRA's CUDA projectors on the CPU back end's virtual detectors.

ASTRA samples each ray once a slice, and each voxel once a view. Only with pixels of the voxels' pitch does neither
skip anything. On a detector parallel to the slices, its back projection of ones is also one number a slice.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from laminoscan._core.arrays import Float32s
from laminoscan._core.memory import bytes_text
from laminoscan.errors import InputError
from laminoscan.geometry import Geometry, Grid, View
from laminoscan.projector.device import Gpu, UnusableError
from laminoscan.projector.frames import Frame, frames_for, rectify
from laminoscan.projector.protocol import Correctable, Limits, OneByOne, Steps, in_batches
from laminoscan.projector.rays import Rays

# Sideways travel of a ray, in voxels a sample. ASTRA steps all of a view's rays along its middle ray's main axis.
_STEEPEST = 3.0
# The volume, its update, its weights and ASTRA's texture, with room to spare.
_DEVICE_BYTES_A_VOXEL = 20
_VIEWS_A_CALL = 16  # where no view waits for another's update
# Distant views agree on a coarse error, so the sum of their relaxations must stay well under 2.
_MOST_SUMMED_RELAXATION = 1.25
_CURE = "Close other programs that use it, or use --backend cpu."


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
        images_bytes = 3 * 4 * min(_VIEWS_A_CALL, len(geometry)) * max(view.rows * view.columns for view in self.views)
        self._device_bytes = _DEVICE_BYTES_A_VOXEL * grid.voxel_count + images_bytes

    def resample(self, index: int, measured: Float32s) -> Float32s:
        if measured.shape != self.geometry.detector_shape:
            raise ValueError(f"image {index} has shape {measured.shape}, not {self.geometry.detector_shape}")
        return rectify(measured, self.geometry[index], self.views[index])

    def forward(self, volume: Float32s, index: int) -> Float32s:
        return _HeldVolume(self._frames, self.grid, volume, Limits(), None).forward(index)

    def back(self, volume: Float32s, index: int, image: Float32s) -> None:
        _HeldVolume(self._frames, self.grid, volume, Limits(), None).add_back([(index, image)])

    def back_all(self, volume: Float32s, images: Iterable[Float32s]) -> None:
        held = self.hold(volume)
        for batch in in_batches(zip(range(len(self.views)), images, strict=True), _VIEWS_A_CALL):
            held.add_back(batch)
        held.fetch()

    def hold(self, volume: Float32s, limits: Limits = Limits()) -> "_HeldVolume":
        spare_bytes = self.spare_bytes()
        return _HeldVolume(
            self._frames, self.grid, volume, limits, self._cupy if spare_bytes > 0 else None, spare_bytes
        )

    def spare_bytes(self) -> int:
        """On the device, beside the work. With none, the volume stays on the host, and ASTRA splits it to fit."""
        if self._cupy is None:
            return 0
        self._cupy.get_default_memory_pool().free_all_blocks()
        return max(int(self._cupy.cuda.runtime.memGetInfo()[0]) - self._device_bytes, 0)


class _HeldVolume:
    """Implements `Held`, in CuPy's arrays if there is a `cupy`, and else in the host's own."""

    def __init__(
        self, frames: Sequence[Frame], grid: Grid, host: Float32s, limits: Limits, cupy: Any, spare_bytes: int = 0
    ) -> None:
        self._frames, self._grid, self._host, self._limits, self._cupy = frames, grid, host, limits, cupy
        self.arrays, self.spare_bytes = cupy or np, spare_bytes
        self._volume = self.arrays.asarray(host)
        self._weights = None if limits.weights is None else self.arrays.asarray(limits.weights)
        self._step: Any = None
        self._host_is_stale = False

    def forward(self, index: int) -> Float32s:
        return next(self.forward_each([index]))

    def forward_each(self, indices: Sequence[int]) -> Iterator[Float32s]:
        for batch in in_batches(indices, _VIEWS_A_CALL):
            stack = self.projected(batch)
            stack = stack.get() if self._cupy else stack
            yield from (self.image_in(stack, place, index).copy() for place, index in enumerate(batch))

    def steps(self, rays: Sequence[Correctable], view_of: Sequence[int], relaxation: float) -> Steps:
        whole_views = [each for each in rays if isinstance(each, Rays)]
        if len(whole_views) < len(rays):
            return OneByOne(self, rays, view_of, relaxation)
        return _Subsets(self, whole_views, view_of, relaxation)

    def update(self, index: int, corrections: Float32s, then_forward: int | None = None) -> Float32s | None:
        self.correct([index], self._stacked([(index, corrections)]))
        return None if then_forward is None else self.forward(then_forward)

    def fetch(self) -> None:
        if self._host_is_stale:
            self._volume.get(out=self._host)
            self._host_is_stale = False

    def send(self) -> None:
        if self._cupy:
            self._volume.set(self._host)

    def add_back(self, images: Sequence[tuple[int, Float32s]]) -> None:
        """The adjoint. ASTRA leaves out each ray's slant through the slices."""
        slanted = [(index, image * _slants(self._frames[index])) for index, image in images]
        self._project("BP", self._volume, [index for index, _ in images], self._stacked(slanted))
        self._host_is_stale = self._cupy is not None

    def projected(self, indices: Sequence[int]) -> Any:
        """A stack, where the volume is: (row, view, column), with each image in the top left corner."""
        stack = self.arrays.zeros(self._stack_shape(indices), np.float32)
        self._project("FP", self._volume if self._cupy else _linkable(self._volume), indices, stack)
        return stack

    def image_in(self, stack: Any, place: int, index: int) -> Any:
        view = self._frames[index].view
        return stack[: view.rows, place, : view.columns]

    def correct(self, indices: Sequence[int], stack: Any) -> None:
        """Add the sum of these views' updates. They share one normalisation, which only paces them."""
        arrays = self.arrays
        if self._step is None:
            self._step = arrays.empty(self._grid.shape, np.float32)
        self._step.fill(0)
        self._project("BP", self._step, indices, stack)
        ones = [_back_projected_ones(self._frames[index], self._grid) for index in indices]
        self._step /= arrays.asarray(sum(ones[1:], ones[0]) / np.float32(len(ones)))
        if self._weights is not None:
            self._step *= self._weights
        self._volume += self._step
        arrays.clip(self._volume, np.float32(self._limits.low), np.float32(self._limits.high), out=self._volume)
        self._host_is_stale = self._cupy is not None

    def _stack_shape(self, indices: Sequence[int]) -> tuple[int, int, int]:
        rows, columns = np.max([self._frames[index].view.shape for index in indices], axis=0).tolist()
        return rows, len(indices), columns

    def _stacked(self, images: Sequence[tuple[int, Float32s]]) -> Any:
        stack = np.zeros(self._stack_shape([index for index, _ in images]), np.float32)
        for place, (index, image) in enumerate(images):
            self.image_in(stack, place, index)[...] = image
        return self.arrays.asarray(stack)

    def _project(self, direction: str, volume: Any, indices: Sequence[int], stack: Any) -> None:
        if self._cupy:
            # ASTRA works on streams of its own, and waits for them before it returns.
            self._cupy.cuda.get_current_stream().synchronize()
            self._check_room((volume if direction == "FP" else stack).nbytes)
        rows, _, columns = stack.shape
        views = [self._frames[index].view.window(0, 0, rows, columns) for index in indices]
        _accumulate(direction, self._grid, volume, views, stack)

    def _check_room(self, texture_bytes: int) -> None:
        """ASTRA copies its input into a texture, and aborts the whole process if it finds no room for that."""
        if self._cupy.cuda.runtime.memGetInfo()[0] < 1.25 * texture_bytes:
            self._cupy.get_default_memory_pool().free_all_blocks()
            if (free_bytes := self._cupy.cuda.runtime.memGetInfo()[0]) < 1.25 * texture_bytes:
                raise InputError(f"The GPU has only {bytes_text(free_bytes)} of memory left. {_CURE}")


class _Subsets:
    """Implements `Steps`. Rays go to the device once, as far as it has room, and only sums come back."""

    def __init__(self, held: _HeldVolume, rays: Sequence[Rays], view_of: Sequence[int], relaxation: float) -> None:
        self._held, self._rays, self._view_of, self._relaxation = held, rays, view_of, np.float32(relaxation)
        self.together = int(np.clip(_MOST_SUMMED_RELAXATION / relaxation, 1, _VIEWS_A_CALL))
        self._kept: dict[int, Any] = {}
        self._room_bytes = held.spare_bytes // 2

    def take(self, numbers: Sequence[int], following: int | None) -> list[tuple[float, float]]:
        held, views, sums = self._held, [self._view_of[number] for number in numbers], []
        projected = held.projected(views)
        corrections = held.arrays.zeros(projected.shape, np.float32)
        for place, (number, view) in enumerate(zip(numbers, views, strict=True)):
            targets, gains = self._on_device(number)
            used = gains > 0
            residuals = (targets - held.image_in(projected, place, view)) * used
            held.image_in(corrections, place, view)[...] = residuals * gains * self._relaxation
            sums.append((float((residuals * residuals).sum()), float(used.sum())))
        held.correct(views, corrections)
        return sums

    def _on_device(self, number: int) -> Any:
        if number in self._kept:
            return self._kept[number]
        pair = self._held.arrays.asarray(np.stack([self._rays[number].targets, self._rays[number].gains]))
        if pair.nbytes <= self._room_bytes:
            self._kept[number], self._room_bytes = pair, self._room_bytes - pair.nbytes
        return pair


def _slants(frame: Frame) -> Float32s:
    view = frame.view
    columns, rows = np.arange(view.columns, dtype=np.float32), np.arange(view.rows, dtype=np.float32)[:, None]
    rays = [u * columns + (v * rows + first) for u, v, first in view.to_ray.astype(np.float32)]
    return np.asarray(np.sqrt(sum(ray * ray for ray in rays)) / np.abs(rays[2 - frame.axes[0]]), np.float32)


def _linkable(values: Any) -> Float32s:
    """ASTRA takes no other array, even to read it."""
    return np.require(values, np.float32, ["C_CONTIGUOUS", "WRITEABLE"])


def _accumulate(direction: str, grid: Grid, volume: Any, views: Sequence[View], stack: Any) -> None:
    """Add the forward ("FP") or back ("BP") projection to its output.

    Not `direct_FP`, which hides failures, nor `do_composite_FP`, which clears the wrong part of a split output.
    """
    import astra
    import astra.experimental

    vectors = np.array([np.concatenate([view.source, view.centre, view.u, view.v]) for view in views])
    detector, box = astra.create_proj_geom("cone_vec", *views[0].shape, vectors), grid.to_astra()
    with ExitStack() as made:
        projector = astra.create_projector("cuda3d", detector, box)
        made.callback(astra.projector3d.delete, projector)
        voxels = astra.data3d.link("-vol", box, volume)
        made.callback(astra.data3d.delete, voxels)
        pixels = astra.data3d.link("-sino", detector, stack)
        made.callback(astra.data3d.delete, pixels)
        project = astra.experimental.accumulate_FP if direction == "FP" else astra.experimental.accumulate_BP
        try:
            project(projector, voxels, pixels)
        except astra.log.AstraError as error:
            raise InputError(f"The GPU failed ({error}). {_CURE}") from error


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
