"""Volumes larger than memory: settle what the tiles share, then reconstruct each on its own."""

import os
import secrets
from collections.abc import Generator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from laminoscan._core.arrays import Float32s
from laminoscan._core.atomic import scratch_folder
from laminoscan._core.progress import OnProgress, Progress, ignore_progress
from laminoscan._core.workers import Workers, spread, stop_if_asked
from laminoscan.errors import naming
from laminoscan.geometry import Geometry, Grid
from laminoscan.geometry.coverage import coverage
from laminoscan.geometry.edges import Edges
from laminoscan.geometry.tiles import Tile
from laminoscan.io.volume_file import new_volume, read_volume, write_volume
from laminoscan.pipeline.prepare import open_corrected
from laminoscan.prepared_scan import PreparedScan
from laminoscan.preprocessing.corrected import Corrected
from laminoscan.projector.backends import Backend
from laminoscan.recipe import LoadedRecipe
from laminoscan.reconstruction.account import Account, Reconstruction
from laminoscan.reconstruction.overview import CoarseScan, needs_survey
from laminoscan.reconstruction.pace import Pace
from laminoscan.reconstruction.reconstruct import reconstruct
from laminoscan.reconstruction.settings import ReconstructionSettings

if TYPE_CHECKING:
    from laminoscan.registration.faces import MeasuredFaces
    from laminoscan.registration.model import RegisteredModel

_SPARE_VOXELS = _SPARE_PIXELS = 2
_OVERVIEW_NAME = "overview.h5"


class Regions:
    """Implements `Projections`, on the smaller detectors of `geometry`."""

    def __init__(self, scan: Corrected, geometry: Geometry, grid: Grid) -> None:
        self._scan = scan
        self.geometry, self._corners = _cropped(geometry, grid)

    def __len__(self) -> int:
        return len(self.geometry)

    def __getitem__(self, index: int) -> Float32s:
        (top, left), (rows, columns) = self._corners[index], self.geometry.detector_shape
        return self._scan.region(index, slice(top, top + rows), slice(left, left + columns))


def _cropped(geometry: Geometry, grid: Grid) -> tuple[Geometry, list[list[int]]]:
    """Detectors of one size that hold the grid's shadows, and the (row, column) at which each begins."""
    points_mm = grid.corners_mm + np.sign(grid.corners_mm - grid.centre_mm) * grid.voxel_mm * _SPARE_VOXELS
    whole = np.array(geometry.detector_shape)
    bounds = np.empty((2, len(geometry), 2))
    for index, view in enumerate(geometry):
        ahead = ((points_mm - view.source) @ view.to_pixel[2] > 0).all()
        projected = view.project(points_mm) if ahead else np.array([(0, 0), whole])
        bounds[:, index] = (
            np.floor(projected.min(axis=0)) - _SPARE_PIXELS,
            np.ceil(projected.max(axis=0)) + 1 + _SPARE_PIXELS,
        )
    firsts, ends = bounds.clip(0, whole).astype(int)
    size = (ends - firsts).max(axis=0).clip(1)
    firsts = np.minimum(firsts, whole - size)
    shifts = firsts + (size - whole) / 2
    source, centre, u, v = geometry.vectors.reshape(-1, 4, 3).swapaxes(0, 1)
    centre = centre + shifts[:, :1] * v + shifts[:, 1:] * u
    return Geometry(np.hstack([source, centre, u, v]), rows=size[0], columns=size[1]), firsts.tolist()


@dataclass(frozen=True)
class TileSchedule:
    """How every tile is reconstructed, so that no seam shows."""

    grid: Grid  # the whole volume's
    settings: ReconstructionSettings
    backend: Backend = "auto"
    for_inspection: bool = False
    noise_per_mm: tuple[float, ...] = ()  # at each pass of the filter
    pace: Pace = Pace()  # noqa: RUF009

    def reconstruct(self, scan: PreparedScan, grid: Grid, on_progress: OnProgress) -> Reconstruction:
        done = reconstruct(
            scan,
            grid,
            self.settings,
            on_progress,
            for_inspection=self.for_inspection,
            backend=self.backend,
            noise_per_mm=self.noise_per_mm,
            surveyed=True,
            pace=self.pace,
        )
        return replace(done, measured=None, overview=None)


class _Fit(NamedTuple):
    """What the whole's account needs of a tile's."""

    residuals: tuple[float, ...]
    unexplained: float | None

    @classmethod
    def of(cls, account: Account | None) -> "_Fit | None":
        return cls(account.residuals, account.unexplained) if account else None


