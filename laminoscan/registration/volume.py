"""Register a sound part's volume to a scan's projections (Schorr 2013, section 4.1)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from laminoscan._core.arrays import Float32s
from laminoscan._core.progress import OnProgress, Progress, ignore_progress
from laminoscan._core.statistics import robust_sigma
from laminoscan.errors import InputError
from laminoscan.geometry import Geometry, Grid, View, Volume
from laminoscan.geometry.pose import Pose
from laminoscan.geometry.resample import resample
from laminoscan.projector.protocol import Projector
from laminoscan.projector.rays import Rays
from laminoscan.registration.volume_fit import (
    REACH_DEG,
    PoseMatch,
    Resolution,
    advanced,
    likeness,
    motion_of,
    refine,
    reshaped,
    search,
    travel_mm,
)

_STAGE = "Registering the start volume"
_MOST_VIEWS = 12
_COARSEST_VOXELS = 64
_WIDEST_SEARCH_VOXELS = 256
_SMALL_VOLUME_VOXELS = 1_000_000
_CLEAR_SIGMAS = 5.0
_FEWEST_CLEAR_RAYS = 30
_LEAST_EXPLAINED = 0.6
_MOST_ATTENUATION_RATIO = 3.0
_UNMOVED_VOXELS = 0.1


@dataclass(frozen=True, eq=False)
class RegisteredVolume:
    values: Float32s  # the moved prior, on the projector's grid; the caller's to overwrite
    pose: Pose  # carries a point of the prior to where it lies in the scan
    notes: tuple[str, ...]  # sentences for the report


def register_start(
    prior: Volume,
    geometry: Geometry,
    projector: Projector,
    rays: Sequence[Rays],
    on_progress: OnProgress = ignore_progress,
    *,
    what: str = "start volume",
) -> RegisteredVolume:
    """Move the prior rigidly until its projections match the scan's. `what` names it in notes and errors."""
    grid = projector.grid
    on_progress(Progress(_STAGE, 0, 1))
    prior = _closed(prior, grid)
    levels = _levels(prior, geometry, projector, rays)
    finest = levels[-1]
    at_rest = finest.moved(Pose())
    projected, band = finest.project(at_rest), finest.band(Pose(), at_rest)
    _check_attenuation(finest.targets[band.used], projected[band.used], what)
    clear = _CLEAR_SIGMAS * _noise(finest, geometry)
    if np.count_nonzero(np.abs(band(projected)) > clear) < _FEWEST_CLEAR_RAYS:
        pose, notes = Pose(), [f"The {what} has no detail that would show above the noise, so it was not moved."]
    else:
        match = _fit(levels, on_progress)
        explained = _explained(match, clear)
        if explained < _LEAST_EXPLAINED:
            raise InputError(
                f"The {what} cannot be registered to this scan: in the best pose found, the projections show only "
                f"{explained:.0%} of its detail. Check that it is of this kind of part, that the part lies the same "
                f"way up and within {REACH_DEG:g} degrees of it, and the geometry."
            )
        pose = advanced(match.pose, -match.free @ (motion_of(match.pose, grid) @ match.free), grid)
        if travel_mm(pose, grid) < _UNMOVED_VOXELS * min(grid.voxel_mm):
            pose = Pose()
        notes = [f"The {what} {_described(pose)}; the projections match {explained:.0%} of its detail."]
        if match.free.size:
            notes.append(
                f"The projections leave {match.free.shape[1]} of its 6 motions open; it was not moved along those."
            )
    values = resample(prior, grid, pose, beyond="nearest")
    on_progress(Progress(_STAGE, 1, 1))
    return RegisteredVolume(values, pose, tuple(notes))


def _closed(prior: Volume, grid: Grid) -> Volume:
    """With air past each face that lies inside the grid. Past the others, the part is taken to go on."""
    own = prior.grid
    low, high = (
        (gap_mm > np.maximum(own.voxel_mm, grid.voxel_mm) * 0.99).astype(int)
        for gap_mm in (own.low_mm - grid.low_mm, grid.high_mm - own.high_mm)
    )
    if not (low.any() or high.any()):
        return prior
    # Thick enough to be air at the coarsest level too.
    layers = np.ceil(2 * grid.size_mm.max() / _COARSEST_VOXELS / np.array(own.voxel_mm)).astype(int)
    low, high = low * layers, high * layers
    values = np.pad(prior.values, np.column_stack([low, high])[::-1])
    x, y, z = (own.centre_mm + (high - low) / 2 * own.voxel_mm).tolist()
    return Volume(values, Grid(values.shape, own.voxel_mm, (x, y, z)))


