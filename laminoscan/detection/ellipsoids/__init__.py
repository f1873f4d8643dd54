"""Sizing in the projections, by fitting ellipsoids."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SizingThresholds:
    """When a fit replaces the volume's figures, and how uncertain it is.

    "Chosen" means chosen on simulated plates, with no derivation. A misfit is the share of the signal's squares that
    the ellipsoid leaves unexplained. An error is a standard error, as a share of the volume unless it says otherwise.
    """

    # The patches.
    margin_pixels: float = 3.5  # around an indication, for its blur and the level beside it; chosen
    margin_share: float = 0.3  # of its radius, since the volume gives that only roughly; chosen
    max_unmeasured_share: float = 0.1  # of a patch; chosen
    min_projections: int = 5  # with a whole patch; chosen
    min_projection_share: float = 0.25  # of those read; chosen
    level_error: float = 0.01  # of a line integral, from drift, scatter and the shape's errors; chosen
    usual_hardening: float = 0.15  # the prior on the bend that the corrections leave; chosen
    level_outlier_deviations: float = 4.5  # median absolute deviations, which is three sigma

    # Trust in a fit.
    max_radius_to_source: float = 0.1  # chosen: the rays through a wider one are no longer parallel
    max_misfit: float = 0.1  # chosen
    max_ellipsoid_misfit: float = 0.01  # chosen: beyond it, the volume comes from the projection's integral
    max_surplus_sigmas: float = 3  # of that integral over the ellipsoid's; noise seldom reaches three sigma
    min_signal_to_noise: float = 6  # chosen
    min_outer_cells: float = 1 / 8  # over those within the outline; chosen: they give the level and the noise

    # The scan's blur and gain, from outlines. A blur is a variance in square pixels.
    most_outlines: int = 8  # of listed indications, and again of faint ones; bounds the time
    min_outline_depth_voxels: float = 2  # the surface tolerance: nearer to a face it may be the face's roughness
    soft_outline_share: float = 0.15  # of a footprint's own variance, which its form may add to the blur; chosen
    outline_gain_error: float = 0.06  # a cube fills 0.89 of its ellipsoid, and a rounded pore more
    max_gain_noise: float = 0.25  # chosen: beyond it, an outline's gain is far from linear in the noise
    open_gain_error: float = 1.0  # flats of twice the beam leave a thin plate a quarter of its contrast
    max_discord: float = 12  # chi-square of two degrees, which noise passes once in 400
    max_lone_width: float = 4  # a standard deviation in pixels or voxels; chosen: one wider flaw may itself be soft
    max_round_stretch: float = 3  # of an ellipsoid's axes; chosen: a flatter flaw may taper, and so look blurred
    max_dent_fill: float = 0.25  # of its outline; chosen: a flat, faint spot that lacks less is the face's roughness
    min_outlines_of_any_form: int = 3  # chosen: so many flaws are not soft alike by chance
    min_edge_gain: float = 0.1  # of the noise's variance, by which a blur must lower a model's misfit; chosen
    edge_blur_error: float = 0.15  # as a share; chosen
    max_sharp_blur: float = 1.0  # chosen: up to here the patches' margins hold it, and the fit finds it unaided
    blur_resolution: float = 0.5  # chosen: a blur that is not known this well, or to half of itself, is not measured
    blur_reach_sigmas: float = 2.5  # chosen: added to a patch's margin, and to the bound on a size from the volume
    clear_sigmas: float = 3  # noise seldom reaches three sigma
    slope_error_share: float = 0.15  # of what a plate's slope changes, since scatter tilts a projection too; chosen
    unchecked_level_error: float = 0.1  # of a line integral: flats of a beam 10 % off go unnoticed; chosen
    scatter_error: float = 0.15  # of the contrast, for each unit of the line integral; chosen
    max_scatter_level: float = 2  # chosen: the line integral beyond which that grows no more
    same_contrast: float = 0.15  # chosen: the volume's own bounds hold this much
    max_contrast: float = 1.5  # of a pore, over the material's; chosen: more bends the volume, which cannot be below 0

    # Faint spots in the projections.
    faint_projections: int = 64  # bounds the time
    faint_false_calls: float = 1e-3  # a scale, from Gaussian noise; shared out among the points (Bonferroni)
    faint_tail_allowance: float = 1.1  # chosen: what the corrections leave has longer tails than a Gaussian
    fellow_spot_share: float = 0.7  # of that threshold; chosen: once one spot has passed it, the fit judges these too
    faintest_share: float = 0.002  # of a cell's width in material; chosen, for scans without noise
    most_faint: int = 1000  # bounds the time

    # Uncertainty.
    fixed_noise_shares: tuple[float, float] = 0.05, 2  # without flats: what a measurement can miss, and a chosen most
    contrast_error: float = 0.05  # before the pores refine it; chosen
    contrast_error_without_shape: float = 0.3  # chosen: the attenuation may be a plate's, smeared over a deeper box
    min_error: float = 0.025  # what is left of that at best; chosen
    min_error_voxels: float = 0.08  # of a diameter, from the faces' roughness over it; measured on rough plates
    rind_pitches: float = 2  # measured faces take up some of a pore that is nearer to them; measured
    # Of the diameter of one that touches them: for each pitch that it spans, and at most. Covers 95 %, as measured.
    rind_uncertainty_shares: tuple[float, float] = 0.065, 0.45
    outline_error: float = 0.08  # of an inclusion that is taken for an ellipsoid; chosen
    inclusion_blur_error: float = 0.75  # of a wide blur, which a small inclusion's outline cannot tell; chosen
    surplus_error: float = 0.5  # of the surplus; chosen
    pore_variance_per_misfit: float = 1 / 16  # chosen
    inclusion_variance_per_misfit: float = 4  # chosen
    centre_variance_per_misfit: float = 0.25  # in radii squared; chosen
    min_centre_error_voxels: float = 0.05  # chosen


THRESHOLDS = SizingThresholds()
