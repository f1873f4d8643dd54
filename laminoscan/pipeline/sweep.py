"""One slice under a row of axis offsets, rolls or tilts, to choose among by eye."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from laminoscan._core.progress import OnProgress, Progress, ignore_progress
from laminoscan.errors import InputError
from laminoscan.geometry import Trajectory
from laminoscan.geometry.coverage import optics
from laminoscan.io.slices import widest_plane
from laminoscan.pipeline.calibration import quick_volume
from laminoscan.pipeline.prepare import open_corrected
from laminoscan.recipe import LoadedRecipe
from laminoscan.registration.scanner_fit import Effort, take_sample
from laminoscan.registration.scanner_parameters import OFFSET_U, ROLL, TILT, Parameter, parameters_of

SWEPT = {"offset": OFFSET_U, "roll": ROLL, "tilt": TILT}
STEPS, _WIDE_DEG = 9, 60
_EFFORT = Effort(most_views=90, most_voxels=2e6, stage="Reading projections")


@dataclass(frozen=True, eq=False)
class AlignmentSweep:
    parameter: Parameter
    trajectories: tuple[Trajectory, ...]
    layers: np.ndarray  # (step, slice, up, across)

    @property
    def values(self) -> list[float]:
        return [self.parameter.of(each) for each in self.trajectories]

    def label(self, step: int) -> str:
        return f"{self.values[step]:z.4g} {self.parameter.unit}"

    @property
    def telling_slice(self) -> int:
        """The one that the sweep changes most."""
        changes, rim = self._inner.std(0).mean((1, 2)), self.layers.shape[1] // 8
        return rim + int(changes[rim : len(changes) - rim].argmax())

    def greys(self, index: int) -> np.ndarray:
        """(step, row, column), in one window, with the first row on top."""
        low, high = np.quantile(self._inner[:, index], (0.001, 0.999))
        return np.interp(self.layers[:, index, ::-1], (low, max(high, low + 1e-12)), (0, 255)).astype(np.uint8)

    @property
    def _inner(self) -> np.ndarray:
        """What lies outside the volume piles up in its rim."""
        rows, columns = (slice(side // 8, side - side // 8) for side in self.layers.shape[2:])
        return self.layers[:, :, rows, columns]


def sweep(
    loaded: LoadedRecipe,
    scan_path: Path,
    what: str = "offset",
    middle: float | None = None,
    step: float | None = None,
    on_progress: OnProgress = ignore_progress,
) -> AlignmentSweep:
    """By default around the geometry's own value. `what` is a key of `SWEPT`."""
    loaded, parameter = loaded.for_scan(scan_path), SWEPT[what]
    given, grid, part = loaded.trajectory, loaded.grid, loaded.recipe.part
    if parameter not in parameters_of(given):
        raise InputError(f"{loaded.path}: a {given.kind} has no {what}. Sweep the offset or the roll.")
    middle, step = parameter.of(given) if middle is None else middle, parameter.reach / 5 if step is None else step
    if not (abs(middle) < 1e5 and 0 < step < 1e4):
        raise InputError("A sweep needs a number for its middle, and a step above 0. Correct them.")
    scan = open_corrected(loaded, scan_path)
    sample = take_sample(scan, given, scan.select, grid, part, _EFFORT, on_progress)
    trajectories = tuple(parameter.set_to(given, round(middle + (at - STEPS // 2) * step, 6)) for at in range(STEPS))
    # A wrong axis shows best across it, where the depth is sharp enough for that.
    is_round = given.kind == "swing" and optics(loaded.geometry).half_angle_deg > _WIDE_DEG
    layers, normal = [], 1 if is_round else widest_plane(grid).normal
    for done, each in enumerate(trajectories):
        on_progress(Progress("Sweeping", done, STEPS))
        layers.append(np.moveaxis(quick_volume(sample, each, grid, part).values, 2 - normal, 0))
    return AlignmentSweep(parameter, trajectories, np.array(layers))
