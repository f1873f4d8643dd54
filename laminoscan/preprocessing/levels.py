"""What the grey levels of all projections tell of a scan: shading, a stage that stood still, and a tilted plate.

A level is the median line integral in a block of pixels. Arrays are (projections, blocks), with NaN where a block
measured nothing.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from laminoscan._core.arrays import Floats
from laminoscan._core.statistics import robust_sigma
from laminoscan.geometry import Geometry, Grid
from laminoscan.geometry.slab import Slab
from laminoscan.preprocessing.drift import MOST_DRIFT, DriftEstimate
from laminoscan.preprocessing.flat_field import block_levels

_CLEAR_SIGMAS = 6.0
_FEWEST_BLOCKS = 16
_NEARBY_STEPS = 7
_LEAST_JUMP = 0.1  # a tube flickers by a few per cent
_LEAST_SHADE_SHARE = 0.15  # of the plate's level; in a third of the projections it stays under a flaw's contrast
_STEEPEST_SECANT = 5.0  # beyond, a ray may leave a real plate through its edge
_STILL_SHARE = 0.15  # of the change that a plate's level should make; flats of another beam leave more than this
_STALL_PARTS, _SHORTEST_STALL = 6, 5
_LEAST_STALL = 0.02  # a tube drifts by less in such a stretch, so it cannot undo that change
_FOREIGN_TIMES = 1.5
_FEWEST_FOR_TILT, _TILT_STEPS = 16, 4
_LONGEST_STEP, _SETTLED = 0.2, 0.02  # of a tangent


@dataclass(frozen=True, eq=False)
class BlockRays:
    """The ray through the middle of each block."""

    directions: Floats  # (projections, blocks, 3), of unit length
    secants: Floats  # of its angle to the plate's normal, or to z
    in_volume: NDArray[np.bool_]
    places_mm: Floats  # (2, projections, blocks): x and y from the volume's centre, in its middle plane

    @classmethod
    def of(cls, geometry: Geometry, grid: Grid, slab: Slab | None) -> "BlockRays":
        (rows, columns), (source, centre, u, v) = (
            geometry.detector_shape,
            geometry.vectors.reshape(-1, 4, 1, 3).swapaxes(0, 1),
        )
        down = block_levels(np.broadcast_to(np.arange(rows, dtype=np.float32)[:, None], (rows, columns))).reshape(-1, 1)
        across = block_levels(np.broadcast_to(np.arange(columns, dtype=np.float32), (rows, columns))).reshape(-1, 1)
        rays = centre - source + (across - (columns - 1) / 2) * u + (down - (rows - 1) / 2) * v
        rays /= np.linalg.norm(rays, axis=2, keepdims=True)
        first, last = crossing(source, rays, grid)
        cosines = np.abs(rays @ (slab.normal if slab else np.array([0.0, 0.0, 1.0])))
        rises = np.where(np.abs(rays[..., 2:]) < 1e-3, 1e-3, rays[..., 2:])
        places_mm = source - grid.centre_mm + (grid.centre_mm[2] - source[..., 2:]) / rises * rays
        return cls(rays, 1 / np.maximum(cosines, 1e-3), first < last, np.moveaxis(places_mm[..., :2], 2, 0))

    def subset(self, indices: list[int]) -> "BlockRays":
        return BlockRays(
            self.directions[indices], self.secants[indices], self.in_volume[indices], self.places_mm[:, indices]
        )


def crossing(sources: Floats, rays: Floats, grid: Grid) -> tuple[Floats, Floats]:
    """Where each ray enters the grid's box and leaves it, in its own lengths. One that misses leaves first."""
    safe = np.where(rays == 0, 1e-30, rays)
    low, high = (grid.low_mm - sources) / safe, (grid.high_mm - sources) / safe
    return np.minimum(low, high).max(axis=-1), np.maximum(low, high).min(axis=-1)


