"""The sound part on the volume's grid, with the slack that its surfaces are allowed."""

import numpy as np
from scipy import ndimage

from laminoscan.ground.arrays import Float32s, Floats
from laminoscan.inspection.tiles import smooth
from laminoscan.part import Shape
from laminoscan.volume import Grid

SLACK_VOXELS = 2  # in a thickness: one for each face
_SKIN_EXCESS = 0.5  # a voxel of material over two of skin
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
        self.core = self.least > 0.99 * self.fullest
        # Weights press what lies just outside them into the part's skin.
        np.add(self.most, _SKIN_EXCESS, out=self.most, where=~self.core & (self.occupancy > 0))
        walls = ndimage.morphological_gradient(self.thickness, 7, mode="nearest") > SLACK_VOXELS
        self.walls = np.broadcast_to(walls, grid.shape[1:])  # columns at a step, an edge or a hole

    def searchable(self) -> Float32s:
        """The occupancy without ribs so thin that their absence lies within the slack."""
        near = self.least > 0.4 * self.fullest
        for _ in range(2):
            near = _extreme(near, np.maximum, (0, 1, 2))
        return self.occupancy * near

    def noise_gain(self, place: Floats, shape: tuple[int, int, int]) -> float:
        """In the air along the volume's edges the rays are short, so each voxel takes more of their noise."""
        if np.broadcast_to(self.occupancy, shape)[tuple(place.astype(int))] > 0:
            return 1.0
        to_faces = np.sort(np.minimum(place + 0.5, np.subtract(shape, place) - 0.5))
        return max(shape[0] / (2 * float(to_faces[:2].sum())), 1.0)

    def levelled(self, sums: Float32s, where: np.ndarray, attenuation: float) -> Float32s:
        """Columns' sums of the departure, less what each drawn thickness is off as a whole, within the slack."""
        slack = SLACK_VOXELS * attenuation
        offsets = sums.clip(-slack, slack)
        even = where & ~self.walls
        if even.any():
            steps = np.broadcast_to(np.rint(self.thickness / SLACK_VOXELS + 0.25).astype(int), sums.shape)
            for step in np.flatnonzero(np.bincount(steps[even])):
                own = even & (steps == step)
                near = offsets[own & (np.abs(sums) < 1.5 * slack)]
                offsets[own] = np.median(near) if near.size else 0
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
