"""A coarse volume of all that the rays cross, for the ROI correction of any part (Schorr 2013, section 5.1)."""

from typing import NamedTuple

import numpy as np

from laminoscan._core.arrays import Float32s, Floats
from laminoscan._core.progress import OnProgress, Progress
from laminoscan._core.sampling import evenly_spaced
from laminoscan._core.simd import aligned_zeros
from laminoscan.geometry import Geometry, Grid, Volume
from laminoscan.geometry.slab import Slab
from laminoscan.geometry.tiles import steepest_slopes
from laminoscan.prepared_scan import PreparedScan
from laminoscan.projector.cpu import CpuProjector
from laminoscan.projector.protocol import Limits
from laminoscan.projector.rays import read_each, weigh_rays
from laminoscan.projector.surround import Surround
from laminoscan.reconstruction.priors import sound_attenuation_per_mm
from laminoscan.reconstruction.sart import Schedule, sart

_MOST_VIEWS = 48
_EDGE_VIEWS = 12
_GOES_ON_SHARE = 0.25  # of the mean attenuation
_COARSENING = 3
_LEAST_VOXELS_A_SIDE = 8
_SPARE_VOXELS = 2  # to each side, as interpolation reaches beyond the rays
_SCHEDULE = Schedule(3)  # more iterations only ring at the edges that coarse voxels cannot follow
# An overview has at most this share of its volume's voxels, within these counts.
_VOXEL_SHARE, _VOXEL_RANGE = 1 / 8, (20_000, 1_000_000)

# Rays more than 80 degrees from z see the part from the side, so no depth bounds what they cross.
_STEEPEST_SLOPE = 5.7
# What lies further out still piles up at the overview's rim, but that is then well away from the volume.
_FIELDS_OF_VIEW, _LEAST_PADDING_SHARE = 1.5, 0.25
_SOURCE_GAP_SHARE = 0.3  # of the room between the volume and the source, which the projector needs


class Surveyed(NamedTuple):
    overview: Volume  # with ROI correction, less the sound part where its shape is known
    attenuation_per_mm: float  # of the sound part; 0 if its shape is unknown
    matters: bool  # whether the volume's rays meet more around it than the shape says, or than air


def needs_survey(scan: PreparedScan) -> bool:
    """A shape that was fitted to this scan says by itself what lies around the volume."""
    return not (scan.model or scan.measured)


class CoarseScan:
    """A coarse reconstruction of `grid` from some of the views; with `roi_correction`, of all that its rays cross.

    It implements `Projections` as the scan's own do, and keeps a coarse copy of those that it needs. So a scan that is
    read through it is read only once.
    """

    def __init__(self, scan: PreparedScan, grid: Grid, roi_correction: bool = True) -> None:
        self._scan, self._grid, self._roi_correction = scan, grid, roi_correction
        self._some = evenly_spaced(len(scan.geometry), _MOST_VIEWS)
        geometry, plate = scan.geometry.subset(self._some), Slab.of(scan.part)
        coarse, self._layer = _crossed(geometry, grid, plate) if roi_correction else (_padded(grid, 0), None)
        self._projector = CpuProjector(geometry, coarse)
        self._copies: dict[int, Float32s] = {}

    def __len__(self) -> int:
        return len(self._scan.projections)

    def __getitem__(self, index: int) -> Float32s:
        projection = np.asarray(self._scan.projections[index])
        if index in self._some:
            self._copies[index] = self._projector.resample(self._some.index(index), projection)
        return projection

    def reconstruct(self, on_progress: OnProgress) -> Surveyed:
        """No laminography shows at what depth a wide, even layer lies.

        So a wide part of unknown shape starts out filling the volume's depth, and only its detail can show otherwise.
        """

        def at(step: int) -> OnProgress:
            return lambda _: on_progress(Progress("Surveying", step, 3))

        scan, projector, layer = self._scan, self._projector, self._layer
        unread = [index for index in self._some if index not in self._copies]
        read_each(lambda index: self[index].size, unread, at(0))
        projections = [self._copies.pop(index) for index in self._some]
        scan.linearise(projections)
        attenuation = sound_attenuation_per_mm(scan, projections, projector)
        outline = scan.shape if self._roi_correction else None
        shape, values = outline or layer, aligned_zeros(projector.grid.shape)
        level = _level_beyond(projections, projector, layer) if layer and not outline else attenuation
        rays = weigh_rays(projections, projector, shape, values, at(1))
        uniform = np.float32(level) * shape.occupancy(projector.grid) if shape else 0
        values[...] = uniform
        sart(values, projector, rays, Limits(0), _SCHEDULE, at(2))
        if outline:
            values -= uniform
        overview = Volume(values, projector.grid)
        # Even in a volume that holds the whole beam, a part that goes on would pile up at the beam's edge.
        goes_on = not outline and level > _GOES_ON_SHARE * values.mean()
        surround = Surround(overview, attenuation, projector.geometry, self._grid)
        return Surveyed(overview, attenuation, self._roi_correction and bool(goes_on or surround.matters()))


