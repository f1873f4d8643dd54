"""Axis offset, roll, tilt and direction of motion, each with its uncertainty."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count

import numpy as np

from laminoscan.calibration.consistency import Consistency
from laminoscan.calibration.fitting import MOST_UNFORESEEN, Fit, refine, search
from laminoscan.calibration.parameters import AsUsed, Parameter, Probe, parameters_of, reversed_motion
from laminoscan.calibration.sample import Sample, grid_of, take_sample
from laminoscan.geometry import Trajectory
from laminoscan.ground.arrays import Views
from laminoscan.ground.progress import OnProgress, Progress, ignore_progress
from laminoscan.part import PartSettings
from laminoscan.reconstruction.reconstruct import reconstruct
from laminoscan.reconstruction.settings import ReconstructionSettings
from laminoscan.volume import Grid, Volume

_MOST_VIEWS = 90
_MOST_VOXELS = 2.2e6
_COARSEST_SIDE = 28
_ITERATIONS = 4
_STEPS = 4
# Voxels and interpolation leave errors that all views share, of up to this blur in binned pixels.
_SYSTEMATIC_PX = 0.04
# A direction wins if it leaves no more than this share of the other's misfit.
_CLEARLY_BETTER = 0.75
_NO_DETAIL = "the views show no detail that they agree on; scan a part with pores, holes or balls, and check distances"


@dataclass(frozen=True)
class Estimate:
    key: str  # as in the geometry file, or "direction", which is the sign of the step
    label: str
    before: float
    after: float
    uncertainty: float | None  # at 95 %
    determined: bool
    remark: str


@dataclass(frozen=True)
class Calibration:
    trajectory: Trajectory
    estimates: tuple[Estimate, ...]
    before: Volume
    after: Volume
    residual_before: float  # root mean square of the views' clear detail that no volume explains, as a share of it
    residual_after: float


def calibrate(
    views: Views,
    trajectory: Trajectory,
    grid: Grid,
    part: PartSettings = PartSettings(),
    *,
    as_used: AsUsed = lambda geometry: geometry,
    on_progress: OnProgress = ignore_progress,
) -> Calibration:
    """`as_used` maps a trajectory's geometry to that of `views`. What the scan cannot determine stays as given."""
    sample = take_sample(
        views,
        trajectory,
        as_used,
        grid,
        part,
        most_views=_MOST_VIEWS,
        most_voxels=_MOST_VOXELS,
        stage="Reading views",
        on_progress=on_progress,
    )
    levels = _coarse_to_fine(sample)
    steps, total = count(), (2 * len(levels) + 1) * _STEPS

    def on_step() -> None:
        on_progress(Progress("Calibrating", min(next(steps), total - 1), total))

    probe = Probe(trajectory, sample.chosen, grid)
    visible = probe.visible()
    start, found, direction = _direction(levels, trajectory, probe, list(visible), on_step)
    fit = _descend(levels[-1:], found, list(visible), on_step, searching=False)
    spreads = _uncertainties(fit, visible, sample)
    kept = [parameter for parameter in visible if spreads[parameter] <= parameter.reach / 3]
    if kept and kept != list(visible):
        # The others were fitted along with values that now go back.
        fit = _descend(levels[-1:], _with_values(start, fit.trajectory, kept), kept, on_step, searching=False)
    corrected = _with_values(start, fit.trajectory, kept)
    estimates = [_estimate(p, trajectory, corrected, spreads.get(p), p in kept) for p in parameters_of(trajectory)]
    before, after = (Consistency(sample, t, _ITERATIONS).misfit(t).share for t in (trajectory, corrected))
    pictures = [_picture(sample, t, grid, part) for t in (trajectory, corrected)]
    on_progress(Progress("Calibrating", total, total))
    return Calibration(corrected, (*estimates, *direction), pictures[0], pictures[1], before**0.5, after**0.5)


def _coarse_to_fine(sample: Sample) -> list[Sample]:
    levels = [sample]
    while min(max(levels[0].images[0].shape), max(levels[0].grid.shape)) >= 2 * _COARSEST_SIDE:
        levels.insert(0, levels[0].halved())
    return levels