@dataclass(frozen=True)
class _Task:
    """One tile for a worker. It is small, and holds nothing open."""

    loaded: LoadedRecipe
    scan_path: Path
    geometry: Geometry  # of the projections, with any motion
    models: Mapping[Path, "RegisteredModel"]
    measured: "MeasuredFaces | None"
    edges: Edges | None
    attenuation_per_mm: float | None
    has_overview: bool  # which lies in the scratch folder
    schedule: TileSchedule
    tile: Tile
    scratch: Path


_Cores = Generator[tuple[int, Float32s, _Fit | None], None, None]
# A worker's last scan, by scratch folder. Once it has been read whole, later tiles read only their regions.
_opened: dict[Path, Corrected] = {}


def whole_volume_setting(settings: ReconstructionSettings) -> str | None:
    """The setting, if any, that works only with the whole volume in memory."""
    if not settings.algorithm.in_tiles:
        return f'method = "{settings.method}"'
    regulariser = settings.filter.regulariser
    if "filter" in settings.algorithm.honours and regulariser and not regulariser.in_tiles:
        return f'the filter "{settings.filter.kind}"'
    for key, path in settings.prior_files.items():
        if path not in settings.model_files:
            return f"a volume file as {key}"
    return f'weights = "{settings.weights}"' if settings.weights in ("fill", "combine", "fur") else None


def reconstruct_tiles(
    loaded: LoadedRecipe,
    scan: PreparedScan,
    tiles: Sequence[Tile],
    pace: Pace,
    path: Path,
    backend: Backend,
    workers: Workers | None,
    on_progress: OnProgress,
    for_inspection: bool,
) -> tuple[Account, PreparedScan]:
    """Write the whole volume to a new file. Workers need to see its folder. Also gives the scan as it was surveyed."""
    schedule = TileSchedule(loaded.grid, loaded.recipe.reconstruction, backend, for_inspection, pace=pace)
    scan, schedule, pilot = settle(scan, schedule, tiles, on_progress)
    fits: dict[int, _Fit] = {}
    if workers is None:
        cores = _one_by_one(scan, schedule, tiles, on_progress)
    else:
        cores = _by_workers(loaded, scan, schedule, tiles, path.parent, workers, on_progress)
    with new_volume(path, loaded.grid) as data, closing(cores):
        for index, values, fit in cores:
            data[tiles[index].core] = values
            fits |= {index: fit} if fit else {}
            del values
    accounts = [fits[index] for index in sorted(fits)]  # so that sums do not depend on who ended first
    # Only a tile with something to release runs the last free iteration.
    longest = max(len(account.residuals) for account in accounts)
    squares = np.mean([np.square(one.residuals) for one in accounts if len(one.residuals) == longest], axis=0)
    whole = replace(
        pilot,
        notes=(*pilot.notes, f"The volume was computed in {len(tiles)} overlapping tiles."),
        residuals=tuple(np.sqrt(squares).tolist()),
        unexplained=max((account.unexplained for account in accounts if account.unexplained), default=None),
    )
    return whole, scan


def _one_by_one(scan: PreparedScan, schedule: TileSchedule, tiles: Sequence[Tile], on_progress: OnProgress) -> _Cores:
    for index, tile in enumerate(tiles):
        values, account = reconstruct_tile(
            scan, schedule, tile, _as_step("Reconstructing", index, len(tiles), on_progress)
        )
        yield index, values, _Fit.of(account)
        del values  # before the next tile needs the memory


def _by_workers(
    loaded: LoadedRecipe,
    scan: PreparedScan,
    schedule: TileSchedule,
    tiles: Sequence[Tile],
    folder: Path,
    workers: Workers,
    on_progress: OnProgress,
) -> _Cores:
    """Each core comes back as a scratch file, which lasts only until it has been read."""
    done = 0

    def tick() -> None:
        on_progress(Progress("Reconstructing", done, len(tiles)))

    with scratch_folder(folder) as scratch:
        if scan.overview:
            write_volume(scratch / _OVERVIEW_NAME, scan.overview)
        scan_path, known = (
            _corrected(scan).path,
            (scan.models, scan.measured, scan.edges, scan.attenuation_per_mm, scan.overview is not None),
        )
        tasks = [_Task(loaded, scan_path, scan.geometry, *known, schedule, tile, scratch) for tile in tiles]
        with closing(spread(workers, _on_worker, tasks, tick)) as ended:
            for index, future in ended:
                with naming(scan_path):
                    name, fit = future.result()
                yield index, np.load(scratch / name), fit
                (scratch / name).unlink()
                done += 1
        tick()


