"""The one path of all these methods: prepare each view, and back-project it."""

from collections.abc import Callable

import numpy as np

from laminoscan.geometry import View
from laminoscan.ground.arrays import Float32s, Floats
from laminoscan.ground.jit import kernel
from laminoscan.ground.progress import OnProgress, Progress
from laminoscan.ground.simd import aligned_zeros
from laminoscan.ground.threads import in_threads, thread_count
from laminoscan.projector.protocol import Projector


def back_project(projector: Projector, prepared: Callable[[int], Float32s], on_progress: OnProgress) -> Float32s:
    """Each voxel gets the sum of `prepared(index)` at its shadows, times (the volume's centre's distance / its own)^2.

    `prepared` gives an image on the detector of the projector's geometry, NaN where nothing was measured.
    """
    grid, count = projector.grid, len(projector.views)
    volume = aligned_zeros(grid.shape)

    def weighted(index: int) -> Float32s:
        # The adjoint spreads a pixel's value by a voxel's volume over its cone's cross-section; this undoes the rest.
        view = projector.views[index]
        distance_mm = float(np.linalg.norm(grid.centre_mm - view.source))
        image = projector.resample(index, prepared(index))
        scale = abs(np.linalg.det(view.to_ray)) / distance_mm / np.prod(grid.voxel_mm)
        _by_ray_length(image, view.to_ray / distance_mm, scale, -3, 0.0)
        return image

    for first in range(0, count, 2 * thread_count()):
        batch = range(first, min(first + 2 * thread_count(), count))
        for index, image in zip(batch, in_threads(weighted, batch), strict=True):
            projector.back(volume, index, image)
        on_progress(Progress("Back-projecting", batch.stop, count, None, volume))
    return volume


def times_secant(image: Float32s, view: View, power: int, scale: float = 1.0) -> Float32s:
    """In place: times `scale`, and a power of 1 / cos of each ray's angle to the detector's normal."""
    _by_ray_length(image, view.to_ray * np.linalg.norm(view.to_pixel[2]), scale, power, np.nan)
    return image


@kernel
def _by_ray_length(image: Float32s, to_ray: Floats, scale: float, power: int, unmeasured: float) -> None:
    """`power` is -3, -1 or 2."""
    ux, uy, uz = to_ray[:, 0].astype(np.float32)
    factor, blank = np.float32(scale), np.float32(unmeasured)
    for row in range(image.shape[0]):
        x0, y0, z0 = (to_ray[:, 1] * row + to_ray[:, 2]).astype(np.float32)
        for column in range(image.shape[1]):
            at, value = np.float32(np.int32(column)), image[row, column]
            square = (x0 + ux * at) ** 2 + (y0 + uy * at) ** 2 + (z0 + uz * at) ** 2
            weight = (
                square if power == 2 else np.float32(1) / (np.sqrt(square) * (square if power == -3 else np.float32(1)))
            )
            image[row, column] = value * factor * weight if value == value else blank
