"""A volume, how it was made, and whether it explains the projections."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields

import numpy as np

from laminoscan._core.arrays import Float32s
from laminoscan._core.sampling import scrambled
from laminoscan._core.statistics import robust_sigma
from laminoscan._core.threads import in_threads
from laminoscan.findings import Flag, flag
from laminoscan.geometry import Geometry, Grid, View, Volume
from laminoscan.projector.protocol import Projector
from laminoscan.projector.rays import MeasuredRays, Rays
from laminoscan.reconstruction.one_pass.motion import measures_every_direction
from laminoscan.reconstruction.settings import ReconstructionSettings

# Past this, a defect may have lost a third of its contrast.
MOST_UNEXPLAINED = 1 / 9
_PIXELS = 1_500_000
_FEWEST_VIEWS = 6
_SCALES = 4
_CLEAR_SIGMAS = 4.5
# Gaussian noise passes that threshold 7 times in a million; real noise has longer tails.
_CHANCE, _MOST_CHANCE = 5e-5, 2e-4
_TAIL_SHARE = 0.1  # of the samples within one sigma under it: behind a thick part, the noise is uneven
_FEWEST_SAMPLES = 6
_FEWEST_DETAILS = 100
_BLUR_ALLOWANCE = 1.5
_ONE_SIDED = 2
_MOST_NOISE_FITTED = 4  # as from few views of a deep volume
# Of a line integral; ROI correction alone leaves steps this high in rays that count as whole.
_FAINTEST_SHARE = 0.02


@dataclass(frozen=True)
class Account:
    """How a volume was made."""

    settings: ReconstructionSettings  # as resolved
    notes: tuple[str, ...]  # on the priors, for the report
    backend: str
    residuals: tuple[float, ...]  # of each iteration
    unexplained: float | None  # share of the projections' clear detail that the volume does not account for
    true_attenuation: bool = field(default=True, kw_only=True)

    @property
    def flags(self) -> tuple[Flag, ...]:
        if not self.true_attenuation:
            return (flag("no-true-attenuation", method=self.settings.method),)
        if self.unexplained is None or self.unexplained <= MOST_UNEXPLAINED:
            return ()
        return (flag("poor-fit", unexplained=min(self.unexplained, 1.0)),)


@dataclass(frozen=True)
class Reconstruction(Account):
    volume: Volume
    iterations: int = 1  # before any last free one
    attenuation_per_mm: float = 0.0  # of the sound part, if its shape is known
    noise_per_mm: tuple[float, ...] = ()  # at each pass of the filter
    measured: MeasuredRays | None = None  # if they were weighed within the scan's own shape
    overview: Volume | None = None  # if the rays were shared out by one

    @property
    def account(self) -> Account:
        """Without the volume's memory."""
        return Account(**{entry.name: getattr(self, entry.name) for entry in fields(Account)})


def gives_true_attenuation(settings: ReconstructionSettings, geometry: Geometry, grid: Grid) -> bool:
    when = settings.algorithm.true_attenuation
    return when == "always" or (when == "complete data" and measures_every_direction(geometry, grid))


