"""The field of view: what a geometry sees of the plane z = 0."""

from dataclasses import dataclass

import numpy as np

from laminoscan.geometry.coverage import coverage
from laminoscan.geometry.survey import optics, thinned
from laminoscan.geometry.views import Geometry
from laminoscan.ground.arrays import Floats
from laminoscan.volume import Grid

_CELLS = 161


@dataclass(frozen=True, eq=False)
class Field:
    shares: Floats  # (y, x) around the origin: the share of all views that see each place
    map_mm: float  # the edge of that square
    size_mm: tuple[float, float]  # along x and y, of what at least half as many views see as the best place


def field_of_view(geometry: Geometry) -> Field:
    views = thinned(geometry)
    # Oblique beams and long travels light far more than a detector's width, so look wide, and then close in.
    map_mm = 16 * optics(views).pixel_mm * max(views.detector_shape)
    return _field(views, 1.5 * max(*_field(views, map_mm).size_mm, map_mm / _CELLS))


def _field(geometry: Geometry, map_mm: float) -> Field:
    cell_mm = map_mm / _CELLS
    counts = coverage(geometry, Grid((1, _CELLS, _CELLS), (cell_mm,) * 3))[0]
    seen = 2 * counts.astype(int) >= max(counts.max(), 1)
    width, height = (float(np.count_nonzero(seen.any(axis)) * cell_mm) for axis in (0, 1))
    return Field(counts / len(geometry), map_mm, (width, height))
