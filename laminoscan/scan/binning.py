"""Blocks of pixels taken as one."""

import numpy as np

from laminoscan.errors import InputError
from laminoscan.geometry import Geometry
from laminoscan.ground.arrays import Float32s


def binned(image: Float32s, factor: int) -> Float32s:
    """The mean of each block's measured pixels. Rows and columns that fill no block are dropped at the end."""
    if factor == 1:
        return image
    rows, columns = (count // factor for count in image.shape)
    blocks = image[: rows * factor, : columns * factor].reshape(rows, factor, columns, factor)
    measured = np.isfinite(blocks)
    with np.errstate(invalid="ignore"):
        return (np.where(measured, blocks, 0).sum(1).sum(2) / measured.sum(1).sum(2)).astype(np.float32)


def binned_geometry(geometry: Geometry, factor: int) -> Geometry:
    """The detector of `binned` views: dropping rows and columns moves its centre."""
    rows, columns = geometry.detector_shape
    if factor > min(rows, columns):
        raise InputError(f"bin = {factor} leaves no pixel of {rows} rows and {columns} columns. Lower it under [scan].")
    source, centre, u, v = geometry.vectors.reshape(-1, 4, 3).swapaxes(0, 1)
    centre = centre - columns % factor / 2 * u - rows % factor / 2 * v
    return Geometry(np.hstack([source, centre, u * factor, v * factor]), rows=rows // factor, columns=columns // factor)
