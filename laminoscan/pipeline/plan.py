"""What a recipe will need, and whether it can work at all; known before any long work."""

import math
import shutil
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from laminoscan._core.memo import LEAST_ROOM_BYTES, MOST_ROOM_BYTES
from laminoscan._core.memory import bytes_text, memory_budget
from laminoscan._core.places import shipped_recipes
from laminoscan._core.sampling import evenly_spaced
from laminoscan._core.threads import thread_count
from laminoscan.detection.region import well_covered
from laminoscan.errors import InputError, OutputError, naming
from laminoscan.findings import Flag, flag
from laminoscan.geometry import Geometry, Grid
from laminoscan.geometry.coverage import coverage
from laminoscan.geometry.slab import Slab
from laminoscan.geometry.tiles import Tile, lay_out, margins
from laminoscan.io.selection import selected
from laminoscan.pipeline.slips import find_slips
from laminoscan.pipeline.tiles import whole_volume_setting
from laminoscan.projector.frames import frames_for
from laminoscan.recipe import LoadedRecipe
from laminoscan.recipe.model import read_logo
from laminoscan.reconstruction.pace import Pace, pace_for
from laminoscan.reconstruction.priors import check_files
from laminoscan.reconstruction.settings import ReconstructionSettings
from laminoscan.results.wording import sentence

_PROGRAM_BYTES = 300_000_000  # with the least room for the memo
# The volume, and what inspection adds to it: coarser copies, coverage and masks.
_BYTES_A_VOXEL = 9
_FACES_BYTES_A_VOXEL = 14  # their occupancy, and its tolerance
_BYTES_A_RAY = 6
_BYTES_A_PIXEL = 8  # the flat and the dark
_THREAD_BYTES_A_PIXEL = 12  # the view in hand
_THREAD_BYTES_A_RAY = 24  # its lengths and weights, and what an overview says of them
# Voxels times views. At 10^9 updates a second, one iteration would take more than a day.
_MOST_UPDATES = 1e14
_WIDEST_BIN_VOXELS = 1.25
_SAMPLED_VIEWS = 32


@dataclass(frozen=True)
class Plan:
    magnification: float
    pixel_at_part_mm: float
    covered_percent: float
    memory_bytes: int
    available_bytes: int
    notes: tuple[str, ...]
    tiles: tuple[Tile, ...] = ()  # none if the whole fits in memory
    flags: tuple[Flag, ...] = ()
    ready: bool = True  # False while the recipe lacks its reference or its positions; a note says why
    pace: Pace = Pace()  # noqa: RUF009
    warnings: tuple[str, ...] = ()  # those of the notes that point at a mistake

    @property
    def spare_bytes(self) -> int:
        """Half of what this run leaves over. Tiles leave nothing."""
        return 0 if self.tiles else (self.available_bytes - self.memory_bytes) // 2

    @property
    def memo_bytes(self) -> int:
        """The room for what later scans reuse."""
        return min(LEAST_ROOM_BYTES + self.spare_bytes, MOST_ROOM_BYTES)


def plan_run(loaded: LoadedRecipe, memory_bytes: int | None = None) -> Plan:
    """Raises `InputError` for a run that cannot succeed. The recipe's memo keeps within this plan."""
    with naming(loaded.path):
        plan = _plan(loaded, memory_budget(memory_bytes))
    loaded.memo.allow(plan.memo_bytes)
    return plan


def plan_whole(loaded: LoadedRecipe) -> Plan:
    """For work that keeps the whole volume in memory, and so cannot use tiles."""
    if (plan := plan_run(loaded)).tiles:
        raise InputError(
            f"{loaded.path}: {_named(loaded.grid)} does not fit in memory, and only a run into a folder works in "
            "tiles. Use a larger voxel_mm or a smaller size_mm."
        )
    return plan


def warnings_before_a_scan(loaded: LoadedRecipe) -> tuple[str, ...]:
    """Those that need no plan, and so neither this machine's memory nor a geometry that comes with each scan."""
    with naming(loaded.path):
        slips = find_slips(loaded)
    return _worded(loaded.flags + slips.flags, slips.warnings)


def _worded(flags: tuple[Flag, ...], warnings: tuple[str, ...]) -> tuple[str, ...]:
    return (*(f"No scan will be accepted: {sentence(each)}." for each in flags), *warnings)


