"""Tomosynthesis, and the methods that filter each view along the source's motion."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from laminoscan.geometry import Geometry
from laminoscan.ground.arrays import Float32s, Views
from laminoscan.ground.progress import OnProgress
from laminoscan.projector.choice import Backend, make_projector
from laminoscan.projector.protocol import Projector
from laminoscan.projector.rectify import rectify
from laminoscan.reconstruction.one_pass.back_projection import back_project, times_secant
from laminoscan.reconstruction.one_pass.kernels import convolved, high_pass, mollified, ramp
from laminoscan.reconstruction.one_pass.motion import aligned, path_of, same_pixels
from laminoscan.volume import Grid

_Filter = Callable[[int, Float32s], Float32s]


def tomosynthesis(views: Views, projector: Projector, on_progress: OnProgress) -> Float32s:
    """The mean line integral through each voxel, over the volume's depth."""
    total = back_project(projector, lambda index: np.asarray(views[index]), on_progress)
    ones = np.full(np.shape(views[0]), projector.grid.size_mm[2], np.float32)
    seen = back_project(projector, lambda index: ones, on_progress)
    return np.divide(total, seen, out=total, where=seen > 0)


class AlongMotion:
    """Each view on a detector whose rows follow the source, ready for one of three filters.

    The images that `views` gives are changed in place.
    """

    def __init__(self, views: Views, geometry: Geometry, grid: Grid, backend: Backend) -> None:
        self._views, self._real, self._grid = views, geometry, grid
        self.path = path_of(geometry)
        self._aligned = aligned(geometry, self.path, grid)
        self.projector = make_projector(self._aligned, grid, backend)

    def ectomography(self, on_progress: OnProgress) -> Float32s:
        """What is wider than the volume is deep cannot be placed in depth, and is filtered out."""
        depth_mm = float(self._grid.size_mm.min())
        spectrum = high_pass(
            self._aligned.detector_shape[1], max(depth_mm / 4 / self._pixel_mm(len(self._real) // 2), 2)
        )
        spectrum /= np.float32(len(self._real) * depth_mm)
        return self._run(lambda index, image: convolved(image, spectrum), on_progress)

    def fdk(self, on_progress: OnProgress) -> Float32s:
        """Feldkamp, Davis and Kress. The path's own length weights each view, which serves a tilted axis too."""
        spectrum = ramp(self._aligned.detector_shape[1])

        def filtered(index: int, image: Float32s) -> Float32s:
            view = self._aligned[index]
            rows = convolved(times_secant(self._once(index, image), view, -1), spectrum)
            detector_mm = 1 / np.linalg.norm(view.to_pixel[2])
            scale = self.path.steps_mm[index] * detector_mm / np.linalg.norm(view.u) / self._distance_mm(index) ** 2
            return times_secant(rows, view, 2, float(scale))

        return self._run(filtered, on_progress)

    def approximate_inverse(self, mollifier_px: float, on_progress: OnProgress) -> Float32s:
        spectrum = lru_cache(4)(
            lambda down, across: mollified(self._aligned.detector_shape, (down, across), mollifier_px * across)
        )

        def filtered(index: int, image: Float32s) -> Float32s:
            view = self._aligned[index]
            down, across = (
                float(f"{np.linalg.norm(step) * np.linalg.norm(view.to_pixel[2]):.4g}") for step in (view.v, view.u)
            )
            # The kernel is for a full turn, which measures each line twice.
            scale = 2 * self.path.steps_mm[index] / self._distance_mm(index) ** 2
            return convolved(self._once(index, image), spectrum(down, across)) * np.float32(scale)

        return self._run(filtered, on_progress)

    def _run(self, filtered: _Filter, on_progress: OnProgress) -> Float32s:
        def prepared(index: int) -> Float32s:
            real, turned, image = self._real[index], self._aligned[index], self._views[index]
            return filtered(index, image if same_pixels(real, turned) else rectify(image, real, turned))

        return back_project(self.projector, prepared, on_progress)

    def _once(self, index: int, image: Float32s) -> Float32s:
        view = self._aligned[index]
        image *= self.path.shares(
            index, view.centre - view.source + (np.arange(view.columns)[:, None] - (view.columns - 1) / 2) * view.u
        )
        return image

    def _distance_mm(self, index: int) -> float:
        return float(np.linalg.norm(self._grid.centre_mm - self._aligned[index].source))

    def _pixel_mm(self, index: int) -> float:
        view = self._aligned[index]
        return float(np.linalg.norm(view.u)) / abs(view.magnification(self._grid.centre_mm))
