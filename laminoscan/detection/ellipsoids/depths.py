"""How far an indication lies below the nearest surface."""

import math

import numpy as np
from numpy.typing import NDArray

from laminoscan._core.arrays import Floats
from laminoscan.detection.ellipsoids import THRESHOLDS
from laminoscan.findings import Indication
from laminoscan.geometry import Grid
from laminoscan.geometry.faces import Faces
from laminoscan.geometry.mesh import Mesh
from laminoscan.geometry.part import Shape
from laminoscan.geometry.slab import Slab


def nearest_surface(shape: Shape | None, points_mm: Floats) -> tuple[Floats, Floats] | None:
    """For (n, 3) points: (n,) distances in mm and (n, 3) unit directions. None if the surface is not known."""
    if isinstance(shape, Slab):
        heights = (points_mm - (0, 0, shape.middle_mm)) @ shape.normal
        return np.maximum(shape.thickness_mm / 2 - np.abs(heights), 0), np.tile(shape.normal, (len(points_mm), 1))
    if isinstance(shape, Faces):
        return _lengths_and_directions(np.array([_way_to_faces(shape, point) for point in points_mm]).reshape(-1, 3))
    if not isinstance(shape, Mesh):
        return None
    corners = np.asarray(shape.vertices_mm, np.float64)[shape.faces]
    middles = corners.mean(1)
    radii = np.linalg.norm(corners - middles[:, None], axis=2).max(1)
    squares, ways = (middles**2).sum(1), np.empty_like(points_mm)
    for way, point in zip(ways, points_mm, strict=True):
        apart = np.sqrt(np.maximum(squares - 2 * (middles @ point) + point @ point, 0))
        way[:] = _shortest_way(corners[apart - radii <= apart.min()] - point)
    return _lengths_and_directions(ways)


def _lengths_and_directions(ways: Floats) -> tuple[Floats, Floats]:
    distances = np.linalg.norm(ways, axis=1)
    return distances, ways / np.maximum(distances, 1e-12)[:, None]


def lie_inside(shape: Shape | None, grid: Grid, points_mm: Floats) -> NDArray[np.bool_]:
    """Whether each is too deep to be a face's roughness. Without a shape, the volume's faces stand in."""
    if shape is None or not (surface := nearest_surface(shape, points_mm)):
        depths = np.minimum(points_mm[:, 2] - grid.low_mm[2], grid.high_mm[2] - points_mm[:, 2])
    else:
        specks = (Grid((1, 1, 1), grid.voxel_mm, tuple(point)) for point in points_mm.tolist())
        depths = surface[0] * [shape.occupancy(speck).max() > 0.5 for speck in specks]
    return np.asarray(depths > THRESHOLDS.min_outline_depth_voxels * grid.voxel_mm[2])


def with_depths(indications: list[Indication], shape: Shape | None) -> list[Indication]:
    surface = nearest_surface(shape, np.array([each.centre_mm for each in indications]).reshape(-1, 3))
    if surface is None:
        return indications
    placed = []
    for indication, depth, direction in zip(indications, *surface, strict=True):
        along = np.array(indication.orientation or np.eye(3)) @ direction
        reach = np.linalg.norm(along * (indication.axes_mm or indication.extent_mm)) / 2
        figures = {"depth_mm": float(depth), "ligament_mm": float(max(depth - reach, 0))}
        if isinstance(shape, Faces) and indication.kind == "pore":
            taken_mm = _taken_up_mm(indication.diameter_mm, figures["ligament_mm"], shape.pitch_mm)
            figures["diameter_uncertainty_mm"] = math.hypot(indication.diameter_uncertainty_mm, taken_mm)
        placed.append(indication.model_copy(update=figures))
    return placed


def _taken_up_mm(diameter_mm: float, ligament_mm: float, pitch_mm: float) -> float:
    """How much of a pore's diameter a measured face may have drawn as a dent. A wider one passes better for a dent."""
    nearness = max(1 - ligament_mm / max(THRESHOLDS.rind_pitches * pitch_mm, diameter_mm / 3), 0)
    share_a_pitch, most = THRESHOLDS.rind_uncertainty_shares
    return nearness * min(share_a_pitch * diameter_mm / pitch_mm, most) * diameter_mm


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


def _way_to_faces(faces: Faces, point_mm: Floats) -> Floats:
    """To the nearest point of either face, which is no further off than the face straight above or below."""
    x, y, z = point_mm
    (bottom,), (top,) = faces.heights_mm(point_mm[:1], point_mm[1:2])
    if not bottom < z < top:
        return np.zeros(3)
    reach_mm = min(z - bottom, top - z)
    steps = np.linspace(-reach_mm, reach_mm, 2 * int(np.clip(2 * reach_mm / faces.pitch_mm, 8, 100)) + 1)
    rises = np.array(faces.heights_mm(x + steps, y + steps[:, None])) - z
    ways = np.stack(np.broadcast_arrays(steps, steps[:, None], rises), axis=-1).reshape(-1, 3)
    return np.asarray(ways[(ways**2).sum(1).argmin()])
