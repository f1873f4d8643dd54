"""How fast this machine reconstructs."""

import math
import platform
import time

import numpy as np

from laminoscan import __version__
from laminoscan._core.places import preference, remember
from laminoscan._core.threads import thread_count
from laminoscan.geometry import Clara, Detector, Geometry, Grid
from laminoscan.geometry.part import PartSettings
from laminoscan.prepared_scan import PreparedScan
from laminoscan.reconstruction.settings import ReconstructionSettings

_REMEMBERED = "rate"
USUAL_RATE_A_THREAD = 6e8  # what the trial gives on a core of 2020
_TRIAL_GRID = Grid((48, 256, 256), (0.1, 0.1, 0.1))
_TRIAL_ITERATIONS = 3


def measure_rate() -> tuple[float, str]:
    """Voxel updates a second over a whole default reconstruction, and the back end's name. The rate is remembered."""
    from laminoscan.reconstruction.reconstruct import reconstruct

    detector = Detector(columns=256, rows=256, pixel_mm=0.4)
    geometry = Clara(
        source_object_mm=120, source_detector_mm=480, detector=detector, tilt_deg=45, views=36, step_deg=10
    ).geometry()
    projections = np.random.default_rng(0).normal(0.5, 0.01, (len(geometry), 256, 256)).astype(np.float32)
    settings, part = ReconstructionSettings(iterations=_TRIAL_ITERATIONS), PartSettings(thickness_mm=4.8)
    # The first run compiles; the best of the others is the one least disturbed.
    seconds = []
    for grid in (_TRIAL_GRID.coarsened(32), _TRIAL_GRID, _TRIAL_GRID):
        started = time.perf_counter()
        backend = reconstruct(PreparedScan(projections, geometry, part), grid, settings).backend
        seconds.append(time.perf_counter() - started)
    rate = _updates(geometry, _TRIAL_GRID, _TRIAL_ITERATIONS) / min(seconds[1:])
    remember(_REMEMBERED, {"setup": _setup(), "rate": rate})
    return rate, backend


def _updates(geometry: Geometry, grid: Grid, iterations: int) -> int:
    """Preparing the rays costs about one iteration more."""
    return grid.voxel_count * len(geometry) * (iterations + 1)


def _setup() -> list[object]:
    """A user's state folder may follow them from one PC to another."""
    return [__version__, platform.node(), thread_count()]


def remembered_rate() -> float | None:
    found = preference(_REMEMBERED)
    rate = found.get("rate") if isinstance(found, dict) and found.get("setup") == _setup() else None
    return rate if isinstance(rate, float) and 1 <= rate < math.inf else None