def shaded(levels: Floats, rays: BlockRays, is_plate: bool) -> list[int]:
    """The projections that are darker or brighter than the others in a way that no motion of the part explains.

    Of any part, those behind a jump of the whole image. Of a plate, also those that are darker than the rest of the
    scan ever is, wholly or in places, where their rays cross the volume.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        usual = _usual_plate(levels, rays) if is_plate else np.zeros_like(levels)
        odd = _behind_a_jump(levels - usual)
        if is_plate:
            excess = np.where(rays.in_volume & (rays.secants < _STEEPEST_SECANT), levels - usual, np.nan)
            low, high = _quantiles(excess, (0.05, 0.98))
            odd |= _stands_out(low, MOST_DRIFT)
            # Air beside the plate lowers the low end, and is no shade.
            uneven = high - np.maximum(low, _median(low))
            odd |= _stands_out(uneven, _LEAST_SHADE_SHARE * abs(_median(usual)))
    return np.flatnonzero(odd).tolist()


def shows_foreign_body(levels: Floats, rays: BlockRays) -> bool:
    """Whether rays that miss the volume meet something far denser than the plate, and than anything in the volume."""
    with np.errstate(invalid="ignore", divide="ignore"):
        times = levels / _usual_plate(levels, rays)
        within = _median(_quantiles(np.where(rays.in_volume, times, np.nan), (0.9,)))
    beside = ~rays.in_volume & (rays.secants < _STEEPEST_SECANT) & (times > _FOREIGN_TIMES * max(within, 1))
    beside &= levels > _LEAST_JUMP
    return int((beside.sum(axis=1) >= 2).sum()) >= 2


def following_share(levels: Floats, rays: BlockRays, least_change: float = 0.0) -> DriftEstimate | None:
    """How much of the change that the rays' lengths ask of a plate's levels, from view to view, they make.

    1 for an even plate, a little less in a hardened beam, 0 if the stage stood still, and negative in inverted images.
    None if the lengths hardly change, as in a parallel translation.
    """
    usable = np.isfinite(levels).all(axis=0) & (rays.secants < _STEEPEST_SECANT).all(axis=0)
    if usable.sum() < _FEWEST_BLOCKS:
        return None
    levels, secants = levels[:, usable], rays.secants[:, usable]
    asked = abs(float(np.median(levels / secants))) * (secants - secants.mean(axis=0))
    made = levels - levels.mean(axis=0)
    if (energy := float(np.sum(asked**2))) <= 1e-12 * asked.size or np.ptp(asked, axis=0).max() < least_change:
        return None
    share = float(np.sum(asked * made)) / energy
    # Each projection counts as one sample, since the tube's flicker is the same in all its blocks.
    return DriftEstimate(share, float(np.linalg.norm((asked * (made - share * asked)).sum(axis=1))) / energy)


def stood_still(following: DriftEstimate | None) -> bool:
    return following is not None and abs(following.value) + _CLEAR_SIGMAS * following.error < _STILL_SHARE


def stall(levels: Floats, rays: BlockRays) -> range | None:
    """A stretch of projections in which a plate's levels stood still, though they should have changed plainly."""
    length = max(len(levels) // _STALL_PARTS, _SHORTEST_STALL)
    starts = sorted({*range(0, len(levels) - length, length // 2), len(levels) - length})
    stretches = ([*range(start, start + length)] for start in starts)
    still = [each for each in stretches if stood_still(following_share(levels[each], rays.subset(each), _LEAST_STALL))]
    return range(still[0][0], still[-1][-1] + 1) if still else None


def is_inverted(following: DriftEstimate | None) -> bool:
    return following is not None and following.value + _CLEAR_SIGMAS * following.error < -_STILL_SHARE


def plate_rises(levels: Floats, rays: BlockRays, slab: Slab, per_mm: float) -> tuple[Floats, Floats]:
    """An even plate's rise along x and along y, as tangents, and their standard errors.

    A tilt lengthens the rays from one side, and shortens those from the other. The tube's drift, taken as a parabola
    in time, and beam hardening, a parabola in the rays' lengths, are fitted beside it.
    """
    usable = np.isfinite(levels) & (rays.secants < _STEEPEST_SECANT)
    seen = usable.sum(axis=1) >= _FEWEST_BLOCKS
    rises, errors = np.tan(np.radians(slab.tilt_deg)), np.full(2, np.inf)
    if seen.sum() < _FEWEST_FOR_TILT:
        return rises, errors
    levels, usable, directions = levels[seen], usable[seen], rays.directions[seen]
    time = np.linspace(-1, 1, len(seen))[seen]
    for _ in range(_TILT_STEPS):
        through = np.where(usable, directions[..., 2] - directions[..., :2] @ rises, 1)
        expected = per_mm * slab.thickness_mm * math.hypot(1, *rises) / np.maximum(np.abs(through), 0.1)
        excess = _quantiles(np.where(usable, levels - expected, np.nan), (0.5,))[0]
        jacobian = (expected * directions[..., axis] / through for axis in (0, 1))
        x, y, secant = (np.mean(each, axis=1, where=usable) for each in (*jacobian, rays.secants[seen]))
        terms = np.column_stack([x, y, time, time**2, secant, secant**2, np.ones_like(time)])
        step, errors = _regression(terms, excess)
        # A drift that wanders is white only in its steps.
        errors = np.maximum(errors, _regression(np.diff(terms, axis=0), np.diff(excess))[1])
        step = np.where(np.abs(step) > errors, step.clip(-_LONGEST_STEP, _LONGEST_STEP), 0)
        rises = rises + step
        if np.abs(step).max() < _SETTLED:
            break
    return rises, errors


def _regression(terms: Floats, target: Floats) -> tuple[Floats, Floats]:
    """The first two coefficients and their standard errors. One that the other terms can mimic has an infinite one."""
    values, errors = np.zeros(2), np.full(2, np.inf)
    left = target - terms @ np.linalg.lstsq(terms, target, rcond=1e-8)[0]
    sigma = max(float(np.linalg.norm(left)) / math.sqrt(len(target) - terms.shape[1]), 1e-5)
    for index in range(2):
        others = np.delete(terms, index, axis=1)
        own = terms[:, index] - others @ np.linalg.lstsq(others, terms[:, index], rcond=1e-8)[0]
        if (size := float(np.linalg.norm(own))) > 1e-6:
            values[index], errors[index] = own @ target / size**2, sigma / size
    return values, errors


def _usual_plate(levels: Floats, rays: BlockRays) -> Floats:
    per_secant = _quantiles(np.where(rays.in_volume, levels / rays.secants, np.nan), (0.5,))[0]
    return _median(per_secant) * np.minimum(rays.secants, _STEEPEST_SECANT)


def _behind_a_jump(levels: Floats) -> NDArray[np.bool_]:
    """Those whose level, summed over the jumps before them, is not that of most."""
    low, middle, high = np.nan_to_num(_quantiles(np.diff(levels, axis=0), (0.1, 0.5, 0.9)))
    common = np.where(low * high > 0, np.minimum(np.abs(low), np.abs(high)), 0)
    padded = np.pad(np.maximum(np.abs(low), np.abs(high)), _NEARBY_STEPS // 2, mode="reflect")
    nearby = np.median(np.lib.stride_tricks.sliding_window_view(padded, _NEARBY_STEPS), axis=1)
    jumps = np.where(common > np.maximum(_LEAST_JUMP, 3 * nearby), middle, 0)
    offsets = np.concatenate([[0], np.cumsum(jumps)])
    return np.abs(offsets - np.quantile(offsets, 0.5, method="lower")) > _LEAST_JUMP


def _stands_out(figures: Floats, least: float) -> NDArray[np.bool_]:
    above = figures - _median(figures)
    # The lower side alone gives the scatter, since shading only adds.
    return above > max(least, _CLEAR_SIGMAS * robust_sigma(above[above <= 0]))


def _quantiles(values: Floats, shares: tuple[float, ...]) -> Floats:
    """(shares, projections), of each one's measured blocks. NaN if those are few."""
    ordered, counts = np.sort(values, axis=1), np.isfinite(values).sum(axis=1)
    places = np.rint(np.outer(np.maximum(counts - 1, 0), shares)).astype(int)
    return np.where(
        counts >= min(_FEWEST_BLOCKS, values.shape[1] // 4 + 1), np.take_along_axis(ordered, places, 1).T, np.nan
    )


def _median(values: Floats) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if known.size else 0.0