def _plan(loaded: LoadedRecipe, available_bytes: int) -> Plan:
    geometry, grid = selected(loaded.geometry, loaded.recipe.scan), loaded.grid
    settings = loaded.recipe.reconstruction.resolved(loaded.recipe.part)
    slips = find_slips(loaded)
    try:
        covered_percent = _covered_percent(loaded, geometry)
    except InputError as error:
        raise InputError(" ".join((str(error), *(f"Also, {sentence(each)}." for each in slips.flags)))) from None
    _check_named_files(loaded, settings, geometry)
    views = geometry.subset(evenly_spaced(len(geometry), _SAMPLED_VIEWS))
    if grid.voxel_count * len(geometry) > _MOST_UPDATES:
        raise InputError(f"{_named(grid)} would take days. Use a larger voxel_mm or a smaller size_mm.")
    exact = any(detector.needs_every_view for detector in loaded.recipe.detection.detectors)
    pace = Pace() if exact else pace_for(geometry, grid, settings)
    memory_bytes, tiles = _fit(loaded, settings, views, -(-len(geometry) // pace.merged), available_bytes)
    magnification = float(np.median([abs(view.magnification(grid.centre_mm)) for view in views]))
    pixel_mm = float(np.linalg.norm(views[0].u)) / magnification
    flags = loaded.flags + slips.flags
    if (binning := loaded.recipe.scan.bin) > 1 and pixel_mm > _WIDEST_BIN_VOXELS * max(grid.voxel_mm):
        flags += (flag("binned-too-far", bin=binning, pixel_mm=pixel_mm),)
    plan = Plan(magnification, pixel_mm, covered_percent, memory_bytes, available_bytes, (), tiles, flags, pace=pace)
    plan = replace(plan, warnings=_worded(flags, slips.warnings))
    notes = (*loaded.notes, *plan.warnings, *_advice(loaded, plan))
    try:
        check_ready(loaded)
    except InputError as error:
        # Only a note, since the same recipe makes its reference.
        lack = f"No scan can be inspected yet. {str(error).removeprefix(f'{loaded.path}: ')}"
        return replace(plan, notes=(*notes, lack), ready=False)
    return replace(plan, notes=notes)


def _covered_percent(loaded: LoadedRecipe, geometry: Geometry) -> float:
    coarse = loaded.grid.coarsened(48)
    if (slab := Slab.of(loaded.recipe.part)) and not slab.occupancy(coarse).any():
        raise InputError("the volume misses the plate. Check centre_mm under [volume], and middle_mm under [part].")
    covered = well_covered(coverage(geometry, coarse), len(geometry))
    if not covered.any():
        raise InputError(
            "the volume lies outside the beam: no part of it is seen by enough views. "
            "Check centre_mm and size_mm under [volume], and the geometry."
        )
    return 100 * float(covered.mean())


def _check_named_files(loaded: LoadedRecipe, settings: ReconstructionSettings, geometry: Geometry) -> None:
    recipe = loaded.recipe
    if recipe.report.logo:
        read_logo(recipe.report.logo)
    for detector in recipe.detection.detectors:
        detector.check_files(recipe.detection)
    if recipe.board:
        from laminoscan.io.design.reading import design_of

        design_of(recipe.board, loaded.memo)
    check_files(settings, recipe.part, geometry, loaded.grid)


def _advice(loaded: LoadedRecipe, plan: Plan) -> Iterator[str]:
    grid, thickness_mm, pixel_mm = loaded.grid, loaded.recipe.part.thickness_mm, plan.pixel_at_part_mm
    if 100 - plan.covered_percent > loaded.recipe.detection.max_uninspected_percent:
        yield "Too few views see much of the volume. Where the part fills it, no scan will be accepted."
    if min(grid.voxel_mm) < pixel_mm / 2:
        yield f"Voxels under half a pixel cost time and show nothing more; {pixel_mm:.2g} mm would do."
    if thickness_mm and thickness_mm > grid.size_mm[2] + grid.voxel_mm[2]:
        yield "The volume is thinner than the plate, so some of its depth is not inspected."
    if plan.tiles:
        yield (
            f"The volume does not fit in {bytes_text(plan.available_bytes)}, so it is done in {len(plan.tiles)} tiles."
        )


def _fit(
    loaded: LoadedRecipe, settings: ReconstructionSettings, views: Geometry, view_count: int, budget_bytes: int
) -> tuple[int, tuple[Tile, ...]]:
    """The memory that a run needs, and the tiles that keep it within the budget."""
    geometry, grid = loaded.geometry, loaded.grid
    weighted = settings.weights != "none"
    copies = weighted + bool(settings.start_volume) + bool(settings.two_levels) + bool(loaded.recipe.part.model)
    detectors = loaded.recipe.detection.detectors
    copies += len(detectors) > 1  # they take turns, each on a volume that it may overwrite
    voxel_bytes = _BYTES_A_VOXEL + 4 * copies + max(detector.bytes_a_voxel for detector in detectors)
    voxel_bytes += _FACES_BYTES_A_VOXEL * (loaded.recipe.part.faces == "measured")
    ray_bytes = _BYTES_A_RAY + 2 * weighted + max(detector.bytes_a_ray for detector in detectors)
    ray_bytes += 4 * max(sum(detector.needs_rays for detector in detectors) - 1, 0)  # each uses up a copy
    fixed_bytes = _PROGRAM_BYTES + math.prod(geometry.detector_shape) * (
        _BYTES_A_PIXEL + _THREAD_BYTES_A_PIXEL * thread_count()
    )

    def need_bytes(part: Grid) -> int:
        total = fixed_bytes + voxel_bytes * part.voxel_count
        if part is not grid and total > budget_bytes:
            return total
        rays = [math.prod(frame.view.shape) for frame in frames_for(views, part)]
        return int(total + ray_bytes * view_count * np.mean(rays) + _THREAD_BYTES_A_RAY * thread_count() * max(rays))

    if (whole_bytes := need_bytes(grid)) <= budget_bytes:
        return whole_bytes, ()
    too_large = f"{_named(grid)} needs {bytes_text(whole_bytes)}, and {bytes_text(budget_bytes)} of memory may be used"
    cure = "Allow more memory, or use a larger voxel_mm or a smaller size_mm."
    for detector in detectors:
        if not detector.works_in_tiles:
            raise InputError(f'{too_large}. Tiles cannot honour mode = "{detector.mode}". {cure}')
    if setting := whole_volume_setting(settings):
        raise InputError(f"{too_large}. Tiles cannot honour {setting}; they take an STL model as a prior. {cure}")
    # Tiles are sized where the beam is fullest, which a tile at the grid's centre need not be.
    counts = coverage(geometry, coarse := grid.coarsened(48)).sum(axis=0, dtype=np.int64)
    x, y, _ = coarse.position_mm([0, *np.argwhere(counts == counts.max()).mean(axis=0)]).tolist()
    centred = replace(grid, centre_mm=(x, y, grid.centre_mm[2]))
    tiles = lay_out(centred, margins(geometry, grid), lambda part: need_bytes(part) <= budget_bytes)
    if not tiles:
        raise InputError(f"{too_large}. Even one tile, with the margins that its depth needs, is too large. {cure}")
    largest = max((centred.part(tile.window) for tile in tiles), key=lambda part: part.voxel_count)
    return need_bytes(replace(largest, centre_mm=centred.centre_mm)), tiles if len(tiles) > 1 else ()


def check_ready(loaded: LoadedRecipe) -> None:
    """Raise `InputError` if the recipe lacks what is made or planned with it, such as its reference."""
    settings, board = loaded.recipe.detection, loaded.recipe.board
    if board and not (board.centre_mm or loaded.recipe.has_positions):
        raise InputError(
            f"{loaded.path}: The place on the board is not given. Give centre_mm under [board], or the "
            "[[position]] entries that laminoscan check plans."
        )
    if settings.reference and loaded.path in shipped_recipes().values():
        raise InputError(
            f"{loaded.path}: a shipped recipe has no reference. Copy it with: laminoscan new {loaded.path.stem}. "
            "Then make the file that the copy names with: laminoscan reference RECIPE SOUND_SCAN --out FILE.h5"
        )
    with naming(loaded.path):
        for detector in settings.detectors:
            detector.check_ready(settings, loaded.grid, loaded.memo)


def check_disk(grid: Grid, folder: Path, volumes: int = 1) -> None:
    """Raise `OutputError` if a file of so many volumes cannot fit in a folder that exists."""
    need_bytes, free_bytes = 4 * volumes * grid.voxel_count, shutil.disk_usage(folder).free
    if need_bytes > free_bytes:
        raise OutputError(
            f"{folder}: {_named(grid)} takes {bytes_text(need_bytes)}, and the disk has {bytes_text(free_bytes)} free. "
            "Make room, write to another disk, or use a larger voxel_mm."
        )


def _named(grid: Grid) -> str:
    return f"a volume of {' x '.join(map(str, grid.shape[::-1]))} voxels"
