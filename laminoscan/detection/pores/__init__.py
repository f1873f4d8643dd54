"""Pores, inclusions, cracks, wall loss and deviations from the shape, in a part of one material or one texture."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from laminoscan._core.progress import OnProgress
from laminoscan.detection import COVERAGE, CoverageThresholds
from laminoscan.detection.ellipsoids import THRESHOLDS as SIZING
from laminoscan.detection.ellipsoids import SizingThresholds
from laminoscan.detection.protocol import DetectionResult, Detector, Reconstructed

if TYPE_CHECKING:
    from laminoscan.detection.settings import DetectionSettings
    from laminoscan.prepared_scan import PreparedScan


@dataclass(frozen=True)
class PoreThresholds:
    """What is listed, what is flagged, and how uncertain it is.

    "Chosen" means chosen on simulated plates, with no derivation. A contrast is a share of the sound attenuation.
    """

    coverage: CoverageThresholds = COVERAGE
    sizing_in_projections: SizingThresholds = SIZING

    # Sound material.
    min_line_integral: float = 0.005  # through a part; a tube's drift alone darkens a projection by this much
    air_level: float = 0.5  # of the sound attenuation: a blurred edge lies at half its step
    surface_tolerance_voxels: int = 2  # in a thickness: one for each face
    skin_excess: float = 0.5  # weights may press a voxel of material into two of skin
    min_thickness_voxels: int = 6  # a tolerance in depth would leave nothing of a thinner sheet
    min_rib_occupancy: float = 0.4  # chosen: the absence of a thinner rib lies within the surface tolerance
    wall_window_voxels: int = 7  # chosen: a change of thickness within it is a wall
    max_thickness_offset: float = 1.5  # in surface tolerances; chosen: columns further off do not set the level
    rim_voxels: int = 2  # chosen: beside air, an edge's blur cannot be told from a pore
    min_filled_slice: float = 0.97  # chosen: less air in a corner is a pore, not the part's outline
    column_contrast_share: float = 0.25  # of min_contrast_percent; chosen: a flat gap is smeared through the depth

    # Texture. A spectrum's floor is its local median.
    texture_peak: float = 20  # times the floor; the speckle of noise, or of a few flaws, reaches about 13
    texture_skirt: float = 2.5  # chosen: from here on, a frequency is damped
    min_texture_share: float = 0.05  # of the slices' power, in the peaks; chosen
    min_texture_repeats: float = 3.5  # across a slice; chosen: less is no pattern
    texture_clip_sigmas: float = 2.5  # chosen: what stands out further is no part of the pattern
    texture_rim_voxels: int = 8  # chosen: along the volume's sides, some of a pattern is left
    rim_contrast: float = 0.45  # there, a fainter spot must match a ball; just over what was left of a weave
    rim_opening_voxels: float = 0.25  # and a narrower line is the volume's own side; likewise
    max_texture_contrast: float = 0.35  # chosen: a spot as weak as the pattern's own is none, up to this contrast

    # Balls in strong clutter. A ball's contrast is a share of an empty pore's.
    strong_clutter: float = 0.025  # a standard deviation; with more, the plain search may need pores of 4 voxels
    min_whitening_gain: float = 2  # in signal to clutter; chosen: less is not worth a second filter
    max_clutter_sigmas: float = 3.5  # chosen: what stands out further does not shape the filter
    whitened_quantile: float = 0.75  # of the clutter's power; chosen: below it, the filter gains no more
    ball_blur: tuple[float, float] = 0.6, 0.04  # in voxels, and of the diameter for a lumpy outline; chosen
    ball_sigmas: float = 6.5  # as the plain search needs in a million voxels
    bright_ball_sigmas: float = 10  # strands that cross reached 9
    min_ball_contrast: float = 0.36  # just over what was left of a weave
    ball_match: float = 0.57  # the least that a lumpy pore between two diameters gave
    max_ball_contrast: float = 1.5  # a dense inclusion is clipped, or it would ring through the volume
    side_lobe: float = 0.6  # of a ball's score, where another would touch it; measured
    max_ball_misfit: float = 1.6  # chosen: a blob that is wider than its ball by more is no ball
    ball_uncertainty: tuple[float, float] = 0.3, 0.17  # of a diameter: voxels, and a share for the filters' steps
    gap_frequency: float = 0.22  # in cycles a voxel: the middle of what the filter for thin gaps passes

    # The trial in the projections.
    min_witnesses: int = 4  # projections; chosen: fewer can refute nothing
    min_evidence_sigmas: float = 3  # noise seldom reaches three sigma
    least_noise_voxels: float = 0.01  # of material along a ray; chosen, for scans without noise
    shadow_error: float = 0.3  # of a known flaw's shadow, since its outline comes from the volume; chosen
    corner_bends: float = 3  # times the median bend of the faces' shadow; chosen: more is a rib's corner
    corner_error: float = 8  # times that excess, which is the range of a shadow that is two pixels off; measured

    # Peaks above the noise.
    false_calls_per_scale: float = 1e-3  # expected from Gaussian noise; shared out among the voxels (Bonferroni)
    tail_allowance: float = 1.15  # chosen: filters and bounds leave noise with longer tails than a Gaussian's
    air_tail_allowance: float = 1.3  # chosen: noise that is cut off at 0 has the longer tail above
    max_noise_to_roughness: float = 5  # chosen: a wider spread comes from a flaw that fills much of the slice
    coarsest_binning: int = 8  # chosen: four scales
    min_noise_voxels: int = 256  # in a slice of a coarser scale; chosen: enough to give its noise
    certain_contrast: float = 0.75  # chosen: this counts, however noisy the volume's edge
    max_indications: int = 5000  # bounds the time of a search, and raises a flag

    # Outlines.
    outline_levels: tuple[float, ...] = 0.5, 0.65, 0.8  # of the peak: half maximum, then chosen ones for neighbours
    min_prominence_sigmas: float = 3  # above a raised outline; noise seldom reaches three sigma
    max_halo_to_peak: float = 0.4  # beside a flaw, a motion with one axis leaves lobes of up to a third of its peak
    max_streak_to_peak: float = 0.03  # measured beside tungsten in steel
    streak_reach: float = 3  # times the inclusion's extent; likewise
    large_voxels: int = 4000  # a ball 20 voxels across, whose outline hardly suffers from blur
    link_voxels: int = 2  # outlines this near have no sound voxel between them that blur could not have made
    min_smooth_fill: float = 0.75  # of its ellipsoid; two balls that touch fill 0.8
    outlier_voxels: float = 5  # chosen: a smaller cavity this near to shrinkage is a part of it

    # Cracks. A score is the response of the filter for thin gaps, over its clutter.
    max_crack_voxels: float = 5  # in width, as it shows; the filter reaches no further
    min_piece_aspect: float = 2  # length over width in a slice; chosen: such a blob may be a piece of a crack
    crack_level: float = 4  # of the score, which the best of 60 elements passes in one voxel of 500
    min_crack_mass: float = 250  # of the score over that level, summed; chosen: twice what clutter reached
    crack_score: float = 7  # at which a crack of 20 by 10 voxels gathers that much; measured
    crack_outline_level: float = 0.45  # of the highest score nearby: half, less what noise adds to that
    crack_dark_level: float = 0.3  # of the darkest spot nearby; chosen
    crack_tip_level: float = 0.2  # of the crack's darkness in the volume; its opening tapers towards its tips
    crack_tip_sigmas: float = 3.5  # of the volume's noise, which then seldom lengthens a crack
    min_crack_voxels: float = 11  # of unbroken trace: the filter's own length
    min_crack_area: float = 70  # length times height, in voxels; chosen: a ray's streak is smaller
    min_crack_aspect: float = 3  # length over width; chosen: a point draws a disc
    min_stub_aspect: float = 1.6  # chosen: of a piece that points at a pore, within the next
    max_stub_turn_deg: float = 30
    max_stub_neighbours: int = 3  # chosen: pores within its length, with its own
    max_fork_contrast: float = 0.45  # chosen: what is darker is a pore of its own
    plain_crack_aspect: float = 6  # chosen: a blob as slim as that needs no filter
    sheet_fill: float = 0.45  # of its trace times its height: measured on cracks, and twice that of shrinkage
    crowded_doubts: tuple[float, float] = 0, 0.15  # of its amplitude, from other flaws' shadows; chosen
    crowded_aspect: float = 7  # chosen: needed from the second of those on
    max_crack_doubt: float = 0.4  # chosen: more is the rim of another flaw
    min_length_to_opening: float = 8  # chosen: what is wider is a long pore
    min_height_to_opening: float = 2.5  # chosen: what is lower is a wormhole
    max_crack_lean_deg: float = 60  # chosen: what leans further is a flat gap
    opening_contrast_share: float = 0.8  # of min_contrast_percent of a voxel; chosen: less is another flaw's ghost
    flank_slope: float = 1.2  # of the thickness; chosen: steeper than a weld's cap
    flank_opening_voxels: float = 0.2  # the widest sheet that a measured flank's misfit drew beside it
    crack_gap_voxels: float = 6  # chosen: pieces this near are one crack
    crack_length_share: float = 0.2  # the uncertainty of a length, from its fading tips; measured
    crack_length_sigmas: float = 1.5  # over its score: the further share of a faint crack that noise hides; measured
    crack_taper_voxels: float = 40  # chosen: of a longer crack, only the ends are taken to fade
    crack_length_voxels: float = 2  # chosen with that

    # Flat indications, which only the sums along z show.
    flat_blur_voxels: float = 2  # chosen: the sigma that brings out what is wide and faint
    flat_outline_level: float = 0.5  # of the threshold; chosen
    min_flat_columns: int = 16  # above the threshold and beside other indications; chosen
    min_flat_unexplained: float = 0.15  # of its signal, beside other indications; chosen
    faint_contrast: float = 1 / 3  # chosen: what is fainter, and wide, may be the smear of the part's outline
    wide_columns: int = 100  # chosen with faint_contrast
    max_halo_to_flat: float = 1.5  # chosen: a weaker peak of the other sign is a flat indication's halo
    max_halo_contrast: float = 0.5  # chosen: a stronger one never is

    # Porosity.
    porous_sigmas: tuple[float, float] = 2, 5  # a porous area's outline and its lowest point; chosen
    min_sound_columns: float = 0.15  # of all; chosen: fewer do not give the wall's own thickness
    sound_reach_voxels: float = 12  # chosen: the sigma over which sound columns set the level of porous ones
    porosity_clutter_sigmas: float = 2.5  # covers 95 %: the wall's fitted surface takes up some of a faint, wide area
    halo_diameters: float = 3  # around an inclusion, where its streaks lie; measured
    min_listed_share: float = 0.3  # of a porous area; measured: the rest may then be the listed pores' skirts
    min_crowd_pores: int = 6  # listed in one porous area; chosen
    min_grain_skew: float = 0.35  # of the finest detail; three times what sound weaves and mats reached
    min_grain_voxels: float = 1  # of a pore; smaller ones are many to a voxel, and so give no skew
    grain_reach_voxels: float = 5  # chosen: the sigma over which the grain is averaged
    grain_uncertainty_share: float = 0.45  # of a porosity from the grain; covers 95 %, as measured
    # Covers 95 %: a pore's contrast and a porous area's outline; and with measured faces, what those take up. Chosen.
    porosity_uncertainty_shares: tuple[float, float] = 0.12, 0.25

    # Kinds.
    min_inclusion_in_core: float = 0.25  # of its footprint; chosen: else it is extra material
    relief_contrast: float = 0.45  # of a round pore's in this geometry; chosen
    relief_voxels: int = 3  # chosen: what is fainter, and this near to the tolerance of a measured face, lies on it
    through_depth: float = 0.8  # of the thickness; chosen: a column that lacks more goes right through
    min_through_columns: float = 0.5  # of its footprint: most of it
    open_contrast: float = 0.9  # of a cavity's darkest; chosen: one that keeps this much at a measured face is open
    wall_reach_voxels: int = 3  # the surface tolerance hides an indication's last voxels before a wall

    # Diameters from the volume. Each uncertainty covers 95 %.
    hollow_contrast: float = 0.9  # chosen: a large hole this empty has lost nothing to smear
    min_background_columns: int = 16  # chosen: fewer give no level and no scatter
    correlated_columns: int = 8  # smoothing ties about this many together
    column_uncertainty_share: float = 0.08  # of a diameter from sums along z; chosen
    column_uncertainty_voxels: float = 0.7  # chosen with that
    outline_uncertainty_share: float = 0.25  # of a diameter from the outline; chosen
    outline_uncertainty_voxels: float = 1.0  # chosen with that
    cut_uncertainty_share: float = 0.26  # as much again may lie beyond a face: the cube root of 2, less 1

    # Detectability.
    detection_sigmas: float = 1.645  # Gaussian noise then lets a pore pass the threshold 19 times in 20
    noise_quantile: float = 0.95  # of the part: the claim holds where the noise is high
    least_blur_variance: float = 0.25  # in square voxels, from a voxel, a ray's steps and a pixel as wide
    # Measured: the claim's margins hold a detector's usual blur, up to the first; from the second, all of it counts.
    ordinary_blur_variances: tuple[float, float] = 0.5, 1.0
    # Measured: the search of the projections makes up a loss of contrast down to the second, and none from the first.
    made_up_contrast_shares: tuple[float, float] = 0.45, 0.7
    contrast_kept: float = 0.85  # of a small pore's, by the reconstruction's filter; chosen
    smallest_visible_voxels: float = 2.5  # a median in the reconstruction may erase what is smaller

    # Tiles.
    tile_clearance_voxels: int = 3  # chosen: an indication nearer to a tile's face may be cut by it
    max_second_looks: int = 3  # bounds the time spent on one that is cut, and raises a flag
    seam_tolerance_share: float = 0.25  # of its extent, and a voxel; chosen: two tiles may place it this far apart
    structure_quantile: float = 0.995  # chosen: of an uneven part's volume, all below this is its own structure
    min_dense_levels: float = 2.5  # chosen: times that; hardened skins and crossing walls reach about 1.5
    max_unsearched_contrast: float = 0.25  # chosen: a denser spot in a tile of air is material


THRESHOLDS = PoreThresholds()


class Pores(Detector):
    """Filters propose what stands out of the sound part's own clutter. The projections confirm and size it."""

    mode = "pores"
    purpose = "finds pores, inclusions, cracks and wall loss in a plate, a weld, a casting or a composite"
    kinds = "pore", "inclusion", "crack", "wall-loss", "missing-material", "extra-material"
    needs_shape_for = "ligament_mm", "missing-material", "extra-material"
    needs_rays = works_in_tiles = measures_ligament = one_material = True
    bytes_a_voxel, bytes_a_ray = 4, 8  # the sound part; the residuals and their doubts
    thresholds = THRESHOLDS
    method = "searched for pores, inclusions and cracks"
    sought = "pore"

    def detect(
        self, scan: PreparedScan, volume: Reconstructed, settings: DetectionSettings, on_progress: OnProgress
    ) -> DetectionResult:
        from laminoscan.detection.ellipsoids.measuring import measure_in_projections
        from laminoscan.detection.pores.forms import with_form
        from laminoscan.detection.pores.porosity import porosity_of
        from laminoscan.detection.pores.tiles import examine_volume, gather
        from laminoscan.detection.pores.visibility import claimed
        from laminoscan.detection.pores.wall import wall_losses
        from laminoscan.detection.sharpness import best_sharpness

        parts, grid = examine_volume(scan, volume, settings, on_progress), volume.grid
        proposed = gather(parts, settings)
        if not proposed.detectability.inspected_mm3 or any(each.code == "uneven-material" for each in proposed.flags):
            return proposed
        found = measure_in_projections(
            proposed, scan, grid, on_progress, settings, any(part.is_textured for part in parts)
        )
        columns = [part.columns for part in parts if part.columns]
        contrast_per_mm = found.contrast_share * proposed.attenuation_per_mm
        listed = *found.indications, *wall_losses(scan, grid, found.indications)
        porosity = porosity_of(columns, listed, grid, contrast_per_mm, bool(scan.measured)) if columns else None
        sights, best = [part.sight for part in parts if part.sight], best_sharpness(scan.geometry, grid)
        return replace(
            proposed,
            indications=tuple(with_form(each, grid) for each in listed),
            pore_columns=porosity if len(columns) == len(sights) else None,
            detectability=claimed(
                proposed.detectability, sights, found.sharpness, best, found.contrast_share, volume.blur_voxels
            ),
            flags=proposed.flags + found.flags,
            notes=found.notes,
        )
