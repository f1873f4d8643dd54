"""How long a run will take, from the scan's opening to its sealed result."""

import math
from dataclasses import dataclass

from laminoscan._core.threads import thread_count
from laminoscan.io.selection import selected
from laminoscan.pipeline.plan import Plan
from laminoscan.recipe import LoadedRecipe
from laminoscan.reconstruction.sart import FEWEST_ITERATIONS
from laminoscan.reconstruction.speed import USUAL_RATE_A_THREAD, remembered_rate

# Seconds of one thread that works at the usual rate.
_A_PROJECTED_VOXEL, _A_FILTERED_VOXEL = 0.33e-9, 0.4e-9  # for each view
_A_VOXEL, _A_PIXEL, _A_MEASURED_COLUMN = 1.0e-7, 2.5e-8, 1.0e-4
_UNSHARED_S = 3.0  # loading the program, the checks and the reports
_MEMORY_BOUND_THREADS = 8
# The iterations that a volume usually needs to settle: with its voxels drawn to two levels, and without.
_SETTLING = {True: (8, 24), False: (FEWEST_ITERATIONS, 7)}


@dataclass(frozen=True)
class TimeEstimate:
    least_s: float
    most_s: float  # more than `least_s` where the iterations run until the volume settles
    measured: bool  # whether the rate is this machine's own

    def __str__(self) -> str:
        least, most = _roughly(self.least_s), _roughly(self.most_s)
        return f"about {least}" if least == most else f"{least} to {most}"


def estimate(loaded: LoadedRecipe, plan: Plan) -> TimeEstimate:
    """Of one scan, or one position, once the kernels have been compiled."""
    recipe, grid, pace = loaded.recipe, loaded.grid, plan.pace
    settings = recipe.reconstruction.resolved(recipe.part)
    count = len(selected(loaded.geometry, recipe.scan))
    windows = [grid.part(tile.window).voxel_count for tile in plan.tiles]
    searched = sum(windows) or grid.voxel_count
    computed = searched + 2 * max(windows, default=0)  # one tile is tried twice beforehand
    views, readings = count / pace.merged, 1 + computed / grid.voxel_count * bool(windows)
    rest_s = (
        _A_PIXEL * readings * count * math.prod(loaded.geometry.detector_shape)
        + (_A_VOXEL + _A_PROJECTED_VOXEL * views) * searched
        + _A_MEASURED_COLUMN * math.prod(grid.shape[1:]) * (recipe.part.faces == "measured")
    )
    an_update_s = computed * (2 * _A_PROJECTED_VOXEL + _A_FILTERED_VOXEL * bool(settings.filter.regulariser))
    measured = remembered_rate()
    threads = measured / USUAL_RATE_A_THREAD if measured else min(thread_count(), _MEMORY_BOUND_THREADS)

    def seconds(iterations: int) -> float:
        passes = max((iterations + 1) / pace.rounds, 1) if settings.algorithm.iterative else 0.5
        return _UNSHARED_S + (rest_s + passes * views * an_update_s) / threads

    least, most = (seconds(settings.iterations or usual) for usual in _SETTLING[bool(settings.two_levels)])
    return TimeEstimate(least, most, measured is not None)


def _roughly(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
