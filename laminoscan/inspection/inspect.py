"""From a volume to its defects and a verdict."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from laminoscan.errors import InputError
from laminoscan.geometry import Geometry
from laminoscan.ground.progress import OnProgress, Progress, ignore_progress
from laminoscan.inspection.background import COLUMN_SHARE, Material, find_material
from laminoscan.inspection.blobs import MAX_BLOBS, find_blobs, with_flat_defects
from laminoscan.inspection.findings import Defect, Findings
from laminoscan.inspection.search import Scale, measured_share, pyramid, smallest_visible_voxels
from laminoscan.inspection.settings import DetectionSettings, Rule
from laminoscan.inspection.sizing import measure
from laminoscan.inspection.verdict import Reach, judge
from laminoscan.part import PartSettings, Shape
from laminoscan.volume import Volume

MIN_LINE_INTEGRAL = 0.005  # a tube's drift alone darkens a view by this much
_STEPS = 6


def inspect_volume(
    volume: Volume,
    geometry: Geometry,
    *,
    shape: Shape | None = None,
    detection: DetectionSettings = DetectionSettings(),
    rules: Sequence[Rule] = (),
    doubts: Sequence[str] = (),
    on_progress: OnProgress = ignore_progress,
) -> Findings:
    """Find the pores and inclusions in a part of one material, and judge it by `rules`.

    `geometry` is the scan's; it gives the coverage and the directions of a defect's smear. Each of the `doubts`, a
    sentence from an earlier step, bars acceptance and appears among the reasons. `volume` is left as it is.
    """

    def report(done: int) -> None:
        on_progress(Progress("Inspecting", done, _STEPS))

    report(0)
    part = PartSettings(thickness_mm=getattr(shape, "thickness_mm", None))
    if not (np.isfinite(volume.values.min()) and np.isfinite(volume.values.max())):
        raise InputError("The volume holds values that are no finite numbers. Reconstruct it again.")
    grid, contrast = volume.grid, detection.min_contrast_percent / 100
    material = find_material(volume, geometry, part, contrast)
    attenuation, inspected_voxels = material.attenuation_per_mm, int(np.count_nonzero(material.inspected))
    if not inspected_voxels or attenuation * (part.thickness_mm or grid.size_mm[2]) < MIN_LINE_INTEGRAL:
        report(_STEPS)
        return _nothing_seen(attenuation, doubts)

    columns, wide_columns = _columns(material, COLUMN_SHARE * contrast * attenuation)
    scales = pyramid(material.departure, material.inspected, contrast * attenuation)
    blobs = find_blobs(scales, columns, grid, geometry, lambda done: report(1 + done))
    if len(blobs) == MAX_BLOBS:
        doubts = (*doubts, f"the search stopped at {MAX_BLOBS} defects, so there may be more")
    report(_STEPS - 1)
    blobs = with_flat_defects(blobs, scales[0], wide_columns, attenuation)
    defects = _listed(measure(blobs, scales[0], grid, attenuation, part.thickness_mm is not None), detection)

    voxel_mm = max(grid.voxel_mm)
    pore_contrast = attenuation * measured_share(geometry, grid.centre_mm)
    smallest = smallest_visible_voxels(scales, pore_contrast, (part.thickness_mm or grid.size_mm[2]) / voxel_mm)
    if smallest is None and part.thickness_mm is None:
        doubts = (*doubts, "the material does not come out even; if the part is a plate, give [part] thickness_mm")
    reach = Reach(
        smallest_visible_mm=smallest and smallest * voxel_mm,
        uninspected_percent=material.uninspected_percent,
        inspected_mm3=inspected_voxels * math.prod(grid.voxel_mm),
        air_percent=material.air_percent,
    )
    verdict, reasons = judge(defects, reach, detection, rules, doubts)
    report(_STEPS)
    return Findings(
        verdict=verdict,
        reasons=reasons,
        defects=defects,
        uninspected_percent=reach.uninspected_percent,
        attenuation_per_mm=attenuation,
        noise_per_mm=scales[0].typical_noise(),
        smallest_visible_mm=reach.smallest_visible_mm,
    )


def _columns(material: Material, floor: float) -> tuple[Scale, Scale]:
    """The mean along z, as a volume of one slice: sharp, and blurred to show what is wide and faint."""
    depth = max(int(material.inspected.any(axis=(1, 2)).sum()), 1)
    means = material.departure.sum(0, keepdims=True) / np.float32(depth)
    inspected = np.asarray(material.inspected.any(0, keepdims=True))
    blurred = ndimage.gaussian_filter(means, (0, 2, 2))
    return Scale(means, inspected, 1, floor), Scale(blurred, inspected, 1, floor)


def _listed(defects: list[Defect], detection: DetectionSettings) -> tuple[Defect, ...]:
    """Those that may be as large as `min_diameter_mm`, numbered."""
    kept = [d for d in defects if d.diameter_mm + d.diameter_uncertainty_mm >= detection.min_diameter_mm]
    return tuple(defect.model_copy(update={"id": number}) for number, defect in enumerate(kept, 1))


def _nothing_seen(attenuation: float, doubts: Sequence[str]) -> Findings:
    return Findings(
        verdict="review",
        reasons=("no material was found where enough views saw the volume; is the part in the beam?", *doubts),
        defects=(),
        uninspected_percent=100,
        attenuation_per_mm=attenuation,
        noise_per_mm=0,
        smallest_visible_mm=None,
    )
