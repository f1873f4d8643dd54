"""Find where a plate of known size ends, from the rays that leave it by its sides."""

import cmath
from dataclasses import replace

import numpy as np
from scipy import ndimage

from laminoscan._core.arrays import Floats, Projections
from laminoscan._core.sampling import evenly_spaced
from laminoscan._core.statistics import robust_sigma
from laminoscan.geometry import Geometry, Grid
from laminoscan.geometry.edges import Edges, SlabCrossings
from laminoscan.geometry.part import PartSettings
from laminoscan.geometry.slab import Slab

_VIEWS, _RAYS_A_VIEW, _FEWEST_RAYS = 12, 4000, 200
_REACH_VOXELS, _REACH_WALLS = 16, 0.5  # an edge is sought this far from its nominal place, whichever is more
_BLURS_PX = 0.0, 0.45, 0.6, 0.8, 1.1, 1.5, 2.0
_SCALE = 0.1  # of the wall's reading: beyond this a ray is taken for relief or a flaw
_CLEARLY_BETTER = 0.6  # chosen: the cost with an edge, over that without


def find_edges(projections: Projections, geometry: Geometry, grid: Grid, part: PartSettings) -> Edges | None:
    """None if no edge shows near where `size_mm` puts it."""
    from scipy.optimize import least_squares

    if not (part.size_mm and (slab := Slab.of(part))):
        return None
    reach_mm = max(_REACH_VOXELS * grid.voxel_mm[0], _REACH_WALLS * slab.thickness_mm)
    normals = np.array([1, 1j, -1, -1j])
    nominal_mm = (complex(*part.centre_mm) * normals.conj()).real + np.tile(part.size_mm, 2) / 2
    step = max(round(np.sqrt(np.prod(geometry.detector_shape) / _RAYS_A_VIEW)), 1)
    rows, columns = np.ogrid[: geometry.detector_shape[0] : step, : geometry.detector_shape[1] : step]
    views = {at: SlabCrossings.of(slab, geometry[at], rows, columns) for at in evenly_spaced(len(geometry), _VIEWS)}
    rays = SlabCrossings(
        *(np.ravel([getattr(each, key) for each in views.values()]) for key in SlabCrossings.__annotations__)
    )
    beyond_mm = np.maximum(*((each * normals.conj()[:, None]).real for each in (rays.enters, rays.leaves)))
    beyond_mm -= nominal_mm[:, None]
    if not (beyond_mm > -reach_mm).any():
        return None
    values = np.ravel([projections[at][::step, ::step] for at in views]) / rays.chords_mm
    usable = np.isfinite(values) & (rays.chords_mm < 3 * slab.thickness_mm)
    if (whole := usable & (beyond_mm.max(0) < 0)).sum() < _FEWEST_RAYS or (per_mm := np.median(values[whole])) <= 0:
        return None
    pixel_mm = float(np.linalg.norm(geometry[0].u)) / abs(geometry[0].magnification((0, 0, slab.middle_mm)))
    edges = Edges(slab, tuple(normals), tuple(nominal_mm), float(per_mm))

    def misses(tried: Edges, chosen: np.ndarray) -> Floats:
        own = SlabCrossings(rays.enters[chosen], rays.leaves[chosen], rays.chords_mm[chosen])
        return (values[chosen] - tried.readings(tried.shares(own, pixel_mm))) / edges.per_mm

    def cost(index: int, distance_mm: float, chosen: np.ndarray) -> float:
        distances_mm = *edges.distances_mm[:index], distance_mm, *edges.distances_mm[index + 1 :]
        return float(np.abs(misses(replace(edges, distances_mm=distances_mm), chosen)).clip(0, 3 * _SCALE).sum())

    shown = []
    for index in range(4):
        # Those that no other edge can have cut short.
        chosen = usable & (beyond_mm[index] > -reach_mm) & (np.delete(beyond_mm, index, 0).max(0) < -reach_mm / 2)
        tried_mm = nominal_mm[index] + np.linspace(-reach_mm, reach_mm, 33)
        costs = [cost(index, each, chosen) for each in tried_mm]
        if chosen.sum() > _FEWEST_RAYS / 4 and min(costs) < _CLEARLY_BETTER * cost(index, 1e6, chosen):
            shown.append((index, tried_mm[np.argmin(costs)]))
    if not shown:
        return None
    indices, starts_mm = map(list, zip(*shown, strict=True))
    near = usable & (beyond_mm[indices].max(0) > -2 * reach_mm)

    def edges_of(figures: Floats) -> Edges:
        """Each edge turns about its point nearest to the origin."""
        gain, bends, (distances_mm, turns) = figures[0], figures[1:4], figures[4:].reshape(2, -1)
        turned = tuple(complex(n * cmath.exp(1j * turn)) for n, turn in zip(normals[indices], turns, strict=True))
        return Edges(slab, turned, tuple(distances_mm.tolist()), float(gain * per_mm), tuple(bends.tolist()))

    figures = np.array([1, 0, 0, 0, *starts_mm, *[0.0] * len(shown)])
    for _ in range(2):
        scale = min(max(2 * robust_sigma(misses(edges_of(figures), near)), 1e-3), _SCALE)
        figures = least_squares(lambda each: misses(edges_of(each), near), figures, loss="cauchy", f_scale=scale).x
    return _with_blur(edges_of(figures), projections, geometry)


def _with_blur(edges: Edges, projections: Projections, geometry: Geometry) -> Edges:
    """That which leaves the least detail where the edges' shadows begin and end."""
    tried, costs = [replace(edges, blur_px=each) for each in _BLURS_PX], np.zeros(len(_BLURS_PX))
    for at in evenly_spaced(len(geometry), 4):
        window = slice(0, geometry.detector_shape[0]), slice(0, geometry.detector_shape[1])
        images = np.array([each.lacking(geometry[at], *window) for each in tried])
        near = np.isfinite(images + projections[at]).all(0) & (np.ptp(images, axis=0) > 1e-3 * edges.per_mm)
        detail = np.array([ndimage.gaussian_laplace(each, 1, truncate=2) for each in images + projections[at]])
        costs += np.nansum(detail[:, near & np.isfinite(detail).all(0)] ** 2, axis=1)
    return tried[int(costs.argmin())]
