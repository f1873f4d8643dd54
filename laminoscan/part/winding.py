"""Turn the triangles of a closed mesh so that all of them face the air."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from laminoscan.errors import InputError
from laminoscan.ground.arrays import Floats
from laminoscan.part.mesh import Mesh
from laminoscan.part.raster import Faces

_PROBES_A_SHELL = 8


def edge_numbers(faces: Faces) -> NDArray[np.intp]:
    """For each side of each triangle in turn, the number of its edge."""
    starts, ends = faces.ravel().astype(np.int64), np.roll(faces, -1, axis=1).ravel().astype(np.int64)
    return np.unique(np.minimum(starts, ends) << 32 | np.maximum(starts, ends), return_inverse=True)[1]


def wound_outwards(mesh: Mesh, path: Path) -> Mesh:
    """A shell within another is a cavity, and one within a cavity is material again."""
    faces, shell = _consistent(mesh.faces)
    a, b, c = mesh.vertices_mm[faces.T] - mesh.vertices_mm.mean(axis=0)
    volumes = np.bincount(shell, (a * np.cross(b, c)).sum(axis=1)) / 6
    if np.abs(volumes).sum() <= 1e-12 * np.ptp(mesh.vertices_mm, axis=0).max() ** 3:
        raise InputError(f"{path}: the model encloses no volume. Export it as a closed solid, not as a surface.")
    order = np.argsort(shell, kind="stable")
    shells = np.split(mesh.vertices_mm[faces[order]], np.flatnonzero(np.diff(shell[order])) + 1)
    faces = _flipped(faces, ((volumes < 0) != _are_cavities(shells))[shell])
    if np.bincount(edge_numbers(faces), np.where(faces < np.roll(faces, -1, axis=1), 1, -1).ravel()).any():
        raise InputError(
            f"{path}: the model's faces cross or repeat, so that it has no clear inside. "
            "Unite its bodies into one closed solid, and export it again."
        )
    return Mesh(mesh.vertices_mm, faces)


def _flipped(faces: Faces, which: NDArray[np.bool_]) -> Faces:
    return np.ascontiguousarray(np.where(which[:, None], faces[:, ::-1], faces))


def _consistent(faces: Faces) -> tuple[Faces, NDArray[np.intp]]:
    """Faces that agree with their neighbours, and the number of the shell that each belongs to."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    count, edges = len(faces), edge_numbers(faces)
    if not count:
        return faces, edges
    paired = np.flatnonzero(np.bincount(edges)[edges] == 2)
    one, other = paired[np.argsort(edges[paired])].reshape(-1, 2).T
    # A face has a node as it is and one for its reverse. Nodes that agree are joined.
    clash = faces.ravel()[one] == faces.ravel()[other]
    starts = np.concatenate([one // 3, one // 3 + count])
    ends = np.concatenate([other // 3 + count * clash, other // 3 + count * ~clash])
    links = coo_array((np.ones(len(starts), bool), (starts, ends)), shape=(2 * count, 2 * count))
    kept, turned = connected_components(links, directed=False)[1].reshape(2, count)
    return _flipped(faces, turned < kept), np.unique(np.minimum(kept, turned), return_inverse=True)[1]


def _are_cavities(shells: list[Floats]) -> NDArray[np.bool_]:
    lows, highs = (np.array([extreme(shell, axis=(0, 1)) for shell in shells]) for extreme in (np.min, np.max))
    cavities = np.zeros(len(shells), bool)
    for inner, shell in enumerate(shells):
        probes = shell[:: -(-len(shell) // _PROBES_A_SHELL)].mean(axis=1)
        for outer in np.flatnonzero((lows < lows[inner]).all(axis=1) & (highs > highs[inner]).all(axis=1)):
            cavities[inner] ^= all(_encloses(shells[outer], probe) for probe in probes)
    return cavities


def _encloses(triangles: Floats, point: Floats) -> bool:
    """Whether the triangles' solid angles add up to a whole sphere."""
    rays = triangles - point
    a, b, c = (rays / np.maximum(np.linalg.norm(rays, axis=2, keepdims=True), 1e-300)).swapaxes(0, 1)
    halves = np.arctan2((a * np.cross(b, c)).sum(axis=1), 1 + (a * b + b * c + c * a).sum(axis=1))
    return bool(abs(halves.sum()) > 1.5 * np.pi)
