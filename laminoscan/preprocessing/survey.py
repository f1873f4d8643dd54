"""One look at every projection before the long work: what to correct, what to leave out, and what cannot be mended."""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from laminoscan._core.arrays import Float32s, Floats
from laminoscan._core.sampling import evenly_spaced
from laminoscan._core.statistics import robust_sigma
from laminoscan._core.threads import in_threads
from laminoscan.findings import Flag, flag
from laminoscan.geometry import Geometry, Grid
from laminoscan.geometry.coverage import coverage
from laminoscan.geometry.part import PartSettings
from laminoscan.geometry.slab import Slab
from laminoscan.io.listing import some_names
from laminoscan.io.settings import CorrectionSettings
from laminoscan.preprocessing import levels as grey
from laminoscan.preprocessing.drift import Steady, steady_air, steady_plate
from laminoscan.preprocessing.flat_field import block_levels, pixel_noise
from laminoscan.preprocessing.pixels import RingPattern, fixed_pattern
from laminoscan.preprocessing.scan import Scan
from laminoscan.preprocessing.still import LIT_SHARE, blade_level, collimated, still_detail

_SAMPLED, _FEWEST_PROJECTIONS = 12, 6
_LEAST_NOISE = 3e-4  # of a line integral: ten million photons a pixel. Below, the data are computed, and may repeat.
_MOST_LEFT_OUT = 1 / 3
_MOST_NAMED = 12
_TILT_SIGMAS = 5.0
# A face that lies so far from where the recipe has it, at the volume's corner, leaves a pore uninspected.
_TILT_VOXELS, _TILT_SHARE = 3, 0.1
# How far below 0 the brightest blocks may read. Without flats, the beam's own profile is in the images.
_BRIGHTEST, _BRIGHTEST_WITHOUT_FLATS = -0.05, -0.25
_CURVED_CHANGE = 0.25  # of a level, from view to view; a pipe's wall or a rib can undo a smaller one
_FAINTEST_VOXELS = 0.75  # of material; a pore that matters shows more than this after the band-pass


@dataclass(frozen=True, eq=False)
class Survey:
    scan: Scan  # without the projections and the pixels that are left out
    noise: float
    pattern: RingPattern | None = None
    steady: Steady | None = None
    notes: tuple[str, ...] = ()
    flags: tuple[Flag, ...] = ()
    suspects: tuple[Flag, ...] = ()  # harmless if the volume fits the projections, and else the likely cause


class _Glance(NamedTuple):
    """At some of one projection's pixels."""

    levels: Floats
    corners: Float32s
    digest: bytes
    noise: float


