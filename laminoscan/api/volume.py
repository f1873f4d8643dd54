"""The public volume."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from laminoscan import volume as inner


class Volume:
    """Attenuation on a grid of voxels. `inspect`, `reconstruct` and `read_volume` make one."""

    def __init__(self, _volume: inner.Volume, /) -> None:
        self._values, self._grid = _volume.values, _volume.grid

    @property
    def values(self) -> NDArray[np.float32]:
        """(z, y, x) in 1/mm. Each coordinate grows with its index."""
        return self._values

    @property
    def voxel_mm(self) -> tuple[float, float, float]:
        """A voxel's edges along (x, y, z)."""
        return self._grid.voxel_mm

    @property
    def centre_mm(self) -> tuple[float, float, float]:
        """(x, y, z) of the volume's middle."""
        return self._grid.centre_mm

    @property
    def axes_mm(self) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.float64]]:
        """The voxels' centres along x, along y and along z."""
        return self._grid.axes_mm()

    def index(self, point_mm: ArrayLike) -> tuple[int, int, int]:
        """The (z, y, x) index of the voxel nearest to an (x, y, z) point, such as a defect's `centre_mm`."""
        z, y, x = np.clip(self._grid.index(point_mm).round(), 0, np.subtract(self._grid.shape, 1)).astype(int).tolist()
        return z, y, x

    def to_astra(self) -> dict[str, Any]:
        """ASTRA's volume geometry, in mm. `values` is in ASTRA's order as it is."""
        return self._grid.to_astra()

    def __repr__(self) -> str:
        return f"Volume(shape={self._grid.shape}, voxel_mm={self.voxel_mm}, centre_mm={self.centre_mm})"
