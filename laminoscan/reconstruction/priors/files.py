"""Volume files that a recipe names as priors. `what` is the setting's name, for messages."""

from pathlib import Path

import numpy as np

from laminoscan.errors import InputError
from laminoscan.ground.arrays import Float32s
from laminoscan.ground.prepared import prepared
from laminoscan.volume import Grid, Volume, open_volume, read_volume
from laminoscan.volume.resample import resample

# Other programs' interpolation overshoots a little.
_WEIGHT_SLACK = 0.01
_LEAST_OVERLAP = 0.5
_LEAST_SPAN = 0.02


@prepared
def check_prior(path: Path, grid: Grid, what: str) -> None:
    """Refuse a file that is no volume, or that misses the grid. Reads only the header."""
    with open_volume(path) as (_, own):
        shared_mm = np.minimum(own.high_mm, grid.high_mm) - np.maximum(own.low_mm, grid.low_mm)
    # Either box may be the smaller one, but a speck or a single huge voxel comes of a wrong unit.
    apart = (shared_mm < _LEAST_OVERLAP * np.minimum(own.size_mm, grid.size_mm)).any()
    if apart or (shared_mm / grid.size_mm).max() < _LEAST_SPAN or min(own.voxel_mm) > grid.size_mm.max():
        raise InputError(
            f"{path}: as {what}, it misses the grid: it spans {_span(own)}, and the recipe's volume {_span(grid)}. "
            "Check its voxel_mm and centre_mm, which are in mm, and the recipe's [volume]."
        )


@prepared
def read_prior(path: Path, grid: Grid, what: str) -> Volume:
    """The volume on its own grid."""
    check_prior(path, grid, what)
    prior = read_volume(path)
    if not np.isfinite([prior.values.min(), prior.values.max()]).all():
        raise InputError(f"{path}: as {what}, it holds values that are not finite. Replace NaN and infinity by 0.")
    return prior


def read_weights(path: Path, grid: Grid) -> Float32s:
    """Weights from 0 to 1 on `grid`, where the file has them, and 0 beyond it."""
    prior = read_prior(path, grid, "weights")
    least, most = float(prior.values.min()), float(prior.values.max())
    if least < -1e-6 or most > 1 + _WEIGHT_SLACK:
        raise InputError(f"{path}: its weights run from {least:g} to {most:g}. Scale them to lie between 0 and 1.")
    weights = resample(prior, grid)
    if weights.max() <= 0:
        raise InputError(
            f"{path}: its weights are 0 throughout the recipe's volume, so nothing would be reconstructed. "
            "Give 1 where the part is, and check the file's centre_mm."
        )
    return weights.clip(0, 1, out=weights)


def _span(grid: Grid) -> str:
    ends = zip("xyz", grid.low_mm, grid.high_mm, strict=True)
    return ", ".join(f"{axis} {low:.4g} to {high:.4g}" for axis, low, high in ends) + " mm"
