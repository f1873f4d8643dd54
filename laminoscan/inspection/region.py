"""Where defects are looked for."""

import math

import numpy as np
from numpy.typing import NDArray

from laminoscan.geometry import Geometry
from laminoscan.geometry.coverage import coverage
from laminoscan.volume import Grid

Core = tuple[slice, slice, slice]  # (z, y, x): the voxels that a tile answers for

EVERYTHING: Core = (slice(None), slice(None), slice(None))
MIN_SHARE_OF_BEST = 0.5
MIN_VIEWS = 5


def well_covered(counts: NDArray[np.uint16], views: int, best_count: int | None = None) -> NDArray[np.bool_]:
    """The voxels that enough of a scan's `views` saw, from the counts of `geometry.coverage`.

    Enough is half of what the best-seen voxel got, since in a long translation none is in every view. A box at the
    beam's fringe is held to a tenth of all views. For a tile, `best_count` is the whole volume's.
    """
    best = int(counts.max()) if best_count is None else best_count
    return counts >= math.ceil(max(MIN_SHARE_OF_BEST * best, views / 10, MIN_VIEWS))


def best_coverage(geometry: Geometry, grid: Grid) -> int:
    """The views of the best-seen voxel, from a coarse copy of a grid that may be too large for memory."""
    return int(coverage(geometry, grid.coarsened(128)).max())
