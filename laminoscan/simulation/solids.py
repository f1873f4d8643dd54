"""Solids and the exact lengths of rays through them. No voxels and no projector are involved."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from laminoscan.errors import InputError
from laminoscan.geometry import View
from laminoscan.ground.arrays import Float32s, Floats, Triple

_CORNERS = np.array(list(product((-1.0, 1.0), repeat=3)))


@dataclass(frozen=True)
class Solid(ABC):
    """A convex body. Attenuations add up, so a pore has that of the material around it, negated."""

    centre_mm: Triple
    size_mm: Triple  # from end to end along its own x, y and z
    attenuation_per_mm: float
    rotation_deg: Triple = (0.0, 0.0, 0.0)  # about the part frame's x, then y, then z, through its centre

    def __post_init__(self) -> None:
        triples = self.centre_mm, self.size_mm, self.rotation_deg
        if any(np.shape(triple) != (3,) for triple in triples):
            raise InputError(f"{self}: give centre_mm, size_mm and rotation_deg as three numbers each, (x, y, z).")
        if not (np.isfinite(triples).all() and np.isfinite(self.attenuation_per_mm) and min(self.size_mm) > 0):
            raise InputError(f"{self}: give finite numbers, and sizes above 0.")

    @property
    def half_axes_mm(self) -> Floats:
        """3 x 3: each column leads from the centre to one end of the solid."""
        (cx, cy, cz), (sx, sy, sz) = np.cos(np.radians(self.rotation_deg)), np.sin(np.radians(self.rotation_deg))
        about_x = np.array([[1, 0, 0], [0, cx, -sx], [0, sx, cx]])
        about_y = np.array([[cy, 0, sy], [0, 1, 0], [-sy, 0, cy]])
        about_z = np.array([[cz, -sz, 0], [sz, cz, 0], [0, 0, 1]])
        return about_z @ about_y @ about_x * np.divide(self.size_mm, 2)

    @abstractmethod
    def span(self, start: Floats, steps: Sequence[Floats]) -> tuple[Floats, Floats]:
        """The t at which each `start + t step` enters and leaves, in a frame where the solid spans -1 to 1.

        A ray that misses leaves no later than it enters.
        """

    @abstractmethod
    def gauge(self, points: Floats) -> Floats:
        """For (..., 3) points in that frame: 0 at the centre, and 1 on the surface."""

    def crossing(self, starts_mm: Floats, rays_mm: Floats) -> tuple[Floats, Floats]:
        """As `span`, for (..., 3) rays in the part frame, and cut off at t = 0 and 1."""
        to_unit = np.linalg.inv(self.half_axes_mm).T
        starts, steps = (np.moveaxis(each @ to_unit, -1, 0) for each in (starts_mm - self.centre_mm, rays_mm))
        enter, leave = self.span(starts, list(steps))
        return enter.clip(0, 1), leave.clip(0, 1)


class Box(Solid):
    """A cuboid with edges of `size_mm`."""

    def span(self, start: Floats, steps: Sequence[Floats]) -> tuple[Floats, Floats]:
        enter, leave = np.full(steps[0].shape, -np.inf), np.full(steps[0].shape, np.inf)
        for origin, step in zip(start, steps, strict=True):
            inverse = 1 / np.where(step == 0, 1e-200, step)
            low, high = (-1 - origin) * inverse, (1 - origin) * inverse
            np.maximum(enter, np.minimum(low, high), out=enter)
            np.minimum(leave, np.maximum(low, high), out=leave)
        return enter, leave

    def gauge(self, points: Floats) -> Floats:
        return np.abs(points).max(axis=-1)


class Ellipsoid(Solid):
    """An ellipsoid with diameters of `size_mm`."""

    def span(self, start: Floats, steps: Sequence[Floats]) -> tuple[Floats, Floats]:
        x, y, z = steps
        square = x * x + y * y + z * z
        nearest = -(start[0] * x + start[1] * y + start[2] * z) / square
        # From the nearest point, since the usual discriminant cancels for a small solid far from the source.
        miss = sum((origin + nearest * step) ** 2 for origin, step in zip(start, steps, strict=True))
        half = np.sqrt(np.maximum(1 - miss, 0) / square)
        return nearest - half, nearest + half

    def gauge(self, points: Floats) -> Floats:
        return np.linalg.norm(points, axis=-1)


class Cylinder(Solid):
    """A cylinder along its own z, with the two diameters and the length of `size_mm`."""

    def span(self, start: Floats, steps: Sequence[Floats]) -> tuple[Floats, Floats]:
        x, y, z = (np.where(step == 0, 1e-100, step) for step in steps)
        square = x * x + y * y
        nearest = -(start[0] * x + start[1] * y) / square
        half = np.sqrt(np.maximum(1 - (start[0] + nearest * x) ** 2 - (start[1] + nearest * y) ** 2, 0) / square)
        # Along the axis the tube's own span is all or nothing, and rounding must not decide it.
        axial = square < 1e-24 * z * z
        nearest, half = np.where(axial, 0, nearest), np.where(axial, np.hypot(start[0], start[1]) < 1, half)
        low, high = (-1 - start[2]) / z, (1 - start[2]) / z
        return np.maximum(nearest - half, np.minimum(low, high)), np.minimum(nearest + half, np.maximum(low, high))

    def gauge(self, points: Floats) -> Floats:
        return np.maximum(np.hypot(points[..., 0], points[..., 1]), np.abs(points[..., 2]))


def line_integrals(solids: Iterable[Solid], view: View, rays_per_side: int = 1) -> Float32s:
    """(rows, columns): attenuation times chord from source to pixel, averaged over a square of rays in each pixel."""
    if rays_per_side < 1:
        raise InputError(f"rays_per_side is {rays_per_side}. Give a whole number above 0.")
    offsets = (np.arange(rays_per_side) + 0.5) / rays_per_side - 0.5
    to_ray, total = view.to_ray, np.zeros(view.shape)
    for solid in solids:
        half_axes = solid.half_axes_mm
        window = _shadow_window(solid.centre_mm + _CORNERS @ half_axes.T, view)
        rows, columns = np.arange(view.rows)[window[0], None], np.arange(view.columns)[window[1]]
        if rows.size == 0 or columns.size == 0:
            continue
        to_unit = np.linalg.inv(half_axes)
        start = to_unit @ (view.source - solid.centre_mm)
        for down, across in product(offsets, repeat=2):
            enter, leave = solid.span(start, _components(to_unit @ to_ray, rows + down, columns + across))
            inside = np.maximum(np.minimum(leave, 1) - np.maximum(enter, 0), 0)
            x, y, z = _components(to_ray, rows + down, columns + across)
            total[window] += solid.attenuation_per_mm * inside * np.sqrt(x * x + y * y + z * z)
    return (total / rays_per_side**2).astype(np.float32)


def _components(to_ray: Floats, rows: Floats, columns: Floats) -> list[Floats]:
    return [per_column * columns + (per_row * rows + first) for per_column, per_row, first in to_ray]


def _shadow_window(corners_mm: Floats, view: View) -> tuple[slice, slice]:
    """The rows and columns outside which a box with these corners casts no shadow."""
    if ((corners_mm - view.source) @ view.to_pixel[2] <= 0).any():
        return slice(None), slice(None)
    shadow = view.shadow(corners_mm)
    top, left = np.clip(np.floor(shadow.min(axis=0)), 0, view.shape).astype(int)
    bottom, right = np.clip(np.ceil(shadow.max(axis=0)) + 1, 0, view.shape).astype(int)
    return slice(top, bottom), slice(left, right)