def _levels(prior: Volume, geometry: Geometry, projector: Projector, rays: Sequence[Rays]) -> list[Resolution]:
    """Coarsest first. Half the resolution fixes a pose well enough, unless the volume is small."""
    lit = [index for index, ray in enumerate(rays) if ray.gains.any()]
    count = min(len(lit), _MOST_VIEWS)
    chosen = [lit[(2 * n + 1) * len(lit) // (2 * count)] for n in range(count)]
    few = geometry.subset(chosen)
    views: Sequence[View] = [projector.views[index] for index in chosen]
    images = [np.where(rays[index].gains > 0, rays[index].targets, np.float32(np.nan)) for index in chosen]
    grid, levels = projector.grid, list[Resolution]()
    while not levels or max(grid.shape) > _COARSEST_VOXELS:
        if levels or grid.voxel_count > _SMALL_VOLUME_VOXELS:
            nz, ny, nx = (math.ceil(voxels / 2) for voxels in grid.shape)
            grid = reshaped(grid, (nz, ny, nx))
        levels.insert(0, level := Resolution(prior, few, grid, views, images))
        prior, views, images = level.prior, level.views, level.images
    return levels


def _fit(levels: Sequence[Resolution], on_progress: OnProgress) -> PoseMatch:
    match = search(levels[0])
    for done, level in enumerate(levels[1:] or levels, 1):
        on_progress(Progress(_STAGE, done, len(levels) + 1))
        match = refine(level, match.pose)
        # Fine detail, such as a close grid of balls, may be all that the part has.
        if match.unexplained > 0.3 and level is not levels[0] and max(level.grid.shape) <= _WIDEST_SEARCH_VOXELS:
            match = min(match, refine(level, search(level).pose), key=lambda found: found.unexplained)
    return match


def _noise(level: Resolution, geometry: Geometry) -> float:
    """Of the projections' detail, from second differences between rays that share no measured pixel."""
    pixel_mm = max(np.linalg.norm([view.u, view.v], axis=1).max() / abs(view.magnification()) for view in geometry)
    ratio = float(pixel_mm) / level.voxel_mm
    lag = math.ceil(1 + ratio)
    lines = [image if image.shape[0] > image.shape[1] else image.T for image in level.images]
    bends = np.concatenate([np.diff(line[::lag], 2, axis=0).ravel() for line in lines])
    bends = np.abs(bends[np.isfinite(bends)])
    of_a_ray = robust_sigma(bends) / math.sqrt(6)
    # Even exact projections differ from those of voxels.
    return max(of_a_ray * min((1 + ratio) / 3, 1), 2e-3 * float(np.abs(level.targets[level.measured]).mean()), 1e-6)


def _explained(match: PoseMatch, clear: float) -> float:
    """Judged only where the prior casts clear detail, so that defects elsewhere do not count against it."""
    where = np.abs(match.expected) > clear
    seen, expected = match.seen[where], match.expected[where]
    faint = float(seen @ expected) < float(expected @ expected) / _MOST_ATTENUATION_RATIO**2
    return 0.0 if faint else likeness(seen, expected) ** 2


def _check_attenuation(targets: Float32s, projected: Float32s, what: str) -> None:
    measured, cast = float(targets.sum()), float(projected.sum())
    if not measured / _MOST_ATTENUATION_RATIO <= cast <= measured * _MOST_ATTENUATION_RATIO:
        raise InputError(
            f"The {what} cannot be registered to this scan: its mean line integral is "
            f"{cast / max(projected.size, 1):.3g}, and the scan's {measured / max(targets.size, 1):.3g}. "
            "Check that its values are attenuation in 1/mm, and that it is of this kind of part."
        )


def _described(pose: Pose) -> str:
    if pose == Pose():
        return "already lies where the part does"
    shift, turn = (", ".join(f"{value:z.3f}" for value in triple) for triple in (pose.shift_mm, pose.turn_deg))
    return f"was turned by ({turn}) degrees about x, y and z, then shifted by ({shift}) mm"
