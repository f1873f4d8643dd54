"""How far a sound part may differ from its reference, voxel by voxel. Volumes here are blurred."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, special

from laminoscan.geometry.pose import Pose
from laminoscan.ground.arrays import Float32s
from laminoscan.inspection.reference.difference import BLUR_VOXELS, blurred, rises_voxels
from laminoscan.volume import Grid, Volume
from laminoscan.volume.resample import resample

NOISE_SIGMAS = 6.0
SPREAD_SIGMAS = 3.0
# Moving the reference blurs its edges, and its pose is not exact.
_PLAY_VOXELS = 0.3
# Of the densest material: ROI correction shares out its shadows differently in each pose.
STRAY_SHARE = 0.02
_FEWEST_SAMPLES = 30
_SIGMAS_TO_SPARE = 2.0


def robust_sigma(samples: Float32s) -> float:
    return 1.4826 * float(np.median(np.abs(samples - np.median(samples)))) if samples.size else 0.0


def noise_by_slice(difference: Float32s, inspected: NDArray[np.bool_]) -> Float32s:
    """(z, 1, 1). The slices at the faces take up more noise than the rest."""
    overall = robust_sigma(difference[inspected][::7])
    own = [
        robust_sigma(plane[mask]) if mask.sum() >= _FEWEST_SAMPLES else overall
        for plane, mask in zip(difference, inspected, strict=True)
    ]
    return np.array(own, np.float32)[:, None, None]


def densest_per_mm(expected: Float32s, inspected: NDArray[np.bool_]) -> float:
    """The attenuation of the densest material that takes up a thousandth of the volume."""
    values = expected[inspected]
    top = float(np.percentile(values, 99.9)) if values.size else 0.0
    return float(np.median(values[values >= top * 2 / 3])) if top > 0 else 0.0


def outline(expected: Float32s) -> NDArray[np.bool_]:
    """(y, x): the part, through the whole depth, since the views do not tell the depth of a wide light layer."""
    columns = expected.mean(axis=0)
    typical = np.median(columns[columns >= min(0.01 * columns.max(), columns.max())])
    return np.asarray(columns >= min(0.1 * typical, typical))


def outline_at_home(reference: Volume, grid: Grid) -> NDArray[np.bool_]:
    """That of a reference that was not moved."""
    return outline(blurred(resample(reference, grid)))


def tolerance(
    expected: Float32s, noise: Float32s, spread: Float32s | None, densest: float, contrast: float
) -> Float32s:
    """In 1/mm. `contrast` is the least share of the local attenuation that counts as a difference."""
    allowed = np.maximum(NOISE_SIGMAS * noise + STRAY_SHARE * densest, contrast * ndimage.maximum_filter(expected, 3))
    slopes = sum(np.gradient(expected, axis=axis) ** 2 for axis in range(3) if expected.shape[axis] > 1)
    allowed += _PLAY_VOXELS * np.sqrt(slopes)
    if spread is not None:
        allowed += SPREAD_SIGMAS * spread
    return np.asarray(allowed, np.float32)


def allow_for_faces(allowed: Float32s, reference: Volume, grid: Grid, pose: Pose) -> None:
    """Widen the tolerance in place where a move in depth carries the smear at the reference's top and bottom."""
    moved_voxels = float(np.abs(rises_voxels(pose, grid)).max())
    depth = math.ceil(moved_voxels + 2 * BLUR_VOXELS)
    flat = replace(grid, shape=(1, *grid.shape[1:]))
    level = Pose((*pose.shift_mm[:2], 0), (0, 0, pose.turn_deg[2]))
    own = replace(reference.grid, shape=(1, *reference.grid.shape[1:]))
    for face, slices in ((reference.values[:1], allowed[:depth]), (reference.values[-1:], allowed[-depth:])):
        detail = np.abs(blurred(face - np.median(face)))
        slices += min(moved_voxels, 1) * resample(Volume(detail, own), flat, level, beyond="nearest")


def smallest_visible_voxels(contrast_per_mm: float, allowed_per_mm: float, noise_per_mm: float) -> float | None:
    """The diameter of the ball whose blurred centre clears the tolerance; None if none would."""
    share = (allowed_per_mm + _SIGMAS_TO_SPARE * noise_per_mm) / contrast_per_mm
    if share >= 1:
        return None
    # A Gaussian's weight within a ball is the chi-squared distribution of three degrees. Pixel and voxel blur too.
    sigma = math.sqrt(BLUR_VOXELS**2 + 2 / 12)
    return max(2 * sigma * math.sqrt(2 * float(special.gammaincinv(1.5, share))), 2.0)
