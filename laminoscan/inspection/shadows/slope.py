"""How much a line integral falls for each millimetre of material that a pore takes away."""

import numpy as np

from laminoscan.ground.arrays import Floats
from laminoscan.inspection.shadows.patches import Patches

_LEVEL_ERROR = 0.01  # of a line integral, shared by many patches: drift, scatter and the shape's errors
_USUAL_BEND = 0.15


def local_slopes(patches: Patches, diameters_mm: Floats, attenuation_per_mm: float) -> Floats:
    """(defects, views), per mm, from a parabola through the levels beside the shadows against their rays' lengths.

    Its bend is the beam hardening that the corrections left. Without a shape, the volume's attenuation stands.
    """
    usable = (patches.lengths_mm > 0) & (patches.levels > 0)
    if not usable.any():
        return np.full(patches.levels.shape, attenuation_per_mm)
    lengths = patches.lengths_mm[usable]
    means, usual = patches.levels[usable] / lengths, np.median(lengths)
    middle = np.median(means)
    offsets, rises = lengths / usual - 1, means / middle - 1
    near = np.abs(rises) <= 4.5 * np.median(np.abs(rises)) + _LEVEL_ERROR
    offset, rise = offsets[near].mean(), rises[near].mean()
    spread = offsets[near].var() + (_LEVEL_ERROR / _USUAL_BEND) ** 2
    bend = min(np.mean((offsets[near] - offset) * rises[near]) / spread, 0)
    # Averaged over its shadow, a ball is 3/4 of its diameter deep; the slope holds halfway along that.
    halfway = np.maximum(np.nan_to_num(patches.lengths_mm, nan=usual) - 0.375 * diameters_mm[:, None], 0) / usual
    return np.asarray(middle * np.maximum(1 + rise + bend * (2 * halfway - 1 - offset), 0.2))
