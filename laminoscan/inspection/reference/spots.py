"""From a difference to one defect for each place where material is missing or extra."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from laminoscan.ground.arrays import Float32s
from laminoscan.ground.progress import OnProgress, Progress
from laminoscan.inspection.findings import Defect
from laminoscan.inspection.reference.difference import Difference, blurred
from laminoscan.volume import Grid

_PASSES = 7
_LEVEL_FALL = 0.6
# What is left of a difference's smear: shares of its contrast beside it, and anywhere.
_HALO_SHARE, _HALO_VOXELS = 0.2, 9
_STREAK_SHARE = 0.02
_SIZE_VOXELS, _SIZE_SHARE = 1.0, 0.15
_CUT_OFF_RATIO = 1.5  # a spot at the edge of what was inspected may go on past it


def sharpen(
    difference: Difference, values: Float32s, allowed: Float32s, on_progress: OnProgress
) -> tuple[Float32s, Float32s]:
    """The blurred difference without its smear, and the tolerance for what is left of that. Spoils `values`.

    Each pass keeps only the strongest spots and lets the views fill them in. Their smear is thus explained before
    the level falls far enough to take it for a difference of its own.
    """
    smooth = blurred(values)
    strongest = level = float(np.abs(smooth).max(where=np.abs(smooth) > allowed, initial=0))
    if not strongest:
        return smooth, allowed
    for done in range(_PASSES):
        on_progress(Progress("Comparing", done, _PASSES))
        level *= _LEVEL_FALL
        limit = np.maximum(_with_halo(smooth, allowed, strongest), level)
        extra, missing = (ndimage.maximum_filter(sign * smooth > limit, 3) for sign in (1, -1))
        values *= np.where(values > 0, extra, missing)
        difference.improve(values)
        smooth = blurred(values)
    on_progress(Progress("Comparing", _PASSES, _PASSES))
    return smooth, _with_halo(smooth, allowed, strongest)


def _with_halo(smooth: Float32s, allowed: Float32s, strongest: float) -> Float32s:
    halo = _HALO_SHARE * ndimage.maximum_filter(np.abs(smooth), _HALO_VOXELS)
    return np.asarray(np.maximum(allowed + np.float32(_STREAK_SHARE * strongest), halo))


def defects_in(
    smooth: Float32s,
    beyond: NDArray[np.bool_],
    inspected: NDArray[np.bool_],
    grid: Grid,
    noise_per_mm: float,
    densest_per_mm: float,
) -> Iterator[Defect]:
    """Each connected spot of one sign that is `beyond` the tolerance, sized at half its height."""
    voxel_mm3, voxel_mm = math.prod(grid.voxel_mm), max(grid.voxel_mm)

    def diameter_mm(voxels: float) -> float:
        return float(np.cbrt(6 / math.pi * voxels * voxel_mm3))

    inner = np.pad(inspected[1:-1, 1:-1, 1:-1], 1) if min(grid.shape) > 2 else inspected
    for sign in (-1, 1):
        labels, _ = ndimage.label(beyond & inspected & (sign * smooth > 0), np.ones((3, 3, 3)))
        for label, box in enumerate(ndimage.find_objects(labels), 1):
            window = tuple(slice(max(span.start - 2, 0), span.stop + 2) for span in box)
            own, heights = labels[window] == label, sign * smooth[window]
            peak = float(heights[own].max())
            # A spot that barely clears the tolerance is wider than the voxels that do.
            near = ndimage.binary_dilation(own, iterations=2, mask=own | (labels[window] == 0))
            body = near & (heights >= peak / 2)
            places, size_mm = np.argwhere(body), diameter_mm(body.sum())
            # A flat gap is smeared in depth, but keeps its mass; a faint skirt may be part of the difference.
            least_mm = diameter_mm(float(heights[near].clip(0).sum()) / max(densest_per_mm, peak))
            most_mm = diameter_mm(own.sum()) - voxel_mm
            if (ndimage.binary_dilation(body) & ~inner[window]).any():
                most_mm = max(most_mm, _CUT_OFF_RATIO * size_mm)
            centre = np.average(places, axis=0, weights=heights[body]) + [span.start for span in window]
            yield Defect(
                id=0,
                kind="extra-material" if sign > 0 else "missing-material",
                centre_mm=tuple(grid.position_mm(centre).tolist()),
                diameter_mm=size_mm,
                diameter_uncertainty_mm=_SIZE_VOXELS * voxel_mm
                + max(_SIZE_SHARE * size_mm, size_mm - least_mm, most_mm - size_mm),
                extent_mm=tuple(((np.ptp(places, axis=0) + 1)[::-1] * grid.voxel_mm).tolist()),
                contrast_per_mm=sign * peak,
                contrast_to_noise=peak / max(noise_per_mm, 1e-6 * peak),
            )
