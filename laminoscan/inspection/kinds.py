"""What a departure from the sound part is called."""

import numpy as np
from scipy import ndimage

from laminoscan.inspection.background import Material
from laminoscan.inspection.blobs import Blob, around, placed
from laminoscan.inspection.findings import DefectKind

_BESIDE_VOXELS = 3  # the slack hides a defect's last voxels before a surface


def kind_of(blob: Blob, material: Material) -> DefectKind:
    """Material is missing if the gap opens to a wall or goes right through; one that opens to a face is a pore."""
    drawing, shape = material.drawing, material.inspected.shape
    if drawing is None:
        return "pore" if blob.peak < 0 else "inclusion"
    occupancy, solid = np.broadcast_to(drawing.occupancy, shape), drawing.fullest / 2
    if blob.peak > 0:
        # An excess in the skin alone may have been pressed there from outside.
        inside = np.broadcast_to(drawing.core, shape)[round(blob.centre[0]), *blob.window][blob.footprint].mean() > 0.25
        return "inclusion" if inside else "extra-material"
    lacking = -material.column_sums[blob.window][blob.footprint] / material.attenuation_per_mm
    if np.mean(lacking > 0.8 * np.broadcast_to(drawing.thickness, shape[1:])[blob.window][blob.footprint]) > 0.5:
        return "missing-material"
    window = around(blob.window, _BESIDE_VOXELS, shape[1:])
    if drawing.walls[window].any():
        beside = ndimage.binary_dilation(placed(blob, window), iterations=_BESIDE_VOXELS) & drawing.walls[window]
        top, bottom = (max(round(blob.centre[0] + side * blob.extent[0] / 4), 0) for side in (-1, 1))
        if (occupancy[top : bottom + 1, *window][:, beside] < solid).any():
            return "missing-material"
    return "pore"
