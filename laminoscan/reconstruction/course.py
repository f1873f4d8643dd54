"""What happens between SART's iterations: the stopping rule, and momentum."""

import numpy as np

from laminoscan.ground.arrays import Float32s
from laminoscan.ground.jit import kernel
from laminoscan.ground.threads import split
from laminoscan.projector.protocol import Limits

FEWEST_ITERATIONS, MOST_ITERATIONS = 3, 60
# Past this, an iteration fits mostly noise.
_LEAST_GAIN = 0.02
# With momentum, voxels still change sides long after the residual has levelled off.
_MOST_FLIPS = 0.004


class Course:
    def __init__(self, volume: Float32s, limits: Limits, iterations: int | None, momentum: float) -> None:
        self._volume, self._limits, self._iterations, self._momentum = volume, limits, iterations, momentum
        self._before = volume.copy() if momentum else None
        self._flipped = 0
        self.residuals: list[float] = []
        self.finished = False

    @property
    def expected_iterations(self) -> int:
        """While one is under way."""
        return self._iterations or min(max(FEWEST_ITERATIONS, (len(self.residuals) + 1) * 5 // 4), MOST_ITERATIONS)

    def end_iteration(self, residual: float) -> None:
        self.residuals.append(residual)
        count = len(self.residuals)
        moving = self._before is not None and self._still_flipping(self._before)
        falling = count < FEWEST_ITERATIONS or residual < (1 - _LEAST_GAIN) * self.residuals[-2]
        self.finished = count >= (self._iterations or MOST_ITERATIONS) or not (self._iterations or moving or falling)
        if self._before is not None and not self.finished:
            limits, before = self._limits, self._before
            numbers = np.array([self._momentum, limits.low, limits.high], np.float32)
            split(lambda a, b: _carry_on(self._volume[a:b].ravel(), before[a:b].ravel(), *numbers), len(before))

    def _still_flipping(self, before: Float32s) -> bool:
        """Whether the voxels that crossed the middle of the bounds are many, against all that ever did."""
        middle = (self._limits.low + self._limits.high) / 2
        flips = sum(np.count_nonzero((a > middle) != (b > middle)) for a, b in zip(self._volume, before, strict=True))
        self._flipped += int(flips)
        return bool(flips > _MOST_FLIPS * self._flipped)


@kernel
def _carry_on(volume: Float32s, before: Float32s, momentum: np.float32, low: np.float32, high: np.float32) -> None:
    for index in range(len(volume)):
        value = volume[index]
        volume[index] = min(max(value + momentum * (value - before[index]), low), high)
        before[index] = value
