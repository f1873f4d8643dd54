"""The part's move in each projection, and whether the projections bear it out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from laminoscan._core.arrays import Floats
from laminoscan.findings import Motion
from laminoscan.geometry import Geometry, Grid
from laminoscan.registration.matching import Match, Matcher, moved_views

# How far a projection is looked for, in the coarse volume's voxels.
REACH = 16
# Pure noise, laid where it fits best, resembles the other projections by up to the first of these.
_NOISE_SIGMAS, MATCHED_SIGMAS = 5.0, 6.0
_LOST_SIGMAS, _RIVAL_SIGMAS = 4.0, 3.0
_SEARCHING_ROUNDS, _MOST_ROUNDS = 2, 8
_SETTLED = 0.03  # of a coarse voxel
# A move must lower the held-out residual by this many variances of the noise; its own three numbers take about 3.
_LEAST_GAIN = 6.0
# It must also explain this share of the clear detail's misfit.
_LEAST_SHARE = 0.25
# Of a coarse voxel: what interpolation and the volume's own errors add to a move's standard deviation.
_LEAST_DOUBT = 0.04
# The strongest spots of noise are as high as they are deep. Those of a flaw differ by this many standard errors.
_ONE_SIDED = 4.5
_LEAST_EXCESS = 0.12  # of their height; photon counts are a little one-sided too
_FEWEST_SHOWN = 8
_UNEXPLAINED = 0.6
# A projection further off than this many voxels adds nothing to a small flaw, and blurs no worse for being further.
_USELESS_VOXELS = 2.0


@dataclass(frozen=True, eq=False)
class Track:
    """Moves of the part, (views, 3), and how each projection then matches a volume made without it."""

    geometry: Geometry
    centre_mm: Floats
    moves_mm: Floats
    matches: Sequence[Match]

    @cached_property
    def across(self) -> Floats:
        """(views, 3, 3): keeps what lies across the ray to the volume's centre, which is all that shifts a shadow."""
        rays = self.centre_mm - self.geometry.vectors[:, :3]
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)
        return np.eye(3) - rays[:, :, None] * rays[:, None]

    @property
    def sideways_mm(self) -> Floats:
        return times(self.across, self.moves_mm)

    @cached_property
    def found(self) -> NDArray[np.bool_]:
        """One that leaves its own clear detail unexplained has been laid over the wrong flaw, or over none."""
        return np.array([m.sigmas >= _LOST_SIGMAS and m.clear_left <= _UNEXPLAINED * m.clear for m in self.matches])

    @property
    def sigmas(self) -> float:
        return float(np.median([match.sigmas for match in self.matches if match.left] or 0))

    @property
    def unexplained(self) -> float:
        """The share of the clear detail, if there is any."""
        return self.total("clear_left") / max(self.total("clear"), 1e-30)

    @property
    def spread_mm(self) -> float:
        """The standard deviation of the moves that were found, along the axis where it is largest.

        Along another, the part's detail may have failed to show them.
        """
        moves, seen = self.sideways_mm[self.found], self.across[self.found].sum(axis=0).diagonal()
        return float(np.sqrt(np.max(np.sum(moves**2, axis=0) / np.maximum(seen, len(self.moves_mm) / 2))))

    @property
    def chi_square(self) -> float:
        """The mean square of the moves, in units of their uncertainty. Noise alone gives 2 or 3."""
        squares = [move @ match.information @ move for move, match in zip(self.moves_mm, self.matches, strict=True)]
        return float(np.sum(squares, where=self.found) / max(self.found.sum(), 1))

    @property
    def beyond_noise(self) -> float:
        """The share of the moves' root mean square that noise does not account for."""
        return float(np.sqrt(1 - 2 / max(self.chi_square, 2)))

    @property
    def independent(self) -> float:
        """How many independent draws the moves amount to: one for each view in jitter, and few in creep."""
        moves = self.sideways_mm[self.found]
        change = rms_mm(np.diff(moves, axis=0)) ** 2 / max(2 * rms_mm(moves) ** 2, 1e-30)
        return float(np.clip(len(moves) * change / max(2 - change, 1), 1, len(self.moves_mm)))

    @property
    def is_smooth(self) -> bool:
        return self.independent < len(self.moves_mm) / 4

    def total(self, name: str) -> float:
        return float(sum(getattr(match, name) for match in self.matches))

    def centred(self) -> "Track":
        """With the part where it was on average. No projection tells that place from the moves' own mean."""
        if not self.found.any():
            return self
        mean_mm = np.linalg.lstsq(self.across[self.found].sum(0), self.sideways_mm[self.found].sum(0), 1e-3)[0]
        return Track(self.geometry, self.centre_mm, self.moves_mm - self.across @ mean_mm, self.matches)

    def beats(self, other: "Track") -> bool:
        """Whether it foresees held-out projections clearly better."""
        gain, noise = other.total("left") - self.total("left"), self.total("noise")
        return gain > _LEAST_GAIN * noise and gain > _LEAST_SHARE * other.total("clear_left")

    @property
    def fits_well(self) -> bool:
        """Whether little of the clear detail is left over, or there is next to none."""
        slight = self.sigmas < MATCHED_SIGMAS and self.total("clear_left") < _LEAST_GAIN * self.total("noise")
        return slight or self.unexplained < _LEAST_SHARE / 2

    def outdoes(self, other: "Track") -> bool:
        """For one in another geometry, whose rays and their noise are not the same."""
        worse = self.total("clear_left") - max(other.total("clear_left"), 0) > _LEAST_GAIN * self.total("noise")
        return not worse and self.sigmas > np.hypot(other.sigmas, _RIVAL_SIGMAS)

    def is_borne_out(self, still: "Track") -> bool:
        """Whether the moves are real, against the same projections held still."""
        # Faint matches gain what pure noise would, on top of what they had.
        least = np.hypot(still.sigmas, _NOISE_SIGMAS) if self.sigmas < 2 * MATCHED_SIGMAS else 0
        matched = self.sigmas >= max(least, MATCHED_SIGMAS) and self.chi_square > _LEAST_GAIN
        needless = still.sigmas >= MATCHED_SIGMAS and still.fits_well and still.unexplained < self.unexplained
        return bool(matched and not needless and self.beats(still) and not self.shows_stray_detail())

    def shows_stray_detail(self, errors: float = _ONE_SIDED) -> bool:
        """Whether most projections hold a spot that is no noise, and that the others do not foresee."""
        shown = [match for match in self.matches if match.left]
        if len(shown) < _FEWEST_SHOWN:
            return False
        heights, left = np.moveaxis(np.array([match.peaks for match in shown]), -1, 0)
        excess = heights - heights[..., ::-1]
        by_chance = errors * excess.std(0, ddof=1) / np.sqrt(len(shown))
        one_sided = excess.mean(0) > np.maximum(by_chance, _LEAST_EXCESS * heights.mean(0))
        real = one_sided | (np.median([match.clear for match in shown]) > 0)
        # A spot that is foreseen at any scale stays in its place.
        stray = (np.median(left - _UNEXPLAINED * heights, axis=0) > 0).all(axis=0)
        # The other sign's spots are noise or the real ones' halo, which nothing needs to foresee.
        return bool((real & stray & (excess.mean(0) > 0)).any())

    def asked_for(self, spread_mm: float) -> "Track":
        """With the steps that the matches ask for as its moves."""
        information, pulls = (np.array([getattr(m, name) for m in self.matches]) for name in ("information", "pull"))
        steps = times(np.linalg.inv(information + np.eye(3) / spread_mm**2), pulls)
        return Track(self.geometry, self.centre_mm, steps, self.matches).centred()

    def completed(self) -> "Track":
        """A projection that was not found lies between its neighbours, or in jitter at the mean."""
        moves, places = np.where(self.found[:, None], self.moves_mm, 0), np.arange(len(self.moves_mm))
        if self.is_smooth:
            moves = np.column_stack([np.interp(places, places[self.found], axis[self.found]) for axis in moves.T])
        return Track(self.geometry, self.centre_mm, moves, self.matches)

    def record(self, unit_mm: float, coarse_mm: float) -> Motion:
        """For a track in the projections' own geometry, which was found in voxels of `coarse_mm`.

        `unit_mm` is the finest that the scan resolves.
        """
        spread, moved = self.spread_mm, moved_views(self.geometry, self.moves_mm)
        information = np.array([match.information for match in self.matches]) * self.found[:, None, None]
        lost_mm = spread * min(4 * self.independent / len(moved), 1) ** 0.5
        priors = np.where(self.found, spread, lost_mm)[:, None, None]
        covariances = np.linalg.inv(information + np.eye(3) / priors**2) + np.eye(3) * (_LEAST_DOUBT * coarse_mm) ** 2
        points = self.centre_mm + np.vstack([np.zeros(3), coarse_mm * np.eye(3)])
        before, after = (
            np.array([view.project(points)[:, ::-1] for view in views]) for views in (self.geometry, moved)
        )
        slopes = (before[:, 1:] - before[:, :1]) / coarse_mm
        doubts_px = 2 * np.sqrt(np.einsum("nia,nij,nja->na", slopes, covariances, slopes))
        variances = np.linalg.eigvalsh(self.across @ covariances @ self.across)[:, -1]
        variances = variances[[match.left > 0 for match in self.matches]].clip(0, (_USELESS_VOXELS * unit_mm) ** 2)
        # What a move of the whole part mimics is unseen, and may be as large as a like share of what was seen.
        leverage = np.linalg.inv(self.across.mean(0) + 1e-3 * np.eye(3))
        place_mm = spread * np.sqrt((np.diag(leverage) - 1).clip(0)) * min(2 / self.independent**0.5, 1.5)
        rays = self.centre_mm - self.geometry.vectors[:, :3]
        return Motion(
            shifts_px=(after - before)[:, 0].round(3).tolist(),
            uncertainties_px=doubts_px.round(3).tolist(),
            pixel_mm=float(np.mean(np.sqrt(2) / np.linalg.norm(slopes, axis=(1, 2)))),
            blur_mm=float(np.sqrt(variances.mean())),
            place_uncertainty_mm=place_mm.tolist(),
            scale_uncertainty=float(np.linalg.norm(np.mean(rays / np.vecdot(rays, rays)[:, None], 0) * place_mm)),
        )