def survey_scan(
    scan: Scan,
    settings: CorrectionSettings,
    geometry: Geometry,
    grid: Grid,
    part: PartSettings,
) -> Survey:
    """`geometry` is the scanner's whole one."""
    if len(scan) < _FEWEST_PROJECTIONS:
        return Survey(scan, pixel_noise(scan[len(scan) // 2]))
    slab, notes, glances = Slab.of(part), [], _glances(scan)
    if settings.shading and (narrowed := _without_blades(scan, glances)):
        hidden = np.isnan(narrowed.flat_field.beam).mean()
        notes.append(f"Left out the {hidden:.0%} of the detector that a collimator or another fixed object shades.")
        scan, glances = narrowed, _glances(narrowed)
    used = scan.select(geometry)
    flags = list(_copies(scan, glances, used))
    levels, rays = np.array([glance.levels for glance in glances]), used.memo.call(grey.BlockRays.of, used, grid, slab)
    if odd := grey.shaded(levels, rays, slab is not None):
        in_threads(scan.__getitem__, odd)  # a blank one is refused, and not left out
        names, rest = some_names([scan.images[index] for index in odd], _MOST_NAMED), _others(odd, len(scan))
        if settings.shading and _can_spare(odd, used, grid):
            notes.append(f"Left out {names}, which a fixture shades or another beam lit.")
            scan, levels, rays, used = scan.keeping(rest), levels[rest], rays.subset(rest), used.subset(rest)
        else:
            flags.append(flag("shaded-projections", names=names))
    noise, sample = pixel_noise(scan[len(scan) // 2]), evenly_spaced(len(scan), min(_SAMPLED, len(scan) // 2 * 2))
    halves = _mean_halves(scan, sample)
    steady = None
    is_even = part.faces == "flat"  # of any other part, the fit of its faces measures drift and hardening
    if slab and is_even:
        measures = part.single_material and settings.auto_hardening and not settings.hardening
        lengths_mm = slab.thickness_mm * rays.secants
        hardening = None if measures else settings.hardening
        steady = steady_plate(
            levels[sample], lengths_mm[sample], rays.places_mm[:, sample], lengths_mm.__getitem__, noise, hardening
        )
    if is_even:
        steady = steady or steady_air(levels[sample], rays.secants[sample])
    flags += _level_flags(scan, levels, rays, steady if settings.drift else None, slab, grid, is_even)
    suspects = [flag("foreign-body")] if slab and grey.shows_foreign_body(levels, rays) else []
    faintest = _faintest(levels, slab, grid)
    if not flags and (
        still := still_detail(halves, scan.__getitem__, scan.flat_field.beam, sample, used, grid, faintest)
    ):
        (suspects if still.cause == "still-shadow" else flags).append(
            flag(still.cause, row=still.row, column=still.column)
        )
    pattern = fixed_pattern(*halves, noise) if settings.rings else None
    return Survey(scan, noise, pattern, steady, tuple(notes), tuple(flags), tuple(suspects))


def _glances(scan: Scan) -> list[_Glance]:
    def glance(index: int) -> _Glance:
        image = scan.sample(index)
        bends = np.diff(image[:: max(len(image) // 4, 1)], 2)
        digest = hashlib.sha1(image.tobytes(), usedforsecurity=False).digest()
        levels = block_levels(image).ravel().astype(np.float64)
        return _Glance(levels, image[[0, 0, -1, -1], [0, -1, 0, -1]], digest, robust_sigma(bends[np.isfinite(bends)]))

    return in_threads(glance, range(len(scan)))


def _without_blades(scan: Scan, glances: list[_Glance]) -> Scan | None:
    known = np.array([glance.levels for glance in glances])
    if not np.isfinite(known).any():
        return None
    # Blades may cover most of the detector, but not its middle.
    usual_level = max(float(np.nanquantile(known, 0.25)), 0)
    unlit = scan.flat_field.beam < LIT_SHARE * scan.flat_field.beam_level
    dark_corners = np.min([glance.corners for glance in glances], axis=0) > blade_level(usual_level)
    if not (dark_corners.any() or unlit[[0, 0, -1, -1], [0, -1, 0, -1]].any()):
        return None
    lowest = scan[0].copy()
    for index in evenly_spaced(len(scan), _SAMPLED):
        np.fmin(lowest, scan[index], out=lowest)
    blades = collimated(lowest, unlit, usual_level, pixel_noise(scan[len(scan) // 2]))
    rows, columns = blades.shape
    return scan.masked(blades) if blades.any() and not blades[rows // 2, columns // 2] else None


def _copies(scan: Scan, glances: list[_Glance], geometry: Geometry) -> Iterator[Flag]:
    """Two exposures never have the same noise. Only a view that is taken twice may share its image."""
    vectors, first_with = geometry.vectors, dict[bytes, int]()
    pairs = [(first_with.setdefault(glance.digest, index), index) for index, glance in enumerate(glances)]
    pairs = [
        (first, index)
        for first, index in pairs
        if glances[index].noise > _LEAST_NOISE and not np.allclose(vectors[first], vectors[index], atol=1e-6)
    ]
    if pairs:
        first, copy = (scan.projection_names[index] for index in pairs[0])
        if len(first_with) == 1:
            yield flag("all-identical", first=first)
        else:
            yield flag("doubled-frame", first=first, copy=copy, count=len(pairs))


def _others(indices: list[int], count: int) -> list[int]:
    return sorted({*range(count)} - {*indices})


def _can_spare(odd: list[int], geometry: Geometry, grid: Grid) -> bool:
    """Whether every well-seen place keeps half of its views. A flaw there then shows in the others, shade or not."""
    rest = _others(odd, len(geometry))
    if len(odd) > _MOST_LEFT_OUT * len(geometry) or len(rest) < _FEWEST_PROJECTIONS:
        return False
    coarse = grid.coarsened(32)
    before, after = (coverage(each, coarse).astype(int) for each in (geometry, geometry.subset(rest)))
    return bool((2 * after >= before)[2 * before >= before.max()].all())


def _mean_halves(scan: Scan, sample: list[int]) -> tuple[Float32s, Float32s]:
    saturated, starved = scan.flat_field.measurable_range()

    def mean(indices: list[int]) -> Float32s:
        total = np.zeros(saturated.shape, np.float32)
        for image in map(scan.__getitem__, indices):
            total += np.where((image <= saturated) | (image >= starved), np.float32(np.nan), image)
        return total / np.float32(len(indices))

    early, late = in_threads(mean, [sample[: len(sample) // 2], sample[len(sample) // 2 :]])
    return early, late


def _level_flags(
    scan: Scan,
    levels: Floats,
    rays: grey.BlockRays,
    steady: Steady | None,
    slab: Slab | None,
    grid: Grid,
    is_even: bool,
) -> Iterator[Flag]:
    offset = steady.offset if steady else 0.0
    least_change = 0.0 if is_even else _CURVED_CHANGE * float(np.abs(np.nan_to_num(levels)).mean())
    following = grey.following_share(levels - offset, rays, least_change) if slab else None
    if grey.stood_still(following):
        yield flag("levels-stand-still")
    elif following and (stall := grey.stall(levels - offset, rays)):
        yield flag("stalled", first=scan.projection_names[stall[0]], last=scan.projection_names[stall[-1]])
    elif grey.is_inverted(following) or (steady and steady.is_inverted):
        yield flag("inverted")
    elif (brightest := _brightest(levels) - offset) < (_BRIGHTEST if scan.flat_count else _BRIGHTEST_WITHOUT_FLATS):
        if steady is None or steady.slope:  # air that merely drifts is corrected
            yield flag("brighter-than-flats", percent=100 * math.expm1(-brightest))
    elif slab and steady and steady.slope:
        yield from _tilt(levels, rays, slab, steady.slope.value, grid)


def _brightest(levels: Floats) -> float:
    """What the brightest tenth of a projection reads, as a rule."""
    ordered = np.sort(np.where(np.isnan(levels), np.inf, levels), axis=1)
    return float(np.median(ordered[:, levels.shape[1] // 10]))


def _tilt(levels: Floats, rays: grey.BlockRays, slab: Slab, per_mm: float, grid: Grid) -> Iterator[Flag]:
    given, (rises, errors) = np.tan(np.radians(slab.tilt_deg)), grey.plate_rises(levels, rays, slab, per_mm)
    off = np.abs(rises - given)
    sure = np.where(off > _TILT_SIGMAS * errors, off, 0)
    off_mm = float(sure @ np.abs(grid.corners_mm[:, :2]).max(axis=0))
    if off_mm > max(_TILT_VOXELS * grid.voxel_mm[2], _TILT_SHARE * slab.thickness_mm):
        x_deg, y_deg = np.degrees(np.arctan(np.where(sure > 0, rises, given)))
        yield flag("tilted-plate", x_deg=x_deg, y_deg=y_deg)


def _faintest(levels: Floats, slab: Slab | None, grid: Grid) -> float:
    known = np.abs(levels[np.isfinite(levels)])
    depth_mm = slab.thickness_mm if slab else float(grid.size_mm[2])
    return _FAINTEST_VOXELS * max(grid.voxel_mm) / depth_mm * float(np.quantile(known, 0.75)) / 2 if known.size else 0.0
