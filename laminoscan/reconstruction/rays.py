"""What each ray must sum to, and the length over which its error is spread."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from laminoscan.errors import InputError
from laminoscan.ground.arrays import Float32s, Views
from laminoscan.ground.jit import kernel
from laminoscan.ground.prepared import has_room
from laminoscan.ground.progress import OnProgress, Progress
from laminoscan.ground.threads import fill, in_threads, pixel_split, thread_count
from laminoscan.part import Shape
from laminoscan.projector.cpu import CpuProjector, ray_lengths_mm
from laminoscan.projector.protocol import Projector
from laminoscan.reconstruction.gains import Gains, gain_of, packed

_SAMPLES_A_SIDE = 32
_STAGE = "Measuring rays"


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
            projected[row, column] = residual * gain_of(codes[row, column]) * pace
            row_squares += residual * residual
            row_count += used
        squares += float(row_squares)
        count += float(row_count)
    return squares, count


def read_views(views: Views, projector: Projector, on_progress: OnProgress) -> list[Float32s]:
    """Convert a few views at a time, so that the measured images are never all in memory."""
    images: list[Float32s] = []
    while len(images) < len(views):
        on_progress(Progress("Reading views", len(images), len(views)))
        batch = range(len(images), min(len(images) + 2 * thread_count(), len(views)))
        images += in_threads(lambda index: projector.resample(index, np.asarray(views[index])), batch)
    on_progress(Progress("Reading views", len(views), len(views)))
    if not any(np.isfinite(image).any() for image in images):
        raise InputError(
            "No measured ray passes through the volume. Check its centre_mm and size_mm, and the geometry."
        )
    return images


def mean_attenuation(images: list[Float32s], projector: Projector, shape: Shape) -> float:
    """The attenuation of the uniform part that explains most rays."""
    samples = []
    for index in _some_views(images):
        view, image = projector.views[index], images[index]
        step = max(min(image.shape) // _SAMPLES_A_SIDE, 1)
        chords_mm = shape.chords_mm(view.thinned(step))
        crossing = chords_mm > chords_mm.max() / 100
        samples.append(image[::step, ::step][crossing] / chords_mm[crossing])
    finite = np.ma.masked_invalid(np.concatenate(samples)).compressed()
    return float(np.median(finite)) if finite.size else 0.0


def signal_to_noise(images: list[Float32s]) -> float:
    """Of the line integrals through the part's thicker half."""
    middles, bends = [], []
    for index in _some_views(images):
        image = images[index] if images[index].shape[1] >= len(images[index]) else images[index].T
        lines = image[:: max(len(image) // _SAMPLES_A_SIDE, 1)]
        # Two pixels apart, since resampling gives neighbours some of the same noise.
        middles.append(lines[:, 2:-2].ravel())
        bends.append((lines[:, :-4] - 2 * lines[:, 2:-2] + lines[:, 4:]).ravel())
    middle, bend = np.concatenate(middles), np.concatenate(bends)
    middle, bend = middle[np.isfinite(bend)], bend[np.isfinite(bend)]
    if not middle.size:
        return 0.0
    thick = middle >= middle.mean(dtype=np.float64).clip(max=middle.max())
    return float(np.median(middle[thick]) / max(1.4826 * np.median(np.abs(bend[thick])) / np.sqrt(6), 1e-9))


def _some_views(images: list[Float32s]) -> range:
    return range(0, len(images), max(len(images) // _SAMPLES_A_SIDE, 1))


def weigh_rays(
    images: list[Float32s], projector: Projector, shape: Shape | None, spare: Float32s, on_progress: OnProgress
) -> list[Rays]:
    """Turn the images into targets, in place, with ROI correction (Schorr 2013, 5.1) if there is a shape.

    `spare` is a volume that may be overwritten. Lengths inside the volume come from the projector itself, so that the
    uniform part is an exact solution.
    """
    voxel_mm = min(projector.grid.voxel_mm)
    occupancy = shape.occupancy(projector.grid) if shape else None
    filled = occupancy is None or occupancy.min() == 1

    def weigh(index: int, span_mm: Float32s) -> Rays:
        targets = images[index]
        usable = np.isfinite(targets) & (span_mm > 1e-3 * voxel_mm)
        np.copyto(targets, 0, where=~usable)
        if shape and filled:
            return _within_part(targets, shape.chords_mm(projector.views[index]), span_mm, span_mm, usable, voxel_mm)
        return Rays(targets, packed(span_mm, usable, usable, voxel_mm))

    if isinstance(projector, CpuProjector) and has_room(spare.nbytes + sum(image.nbytes for image in images)):
        spans_mm = ray_lengths_mm(projector.geometry, projector.grid)
        rays = in_threads(lambda index: weigh(index, spans_mm[index].copy()), range(len(images)))
        on_progress(Progress(_STAGE, len(rays), len(rays)))
    else:
        fill(spare, 1.0)
        rays = _from_lengths(weigh, spare, projector, on_progress)
    if shape is None or occupancy is None or filled:
        return rays

    def weigh_again(index: int, inside_mm: Float32s) -> Rays:
        span_mm, usable = _lengths_of(rays[index])
        return _within_part(
            images[index], shape.chords_mm(projector.views[index]), inside_mm, span_mm, usable, voxel_mm
        )

    fill(spare, occupancy)
    del occupancy
    return _from_lengths(weigh_again, spare, projector, on_progress)


def _within_part(
    targets: Float32s,
    chords_mm: Float32s,
    inside_mm: Float32s,
    span_mm: Float32s,
    usable: NDArray[np.bool_],
    voxel_mm: float,
) -> Rays:
    whole = np.empty_like(usable)
    _share_out(targets.ravel(), chords_mm.ravel(), inside_mm.ravel(), span_mm.ravel(), whole.ravel())
    return Rays(targets, packed(span_mm, usable, whole, voxel_mm))


@kernel
def _share_out(
    targets: Float32s, chords: Float32s, insides: Float32s, spans: Float32s, whole: NDArray[np.bool_]
) -> None:
    for index in range(len(targets)):
        inside = insides[index]
        beyond = max(chords[index] - inside, np.float32(0))
        targets[index] *= inside / (inside + beyond) if beyond > 0 else np.float32(1)
        whole[index] = beyond <= np.float32(0.02) * inside
        spans[index] += beyond


def shortened(rays: list[Rays], projector: Projector, excluded: Float32s, on_progress: OnProgress) -> list[Rays]:
    """Ray-length correction (Schorr 2013, 4.2.2.2): take the `excluded` share of each voxel off its rays' lengths."""

    def shorten(index: int, lost_mm: Float32s) -> Rays:
        span_mm, usable = _lengths_of(rays[index])
        return Rays(
            rays[index].targets, packed(span_mm - lost_mm, usable, rays[index].whole, min(projector.grid.voxel_mm))
        )

    return _from_lengths(shorten, excluded, projector, on_progress)


def _lengths_of(rays: Rays) -> tuple[Float32s, NDArray[np.bool_]]:
    gains = rays.gains
    usable = gains > 0
    return np.reciprocal(gains, where=usable, out=gains), usable


def _from_lengths(
    weigh: Callable[[int, Float32s], Rays], shares: Float32s, projector: Projector, on_progress: OnProgress
) -> list[Rays]:
    """`weigh(index, lengths_mm)` for each view, with its rays' lengths through the volume `shares`."""
    rays: list[Rays] = []
    count, held = len(projector.views), projector.hold(shares)
    for first in range(0, count, thread_count()):
        batch = [(index, held.forward(index)) for index in range(first, min(first + thread_count(), count))]
        rays += in_threads(lambda work: weigh(*work), batch)
        on_progress(Progress(_STAGE, len(rays), count))
    return rays