def _on_worker(task: _Task) -> tuple[str, _Fit | None]:
    """Each try has a file of its own, and only a whole one is ever named."""
    if task.scratch not in _opened:
        _opened.clear()
        _opened[task.scratch] = open_corrected(task.loaded, task.scan_path)
    projections = _opened[task.scratch]
    scan = PreparedScan(
        projections,
        task.geometry.sharing(projections.geometry.memo),
        task.loaded.recipe.part,
        task.models,
        attenuation_per_mm=task.attenuation_per_mm,
        overview=read_volume(task.scratch / _OVERVIEW_NAME) if task.has_overview else None,
    ).ending_at(task.edges)
    scan = scan.between(task.measured) if task.measured else scan
    values, account = reconstruct_tile(scan, task.schedule, task.tile, stop_if_asked)
    name = f"{secrets.token_hex(8)}.npy"
    with (task.scratch / name).open("xb") as file:
        # NumPy's own way into a real file loses the errno of a full disk.
        np.save(SimpleNamespace(write=file.write), values)
        file.flush()
        os.fsync(file.fileno())
    return name, _Fit.of(account)


def settle(
    scan: PreparedScan, schedule: TileSchedule, tiles: Sequence[Tile], on_progress: OnProgress
) -> tuple[PreparedScan, TileSchedule, Account]:
    """Measure the part in a coarse overview; let the tile with the most detail set the schedule."""
    grid, roi_correction = schedule.grid, bool(schedule.settings.resolved(scan.part).roi_correction)
    overview, attenuation, matters = CoarseScan(scan, grid, roi_correction).reconstruct(on_progress)
    # Without a shape to share its rays out by, a tile needs the overview for the rest of the volume, too.
    needed = not (roi_correction and scan.shape) or (matters and needs_survey(scan))
    scan = replace(scan, attenuation_per_mm=attenuation, overview=overview if needed else None)
    coarse = overview.grid
    means, counts = overview.values.mean(axis=0), coverage(scan.geometry, coarse).min(axis=0)

    def promise(tile: Tile) -> tuple[bool, float]:
        place = coarse.box_around(grid.part(tile.core))[1:]
        return bool(counts[place].mean() >= counts.max() / 2), float(means[place].std())

    busiest, tell = max(tiles, key=promise), _as("Trying one tile", on_progress)
    if schedule.settings.iterations is None:
        iterations = _reconstruct_window(scan, schedule, busiest, tell).iterations
        schedule = replace(schedule, settings=schedule.settings.model_copy(update={"iterations": iterations}))
    pilot = _reconstruct_window(scan, schedule, busiest, tell)
    settings = schedule.settings.model_copy(update={"relaxation": pilot.settings.relaxation})
    return scan, replace(schedule, settings=settings, noise_per_mm=pilot.noise_per_mm), pilot.account


def reconstruct_tile(
    scan: PreparedScan, schedule: TileSchedule, tile: Tile, on_progress: OnProgress = ignore_progress
) -> tuple[Float32s, Account | None]:
    """The core's values, for what `settle` gave. One that no view sees is empty, and has no account."""
    core = schedule.grid.part(tile.core)
    regions = Regions(_corrected(scan), scan.geometry, core)
    lit = coverage(regions.geometry, core.coarsened(48)).any()
    # A collimator may leave a region of the detector with nothing but unmeasured pixels.
    if not lit or not any(np.isfinite(regions[index]).any() for index in range(len(regions))):
        return np.zeros(core.shape, np.float32), None
    done = _reconstruct_window(scan, schedule, tile, on_progress)
    return done.volume.values[tile.inner], done.account


def _reconstruct_window(
    scan: PreparedScan, schedule: TileSchedule, tile: Tile, on_progress: OnProgress
) -> Reconstruction:
    grid = schedule.grid.part(tile.window)
    regions = Regions(_corrected(scan), scan.geometry, grid)
    return schedule.reconstruct(replace(scan, projections=regions, geometry=regions.geometry), grid, on_progress)


def _corrected(scan: PreparedScan) -> Corrected:
    assert isinstance(scan.projections, Corrected), "only a scan's files are read region by region"
    return scan.projections


def _as(stage: str, on_progress: OnProgress) -> OnProgress:
    return lambda progress: on_progress(replace(progress, stage=stage) if progress.residual is not None else progress)


def _as_step(stage: str, done: int, total: int, on_progress: OnProgress) -> OnProgress:
    """Tell whatever one tile does as a step of the whole."""
    return lambda progress: on_progress(replace(progress, stage=stage, done=done, total=total))