def times(matrices: Floats, vectors: Floats) -> Floats:
    """Each view's matrix times its vector."""
    return (matrices @ vectors[..., None])[..., 0]


def rms_mm(moves_mm: Floats) -> float:
    return float(np.sqrt(np.sum(moves_mm**2) / max(len(moves_mm), 1)))


def hold_still(matcher: Matcher, grid: Grid, *, learn_still: bool = False) -> Track:
    """How well the projections fit if nothing moved."""
    if matcher.moves_mm.any():
        matcher.place(np.zeros_like(matcher.moves_mm))
    matches = matcher.round(learn_still=learn_still)
    return Track(matcher.geometry, np.array(grid.centre_mm), matcher.moves_mm.copy(), matches)


def follow(matcher: Matcher, still: Track, on_round: Callable[[], None]) -> Track:
    """The best moves, from the better of two starts: where the projections lie, and each over those before it."""
    reach_mm, pattern, tracks = REACH * matcher.voxel_mm, matcher.still, []
    near = still.sigmas >= MATCHED_SIGMAS and still.unexplained < _UNEXPLAINED
    for chained in (not near, near):
        matcher.still = pattern
        matcher.place(still.moves_mm)
        if chained:
            matcher.chain(reach_mm)
            matcher.place(_all_found(still, matcher.moves_mm).centred().moves_mm)
        track = _settled(matcher, still, reach_mm, on_round)
        tracks.append((track, matcher.still))
        slight = near and track.spread_mm < matcher.voxel_mm
        if (slight or track.found[matcher.seeing].all()) and track.unexplained < _LEAST_SHARE / 2:
            break
    track, matcher.still = min(tracks, key=lambda each: each[0].total("left"))
    matcher.place(track.moves_mm)
    return track


