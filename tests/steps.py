"""The steps of a run, for projections that are arrays."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from laminoscan._core.progress import ignore_progress
from laminoscan._core.simd import aligned_zeros
from laminoscan.detection.protocol import Reconstructed
from laminoscan.detection.settings import DetectionSettings
from laminoscan.geometry import Volume
from laminoscan.geometry.part import PartSettings
from laminoscan.pipeline.run import judge_volume
from laminoscan.prepared_scan import PreparedScan
from laminoscan.preprocessing.gaps import UnmeasuredShare
from laminoscan.projector.backends import make_projector
from laminoscan.projector.rays import MeasuredRays, weigh_rays
from laminoscan.recipe import Recipe
from laminoscan.reconstruction import reconstruct as reconstruction
from laminoscan.reconstruction.account import Account
from laminoscan.reconstruction.settings import ReconstructionSettings


def reconstruct(
    projections,
    geometry,
    grid,
    settings=ReconstructionSettings(),
    part=PartSettings(),
    on_progress=ignore_progress,
    **options,
):
    scan = PreparedScan(projections, geometry, part).registered(settings.model_files)
    return reconstruction.reconstruct(scan, grid, settings, on_progress, **options)


@dataclass(frozen=True, eq=False)
class _ScanOfShape(PreparedScan):
    shape: object = None  # in place of the one that a recipe's [part] gives


def judge(
    volume,
    geometry,
    shape=None,
    *,
    projections=None,
    detection=DetectionSettings(),
    rules=(),
    flags=(),
    gaps=UnmeasuredShare(),
    on_progress=ignore_progress,
):
    """The findings of a run on a `Volume`, which is left as it is, or on a `Reconstructed`.

    Without `projections` no pixel measured anything, so all figures are the volume's own.
    """
    grid, account = volume.grid, Account(ReconstructionSettings(), (), "cpu", (), None)
    measured = lambda part, overview: reconstruction.measure_rays(scan, part, "auto", on_progress, overview)  # noqa: E731
    if projections is None:
        measured = partial(no_rays, geometry)
        projections = np.broadcast_to(np.float32(np.nan), (len(geometry), *geometry.detector_shape))
    scan = _ScanOfShape(projections, geometry, checked=tuple(flags), gaps=gaps, shape=shape)
    if isinstance(volume, Volume):
        volume = Reconstructed(grid, volume.values.copy().__getitem__, measured)
    box = {"size_mm": np.multiply(grid.shape[::-1], grid.voxel_mm).tolist(), "voxel_mm": grid.voxel_mm[0]}
    recipe = Recipe(name="Test", geometry="scan", volume=box, detection=detection, rule=tuple(rules))
    return judge_volume(recipe, scan, volume, account, on_progress).findings


def no_rays(geometry, grid, overview=None):
    projector = make_projector(geometry, grid, "cpu")
    unmeasured = [np.full(view.shape, np.nan, np.float32) for view in projector.views]
    return MeasuredRays(projector, weigh_rays(unmeasured, projector, None, aligned_zeros(grid.shape), ignore_progress))


def flag_codes(findings):
    return [flag.code for flag in findings.flags]
