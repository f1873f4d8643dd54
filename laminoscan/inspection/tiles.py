"""Cheap summaries of a large (z, y, x) array: smoothing in place, halving, and statistics over tiles."""

import numpy as np
from numpy.typing import NDArray

from laminoscan.ground.arrays import Float32s, Floats
from laminoscan.ground.threads import in_threads, split

SMOOTHING_VARIANCE = 0.5  # of the weights 1/4, 1/2, 1/4, in voxels squared


def _smooth_first_axis(values: Float32s) -> None:
    pairs = values[1:] + values[:-1]
    values[0] *= 2
    values[0] += pairs[0]
    values[-1] *= 2
    values[-1] += pairs[-1]
    np.add(pairs[1:], pairs[:-1], out=values[1:-1])
    values *= 0.25


def smooth(values: Float32s) -> None:
    """Blur by 1/4, 1/2, 1/4 along each axis, in place. Faces mirror, so sums are kept."""

    def in_plane(z: int) -> None:
        for plane in (values[z], values[z].T):
            if len(plane) > 1:
                _smooth_first_axis(plane)

    def in_depth(start: int, stop: int) -> None:
        for y in range(start, stop):
            _smooth_first_axis(values[:, y])

    in_threads(in_plane, range(len(values)))
    if len(values) > 1:
        split(in_depth, values.shape[1])


def halved(values: Float32s) -> Float32s:
    """Means of 2 x 2 x 2 voxels. An odd axis repeats its last voxel."""
    nz, ny, nx = values.shape
    result = np.empty(((nz + 1) // 2, (ny + 1) // 2, (nx + 1) // 2), np.float32)

    def halve(z: int) -> None:
        plane = values[2 * z] + values[min(2 * z + 1, nz - 1)]
        if ny % 2 or nx % 2:
            plane = np.pad(plane, ((0, ny % 2), (0, nx % 2)), mode="edge")
        plane = plane[::2] + plane[1::2]
        result[z] = (plane[:, ::2] + plane[:, 1::2]) / 8

    in_threads(halve, range(len(result)))
    return result


def median_of_known(samples: Float32s) -> Floats:
    """Along the last axis, without NaNs; NaN if over three quarters are."""
    known = np.isfinite(samples).sum(-1, keepdims=True)
    middle = np.take_along_axis(np.sort(samples), known // 2, -1)
    return np.where(4 * known >= samples.shape[-1], middle, np.nan)[..., 0].astype(np.float64)


class Tiles:
    """Cuts each slice into near-square tiles, and samples each at up to 12 x 12 voxels."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        side = min(max(max(shape[1:]) // 16, 8), 32)
        self._picks, self._between = [], []
        for length in shape[1:]:
            count = max(round(length / side), 1)
            width = length / count
            across = min(int(width), 12)
            self._picks.append(((np.arange(count)[:, None] + (np.arange(across) + 0.5) / across) * width).astype(int))
            places = ((np.arange(length) + 0.5) / width - 0.5).clip(0, count - 1)
            self._between.append((places.astype(int), (places % 1).astype(np.float32)[:, None]))

    def samples(self, plane: Float32s, where: NDArray[np.bool_]) -> Float32s:
        """(tile row, tile column, sample) of one slice; NaN outside `where`."""
        rows, columns = self._picks
        picks = rows[:, None, :, None], columns[None, :, None, :]
        return np.where(where[picks], plane[picks], np.float32(np.nan)).reshape(len(rows), len(columns), -1)

    def medians(self, values: Float32s, where: NDArray[np.bool_]) -> Floats:
        """(z, tile row, tile column)."""
        return np.array(in_threads(lambda z: median_of_known(self.samples(values[z], where[z])), range(len(values))))

    def spread(self, by_tile: Floats) -> Float32s:
        """A slice, interpolated between its tiles' values."""
        plane = by_tile.astype(np.float32)
        for before, share in reversed(self._between):
            rows = np.ascontiguousarray(plane.T)
            plane = np.diff(rows, axis=0, append=rows[-1:])[before]
            plane *= share
            plane += rows[before]
        return plane