def _level_beyond(projections: list[Float32s], projector: CpuProjector, layer: Slab) -> float:
    """The layer's attenuation at the edges of the projections, and so presumably where none reaches; 0 for air."""
    levels = []
    for index in evenly_spaced(len(projections), _EDGE_VIEWS):
        seen = np.pad(np.isfinite(projections[index]), 1)
        edge = seen[1:-1, 1:-1] & ~(seen[:-2, 1:-1] & seen[2:, 1:-1] & seen[1:-1, :-2] & seen[1:-1, 2:])
        levels.append(projections[index][edge] / layer.chords_mm(projector.views[index])[edge])
    level = np.concatenate(levels)
    # The lower quartile, as a small part may touch many of the edges, and solder lie on some.
    return max(float(np.quantile(level, 0.25)), 0.0) if level.size else 0.0


def _crossed(geometry: Geometry, grid: Grid, plate: Slab | None) -> tuple[Grid, Slab | None]:
    """A coarse grid of what the rays through `grid` cross; and the layer that it is cut from, if they cross one."""
    gaps_mm = np.abs(geometry.vectors[:, :3] - grid.centre_mm) - grid.size_mm / 2
    slopes = steepest_slopes(geometry, grid)
    if slopes.max() > _STEEPEST_SLOPE or gaps_mm[:, 2].min() <= 0:
        return _padded(grid, _all_round_mm(geometry, grid, max(gaps_mm.max(axis=1).min(), 0))), None
    padding_mm = np.zeros((2, 3))
    if plate:
        outside_mm = np.array([grid.low_mm[2] - plate.middle_mm, plate.middle_mm - grid.high_mm[2]])
        padding_mm[:, 2] = np.clip(outside_mm + plate.thickness_mm / 2, 0, _SOURCE_GAP_SHARE * gaps_mm[:, 2].min())
    padding_mm[:, :2] = slopes * (grid.size_mm[2] + padding_mm[:, 2].max())
    coarse = _padded(grid, padding_mm)
    return coarse, Slab(float(coarse.size_mm[2]), coarse.centre_mm[2])


def _all_round_mm(geometry: Geometry, grid: Grid, gap_mm: float) -> Floats:
    """(x, y, z): the padding for a part that is seen from the side. Little is needed where the rays hardly move."""
    widths_mm = [np.linalg.norm(view.u) * max(view.shape) / view.magnification(grid.centre_mm) for view in geometry]
    size_mm = grid.size_mm.max()
    reach_mm = max((_FIELDS_OF_VIEW * np.median(np.abs(widths_mm)) - size_mm) / 2, _LEAST_PADDING_SHARE * size_mm)
    reach_mm = min(reach_mm, _SOURCE_GAP_SHARE * gap_mm)
    rays = grid.corners_mm[:, None] - geometry.vectors[:, :3]
    cosines = np.abs(rays / np.linalg.norm(rays, axis=-1, keepdims=True)).max(axis=(0, 1))
    # Twice the rays' travel, since what lies beyond spoils the overview for as far again.
    return np.asarray(np.minimum(reach_mm, 2 * cosines * (reach_mm + size_mm)))


def _padded(grid: Grid, padding_mm: Floats | float) -> Grid:
    """In coarse voxels, of which none straddles a face of `grid`. The padding broadcasts to (low or high, x y z)."""
    padding_mm = np.broadcast_to(padding_mm, (2, 3))
    size_mm = grid.size_mm + padding_mm.sum(axis=0)
    fine = size_mm / grid.voxel_mm
    least, most = np.minimum(fine, _LEAST_VOXELS_A_SIDE), np.clip(_VOXEL_SHARE * grid.voxel_count, *_VOXEL_RANGE)
    counts = np.maximum(fine / _COARSENING, least)
    while counts.prod() > most:
        counts = np.maximum(counts / 1.05, least)
    within = np.maximum(np.round(counts * grid.size_mm / size_mm), 1)
    voxel_mm = grid.size_mm / within
    before, after = np.ceil((padding_mm / voxel_mm).round(6)) + (padding_mm > 0) * (_SPARE_VOXELS, _SPARE_VOXELS, 0)
    nx, ny, nz = (within + before + after).astype(int).tolist()
    x, y, z = (grid.centre_mm + (after - before) / 2 * voxel_mm).tolist()
    return Grid((nz, ny, nx), tuple(voxel_mm.tolist()), (x, y, z))
