"""What each ray must sum to, and the length over which its error is spread."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from laminoscan.errors import InputError
from laminoscan.ground.arrays import Float32s, Views
from laminoscan.ground.progress import OnProgress, Progress
from laminoscan.ground.threads import in_threads, thread_count
from laminoscan.part import Shape
from laminoscan.projector.protocol import Projector

_SAMPLES_A_SIDE = 32
_SHORTEST_SHARE = 0.04


@dataclass(frozen=True, eq=False)
class Rays:
    """One view's rays, on the projector's detector."""

    targets: Float32s  # the part of each line integral that arose inside the volume
    gains: Float32s  # 1/mm; 0 for a ray that measured nothing or misses the volume
    whole: NDArray[np.bool_]  # the usable rays that meet no part outside the volume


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
    spare[...] = 1
    spans = list(_lengths_mm(spare, projector, on_progress))
    insides: Iterator[Float32s] = iter(spans)
    if shape:
        spare[...] = shape.occupancy(projector.grid)
        if spare.min() < 1:
            insides = _lengths_mm(spare, projector, on_progress)
    voxel_mm = min(projector.grid.voxel_mm)

    def weigh(work: tuple[int, Float32s]) -> Rays:
        index, inside = work
        targets, span = images[index], spans[index]
        whole = usable = np.isfinite(targets) & (span > 1e-3 * voxel_mm)
        if shape:
            beyond = np.maximum(shape.chords_mm(projector.views[index]) - inside, 0)
            targets *= 1 - beyond / np.maximum(inside + beyond, 1e-6 * voxel_mm)
            whole = usable & (beyond <= 0.02 * inside)
            span += beyond
        targets[~usable] = 0
        return Rays(targets, _gains(span, usable, voxel_mm), whole)

    rays: list[Rays] = []
    while batch := list(islice(enumerate(insides, len(rays)), thread_count())):
        rays += in_threads(weigh, batch)
    return rays


def shortened(rays: list[Rays], projector: Projector, excluded: Float32s, on_progress: OnProgress) -> list[Rays]:
    """Ray-length correction (Schorr 2013, 4.2.2.2): take the `excluded` share of each voxel off its rays' lengths."""
    found = []
    for old, lost_mm in zip(rays, _lengths_mm(excluded, projector, on_progress), strict=True):
        usable = old.gains > 0
        span_mm = np.reciprocal(old.gains, where=usable, out=np.zeros_like(lost_mm)) - lost_mm
        found.append(replace(old, gains=_gains(span_mm, usable, min(projector.grid.voxel_mm))))
    return found


def _lengths_mm(shares: Float32s, projector: Projector, on_progress: OnProgress) -> Iterator[Float32s]:
    for index in range(len(projector.views)):
        on_progress(Progress("Measuring rays", index + 1, len(projector.views)))
        yield projector.forward(shares, index)


def _gains(span_mm: Float32s, usable: NDArray[np.bool_], voxel_mm: float) -> Float32s:
    """In place. A ray that only grazes the part would otherwise magnify its noise without limit."""
    shortest_mm = max(voxel_mm, _SHORTEST_SHARE * float(np.median(span_mm[usable][::17])) if usable.any() else 0)
    return np.divide(usable, np.maximum(span_mm, shortest_mm, out=span_mm), out=span_mm)
