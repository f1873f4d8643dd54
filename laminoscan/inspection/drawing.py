"""The sound part on the volume's grid, with the slack that its surfaces are allowed."""

import numpy as np
from scipy import ndimage

from laminoscan.ground.arrays import Float32s
from laminoscan.inspection.tiles import smooth
from laminoscan.part import Shape
from laminoscan.volume import Grid

SLACK_VOXELS = 2  # in a thickness: one for each face
_THINNEST_VOXELS = 6  # slack in depth would leave nothing of a thinner sheet


class Drawing:
    """Arrays are (z, y, x) or (y, x). An axis along which the part does not change may have length 1."""

    def __init__(self, shape: Shape, grid: Grid) -> None:
        occupancy = shape.occupancy(grid)
        self.occupancy = np.broadcast_to(occupancy, np.broadcast_shapes(occupancy.shape, (grid.shape[0], 1, 1)))
        self.thickness: Float32s = self.occupancy.sum(0)  # in voxels
        self.fullest = float(occupancy.max())  # under 1 for a foil
        sheet = self.thickness.max() < _THINNEST_VOXELS
        # The least and the most that a voxel holds if the surface lies a voxel off and is blurred.
        self.least, self.most = (_moved(self.occupancy, pick, sheet) for pick in (np.minimum, np.maximum))
        walls = ndimage.morphological_gradient(self.thickness, 7, mode="nearest") > SLACK_VOXELS
        self.walls = np.broadcast_to(walls, grid.shape[1:])  # columns at a step, an edge or a hole

    def searchable(self) -> Float32s:
        """The occupancy without ribs so thin that their absence lies within the slack."""
        near = self.least > 0.4 * self.fullest
        for _ in range(2):
            near = _extreme(near, np.maximum, (0, 1, 2))
        return self.occupancy * near

    def levelled(self, sums: Float32s, where: np.ndarray, attenuation: float) -> Float32s:
        """Columns' sums of the departure, less what each drawn thickness is off as a whole, within the slack."""
        slack = SLACK_VOXELS * attenuation
        offsets = sums.clip(-slack, slack)
        even = where & ~self.walls
        if even.any():
            steps = np.broadcast_to(np.rint(self.thickness / SLACK_VOXELS + 0.25).astype(int), sums.shape)
            for step in np.flatnonzero(np.bincount(steps[even])):
                own = even & (steps == step)
                offsets[own] = np.median(offsets[own])
        return sums - offsets


def _moved(occupancy: Float32s, pick: np.ufunc, sheet: bool) -> Float32s:
    moved = _extreme(occupancy, pick, (1, 2) if sheet else (0, 1, 2))
    for layers in moved[:, None] if sheet else [moved]:
        smooth(layers)
    return moved


def _extreme(values: np.ndarray, pick: np.ufunc, axes: tuple[int, ...]) -> np.ndarray:
    """The least or the most of each voxel and its neighbours. Several times faster than SciPy's filters."""
    result = values.copy()
    for axis in axes:
        lines = np.moveaxis(result, axis, 0)
        if len(lines) > 1:
            pairs = pick(lines[1:], lines[:-1])
            lines[0], lines[-1] = pairs[0], pairs[-1]
            pick(pairs[1:], pairs[:-1], out=lines[1:-1])
    return result
