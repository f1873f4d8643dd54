"""Slices and slabs of a volume, read as they are needed. Axes are numbered x, y, z = 0, 1, 2."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple, Self, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from laminoscan._core.arrays import Float32s, Floats
from laminoscan.errors import InputError
from laminoscan.geometry import Grid
from laminoscan.io.volume_file import open_volume

if TYPE_CHECKING:
    import h5py

_OUTLIER_SIGMAS = 5.0  # noise passes this once in two million voxels
_BAND_VOXELS = 4_000_000  # of a slab, in memory at once
_Where = tuple[int | slice, ...]  # (z, y, x)


class SlicePlane(NamedTuple):
    across: int
    up: int
    normal: int


PLANES = (SlicePlane(0, 1, 2), SlicePlane(0, 2, 1), SlicePlane(1, 2, 0))


Blend = Literal["mean", "least", "greatest"]
Face = Literal["bottom", "top"]
BLENDS: tuple[Blend, ...] = get_args(Blend)
FACES: tuple[Face, ...] = get_args(Face)


class Stratum(NamedTuple):
    """What a slice is made of."""

    voxels: int = 1  # along its normal; an odd number
    blend: Blend = "mean"
    face: Face | None = None  # that an x-y slice follows

    def __str__(self) -> str:
        slab = [f"{self.blend} of {self.voxels}"] * (self.voxels > 1)
        return ", ".join(slab + [f"along the {self.face} face"] * bool(self.face))


@dataclass(frozen=True)
class Cut:
    """A picture's worth of one slice, in square pixels. The plane's axes point right and up."""

    plane: SlicePlane
    index: int  # of its middle layer; if it follows a face, counted from that face
    middle_mm: tuple[float, float]  # across, up
    pixel_mm: float
    pixels: tuple[int, int]  # width, height
    stratum: Stratum = Stratum()  # noqa: RUF009

    def place(self, points_mm: ArrayLike) -> Floats:
        """(column, row) of (x, y, z) points, from the top left corner; a pixel's centre ends in .5."""
        flat_mm = np.asarray(points_mm)[..., list(self.plane[:2])]
        return (flat_mm - self.middle_mm) / self.pixel_mm * (1, -1) + np.divide(self.pixels, 2)

    def point_mm(self, place: ArrayLike, grid: Grid) -> Floats:
        """(x, y, z) of a (column, row)."""
        point = grid.position_mm([self.index] * 3)
        offset = (np.asarray(place) - np.divide(self.pixels, 2)) * (1, -1)
        point[list(self.plane[:2])] = offset * self.pixel_mm + self.middle_mm
        return point


def nearest_voxel(grid: Grid, point_mm: ArrayLike) -> tuple[int, int, int]:
    """Its (z, y, x) indices."""
    z, y, x = np.clip(np.rint(grid.index(point_mm)), 0, np.subtract(grid.shape, 1)).astype(int).tolist()
    return z, y, x


def widest_plane(grid: Grid) -> SlicePlane:
    """The x-y plane, unless another shows far more of the volume, as in a fan beam's few rows."""
    return max(PLANES, key=lambda plane: (2 if plane.normal == 2 else 1) / grid.size_mm[plane.normal])


def cut_through(
    grid: Grid, plane: SlicePlane, point_mm: ArrayLike, middle_mm: ArrayLike, zoom: float, pixels: tuple[int, int]
) -> Cut:
    """At a zoom of 1 the slice just fits. It is centred as near to `middle_mm` as keeps the picture filled."""
    axes = list(plane[:2])
    size_mm, centre_mm = grid.size_mm[axes], np.take(grid.centre_mm, axes)
    pixel_mm = float(np.max(size_mm / pixels)) / zoom
    play_mm = np.maximum(size_mm - np.multiply(pixels, pixel_mm), 0) / 2
    across, up = np.clip(np.take(middle_mm, axes), centre_mm - play_mm, centre_mm + play_mm).tolist()
    return Cut(plane, nearest_voxel(grid, point_mm)[2 - plane.normal], (across, up), pixel_mm, pixels)


