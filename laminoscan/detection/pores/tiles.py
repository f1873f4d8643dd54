"""Search a stored volume tile by tile, look again at what a tile's face has cut, and join the tiles."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from laminoscan._core.arrays import Floats
from laminoscan._core.progress import OnProgress, Progress
from laminoscan._core.statistics import weighted_median
from laminoscan.detection.pores import THRESHOLDS
from laminoscan.detection.pores.examination import Examined, examine
from laminoscan.detection.pores.visibility import smallest_in_all
from laminoscan.detection.protocol import Detectability, DetectionResult, Reconstructed, each_once
from laminoscan.detection.region import best_coverage
from laminoscan.detection.settings import DetectionSettings
from laminoscan.findings import Flag, Indication, flag
from laminoscan.geometry import Grid, Volume
from laminoscan.geometry.grid import Box
from laminoscan.geometry.tiles import Tile
from laminoscan.prepared_scan import PreparedScan


def examine_volume(
    scan: PreparedScan, volume: Reconstructed, settings: DetectionSettings, on_progress: OnProgress
) -> list[Examined]:
    """The parts to `gather`: the whole, or its tiles."""
    grid = volume.grid
    if not volume.tiles:
        measure = partial(volume.measured, grid, volume.overview)
        return [examine(volume.whole(), scan, measure, detection=settings, on_progress=on_progress)]
    best_count = best_coverage(scan.geometry, grid)

    def search(tile: Tile) -> Examined:
        window = Volume(volume.read(tile.window), grid.part(tile.window))
        measure = partial(volume.measured, window.grid, volume.overview)
        part = examine(window, scan, measure, detection=settings, core=tile.inner, best_count=best_count)
        return replace(part, indications=tuple(_in_whole(each, tile.window) for each in part.indications))

    return examine_tiles(grid, volume.tiles, search, on_progress)


def examine_tiles(
    grid: Grid, tiles: Sequence[Tile], search: Callable[[Tile], Examined], on_progress: OnProgress
) -> list[Examined]:
    """The parts to `gather`. An indication that no tile can hold whole is listed as seen, with a flag."""
    parts, cut = [], []
    for done, tile in enumerate(tiles):
        on_progress(Progress("Inspecting", done, len(tiles)))
        part = search(tile)
        cut += [each for each in part.indications if _is_cut(each, tile.window, grid)]
        parts.append(replace(part, indications=tuple(each for each in part.indications if each not in cut)))
    size = np.max([grid.part(tile.window).shape for tile in tiles], axis=0)
    settled: list[Indication] = []
    for piece in sorted(cut, key=lambda indication: -indication.diameter_mm):
        if any(_holds(other, piece) for other in settled):
            continue
        on_progress(Progress("Inspecting", len(tiles), len(tiles)))
        indication, flags = _look_again(piece, size, grid, search)
        settled.append(indication)
        parts.append(Examined(0, 0, indications=(indication,), flags=flags))
    return parts


def gather(parts: Sequence[Examined], settings: DetectionSettings) -> DetectionResult:
    """Join `parts`, whose cores fill a volume without overlap."""
    seen = [part for part in parts if part.inspected_mm3]
    if not seen:
        return DetectionResult.unseen(flag("no-material"), max((part.attenuation_per_mm for part in parts), default=0))
    weights = [part.inspected_mm3 for part in seen]
    attenuation = weighted_median([part.attenuation_per_mm for part in seen], weights)
    detectability = Detectability(
        smallest_visible_mm=smallest_in_all([part.sight for part in seen if part.sight]),
        uninspected_percent=max(round(100 * (1 - sum(weights) / sum(part.part_mm3 for part in parts)), 3), 0.0),
        inspected_mm3=sum(weights),
        air_percent=100 * sum(part.air_mm3 for part in parts) / sum(part.core_mm3 for part in parts),
    )
    flags = (*(each for part in parts for each in part.flags), *_odd_tiles(parts, attenuation, settings))
    noise = weighted_median([part.noise_per_mm for part in seen], weights)
    indications = each_once([part.indications for part in parts])
    return DetectionResult(tuple(indications), detectability, attenuation, noise, flags)


def _look_again(
    indication: Indication, size: Floats, grid: Grid, search: Callable[[Tile], Examined]
) -> tuple[Indication, tuple[Flag, ...]]:
    """In windows of `size` voxels that follow the indication's centre."""
    for _ in range(THRESHOLDS.max_second_looks):
        first = np.clip(grid.index(indication.centre_mm) - size / 2, 0, grid.shape - size).round()
        z, y, x = (slice(int(start), int(start + count)) for start, count in zip(first, size, strict=True))
        same = [other for other in search(Tile((z, y, x), (z, y, x))).indications if _holds(other, indication)]
        # The whole is no smaller than its piece, so a plainly smaller indication is another one.
        least_mm = indication.diameter_mm - indication.diameter_uncertainty_mm
        if not any(other.diameter_mm + other.diameter_uncertainty_mm >= least_mm for other in same):
            break
        indication = max(same, key=lambda other: other.diameter_mm)
        if not _is_cut(indication, (z, y, x), grid):
            return indication, ()
    x_mm, y_mm, _ = indication.centre_mm
    return indication, (flag("beyond-a-tile", kind=indication.kind, x_mm=x_mm, y_mm=y_mm),)


def _in_whole(indication: Indication, window: Box) -> Indication:
    """With its mask moved from the window's voxels to the whole volume's."""
    if not (mask := indication.mask):
        return indication
    first = tuple(at + span.start for at, span in zip(mask.first_voxel, window, strict=True))
    return indication.model_copy(update={"mask": mask.model_copy(update={"first_voxel": first})})


def _holds(indication: Indication, piece: Indication) -> bool:
    apart_mm = np.abs(np.subtract(indication.centre_mm, piece.centre_mm))
    return indication.kind == piece.kind and bool((apart_mm <= np.divide(indication.extent_mm, 2)).all())


def _is_cut(indication: Indication, window: Box, grid: Grid) -> bool:
    """Whether it comes near a face of the window that is none of the grid's."""
    ends = grid.index(indication.centre_mm + np.outer((-0.5, 0.5), indication.extent_mm))
    return any(
        (span.start > 0 and low < span.start + THRESHOLDS.tile_clearance_voxels)
        or (span.stop < count and high >= span.stop - THRESHOLDS.tile_clearance_voxels)
        for low, high, span, count in zip(*ends, window, grid.shape, strict=True)
    )


def _odd_tiles(parts: Sequence[Examined], attenuation: float, settings: DetectionSettings) -> Iterator[Flag]:
    """Each tile finds its own sound level, so a flaw that fills one shows only beside the others."""
    for part in parts:
        off_percent = 100 * abs(part.attenuation_per_mm / attenuation - 1)
        if part.inspected_mm3 and off_percent > settings.min_contrast_percent:
            yield flag("tile-differs", off_percent=off_percent)
        if part.unsearched_per_mm > THRESHOLDS.max_unsearched_contrast * attenuation:
            yield flag("tile-not-searched")
