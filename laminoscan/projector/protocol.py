"""What every reconstruction method asks of a back end, and the linear operators `A` and `A.T` over it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Protocol, TypeVar

import numpy as np

from laminoscan._core.arrays import Float32s
from laminoscan._core.simd import aligned_zeros
from laminoscan.geometry import Geometry, Grid, View

Item = TypeVar("Item")


@dataclass(frozen=True, eq=False)
class Limits:
    """What an update may do to a voxel."""

    low: float = -np.inf
    high: float = np.inf
    weights: Float32s | None = None  # (z, y, x): multiplies each voxel's update


class Correctable(Protocol):
    def to_corrections(self, projected: Float32s, relaxation: float) -> tuple[float, float]:
        """In place. Returns the sum of the squared residuals, and their number."""


class Steps(Protocol):
    """SART's updates of a held volume, each by one of a list of rays."""

    @property
    def together(self) -> int:
        """How many updates are best taken at once."""

    def take(self, numbers: Sequence[int], following: int | None) -> list[tuple[float, float]]:
        """Returns what `to_corrections` does for each. `following` comes next, with the volume left as it is."""


class Held(Protocol):
    """A volume in a back end's care. The host's array may lag behind it."""

    def forward(self, index: int) -> Float32s:
        """Line integrals through the volume."""

    def forward_each(self, indices: Sequence[int]) -> Iterator[Float32s]:
        """`forward`, of as many views at once as suits the back end."""

    def steps(self, rays: Sequence[Correctable], view_of: Sequence[int], relaxation: float) -> Steps: ...

    def update(self, index: int, corrections: Float32s, then_forward: int | None = None) -> Float32s | None:
        """Add to each voxel the mean of its rays' finite corrections, then project the view `then_forward`.

        One call does both, so that a back end can read and write the volume once.
        """

    def fetch(self) -> None:
        """Bring the host's array up to date."""

    def send(self) -> None:
        """Take over what was changed in the host's array since it was fetched."""


class Projector(Protocol):
    """Projects C-contiguous float32 (z, y, x) volumes, one view at a time. One thread may use it at once.

    A back end may work on detectors of its own choosing. `views` describes them, `resample` carries a measured
    projection over, and every other image has the shape of `views[index]`.
    """

    @property
    def name(self) -> str: ...

    @property
    def geometry(self) -> Geometry: ...

    @property
    def grid(self) -> Grid: ...

    @property
    def views(self) -> Sequence[View]: ...

    def resample(self, index: int, measured: Float32s) -> Float32s:
        """A new image on `views[index]`, NaN where nothing was measured. Any thread may call this."""

    def forward(self, volume: Float32s, index: int) -> Float32s:
        """Line integrals through the volume."""

    def back(self, volume: Float32s, index: int, image: Float32s) -> None:
        """Add the adjoint of `forward`, applied to a finite image, to the volume."""

    def back_all(self, volume: Float32s, images: Iterable[Float32s]) -> None:
        """`back` of every view in turn. The images are taken a few at a time, for one pass through the volume."""

    def hold(self, volume: Float32s, limits: Limits = Limits()) -> Held:
        """The volume, placed where many views can use it fastest."""


@dataclass(frozen=True, eq=False)
class ForwardProjection:
    """The matrix A of the ray lengths in each voxel, in mm: `y = A(x)` and `x = A.T(y)`.

    x is a float32 (z, y, x) volume on `A.domain`, and y a float32 projection for each view of `A.range`. A method that
    updates the volume view by view is faster with `Held.update`, which fuses two projections into one pass.
    """

    projector: Projector

    @property
    def domain(self) -> Grid:
        return self.projector.grid

    @property
    def range(self) -> Sequence[View]:
        return self.projector.views

    @property
    def T(self) -> "BackProjection":
        return BackProjection(self)

    def __call__(self, volume: Float32s) -> list[Float32s]:
        return list(self.projector.hold(volume).forward_each(range(len(self.range))))


@dataclass(frozen=True, eq=False)
class BackProjection:
    """The adjoint of `T`: exact on the CPU, and up to its interpolation with ASTRA."""

    T: ForwardProjection

    @property
    def domain(self) -> Sequence[View]:
        return self.T.range

    @property
    def range(self) -> Grid:
        return self.T.domain

    def __call__(self, projections: Iterable[Float32s], out: Float32s | None = None) -> Float32s:
        """The projections must be finite, and are taken a few at a time. `out` is overwritten."""
        if out is None:
            out = aligned_zeros(self.range.shape)
        else:
            out[...] = 0
        self.T.projector.back_all(out, projections)
        return out


def in_batches(items: Iterable[Item], count: int) -> Iterator[list[Item]]:
    waiting = iter(items)
    while batch := list(islice(waiting, count)):
        yield batch


class OneByOne:
    """Implements `Steps`. Each update also projects the next one's view, while the voxels are in cache."""

    together = 1

    def __init__(self, held: Held, rays: Sequence[Correctable], view_of: Sequence[int], relaxation: float) -> None:
        self._held, self._rays, self._view_of, self._relaxation = held, rays, view_of, relaxation
        self._projected: Float32s | None = None

    def take(self, numbers: Sequence[int], following: int | None) -> list[tuple[float, float]]:
        (number,) = numbers
        view, ahead = self._view_of[number], None if following is None else self._view_of[following]
        projected = self._held.forward(view) if self._projected is None else self._projected
        sums = self._rays[number].to_corrections(projected, self._relaxation)
        self._projected = self._held.update(view, projected, ahead)
        return [sums]


class HostProjector(Protocol):
    """A back end that works in the host's array itself."""

    def forward(self, volume: Float32s, index: int) -> Float32s: ...

    def update(
        self, volume: Float32s, index: int, corrections: Float32s, limits: Limits, then_forward: int | None = None
    ) -> Float32s | None: ...


@dataclass(frozen=True, eq=False)
class HeldInPlace:
    """Implements `Held`, with nothing to copy."""

    projector: HostProjector
    volume: Float32s
    limits: Limits

    def forward(self, index: int) -> Float32s:
        return self.projector.forward(self.volume, index)

    def forward_each(self, indices: Sequence[int]) -> Iterator[Float32s]:
        return map(self.forward, indices)

    def steps(self, rays: Sequence[Correctable], view_of: Sequence[int], relaxation: float) -> Steps:
        return OneByOne(self, rays, view_of, relaxation)

    def update(self, index: int, corrections: Float32s, then_forward: int | None = None) -> Float32s | None:
        return self.projector.update(self.volume, index, corrections, self.limits, then_forward)

    def fetch(self) -> None:
        pass

    def send(self) -> None:
        pass
