"""Gauss-Newton steps on what is left after reconstruction (variable projection)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from laminoscan.calibration.consistency import Consistency, Misfit
from laminoscan.calibration.parameters import Parameter, moved
from laminoscan.geometry import Trajectory
from laminoscan.ground.arrays import Floats

# Past this share of unforeseen detail, the views agree on nothing.
MOST_UNFORESEEN = 0.9
_SECTORS = 8
_STUDENT_95 = 2.365  # for one degree of freedom less than there are sectors
_PROBING_PX = 0.3
_SETTLED_PX = 0.02
_LONGEST_STEP_PX = 2.0


@dataclass(frozen=True, eq=False)
class Fit:
    misfit: Misfit
    scatter: Floats  # of each parameter at 95 %, from how the scan's sectors disagree, and any step left untaken

    @property
    def trajectory(self) -> Trajectory:
        return self.misfit.trajectory


def refine(
    consistency: Consistency, start: Misfit, parameters: Sequence[Parameter], steps: int, on_step: Callable[[], None]
) -> Fit:
    best, scatter = start, np.full(len(parameters), np.inf)
    if not parameters or start.share == 1:
        return Fit(best, scatter)
    units = np.array([_per_pixel(consistency, start.trajectory, parameter) for parameter in parameters])
    for _ in range(steps):
        on_step()
        step, scatter = _step(consistency, best, parameters, units)
        step *= _LONGEST_STEP_PX / max(np.abs(step).max(), _LONGEST_STEP_PX)
        origin = best
        # Noise and misalignment both overstate the curvature, so a longer step is often better.
        for stretch in (1, 2, 4, 8):
            tried = consistency.misfit(moved(origin.trajectory, parameters, stretch * step * units))
            if tried.share >= best.share:
                break
            best = tried
            if np.abs(step).max() < _SETTLED_PX or stretch * np.abs(step).max() >= _LONGEST_STEP_PX:
                break
        if best is origin or np.abs(step).max() < _SETTLED_PX:
            break
    return Fit(best, np.hypot(scatter, step) * units if steps else scatter)


def search(consistency: Consistency, start: Misfit, parameter: Parameter) -> Misfit:
    """The best of trials across a parameter's reach, for detail too fine to lead there step by step."""
    unit = _per_pixel(consistency, start.trajectory, parameter)
    count = min(int(1.2 * parameter.reach / unit), 8)
    shifts = [1.2 * parameter.reach * n / count for n in range(-count, count + 1) if n]
    trials = (consistency.misfit(moved(start.trajectory, [parameter], [shift])) for shift in shifts)
    return min(chain([start], trials), key=lambda trial: trial.share)


def _per_pixel(consistency: Consistency, trajectory: Trajectory, parameter: Parameter) -> float:
    """The change that moves the shadows by about a binned pixel."""
    sample = consistency.sample
    if parameter.unit == "px":
        whole, used = trajectory.geometry(), sample.geometry(trajectory)
        return float(np.linalg.norm(used[0].u) / np.linalg.norm(whole[0].u))
    return float(np.degrees(3 / min(max(sample.images[0].shape), max(sample.grid.shape))))


def _step(
    consistency: Consistency, misfit: Misfit, parameters: Sequence[Parameter], units: Floats
) -> tuple[Floats, Floats]:
    """The step and its scatter, in `units`."""
    slopes = []
    for parameter, unit in zip(parameters, units, strict=True):
        ahead, behind = (
            consistency.warped(moved(misfit.trajectory, [parameter], [sign * _PROBING_PX * unit])) for sign in (1, -1)
        )
        changes = [(a - b) / np.float32(2 * _PROBING_PX) for a, b in zip(ahead, behind, strict=True)]
        slopes.append(consistency.residuals(changes)[1])
    count = len(misfit.weights)
    curvature, pulls = np.zeros((len(units), len(units))), np.zeros((_SECTORS, len(units)))
    for index, weights in enumerate(misfit.weights):
        near = weights > 0
        rows = np.array([slope[index][near] for slope in slopes], np.float64)
        curvature += rows @ rows.T
        pulls[index * _SECTORS // count] -= rows @ misfit.residuals[index][near]
    if not (np.diag(curvature) > 0).all():
        return np.zeros(len(units)), np.full(len(units), np.inf)
    shares = np.linalg.solve(curvature + 1e-4 * np.diag(np.diag(curvature)), pulls.T)
    return shares.sum(axis=1), _STUDENT_95 * np.sqrt(_SECTORS) * shares.std(axis=1, ddof=1)
