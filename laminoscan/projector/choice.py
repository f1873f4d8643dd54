"""Which back end runs."""

from typing import Literal

from laminoscan.geometry import Geometry
from laminoscan.projector.cpu import CpuProjector
from laminoscan.projector.protocol import Projector
from laminoscan.volume import Grid

Backend = Literal["auto", "cpu", "astra"]


def make_projector(geometry: Geometry, grid: Grid, backend: Backend = "auto") -> Projector:
    return CpuProjector(geometry, grid)
