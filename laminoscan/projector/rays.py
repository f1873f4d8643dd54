"""What each ray must sum to, and the length over which its error is spread.

A gain only paces SART, so the 11 bits of a half float will do. The sign bit marks a ray as whole.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from laminoscan._core.arrays import Float32s, Projections
from laminoscan._core.jit import inlined, kernel
from laminoscan._core.progress import OnProgress, Progress
from laminoscan._core.statistics import robust_sigma
from laminoscan._core.threads import fill, in_threads, pixel_split, thread_count
from laminoscan.errors import InputError
from laminoscan.geometry import Geometry
from laminoscan.geometry.part import Shape
from laminoscan.projector.cpu import CpuProjector
from laminoscan.projector.frames import rectify
from laminoscan.projector.protocol import Projector, in_batches
from laminoscan.projector.surround import Surround

_WHOLE, _MAGNITUDE = 0x8000, 0x7FFF
_DROPPED_BITS, _EXPONENT_SHIFT = 13, 112 << 23
_SHORTEST_SHARE = 0.04
_WHOLE_SHARE = 0.98
_LEAST_WHOLE = 0.25  # of a view's rays: in a deep volume hardly any stays inside, and the test of fit needs some

_SAMPLES_A_SIDE = 32
_STAGE = "Measuring rays"

_Read = TypeVar("_Read")


class Gains(NamedTuple):
    codes: NDArray[np.uint16]  # 0 for a ray without weight
    unit_per_mm: float

    def per_mm(self) -> Float32s:
        values = np.empty(self.codes.shape, np.float32)
        _unpack(self.codes.ravel(), np.float32(self.unit_per_mm), values.ravel())
        return values

    def whole(self) -> NDArray[np.bool_]:
        return self.codes >= _WHOLE


@dataclass(frozen=True, eq=False)
class Rays:
    """One view's rays, on the projector's detector."""

    targets: Float32s  # the part of each line integral that arose inside the volume
    packed_gains: Gains

    @property
    def gains(self) -> Float32s:
        """1/mm; 0 for a ray that measured nothing or misses the volume."""
        return self.packed_gains.per_mm()

    @property
    def whole(self) -> NDArray[np.bool_]:
        """The usable rays that meet no part outside the volume."""
        return self.packed_gains.whole()

    def to_corrections(self, projected: Float32s, relaxation: float) -> tuple[float, float]:
        """SART's correction of each ray, in place. Returns the sum of the squared residuals, and their number."""
        codes, pace = self.packed_gains.codes, np.float32(relaxation * self.packed_gains.unit_per_mm)
        sums = pixel_split(lambda a, b: _correct(projected[a:b], self.targets[a:b], codes[a:b], pace), codes.shape)
        return sum(squares for squares, _ in sums), sum(count for _, count in sums)


class MeasuredRays(NamedTuple):
    """One scan's rays, on the detectors of a projector."""

    projector: Projector
    rays: list[Rays]

    def copy(self) -> "MeasuredRays":
        return MeasuredRays(self.projector, [Rays(each.targets.copy(), each.packed_gains) for each in self.rays])


def read_each(
    read: Callable[[int], _Read], indices: Sequence[int], on_progress: OnProgress, stage: str = "Reading projections"
) -> list[_Read]:
    """A few projections at a time, so that the measured ones are never all in memory."""
    results: list[_Read] = []
    while len(results) < len(indices):
        on_progress(Progress(stage, len(results), len(indices)))
        results += in_threads(read, indices[len(results) : len(results) + 4 * thread_count()])
    on_progress(Progress(stage, len(indices), len(indices)))
    return results


def read_projections(measured: Projections, projector: Projector, on_progress: OnProgress) -> list[Float32s]:
    """On the projector's detectors."""
    return _usable(
        read_each(lambda at: projector.resample(at, np.asarray(measured[at])), range(len(measured)), on_progress)
    )


def read_merged(
    measured: Projections, geometry: Geometry, count: int, projector: Projector, on_progress: OnProgress
) -> list[Float32s]:
    """For a projector of `geometry.merged(count)`: each group's mean, exact in the middle of the volume's depth."""
    if count == 1:
        return read_projections(measured, projector, on_progress)
    groups = geometry.groups(count)

    def mean(at: int) -> Float32s:
        total, *others = (
            rectify(
                np.asarray(measured[index]),
                geometry[index],
                replace(projector.views[at], source=geometry[index].source),
            )
            for index in groups[at]
        )
        for other in others:
            total += other
        total /= np.float32(len(groups[at]))
        return total

    return _usable(read_each(mean, range(len(groups)), on_progress))


