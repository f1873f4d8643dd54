"""The smallest pore and the narrowest crack that a scan shows, from its clutter, contrast and sharpness."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.special import gammainc

from laminoscan._core.arrays import Float32s
from laminoscan._core.progress import ignore_progress
from laminoscan._core.simd import aligned_zeros
from laminoscan.detection import CLAIMED_CRACK_VOXELS
from laminoscan.detection.pores import THRESHOLDS
from laminoscan.detection.pores.residuals import Residuals
from laminoscan.detection.pores.search import Scale
from laminoscan.detection.pores.sheets import DIRECTIONS, Sheets
from laminoscan.detection.protocol import Detectability
from laminoscan.detection.sharpness import PIXEL_VARIANCE, blur_variance
from laminoscan.findings import Sharpness
from laminoscan.geometry import Geometry, Grid
from laminoscan.geometry.coverage import thinned
from laminoscan.projector.backends import make_projector
from laminoscan.projector.rays import MeasuredRays, weigh_rays

# The cracks that are planted, in voxels, are as wide as a detector's usual blur and their winding.
_PLANTED_SHAPE, _PLANTED_HALVES, _PLANTED_SIGMA = (14, 56, 56), np.divide(CLAIMED_CRACK_VOXELS, 2), 0.8
_PLANTED_DIRECTIONS, _PLANTED_MIDDLES = [0, 3, 6, 9], list(product((14, 42), repeat=2))
_FILTER_VARIANCE = 2.5  # of such a crack as the filter sees it, in square voxels


@dataclass(frozen=True)
class Sight:
    """What a pore's peak must reach in one tile, to pass some scale's threshold 19 times in 20 where noise is high."""

    needed: tuple[float, ...]  # at each scale, as a share of a wide pore's contrast
    smoothing: tuple[float, ...]  # the variance of each scale's, in square voxels
    voxel_mm: float
    depth_mm: float  # no larger pore fits in the part
    ball_voxels: float | None = None  # the smallest pore that the filters for strong clutter show in a sharp scan
    crack_mm: float | None = None  # the least opening that shows in a sharp scan

    @classmethod
    def of(cls, scales: list[Scale], contrast_per_mm: float, voxel_mm: float, depth_mm: float) -> "Sight":
        needed, kept = [], THRESHOLDS.contrast_kept * contrast_per_mm
        for scale in scales:
            noise = scale.typical_noise(THRESHOLDS.noise_quantile)
            peak = max(scale.sigmas * noise, scale.floor) + THRESHOLDS.detection_sigmas * noise
            needed.append(min(peak / kept, 1) if kept > 0 else 1)
        return cls(tuple(needed), tuple(scale.blur_voxels**2 for scale in scales), voxel_mm, depth_mm)

    def smallest_mm(self, sharpness: Sharpness | None = None, contrast_share: float = 1) -> float | None:
        """A round pore's diameter, if it has only this share of the contrast that the volume's level implies."""
        least = THRESHOLDS.smallest_visible_voxels
        diameters = np.geomspace(least, max(self.depth_mm / self.voxel_mm, least), 200)
        blur = blur_variance(sharpness, self.voxel_mm) if sharpness else 0
        harm = float(np.interp(blur, THRESHOLDS.ordinary_blur_variances, (0, 1)))
        variances = np.add(self.smoothing, THRESHOLDS.least_blur_variance + harm * (blur - PIXEL_VARIANCE))
        # A Gaussian's weight within a ball is the chi-squared distribution of three degrees.
        peaks = contrast_share * gammainc(1.5, diameters[:, None] ** 2 / 8 / variances)
        shown = diameters[(peaks > self.needed).any(1)]
        if self.ball_voxels and not harm:  # they rest on a sharp edge
            shown = np.append(shown, self.ball_voxels / contrast_share ** (1 / 3))
        return float(shown.min()) * self.voxel_mm if shown.size else None


def narrowest_crack_mm(sheets: Sheets, geometry: Geometry, grid: Grid, attenuation_per_mm: float) -> float | None:
    """The least opening that passes 19 times in 20 where the clutter is high, for upright cracks of any direction."""
    layers = sheets.inside.any(axis=(1, 2))
    if not layers.any() or not sheets.detail.any():
        return None
    small = Grid(_PLANTED_SHAPE, grid.voxel_mm, grid.centre_mm)
    planted = geometry.memo.call(_planted_cracks, geometry, small)
    responses = np.array(
        [
            sheets.upright_response(planted, number, *middle)
            for number, middle in zip(_PLANTED_DIRECTIONS, _PLANTED_MIDDLES, strict=True)
        ]
    )
    clutter = np.quantile(sheets.clutter[_PLANTED_DIRECTIONS][:, layers], THRESHOLDS.noise_quantile, axis=1)
    gain = np.quantile(sheets.gains, THRESHOLDS.noise_quantile)
    voxels = (
        (THRESHOLDS.crack_score + THRESHOLDS.detection_sigmas)
        * gain
        * clutter
        / np.maximum(responses * attenuation_per_mm, 1e-30)
    )
    return float(voxels.max() * min(grid.voxel_mm)) if voxels.max() < THRESHOLDS.max_crack_voxels / 2 else None


def _planted_cracks(geometry: Geometry, grid: Grid) -> Float32s:
    """The back-projection of cracks that lack one voxel of unit attenuation, planted in empty projections."""
    projector, planted = make_projector(thinned(geometry, 64), grid, "cpu"), aligned_zeros(grid.shape)
    z, y, x = np.indices(grid.shape, sparse=True)
    for (row, column), angle in zip(_PLANTED_MIDDLES, DIRECTIONS[_PLANTED_DIRECTIONS], strict=True):
        turned = ((x - column) + 1j * (y - row)) * np.exp(-1j * angle)
        within = np.hypot(turned.real / _PLANTED_HALVES[0], (z - (len(planted) - 1) / 2) / _PLANTED_HALVES[1]) < 1
        planted += (
            within * np.exp(-((turned.imag / _PLANTED_SIGMA) ** 2) / 2) / (_PLANTED_SIGMA * math.sqrt(2 * math.pi))
        )
    empty = [np.zeros(view.shape, np.float32) for view in projector.views]
    rays = weigh_rays(empty, projector, None, aligned_zeros(grid.shape), ignore_progress)
    Residuals(MeasuredRays(projector, rays), planted, 1.0).back_project(planted)
    return planted


def smallest_in_all(
    sights: Sequence[Sight], sharpness: Sharpness | None = None, contrast_share: float = 1
) -> float | None:
    largest = max((each.smallest_mm(sharpness, contrast_share) or math.inf for each in sights), default=math.inf)
    return largest if math.isfinite(largest) else None


def claimed(
    seen: Detectability,
    sights: Sequence[Sight],
    sharpness: Sharpness,
    best: Sharpness,
    contrast_share: float,
    merged_voxels: float = 0.0,
) -> Detectability:
    """With the size that follows from the scan's sharpness and contrast, and those that their `best` would give.

    Merged views blur by `merged_voxels`, which is right across any crack that their rays run along.
    """
    lowest, harmless = THRESHOLDS.made_up_contrast_shares
    share = float(np.interp(contrast_share, (0, lowest, harmless), (0, lowest, 1)))
    # A blur widens a gap's image, whose curvature falls as the cube of its width.
    variances = (blur_variance(sharpness, each.voxel_mm) + merged_voxels**2 for each in sights)
    blurs = (max(variance - _PLANTED_SIGMA**2, 0) / _FILTER_VARIANCE for variance in variances)
    cracks_mm = [
        (each.crack_mm or math.inf) * (1 + blur) ** 1.5 / share for each, blur in zip(sights, blurs, strict=True)
    ]
    return replace(
        seen,
        smallest_visible_mm=smallest_in_all(sights, sharpness, share),
        narrowest_crack_mm=max(cracks_mm) if math.isfinite(max(cracks_mm, default=math.inf)) else None,
        sharpness=sharpness,
        if_sharp_mm=smallest_in_all(sights, best, share),
        at_full_contrast_mm=smallest_in_all(sights, sharpness),
    )
