"""What a geometry can see and resolve: the views of each voxel (Schorr 2013, section 2.2), optics and field of view."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from laminoscan._core.arrays import Floats, Triple
from laminoscan._core.jit import kernel
from laminoscan._core.sampling import evenly_spaced
from laminoscan._core.threads import split
from laminoscan.errors import InputError
from laminoscan.geometry.grid import Grid
from laminoscan.geometry.views import Geometry, View

Counts = NDArray[np.uint16]

_MOST_VIEWS = 120
_CELLS = 161


@dataclass(frozen=True)
class Optics:
    magnification: float
    pixel_mm: float  # at the part
    half_angle_deg: float  # half of the widest angle between two rays through the point
    depth_resolution_mm: float  # infinite if all those rays are alike


@dataclass(frozen=True, eq=False)
class FieldOfView:
    shares: Floats  # (y, x) around the origin: the share of all views that see each place
    map_mm: float  # the edge of that square
    size_mm: tuple[float, float]  # along x and y, of what at least half as many views see as the best place


def coverage(geometry: Geometry, grid: Grid) -> Counts:
    """(z, y, x): the views in which the voxel's centre lies between the source and a pixel, up to 65,535."""
    return geometry.memo.call(_coverage, geometry, grid)


def thinned(geometry: Geometry, most_views: int = _MOST_VIEWS) -> Geometry:
    """Evenly chosen views, with the first and the last."""
    return geometry.subset(evenly_spaced(len(geometry), most_views))


def optics(geometry: Geometry, point_mm: Triple = (0.0, 0.0, 0.0)) -> Optics:
    """At one point, from the views that see it.

    Rays within a half angle h reach depth frequencies of sin(h) times the detector's, hence the depth resolution.
    """
    views = [view for view in thinned(geometry) if _sees(view, point_mm)]
    if not views:
        raise InputError(f"No view sees the point {list(point_mm)} mm. Check the detector's offset and the motion.")
    magnifications = np.array([view.magnification(point_mm) for view in views])
    pixel_mm = float(np.median([np.linalg.norm(view.u) for view in views] / magnifications))
    rays = np.array([point_mm - view.source for view in views])
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    sine = min(float(np.linalg.norm(rays[:, None] - rays, axis=2).max()) / 2, 1.0)
    depth_mm = pixel_mm / sine if sine > 1e-9 else math.inf
    return Optics(float(np.median(magnifications)), pixel_mm, math.degrees(math.asin(sine)), depth_mm)


def field_of_view(geometry: Geometry) -> FieldOfView:
    views = thinned(geometry)
    # Oblique beams and long travels light far more than a detector's width, so look wide, and then close in.
    map_mm = 16 * optics(views).pixel_mm * max(views.detector_shape)
    return _field(views, 1.5 * max(*_field(views, map_mm).size_mm, map_mm / _CELLS))


def _coverage(geometry: Geometry, grid: Grid) -> Counts:
    planes = np.empty((len(geometry), 5, 4))
    for in_index_space, view in zip(planes, geometry, strict=True):
        normals = np.vstack([view.beam_planes, -view.to_pixel[2]])
        in_index_space[:, :3] = normals * grid.voxel_mm
        in_index_space[:, 3] = normals @ (grid.position_mm((0, 0, 0)) - view.source)
        in_index_space[4, 3] += 1
    counts = np.empty(grid.shape, np.uint16)
    sides = np.ascontiguousarray(planes.transpose(1, 2, 0))
    split(lambda start, stop: _count_views(sides, counts, start, stop), grid.shape[0] * grid.shape[1])
    return counts


@kernel
def _count_views(sides: Floats, counts: Counts, first_row: int, end_row: int) -> None:
    """A beam is convex, so it lights one run of each row: mark the runs' ends, and sum along the row."""
    _, ny, nx = counts.shape
    views, changes = sides.shape[2], np.zeros(nx + 1, np.int32)
    lows, highs = np.empty(views), np.empty(views)
    for row in range(first_row, end_row):
        z, y = row // ny, row % ny
        lows[:], highs[:] = 0.0, nx - 1.0
        for side in range(len(sides)):
            slopes, by_y, by_z, levels = sides[side, 0], sides[side, 1], sides[side, 2], sides[side, 3]
            for view in range(views):
                slope, level = slopes[view], by_y[view] * y + by_z[view] * z + levels[view]
                edge, low, high = -level / slope, lows[view], highs[view]
                lows[view] = edge if (slope > 0) & (edge > low) else low
                high = edge if (slope < 0) & (edge < high) else high
                highs[view] = -1.0 if (slope == 0) & (level < 0) else high
        for view in range(views):
            if lows[view] <= highs[view]:
                changes[int(np.ceil(lows[view]))] += 1
                changes[int(highs[view]) + 1] -= 1
        seen = 0
        for x in range(nx):
            seen += changes[x]
            changes[x] = 0
            counts[z, y, x] = min(seen, 65_535)


def _sees(view: View, point_mm: Triple) -> bool:
    return bool((view.beam_planes @ (point_mm - view.source) >= 0).all())


def _field(geometry: Geometry, map_mm: float) -> FieldOfView:
    cell_mm = map_mm / _CELLS
    counts = coverage(geometry, Grid((1, _CELLS, _CELLS), (cell_mm,) * 3))[0]
    seen = 2 * counts.astype(int) >= max(counts.max(), 1)
    width, height = (float(np.count_nonzero(seen.any(axis)) * cell_mm) for axis in (0, 1))
    return FieldOfView(counts / len(geometry), map_mm, (width, height))
