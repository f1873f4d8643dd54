"""What the projections show and a registered reference does not.

Subtracting projections, not volumes, leaves out the artefacts of the sound structure, which change with
the part's pose.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from laminoscan._core.arrays import Float32s, Floats
from laminoscan._core.progress import OnProgress, ignore_progress
from laminoscan._core.simd import aligned_zeros
from laminoscan.detection.reference import THRESHOLDS
from laminoscan.geometry import Geometry, Grid, Volume
from laminoscan.geometry.pose import Pose
from laminoscan.geometry.resample import resample
from laminoscan.projector.cpu import CpuProjector
from laminoscan.projector.frames import rectify
from laminoscan.projector.protocol import Limits
from laminoscan.projector.rays import MeasuredRays
from laminoscan.reconstruction.sart import Schedule, sart
from laminoscan.registration.volume import register_start

_ITERATIONS = 2  # of a plain difference
_NO_OVERHANG_VOXELS = 0.1


@dataclass(frozen=True, eq=False)
class Difference:
    left: MeasuredRays  # the scan's, less the reference's projections
    expected: Float32s  # the reference where this part lies
    pose: Pose
    notes: tuple[str, ...]

    def plain(self) -> Float32s:
        """The difference with all the smear of its geometry."""
        values = aligned_zeros(self.expected.shape)
        improve(values, self.left, _ITERATIONS)
        return values


def subtract(measured: MeasuredRays, reference: Volume, geometry: Geometry, on_progress: OnProgress) -> Difference:
    """Register a (z, y, x) reference to the rays, and subtract its projections from them, in place.

    Raises `InputError` if it cannot be registered.
    """
    capped = _capped(reference)
    fit = register_start(capped, geometry, measured.projector, measured.rays, on_progress, what="reference")
    shadows = measured.projector.hold(fit.values).forward_each(range(len(measured.rays)))
    for ray, shadow in zip(measured.rays, shadows, strict=True):
        np.subtract(ray.targets, shadow, out=ray.targets)
    _subtract_overhang(measured, capped, fit.pose, geometry)
    return Difference(measured, fit.values, fit.pose, fit.notes)


def improve(values: Float32s, measured: MeasuredRays, iterations: int = 1) -> None:
    """Bring an aligned volume closer to the rays, in place and free of any prior."""
    sart(values, measured.projector, measured.rays, Limits(), Schedule(iterations), ignore_progress)


def blurred(values: Float32s) -> Float32s:
    return np.asarray(ndimage.gaussian_filter(values, THRESHOLDS.blur_voxels, mode="nearest"))


def rises_voxels(pose: Pose, grid: Grid) -> Floats:
    """How far each corner of the grid moves along z."""
    return (pose.apply(grid.corners_mm) - grid.corners_mm)[:, 2] / grid.voxel_mm[2]


def undone(pose: Pose) -> Pose:
    """The motion that carries the scanned part back to where the reference lay."""
    (x, y, z), (a, b, c) = pose.undo(np.zeros(3)).tolist(), pose.turn_deg
    return Pose((x, y, z), (-a, -b, -c))


def _subtract_overhang(measured: MeasuredRays, capped: Volume, pose: Pose, geometry: Geometry) -> None:
    """What the move carried out through the volume's top or bottom still shows in the projections."""
    grid = measured.projector.grid
    (nz, ny, nx), rises = grid.shape, rises_voxels(pose, grid)
    above, below = (math.ceil(rise - _NO_OVERHANG_VOXELS) for rise in (rises.max(), -rises.min()))
    for slices, cap in ((slice(nz, nz + above), capped.values[-1]), (slice(-below, 0), capped.values[0])):
        if slices.stop <= slices.start:
            continue
        slab = grid.part((slices, slice(0, ny), slice(0, nx)))
        values, projector = resample(capped, slab, pose, beyond="nearest"), CpuProjector(geometry, slab)
        values -= cap  # as much of an even layer came in at the other face
        for index, ray in enumerate(measured.rays):
            own = projector.forward(values, index)
            projection = rectify(own, projector.views[index], measured.projector.views[index])
            np.subtract(ray.targets, np.nan_to_num(projection), out=ray.targets)


def _capped(reference: Volume) -> Volume:
    """With an even slice past the top and the bottom. Smear piles up in those two, and a move must not repeat it."""
    values = np.pad(reference.values, ((1, 1), (0, 0), (0, 0)))
    values[0], values[-1] = np.median(values[1]), np.median(values[-2])
    return Volume(values, replace(reference.grid, shape=values.shape))
