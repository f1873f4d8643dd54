"""What a recipe will need, and whether it can work at all; known before any long work."""

from dataclasses import dataclass

import numpy as np
import psutil

from laminoscan.errors import InputError
from laminoscan.geometry.coverage import coverage
from laminoscan.inspection.region import well_covered
from laminoscan.projector.frames import frame_for
from laminoscan.recipe import LoadedRecipe

_PROGRAM_BYTES = 400_000_000
# The volume, and what inspection adds to it: the departures from the background, coverage and masks.
_BYTES_A_VOXEL = 12
_BYTES_A_RAY = 8
_SAMPLED_VIEWS = 32


@dataclass(frozen=True)
class Plan:
    magnification: float
    pixel_at_part_mm: float
    covered_percent: float
    memory_bytes: int
    available_bytes: int
    notes: tuple[str, ...]


def plan_run(loaded: LoadedRecipe) -> Plan:
    """Raises `InputError` for a run that cannot succeed."""
    try:
        return _plan(loaded)
    except InputError as error:
        raise InputError(f"{loaded.path}: {error}") from None


def _plan(loaded: LoadedRecipe) -> Plan:
    geometry, grid = loaded.geometry, loaded.grid
    loaded.recipe.reconstruction.resolved(loaded.recipe.part)
    thickness_mm = loaded.recipe.part.thickness_mm
    if thickness_mm and abs(grid.centre_mm[2]) >= (thickness_mm + grid.size_mm[2]) / 2:
        raise InputError("the volume misses the plate, which lies around z = 0. Check centre_mm under [volume].")
    covered = well_covered(coverage(geometry, grid.coarsened(48)), len(geometry))
    if not covered.any():
        raise InputError(
            "the volume lies outside the beam: no part of it is seen by enough views. "
            "Check centre_mm and size_mm under [volume], and the geometry."
        )
    views = [geometry[index] for index in range(0, len(geometry), max(len(geometry) // _SAMPLED_VIEWS, 1))]
    rays = len(geometry) * np.mean([np.prod(frame_for(view, grid).view.shape, dtype=float) for view in views])
    memory_bytes = int(_PROGRAM_BYTES + _BYTES_A_VOXEL * grid.voxel_count + _BYTES_A_RAY * rays)
    available_bytes = psutil.virtual_memory().available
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
