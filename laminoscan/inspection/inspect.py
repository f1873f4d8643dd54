"""From a volume to its defects and a verdict."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from laminoscan.errors import InputError
from laminoscan.geometry import Geometry
from laminoscan.geometry.coverage import coverage
from laminoscan.ground.progress import OnProgress, Progress, ignore_progress
from laminoscan.inspection.background import COLUMN_SHARE, Material, drawn_material, guessed_material
from laminoscan.inspection.blobs import MAX_BLOBS, find_blobs, with_flat_defects
from laminoscan.inspection.drawing import Drawing
from laminoscan.inspection.findings import Defect, Findings
from laminoscan.inspection.region import well_covered
from laminoscan.inspection.search import Scale, measured_share, pyramid, smallest_visible_voxels
from laminoscan.inspection.settings import DetectionSettings, Rule
from laminoscan.inspection.sizing import measure
from laminoscan.inspection.verdict import Reach, judge
from laminoscan.part import Shape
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
    """Find where a part of one material departs from its `shape`, and judge it by `rules`.

    `geometry` is the scan's; it gives the coverage and the directions of a defect's smear. Each of the `doubts`, a
    sentence from an earlier step, bars acceptance and appears among the reasons. `volume` is left as it is.
    """

    def report(done: int) -> None:
        on_progress(Progress("Inspecting", done, _STEPS))

    report(0)
    if not (np.isfinite(volume.values.min()) and np.isfinite(volume.values.max())):
        raise InputError("The volume holds values that are no finite numbers. Reconstruct it again.")
    grid, contrast = volume.grid, detection.min_contrast_percent / 100
    covered = well_covered(coverage(geometry, grid), len(geometry))
    if shape is None:
        material = guessed_material(volume.values, covered, contrast)
    else:
        material = drawn_material(volume.values, covered, Drawing(shape, grid), contrast)
    attenuation, depth = material.attenuation_per_mm, material.depth_voxels
    if not material.inspected_voxels or attenuation * depth * grid.voxel_mm[2] < MIN_LINE_INTEGRAL:
        report(_STEPS)
        return _nothing_seen(attenuation, doubts)

    columns, wide_columns = _columns(material, COLUMN_SHARE * contrast * attenuation)
    scales = pyramid(material.departure, material.inspected, material.sound, contrast * attenuation)
    blobs = find_blobs(scales, columns, material, grid, geometry, lambda done: report(1 + done))
    if len(blobs) == MAX_BLOBS:
        doubts = (*doubts, f"the search stopped at {MAX_BLOBS} defects, so there may be more")
    report(_STEPS - 1)
    blobs = with_flat_defects(blobs, scales[0], wide_columns, attenuation, depth)
    defects = _listed(measure(blobs, scales[0], grid, material), detection)

    voxel_mm = max(grid.voxel_mm)
    pore_contrast = attenuation * measured_share(geometry, grid.centre_mm)
    smallest = smallest_visible_voxels(scales, pore_contrast, depth * grid.voxel_mm[2] / voxel_mm)
    if smallest is None and shape is None:
        doubts = (*doubts, "the material does not come out even; give [part] thickness_mm or model")
    reach = Reach(
        smallest_visible_mm=smallest and smallest * voxel_mm,
        uninspected_percent=material.uninspected_percent,
        inspected_mm3=material.inspected_voxels * math.prod(grid.voxel_mm),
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
    means = material.column_sums[None] / np.float32(material.depth_voxels)
    inspected = np.asarray(material.inspected.any(0, keepdims=True))
    sound = np.asarray(material.sound.any(0, keepdims=True))
    if material.drawing:
        sound &= ~material.drawing.walls
    blurred = ndimage.gaussian_filter(means, (0, 2, 2))
    return Scale(means, inspected, sound, 1, floor), Scale(blurred, inspected, sound, 1, floor)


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
