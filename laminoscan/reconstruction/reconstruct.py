"""From line integrals to a volume."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from laminoscan._core.arrays import Float32s
from laminoscan._core.progress import OnProgress, ignore_progress
from laminoscan._core.simd import aligned_zeros
from laminoscan._core.threads import split
from laminoscan.geometry import Grid, Volume
from laminoscan.geometry.part import Shape
from laminoscan.geometry.resample import resample
from laminoscan.prepared_scan import PreparedScan
from laminoscan.projector.backends import Backend, make_projector
from laminoscan.projector.protocol import Limits, Projector
from laminoscan.projector.rays import MeasuredRays, Rays, read_merged, shortened, signal_to_noise, weigh_rays
from laminoscan.projector.surround import Surround
from laminoscan.reconstruction.account import Reconstruction, gives_true_attenuation, unexplained_share
from laminoscan.reconstruction.overview import CoarseScan, needs_survey
from laminoscan.reconstruction.pace import Pace
from laminoscan.reconstruction.priors import given_weights, sound_attenuation_per_mm, start_volume, weights_from_volume
from laminoscan.reconstruction.regularisers.median import median_filter
from laminoscan.reconstruction.regularisers.regularisation import EVERY_VIEWS, regularisation
from laminoscan.reconstruction.sart import FEWEST_ITERATIONS, RELAXATION, Schedule, sart
from laminoscan.reconstruction.settings import ReconstructionSettings

# Between two levels, long steps find the outlines sooner, as long as one update's noise stays a small share of the
# material's attenuation.
_BOLDEST_RELAXATION = 1.5
_UPDATE_NOISE_SHARE = 0.008
_MOMENTUM = 0.8
_FIRST_LOOK = Schedule(3, regularise=median_filter, stage="Finding the outline")
_LAST_LOOK = Schedule(1, stage="Releasing the priors")


def reconstruct(
    scan: PreparedScan,
    grid: Grid,
    settings: ReconstructionSettings = ReconstructionSettings(),
    on_progress: OnProgress = ignore_progress,
    *,
    for_inspection: bool = False,
    backend: Backend = "auto",
    noise_per_mm: Sequence[float] = (),
    surveyed: bool = False,
    pace: Pace = Pace(),
) -> Reconstruction:
    """Attenuation in 1/mm, from a scan whose models, and those of `settings`, are registered.

    The volume is float32, (z, y, x) on `grid`. The default method is SART with ROI correction, ray-length correction
    and a filter in the loop (Schorr 2013); `table` lists the others.

    Weights and bounds can hide a defect, so a last iteration runs without them. Those that `settings` asks for by
    name hold to the end, unless the volume is `for_inspection`.

    `noise_per_mm` holds the filter to the noise of another reconstruction, so that tiles are filtered alike. A tile's
    scan is `surveyed` already: it has the whole volume's overview, if it needs one. `pace` is from `pace_for`.
    """
    asked, settings, geometry = settings, settings.resolved(scan.part), scan.geometry.merged(pace.merged)
    if not settings.algorithm.iterative:
        from laminoscan.reconstruction.one_pass.methods import reconstruct_in_one_pass

        return reconstruct_in_one_pass(scan, grid, settings, backend, on_progress)
    projector, overview = make_projector(geometry, grid, backend), scan.overview
    survey = CoarseScan(scan, grid) if settings.roi_correction and needs_survey(scan) and not surveyed else None
    projections = read_merged(survey or scan.projections, scan.geometry, pace.merged, projector, on_progress)
    if survey:
        overview, _, matters = survey.reconstruct(on_progress)
        overview = overview if matters else None
    scan.linearise(projections)
    attenuation = sound_attenuation_per_mm(scan, projections, projector)
    settings = _with_relaxation(settings, projections)
    outline = scan.shape if settings.roi_correction else None
    surround = Surround(overview, attenuation if outline else 0, geometry, grid) if overview else None
    values, notes = aligned_zeros(grid.shape), tuple[str, ...]()
    rays = weigh_rays(projections, projector, outline, values, on_progress, surround)
    del surround
    measured = MeasuredRays(projector, rays)
    limits = Limits(*_bounds(settings, attenuation), _weights(settings, scan, values, projector, rays, on_progress))
    weighted_rays = _within_weights(settings, limits, values, projector, rays, on_progress)
    if settings.start_volume:
        values[...], notes = start_volume(settings.start_volume, scan, measured, on_progress)
    else:
        _start(values, grid, outline, attenuation, overview)
    _keep_where(values, limits.weights, above=0)
    values.clip(limits.low, limits.high, out=values)

    noise_per_mm = list(noise_per_mm)
    nominal_per_mm = attenuation if settings.weights == "part" else 0
    regularise = regularisation(settings.filter, bool(settings.two_levels), limits, grid, nominal_per_mm, noise_per_mm)
    restricted = limits.weights is not None or limits.low > 0 or limits.high < math.inf
    flattering = bool(settings.start_volume or settings.filter.regulariser)
    released = (restricted or flattering) if for_inspection else (restricted and not asked.sets_limits)
    fewest = max(FEWEST_ITERATIONS, pace.rounds - released)  # so that every view has its say
    schedule = replace(_schedule(settings, regularise), rounds=pace.rounds, fewest_iterations=fewest)
    residuals = settings.algorithm.load()(values, projector, weighted_rays, limits, schedule, on_progress)
    iterations = len(residuals)
    if settings.weights == "fur":
        _keep_where(values, limits.weights, above=0.99)
    if released:
        last_look = replace(_LAST_LOOK, rounds=pace.rounds, first_round=iterations)
        residuals += sart(values, projector, rays, Limits(min(limits.low, 0)), last_look, on_progress)
        notes += ("A last iteration ran free of weights, upper bound and filter, so that none hides a flaw.",)
    unexplained = unexplained_share(values, projector, geometry, rays) if for_inspection else None
    return Reconstruction(
        settings,
        (*notes, *pace.notes),
        projector.name,
        tuple(residuals),
        unexplained,
        Volume(values, grid),
        iterations,
        attenuation,
        tuple(noise_per_mm),
        measured if outline is scan.shape else None,
        overview,
        true_attenuation=gives_true_attenuation(settings, geometry, grid),
    )


def measure_rays(
    scan: PreparedScan,
    grid: Grid,
    backend: Backend,
    on_progress: OnProgress,
    overview: Volume | None = None,
    pace: Pace = Pace(),
) -> MeasuredRays:
    """With ROI correction by the scan's shape, and by the `overview` of a reconstruction."""
    projector = make_projector(geometry := scan.geometry.merged(pace.merged), grid, backend)
    projections = read_merged(scan.projections, scan.geometry, pace.merged, projector, on_progress)
    scan.linearise(projections)
    surround = None
    if overview:
        surround = Surround(overview, sound_attenuation_per_mm(scan, projections, projector), geometry, grid)
    rays = weigh_rays(projections, projector, scan.shape, aligned_zeros(grid.shape), on_progress, surround)
    return MeasuredRays(projector, rays)


