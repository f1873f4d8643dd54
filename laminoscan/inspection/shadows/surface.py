"""How far a defect lies below the sound part's nearest surface."""

import numpy as np

from laminoscan.ground.arrays import Floats
from laminoscan.part import Shape
from laminoscan.part.mesh import Mesh
from laminoscan.part.slab import Slab


def nearest_surface(shape: Shape | None, points_mm: Floats) -> tuple[Floats, Floats] | None:
    """Each point's distance in mm and the unit direction of it, or None if the surface is not known."""
    if isinstance(shape, Slab):
        heights = (points_mm - (0, 0, shape.middle_mm)) @ shape.normal
        return np.maximum(shape.thickness_mm / 2 - np.abs(heights), 0), np.tile(shape.normal, (len(points_mm), 1))
    if not isinstance(shape, Mesh):
        return None
    corners = np.asarray(shape.vertices_mm, np.float64)[shape.faces]
    middles = corners.mean(1)
    radii = np.linalg.norm(corners - middles[:, None], axis=2).max(1)
    squares, ways = (middles**2).sum(1), np.empty_like(points_mm)
    for way, point in zip(ways, points_mm, strict=True):
        apart = np.sqrt(np.maximum(squares - 2 * (middles @ point) + point @ point, 0))
        way[:] = _shortest_way(corners[apart - radii <= apart.min()] - point)
    distances = np.linalg.norm(ways, axis=1)
    return distances, ways / np.maximum(distances, 1e-12)[:, None]


def _shortest_way(corners: Floats) -> Floats:
    """The point of (triangles, 3, 3) that is nearest to the origin: on an edge, or within a face."""
    edges = np.roll(corners, -1, axis=1) - corners
    along = -(corners * edges).sum(2) / np.maximum((edges**2).sum(2), 1e-30)
    on_edges = corners + along.clip(0, 1)[..., None] * edges
    normals = np.cross(edges[:, 0], edges[:, 1])
    over = ((np.cross(corners, edges) * normals[:, None]).sum(2) > 0).all(1)
    normals = normals[over]
    on_faces = normals * ((corners[over, 0] * normals).sum(1) / (normals**2).sum(1))[:, None]
    points = np.concatenate([on_edges.reshape(-1, 3), on_faces])
    return np.asarray(points[(points**2).sum(1).argmin()])
