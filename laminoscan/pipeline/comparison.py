"""One scan reconstructed in several ways, side by side."""

import time
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from laminoscan._core.arrays import Float32s
from laminoscan._core.progress import OnProgress, Progress, ignore_progress
from laminoscan._core.sampling import evenly_spaced
from laminoscan._core.tomlfile import examine
from laminoscan.errors import InputError
from laminoscan.geometry import Grid
from laminoscan.pipeline.plan import plan_whole
from laminoscan.pipeline.prepare import open_corrected, prepare_scan
from laminoscan.prepared_scan import PreparedScan
from laminoscan.projector.cpu import CpuProjector
from laminoscan.projector.rays import read_projections, weigh_rays
from laminoscan.projector.surround import Surround
from laminoscan.recipe import LoadedRecipe
from laminoscan.reconstruction.account import Reconstruction
from laminoscan.reconstruction.reconstruct import reconstruct
from laminoscan.reconstruction.settings import ReconstructionSettings
from laminoscan.reconstruction.table import ALGORITHMS

USUAL = ("recipe", *(name for name, algorithm in ALGORITHMS.items() if algorithm.compared))
_BLOCK_VOXELS = 8
_RESIDUAL_PROJECTIONS = 8


@dataclass(frozen=True, eq=False)
class MethodTrial:
    name: str
    seconds: float
    snr: float
    residual: float
    true_attenuation: bool
    slices: tuple[Float32s, Float32s]  # x-y and x-z, with the first row on top


@dataclass(frozen=True)
class MethodComparison:
    scan_name: str
    grid: Grid
    through_mm: tuple[float, float]  # the y and z of the slices
    trials: tuple[MethodTrial, ...]


def settings_of(words: str, loaded: LoadedRecipe) -> ReconstructionSettings:
    """ "fdk", "sart iterations=1 filter.kind=median", or "recipe" with or without changes."""
    method, *changes = words.split() or [""]
    own = loaded.recipe.reconstruction
    table: dict[str, Any] = own.model_dump(exclude_unset=True) if method == "recipe" else {"method": method}
    for change in changes:
        dotted, equals, text = change.partition("=")
        *tables, key = dotted.split(".")
        if not equals or tables not in ([], ["filter"]):
            raise InputError(f'"{words}": write each change as key=value, such as iterations=1 or filter.kind=median.')
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            value = text
        inner = table
        if tables:
            inner = table["filter"] = dict(table["filter"]) if isinstance(table.get("filter"), dict) else {}
        inner[key] = value
    settings, problems = examine(ReconstructionSettings, table, Path.cwd())
    if problems:
        raise InputError(f'"{words}": {" ".join(problem.message for problem in problems)}')
    settings.resolved(loaded.recipe.part)
    return settings


def compare(
    loaded: LoadedRecipe, scan_path: Path, ways: Sequence[str] = USUAL, on_progress: OnProgress = ignore_progress
) -> MethodComparison:
    """The first way chooses the slices, and the material in which SNR is measured."""
    loaded = loaded.for_scan(scan_path)
    grid, chosen = loaded.grid, [settings_of(words, loaded) for words in ways]
    plan_whole(loaded)
    projections, priors = open_corrected(loaded, scan_path), [path for each in chosen for path in each.model_files]
    # Read and registered beforehand, so that times are the methods' own.
    scan = prepare_scan(loaded, projections, on_progress, priors=priors)
    scan = replace(scan, projections=[projections[index] for index in range(len(projections))])
    trials: list[MethodTrial] = []
    for words, settings in zip(ways, chosen, strict=True):
        on_progress(Progress("Comparing", len(trials), len(ways)))
        began = time.perf_counter()
        # Within a method, progress only gives the caller a chance to cancel.
        done = reconstruct(scan, grid, settings, lambda _: on_progress(Progress("Comparing", len(trials), len(ways))))
        seconds, values = time.perf_counter() - began, done.volume.values
        means, spreads = _blocks(values)
        if not trials:
            material = means >= np.percentile(means, 90) / 2
            z, y = _most_detailed(values)
        snr = float(np.median(means[material] / np.maximum(spreads[material], 1e-30)))
        residual = _residual(done, scan)
        slices = values[z, ::-1].copy(), values[::-1, y].copy()
        trials.append(MethodTrial(words, seconds, snr, residual, done.true_attenuation, slices))
    on_progress(Progress("Comparing", len(ways), len(ways)))
    _, y_mm, z_mm = grid.position_mm((z, y, 0)).tolist()
    return MethodComparison(projections.name, grid, (y_mm, z_mm), tuple(trials))


def _blocks(values: Float32s) -> tuple[Float32s, Float32s]:
    """The mean and standard deviation of each small block. Their median ratio ignores edges and defects."""
    sides = [min(_BLOCK_VOXELS, count) for count in values.shape]
    blocks = np.lib.stride_tricks.sliding_window_view(values, sides)
    blocks = blocks[
        tuple(slice(None, None, max(side, count // 24)) for side, count in zip(sides, values.shape, strict=True))
    ]
    return blocks.mean(axis=(3, 4, 5)), blocks.std(axis=(3, 4, 5))


def _most_detailed(values: Float32s) -> tuple[int, int]:
    """The z and y of the row that departs most from its slice's mean row, away from the volume's faces."""
    nz, ny, _ = values.shape
    inner = values[nz // 8 : nz - nz // 8, ny // 8 : ny - ny // 8]
    scores = np.array([(plane - plane.mean(axis=0)).std(axis=1) for plane in inner])
    z, y = np.unravel_index(scores.argmax(), scores.shape)
    return int(z) + nz // 8, int(y) + ny // 8


def _residual(done: Reconstruction, scan: PreparedScan) -> float:
    """Root mean square over a few projections, the same for every method."""
    some, volume = evenly_spaced(len(scan.geometry), _RESIDUAL_PROJECTIONS), done.volume
    geometry, shape = scan.geometry.subset(some), scan.shape if done.settings.roi_correction else None
    projector = CpuProjector(geometry, volume.grid)
    images = read_projections([scan.projections[index] for index in some], projector, ignore_progress)
    attenuation = done.attenuation_per_mm if shape else 0
    surround = Surround(done.overview, attenuation, geometry, volume.grid) if done.overview else None
    rays = weigh_rays(images, projector, shape, np.empty_like(volume.values), ignore_progress, surround)
    squares, counts = np.sum(
        [each.to_corrections(projector.forward(volume.values, n), 1) for n, each in enumerate(rays)], 0
    )
    return float(np.sqrt(squares / max(counts, 1)))