def unexplained_share(volume: Float32s, projector: Projector, geometry: Geometry, rays: list[Rays]) -> float | None:
    """The residual's energy over that of the projections, where they show detail well above their noise.

    A plain mean of the residual would not do: one pore hardly moves it. None if the projections show no detail.
    """

    def at_each_scale(work: tuple[int, Float32s]) -> list[list[Float32s]]:
        index, projected = work
        pair = np.stack([rays[index].targets, rays[index].targets - projected])
        np.copyto(pair, np.nan, where=~rays[index].whole)
        pair = _binned(pair, _pixel_ratio(geometry[index], projector.views[index]))
        return [_detail(pair := _binned(pair, 2)) for _ in range(_SCALES)]

    held = projector.hold(volume)
    # Those that SART used longest ago, and so flatter the volume least.
    some = scrambled(len(rays))[: max(_PIXELS // max(ray.targets.size for ray in rays), _FEWEST_VIEWS)]
    details = zip(*in_threads(at_each_scale, list(zip(some, held.forward_each(some), strict=True))), strict=True)
    shares, ceiling = [], np.inf
    thickest = float(np.mean([np.percentile(ray.targets[::4, ::4], 90) for ray in rays[::8]]))
    faintest = max(_FAINTEST_SHARE * thickest, 1e-4)
    for found in details:
        axes = [np.concatenate(axis, axis=1) for axis in zip(*_evened(found), strict=True)]
        seen, left = np.concatenate(axes, axis=1)
        if len(left) < _FEWEST_DETAILS:
            continue
        # A line detector's rows repeat its noise, so only one axis may show it.
        spreads = [robust_sigma(axis[1]) for axis in axes if 2 * axis.shape[1] >= _FEWEST_DETAILS]
        spread = max(spreads) if max(spreads) > _ONE_SIDED * min(spreads) else robust_sigma(left)
        # Binning adds little noise, even to a blurred projection, so a spread that grows with it is misfit.
        noise = min(spread, ceiling)
        ceiling = min(ceiling, _BLUR_ALLOWANCE * noise)
        # The volume takes up some of the noise, so the projections hold more than their residuals.
        seen_noise = min(max(robust_sigma(seen), noise), _MOST_NOISE_FITTED * noise)
        clear = np.abs(seen) > max(_CLEAR_SIGMAS * seen_noise, 1e-3 * float(np.abs(seen).max()), faintest)
        # Some samples are clear by chance, and wholly unexplained; as many of the worst fitted are forgiven.
        nearly = np.mean((np.abs(seen) > (_CLEAR_SIGMAS - 1) * seen_noise) & ~clear)
        by_chance = math.ceil(np.clip(_TAIL_SHARE * nearly, _CHANCE, _MOST_CHANCE) * len(seen))
        seen, left = seen[clear], left[clear]
        kept = np.argsort(-left / seen)[by_chance:]
        if len(kept) >= _FEWEST_SAMPLES:
            excess = np.mean(left[kept] ** 2) - noise**2
            shares.append(float(max(excess, 0) / np.mean(seen[kept] ** 2)))
    return max(shares, default=None)


def _evened(found: Sequence[list[Float32s]]) -> list[list[Float32s]]:
    """Scale down the projections that are noisier than most: resampling smooths some, but not the aligned ones."""
    spreads = [float(np.quantile(np.abs(left), 0.8)) if (left := np.hstack(view)[1]).size else 0.0 for view in found]
    usual = float(np.median(spreads))
    return [
        [axis * (usual / own if own > usual > 0 else 1) for axis in view]
        for view, own in zip(found, spreads, strict=True)
    ]


def _pixel_ratio(measured: View, resampled: View) -> int:
    """Resampled pixels that share one measured pixel, and so its noise."""
    corners = resampled.centre + np.array([0 * resampled.u, resampled.u, resampled.v])
    middle, *others = measured.project(corners)
    return int(
        np.clip(np.nan_to_num(1 / np.linalg.svd(np.nan_to_num(others - middle))[1].clip(1e-3).min()), 1, 16).round()
    )


def _binned(pair: Float32s, factor: int) -> Float32s:
    """An axis too short to bin, as on a line detector, is left alone."""
    down, across = (factor if count >= 4 * factor else 1 for count in pair.shape[1:])
    rows, columns = pair.shape[1] // down * down, pair.shape[2] // across * across
    cells = [pair[:, r:rows:down, c:columns:across] for r in range(down) for c in range(across)]
    return sum(cells[1:], cells[0]) / np.float32(len(cells))


def _detail(pair: Float32s) -> list[Float32s]:
    """(2, samples) for each axis: second differences, which drift and smooth shading do not reach."""
    bends = (np.diff(pair, 2, axis).reshape(2, -1) for axis in (1, 2))
    return [bend[:, np.isfinite(bend[1])] for bend in bends]
