"""The simultaneous algebraic reconstruction technique (Schorr 2013, sections 1.2.2.2 and 3.1.2)."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from laminoscan.ground.arrays import Float32s
from laminoscan.ground.progress import OnProgress, Progress
from laminoscan.projector.protocol import Limits, Projector
from laminoscan.reconstruction.course import Course
from laminoscan.reconstruction.filters.choice import EVERY_VIEWS, due

RELAXATION = 0.6
_SECONDS_BETWEEN_PICTURES = 2.0
_GOLDEN_SHARE = (3 - math.sqrt(5)) / 2


def scrambled(count: int) -> list[int]:
    """A fixed order in which each view lies far from the few before it."""
    return np.argsort(np.argsort(np.arange(count) * _GOLDEN_SHARE % 1)).tolist()


class Correctable(Protocol):
    def to_corrections(self, projected: Float32s, relaxation: float) -> tuple[float, float]:
        """In place. Returns the sum of the squared residuals, and their number."""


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
    rays: Sequence[Correctable],
    limits: Limits,
    schedule: Schedule,
    on_progress: OnProgress,
    view_of: Sequence[int] | None = None,
) -> list[float]:
    """Improve `volume`, (z, y, x) in 1/mm, in place. Returns each iteration's root mean square residual.

    There is an update for each of `rays`. They are one a view, unless `view_of` names each one's view.
    """
    view_of = view_of or range(len(rays))
    order = scrambled(len(rays))
    squares, counts = np.zeros(len(rays)), np.zeros(len(rays))
    course = Course(volume, limits, schedule.iterations, schedule.momentum)
    held = projector.hold(volume, limits)
    projected, done, pictured = None, 0, time.monotonic()
    while not course.finished:
        end = len(order) * (schedule.iterations or len(course.residuals) + 1)
        for index, following in zip(order, order[1:] + order[:1], strict=True):
            if projected is None:
                projected = held.forward(view_of[index])
            squares[index], counts[index] = rays[index].to_corrections(projected, schedule.relaxation)
            done += 1
            smooth = schedule.smooth if due(done, end, schedule.smooth_every_views) else None
            disturbed = smooth or (following == order[0] and (schedule.momentum or done == end))
            projected = held.update(view_of[index], projected, None if disturbed else view_of[following])
            if smooth:
                held.fetch()
                smooth(volume)
                held.send()
            if time.monotonic() - pictured >= _SECONDS_BETWEEN_PICTURES:
                held.fetch()
                pictured = time.monotonic()
            residual = math.sqrt(squares.sum() / max(counts.sum(), 1))
            on_progress(Progress(schedule.stage, done, course.expected_iterations * len(order), residual, volume))
        if schedule.momentum:
            held.fetch()
        course.end_iteration(residual)
        if schedule.momentum and not course.finished:
            held.send()
    held.fetch()
    return course.residuals
