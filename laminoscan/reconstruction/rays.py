"""What each ray must sum to, and the length over which its error is spread."""

from dataclasses import dataclass

import numpy as np

from laminoscan.errors import InputError
from laminoscan.ground.arrays import Float32s, Views
from laminoscan.ground.progress import OnProgress, Progress
from laminoscan.ground.threads import in_threads, thread_count
from laminoscan.projector.protocol import Projector
from laminoscan.part.slab import Slab

_SAMPLES_A_SIDE = 32


@dataclass(frozen=True, eq=False)
class Rays:
    """One view's rays, on the projector's detector."""

    targets: Float32s  # the part of each line integral that arose inside the volume
    gains: Float32s  # 1/mm; 0 for a ray that measured nothing or misses the volume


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


def mean_attenuation(images: list[Float32s], projector: Projector, slab: Slab) -> float:
    """The attenuation of the uniform plate that explains most rays."""
    samples = []
    for index in range(0, len(images), max(len(images) // _SAMPLES_A_SIDE, 1)):
        image = images[index]
        sparse = tuple(slice(None, None, max(count // _SAMPLES_A_SIDE, 1)) for count in image.shape)
        samples.append((image[sparse] / slab.chords_mm(projector.views[index])[sparse]).ravel())
    finite = np.ma.masked_invalid(np.concatenate(samples)).compressed()
    return float(np.median(finite)) if finite.size else 0.0


def weigh_rays(
    images: list[Float32s], projector: Projector, slab: Slab | None, spare: Float32s, on_progress: OnProgress
) -> list[Rays]:
    """Turn the images into targets, in place. `spare` is a volume that may be overwritten.

    Lengths inside the volume come from the projector itself, so that a uniform plate is an exact solution.
    """

    def lengths_mm(occupancy: Float32s | float) -> list[Float32s]:
        spare[...] = occupancy
        found = []
        for index in range(len(images)):
            found.append(projector.forward(spare, index))
            on_progress(Progress("Measuring rays", index + 1, len(images)))
        return found

    spans = lengths_mm(1.0)
    if slab:
        occupancy = slab.occupancy(projector.grid)
        insides = spans if occupancy.min() == 1 else lengths_mm(occupancy)
    shortest_mm = min(projector.grid.voxel_mm)

    def weigh(index: int) -> Rays:
        targets, span = images[index], spans[index]
        usable = np.isfinite(targets) & (span > 1e-3 * shortest_mm)
        if slab:
            whole = np.maximum(slab.chords_mm(projector.views[index]), insides[index])
            targets *= insides[index] / whole
            span += whole - insides[index]
        targets[~usable] = 0
        # A ray that only grazes a corner would otherwise magnify its noise without limit.
        return Rays(targets, np.divide(usable, np.maximum(span, shortest_mm), out=span))

    return in_threads(weigh, range(len(images)))
