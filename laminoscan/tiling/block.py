"""A grid's box as a shape."""

from dataclasses import dataclass

import numpy as np

from laminoscan.geometry import View
from laminoscan.ground.arrays import Float32s
from laminoscan.volume import Grid


@dataclass(frozen=True)
class Block:
    """Implements `Shape`, for grids that lie within `whole`."""

    whole: Grid

    def occupancy(self, grid: Grid) -> Float32s:
        return np.ones((1, 1, 1), np.float32)

    def chords_mm(self, view: View) -> Float32s:
        columns, rows = np.arange(view.columns), np.arange(view.rows)[:, None]
        enters, leaves, squares = np.zeros(view.shape), np.full(view.shape, np.inf), np.zeros(view.shape)
        faces = np.column_stack([self.whole.low_mm, self.whole.high_mm]) - view.source[:, None]
        for (u, v, first), (low, high) in zip(view.to_ray, faces, strict=True):
            step = u * columns + (v * rows + first)
            step[step == 0] = 1e-12
            np.maximum(enters, np.minimum(low / step, high / step), out=enters)
            np.minimum(leaves, np.maximum(low / step, high / step), out=leaves)
            squares += step * step
        return np.asarray((leaves - enters).clip(0) * np.sqrt(squares), np.float32)
