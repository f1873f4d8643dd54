"""The public geometry: vectors, with whatever else is known of the motion."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import Field, PrivateAttr

from laminoscan import geometry as inner
from laminoscan.api.tables import validated, worded_for_python
from laminoscan.errors import InputError
from laminoscan.geometry import file
from laminoscan.geometry.vector_file import checked_vectors
from laminoscan.recipe.finding import find_geometry

_VECTORS = Path("vectors")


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
