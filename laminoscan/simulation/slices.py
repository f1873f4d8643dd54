"""A thin body of any form, as a stack of pictures that follows a board's warp."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from laminoscan._core.arrays import Float32s, Floats
from laminoscan._core.jit import kernel
from laminoscan.geometry import View
from laminoscan.geometry.board import Canvas, warp_terms
from laminoscan.simulation.solids import Body, Box, footprint


@dataclass(frozen=True, eq=False)
class SlicedBody(Body):
    """Its `solid` is the box around it. It takes no part in scatter: a `Spread` stands in for it."""

    shares: Float32s = field(kw_only=True)  # (slice, y, x), from the bottom up: how much of each cell it fills
    canvas: Canvas = field(kw_only=True)
    span_mm: tuple[float, float] = field(kw_only=True)  # its lowest and highest z, over the warp
    warp: Floats = field(kw_only=True)  # the factors of `warp_terms`

    @classmethod
    def of(
        cls, name: str, material: int, shares: Float32s, canvas: Canvas, span_mm: tuple[float, float], warp: Floats
    ) -> Self:
        size = canvas.pitch_mm * complex(*canvas.shape[::-1])
        middle = canvas.first_mm + (size - canvas.pitch_mm * (1 + 1j)) / 2
        lattice = middle + np.add.outer(*(np.linspace(-0.5, 0.5, 5) * each for each in (size.real, 1j * size.imag)))
        heights_mm = warp_terms(lattice) @ warp
        low, high = heights_mm.min() + min(span_mm), heights_mm.max() + max(span_mm)
        box = Box((middle.real, middle.imag, (low + high) / 2), (size.real, size.imag, high - low), 1)
        rising = np.ascontiguousarray(shares if span_mm[0] < span_mm[1] else shares[::-1], np.float32)
        return cls(name, box, material, shares=rising, canvas=canvas, span_mm=(min(span_mm), max(span_mm)), warp=warp)

    @property
    def volume_mm3(self) -> float:
        return float(self.shares.mean() * np.ptp(self.span_mm) * math.prod(self.solid.size_mm[:2]))

    def trace(self, paths_mm: Float32s, view: View, aperture_px: float) -> None:
        rows, columns = (
            range(count)[span] for count, span in zip(view.shape, footprint(self._corners_mm, view), strict=True)
        )
        (low, high), pitch_mm, first = self.span_mm, self.canvas.pitch_mm, self.canvas.first_mm
        steps = len(self.shares) * math.ceil((high - low) / len(self.shares) / (1.5 * pitch_mm))
        frame = first.real, first.imag, pitch_mm, low, high, self.solid.centre_mm[2]
        window = rows.start, rows.stop, columns.start, columns.stop
        _trace(self.shares, frame, self.warp, steps, view.source, view.to_ray, window, paths_mm[self.material])

    @cached_property
    def _corners_mm(self) -> Floats:
        return np.array(np.meshgrid(*self.bounds_mm.T)).reshape(3, -1).T


@dataclass(frozen=True, eq=False)
class Spread(Body):
    """Many small bodies of one material, spread evenly over the box around them. It only scatters."""

    share: float = field(kw_only=True)

    @classmethod
    def of(cls, bodies: Sequence[SlicedBody]) -> Self:
        bounds = np.array([each.bounds_mm for each in bodies])
        low, high = bounds[:, 0].min(0), bounds[:, 1].max(0)
        box = Box(tuple(((low + high) / 2).tolist()), tuple((high - low).tolist()), 1)
        share = sum(each.volume_mm3 for each in bodies) / math.prod(box.size_mm)
        return cls(bodies[0].name, box, bodies[0].material, share=share)

    @cached_property
    def materials(self) -> tuple[tuple[int, float], ...]:
        return ((self.material, self.share),)

    def trace(self, paths_mm: Float32s, view: View, aperture_px: float) -> None:
        return


@kernel
def _trace(
    shares: Float32s,
    frame: tuple[float, ...],
    warp: Floats,
    steps: int,
    source: Floats,
    to_ray: Floats,
    window: tuple[int, ...],
    out: Float32s,
) -> None:
    first_x, first_y, pitch, low, high, middle_z = frame
    count, ny, nx = shares.shape
    for row in range(window[0], window[1]):
        for column in range(window[2], window[3]):
            rise = to_ray[2, 0] * column + to_ray[2, 1] * row + to_ray[2, 2]
            if abs(rise) < 1e-9:
                continue
            u = (to_ray[0, 0] * column + to_ray[0, 1] * row + to_ray[0, 2]) / rise
            v = (to_ray[1, 0] * column + to_ray[1, 1] * row + to_ray[1, 2]) / rise
            z = middle_z
            for _ in range(2):
                x, y = source[0] + u * (z - source[2]), source[1] + v * (z - source[2])
                z = warp[0] + (warp[1] + warp[3] * x + warp[4] * y) * x + (warp[2] + warp[5] * y) * y + (low + high) / 2
            total = 0.0
            for step in range(steps):
                way = z + (high - low) * ((step + 0.5) / steps - 0.5) - source[2]
                x, y = (source[0] + u * way - first_x) / pitch, (source[1] + v * way - first_y) / pitch
                if 0 <= x < nx - 1 and 0 <= y < ny - 1:
                    i, j, picture = int(x), int(y), shares[step * count // steps]
                    near = picture[j, i] + (x - i) * (picture[j, i + 1] - picture[j, i])
                    far = picture[j + 1, i] + (x - i) * (picture[j + 1, i + 1] - picture[j + 1, i])
                    total += near + (y - j) * (far - near)
            out[row, column] += total * (high - low) / steps * math.sqrt(1 + u * u + v * v)
