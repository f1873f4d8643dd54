"""The Numba back end: rectify each projection once, then scale and shift slices onto it."""

import math
from collections.abc import Iterable, Sequence
from functools import cache
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from laminoscan._core.arrays import Float32s, Triple
from laminoscan._core.jit import kernel
from laminoscan._core.simd import CACHE_LINE_FLOATS, aligned_zeros
from laminoscan._core.threads import in_threads, pixel_split, shares, thread_count
from laminoscan.geometry import Geometry, Grid, View
from laminoscan.projector.frames import Axes, Frame, Mapping, frames_for, rectify
from laminoscan.projector.layers import summed_layers
from laminoscan.projector.protocol import HeldInPlace, Limits, in_batches
from laminoscan.projector.sweep import TILE_SLICES, Block, Update, sweep
from laminoscan.projector.warp import GROUP, scratch_margin

# A band of a slice and its footprints on two detectors fit a core's L2 cache.
_BAND_VOXELS = 12_000
_VIEWS_TOGETHER = 4  # the footprints of more would not stay in that cache
_NO_PIXELS = np.zeros(1, np.float32)
_PLAIN_SUM = Update(False, -math.inf, math.inf, False)


class CpuProjector:
    """Implements `Projector`."""

    name = "cpu"

    def __init__(self, geometry: Geometry, grid: Grid) -> None:
        self.geometry, self.grid = geometry, grid
        self._frames = frames_for(geometry, grid)
        self.views: Sequence[View] = [frame.view for frame in self._frames]
        blocks = [block for axes in {frame.axes for frame in self._frames} for block in _blocks(grid.shape, axes)]
        self._margin = scratch_margin(max(frame.widest_scale for frame in self._frames))
        widest = max(*grid.shape, *(view.columns for view in self.views))
        tile = max((2 * TILE_SLICES * b.band * b.tile_stride for b in blocks if b.column_stride != 1), default=1)
        threads = range(thread_count())
        self._scratch = [aligned_zeros((2 * GROUP, _stride(widest + 2 * self._margin))) for _ in threads]
        self._tiles = [aligned_zeros((tile,)) for _ in threads]
        # A thread touches only its own band's footprint, so most of these pages are never mapped.
        self._sums = aligned_zeros((len(threads), _stride(max(view.rows * view.columns for view in self.views))))

    def resample(self, index: int, measured: Float32s) -> Float32s:
        if measured.shape != self.geometry.detector_shape:
            raise ValueError(f"image {index} has shape {measured.shape}, not {self.geometry.detector_shape}")
        return rectify(measured, self.geometry[index], self.views[index])

    def forward(self, volume: Float32s, index: int) -> Float32s:
        frame = self._frames[index]
        return self._collect(frame, self._sweep(volume, None, _PLAIN_SUM, [], _NO_PIXELS, frame))

    def forward_layers(self, values: Float32s, index: int) -> Float32s:
        """`forward` of a volume with one of the `values` throughout each slice along z. Any thread may call this."""
        frame = self._frames[index]
        sums = summed_layers(frame, self.grid.shape, values)
        return self._collect(frame, [(0, frame.view.rows)], sums.reshape(1, -1))

    def back(self, volume: Float32s, index: int, image: Float32s) -> None:
        self._back(volume, [(self._frames[index], image)])

    def back_all(self, volume: Float32s, images: Iterable[Float32s]) -> None:
        for _, alike in groupby(zip(self._frames, images, strict=True), lambda pair: pair[0].axes):
            for batch in in_batches(alike, _VIEWS_TOGETHER):
                self._back(volume, batch)

    def _back(self, volume: Float32s, images: list[tuple[Frame, Float32s]]) -> None:
        self._sweep(volume, None, _PLAIN_SUM, [frame for frame, _ in images], self._lengthened(images), None)

    def _lengthened(self, images: list[tuple[Frame, Float32s]]) -> Float32s:
        """In a row, and times each ray's length through a slice, as the adjoint needs them."""
        ends = np.cumsum([_checked(image, frame.view.shape).size for frame, image in images])
        pixels = np.empty(ends[-1], np.float32)

        def lengthen(at: int) -> None:
            frame, image = images[at]
            place = pixels[ends[at] - image.size : ends[at]].reshape(image.shape)
            self._collect(frame, [(0, frame.view.rows)], np.array(image).reshape(1, -1), place)

        in_threads(lengthen, range(len(images)))
        return pixels

    def hold(self, volume: Float32s, limits: Limits = Limits()) -> HeldInPlace:
        return HeldInPlace(self, volume, limits)

    def update(
        self, volume: Float32s, index: int, corrections: Float32s, limits: Limits, then_forward: int | None = None
    ) -> Float32s | None:
        frame = self._frames[index]
        ahead = None if then_forward is None else self._frames[then_forward]
        fused = ahead if ahead and ahead.axes == frame.axes else None
        update = Update(True, float(limits.low), float(limits.high), limits.weights is not None)
        touched = self._sweep(
            volume, limits.weights, update, [frame], _checked(corrections, frame.view.shape).ravel(), fused
        )
        if fused:
            return self._collect(fused, touched)
        return None if then_forward is None else self.forward(volume, then_forward)

    def _sweep(
        self,
        volume: Float32s,
        weights: Float32s | None,
        update: Update,
        backs: Sequence[Frame],
        corrections: Float32s,
        ahead: Frame | None,
    ) -> list[tuple[int, int]]:
        voxels = _checked(volume, self.grid.shape)
        voxel_weights = voxels if weights is None else _checked(weights, self.grid.shape)
        if backs and not volume.flags.writeable:
            raise ValueError("the volume is read-only")
        frame, table = (
            ahead or backs[0],
            np.array([each.mapping for each in backs], np.float64).reshape(-1, len(Mapping._fields)),
        )
        blocks = _blocks(self.grid.shape, frame.axes)
        views = table, corrections, ahead is not None, frame.mapping

        def sweep_block(n: int) -> tuple[int, int]:
            memory = self._sums[n], self._scratch[n], self._margin, self._tiles[n]
            return sweep(voxels, voxel_weights, blocks[n], update, *views, *memory)

        return in_threads(sweep_block, range(len(blocks)))

    def _collect(
        self, frame: Frame, touched: list[tuple[int, int]], sums: Float32s | None = None, out: Float32s | None = None
    ) -> Float32s:
        image, rows = np.empty(frame.view.shape, np.float32) if out is None else out, np.array(touched)
        across, down, along = (float(self.grid.voxel_mm[2 - axis]) for axis in frame.axes)
        arguments = self._sums if sums is None else sums, rows, frame.mapping, (across, down, along), image
        pixel_split(lambda top, bottom: _collect(*arguments, top, bottom), image.shape)
        return image