def _usable(projections: list[Float32s]) -> list[Float32s]:
    if not any(np.isfinite(projection).any() for projection in projections):
        raise InputError(
            "No measured ray passes through the volume. Check its centre_mm and size_mm, and the geometry; "
            "and that the detector is neither saturated nor starved behind the part."
        )
    return projections


def mean_attenuation(projections: list[Float32s], projector: Projector, shape: Shape) -> float:
    """The attenuation of the uniform part that explains most rays."""
    samples = []
    for index in _some_views(projections):
        view, projection = projector.views[index], projections[index]
        step = max(min(projection.shape) // _SAMPLES_A_SIDE, 1)
        chords_mm = shape.chords_mm(view.thinned(step))
        crossing = chords_mm > chords_mm.max() / 100
        samples.append(projection[::step, ::step][crossing] / chords_mm[crossing])
    finite = np.ma.masked_invalid(np.concatenate(samples)).compressed()
    return float(np.median(finite)) if finite.size else 0.0


def signal_to_noise(projections: list[Float32s]) -> float:
    """Of the line integrals through the part's thicker half."""
    middles, bends = [], []
    for index in _some_views(projections):
        projection = (
            projections[index] if projections[index].shape[1] >= len(projections[index]) else projections[index].T
        )
        lines = projection[:: max(len(projection) // _SAMPLES_A_SIDE, 1)]
        # Two pixels apart, since resampling gives neighbours some of the same noise.
        middles.append(lines[:, 2:-2].ravel())
        bends.append((lines[:, :-4] - 2 * lines[:, 2:-2] + lines[:, 4:]).ravel())
    middle, bend = np.concatenate(middles), np.concatenate(bends)
    middle, bend = middle[np.isfinite(bend)], bend[np.isfinite(bend)]
    if not middle.size:
        return 0.0
    thick = middle >= middle.mean(dtype=np.float64).clip(max=middle.max())
    return float(np.median(middle[thick]) / max(robust_sigma(bend[thick]) / np.sqrt(6), 1e-9))


def weigh_rays(
    projections: list[Float32s],
    projector: Projector,
    shape: Shape | None,
    spare: Float32s,
    on_progress: OnProgress,
    surround: Surround | None = None,
) -> list[Rays]:
    """Turn the projections into targets, in place, with ROI correction (Schorr 2013, 5.1) by a shape and a surround.

    `spare` is a volume that may be overwritten. Lengths inside the volume come from the projector itself, so that the
    uniform part is an exact solution.
    """
    voxel_mm = min(projector.grid.voxel_mm)
    occupancy = shape.occupancy(projector.grid) if shape else None
    filled = occupancy is None or occupancy.min() == 1

    def share_out(index: int, inside_mm: Float32s, span_mm: Float32s, usable: NDArray[np.bool_]) -> Rays:
        targets, view, whole = projections[index], projector.views[index], usable
        if shape:
            chords_mm = shape.chords_mm(view)
            whole = inside_mm >= np.float32(_WHOLE_SHARE) * chords_mm
            if surround:
                surround.share_out(index, view, targets, span_mm, (inside_mm, chords_mm))
            else:
                _share_out(targets.ravel(), chords_mm.ravel(), inside_mm.ravel(), span_mm.ravel())
        elif surround:
            shares = surround.share_out(index, view, targets, span_mm, None)
            some = _sampled(shares, usable)
            whole = shares >= min(_WHOLE_SHARE, np.quantile(some, 1 - _LEAST_WHOLE) if some.size else 1)
        return Rays(targets, _packed(span_mm, usable, whole, voxel_mm))

    def weigh(index: int, span_mm: Float32s) -> Rays:
        targets = projections[index]
        usable = np.isfinite(targets) & (span_mm > 1e-3 * voxel_mm)
        np.copyto(targets, 0, where=~usable)
        if filled:
            return share_out(index, span_mm, span_mm, usable)
        return Rays(targets, _packed(span_mm, usable, usable, voxel_mm))

    rays = _from_lengths(weigh, np.ones((len(spare), 1, 1), np.float32), spare, projector, on_progress)
    if occupancy is None or filled:
        return rays

    def within(index: int, inside_mm: Float32s) -> Rays:
        return share_out(index, inside_mm, *_lengths_of(rays[index]))

    return _from_lengths(within, occupancy, spare, projector, on_progress)


def shortened(rays: list[Rays], projector: Projector, excluded: Float32s, on_progress: OnProgress) -> list[Rays]:
    """Ray-length correction (Schorr 2013, 4.2.2.2): take the `excluded` share of each voxel off its rays' lengths."""

    def shorten(index: int, lost_mm: Float32s) -> Rays:
        span_mm, usable = _lengths_of(rays[index])
        return Rays(
            rays[index].targets, _packed(span_mm - lost_mm, usable, rays[index].whole, min(projector.grid.voxel_mm))
        )

    return _from_lengths(shorten, excluded, excluded, projector, on_progress)


def _some_views(projections: list[Float32s]) -> range:
    return range(0, len(projections), max(len(projections) // _SAMPLES_A_SIDE, 1))


def _sampled(image: Float32s, usable: NDArray[np.bool_]) -> Float32s:
    return image.ravel()[::61][usable.ravel()[::61]]


@kernel
def _share_out(targets: Float32s, chords: Float32s, insides: Float32s, spans: Float32s) -> None:
    for index in range(len(targets)):
        inside = insides[index]
        beyond = max(chords[index] - inside, np.float32(0))
        targets[index] *= inside / (inside + beyond) if beyond > 0 else np.float32(1)
        spans[index] += beyond


def _lengths_of(rays: Rays) -> tuple[Float32s, NDArray[np.bool_]]:
    gains = rays.gains
    usable = gains > 0
    return np.reciprocal(gains, where=usable, out=gains), usable


def _from_lengths(
    weigh: Callable[[int, Float32s], Rays],
    shares: Float32s,
    spare: Float32s,
    projector: Projector,
    on_progress: OnProgress,
) -> list[Rays]:
    """`weigh(index, lengths_mm)` for each view, with its rays' lengths through `shares`, broadcast to a volume."""
    rays: list[Rays] = []
    count = len(projector.views)
    if shares[0].size == 1 and isinstance(projector, CpuProjector):
        values = np.broadcast_to(shares.ravel(), len(spare))
        return read_each(lambda at: weigh(at, projector.forward_layers(values, at)), range(count), on_progress, _STAGE)
    if shares is not spare:
        fill(spare, shares)
    for batch in in_batches(enumerate(projector.hold(spare).forward_each(range(count))), thread_count()):
        rays += in_threads(lambda work: weigh(*work), batch)
        on_progress(Progress(_STAGE, len(rays), count))
    return rays


def _packed(lengths_mm: Float32s, usable: NDArray[np.bool_], whole: NDArray[np.bool_], voxel_mm: float) -> Gains:
    """No length counts as very short, or a ray that only grazes the part would magnify its noise without limit."""
    some = _sampled(lengths_mm, usable)
    typical_mm = max(float(np.median(some)) if some.size else 0.0, voxel_mm)
    codes = np.empty(lengths_mm.shape, np.uint16)
    shortest_mm = max(voxel_mm, _SHORTEST_SHARE * typical_mm)
    _pack(
        lengths_mm.ravel(),
        usable.ravel(),
        whole.ravel(),
        np.float32(typical_mm),
        np.float32(shortest_mm),
        codes.ravel(),
    )
    return Gains(codes, 1 / typical_mm)


@inlined
def _gain_of(code: np.uint16) -> np.float32:
    """In units of `unit_per_mm`."""
    bits = np.uint32(((code & _MAGNITUDE) << _DROPPED_BITS) + _EXPONENT_SHIFT)
    return bits.view(np.float32) if code else np.float32(0)


@kernel
def _unpack(codes: NDArray[np.uint16], unit: np.float32, values: Float32s) -> None:
    for index in range(len(codes)):
        values[index] = unit * _gain_of(codes[index])


@kernel
def _pack(
    lengths: Float32s,
    usable: NDArray[np.bool_],
    whole: NDArray[np.bool_],
    typical: np.float32,
    shortest: np.float32,
    codes: NDArray[np.uint16],
) -> None:
    for index in range(len(codes)):
        bits = np.float32(typical / max(lengths[index], shortest)).view(np.int32)
        code = max((bits - _EXPONENT_SHIFT + (1 << _DROPPED_BITS - 1)) >> _DROPPED_BITS, 1)
        codes[index] = (code + _WHOLE * whole[index]) * usable[index]


@kernel
def _correct(
    projected: Float32s, targets: Float32s, codes: NDArray[np.uint16], pace: np.float32
) -> tuple[float, float]:
    squares, count = 0.0, 0.0
    for row in range(projected.shape[0]):
        row_squares, row_count = np.float32(0), np.float32(0)
        for column in range(projected.shape[1]):
            used = np.float32(codes[row, column] > 0)
            residual = (targets[row, column] - projected[row, column]) * used
            projected[row, column] = residual * _gain_of(codes[row, column]) * pace
            row_squares += residual * residual
            row_count += used
        squares += float(row_squares)
        count += float(row_count)
    return squares, count
