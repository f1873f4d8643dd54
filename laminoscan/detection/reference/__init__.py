"""Missing and extra material, against the reference of a sound part."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from laminoscan._core.memo import Memo
from laminoscan._core.progress import OnProgress
from laminoscan.detection import COVERAGE, CoverageThresholds
from laminoscan.detection.pores import PoreThresholds
from laminoscan.detection.protocol import DetectionResult, Detector, Reconstructed
from laminoscan.geometry import Grid

if TYPE_CHECKING:
    from laminoscan.detection.settings import DetectionSettings
    from laminoscan.prepared_scan import PreparedScan


@dataclass(frozen=True)
class ReferenceThresholds:
    """What is listed, what is flagged, and how uncertain it is.

    "Chosen" means chosen on simulated parts, with no derivation.
    """

    coverage: CoverageThresholds = COVERAGE

    # The part.
    min_line_integral: float = PoreThresholds.min_line_integral  # through a sound part, to make a reference of it
    densest_percentile: float = 99.9  # chosen: the densest material takes up a thousandth of the volume
    densest_level: float = 2 / 3  # of that percentile; chosen: what is denser is of that material
    outline_level: float = 0.1  # of a typical column; chosen: a fainter one is air

    # The tolerance.
    blur_voxels: float = 1.0  # chosen: the sigma at which part and reference are compared
    noise_sigmas: float = 6.0  # Gaussian noise passes this twice in a billion voxels
    min_noise_voxels: int = 30  # in a slice, to give its own noise; chosen
    spread_sigmas: float = 3.0  # of the sound parts' spread: the usual limit of a process in control
    registration_tolerance_voxels: float = 0.3  # chosen: moving the reference blurs its edges, and its pose is inexact
    displacement_mm: float = 0.025  # of a sound part's features, unless the recipe says: a usual placement machine's
    max_displacement_voxels: float = 0.75  # of that default, so that it blunts no scan of a far finer part
    rim_voxels: int = 4  # measured: what lies beyond the volume piles up in these
    rim_share: float = 0.7  # of a difference in the rim, which it leaves just inside; measured
    rim_reach_voxels: int = 14  # within which that falls to nothing; measured
    stray_share: float = 0.02  # of the densest material; chosen: ROI correction differs with the pose
    halo_share: float = 0.2  # of a difference's contrast, which its smear leaves beside it; chosen
    halo_window_voxels: int = 9  # chosen with that
    streak_share: float = 0.02  # of the strongest difference, which its smear leaves anywhere; chosen
    max_indications: int = 2000  # bounds the size of a report, and raises a flag

    # Thin, wide layers.
    layer_blur_voxels: float = 3.0  # chosen: the sigma that brings them out in the sum along z
    layer_clearance_sigmas: float = 6  # of that blur: three on each side of what is listed
    layer_contrast_share: float = 0.5  # of min_contrast_percent; chosen: a layer is smeared through the depth

    # Diameters. Each uncertainty covers 95 %.
    size_level: float = 0.5  # of the peak: a blurred edge lies at half its step
    uncertainty_voxels: float = 1.0  # chosen
    min_uncertainty_share: float = 0.15  # of the diameter; chosen
    cut_diameter_ratio: float = 1.5  # chosen: a spot at the edge of what was inspected may go on past it

    # Detectability.
    detection_sigmas: float = 2.0  # Gaussian noise then lets a difference pass the tolerance 39 times in 40
    smallest_visible_voxels: float = 2.0  # the limit of sampling


THRESHOLDS = ReferenceThresholds()


class ReferenceComparison(Detector):
    mode = "reference"
    purpose = "compares with a sound part"
    kinds = "missing-material", "extra-material"
    required_keys = ("reference",)
    optional_keys = ("displacement_mm",)
    needs_rays = needs_every_view = True
    bytes_a_voxel = 40  # the reference, its spread, the difference, its tolerance and their filtered copies
    stored_volumes = ("difference",)
    thresholds = THRESHOLDS
    method = "compared with that of a sound part"
    sought = "difference"
    caveat = " in the densest material; fainter ones, and layers thinner than a voxel, can go unseen"
    blind_to = (
        "Faults that the reference shares. In lighter materials than the densest, only larger flaws show.",
        f"The outer {THRESHOLDS.rim_voxels} voxels at each side of the volume, where the part goes on beyond it.",
        *Detector.blind_to,
    )

    def check_ready(self, settings: DetectionSettings, grid: Grid, memo: Memo) -> None:
        from laminoscan.detection.reference.file import reference_path

        reference_path(settings, grid, memo)

    def detect(
        self, scan: PreparedScan, volume: Reconstructed, settings: DetectionSettings, on_progress: OnProgress
    ) -> DetectionResult:
        from laminoscan.detection.reference.comparison import compare_with_reference
        from laminoscan.detection.reference.file import read_reference, reference_path

        memo = scan.geometry.memo
        reference = memo.call(read_reference, reference_path(settings, volume.grid, memo), volume.grid)
        # An overview differs a little between a part and its reference, so a shape serves better.
        measured = volume.measured(volume.grid, None if scan.shape else volume.overview)
        return compare_with_reference(measured, scan.geometry, reference, settings, on_progress)
