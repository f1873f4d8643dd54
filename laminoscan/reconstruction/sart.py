"""The simultaneous algebraic reconstruction technique (Schorr 2013, sections 1.2.2.2 and 3.1.2)."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from laminoscan._core.arrays import Float32s
from laminoscan._core.jit import kernel
from laminoscan._core.progress import OnProgress, Progress
from laminoscan._core.sampling import scrambled
from laminoscan._core.threads import split
from laminoscan.projector.protocol import Correctable, Limits, Projector
from laminoscan.reconstruction.regularisers.regularisation import EVERY_VIEWS, due

FEWEST_ITERATIONS, MOST_ITERATIONS = 3, 60
# Past this, an iteration fits mostly noise.
_LEAST_GAIN = 0.02
# With momentum, voxels still change sides long after the residual has levelled off.
_MOST_FLIPS = 0.004

RELAXATION = 0.6
_SECONDS_BETWEEN_PICTURES = 2.0


@dataclass(frozen=True)
class Schedule:
    iterations: int | None  # None: until the volume settles
    relaxation: float = RELAXATION
    regularise: Callable[[Float32s], None] | None = None
    regularise_every_views: int = EVERY_VIEWS
    momentum: float = 0.0  # share of each iteration's change that is repeated before the next
    stage: str = "Reconstructing"
    rounds: int = 1  # iterations that share out one pass through the views
    first_round: int = 0
    fewest_iterations: int = FEWEST_ITERATIONS


def sart(
    volume: Float32s,
    projector: Projector,
    rays: Sequence[Correctable],
    limits: Limits,
    schedule: Schedule,
    on_progress: OnProgress,
    view_of: Sequence[int] | None = None,
) -> list[float]:
    """Minimise the sum over the views of (A x - b)' R (A x - b), with x within `limits`, one view at a time.

    b holds the rays' targets, and the diagonal R their gains: 1 over each ray's length. A view's update is
    x <- clip(x + relaxation G C A' R (b - A x)), where C is 1 over A's column sums and G holds the weights. A
    regulariser runs between the updates.

    `volume` is x, (z, y, x) in 1/mm, and is improved in place. Returns each iteration's root mean square residual.
    There is an update for each of `rays`. They are one a view, unless `view_of` names each one's view.
    With `rounds`, an iteration takes only that share of them, evenly spread, and the next goes on with others.
    """
    orders = np.array_split(scrambled(len(rays)), schedule.rounds)
    squares, counts = np.zeros((2, len(orders[0])))

    def order_of(iteration: int) -> list[int]:
        return list(orders[(schedule.first_round + iteration) % len(orders)].tolist())

    def updates(iterations: int) -> int:
        return sum(len(order_of(iteration)) for iteration in range(iterations))

    stopping = _StoppingCriterion(volume, limits, schedule)
    held = projector.hold(volume, limits)
    steps = held.steps(rays, view_of or range(len(rays)), schedule.relaxation)
    done, pictured = 0, time.monotonic()
    while not stopping.finished:
        iteration = len(stopping.residuals)
        order, end = order_of(iteration), updates(schedule.iterations or iteration + 1)
        expected = updates(stopping.expected_iterations)
        squares[len(order) :] = counts[len(order) :] = 0
        for first in range(0, len(order), steps.together):
            last = min(first + steps.together, len(order))
            is_due = any(due(done + n + 1, end, schedule.regularise_every_views) for n in range(last - first))
            regularise, done = schedule.regularise if is_due else None, done + last - first
            disturbed = regularise or (last == len(order) and (schedule.momentum or done == end))
            following = None if disturbed else order[last] if last < len(order) else order_of(iteration + 1)[0]
            squares[first:last], counts[first:last] = zip(*steps.take(order[first:last], following), strict=True)
            if regularise:
                held.fetch()
                regularise(volume)
                held.send()
            if time.monotonic() - pictured >= _SECONDS_BETWEEN_PICTURES:
                held.fetch()
                pictured = time.monotonic()
            residual = math.sqrt(squares.sum() / max(counts.sum(), 1))
            on_progress(Progress(schedule.stage, done, expected, residual, volume))
        if schedule.momentum:
            held.fetch()
        stopping.end_iteration(residual)
        if schedule.momentum and not stopping.finished:
            held.send()
    held.fetch()
    return stopping.residuals


class _StoppingCriterion:
    """Says when to stop, and applies the momentum between iterations, as both need the volume's last state."""

    def __init__(self, volume: Float32s, limits: Limits, schedule: Schedule) -> None:
        self._volume, self._limits = volume, limits
        self._iterations, self._momentum = schedule.iterations, schedule.momentum
        self._fewest = schedule.fewest_iterations
        self._before = volume.copy() if self._momentum else None
        self._flipped = 0
        self.residuals: list[float] = []
        self.finished = False

    @property
    def expected_iterations(self) -> int:
        """While one is under way."""
        return self._iterations or min(max(self._fewest, (len(self.residuals) + 1) * 5 // 4), MOST_ITERATIONS)

    def end_iteration(self, residual: float) -> None:
        self.residuals.append(residual)
        count = len(self.residuals)
        moving = self._before is not None and self._still_flipping(self._before)
        falling = count < self._fewest or residual < (1 - _LEAST_GAIN) * self.residuals[-2]
        self.finished = count >= (self._iterations or MOST_ITERATIONS) or not (self._iterations or moving or falling)
        if self._before is not None and not self.finished:
            limits, before = self._limits, self._before
            numbers = np.array([self._momentum, limits.low, limits.high], np.float32)
            split(lambda a, b: _extrapolate(self._volume[a:b].ravel(), before[a:b].ravel(), *numbers), len(before))

    def _still_flipping(self, before: Float32s) -> bool:
        """Whether the voxels that crossed the middle of the bounds are many, against all that ever did."""
        middle = (self._limits.low + self._limits.high) / 2
        flips = sum(np.count_nonzero((a > middle) != (b > middle)) for a, b in zip(self._volume, before, strict=True))
        self._flipped += int(flips)
        return bool(flips > _MOST_FLIPS * self._flipped)


@kernel
def _extrapolate(volume: Float32s, before: Float32s, momentum: np.float32, low: np.float32, high: np.float32) -> None:
    for index in range(len(volume)):
        value = volume[index]
        volume[index] = min(max(value + momentum * (value - before[index]), low), high)
        before[index] = value
