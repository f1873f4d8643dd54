"""A body between two height maps, with a block of shares for its texture, and the lengths of rays through it."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from laminoscan._core.arrays import Float32s, Floats
from laminoscan._core.jit import inlined, kernel
from laminoscan.geometry import Geometry, View
from laminoscan.simulation import texture
from laminoscan.simulation.relief import Surfaces
from laminoscan.simulation.settings import WallSettings
from laminoscan.simulation.solids import Body, Box

_BLOCK = 8  # cells that a ray may skip at once, while it is far from both faces
_MOST_CELLS, _MOST_SHARES = 4e6, 6e7
_SURVEY = np.linspace(0, 1, 65)


@dataclass(frozen=True, eq=False)
class _Maps:
    """The faces and the texture on one lattice. Beyond it, they go on as at its edge."""

    first_mm: Floats  # x and y
    pitch_mm: float
    heights_mm: Floats  # (y, x, 3): bottom, top and middle
    shares: Float32s  # (y, x, layer); without a texture, no layers

    @cached_property
    def bands_mm(self) -> Floats:
        """(y, x, 4) by blocks: the least and greatest z of the bottom, and of the top, within a block's reach."""
        bands = []
        for face in (0, 1):
            for extreme in (ndimage.minimum_filter, ndimage.maximum_filter):
                around = extreme(self.heights_mm[..., face], 3 * _BLOCK + 3, mode="nearest", origin=-_BLOCK // 2)
                bands.append(around[::_BLOCK, ::_BLOCK])
        return np.stack(bands, axis=-1)


@dataclass(frozen=True, eq=False)
class WallBody(Body):
    """Its `solid` is the box around it."""

    surfaces: Surfaces = field(kw_only=True)
    maps: _Maps = field(kw_only=True)
    second: int | None = field(kw_only=True)  # the texture's material

    @cached_property
    def probes_mm(self) -> Floats:
        x, y = np.meshgrid(*(low + (high - low) * _SURVEY[2::4] for low, high in self.bounds_mm.T[:2]))
        return np.column_stack([x.ravel(), y.ravel(), self.surfaces.middle_mm(x, y).ravel()])

    @cached_property
    def materials(self) -> tuple[tuple[int, float], ...]:
        if self.second is None:
            return ((self.material, 1),)
        share = float(self.maps.shares.mean())
        return (self.material, 1 - share), (self.second, share)

    def materials_at(self, points_mm: Floats) -> list[tuple[int, Floats]]:
        if self.second is None:
            return super().materials_at(points_mm)
        x, y, z = points_mm.T
        column, row = (points_mm[:, :2] - self.maps.first_mm).T / self.maps.pitch_mm
        layers = self.maps.shares.shape[2]
        layer = ((z - self.surfaces.middle_mm(x, y)) / self.surfaces.wall.size_mm[2] + 0.5) * layers // 1
        share = ndimage.map_coordinates(self.maps.shares, [row, column, layer], np.float64, order=1, mode="nearest")
        return [(self.material, 1 - share), (self.second, share)]

    def contains(self, points_mm: Floats) -> NDArray[np.bool_]:
        bottom, top = self.surfaces.faces_mm(points_mm[:, 0], points_mm[:, 1])
        return super().contains(points_mm) & (bottom < points_mm[:, 2]) & (points_mm[:, 2] < top)

    def chords_mm(self, view: View) -> Float32s:
        return self._traced(view.source, view.rays(), False)[0].astype(np.float32)

    def crossing(self, starts_mm: Floats, rays_mm: Floats) -> tuple[Floats, Floats]:
        _, _, enter, leave = self._traced(starts_mm, rays_mm, False)
        return enter, leave

    def lengths_mm(self, points_mm: Floats, ends: View) -> Floats:
        pixels_mm = (ends.source + ends.rays()).reshape(-1, 3)
        return self._traced(points_mm[:, None], pixels_mm - points_mm[:, None], False)[0]

    def trace(self, paths_mm: Float32s, view: View, aperture_px: float) -> None:
        whole_mm, second_mm, _, _ = self._traced(view.source, view.rays(), self.second is not None)
        paths_mm[self.material] += whole_mm - second_mm
        if self.second is not None:
            paths_mm[self.second] += second_mm

    def _traced(self, starts_mm: Floats, rays_mm: Floats, textured: bool) -> Floats:
        """(4, ...): the length in the wall and in its second material, and the t of the first entry and last exit."""
        maps, shape = self.maps, rays_mm.shape[:-1]
        origin, scale = np.append(maps.first_mm, 0), np.array([1 / maps.pitch_mm, 1 / maps.pitch_mm, 1])
        box = (self.bounds_mm - origin) * scale
        box[:, 2] = maps.bands_mm.min() - maps.pitch_mm / 100, maps.bands_mm.max() + maps.pitch_mm / 100
        starts = (starts_mm - origin) * scale
        starts = starts[None] if starts.ndim == 1 else np.broadcast_to(starts, rays_mm.shape).reshape(-1, 3).copy()
        traced = np.zeros((4, math.prod(shape)))
        layers_per_mm = textured * maps.shares.shape[2] / self.surfaces.wall.size_mm[2]
        rays = np.ascontiguousarray(rays_mm.reshape(-1, 3))
        _march(starts, rays, maps.pitch_mm, box, maps.heights_mm, maps.bands_mm, maps.shares, layers_per_mm, traced)
        return traced.reshape(4, *shape)


def make_wall(
    table: WallSettings,
    name: str,
    materials: tuple[int, int | None],
    geometry: Geometry | None,
    pixel_mm: float,
    random: np.random.Generator,
) -> WallBody:
    """The maps hold what the views see, at about a cell a pixel. The wall's shape does not depend on them."""
    surfaces = Surfaces(table, random)
    whole_mm = np.array(table.centre_mm[:2]) + np.outer((-0.5, 0.5), table.size_mm[:2])
    seen_mm = whole_mm
    if geometry is not None:
        for _ in range(2):  # a curved wall's z narrows with the area, and the area with z
            seen_mm = _seen_mm(geometry, _z_range_mm(surfaces, seen_mm), whole_mm)
    size_mm = seen_mm[1] - seen_mm[0]
    most = _MOST_CELLS
    if table.texture:
        most = min(most, _MOST_SHARES / (2 * texture.plies(table.texture, table.size_mm[2])))
    pitch_mm = max(pixel_mm * (1 if table.texture else 0.7), math.sqrt(size_mm.prod() / most))
    x, y = (low + pitch_mm * np.arange(int(size / pitch_mm) + 2) for low, size in zip(seen_mm[0], size_mm, strict=True))
    heights_mm = np.stack([*surfaces.faces_mm(x, y[:, None]), surfaces.middle_mm(x, y[:, None])], axis=-1)
    shares = np.empty((len(y), len(x), 0), np.float32)
    if table.texture:
        shares = texture.shares(table.texture, table.size_mm[2], x, y, random)
    low_mm, high_mm = _z_range_mm(surfaces, whole_mm)
    box = Box((*table.centre_mm[:2], (low_mm + high_mm) / 2), (*table.size_mm[:2], high_mm - low_mm), 1)
    maps = _Maps(seen_mm[0], pitch_mm, heights_mm, shares)
    return WallBody(name, box, materials[0], surfaces=surfaces, maps=maps, second=materials[1])


def _z_range_mm(surfaces: Surfaces, area_mm: Floats) -> tuple[float, float]:
    """No face leaves it within the area."""
    x, y = (low + (high - low) * _SURVEY for low, high in area_mm.T)
    bottom, top = surfaces.faces_mm(x, y[:, None])
    wall = surfaces.wall
    missed_mm = 5 * wall.roughness_mm + max((each.height_mm + each.ripple_mm for each in wall.relief), default=0)
    return float(bottom.min() - missed_mm), float(top.max() + missed_mm)


def _seen_mm(geometry: Geometry, z_range_mm: tuple[float, float], whole_mm: Floats) -> Floats:
    """(2, 2): the least and greatest x and y at which a ray lies between these heights, within the whole."""
    source, centre, u, v = geometry.vectors.reshape(-1, 4, 3).swapaxes(0, 1)
    rows, columns = geometry.detector_shape
    rays = np.array([centre - source + (a * columns * u + b * rows * v) / 2 for a in (-1, 1) for b in (-1, 1)])
    if (rays[..., 2].min(axis=0) * rays[..., 2].max(axis=0) <= 0).any():  # some run along the wall
        return whole_mm
    ends = [source + rays * ((z_mm - source[:, 2]) / rays[..., 2]).clip(0, 1)[..., None] for z_mm in z_range_mm]
    places = np.reshape(ends, (-1, 3))[:, :2]
    return np.clip([places.min(axis=0), places.max(axis=0)], *whole_mm)


@inlined
def _cell(place: float, count: int) -> tuple[int, float]:
    """The first of the two nodes around a place, and the weight of the second."""
    place = min(max(place, 0.0), count - 1.0)
    node = min(int(place), count - 2)
    return node, place - node


@inlined
def _bilinear(values: Floats | Float32s, row: int, down: float, column: int, across: float, which: int) -> float:
    upper = values[row, column, which] + across * (values[row, column + 1, which] - values[row, column, which])
    lower = values[row + 1, column, which]
    return upper + down * (lower + across * (values[row + 1, column + 1, which] - lower) - upper)


@inlined
def _height(heights: Floats, x: float, y: float, which: int) -> float:
    row, down = _cell(y, heights.shape[0])
    column, across = _cell(x, heights.shape[1])
    return _bilinear(heights, row, down, column, across, which)


@inlined
def _positive(before: float, after: float) -> tuple[float, float]:
    """The stretch of a step, from 0 to 1, over which a quantity that changes evenly is above 0."""
    if (before > 0) == (after > 0):
        return 0.0, 1.0 if before > 0 else 0.0
    zero = before / (before - after)
    return (0.0, zero) if before > 0 else (zero, 1.0)


@inlined
def _room(z: float, rise: float, low: float, high: float) -> float:
    """The t that a ray at z can go on before it lies between these heights."""
    if z < low:
        return (low - z) / rise if rise > 0 else 1.0
    if z > high:
        return (high - z) / rise if rise < 0 else 1.0
    return 0.0


@kernel
def _march(
    starts: Floats,
    rays_mm: Floats,
    pitch_mm: float,
    box: Floats,
    heights: Floats,
    bands: Floats,
    shares: Float32s,
    layers_per_mm: float,
    traced: Floats,
) -> None:
    """x and y are in cells, and z in mm. Near a face a step is one cell, over which it counts as straight."""
    rows, columns, layers = shares.shape
    for index in range(len(rays_mm)):
        start = index if len(starts) > 1 else 0
        x, y, z = starts[start, 0], starts[start, 1], starts[start, 2]
        dx, dy, dz = rays_mm[index, 0] / pitch_mm, rays_mm[index, 1] / pitch_mm, rays_mm[index, 2]
        t, end = 0.0, 1.0
        for axis, origin, step in ((0, x, dx), (1, y, dy), (2, z, dz)):
            inverse = 1 / step if step != 0 else 1e100
            low, high = (box[0, axis] - origin) * inverse, (box[1, axis] - origin) * inverse
            t, end = max(t, min(low, high)), min(end, max(low, high))
        if t >= end:
            continue
        per_cell = 1 / max(abs(dx), abs(dy), 1.0)
        inside, enter, leave = 0.0, 1.0, 0.0
        over = z + t * dz - _height(heights, x + t * dx, y + t * dy, 0)
        under = _height(heights, x + t * dx, y + t * dy, 1) - z - t * dz
        while t < end:
            row, column = _cell(y + t * dy, rows)[0] // _BLOCK, _cell(x + t * dx, columns)[0] // _BLOCK
            free = min(
                _room(z + t * dz, dz, bands[row, column, 0], bands[row, column, 1]),
                _room(z + t * dz, dz, bands[row, column, 2], bands[row, column, 3]),
            )
            ahead = min(t + max(min(free, _BLOCK * per_cell), per_cell), end)
            next_over = z + ahead * dz - _height(heights, x + ahead * dx, y + ahead * dy, 0)
            next_under = _height(heights, x + ahead * dx, y + ahead * dy, 1) - z - ahead * dz
            (a, b), (c, d) = _positive(over, next_over), _positive(under, next_under)
            first, last = t + max(a, c) * (ahead - t), t + min(b, d) * (ahead - t)
            if last > first:
                inside, enter, leave = inside + last - first, min(enter, first), last
            t, over, under = ahead, next_over, next_under
        if inside == 0:
            continue
        length_mm = inside * math.sqrt((dx * dx + dy * dy) * pitch_mm**2 + dz * dz)
        traced[0, index], traced[2, index], traced[3, index] = length_mm, enter, leave
        if layers_per_mm == 0:
            continue
        # The layers follow the wall's middle, which is as good as straight along one chord.
        low = (z + enter * dz - _height(heights, x + enter * dx, y + enter * dy, 2)) * layers_per_mm + layers / 2
        high = (z + leave * dz - _height(heights, x + leave * dx, y + leave * dy, 2)) * layers_per_mm + layers / 2
        # Each step ends at a layer's border or sooner, so that a layer counts by the way that the ray has in it.
        rise = high - low if abs(high - low) > 1e-6 else 1e-6
        per_layer, longest = 1 / abs(rise), 1.5 * per_cell / (leave - enter)
        layer, onward = math.floor(low), 1 if rise > 0 else -1
        way, border, total = 0.0, (layer + (rise > 0) - low) / rise, 0.0
        while way < 1:
            ahead = min(way + longest, border, 1.0)
            t = enter + (way + ahead) / 2 * (leave - enter)
            row, down = _cell(y + t * dy, rows)
            column, across = _cell(x + t * dx, columns)
            total += (ahead - way) * _bilinear(shares, row, down, column, across, min(max(layer, 0), layers - 1))
            if ahead >= border:
                layer, border = layer + onward, border + per_layer
            way = ahead
        traced[1, index] = length_mm * total
