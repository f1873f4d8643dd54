"""Which filter runs, how hard, and when."""

from collections.abc import Callable

from laminoscan.ground.arrays import Float32s
from laminoscan.reconstruction.filters.diffusion import diffuse
from laminoscan.reconstruction.filters.median import median_filter
from laminoscan.reconstruction.filters.noise import noise_level
from laminoscan.reconstruction.filters.settings import FilterKind
from laminoscan.reconstruction.filters.variation import total_variation
from laminoscan.volume import Grid

EVERY_VIEWS = 20
_LAST_WORD_VIEWS = 8
_WEIGHT_PER_NOISE = 0.7
_EDGE_PER_NOISE = 1.0
_TIME = 0.66  # squared voxels; the most that three steps can do


def make_filter(kind: FilterKind, strength: float, grid: Grid) -> Callable[[Float32s], None] | None:
    """A filter that works in place on a C-contiguous float32 volume, and measures its noise at each pass."""
    if kind == "none":
        return None
    if kind == "median":
        return median_filter
    if kind == "diffusion":
        return lambda volume: diffuse(volume, _EDGE_PER_NOISE * noise_level(volume), strength * _TIME, grid.voxel_mm)
    return lambda volume: total_variation(volume, strength * _WEIGHT_PER_NOISE * noise_level(volume))


def due(done: int, total: int, every_views: int) -> bool:
    """Whether to filter after `done` of `total` updates.

    Passes are counted back from the end. The last few views restore what the filter took from small defects.
    """
    left = total - done - min(_LAST_WORD_VIEWS, (every_views + 1) // 2)
    return left >= 0 and left % every_views == 0
