"""What a recipe will need, and whether it can work at all; known before any long work."""

from dataclasses import dataclass

import numpy as np

from laminoscan.errors import InputError, naming
from laminoscan.geometry.coverage import coverage
from laminoscan.ground.memory import memory_budget
from laminoscan.inspection.region import well_covered
from laminoscan.part.slab import Slab
from laminoscan.projector.frames import frame_for
from laminoscan.recipe import LoadedRecipe
from laminoscan.reconstruction.knowledge import check_files

_PROGRAM_BYTES = 400_000_000
# The volume, and what inspection adds to it: the departures from the background, coverage and masks.
_BYTES_A_VOXEL = 12
_BYTES_A_RAY = 9
_SAMPLED_VIEWS = 32


@dataclass(frozen=True)
class Plan:
    magnification: float
    pixel_at_part_mm: float
    covered_percent: float
    memory_bytes: int
    available_bytes: int
    notes: tuple[str, ...]


def plan_run(loaded: LoadedRecipe, memory_bytes: int | None = None) -> Plan:
    """Raises `InputError` for a run that cannot succeed."""
    with naming(loaded.path):
        return _plan(loaded, memory_budget(memory_bytes))


def _plan(loaded: LoadedRecipe, available_bytes: int) -> Plan:
    geometry, grid = loaded.geometry, loaded.grid
    settings = loaded.recipe.reconstruction.resolved(loaded.recipe.part)
    thickness_mm = loaded.recipe.part.thickness_mm
    if (slab := Slab.of(loaded.recipe.part)) and not slab.occupancy(grid.coarsened(48)).any():
        raise InputError("the volume misses the plate. Check centre_mm under [volume], and middle_mm under [part].")
    covered = well_covered(coverage(geometry, grid.coarsened(48)), len(geometry))
    if not covered.any():
        raise InputError(
            "the volume lies outside the beam: no part of it is seen by enough views. "
            "Check centre_mm and size_mm under [volume], and the geometry."
        )
    check_files(settings, loaded.recipe.part, geometry, grid)
    views = [geometry[index] for index in range(0, len(geometry), max(len(geometry) // _SAMPLED_VIEWS, 1))]
    rays = len(geometry) * np.mean([np.prod(frame_for(view, grid).view.shape, dtype=float) for view in views])
    weighted = settings.weights != "none"
    voxel_bytes = _BYTES_A_VOXEL + 4 * (weighted + bool(settings.start_volume))
    ray_bytes = _BYTES_A_RAY + 4 * weighted
    memory_bytes = int(_PROGRAM_BYTES + voxel_bytes * grid.voxel_count + ray_bytes * rays)
    if memory_bytes > available_bytes:
        raise InputError(
            f"a volume of {' x '.join(map(str, grid.shape[::-1]))} voxels needs {memory_bytes / 1e9:,.1f} GB, "
            f"and {available_bytes / 1e9:.1f} GB of memory are free. Use a larger voxel_mm or a smaller size_mm."
        )
    magnification = float(np.median([abs(view.magnification(grid.centre_mm)) for view in views]))
    pixel_mm = float(np.linalg.norm(views[0].u)) / magnification
    notes = []
    if 100 * (1 - covered.mean()) > loaded.recipe.detection.max_uninspected_percent:
        notes.append("Too few views see much of the volume. Where the part fills it, no scan will be accepted.")
    if min(grid.voxel_mm) < pixel_mm / 2:
        notes.append(f"Voxels under half a pixel cost time and show nothing more; {pixel_mm:.2g} mm would do.")
    if thickness_mm and thickness_mm > grid.size_mm[2] + grid.voxel_mm[2]:
        notes.append("The volume is thinner than the plate, so some of its depth is not inspected.")
    return Plan(magnification, pixel_mm, 100 * float(covered.mean()), memory_bytes, available_bytes, tuple(notes))
