"""A plate that is wider than the volume (Schorr 2013, section 5.1)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from laminoscan.geometry import View
from laminoscan.ground.arrays import Float32s
from laminoscan.volume import Grid


@dataclass(frozen=True)
class Slab:
    thickness_mm: float

    def occupancy(self, grid: Grid) -> Float32s:
        """The share of each voxel that lies in the plate; broadcasts to (z, y, x)."""
        faces_mm = grid.low_mm[2] + grid.voxel_mm[2] * np.arange(grid.shape[0] + 1)
        inside_mm = np.diff(faces_mm.clip(-self.thickness_mm / 2, self.thickness_mm / 2))
        return (inside_mm / grid.voxel_mm[2]).round(6).astype(np.float32)[:, None, None]

    def chords_mm(self, view: View) -> Float32s:
        """(rows, columns): each ray's length in the plate."""
        x, y, z = _directions(view)
        return self.thickness_mm * np.sqrt(x * x + y * y + z * z) / np.abs(z)

    def crossed_within(self, grid: Grid, view: View) -> NDArray[np.bool_]:
        """(rows, columns): the rays that cross the plate without leaving the volume sideways."""
        *sideways, z = _directions(view)
        within = np.ones(view.shape, bool)
        for axis, step in enumerate(sideways):
            middle_mm = view.source[axis] - view.source[2] * step / z - grid.centre_mm[axis]
            within &= np.abs(middle_mm) + np.abs(step / z) * self.thickness_mm / 2 <= grid.size_mm[axis] / 2
        return within


def _directions(view: View) -> tuple[Float32s, Float32s, Float32s]:
    """x, y and z of each ray, of about unit length; z is never quite 0."""
    columns, rows = np.arange(view.columns, dtype=np.float32), np.arange(view.rows, dtype=np.float32)[:, None]
    steps = (view.to_ray / np.linalg.norm(view.centre - view.source)).astype(np.float32)
    x, y, z = (u * columns + (v * rows + first) for u, v, first in steps)
    return x, y, np.copysign(np.maximum(np.abs(z), np.float32(1e-6)), z)
