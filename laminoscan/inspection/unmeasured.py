"""Where pixels that measured nothing leave the part unseen. The volume looks sound there, whatever the part holds."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from laminoscan.geometry import View
from laminoscan.ground.arrays import Floats
from laminoscan.ground.threads import in_threads
from laminoscan.inspection.evidence import Evidence, Subject

_SAMPLED_VIEWS = 12
_POINTS_A_SIDE = 32
_RAYS_A_VIEW = 64
_NARROWEST_PX = 3  # a defect shows on both sides of a narrower gap
_RIM, _HOLE = 1, 2  # a measured pixel is 0
_Gaps = NDArray[np.uint8]


def with_gaps_counted(evidence: Evidence, subject: Subject) -> Evidence:
    """A gap that covers a corner of the detector, as a collimator's does, adds to what was not inspected.

    Any other is a hole, and bars acceptance, if it hides one place in most of its views.
    """
    count = len(subject.geometry)
    sample = np.unique(np.linspace(0, count - 1, _SAMPLED_VIEWS).round().astype(int)).tolist()
    found = in_threads(lambda index: _gaps(np.isfinite(subject.views[index])), sample)
    if all(gaps is None for gaps in found):
        return evidence
    views = [(subject.geometry[index], gaps) for index, gaps in zip(sample, found, strict=True)]
    coarse = subject.grid.coarsened(_POINTS_A_SIDE)
    in_part = np.broadcast_to(subject.shape.occupancy(coarse) > 0 if subject.shape else True, coarse.shape)
    even_mm = coarse.position_mm(np.argwhere(in_part))
    lost = _hidden(even_mm, views, _RIM)
    if lost.any():
        reach, share = evidence.reach, float(lost.mean())
        percent = reach.uninspected_percent + (100 - reach.uninspected_percent) * share
        reach = replace(reach, uninspected_percent=round(percent, 3), inspected_mm3=reach.inspected_mm3 * (1 - share))
        evidence = replace(evidence, reach=reach)
    # In a large volume a hole's shadow may pass between those points, so its own rays are followed too.
    along_mm = np.vstack([_along_holes(view, gaps, subject) for view, gaps in views if gaps is not None])
    cells = np.clip(coarse.index(along_mm).round().astype(int), 0, np.subtract(coarse.shape, 1))
    points_mm = np.vstack([even_mm, along_mm[in_part[tuple(cells.T)]]])
    if (hidden_mm := points_mm[_hidden(points_mm, views, _HOLE)]).size:
        middle = np.linalg.norm(hidden_mm - hidden_mm.mean(axis=0), axis=1).argmin()
        place = ", ".join(f"{value:.1f}" for value in hidden_mm[middle])
        doubt = (
            f"dead or NaN pixels hide the part around ({place}) mm in most views, so a defect there would not show; "
            "move the part, or mend the images"
        )
        evidence = replace(evidence, doubts=(*evidence.doubts, doubt))
    return evidence


def _gaps(measured: NDArray[np.bool_]) -> _Gaps | None:
    if measured.all():
        return None
    width = np.minimum(_NARROWEST_PX, measured.shape)
    wide = ndimage.maximum_filter(ndimage.minimum_filter(~measured, width), width) & ~measured
    if not wide.any():
        return None
    labels = ndimage.label(wide)[0]
    at_corners = labels[[0, 0, -1, -1], [0, -1, 0, -1]]
    return (wide * np.uint8(_HOLE) - (wide & np.isin(labels, at_corners))).astype(np.uint8)


def _hidden(points_mm: Floats, views: list[tuple[View, _Gaps | None]], least: int) -> NDArray[np.bool_]:
    """The points that fall on a gap of at least this kind in most of the views that have them in the beam."""
    seen, lost = np.zeros((2, len(points_mm)), int)
    for view, gaps in views:
        in_beam = ((points_mm - view.source) @ view.beam_planes.T > 0).all(axis=1)
        seen += in_beam
        if gaps is not None:
            pixels = np.clip(view.shadow(points_mm[in_beam]).round().astype(int), 0, np.subtract(gaps.shape, 1))
            lost[in_beam] += gaps[tuple(pixels.T)] >= least
    return (seen > 1) & (2 * lost > seen)


def _along_holes(view: View, gaps: _Gaps, subject: Subject) -> Floats:
    """(points, 3), spread through the volume on some rays that end in holes."""
    pixels = np.argwhere(gaps == _HOLE)
    rows, columns = pixels[:: max(len(pixels) // _RAYS_A_VIEW, 1)].T
    rays = np.column_stack([columns, rows, np.ones_like(rows)]) @ view.to_ray.T
    faces = np.array([subject.grid.low_mm, subject.grid.high_mm])[:, None] - view.source
    steps = faces / np.where(rays == 0, 1e-30, rays)
    first, last = steps.min(axis=0).max(axis=1), steps.max(axis=0).min(axis=1)
    meets = first < last
    points = np.linspace(first[meets], last[meets], 2 * _POINTS_A_SIDE)[..., None] * rays[meets]
    return np.asarray(view.source + points.reshape(-1, 3))
