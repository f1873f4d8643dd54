"""What the views show and a registered reference does not.

Subtracting in the views, not between two volumes, leaves out the artefacts of the sound structure, which change with
the part's pose.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from laminoscan.geometry.pose import Pose
from laminoscan.ground.arrays import Float32s
from laminoscan.ground.progress import ignore_progress
from laminoscan.ground.simd import aligned_zeros
from laminoscan.inspection.evidence import Subject
from laminoscan.part import PartSettings
from laminoscan.projector.choice import Backend, make_projector
from laminoscan.projector.protocol import Limits, Projector
from laminoscan.reconstruction.knowledge import Knowledge
from laminoscan.reconstruction.priors.start import register_start
from laminoscan.reconstruction.rays import Rays, read_views, weigh_rays
from laminoscan.reconstruction.sart import Schedule, sart
from laminoscan.volume import Volume

BLUR_VOXELS = 1.0


def blurred(values: Float32s) -> Float32s:
    return np.asarray(ndimage.gaussian_filter(values, BLUR_VOXELS, mode="nearest"))


@dataclass(frozen=True, eq=False)
class Measured:
    """One scan, ready to be reconstructed from."""

    projector: Projector
    rays: list[Rays]

    def improve(self, values: Float32s, iterations: int = 1) -> None:
        """Bring an aligned volume closer to the rays, in place and free of any prior."""
        sart(values, self.projector, self.rays, Limits(), Schedule(iterations), ignore_progress)


@dataclass(frozen=True, eq=False)
class Difference(Measured):
    """Its rays hold the views less the reference's shadows."""

    expected: Float32s  # the reference where this part lies
    pose: Pose
    notes: tuple[str, ...]

    def plain(self, iterations: int) -> Float32s:
        """The difference with all the smear of its geometry."""
        values = aligned_zeros(self.expected.shape)
        self.improve(values, iterations)
        return values


def measured(subject: Subject, part: PartSettings, backend: Backend) -> Measured:
    projector = make_projector(subject.geometry, subject.grid, backend)
    images = read_views(subject.views, projector, subject.on_progress)
    known = Knowledge(part, subject.views, subject.geometry, projector, subject.on_progress, {})
    known.straighten(images)
    spare = aligned_zeros(subject.grid.shape)
    return Measured(projector, weigh_rays(images, projector, known.shape, spare, subject.on_progress))


def subtract(scan: Measured, reference: Volume, subject: Subject) -> Difference:
    """Spoils `scan`. Raises `InputError` if the reference cannot be registered to it."""
    capped = _capped(reference)
    fit = register_start(capped, subject.geometry, scan.projector, scan.rays, subject.on_progress, what="reference")
    held = scan.projector.hold(fit.values)
    for index, ray in enumerate(scan.rays):
        np.subtract(ray.targets, held.forward(index), out=ray.targets)
    return Difference(scan.projector, scan.rays, fit.values, fit.pose, fit.notes)


def _capped(reference: Volume) -> Volume:
    """With an even slice past the top and the bottom. Smear piles up in those two, and a move must not repeat it."""
    values = np.pad(reference.values, ((1, 1), (0, 0), (0, 0)))
    values[0], values[-1] = np.median(values[1]), np.median(values[-2])
    return Volume(values, replace(reference.grid, shape=values.shape))


def undone(pose: Pose) -> Pose:
    """The motion that carries the scanned part back to where the reference lay."""
    (x, y, z), (a, b, c) = pose.undo(np.zeros(3)).tolist(), pose.turn_deg
    return Pose((x, y, z), (-a, -b, -c))
