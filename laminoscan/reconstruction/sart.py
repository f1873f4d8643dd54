"""The simultaneous algebraic reconstruction technique (Schorr 2013, sections 1.2.2.2 and 3.1.2)."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from laminoscan.ground.arrays import Float32s
from laminoscan.ground.jit import kernel
from laminoscan.ground.progress import OnProgress, Progress
from laminoscan.ground.threads import pixel_split
from laminoscan.projector.protocol import Limits, Projector
from laminoscan.reconstruction.rays import Rays

_GOLDEN_SHARE = (3 - math.sqrt(5)) / 2


def scrambled(count: int) -> list[int]:
    """A fixed order in which each view lies far from the few before it."""
    return np.argsort(np.argsort(np.arange(count) * _GOLDEN_SHARE % 1)).tolist()


def sart(
    volume: Float32s,
    projector: Projector,
    rays: Sequence[Rays],
    *,
    iterations: int,
    relaxation: float,
    limits: Limits,
    smooth: Callable[[Float32s], None] | None,
    smooth_every_views: int,
    on_progress: OnProgress,
) -> list[float]:
    """Improve `volume` in place, and return each iteration's root mean square residual."""
    order = scrambled(len(rays))
    total = iterations * len(order)
    squares, counts, residuals = np.zeros(len(rays)), np.zeros(len(rays)), []
    projected = None
    for done in range(1, total + 1):
        index = order[(done - 1) % len(order)]
        if projected is None:
            projected = projector.forward(volume, index)
        squares[index], counts[index] = _to_corrections(projected, rays[index], relaxation)
        # The views have the last word: they restore what a filter took from small defects.
        filter_now = smooth if done % smooth_every_views == 0 and total - done >= smooth_every_views / 2 else None
        ahead = None if filter_now or done == total else order[done % len(order)]
        projected = projector.update(volume, index, projected, limits, ahead)
        if filter_now:
            filter_now(volume)
        residual = math.sqrt(squares.sum() / max(counts.sum(), 1))
        if done % len(order) == 0:
            residuals.append(residual)
        on_progress(Progress("Reconstructing", done, total, residual, volume))
    return residuals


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
