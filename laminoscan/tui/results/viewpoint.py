"""Where the operator is looking. The three slices share one viewpoint, which is what links them."""

import math

import numpy as np
from numpy.typing import ArrayLike

from laminoscan.ground.arrays import Floats
from laminoscan.inspection.findings import Defect
from laminoscan.report.model import Report
from laminoscan.report.units import LengthUnit, figure_text
from laminoscan.volume import Grid
from laminoscan.volume.slices import Cut, Plane, cut_through, nearest_voxel

_FEWEST_VOXELS_ACROSS = 8


class Viewpoint:
    def __init__(self, report: Report) -> None:
        self.report = report
        self.grid = Grid(report.grid.shape, report.grid.voxel_mm, report.grid.centre_mm)
        self.unit = LengthUnit.for_grid(self.grid)
        self.centres_mm = np.array([defect.centre_mm for defect in report.defects]).reshape(-1, 3)
        self.extents_mm = np.array([defect.extent_mm for defect in report.defects]).reshape(-1, 3)
        self.selected: Defect | None = None
        self.cursor_mm = self.snapped(self.grid.centre_mm)
        self.middle_mm = np.array(self.grid.centre_mm)
        self.pointer_mm: Floats | None = None  # under the mouse
        self.ruler_mm: Floats | None = None  # its other end is the cursor
        self.own_window: tuple[float, float] | None = None
        self.zoom = 1.0
        self.marked = True

    @property
    def window(self) -> tuple[float, float]:
        """Black and white in 1/mm. Until the operator sets it, it suits the selected defect."""
        sound = self.report.attenuation_per_mm
        contrast = self.selected.contrast_per_mm if self.selected else sound / 2
        reach = max(1.25 * abs(contrast), 6 * self.report.noise_per_mm) or 1.0
        return self.own_window or (sound - reach, sound + reach)

    @property
    def probe_mm(self) -> Floats:
        return self.cursor_mm if self.pointer_mm is None else self.pointer_mm

    def snapped(self, point_mm: ArrayLike) -> Floats:
        return self.grid.position_mm(nearest_voxel(self.grid, point_mm))

    def cut(self, plane: Plane, pixels: tuple[int, int]) -> Cut:
        return cut_through(self.grid, plane, self.cursor_mm, self.middle_mm, self.zoom, pixels)

    def select(self, defect: Defect) -> None:
        self.selected = defect
        self.put_cursor(defect.centre_mm)
        self.middle_mm = self.cursor_mm.copy()

    def look_at(self, point_mm: ArrayLike) -> None:
        """At a place that is no defect."""
        self.selected = None
        self.put_cursor(point_mm)
        self.middle_mm = self.cursor_mm.copy()

    def put_cursor(self, point_mm: ArrayLike) -> None:
        self.cursor_mm, self.pointer_mm = self.snapped(point_mm), None

    def put_cursor_in(self, cut: Cut, point_mm: ArrayLike) -> None:
        """The other slices follow it; this one stays still while it is in sight."""
        self.put_cursor(point_mm)
        self.middle_mm = self.cursor_mm.copy()
        place = cut.place(self.cursor_mm)
        if np.all((place >= 0) & (place < cut.pixels)):
            self.middle_mm[list(cut.plane[:2])] = cut.middle_mm

    def move_cursor(self, cut: Cut, across: int, up: int, through: int) -> None:
        """Across and up by pixels, but at least by voxels; through by slices."""
        point_mm = self.cursor_mm.copy()
        for axis, steps in zip(cut.plane, (across, up, through), strict=True):
            voxel_mm = self.grid.voxel_mm[axis]
            point_mm[axis] += steps * (voxel_mm if axis == cut.plane.normal else max(voxel_mm, cut.pixel_mm))
        self.put_cursor_in(cut, point_mm)

    def pan(self, cut: Cut, across_px: float, up_px: float) -> None:
        self.middle_mm[list(cut.plane[:2])] = np.multiply((across_px, up_px), cut.pixel_mm) + cut.middle_mm

    def zoom_to(self, zoom: float) -> None:
        self.zoom = max(min(zoom, max(self.grid.shape) / _FEWEST_VOXELS_ACROSS), 1.0)
        self.middle_mm = self.cursor_mm.copy()

    def close_up(self) -> None:
        if self.selected:
            self.select(self.selected)
            side_mm = max(4 * max(self.selected.extent_mm), 24 * max(self.grid.voxel_mm))
            self.zoom_to(float(self.grid.size_mm.max()) / side_mm)

    def change_window(self, widen: float, lift: float) -> None:
        """Multiply its width by `widen`, and raise its level by `lift` widths."""
        low, high = self.window
        level, half = (low + high) / 2 + lift * (high - low), (high - low) / 2 * widen
        if 1e-6 * abs(level) < half < 1e9:
            self.own_window = level - half, level + half

    def readout(self, point_mm: Floats, value_per_mm: float) -> str:
        unit = self.unit
        place = "  ".join(f"{name} {unit.number(mm)}" for name, mm in zip("xyz", point_mm, strict=True))
        value = f"{figure_text(value_per_mm)} /mm" if math.isfinite(value_per_mm) else "no value"
        text = f"{place} {unit.symbol} │ {value}"
        if self.ruler_mm is not None:
            return f"{text} │ ruler {unit.number(math.dist(self.ruler_mm, self.cursor_mm))} {unit.symbol}"
        return f"{text} │ window {' to '.join(map(figure_text, self.window))}"