def ray_lengths_mm(geometry: Geometry, grid: Grid) -> tuple[Float32s, ...]:
    """Through the whole grid, on each of a `CpuProjector`'s detectors."""
    return geometry.memo.call(_ray_lengths_mm, geometry, grid)


def _ray_lengths_mm(geometry: Geometry, grid: Grid) -> tuple[Float32s, ...]:
    projector, ones = CpuProjector(geometry, grid), np.ones(grid.shape[0], np.float32)
    return tuple(projector.forward_layers(ones, index) for index in range(len(geometry)))


def _checked(array: Float32s, shape: tuple[int, ...]) -> Float32s:
    """Kernels work on raw memory, so a wrong array must never reach them."""
    if array.shape != shape or array.dtype != np.float32 or not array.flags.c_contiguous:
        raise ValueError(f"expected a C-contiguous float32 array of shape {shape}, not {array.dtype} {array.shape}")
    return array


def _stride(count: int) -> int:
    """An odd number of cache lines, so that rows do not evict each other."""
    return (-(-count // CACHE_LINE_FLOATS) | 1) * CACHE_LINE_FLOATS


@cache
def _blocks(shape: tuple[int, int, int], axes: Axes) -> list[Block]:
    """Threads share the rows, which keeps their footprints apart, unless the slices have too few."""
    slices, rows, columns = (shape[axis] for axis in axes)
    across, down, along = ((shape[1] * shape[2], shape[2], 1)[axis] for axis in axes)
    if rows >= 4 * GROUP * thread_count():
        parts = [(0, slices, *share) for share in shares(rows, GROUP)]
    else:
        parts = [(*share, 0, rows) for share in shares(slices, 1 if along == 1 else TILE_SLICES)]
    band = max(_BAND_VOXELS // (1 if along == 1 else 4) // columns // GROUP, 8 if along == 1 else 3) * GROUP
    # A tile's slices get an odd stride too.
    band += along != 1
    return [Block(across, down, along, *part, columns, band, _stride(columns)) for part in parts]


@kernel
def _collect(
    sums: Float32s,
    touched: NDArray[np.intp],
    mapping: Mapping,
    voxel_mm: Triple,
    image: Float32s,
    top: int,
    bottom: int,
) -> None:
    """Empty the threads' sums into the image, times each ray's length through one slice."""
    across, down, along = voxel_mm
    reach = mapping.depth - mapping.source_depth
    sideways = ((mapping.left + 0.5 - mapping.source_column + np.arange(mapping.columns)) * along / reach) ** 2
    sideways32 = sideways.astype(np.float32)
    for row in range(top, bottom):
        line = image[row]
        line[:] = 0
        for thread in range(len(touched)):
            if touched[thread, 0] <= row < touched[thread, 1]:
                part = sums[thread, row * mapping.columns : (row + 1) * mapping.columns]
                for column in range(len(line)):
                    line[column] += part[column]
                    part[column] = 0
        rest = np.float32(across**2 + ((mapping.top + 0.5 - mapping.source_row + row) * down / reach) ** 2)
        for column in range(len(line)):
            line[column] *= np.sqrt(rest + sideways32[column])
