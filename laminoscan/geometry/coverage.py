"""How many views see each voxel (Schorr 2013, section 2.2)."""

import numpy as np
from numpy.typing import NDArray

from laminoscan.geometry.views import Geometry
from laminoscan.ground.arrays import Floats
from laminoscan.ground.jit import kernel
from laminoscan.ground.prepared import prepared
from laminoscan.ground.threads import split
from laminoscan.volume import Grid

Counts = NDArray[np.uint16]


@prepared
def coverage(geometry: Geometry, grid: Grid) -> Counts:
    """(z, y, x): the views in which the voxel's centre lies between the source and a pixel, up to 65,535."""
    planes = np.empty((len(geometry), 5, 4))
    for in_index_space, view in zip(planes, geometry, strict=True):
        normals = np.vstack([view.beam_planes, -view.to_pixel[2]])
        in_index_space[:, :3] = normals * grid.voxel_mm
        in_index_space[:, 3] = normals @ (grid.position_mm((0, 0, 0)) - view.source)
        in_index_space[4, 3] += 1
    counts = np.empty(grid.shape, np.uint16)
    split(lambda start, stop: _count_views(planes, counts, start, stop), grid.shape[0] * grid.shape[1])
    return counts


@kernel
def _count_views(planes: Floats, counts: Counts, first_row: int, end_row: int) -> None:
    """A beam is convex, so it lights one run of each row: mark the runs' ends, and sum along the row."""
    _, ny, nx = counts.shape
    changes = np.zeros(nx + 1, np.int32)
    for row in range(first_row, end_row):
        z, y = row // ny, row % ny
        for view in range(len(planes)):
            low, high = 0.0, nx - 1.0
            for side in range(planes.shape[1]):
                slope = planes[view, side, 0]
                level = planes[view, side, 1] * y + planes[view, side, 2] * z + planes[view, side, 3]
                if slope > 0:
                    low = max(low, -level / slope)
                elif slope < 0:
                    high = min(high, -level / slope)
                elif level < 0:
                    high = -1.0
            if low <= high:
                changes[int(np.ceil(low))] += 1
                changes[int(high) + 1] -= 1
        seen = 0
        for x in range(nx):
            seen += changes[x]
            changes[x] = 0
            counts[z, y, x] = min(seen, 65_535)
