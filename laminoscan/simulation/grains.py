"""Flaws of any form, as grains much finer than a pixel.

Each grain's volume is shared among the pixels that it shades. So a crack that is thinner than a pixel keeps its
volume in every view, where single rays would hit or miss it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from laminoscan._core.arrays import Float32s, Floats
from laminoscan._core.jit import inlined, kernel
from laminoscan.geometry import View
from laminoscan.simulation.solids import Body, Box

_PROBES = 300


@dataclass(frozen=True, eq=False)
class Grains:
    points_mm: Floats  # (grains, 3)
    volumes_mm3: Floats
    width_mm: float  # over which each is spread
    per_pore: int = 1  # in a cloud, this many in a row make one pore

    @property
    def centre_mm(self) -> Floats:
        return np.average(self.points_mm, axis=0, weights=self.volumes_mm3)

    def moved(self, shift_mm: Floats) -> Self:
        return replace(self, points_mm=self.points_mm + shift_mm)

    def within(self, host: Body) -> Self:
        return self._only(host.contains(self.points_mm))

    def whole_within(self, host: Body, others: Sequence[Body]) -> Self:
        """Without the pores that the host's surface or another body cuts."""
        free = host.contains(self.points_mm)
        for other in others:
            free &= ~other.contains(self.points_mm)
        return self._only(np.repeat(free.reshape(-1, self.per_pore).all(axis=1), self.per_pore))

    def box(self, rotation_deg: tuple[float, float, float]) -> Box:
        """The smallest around them that is turned so."""
        axes = Box((0, 0, 0), (2, 2, 2), 1, rotation_deg).half_axes_mm
        own_mm = self.points_mm @ axes
        low, high = own_mm.min(axis=0), own_mm.max(axis=0)
        (x, y, z), (length, width, height) = (axes @ (low + high) / 2).tolist(), (high - low + self.width_mm).tolist()
        return Box((x, y, z), (length, width, height), 1, rotation_deg)

    def _only(self, kept: NDArray[np.bool_]) -> Self:
        return replace(self, points_mm=self.points_mm[kept], volumes_mm3=self.volumes_mm3[kept])


@dataclass(frozen=True, eq=False)
class FlawForm:
    """A flaw about the origin, before it has a place."""

    grains: Grains
    rotation_deg: tuple[float, float, float]  # its own x is its length
    measures: dict[str, float] = field(default_factory=dict)  # for the truth

    @cached_property
    def box(self) -> Box:
        return self.grains.box(self.rotation_deg)

    @cached_property
    def probes_mm(self) -> Floats:
        """Some of its grains, with the outermost along each axis."""
        points_mm = self.grains.points_mm
        some = np.linspace(0, len(points_mm) - 1, _PROBES).astype(int)
        return points_mm[np.concatenate([some, points_mm.argmin(axis=0), points_mm.argmax(axis=0)])]


@dataclass(frozen=True, eq=False)
class Flaw(Body):
    """Its `solid` is the box around it."""

    grains: Grains = field(kw_only=True)
    measures: dict[str, float | list[float]] = field(kw_only=True)

    @classmethod
    def of(cls, kind: str, grains: Grains, form: FlawForm, material: int, host: Body | None) -> Self:
        box, volume_mm3 = grains.box(form.rotation_deg), float(grains.volumes_mm3.sum())
        measures: dict[str, float | list[float]] = {
            "centre_mm": grains.centre_mm.tolist(),
            "volume_mm3": volume_mm3,
            "diameter_mm": (6 * volume_mm3 / math.pi) ** (1 / 3),
            "length_mm": max(box.size_mm),
            **form.measures,
        }
        if grains.per_pore > 1:
            measures["pores"] = len(grains.volumes_mm3) // grains.per_pore
        return cls(kind, box, material, None, host, kind, grains=grains, measures=measures)

    @cached_property
    def _volumes_mm3(self) -> tuple[NDArray[np.int64], Floats]:
        """The materials that it changes, and (grains, those): what each grain brings or takes."""
        displaced = self.host.materials_at(self.grains.points_mm) if self.host else []
        shares = [np.ones(len(self.grains.volumes_mm3)), *(-share for _, share in displaced)]
        materials = np.array([self.material, *(material for material, _ in displaced)], np.int64)
        return materials, np.column_stack(shares) * self.grains.volumes_mm3[:, None]

    def trace(self, paths_mm: Float32s, view: View, aperture_px: float) -> None:
        to_pixel = view.to_pixel
        middle = to_pixel @ (self.solid.centre_mm - view.source)
        pixels_per_mm = np.linalg.norm(to_pixel[:2] - np.outer(middle[:2] / middle[2], to_pixel[2]), axis=1) / middle[2]
        across, down = abs(pixels_per_mm) * self.grains.width_mm / 2
        per_area = abs(np.linalg.det(to_pixel)) / (4 * across * down * aperture_px**2)
        points_mm = self.grains.points_mm - view.source
        _shade(points_mm, *self._volumes_mm3, to_pixel, across, down, aperture_px / 2, per_area, paths_mm)


@inlined
def _overlap(distance: float, half: float, other_half: float) -> float:
    return max(min(distance + half, other_half) - max(distance - half, -other_half), 0.0)


@kernel
def _shade(
    points_mm: Floats,
    materials: NDArray[np.int64],
    volumes_mm3: Floats,
    to_pixel: Floats,
    across: float,
    down: float,
    aperture: float,
    per_area: float,
    paths_mm: Float32s,
) -> None:
    """A volume over the section of a pixel's beam is its mean path. Widths are half ones, in pixels."""
    _, rows, columns = paths_mm.shape
    for index in range(len(points_mm)):
        x, y, z = points_mm[index, 0], points_mm[index, 1], points_mm[index, 2]
        w = to_pixel[2, 0] * x + to_pixel[2, 1] * y + to_pixel[2, 2] * z
        if not 1e-6 < w < 1:
            continue
        column = (to_pixel[0, 0] * x + to_pixel[0, 1] * y + to_pixel[0, 2] * z) / w
        row = (to_pixel[1, 0] * x + to_pixel[1, 1] * y + to_pixel[1, 2] * z) / w
        scale = per_area * math.sqrt(x * x + y * y + z * z) / w**3
        left, right = max(math.ceil(column - across - aperture), 0), min(int(column + across + aperture) + 1, columns)
        for r in range(max(math.ceil(row - down - aperture), 0), min(int(row + down + aperture) + 1, rows)):
            for c in range(left, right):
                weight = scale * _overlap(row - r, down, aperture) * _overlap(column - c, across, aperture)
                for which in range(len(materials)):
                    paths_mm[materials[which], r, c] += weight * volumes_mm3[index, which]
