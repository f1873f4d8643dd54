"""Some of a scan's views, binned, and a grid of matching voxels."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from laminoscan.calibration.parameters import AsUsed
from laminoscan.errors import InputError
from laminoscan.geometry import Geometry, Trajectory
from laminoscan.ground.arrays import Float32s, Floats, Views
from laminoscan.ground.progress import OnProgress, Progress
from laminoscan.ground.threads import in_threads, thread_count
from laminoscan.part import PartSettings
from laminoscan.volume import Grid

_FEWEST_PIXELS = 4
_MARGIN_SHARE = 0.1


class Effort(NamedTuple):
    most_views: int
    most_voxels: float
    stage: str  # what reading the views is called in the progress


@dataclass(frozen=True, eq=False)
class Sample:
    images: list[Float32s]
    chosen: AsUsed  # from a trajectory's geometry to that of these views, before their binning
    blocks: tuple[int, int]  # rows and columns to a pixel of `images`
    pixel_mm: float  # at the part, before binning
    box: Grid

    @property
    def factor(self) -> int:
        return max(self.blocks)

    @property
    def grid(self) -> Grid:
        return grid_of(self.box, self.factor * self.pixel_mm)

    def geometry(self, trajectory: Trajectory) -> Geometry:
        geometry = self.chosen(trajectory.geometry())
        (rows, columns), (down, across) = geometry.detector_shape, self.blocks
        source, centre, u, v = geometry.vectors.reshape(-1, 4, 3).swapaxes(0, 1)
        centre = centre - columns % across / 2 * u - rows % down / 2 * v
        vectors = np.hstack([source, centre, u * across, v * down])
        return Geometry(vectors, rows=rows // down, columns=columns // across)

    def halved(self) -> "Sample":
        down, across = _blocks(self.images[0].shape, 2)
        images = [_binned(image, (down, across)) for image in self.images]
        return replace(self, images=images, blocks=(self.blocks[0] * down, self.blocks[1] * across))


def take_sample(
    views: Views,
    trajectory: Trajectory,
    as_used: AsUsed,
    grid: Grid,
    part: PartSettings,
    effort: Effort,
    on_progress: OnProgress,
) -> Sample:
    """Evenly spaced views, binned no further than `effort` demands."""
    geometry = as_used(trajectory.geometry())
    if len(views) != len(geometry):
        raise InputError(f"There are {len(views)} views, but the geometry has {len(geometry)}. Give one for each.")
    count = min(effort.most_views, len(views))
    indices = ((np.arange(count) + 0.5) * len(views) / count).astype(int).tolist()
    middle = geometry[len(geometry) // 2]
    pixel_mm = float(np.linalg.norm(middle.u)) / abs(middle.magnification(grid.centre_mm))
    box, factor = _box(grid, part), max(round(min(grid.voxel_mm) / pixel_mm), 1)
    while grid_of(box, factor * pixel_mm).voxel_count > effort.most_voxels:
        factor += 1
    blocks = _blocks(geometry.detector_shape, factor)
    # A detector too small to be binned so far must not bring back the fine voxels.
    pixel_mm *= factor / max(blocks)
    images: list[Float32s] = []
    while batch := indices[len(images) : len(images) + 4 * thread_count()]:
        on_progress(Progress(effort.stage, len(images), count))
        images += in_threads(lambda index: _binned(np.asarray(views[index], np.float32), blocks), batch)

    def chosen(whole: Geometry) -> Geometry:
        used = as_used(whole)
        return Geometry(used.vectors[indices], rows=used.detector_shape[0], columns=used.detector_shape[1])

    return Sample(images, chosen, blocks, pixel_mm, box)


def grid_of(box: Grid, voxel_mm: float) -> Grid:
    nx, ny, nz = (max(math.ceil(size / voxel_mm - 1e-6), 2) for size in box.size_mm)
    return Grid((nz, ny, nx), (voxel_mm,) * 3, box.centre_mm)


def _box(grid: Grid, part: PartSettings) -> Grid:
    """The volume with a margin, and with the plate's whole depth: all that the rays meet must have a place."""
    low, high = grid.low_mm, grid.high_mm
    if part.thickness_mm:
        middles = part.middle_mm + grid.corners_mm[:, :2] @ np.tan(np.radians(part.tilt_deg))
        low[2] = min(low[2], middles.min() - part.thickness_mm / 2)
        high[2] = max(high[2], middles.max() + part.thickness_mm / 2)
    size: Floats = high - low
    x, y, z = (size + np.minimum(2 * _MARGIN_SHARE * size, size[2])).tolist()
    cx, cy, cz = ((low + high) / 2).tolist()
    return Grid((1, 1, 1), (x, y, z), (cx, cy, cz))


def _blocks(shape: tuple[int, ...], factor: int) -> tuple[int, int]:
    """An axis too short to bin, as on a line detector, keeps some pixels."""
    down, across = (max(min(factor, count // _FEWEST_PIXELS), 1) for count in shape)
    return down, across


def _binned(image: Float32s, blocks: tuple[int, int]) -> Float32s:
    """The mean of each block's measured pixels."""
    (down, across), rows, columns = blocks, image.shape[0] // blocks[0], image.shape[1] // blocks[1]
    cells = image[: rows * down, : columns * across].reshape(rows, down, columns, across)
    means = np.asarray(cells.sum(1).sum(2) / np.float32(down * across))
    row, column = np.nonzero(~np.isfinite(means))
    holed = cells[row, :, column]
    measured = np.isfinite(holed)
    with np.errstate(invalid="ignore"):
        means[row, column] = np.where(measured, holed, 0).sum((1, 2)) / measured.sum((1, 2))
    return means
