"""What reconstruction and inspection ask of a part's shape."""

from typing import Protocol

from laminoscan.geometry import View
from laminoscan.ground.arrays import Float32s
from laminoscan.volume import Grid


class Shape(Protocol):
    """The sound part where it lies in this scan. It may reach beyond any grid."""

    def occupancy(self, grid: Grid) -> Float32s:
        """The share of each voxel that lies in the part; broadcasts to (z, y, x)."""

    def chords_mm(self, view: View) -> Float32s:
        """(rows, columns): the length in the part of the ray through each pixel, also behind the detector."""
