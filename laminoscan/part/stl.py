"""From an STL file to a closed mesh whose faces look outwards."""

import io
import re
from pathlib import Path

import numpy as np

from laminoscan.errors import InputError
from laminoscan.geometry import Geometry
from laminoscan.ground.arrays import Floats
from laminoscan.ground.prepared import prepared
from laminoscan.ground.textfile import read_bytes, read_text
from laminoscan.part.mesh import Mesh
from laminoscan.part.winding import edge_numbers, wound_outwards
from laminoscan.volume import Grid

MM_PER_UNIT = {"centimetres": 10.0, "inches": 25.4, "metres": 1000.0, "micrometres": 0.001}
_MAX_BYTES = 300_000_000
_MAX_TRIANGLES = 2_000_000
_WELD_SHARE = 1e-7  # of the model's size: about what STL's 32-bit numbers resolve
_EXPORT_AGAIN = "Export it again as ASCII or binary STL."


@prepared
def read_model(path: Path) -> Mesh:
    corners = _read_corners(path)
    if len(corners) > 3 * _MAX_TRIANGLES:
        raise InputError(
            f"{path}: has {len(corners) // 3:,} triangles, and at most {_MAX_TRIANGLES:,} are read. "
            "Export it with a coarser tolerance; half a voxel is fine enough."
        )
    if not (np.abs(corners) < 1e12).all():
        raise InputError(f"{path}: holds a corner that is no finite number of mm. {_EXPORT_AGAIN}")
    mesh = _welded(corners)
    edges = edge_numbers(mesh.faces)
    loose = np.flatnonzero(np.bincount(edges)[edges] % 2)
    if loose.size:
        x, y, z = mesh.vertices_mm[mesh.faces.ravel()[loose[0]]]
        raise InputError(
            f"{path}: the model is open: {loose.size:,} edges lack a neighbour, one of them at ({x:g}, {y:g}, {z:g}). "
            "Export it as a closed (watertight) solid, or close the holes in a mesh editor."
        )
    return wound_outwards(mesh, path)


def check_scale(mesh: Mesh, grid: Grid, geometry: Geometry, path: Path) -> None:
    """Refuse a model that cannot be the part in this volume. Closer calls are left to the registration."""
    low, high = mesh.bounds_mm
    size, box = high - low, grid.size_mm
    reach = max(float(np.linalg.norm(view.centre - view.source)) for view in geometry)
    too_small = size.max() < box.max() / 20 or size.min() < min(grid.voxel_mm) / 10
    if too_small or size.min() > reach:
        suits = [unit for unit, mm in MM_PER_UNIT.items() if box.max() / 3 < size.max() * mm < box.max() * 30]
        guess = f", perhaps {' or '.join(suits)}" if suits else ""
        raise InputError(
            f"{path}: the model measures {_by(size)} mm, and the volume {_by(box)} mm. "
            f"It seems to be in the wrong unit{guess}. Export it in millimetres."
        )
    if (low >= grid.high_mm).any() or (high <= grid.low_mm).any():
        raise InputError(
            f"{path}: the model lies outside the volume: it measures {_by(size)} mm about "
            f"({', '.join(f'{value:.4g}' for value in (low + high) / 2)}). "
            "Export it in the part frame, with millimetres as the unit, or move the volume's centre_mm."
        )


def _by(size: Floats) -> str:
    return " x ".join(f"{value:.4g}" for value in size)


def _read_corners(path: Path) -> Floats:
    """(3 x triangles, 3)."""
    from trimesh.exchange import stl

    data = read_bytes(path, "model", _MAX_BYTES)
    promised = 84 + 50 * int.from_bytes(data[80:84], "little")
    if promised <= len(data) <= promised + 2:  # some programs end even a binary file with a line end
        # The header is free text, in any code page.
        loaded, facets = stl.load_stl_binary(io.BytesIO(bytes(80) + data[80:promised])), (promised - 84) // 50
        corners = np.asarray(loaded.get("vertices", ()), np.float64)
    else:
        try:
            text = read_text(path, "model", _MAX_BYTES).lower()
        except InputError:
            raise InputError(f"{path}: is no STL file, or is cut short. {_EXPORT_AGAIN}") from None
        # Not by trimesh, which takes words in a solid's name for keywords, and may stop silently at a bad number.
        numbers = re.findall(r"^[^\S\n]*vertex\s+(\S+)\s+(\S+)\s+(\S+)", text, re.MULTILINE)
        facets = len(re.findall(r"^[^\S\n]*facet\s", text, re.MULTILINE))
        try:
            corners = np.array(numbers, np.float64)
        except ValueError:
            raise InputError(
                f"{path}: is cut short, or holds a corner that is not three numbers with decimal points. "
                f"{_EXPORT_AGAIN}"
            ) from None
    if not facets:
        raise InputError(f"{path}: holds no triangles; it is empty, or no STL file. {_EXPORT_AGAIN}")
    if len(corners) != 3 * facets:
        raise InputError(f"{path}: is damaged: its {facets:,} triangles have {len(corners):,} corners. {_EXPORT_AGAIN}")
    return corners


def _welded(corners: Floats) -> Mesh:
    """STL repeats each corner for every triangle. Join them, and drop triangles that have no three corners."""
    tolerance = _WELD_SHARE * np.ptp(corners, axis=0).max()
    # Each coordinate is numbered by the gaps between its values; rounding would part close neighbours.
    numbers = np.zeros(len(corners), np.int64)
    for values in corners.T:
        levels, level = np.unique(values, return_inverse=True)
        groups = np.cumsum(np.diff(levels, prepend=levels[0]) > tolerance)
        _, first, numbers = np.unique(numbers * len(levels) + groups[level], return_index=True, return_inverse=True)
    faces = numbers.reshape(-1, 3).astype(np.int32)
    return Mesh(corners[first], faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)])
