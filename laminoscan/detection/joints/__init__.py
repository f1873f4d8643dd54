"""A board's solder joints: their sizes, voids and fill, and what is missing, open, bridged or misplaced."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from laminoscan._core.progress import OnProgress
from laminoscan.detection import COVERAGE, CoverageThresholds
from laminoscan.detection.protocol import DetectionResult, Detector, Reconstructed

if TYPE_CHECKING:
    from laminoscan.detection.settings import DetectionSettings
    from laminoscan.prepared_scan import PreparedScan


@dataclass(frozen=True)
class JointThresholds:
    """What is listed, what is flagged, and how uncertain it is.

    "Chosen" means chosen on simulated boards, with no derivation. A contrast is a share of solder's attenuation.
    """

    coverage: CoverageThresholds = COVERAGE

    # Balls.
    min_response: float = 0.12  # of the strongest, to a disc less its ring; chosen
    min_edge_contrast: float = 0.4  # of the ball's own level; chosen
    max_edge_deviation: float = 0.3  # of the typical radius; chosen: an edge further off is not the ball's
    outline_tolerances: tuple[float, ...] = 0.15, 0.08, 0.06  # of the radius, in each round of the fit; chosen
    min_outline_share: float = 0.55  # of the edge that fits; chosen: a bridge or an open void takes the rest
    min_radius_share: float = 0.25  # of joint_diameter_mm; chosen
    max_radius_share: float = 0.8  # likewise
    max_ovality: float = 0.22  # of the radius; chosen
    min_ball_contrast: float = 0.3  # chosen: blur dims the thin shell around a huge void
    ball_to_land: float = 1.25  # its diameter, as a design suggests it

    # Packages.
    layer_reach_radii: float = 1.0  # in depth, between neighbours; chosen
    like_radii: float = 0.08  # chosen: balls that differ by less may be one package's, across an empty row
    max_pitch_radii: float = 10  # chosen: the next ball but one, at the widest usual pitch
    min_ball_mass: float = 0.25  # of its package's usual; chosen: a bare pad, a via or a dab of paste is round too
    min_package_balls: int = 4  # besides the heaviest package; chosen
    min_package_contrast: float = 0.55  # likewise
    min_package_share: float = 0.25  # of its grid's sites; chosen: the ends of other parts seldom line up so well
    min_standoff_radii: float = 0.35  # of the balls' middles over the board; chosen: less is paste
    tier_radii: float = 2.0  # over the board; chosen: what lies higher is a further tier

    # Sites.
    max_offset_pitches: float = 0.45  # just under half, so that no ball is held by two sites
    ball_flattening: float = 0.8  # height over width, as soldered balls are wider than high; chosen
    solder_contrast: float = 0.5  # a blurred edge lies at half its step
    min_misshapen_share: float = 0.3  # of a site without a ball that holds solder; chosen: else the ball is missing
    max_ball_offset_lands: float = 0.25  # of a land's width; chosen
    max_lead_offset_lands: float = 0.35  # likewise

    # A ball's form, against its package. Each limit rises with the package's own scatter, up to twice as far.
    form_sigmas: float = 6  # Gaussian scatter passes this twice in a billion joints
    open_height_radii: float = 0.12  # half of what an unwetted ball rose
    open_bulge: float = 0.15  # of its width; chosen
    min_narrowing_void_percent: float = 25  # chosen: a void of half the width, which can reach a land
    open_waist: float = 0.2  # of its width, that it lacks at a land or halfway; chosen
    min_width_share: float = 0.85  # chosen: less is two thirds of the solder

    # Voids in balls. Evidence is a fall in the sum of squares, each over its clutter.
    void_evidence: float = 40  # chosen: twice what sound balls reached
    max_void_misfit: float = 5  # times that; chosen: more is flagged as unexplained
    min_void_height: float = 0.08  # in ball radii; chosen: what is flatter is the ball's own form
    min_clear_views: int = 6  # chosen
    max_ball_changes: tuple[float, float] = 0.08, 0.15  # of its width and density, as its shadows correct them; chosen
    max_ring_steps: float = 0.4  # of solder; measured: a sound ball differs from the model by up to this
    ring_stiffness: float = 100
    max_voids: int = 16  # in one ball; bounds the time of its fit
    # Priors, each as the reciprocal of a variance. Clutter repeats from view to view, so they are far stiffer than
    # voids are alike. Chosen.
    void_oval_stiffness: float = 600
    void_tallness_stiffnesses: tuple[float, float] = 40, 3000  # at a land, and away from it
    void_contrast_stiffness: float = 1000
    void_widening: float = 1.025  # measured: the fit draws voids this much too narrow, in their ball
    void_core_radii: float = 0.84  # chosen: voids whose cores meet count as one

    # Leads, chips and pads. A foil is what the outer copper adds to the solder's slice.
    lead_solder_shares: tuple[float, float] = 0.25, 0.55  # of its peers': under these it is missing, and too little
    min_solder_foils: float = 1.5  # chosen: a quarter of what usual paste leaves
    max_bridge_gap_mm: float = 0.6  # chosen: solder spans no more
    lead_bridge_share: float = 0.4  # of a sound joint; chosen
    min_body_share: float = 0.2  # of a joint's level, above its land: twice what bare solder gave
    pad_solder_shares: tuple[float, float] = 0.2, 0.4  # of all that a pad absorbs: the least, and the usual; chosen
    min_pad_sigmas: float = 6  # of its solder over the noise, so that the threshold is three from either level
    min_pad_to_lead: float = 0.8  # at its rim; measured: a wet one gave 0.85 and more, and a dry one 0.63

    # Through-holes.
    min_solder_to_pin: float = 1.0  # solder is denser than any pin
    sure_solder_to_pin: float = 1.2  # chosen: nearer to 1, the two cannot be told apart
    max_empty_to_full: float = 0.25  # chosen: plating and the pin's corners give no more

    # Bridges and stray solder.
    min_bridge_contrast: float = 0.2  # above the saddle between sound balls; chosen
    bridge_sigmas: float = 5  # as void_sigmas
    certain_bridge_contrast: float = 0.6  # chosen: this counts, however high the saddle or the noise
    touching_voxels: float = 1.5  # beyond a ball's blur: a diagonal neighbour
    min_stray_radii: float = 0.5  # the diameter of stray solder; chosen

    # Uncertainties, which cover 95 %.
    ball_uncertainty_radii: float = 0.04  # chosen
    ball_uncertainty_blurs: float = 0.3  # chosen with that
    bridge_uncertainty_share: float = 0.3  # of its diameter, and a voxel; chosen
    void_radius_uncertainties: tuple[float, float] = 0.035, 0.2  # of a large void, and of one as small as the blur
    flat_void_uncertainty: float = 0.07  # of its radius, since it thins towards its rim; measured
    shared_void_uncertainty: float = 0.15  # of its radius, times the void share of the soundest balls; measured
    void_error_gain: float = 2  # on the standard error of its fit
    void_height_uncertainty: float = 0.05  # as a share, added for its diameter; chosen
    pad_edge_uncertainty_voxels: float = 0.2  # of a void's outline in a pad; chosen
    pad_uncertainty_percent: float = 1.0  # in points, for voids too small to show; chosen
    fill_uncertainty_voxels: float = 1.5  # from the board's faces; chosen

    # Detectability and validity flags.
    smallest_visible_voxels: float = 2.5  # a median in the reconstruction may erase what is smaller
    max_hidden_percent: float = 10  # of a ball's area, by a void too small to show; chosen
    min_voxels_across: int = 8  # a ball; chosen
    nominal_shares: tuple[float, float] = 0.85, 1.3  # of joint_diameter_mm; a ball that collapses grows wider
    max_empty_share: float = 0.2  # of the sites; chosen: more suggests the wrong layout


THRESHOLDS = JointThresholds()


class SolderJoints(Detector):
    mode = "solder-joints"
    purpose = "measures a board's balls, and with its design also pads, leads and through-holes"
    kinds = (
        *("void", "missing-joint", "bridge", "extra-material", "joint"),
        *("open-joint", "insufficient-solder", "missing-component", "misplaced-component"),
    )
    optional_keys = "joint_diameter_mm", "pads"
    needs_design_or = "joint_diameter_mm"
    thresholds = THRESHOLDS
    method = "in which each solder joint is measured"
    sought = "void"
    searched = "the joints"
    blind_to = ("Anything but the joints. Cracked joints, and open ones of a sound joint's form, do not show.",)
    honours_min_contrast = False

    def check_files(self, settings: DetectionSettings) -> None:
        if settings.pads:
            from laminoscan.io.design.pad_list import read_pads

            read_pads(settings.pads)

    def detect(
        self, scan: PreparedScan, volume: Reconstructed, settings: DetectionSettings, on_progress: OnProgress
    ) -> DetectionResult:
        from laminoscan.detection.joints.measuring import measure_joints

        return measure_joints(volume.whole(), scan, settings, on_progress)
