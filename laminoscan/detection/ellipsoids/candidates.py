"""From the volume's figures to the patches and the ellipsoids from which the fits start."""

import numpy as np

from laminoscan._core.arrays import Floats
from laminoscan._core.progress import OnProgress
from laminoscan.detection.ellipsoids import THRESHOLDS
from laminoscan.detection.ellipsoids import equations as eq
from laminoscan.detection.ellipsoids.contrast import Gain
from laminoscan.detection.ellipsoids.depths import lie_inside
from laminoscan.detection.ellipsoids.edges import SoundProjection
from laminoscan.detection.ellipsoids.fitting import BALL, USUAL_BLUR, EllipsoidFit, Prior, shrink_to_fill
from laminoscan.detection.ellipsoids.outlines import Outline, SeparateFit
from laminoscan.detection.ellipsoids.patches import cut_patches, local_contrasts, neighbours
from laminoscan.findings import Indication
from laminoscan.geometry import Grid
from laminoscan.prepared_scan import PreparedScan


class Candidates:
    """Indications with their patches, and the ellipsoids from which their fits start."""

    def __init__(
        self,
        indications: list[Indication],
        scan: PreparedScan,
        grid: Grid,
        sound: SoundProjection,
        on_progress: OnProgress,
        blur_mm: float,
    ) -> None:
        self.indications, self.shape, self.grid = indications, scan.shape, grid
        voxel_mm, attenuation_per_mm = min(grid.voxel_mm), sound.attenuation_per_mm
        self.centres = np.array([each.centre_mm for each in indications])
        diameters = np.maximum([each.diameter_mm for each in indications], voxel_mm)
        radii = np.maximum([each.extent_mm for each in indications], voxel_mm) / 2
        radii[:, :2] *= np.maximum(diameters / 2 / np.cbrt(radii.prod(1)), 1)[:, None]
        self.radii = radii + THRESHOLDS.blur_reach_sigmas * blur_mm / 2
        self.patches = cut_patches(scan, self.centres, self.radii, sound, on_progress)
        distances = np.linalg.norm(scan.geometry.vectors[:, :3] - grid.centre_mm, axis=1)
        needed = max(THRESHOLDS.min_projections, THRESHOLDS.min_projection_share * len(self.patches.frames))
        enough = (self.patches.boxes[..., 2] > 0).sum(1) >= needed
        self.which = np.flatnonzero(enough & (radii.max(1) < THRESHOLDS.max_radius_to_source * distances.min()))

        self.pores = pores = np.array([each.kind == "pore" for each in indications])
        if blur_mm:  # which the extent includes
            least = np.where(pores, diameters / 2, voxel_mm)[:, None]
            radii = np.sqrt(np.maximum(radii**2 - 5 * blur_mm**2, least**2))
        # The volume smears an indication in depth, so the start takes its height from its size.
        heights = np.clip((diameters / 2) ** 3 / radii[:, :2].prod(1), voxel_mm / 4, radii[:, 2])
        self.values = np.zeros((len(indications), eq.BLUR))
        self.values[:, :3], self.values[:, 3:6] = self.centres, np.log(np.column_stack([radii[:, :2], heights]))
        contrasts = np.maximum([each.contrast_per_mm / attenuation_per_mm for each in indications], 0.05)
        self.values[:, eq.VOLUME] = BALL + 3 * np.log(diameters / 2) + np.where(pores, 0, np.log(contrasts))
        self.contrasts = local_contrasts(self.patches, diameters * pores, attenuation_per_mm)
        self.contrasts *= np.where(pores, -1, 1)[:, None]

    def contrasts_at(self, gain: Gain) -> Floats:
        """A level that the plate's slope belies also bends the contrasts from view to view."""
        if gain.source != "slope":
            return self.contrasts
        return np.copysign(self.usual_contrast, self.contrasts)

    @property
    def usual_contrast(self) -> float:
        return float(np.median(np.abs(self.contrasts)))

    def fitted(self, count: int, gain: Gain, blur: Prior) -> EllipsoidFit:
        """Of the first `count`."""
        patches, values = self.patches.first(count), self.values[:count].copy()
        values[:, eq.VOLUME] += gain.prior.value * self.pores[:count]
        near = neighbours(patches, self.centres[:count], self.radii[:count])
        fit = EllipsoidFit(patches, values, self.contrasts_at(gain)[:count], near, gain.prior, blur)
        if len(which := self.which[self.which < count]):
            fit.run(which)
        return fit

    def outlines(self, fit: EllipsoidFit, gain: Gain, pixel_mm: float) -> list[Outline]:
        """Of the clearest indications of the `fit`, and of those that it left out."""
        count = len(fit.values)
        # A blur shows best on a small flaw, and a large one is seldom an ellipsoid.
        merit = np.array([each.contrast_to_noise / max(each.extent_mm[:2]) for each in self.indications])
        known = self.which[self.which < count]
        known = known[np.argsort(-merit[known])[: THRESHOLDS.most_outlines]]
        which = np.concatenate([known, self.which[self.which >= count]])
        values, blurs = self.values.copy(), np.full(len(self.values), USUAL_BLUR.value)
        values[:count], blurs[:count] = fit.values, fit.blurs
        values[count:, 5], values[count:, eq.VOLUME] = values[count:, 3], values[count:, eq.VOLUME] + gain.prior.value
        for index in which[self.pores[which]]:
            blurs[index] += shrink_to_fill(values[index], gain.prior.value) / pixel_mm**2
        separate = SeparateFit(
            self.patches, values, self.contrasts_at(gain), neighbours(self.patches, self.centres, self.radii), blurs
        )
        separate.run(which)
        inside = which[lie_inside(self.shape, self.grid, separate.values[which, :3])]
        outlines = ((separate.outline(index), index < count) for index in inside)
        return [each for each, is_listed in outlines if each and (is_listed or not each.is_dent(gain.prior))]
