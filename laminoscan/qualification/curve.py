"""What every fitted curve of the probability of detection (POD) against size offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from laminoscan.errors import InputError

Scale = Literal["log", "linear"]
Values = NDArray[np.float64]
CONFIDENCE = 0.95
FEWEST_SITES = 60


@dataclass(frozen=True, eq=False)
class PodFit(ABC):
    """Sizes keep the unit of the data. `a90_95` is where the lower bound reaches 90 %."""

    scale: Scale
    a50: float
    a90: float
    a90_95: float
    warnings: tuple[str, ...]

    @abstractmethod
    def probability(self, sizes: ArrayLike) -> Values:
        """The best estimate of the POD at each size."""

    @abstractmethod
    def lower_bound(self, sizes: ArrayLike) -> Values:
        """The POD that each size has at least, with 95 % confidence."""


def to_axis(sizes: ArrayLike, scale: Scale) -> Values:
    values = np.asarray(sizes, dtype=np.float64)
    # A plot may start at size 0.
    return np.log(np.maximum(values, np.finfo(np.float64).tiny)) if scale == "log" else values


def no_bound() -> InputError:
    return InputError(
        "the data do not show with 95 % confidence that detection rises with size, so a90/95 has no finite value. "
        "Add flawed sites, over a wider range of sizes."
    )


@dataclass(frozen=True, eq=False)
class Flaws:
    """What a curve is fitted to."""

    sizes: Values
    results: Values
    scale: Scale

    @property
    def axis(self) -> Values:
        return to_axis(self.sizes, self.scale)

    @property
    def design(self) -> Values:
        """For a line over the standardised axis, which keeps a fit well conditioned."""
        axis = self.axis
        return np.column_stack([np.ones_like(axis), (axis - axis.mean()) / axis.std()])

    def figures(self, positions: Sequence[float], *warnings: str) -> tuple[Scale, float, float, float, tuple[str, ...]]:
        """A `PodFit`'s own fields, from where a50, a90 and a90/95 lie on the axis."""
        with np.errstate(over="ignore"):
            a50, a90, a90_95 = (float(np.exp(each) if self.scale == "log" else each) for each in positions)
        if not np.isfinite([a50, a90, a90_95]).all():
            raise no_bound()
        return self.scale, a50, a90, a90_95, (*_cautions(self.sizes, a50, a90_95), *warnings)


def checked_flaws(sizes: ArrayLike, results: ArrayLike, scale: Scale) -> Flaws:
    size, result = np.asarray(sizes, dtype=np.float64), np.asarray(results, dtype=np.float64)
    if scale not in ("log", "linear"):
        raise InputError(f'the scale is "{scale}". Use "log" or "linear".')
    if size.ndim != 1 or size.shape != result.shape or not np.isfinite([size, result]).all():
        raise InputError("sizes and results do not pair up. Give one finite size and one result for each site.")
    if (size <= 0).any():
        raise InputError(f"a flaw's size is {size.min():g}, but must be above 0. Leave out sites without a flaw.")
    if len(size) < 3 or np.ptp(size) == 0:
        raise InputError("a curve needs at least 3 flawed sites, of more than one size. Add sites.")
    return Flaws(size, result, scale)


def _cautions(sizes: Values, a50: float, a90_95: float) -> tuple[str, ...]:
    found = []
    if len(sizes) < FEWEST_SITES:
        found.append(f"only {len(sizes)} flawed sites; use at least {FEWEST_SITES}, or the bound may not hold.")
    if a90_95 > sizes.max():
        found.append(
            f"a90/95 lies above the largest flaw ({sizes.max():.4g}), so it is extrapolated. Add larger flaws."
        )
    if a50 < sizes.min():
        found.append(f"a50 lies below the smallest flaw ({sizes.min():.4g}), so it is extrapolated. Add smaller flaws.")
    return tuple(found)


def most_likely(
    log_likelihood: Callable[[Values], float], derivatives: Callable[[Values], tuple[Values, Values]], start: Values
) -> tuple[Values, Values]:
    """The peak of a concave likelihood and the information there, by Newton's method with halved steps."""
    at = start
    for _ in range(200):
        gradient, information = derivatives(at)
        step = np.linalg.lstsq(information, gradient, rcond=None)[0]
        if gradient @ step < 1e-9:
            return at + step, information
        while log_likelihood(at + step) < log_likelihood(at):
            step /= 2
        at = at + step
    raise InputError("the fit does not settle. Add flaws of the sizes that are only sometimes found.")
