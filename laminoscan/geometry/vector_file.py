"""Files of ASTRA `cone_vec` rows."""

from pathlib import Path

import numpy as np

from laminoscan.ground.arrays import Floats


def read_vectors(path: Path, *, views: int | None = None, pixel_mm: float | None = None) -> Floats:
    """(views, 12)."""
    return np.load(path, allow_pickle=False) if path.suffix == ".npy" else np.loadtxt(path, ndmin=2)