@dataclass(frozen=True, eq=False)
class Slices:
    read: Callable[[_Where], Float32s]
    grid: Grid
    sound_per_mm: float = 0.0
    noise_per_mm: float = math.inf
    faces_mm: Float32s | None = None  # (face, y, x): their z

    @classmethod
    def of_file(cls, path: Path, sound_per_mm: float = 0.0, noise_per_mm: float = math.inf) -> Self:
        """The file is open only during a read, so that Windows lets its folder be moved or deleted meanwhile."""
        with open_volume(path) as (_, grid):
            return cls(partial(_read_file, path, grid), grid, sound_per_mm, noise_per_mm)

    def value(self, point_mm: ArrayLike) -> float:
        return float(self.read(nearest_voxel(self.grid, point_mm)))

    def level_of(self, face: Face | None, point_mm: ArrayLike) -> int:
        """The slice in which a face lies under or over this point; 0 for no face."""
        _, row, column = nearest_voxel(self.grid, point_mm)
        return int(np.rint(self._levels(face, (row, column)))) if face else 0

    def picture(self, cut: Cut) -> Float32s:
        """(rows, columns), NaN outside the volume.

        A pixel shows the mean of its voxels, unless the one least like sound material stands out of the noise:
        then it shows that one, so that shrinking never averages a small defect away.
        """
        width, height = cut.pixels
        picture = np.full((height, width), np.nan, np.float32)
        (columns, lefts, right), (rows, bottoms, top) = self._spans(cut, 0), self._spans(cut, 1)
        if not (columns.size and rows.size):
            return picture
        is_flat = cut.stratum.voxels == 1 and not cut.stratum.face
        band = top if is_flat else max(_BAND_VOXELS // (right - lefts[0]) // self.grid.shape[2 - cut.plane.normal], 16)
        bands = (slice(start, min(start + band, top)) for start in range(bottoms[0], top, band))
        counts = np.outer(np.diff(bottoms, append=top).clip(1), np.diff(lefts, append=right).clip(1))
        with np.errstate(invalid="ignore", over="ignore"):
            values = np.vstack([self._blended(cut, slice(lefts[0], right), up) for up in bands])
            least, most, total = (
                join.reduceat(join.reduceat(values, lefts - lefts[0], axis=1), bottoms - bottoms[0], axis=0)
                for join in (np.minimum, np.maximum, np.add)
            )
            mean = total / counts
            oddest = np.where(most - self.sound_per_mm > self.sound_per_mm - least, most, least)
            shown = np.where(abs(oddest - mean) > _OUTLIER_SIGMAS * self.noise_per_mm, oddest, mean)
        picture[np.ix_(height - 1 - rows, columns)] = shown
        return picture

    def _blended(self, cut: Cut, across: slice, up: slice) -> Float32s:
        """A slab ends where the volume does."""
        (voxels, blend, face), normal = cut.stratum, cut.plane.normal
        last, half = self.grid.shape[2 - normal] - 1, voxels // 2

        def read(through: int | slice) -> Float32s:
            where = {normal: through, cut.plane.across: across, cut.plane.up: up}
            return self.read((where[2], where[1], where[0]))

        if face:
            middles = self._levels(face, (up, across)) + cut.index
            levels = np.add.outer(np.arange(-half, half + 1), middles).clip(0, last)
            below, first = levels.astype(np.intp), int(levels.min())
            block = read(slice(first, min(int(levels.max()) + 1, last) + 1))
            low, high = (np.take_along_axis(block, (below + step).clip(0, last) - first, 0) for step in (0, 1))
            layers = np.where(abs(middles - last / 2) <= (last + 1) / 2, low + (high - low) * (levels - below), np.nan)
        elif half:
            layers = np.moveaxis(read(slice(max(cut.index - half, 0), min(cut.index + half, last) + 1)), 2 - normal, 0)
        else:
            return read(cut.index)
        return np.asarray(layers.mean(0) if blend == "mean" else layers.min(0) if blend == "least" else layers.max(0))

    def _levels(self, face: Face, where: _Where) -> Floats:
        if self.faces_mm is None:
            raise InputError('The part\'s faces are not known. Give thickness_mm, or faces = "measured", under [part].')
        heights_mm = np.nan_to_num(self.faces_mm[FACES.index(face)][where], posinf=0, neginf=0)
        return np.asarray((heights_mm - self.grid.low_mm[2]) / self.grid.voxel_mm[2] - 0.5, np.float64)

    def _spans(self, cut: Cut, side: int) -> tuple[NDArray[np.intp], NDArray[np.intp], int]:
        """Along one side: the pixels that lie in the volume, the first voxel of each, and the end of the last."""
        axis, pixels = cut.plane[side], cut.pixels[side]
        count, voxel_mm = self.grid.shape[2 - axis], self.grid.voxel_mm[axis]
        edges_mm = cut.middle_mm[side] + (np.arange(pixels + 1) - pixels / 2) * cut.pixel_mm - self.grid.low_mm[axis]
        # Shrunk, a voxel goes to the pixel that holds its centre; enlarged, a pixel takes the voxel under its centre.
        edges = np.floor((edges_mm + min(cut.pixel_mm, voxel_mm) / 2) / voxel_mm).astype(np.intp)
        starts, stops = edges[:-1], np.maximum(edges[1:], edges[:-1] + 1)
        inside = np.flatnonzero((stops > 0) & (starts < count))
        return inside, starts[inside].clip(0), min(int(stops[-1]), count)


def _read_file(path: Path, known: Grid, where: _Where) -> Float32s:
    with open_volume(path) as (data, grid):
        if grid != known:
            raise InputError(f"{path}: was replaced while it was shown. Open the result again.")
        try:
            z, y, x = where
            if isinstance(z, int) and isinstance(y, slice) and isinstance(x, slice) and data.chunks:
                return _read_layer(data, z, y, x)
            return np.asarray(data[where], np.float32)
        except (OSError, MemoryError) as error:
            raise InputError(f"{path}: cannot read a slice ({error}). Restore it from a copy.") from None


def _read_layer(data: h5py.Dataset, z: int, rows: slice, columns: slice) -> Float32s:
    """Without a cache, HDF5 reads just this layer of each chunk; in strips one chunk wide, it does so in one piece."""
    import h5py

    file, width, access = data.file, data.chunks[2], h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
    access.set_chunk_cache(1, 0, 1.0)
    data.id.close()
    data = h5py.Dataset(h5py.h5d.open(file.id, b"volume", access), readonly=True)
    lefts = range(columns.start // width * width, columns.stop, width)
    layer = np.concatenate([data[z, rows, left : left + width] for left in lefts], axis=1)
    return np.asarray(layer[:, columns.start - lefts[0] : columns.stop - lefts[0]], np.float32)
