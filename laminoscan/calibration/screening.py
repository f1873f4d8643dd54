"""The quick look at a scan's alignment that every run takes."""

from laminoscan.calibration.consistency import Consistency
from laminoscan.calibration.fitting import MOST_UNFORESEEN, refine, search
from laminoscan.calibration.parameters import AsUsed, Probe, reversed_motion
from laminoscan.calibration.sample import Effort, take_sample
from laminoscan.geometry import Trajectory
from laminoscan.ground.arrays import Views
from laminoscan.ground.progress import OnProgress, Progress, ignore_progress
from laminoscan.part import PartSettings
from laminoscan.volume import Grid

_STAGE = "Checking the alignment"
_EFFORT = Effort(most_views=16, most_voxels=120_000, stage=_STAGE)
_ITERATIONS = 2
_STEPS = 2
# Another direction, or another alignment, counts if it leaves no more than this share of the misfit.
_CLEARLY_BETTER, _BETTER = 0.8, 0.9
# Past this share of misfit, the right geometry may be too far off for steps to lead there.
_LOST = 0.2
_MOST_BLUR_VOXELS = 1.0
_CURE = "so defects may be blurred away; `laminoscan calibrate` corrects the geometry"


def screen(
    views: Views,
    trajectory: Trajectory,
    grid: Grid,
    part: PartSettings = PartSettings(),
    *,
    as_used: AsUsed = lambda geometry: geometry,
    on_progress: OnProgress = ignore_progress,
) -> tuple[str, ...]:
    """A sentence of doubt if the views clearly fit another geometry, and the difference blurs by over a voxel.

    Takes what `calibrate` takes, but fits only a few steps to a few views.
    """
    sample = take_sample(views, trajectory, as_used, grid, part, _EFFORT, on_progress)
    consistency = Consistency(sample, trajectory, _ITERATIONS)
    given = consistency.misfit(trajectory)
    if given.share == 1:  # no detail
        return ()
    probe, voxel_px = Probe(trajectory, sample.chosen, grid), max(min(grid.voxel_mm) / sample.pixel_mm, 1)
    parameters, done = list(probe.visible()), len(sample.images)
    start = search(consistency, given, parameters[0]) if parameters and given.share > _LOST else given
    best = refine(consistency, start, parameters, _STEPS, lambda: on_progress(Progress(_STAGE, done, done))).misfit
    other = reversed_motion(trajectory)
    if other and probe.blur_px(other) > _MOST_BLUR_VOXELS * voxel_px:
        back = Consistency(sample, other, _ITERATIONS).misfit(other)
        if back.unforeseen < MOST_UNFORESEEN and back.share < _CLEARLY_BETTER * best.share:
            return (f"the views fit the opposite direction of motion better than the geometry's, {_CURE}",)
    blur_voxels = probe.blur_px(best.trajectory) / voxel_px
    clear = best.unforeseen < MOST_UNFORESEEN and best.share < _BETTER * given.share
    if not clear or blur_voxels <= _MOST_BLUR_VOXELS:
        return ()
    return (f"the scanner is out of line with its geometry by about {blur_voxels:.1f} voxels or more, {_CURE}",)
