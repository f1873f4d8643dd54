"""The simultaneous algebraic reconstruction technique (Schorr 2013, sections 1.2.2.2 and 3.1.2)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from laminoscan.ground.arrays import Float32s
from laminoscan.ground.jit import kernel
from laminoscan.ground.progress import OnProgress, Progress
from laminoscan.ground.threads import pixel_split
from laminoscan.projector.protocol import Limits, Projector
from laminoscan.reconstruction.course import Course
from laminoscan.reconstruction.filters.choice import EVERY_VIEWS, due
from laminoscan.reconstruction.rays import Rays

RELAXATION = 0.6
_GOLDEN_SHARE = (3 - math.sqrt(5)) / 2


def scrambled(count: int) -> list[int]:
    """A fixed order in which each view lies far from the few before it."""
    return np.argsort(np.argsort(np.arange(count) * _GOLDEN_SHARE % 1)).tolist()


@dataclass(frozen=True)
class Schedule:
    iterations: int | None  # None: until the volume settles
    relaxation: float = RELAXATION
    smooth: Callable[[Float32s], None] | None = None
    smooth_every_views: int = EVERY_VIEWS
    momentum: float = 0.0  # share of each iteration's change that is repeated before the next
    stage: str = "Reconstructing"


def sart(
    volume: Float32s,
    projector: Projector,
    rays: Sequence[Rays],
    limits: Limits,
    schedule: Schedule,
    on_progress: OnProgress,
) -> list[float]:
    """Improve `volume` in place, and return each iteration's root mean square residual."""
    order = scrambled(len(rays))
    squares, counts = np.zeros(len(rays)), np.zeros(len(rays))
    course = Course(volume, limits, schedule.iterations, schedule.momentum)
    projected, done = None, 0
    while not course.finished:
        end = len(order) * (schedule.iterations or len(course.residuals) + 1)
        for index, following in zip(order, order[1:] + order[:1], strict=True):
            if projected is None:
                projected = projector.forward(volume, index)
            squares[index], counts[index] = _to_corrections(projected, rays[index], schedule.relaxation)
            done += 1
            smooth = schedule.smooth if due(done, end, schedule.smooth_every_views) else None
            disturbed = smooth or (following == order[0] and (schedule.momentum or done == end))
            projected = projector.update(volume, index, projected, limits, None if disturbed else following)
            if smooth:
                smooth(volume)
            residual = math.sqrt(squares.sum() / max(counts.sum(), 1))
            on_progress(Progress(schedule.stage, done, course.expected_iterations * len(order), residual, volume))
        course.end_iteration(residual)
    return course.residuals


def _to_corrections(projected: Float32s, rays: Rays, relaxation: float) -> tuple[float, float]:
    """In place. Returns the sum of the squared residuals, and their number."""

    def correct(top: int, bottom: int) -> tuple[float, float]:
        return _correct(projected[top:bottom], rays.targets[top:bottom], rays.gains[top:bottom], np.float32(relaxation))

    squares, counts = zip(*pixel_split(correct, projected.shape), strict=True)
    return sum(squares), sum(counts)


@kernel
def _correct(projected: Float32s, targets: Float32s, gains: Float32s, relaxation: np.float32) -> tuple[float, float]:
    squares, count = 0.0, 0.0
    for row in range(projected.shape[0]):
        row_squares, row_count = np.float32(0), np.float32(0)
        for column in range(projected.shape[1]):
            used = np.float32(gains[row, column] > 0)
            residual = (targets[row, column] - projected[row, column]) * used
            projected[row, column] = residual * gains[row, column] * relaxation
            row_squares += residual * residual
            row_count += used
        squares += float(row_squares)
        count += float(row_count)
    return squares, count
