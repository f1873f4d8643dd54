"""A part's drawing as a closed surface of triangles."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from laminoscan.geometry import View
from laminoscan.geometry.pose import Pose
from laminoscan.ground.arrays import Float32s, Floats
from laminoscan.ground.threads import pixel_split, split
from laminoscan.part import raster
from laminoscan.volume import Grid


@dataclass(frozen=True, eq=False)
class Mesh:
    """Implements `Shape`."""

    vertices_mm: Floats  # (vertices, 3)
    faces: raster.Faces  # (triangles, 3), anticlockwise as seen from the air

    @property
    def bounds_mm(self) -> Floats:
        """(2, 3): the least and the greatest x, y and z."""
        return np.array([self.vertices_mm.min(axis=0), self.vertices_mm.max(axis=0)])

    def moved(self, pose: Pose) -> "Mesh":
        return Mesh(pose.apply(self.vertices_mm), self.faces)

    def scaled(self, factor: float) -> "Mesh":
        return Mesh(self.vertices_mm * factor, self.faces)

    def grown(self, allowance_mm: float) -> "Mesh":
        """Each face moved outwards by a distance that is small beside the part's features."""
        return Mesh(self.vertices_mm + allowance_mm * self._outwards, self.faces) if allowance_mm else self

    @cached_property
    def _outwards(self) -> Floats:
        """For each vertex, the step that best moves all its faces out by 1."""
        a, b, c = self.vertices_mm[self.faces.T]
        normals = np.cross(b - a, c - a)
        normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
        terms = np.column_stack([normals, (normals[:, :, None] * normals[:, None]).reshape(-1, 9)])
        count, owners = len(self.vertices_mm), self.faces.ravel()
        sums = np.column_stack([np.bincount(owners, term.repeat(3), count) for term in terms.T])
        steps = np.linalg.solve(sums[:, 3:].reshape(-1, 3, 3) + 0.003 * np.eye(3), sums[:, :3, None])[..., 0]
        return np.asarray(steps, np.float64)

    def occupancy(self, grid: Grid) -> Float32s:
        z, y, x = grid.index(self.vertices_mm).T
        corners, heights = np.column_stack([x, y, np.ones_like(x)]), z + 0.5
        shares = np.zeros(grid.shape, np.float32)
        split(lambda top, end: raster.occupancy(corners, heights, self.faces, shares, top, end), grid.shape[1])
        return shares

    def chords_mm(self, view: View) -> Float32s:
        lengths = np.empty(view.shape, np.float32)
        frame = np.array(view.source, np.float64), view.to_pixel, view.to_ray.astype(np.float64)
        pixel_split(lambda top, end: raster.chords(self.vertices_mm, self.faces, *frame, lengths, top, end), view.shape)
        return lengths
