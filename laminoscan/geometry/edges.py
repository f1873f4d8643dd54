"""The straight edges at which a plate ends, and what its projections lack against a plate that goes on."""

import math
from dataclasses import dataclass

import numpy as np

from laminoscan._core.arrays import Float32s, Floats
from laminoscan._core.sampling import evenly_spaced
from laminoscan.geometry.board import Points
from laminoscan.geometry.grid import Grid
from laminoscan.geometry.slab import Slab
from laminoscan.geometry.views import Geometry, View

_STEEPEST = 0.15  # of the wall, from one pixel to the next


@dataclass(frozen=True)
class SlabCrossings:
    """Of rays through a slab. Points are x + iy."""

    enters: Points
    leaves: Points
    chords_mm: Floats

    @classmethod
    def of(cls, slab: Slab, view: View, rows: np.ndarray, columns: np.ndarray) -> "SlabCrossings":
        x, y, z = (u * columns + v * rows + first for u, v, first in view.to_ray)
        normal, source = slab.normal, complex(*view.source[:2])
        rise = normal[0] * x + normal[1] * y + normal[2] * z
        rise = np.where(np.abs(rise) < 1e-9, 1e-9, rise)
        middle, half = (slab.middle_mm * normal[2] - normal @ view.source) / rise, slab.thickness_mm / 2 / np.abs(rise)
        enters, leaves = (source + (middle + sign * half) * (x + 1j * y) for sign in (-1, 1))
        return cls(enters, leaves, 2 * half * np.sqrt(x * x + y * y + z * z))


@dataclass(frozen=True)
class Edges:
    slab: Slab
    normals: tuple[complex, ...]  # of unit length, and outwards
    distances_mm: tuple[float, ...]  # from the origin
    per_mm: float = 0.0  # what a ray through the whole wall reads, over its length
    bends: tuple[float, ...] = ()  # a shorter ray reads more a mm, as the beam hardens
    blur_px: float = 0.0  # a sigma

    def inset_mm(self, points: Points) -> Floats:
        """Negative beyond an edge."""
        edges = zip(self.normals, self.distances_mm, strict=True)
        return np.min([mm - (points * np.conj(normal)).real for normal, mm in edges], axis=0)

    def shift_onto(self, corners: Points) -> complex:
        """That brings these edges onto the sides of an upright rectangle."""
        edges = zip(np.round(self.normals), self.distances_mm, strict=True)
        moves = np.array([side * ((corners * np.conj(side)).real.max() - mm) for side, mm in edges])
        return complex(*(np.mean(own) if (own := along[along != 0]).size else 0 for along in (moves.real, moves.imag)))

    def shares(self, rays: SlabCrossings, pixel_mm: float) -> Floats:
        """Of each ray's chord, that lies within all edges. A ray along an edge is a pixel wide."""
        first, last = np.zeros(rays.chords_mm.shape), np.ones(rays.chords_mm.shape)
        for normal, mm in zip(self.normals, self.distances_mm, strict=True):
            before, after = (mm - (each * np.conj(normal)).real for each in (rays.enters, rays.leaves))
            within = (0.5 + (before + after) / 2 / np.hypot(before - after, pixel_mm)).clip(0, 1)
            first = np.maximum(first, (1 - within) * (before < after))
            last = np.minimum(last, np.where(before < after, 1, within))
        return (last - first).clip(0)

    def readings(self, shares: Floats) -> Floats:
        """Over the chord of the whole wall."""
        return np.asarray(self.per_mm * shares * np.polynomial.polynomial.polyval(1 - shares, (1, *self.bends)))

    def lacking(self, view: View, rows: slice, columns: slice) -> Float32s:
        """NaN where rays run along an edge, whose step no model follows closely enough."""
        from scipy import ndimage

        rim = math.ceil(3 * self.blur_px) + 2
        down, across = np.ogrid[rows.start - rim : rows.stop + rim, columns.start - rim : columns.stop + rim]
        rays = SlabCrossings.of(self.slab, view, down, across)
        pixel_mm = float(np.linalg.norm(view.u)) / abs(view.magnification((0, 0, self.slab.middle_mm)))
        shares = self.shares(rays, pixel_mm)
        lacking = ndimage.gaussian_filter(rays.chords_mm * (self.per_mm - self.readings(shares)), self.blur_px)
        steep = np.hypot(*np.gradient(shares)) > _STEEPEST
        lacking[ndimage.maximum_filter(steep, 2 * math.ceil(2 * self.blur_px + 0.5) + 1)] = np.nan
        return np.asarray(lacking[rim:-rim, rim:-rim], np.float32)

    def hidden_share(self, geometry: Geometry, grid: Grid) -> float:
        """Of the plate in the grid, that most views see along an edge: a strip, under a motion with one axis."""
        x, y, _ = grid.coarsened(256).axes_mm()
        points = (points := x + 1j * y[:, None])[self.inset_mm(points) > 0]
        places_mm = np.column_stack([points.real, points.imag, np.full(len(points), self.slab.middle_mm)])
        hidden = []
        for view in (geometry[at] for at in evenly_spaced(len(geometry), 8)):
            rows, columns = np.rint(view.project(places_mm)).astype(int).clip(0, np.subtract(view.shape, 1)).T
            hidden.append(np.isnan(self.lacking(view, slice(0, view.rows), slice(0, view.columns))[rows, columns]))
        return float((np.mean(hidden, axis=0) > 0.7).mean()) if len(points) else 0.0