def _start(
    values: Float32s, grid: Grid, outline: Shape | None, attenuation_per_mm: float, overview: Volume | None
) -> None:
    """The uniform part, and the overview's deviations from it."""
    occupancy = np.broadcast_to(outline.occupancy(grid) if outline else np.float32(0), grid.shape)
    if not overview:
        split(lambda a, b: np.multiply(occupancy[a:b], attenuation_per_mm, out=values[a:b]), len(values))
        return
    for plane, share in zip(resample(overview, grid, out=values, beyond="nearest"), occupancy, strict=True):
        plane += np.float32(attenuation_per_mm) * share


def _with_relaxation(settings: ReconstructionSettings, projections: list[Float32s]) -> ReconstructionSettings:
    if settings.relaxation or "relaxation" not in settings.algorithm.honours:
        return settings
    bold = _UPDATE_NOISE_SHARE * signal_to_noise(projections) if settings.two_levels else 0
    return settings.model_copy(update={"relaxation": round(min(max(bold, RELAXATION), _BOLDEST_RELAXATION), 2)})


def _bounds(settings: ReconstructionSettings, attenuation_per_mm: float) -> tuple[float, float]:
    if isinstance(settings.bounds, tuple):
        return settings.bounds
    if settings.bounds == "material":
        # With no part in the beam there is no material; inspection says so.
        return 0.0, max(attenuation_per_mm, 1e-12)
    return (-math.inf if settings.bounds == "none" else 0.0), math.inf


def _weights(
    settings: ReconstructionSettings,
    scan: PreparedScan,
    spare: Float32s,
    projector: Projector,
    rays: list[Rays],
    on_progress: OnProgress,
) -> Float32s | None:
    """None where they would all be 1."""
    if isinstance(settings.weights, Path):
        weights = given_weights(settings.weights, scan, projector.grid)
    elif settings.weights == "part" and scan.shape:
        weights = scan.shape.occupancy(projector.grid)
    elif settings.weights in ("fill", "combine", "fur"):
        spare[...] = 0
        sart(spare, projector, rays, Limits(0), _FIRST_LOOK, on_progress)
        weights = weights_from_volume(spare, settings.weights)
    else:
        return None
    return np.require(np.broadcast_to(weights, spare.shape), np.float32, ["C", "W"]) if weights.min() < 1 else None


def _within_weights(
    settings: ReconstructionSettings,
    limits: Limits,
    spare: Float32s,
    projector: Projector,
    rays: list[Rays],
    on_progress: OnProgress,
) -> list[Rays]:
    if limits.weights is None or settings.ray_length_correction == "none":
        return rays
    counted = limits.weights > 0 if settings.ray_length_correction == "binary" else limits.weights
    return shortened(rays, projector, np.subtract(np.float32(1), counted, out=spare), on_progress)


def _keep_where(values: Float32s, weights: Float32s | None, above: float) -> None:
    if weights is not None:
        values *= weights > above


def _schedule(settings: ReconstructionSettings, regularise: Callable[[Float32s], None] | None) -> Schedule:
    schedule = Schedule(
        settings.iterations,
        settings.relaxation or RELAXATION,
        regularise,
        settings.filter.every_views or EVERY_VIEWS,
    )
    return replace(schedule, momentum=_MOMENTUM) if settings.two_levels else schedule
