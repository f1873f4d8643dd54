"""A solid or a mesh of one material, in its place."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from laminoscan.geometry import View
from laminoscan.ground.arrays import Float32s, Floats
from laminoscan.simulation.solids import Solid, line_integrals

if TYPE_CHECKING:
    from laminoscan.part.mesh import Mesh

_LATTICE = np.array([point for point in product(np.linspace(-1, 1, 7), repeat=3) if max(map(abs, point)) == 1])
_INSET = 1e-4  # of a body's size, so that bodies may touch
_MESH_PROBES = 200


@dataclass(frozen=True, eq=False)
class Body:
    name: str
    solid: Solid  # with an attenuation of 1; for a mesh, the box around it
    material: int  # its place in the part's list
    mesh: "Mesh | None" = None
    host: "Body | None" = None  # whose material it displaces
    defect: str | None = None

    @cached_property
    def bounds_mm(self) -> Floats:
        reach = np.abs(self.solid.half_axes_mm).sum(axis=1)
        return np.array([self.solid.centre_mm - reach, self.solid.centre_mm + reach])

    @cached_property
    def probes_mm(self) -> Floats:
        """Points that stand for the body: just below its surface, and deeper."""
        if self.mesh is None:
            surface = _LATTICE / self.solid.gauge(_LATTICE)[:, None]
            points = np.vstack([surface * (1 - _INSET), surface / 2, np.zeros(3)])
            return self.solid.centre_mm + points @ self.solid.half_axes_mm.T
        a, b, c = self.mesh.vertices_mm[self.mesh.faces[:: -(-len(self.mesh.faces) // _MESH_PROBES)].T]
        normals = np.cross(b - a, c - a)
        normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
        return (a + b + c) / 3 - _INSET * min(self.solid.size_mm) * normals

    def contains(self, points_mm: Floats) -> NDArray[np.bool_]:
        inside = self.solid.gauge((points_mm - self.solid.centre_mm) @ np.linalg.inv(self.solid.half_axes_mm).T) < 1
        if self.mesh is not None and inside.any():
            inside[inside] = _under_an_odd_count(self.mesh, points_mm[inside])
        return inside

    def chords_mm(self, view: View) -> Float32s:
        return line_integrals([self.solid], view) if self.mesh is None else self.mesh.chords_mm(view)

    def add_to(self, paths_mm: Float32s, chords_mm: Float32s | Floats) -> None:
        paths_mm[self.material] += chords_mm
        if self.host:
            paths_mm[self.host.material] -= chords_mm


def paths_mm(bodies: Sequence[Body], materials: int, view: View) -> Float32s:
    """(materials, rows, columns): the length of each ray in each material."""
    paths = np.zeros((materials, *view.shape), np.float32)
    for body in bodies:
        body.add_to(paths, body.chords_mm(view))
    return paths


def _under_an_odd_count(mesh: "Mesh", points_mm: Floats) -> list[bool]:
    """Whether an odd number of triangles lie above each point."""
    corners = mesh.vertices_mm[mesh.faces]
    # The nudge keeps round numbers off the edges.
    points_mm = points_mm + np.ptp(mesh.bounds_mm, axis=0) * (1.37e-9, 0.83e-9, 0)
    low, high = corners.min(axis=1), corners.max(axis=1)
    near = ((low <= points_mm.max(axis=0)) & (high >= points_mm.min(axis=0)))[:, :2].all(axis=1)
    corners, low, high = corners[near], low[near, :2], high[near, :2]
    answers = []
    for point in points_mm:
        x, y, z = (corners[((low <= point[:2]) & (high >= point[:2])).all(axis=1)] - point).T
        areas = np.roll(x, -1, axis=0) * np.roll(y, 1, axis=0) - np.roll(y, -1, axis=0) * np.roll(x, 1, axis=0)
        areas *= np.sign(areas.sum(axis=0))
        answers.append(bool(((areas > 0).all(axis=0) & ((areas * z).sum(axis=0) > 0)).sum() % 2))
    return answers
