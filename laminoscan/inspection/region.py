"""Where defects are looked for."""

import numpy as np
from numpy.typing import NDArray

MIN_SHARE_OF_BEST = 0.5
MIN_VIEWS = 5


def well_covered(counts: NDArray[np.uint16], views: int) -> NDArray[np.bool_]:
    """The voxels that enough of a scan's `views` saw, from the counts of `geometry.coverage`.

    Enough is half of what the best-seen voxel got, since in a long translation none is in every view. A box at the
    beam's fringe is held to a tenth of all views.
    """
    return counts >= max(MIN_SHARE_OF_BEST * int(counts.max()), views / 10, MIN_VIEWS)
