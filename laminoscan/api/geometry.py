"""The public geometry and volume; and a file's tables given as dicts, with messages that speak of no file."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import Field, PrivateAttr

from laminoscan import geometry as inner
from laminoscan._core.tomlfile import examine
from laminoscan.errors import InputError
from laminoscan.geometry import file
from laminoscan.geometry.view_files import checked_vectors
from laminoscan.recipe.contents import find_geometry

Table = Mapping[str, Any]
NO_FILE = Path("settings")  # stands where messages name the recipe

_HEADING = re.compile(r"\[(\[?)((?:volume|part|detection|board|rule|zone|reconstruction|scan|detector)(?:\.\w+)*)\]\]?")
_WORDING = {
    f"{NO_FILE}: ": "",
    "Put its keys below the line": "Give it as",
    "Add images of the open beam named flat*.tif": "Give images of the open beam as flats",
    "--backend auto or cpu": 'backend="auto" or "cpu"',
    "} in the recipe": "}",
    ", or the [[position]] entries that laminoscan check plans": "",
}

_VECTORS = Path("vectors")


def validated(model: Any, table: Table) -> Any:
    """Paths in `table` are relative to the working directory."""
    found, problems = examine(model, _plain(table), Path.cwd())
    if problems:
        raise InputError("\n".join(problem.message for problem in problems))
    return found


def _plain(value: Any) -> Any:
    """As TOML would give it. None leaves a key out."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(inner) for key, inner in value.items() if inner is not None}
    if isinstance(value, list | tuple | range):
        return [_plain(inner) for inner in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


@contextmanager
def worded_for_python() -> Iterator[None]:
    """Messages written for a recipe's [volume] then speak of volume={...}."""
    try:
        yield
    except InputError as error:
        text = _HEADING.sub(_as_argument, str(error))
        for written, meant in _WORDING.items():
            text = text.replace(written, meant)
        raise type(error)(text) from None


def _as_argument(heading: re.Match[str]) -> str:
    name, *inner = heading[2].split(".")
    value = "[{...}]" if heading[1] else "{...}"
    for key in reversed(inner):
        value = f'{{"{key}": {value}}}'
    return f"{name}={value}"


class _GivenVectors(inner.Vectors):
    """As a file of vectors, so that the check of alignment can shift and roll its detector."""

    file: Path = Field(_VECTORS, exclude=True)
    _given: inner.Geometry = PrivateAttr()

    def geometry(self) -> inner.Geometry:
        return self.detector._misaligned(self._given.vectors)


class Geometry:
    """Where the source and the detector stood in each view. Immutable; equal if vectors, rows and columns are.

    `vectors` is (views, 12) in mm, as ASTRA's `cone_vec`: x, y and z of the source S, the detector's centre D, the
    step u from column to column, and the step v from row to row. Pixel (r, c) has its centre at
    `D + (c - (columns - 1) / 2) u + (r - (rows - 1) / 2) v`. A plate lies in x and y.
    """

    def __init__(self, vectors: ArrayLike, *, rows: int, columns: int) -> None:
        array = vector_rows(vectors)
        with worded_for_python():
            trajectory = validated(_GivenVectors, {"detector": {"rows": rows, "columns": columns}})
        trajectory._given = inner.Geometry(array, rows=trajectory.detector.rows, columns=trajectory.detector.columns)
        checked_vectors(array, _VECTORS, None, None)
        self._loaded, self._views = file.LoadedGeometry(trajectory, (), (), {}), trajectory._given

    @classmethod
    def _of(cls, loaded: file.LoadedGeometry) -> "Geometry":
        made = cls.__new__(cls)
        made._loaded, made._views = loaded, loaded.trajectory.geometry()
        return made

    @classmethod
    def from_astra(cls, proj_geom: Mapping[str, Any]) -> "Geometry":
        """From ASTRA's projection geometry of type `cone_vec` or `cone`, with its lengths in mm."""
        kind = proj_geom.get("type") if isinstance(proj_geom, Mapping) else None
        if kind not in ("cone", "cone_vec"):
            raise InputError(
                f"The ASTRA geometry has the type {kind!r}. Give a projection geometry of type 'cone_vec' or 'cone'. "
                'For a parallel beam, give load_geometry a dict with "beam": "parallel".'
            )
        try:
            if kind == "cone":
                import astra

                proj_geom = astra.geom_2vec(proj_geom)
            return cls(proj_geom["Vectors"], rows=proj_geom["DetectorRowCount"], columns=proj_geom["DetectorColCount"])
        except KeyError as error:
            raise InputError(f"The ASTRA geometry lacks {error}. Make it with astra.create_proj_geom.") from None

    def to_astra(self) -> dict[str, Any]:
        """ASTRA's `cone_vec` projection geometry. ASTRA orders its projections (row, view, column)."""
        return self._views.to_astra()

    @property
    def vectors(self) -> NDArray[np.float64]:
        """(views, 12) in mm, read-only. Any offset and roll of the detector is in them."""
        return self._views.vectors

    @property
    def shape(self) -> tuple[int, int, int]:
        """(views, rows, columns): the shape that projections must have."""
        rows, columns = self._views.detector_shape
        return len(self._views), rows, columns

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Geometry) and self._views == other._views

    def __hash__(self) -> int:
        return hash(self._views)

    def __repr__(self) -> str:
        return repr(self._views)


