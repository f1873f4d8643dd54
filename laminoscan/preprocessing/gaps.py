"""Where pixels that measured nothing leave the part unseen. The volume looks sound there, whatever the part holds."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from laminoscan._core.arrays import Floats, Projections
from laminoscan._core.sampling import evenly_spaced
from laminoscan._core.threads import in_threads
from laminoscan.findings import Flag, flag
from laminoscan.geometry import Geometry, Grid, View
from laminoscan.geometry.part import Shape

_SAMPLED_VIEWS = 12
_POINTS_A_SIDE = 32
_RAYS_A_VIEW = 64
_NARROWEST_PX = 3  # a flaw shows on both sides of a narrower gap
_RIM, _HOLE = 1, 2  # a measured pixel is 0

_Kinds = NDArray[np.uint8]


@dataclass(frozen=True)
class UnmeasuredShare:
    share: float = 0.0  # of the part in the volume, which gaps hide in most of its views
    flags: tuple[Flag, ...] = ()


def find_gaps(projections: Projections, geometry: Geometry, grid: Grid, shape: Shape | None) -> UnmeasuredShare:
    """A gap that covers a corner of the detector, as a collimator's does, only adds to what was not inspected.

    Any other is a hole, and bars acceptance, if it hides one place in most of its views.
    """
    sample = evenly_spaced(len(geometry), _SAMPLED_VIEWS)
    found = in_threads(lambda index: _gaps(np.isfinite(projections[index])), sample)
    if all(gaps is None for gaps in found):
        return UnmeasuredShare()
    views = [(geometry[index], gaps) for index, gaps in zip(sample, found, strict=True)]
    coarse = grid.coarsened(_POINTS_A_SIDE)
    in_part = np.broadcast_to(shape.occupancy(coarse) > 0 if shape else True, coarse.shape)
    even_mm = coarse.position_mm(np.argwhere(in_part))
    lost = _hidden(even_mm, views, _RIM)
    share = float(lost.mean()) if lost.any() else 0.0
    # In a large volume a hole's rays may pass between those points, so they are followed too.
    along_mm = np.vstack([_along_holes(view, gaps, grid) for view, gaps in views if gaps is not None])
    cells = np.clip(coarse.index(along_mm).round().astype(int), 0, np.subtract(coarse.shape, 1))
    points_mm = np.vstack([even_mm, along_mm[in_part[tuple(cells.T)]]])
    if not (hidden_mm := points_mm[_hidden(points_mm, views, _HOLE)]).size:
        return UnmeasuredShare(share)
    x, y, z = hidden_mm[np.linalg.norm(hidden_mm - hidden_mm.mean(axis=0), axis=1).argmin()]
    return UnmeasuredShare(share, (flag("unmeasured-pixels", x_mm=x, y_mm=y, z_mm=z),))


def _gaps(measured: NDArray[np.bool_]) -> _Kinds | None:
    if measured.all():
        return None
    from scipy import ndimage

    width = np.minimum(_NARROWEST_PX, measured.shape)
    wide = ndimage.maximum_filter(ndimage.minimum_filter(~measured, width), width) & ~measured
    if not wide.any():
        return None
    labels = ndimage.label(wide)[0]
    at_corners = labels[[0, 0, -1, -1], [0, -1, 0, -1]]
    return (wide * np.uint8(_HOLE) - (wide & np.isin(labels, at_corners))).astype(np.uint8)


def _hidden(points_mm: Floats, views: list[tuple[View, _Kinds | None]], least: int) -> NDArray[np.bool_]:
    """The points that fall on a gap of at least this kind in most of the views that have them in the beam."""
    seen, lost = np.zeros((2, len(points_mm)), int)
    for view, gaps in views:
        in_beam = ((points_mm - view.source) @ view.beam_planes.T > 0).all(axis=1)
        seen += in_beam
        if gaps is not None:
            pixels = np.clip(view.project(points_mm[in_beam]).round().astype(int), 0, np.subtract(gaps.shape, 1))
            lost[in_beam] += gaps[tuple(pixels.T)] >= least
    return (seen > 1) & (2 * lost > seen)


def _along_holes(view: View, gaps: _Kinds, grid: Grid) -> Floats:
    """(points, 3), spread through the volume on some rays that end in holes."""
    pixels = np.argwhere(gaps == _HOLE)
    rows, columns = pixels[:: max(len(pixels) // _RAYS_A_VIEW, 1)].T
    rays = np.column_stack([columns, rows, np.ones_like(rows)]) @ view.to_ray.T
    faces = np.array([grid.low_mm, grid.high_mm])[:, None] - view.source
    steps = faces / np.where(rays == 0, 1e-30, rays)
    first, last = steps.min(axis=0).max(axis=1), steps.max(axis=0).min(axis=1)
    meets = first < last
    points = np.linspace(first[meets], last[meets], 2 * _POINTS_A_SIDE)[..., None] * rays[meets]
    return np.asarray(view.source + points.reshape(-1, 3))
