"""One resolution at which a prior's shadows are compared with the views."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from laminoscan.geometry import Geometry, View
from laminoscan.geometry.pose import Pose
from laminoscan.ground.arrays import Float32s, Floats
from laminoscan.ground.threads import in_threads
from laminoscan.projector.cpu import CpuProjector
from laminoscan.projector.rectify import rectify
from laminoscan.volume import Grid, Volume
from laminoscan.volume.resample import resample

_NARROW_PIXELS, _WIDE_PIXELS = 3, 11
_LEAST_WHOLE_SHARE = 0.1


class Level:
    """Images here are stacks, (view, row, column), padded to one size."""

    def __init__(
        self, prior: Volume, geometry: Geometry, grid: Grid, views: Sequence[View], targets: Sequence[Float32s]
    ) -> None:
        """`targets` lie on `views`, and are NaN where they are unusable."""
        self.grid, self.voxel_mm = grid, max(grid.voxel_mm)
        rows, columns = geometry.detector_shape
        # One a view, so that threads share the views: each is too small to be worth splitting.
        self.projectors = [CpuProjector(Geometry([row], rows=rows, columns=columns), grid) for row in geometry.vectors]
        self.views = [projector.views[0] for projector in self.projectors]
        nx, ny, nz = np.minimum(np.ceil(prior.grid.size_mm / grid.voxel_mm - 1e-3), prior.grid.shape[::-1]).tolist()
        own = reshaped(prior.grid, (max(int(nz), 1), max(int(ny), 1), max(int(nx), 1)))
        self.prior = prior if own.shape == prior.grid.shape else Volume(resample(prior, own, beyond="nearest"), own)
        self.images = [rectify(*trio) for trio in zip(targets, views, self.views, strict=True)]
        self.targets = self._stacked(self.images, np.nan)
        self.measured = np.isfinite(self.targets) & (
            self.shadows(np.ones(grid.shape, np.float32)) > min(grid.voxel_mm) / 2
        )
        self.targets[~self.measured] = 0

    def moved(self, pose: Pose) -> Float32s:
        return resample(self.prior, self.grid, pose, beyond="nearest")

    def shadows(self, values: Float32s) -> Float32s:
        return self._stacked(in_threads(lambda projector: projector.forward(values, 0), self.projectors), 0)

    def band(self, pose: Pose, values: Float32s) -> "Band":
        """Leave out rays through material that goes on past the volume or the prior, as its shadow is not known."""
        x, y, _ = self.grid.axes_mm()
        points_mm = np.stack(np.broadcast_arrays(x, y[:, None], self.grid.centre_mm[2]), axis=-1)
        unknown = np.zeros(values.shape[1:], bool)
        for grid, points in ((self.grid, points_mm), (self.prior.grid, pose.undo(points_mm))):
            inset_mm = np.minimum(points - grid.low_mm, grid.high_mm - points)
            unknown |= (inset_mm < np.where(np.array(grid.shape[::-1]) > 2, grid.voxel_mm, -np.inf))[..., :2].any(-1)
        columns = values.sum(axis=0)
        unknown &= columns > 0.1 * np.median(columns[columns >= 0.01 * columns.max()]) if columns.max() > 0 else False
        walls = np.ascontiguousarray(np.broadcast_to(unknown, values.shape), np.float32)
        whole = self.measured & (self.shadows(walls) < 0.05 * self.voxel_mm)
        return Band(whole if whole.sum() > _LEAST_WHOLE_SHARE * self.measured.sum() else self.measured)

    def _stacked(self, images: Sequence[Float32s], padding: float) -> Float32s:
        stack = np.full((len(images), *np.max([image.shape for image in images], axis=0)), padding, np.float32)
        for layer, image in zip(stack, images, strict=True):
            layer[: image.shape[0], : image.shape[1]] = image
        return stack


class Band:
    """Keeps detail a few pixels wide, on some rays. Drift, scatter and the plate's own shadow are wider."""

    def __init__(self, used: NDArray[np.bool_]) -> None:
        self.used, self._mask = used, used.astype(np.float32)
        self._shares = [_boxed(self._mask, pixels)[used] for pixels in (_NARROW_PIXELS, _WIDE_PIXELS)]

    def __call__(self, stack: Float32s) -> Float32s:
        """One value for each used ray."""
        masked, (narrow, wide) = stack * self._mask, self._shares
        return _boxed(masked, _NARROW_PIXELS)[self.used] / narrow - _boxed(masked, _WIDE_PIXELS)[self.used] / wide


@dataclass(frozen=True, eq=False)
class Match:
    """The detail of the views and of the prior in one pose, ray by ray."""

    pose: Pose
    seen: Float32s
    expected: Float32s
    free: Floats  # (6, n): motions that the views do not determine; see `poses.refine`

    @property
    def unexplained(self) -> float:
        return 1 - likeness(self.seen, self.expected) ** 2


def likeness(seen: Float32s, expected: Float32s) -> float:
    """Their correlation, or 0 if that is negative."""
    return max(float(seen @ expected), 0) / max(math.sqrt(float(seen @ seen) * float(expected @ expected)), 1e-30)


def reshaped(grid: Grid, shape: tuple[int, int, int]) -> Grid:
    x, y, z = (grid.size_mm / shape[::-1]).tolist()
    return Grid(shape, (x, y, z), grid.centre_mm)


def _boxed(stack: Float32s, pixels: int) -> Float32s:
    from scipy import ndimage

    return ndimage.uniform_filter(stack, (1, pixels, pixels), mode="constant")
