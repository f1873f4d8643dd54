"""Views as ASTRA's `cone_vec` rows: source, detector centre, column step and row step, in mm."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from laminoscan._core.arrays import Floats
from laminoscan._core.memo import NO_MEMO, Memo
from laminoscan.errors import InputError

MAX_VIEWS = 100_000
MAX_PIXELS_A_SIDE = 65_536


@dataclass(frozen=True, eq=False)
class View:
    """A point source and a flat detector. Pixel (r, c) lies at `first_pixel + c u + r v`."""

    source: Floats
    centre: Floats
    u: Floats
    v: Floats
    rows: int
    columns: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.columns

    @property
    def first_pixel(self) -> Floats:
        return self.centre - (self.columns - 1) / 2 * self.u - (self.rows - 1) / 2 * self.v

    @cached_property
    def to_ray(self) -> Floats:
        """3 x 3: (column, row, 1) to the vector from the source to that pixel."""
        return np.column_stack([self.u, self.v, self.first_pixel - self.source])

    @cached_property
    def to_pixel(self) -> Floats:
        """3 x 3: a vector from the source to (w column, w row, w); w is 1 on the detector and 0 at the source."""
        return np.asarray(np.linalg.inv(self.to_ray), np.float64)

    @property
    def camera(self) -> Floats:
        """3 x 4: a point (x, y, z, 1) to (w column, w row, w)."""
        return np.column_stack([self.to_pixel, -self.to_pixel @ self.source])

    def camera_over(self, first_mm: tuple[float, float], pitch_mm: float) -> Floats:
        """As `camera`, for (column, row, z, 1) of a map that begins at this x and y."""
        (x, y), steps = first_mm, self.to_pixel * (pitch_mm, pitch_mm, 1)
        return np.column_stack([steps, self.to_pixel @ (np.array([x, y, 0]) - self.source)])

    @property
    def beam_planes(self) -> Floats:
        """(4, 3): a point is in the beam if `beam_planes @ (point - source)` is positive throughout."""
        column, row, w = self.to_pixel
        return np.array([column + w / 2, (self.columns - 0.5) * w - column, row + w / 2, (self.rows - 0.5) * w - row])

    def thinned(self, step: int) -> "View":
        """The pixels `[::step, ::step]`."""
        rows, columns = (-(-count // step) for count in self.shape)
        centre = self.first_pixel + step * ((columns - 1) / 2 * self.u + (rows - 1) / 2 * self.v)
        return View(self.source, centre, step * self.u, step * self.v, rows, columns)

    def window(self, top: int, left: int, rows: int, columns: int) -> "View":
        centre = self.first_pixel + (left + (columns - 1) / 2) * self.u + (top + (rows - 1) / 2) * self.v
        return View(self.source, centre, self.u, self.v, rows, columns)

    def rays(self) -> Floats:
        """(rows, columns, 3): the vector from the source to each pixel's centre."""
        columns, rows = np.arange(self.columns)[:, None], np.arange(self.rows)[:, None, None]
        return self.first_pixel - self.source + columns * self.u + rows * self.v

    def project(self, points_mm: ArrayLike) -> Floats:
        """Fractional (row, column) on which each (x, y, z) point falls."""
        scaled = (np.asarray(points_mm) - self.source) @ self.to_pixel.T
        return scaled[..., 1::-1] / scaled[..., 2:]

    def magnification(self, point_mm: ArrayLike = (0, 0, 0)) -> float:
        return float(1 / (self.to_pixel[2] @ (np.asarray(point_mm) - self.source)))


class Geometry:
    """The views of a scan, in the order in which they were taken. Immutable, and equal by value.

    `memo` keeps what is derived from the views, such as their coverage. A recipe's geometry has the recipe's.
    """

    def __init__(self, vectors: ArrayLike, *, rows: int, columns: int, memo: Memo = NO_MEMO) -> None:
        array = np.asarray(vectors, dtype=np.float64) + 0.0  # no -0.0, so that equal values have equal bytes
        _check(array, rows, columns)
        self._bytes, self._shape = array.tobytes(), (int(rows), int(columns))
        self.memo = memo

    @property
    def vectors(self) -> Floats:
        """(views, 12), read-only."""
        return np.frombuffer(self._bytes).reshape(-1, 12)

    @property
    def detector_shape(self) -> tuple[int, int]:
        """(rows, columns)."""
        return self._shape

    def __len__(self) -> int:
        return len(self.vectors)

    def __getitem__(self, index: int) -> View:
        source, centre, u, v = self.vectors[index].reshape(4, 3)
        return View(source, centre, u, v, *self._shape)

    def __iter__(self) -> Iterator[View]:
        return (self[index] for index in range(len(self)))

    def subset(self, indices: Sequence[int]) -> "Geometry":
        return Geometry(self.vectors[list(indices)], rows=self._shape[0], columns=self._shape[1], memo=self.memo)

    def groups(self, count: int) -> list[range]:
        """The views in runs of `count` neighbours. The last may be shorter."""
        return [range(first, min(first + count, len(self))) for first in range(0, len(self), count)]

    def merged(self, count: int) -> "Geometry":
        """The mean view of each of the `groups`."""
        if count == 1:
            return self
        means = [self.vectors[group].mean(axis=0) for group in self.groups(count)]
        return Geometry(means, rows=self._shape[0], columns=self._shape[1], memo=self.memo)

    def sharing(self, memo: Memo) -> "Geometry":
        shared = copy.copy(self)
        shared.memo = memo
        return shared

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Geometry) and (self._bytes, self._shape) == (other._bytes, other._shape)

    def __hash__(self) -> int:
        return hash((self._bytes, self._shape))

    def __repr__(self) -> str:
        return f"Geometry({len(self)} views of {self._shape[0]} rows x {self._shape[1]} columns)"

    def to_astra(self) -> dict[str, Any]:
        """ASTRA's `cone_vec` projection geometry. ASTRA orders projections (row, view, column)."""
        import astra

        return astra.create_proj_geom("cone_vec", *self._shape, self.vectors.copy())


def _check(vectors: Floats, rows: int, columns: int) -> None:
    if vectors.ndim != 2 or vectors.shape[1] != 12 or len(vectors) == 0:
        raise InputError(f"The vectors have shape {vectors.shape}. Give one row of 12 numbers for each view.")
    if min(rows, columns) < 1:
        raise InputError(f"The detector has {rows} rows and {columns} columns. Give at least one of each.")
    if (broken := np.flatnonzero(~np.isfinite(vectors).all(axis=1))).size:
        raise InputError(f"View {broken[0] + 1} holds a value that is no finite number. Give 12 numbers in mm.")
    source, centre, u, v = vectors.reshape(-1, 4, 3).swapaxes(0, 1)
    frames = np.stack([u, v, centre - source], axis=1)
    flat = np.abs(np.linalg.det(frames)) <= 1e-6 * np.linalg.norm(frames, axis=2).prod(axis=1)
    if flat.any():
        raise InputError(
            f"In view {flat.argmax() + 1} the pixel steps span no detector that faces the source. "
            "Give source, detector centre, column step and row step, in that order."
        )