def _settled(matcher: Matcher, still: Track, reach_mm: float, on_round: Callable[[], None]) -> Track:
    spread_mm = reach_mm / 4
    for number in range(_MOST_ROUNDS):
        on_round()
        before = matcher.moves_mm.copy()
        matches = matcher.round(spread_mm, reach_mm if number < _SEARCHING_ROUNDS or number % 2 else 0)
        track = Track(still.geometry, still.centre_mm, matcher.moves_mm, matches).centred()
        matcher.place(track.moves_mm)
        spread_mm = max(track.spread_mm, matcher.voxel_mm / 4)
        change_mm = rms_mm(times(track.across, track.moves_mm - before))
        # Steady ribs ask for small moves along themselves, which foresee nothing better.
        is_idle = track.spread_mm < matcher.voxel_mm / 2 and track.total("left") > still.total("left")
        if number == _SEARCHING_ROUNDS - 1 and is_idle and still.fits_well:
            return track
        if number >= _SEARCHING_ROUNDS and (change_mm < _SETTLED * matcher.voxel_mm or track.sigmas < _LOST_SIGMAS):
            break
    return Track(still.geometry, still.centre_mm, track.moves_mm, matcher.round(learn_still=False))


def _all_found(track: Track, moves_mm: Floats) -> Track:
    return Track(
        track.geometry, track.centre_mm, moves_mm, [m._replace(sigmas=np.inf, clear=np.inf) for m in track.matches]
    )
