"""A plate that is wider than any volume."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from laminoscan.geometry import View
from laminoscan.ground.arrays import Float32s, Floats
from laminoscan.part.settings import PartSettings
from laminoscan.volume import Grid


@dataclass(frozen=True)
class Slab:
    """Implements `Shape`."""

    thickness_mm: float
    middle_mm: float = 0.0
    tilt_deg: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def of(cls, part: PartSettings) -> Self | None:
        return cls(part.thickness_mm, part.middle_mm, part.tilt_deg) if part.thickness_mm else None

    @property
    def normal(self) -> Floats:
        direction = np.array([*(-math.tan(math.radians(rise)) for rise in self.tilt_deg), 1])
        return direction / np.linalg.norm(direction)

    def occupancy(self, grid: Grid) -> Float32s:
        x, y, z = grid.axes_mm()
        slope_x, slope_y, _ = -self.normal / self.normal[2]
        middles = self.middle_mm + (slope_x * x if slope_x else 0) + (slope_y * y[:, None] if slope_y else 0)
        heights = np.subtract(z[:, None, None], middles, dtype=np.float32) / np.float32(grid.voxel_mm[2])
        half = np.float32(self.thickness_mm / 2 / self.normal[2] / grid.voxel_mm[2])
        np.subtract(half + 0.5, np.abs(heights, out=heights), out=heights)
        return heights.clip(0, min(2 * float(half), 1), out=heights).round(4, out=heights)

    def chords_mm(self, view: View) -> Float32s:
        columns, rows = np.arange(view.columns, dtype=np.float32), np.arange(view.rows, dtype=np.float32)[:, None]
        steps = view.to_ray / np.linalg.norm(view.centre - view.source)
        steps = np.vstack([steps, self.normal @ steps]).astype(np.float32)
        x, y, z, across = (u * columns + (v * rows + first) for u, v, first in steps)
        return np.float32(self.thickness_mm) * np.sqrt(x * x + y * y + z * z) / np.maximum(np.abs(across), 1e-6)
