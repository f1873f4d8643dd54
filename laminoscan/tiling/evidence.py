"""The pores of a volume that lies in a file, searched tile by tile."""

from collections.abc import Sequence
from pathlib import Path

from laminoscan.inspection.conclusion import Examined, gather
from laminoscan.inspection.evidence import Evidence, Subject
from laminoscan.inspection.inspect import best_coverage, examine
from laminoscan.inspection.shadows.measuring import measure_in_views
from laminoscan.tiling.examination import examine_tiles
from laminoscan.tiling.layout import Tile
from laminoscan.volume import Volume, open_volume


def evidence_in_tiles(path: Path, tiles: Sequence[Tile], subject: Subject) -> Evidence:
    assert subject.detection.mode == "pores", "no plan has tiles in another mode"
    best_count = best_coverage(subject.geometry, subject.grid)
    with open_volume(path) as (data, grid):

        def search(tile: Tile) -> Examined:
            return examine(
                Volume(data[tile.window], grid.part(tile.window)),
                geometry=subject.geometry,
                shape=subject.shape,
                detection=subject.detection,
                overwrite=True,
                core=tile.inner,
                best_count=best_count,
            )

        examined = examine_tiles(grid, tiles, search, subject.on_progress)
    return measure_in_views(gather(examined, subject.detection), subject)
