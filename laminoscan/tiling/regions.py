"""The part of each view that a tile's shadow falls on."""

from collections.abc import Sequence

import numpy as np

from laminoscan.geometry import Geometry
from laminoscan.ground.arrays import Float32s
from laminoscan.projector.cpu import CpuProjector
from laminoscan.projector.rectify import rectify
from laminoscan.scan.corrections.corrected import Corrected
from laminoscan.volume import Grid, Volume

_SPARE_VOXELS = _SPARE_PIXELS = 2
# Of the densest voxel. Where a ray meets less than this, it is shared out by its lengths alone.
_FAINTEST_SHARE = 0.01


class Regions:
    """Implements `Views`, on the smaller detectors of `geometry`.

    With an `overview` of the whole, each ray reads as if the whole were as dense along it as the tile is. Sharing it
    out by length then leaves the tile what arose there. A ray that stays within the tile is left as measured.
    """

    def __init__(self, scan: Corrected, geometry: Geometry, grid: Grid, overview: Volume | None = None) -> None:
        self._scan = scan
        self.geometry, self._corners = _cropped(geometry, grid)
        self._coarse = overview and CpuProjector(self.geometry, overview.grid)
        self._ratios = _density_ratios(self._coarse, overview, grid) if self._coarse and overview else ()

    def __len__(self) -> int:
        return len(self.geometry)

    def __getitem__(self, index: int) -> Float32s:
        (top, left), (rows, columns) = self._corners[index], self.geometry.detector_shape
        image = self._scan.region(index, slice(top, top + rows), slice(left, left + columns))
        if self._coarse:
            image *= np.nan_to_num(rectify(self._ratios[index], self._coarse.views[index], self.geometry[index]), nan=1)
        return image


def _cropped(geometry: Geometry, grid: Grid) -> tuple[Geometry, list[list[int]]]:
    """Detectors of one size that hold the grid's shadows, and the (row, column) at which each begins."""
    points_mm = grid.corners_mm + np.sign(grid.corners_mm - grid.centre_mm) * grid.voxel_mm * _SPARE_VOXELS
    whole = np.array(geometry.detector_shape)
    bounds = np.empty((2, len(geometry), 2))
    for index, view in enumerate(geometry):
        ahead = ((points_mm - view.source) @ view.to_pixel[2] > 0).all()
        shadow = view.shadow(points_mm) if ahead else np.array([(0, 0), whole])
        bounds[:, index] = np.floor(shadow.min(axis=0)) - _SPARE_PIXELS, np.ceil(shadow.max(axis=0)) + 1 + _SPARE_PIXELS
    firsts, ends = bounds.clip(0, whole).astype(int)
    size = (ends - firsts).max(axis=0).clip(1)
    firsts = np.minimum(firsts, whole - size)
    shifts = firsts + (size - whole) / 2
    source, centre, u, v = geometry.vectors.reshape(-1, 4, 3).swapaxes(0, 1)
    centre = centre + shifts[:, :1] * v + shifts[:, 1:] * u
    return Geometry(np.hstack([source, centre, u, v]), rows=size[0], columns=size[1]), firsts.tolist()


def _density_ratios(projector: CpuProjector, overview: Volume, tile: Grid) -> Sequence[Float32s]:
    """For each ray, its mean attenuation within the tile over that within the whole."""
    dense = overview.values.clip(0) + np.float32(max(_FAINTEST_SHARE * float(overview.values.max()), 1e-9))
    ones, inside = np.ones_like(dense), np.zeros_like(dense)
    inside[overview.grid.box_around(tile)] = 1
    volumes, ratios = (dense * inside, inside, dense, ones), []
    for index in range(len(projector.views)):
        own, own_mm, total, total_mm = (projector.forward(volume, index) for volume in volumes)
        divisor = own_mm * total
        ratios.append(np.divide(own * total_mm, divisor, out=np.ones_like(own), where=divisor > 0))
    return ratios
