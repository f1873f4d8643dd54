"""What every reconstruction method asks of a back end, and the linear operators `A` and `A.T` over it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Protocol

import numpy as np

from laminoscan._core.arrays import Float32s
from laminoscan._core.simd import aligned_zeros
from laminoscan.geometry import Geometry, Grid, View

# Back-projected in one pass. The footprints of more would not stay in a core's cache.
VIEWS_TOGETHER = 4


@dataclass(frozen=True, eq=False)
class Limits:
    """What an update may do to a voxel."""

    low: float = -np.inf
    high: float = np.inf
    weights: Float32s | None = None  # (z, y, x): multiplies each voxel's update


class Held(Protocol):
    """A volume in a back end's care. The host's array may lag behind it."""

    def forward(self, index: int) -> Float32s:
        """Line integrals through the volume."""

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

    def back_together(self, volume: Float32s, indices: Sequence[int], images: Sequence[Float32s]) -> None:
        """`back` of several views, for which the volume is read and written once."""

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
        held = self.projector.hold(volume)
        return [held.forward(index) for index in range(len(self.range))]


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
        numbered = zip(range(len(self.domain)), projections, strict=True)
        while batch := list(islice(numbered, VIEWS_TOGETHER)):
            self.T.projector.back_together(out, [index for index, _ in batch], [image for _, image in batch])
        return out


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

    def update(self, index: int, corrections: Float32s, then_forward: int | None = None) -> Float32s | None:
        return self.projector.update(self.volume, index, corrections, self.limits, then_forward)

    def fetch(self) -> None:
        pass

    def send(self) -> None:
        pass