def load_geometry(source: str | os.PathLike[str] | Mapping[str, Any]) -> Geometry:
    """From a shipped geometry's name, a geometry file, a scanner's own file, or a dict of a geometry file's keys."""
    if isinstance(source, Mapping):
        with worded_for_python():
            trajectory = validated(inner.Trajectory, {key: value for key, value in source.items() if key != "format"})
        return Geometry._of(file.LoadedGeometry(trajectory, (), (), {}))
    try:
        path = find_geometry(Path(), os.fspath(source))
    except InputError as error:
        raise InputError(str(error).partition("cannot be used. ")[2] or str(error)) from None
    return Geometry._of(file.load_geometry(path))


def vector_rows(vectors: Any) -> NDArray[np.float64]:
    try:
        array = np.asarray(vectors, np.float64)
    except (TypeError, ValueError):
        raise InputError("The vectors are no array of numbers. Give one row of 12 numbers for each view.") from None
    return array.reshape(-1, 12) if array.shape[1:] == (4, 3) else array


class Volume:
    """Attenuation on a grid of voxels. `inspect`, `reconstruct` and `read_volume` make one."""

    def __init__(self, _volume: inner.Volume, /) -> None:
        self._values, self._grid = _volume.values, _volume.grid
        self._thickness_mm = _volume.thickness_mm

    @property
    def values(self) -> NDArray[np.float32]:
        """(z, y, x) in 1/mm. Each coordinate grows with its index."""
        return self._values

    @property
    def thickness_mm(self) -> NDArray[np.float32] | None:
        """(y, x): the part's thickness along z. None unless its faces were measured."""
        return self._thickness_mm

    @property
    def voxel_mm(self) -> tuple[float, float, float]:
        """A voxel's edges along (x, y, z)."""
        return self._grid.voxel_mm

    @property
    def centre_mm(self) -> tuple[float, float, float]:
        """(x, y, z) of the volume's middle."""
        return self._grid.centre_mm

    @property
    def axes_mm(self) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.float64]]:
        """The voxels' centres along x, along y and along z."""
        return self._grid.axes_mm()

    def index(self, point_mm: ArrayLike) -> tuple[int, int, int]:
        """The (z, y, x) index of the voxel nearest to an (x, y, z) point, such as an indication's `centre_mm`."""
        z, y, x = np.clip(self._grid.index(point_mm).round(), 0, np.subtract(self._grid.shape, 1)).astype(int).tolist()
        return z, y, x

    def to_astra(self) -> dict[str, Any]:
        """ASTRA's volume geometry, in mm. `values` is in ASTRA's order as it is."""
        return self._grid.to_astra()

    def __repr__(self) -> str:
        return f"Volume(shape={self._grid.shape}, voxel_mm={self.voxel_mm}, centre_mm={self.centre_mm})"
