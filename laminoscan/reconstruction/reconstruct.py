"""From line integrals to a volume."""

from dataclasses import dataclass

import numpy as np

from laminoscan.errors import InputError
from laminoscan.geometry import Geometry
from laminoscan.ground.progress import OnProgress, ignore_progress
from laminoscan.ground.simd import aligned_zeros
from laminoscan.part import PartSettings
from laminoscan.projector.cpu import CpuProjector
from laminoscan.projector.protocol import Limits
from laminoscan.reconstruction.median import median_filter
from laminoscan.reconstruction.misfit import MOST_UNEXPLAINED, unexplained_share
from laminoscan.reconstruction.rays import Views, mean_attenuation, read_views, weigh_rays
from laminoscan.reconstruction.sart import sart
from laminoscan.reconstruction.settings import ReconstructionSettings
from laminoscan.part.slab import Slab
from laminoscan.volume import Grid, Volume

_FILTERS = {"none": None, "median": median_filter}


@dataclass(frozen=True)
class Reconstruction:
    volume: Volume
    settings: ReconstructionSettings  # as resolved
    backend: str
    residuals: tuple[float, ...]  # of each iteration
    unexplained: float | None  # share of the views' clear detail that the volume does not account for

    @property
    def doubts(self) -> tuple[str, ...]:
        """Why this volume cannot show that a part is sound."""
        if self.unexplained is None or self.unexplained <= MOST_UNEXPLAINED:
            return ()
        return (
            f"the scan does not fit its geometry: {min(self.unexplained, 1):.0%} of the detail in the views is left in "
            "the residual, so defects may be blurred away; check the direction of motion, the distances, the "
            "detector's offset, and that the volume spans the part's depth",
        )


def reconstruct(
    views: Views,
    geometry: Geometry,
    grid: Grid,
    settings: ReconstructionSettings = ReconstructionSettings(),
    part: PartSettings = PartSettings(),
    on_progress: OnProgress = ignore_progress,
) -> Reconstruction:
    """Attenuation in 1/mm from line integrals, (rows, columns) a view, in which NaN marks an unmeasured pixel."""
    if len(views) != len(geometry):
        raise InputError(f"There are {len(views)} views, but the geometry has {len(geometry)}. Give one for each.")
    settings = settings.resolved(part)
    slab = Slab(part.thickness_mm) if settings.roi_correction and part.thickness_mm else None
    projector = CpuProjector(geometry, grid)
    images = read_views(views, projector, on_progress)
    limits = Limits(*settings.bounds_per_mm)
    start = slab.occupancy(grid) * mean_attenuation(images, projector, slab) if slab else 0.0
    values = aligned_zeros(grid.shape)
    rays = weigh_rays(images, projector, slab, values, on_progress)
    values[...] = np.clip(start, limits.low, limits.high)
    residuals = sart(
        values,
        projector,
        rays,
        iterations=settings.iterations,
        relaxation=settings.relaxation,
        limits=limits,
        smooth=_FILTERS[settings.filter.kind],
        smooth_every_views=settings.filter.every_views,
        on_progress=on_progress,
    )
    unexplained = unexplained_share(values, projector, geometry, rays, slab)
    return Reconstruction(Volume(values, grid), settings, projector.name, tuple(residuals), unexplained)