def _descend(
    levels: list[Sample], start: Trajectory, fitted: list[Parameter], on_step: Callable[[], None], searching: bool
) -> Fit:
    for level in levels:
        consistency = Consistency(level, start, _ITERATIONS)
        misfit = consistency.misfit(start)
        if searching and misfit.share != 1:
            for parameter in fitted:
                on_step()
                misfit = search(consistency, misfit, parameter)
        fit = refine(consistency, misfit, fitted, _STEPS, on_step)
        if fit.misfit.unforeseen < MOST_UNFORESEEN:
            start, searching = fit.trajectory, False
    return fit


def _direction(
    levels: list[Sample], given: Trajectory, probe: Probe, fitted: list[Parameter], on_step: Callable[[], None]
) -> tuple[Trajectory, Trajectory, list[Estimate]]:
    """The trajectory in the better direction, the same roughly aligned, and the finding."""
    rough = levels[:-1] or levels
    ahead, other = _descend(rough, given, fitted, on_step, searching=True), reversed_motion(given)
    if other is None:
        return given, _trusted(ahead, given), []
    turned, determined = False, False
    if probe.blur_px(other) < 0.25 * rough[-1].factor:
        remark = "the other direction would only mirror the volume's depth; check a feature whose side is known"
    else:
        back = _descend(rough, other, fitted, on_step, searching=True)
        better, worse = sorted((ahead.misfit, back.misfit), key=lambda misfit: misfit.share)
        if better.unforeseen >= MOST_UNFORESEEN:
            remark = _NO_DETAIL
        elif better.share > _CLEARLY_BETTER * worse.share:
            remark = "both directions fit about as well, and the other mirrors the volume; check a known feature"
        else:
            turned, determined = better is back.misfit, True
            remark = "the scan ran the other way" if turned else "as given"
            ahead = back if turned else ahead
    sign = math.copysign(1, getattr(given, "step_mm", None) or getattr(given, "step_deg", 1))
    finding = Estimate("direction", "Direction of motion", sign, -sign if turned else sign, None, determined, remark)
    start = other if turned else given
    return start, _trusted(ahead, start), [finding]


def _trusted(fit: Fit, otherwise: Trajectory) -> Trajectory:
    return fit.trajectory if fit.misfit.unforeseen < MOST_UNFORESEEN else otherwise


def _uncertainties(fit: Fit, blurs_px: dict[Parameter, float], sample: Sample) -> dict[Parameter, float]:
    if fit.misfit.unforeseen >= MOST_UNFORESEEN:
        return dict.fromkeys(blurs_px, math.inf)
    shared = _SYSTEMATIC_PX * sample.factor / np.array(list(blurs_px.values()))
    return dict(zip(blurs_px, np.hypot(fit.scatter, shared).tolist(), strict=True))


def _with_values(trajectory: Trajectory, source: Trajectory, parameters: list[Parameter]) -> Trajectory:
    for parameter in parameters:
        trajectory = parameter.set_to(trajectory, round(parameter.of(source), 4))
    return trajectory


def _estimate(parameter: Parameter, old: Trajectory, new: Trajectory, spread: float | None, kept: bool) -> Estimate:
    before, after = parameter.of(old), parameter.of(new)
    if spread is None:
        remark = parameter.hidden
    elif kept:
        remark = "as given, within the uncertainty" if abs(after - before) <= spread else "corrected"
    elif math.isinf(spread):
        remark = _NO_DETAIL
    else:
        remark = f"this scan fixes it only to {spread:.2g} {parameter.unit}; use a part with more detail, spread widely"
    return Estimate(parameter.key, parameter.label, before, after, spread if kept else None, kept, remark)


def _picture(sample: Sample, trajectory: Trajectory, grid: Grid, part: PartSettings) -> Volume:
    settings = ReconstructionSettings.model_validate({"iterations": 2, "filter": {"kind": "none"}})
    plain = part.model_copy(update={"model": None, "single_material": False})
    small = grid_of(grid, max(sample.grid.voxel_mm))
    return reconstruct(sample.images, sample.geometry(trajectory), small, settings, plain, backend="cpu").volume
