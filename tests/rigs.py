"""Small scanners of every kind, and exact views of parts in them."""

import numpy as np

from laminoscan.geometry import Clara, CounterTranslation, Detector, ParallelTranslation, PlanarRotation, Swing
from laminoscan.simulation import line_integrals

_DETECTOR = Detector(columns=88, rows=80, pixel_mm=0.8)


def _rig(kind, source_object_mm, **motion):
    distances = {"source_object_mm": source_object_mm, "source_detector_mm": 4 * source_object_mm}
    return kind(**distances, detector=_DETECTOR, **motion).geometry()


# Pixels are 0.2 mm at the part.
LAMINOGRAPHY = {
    "swing": _rig(Swing, 100, views=31, start_deg=-45, step_deg=3),
    "parallel-translation": _rig(ParallelTranslation, 14, views=41, start_mm=-12, step_mm=0.6),
    "counter-translation": _rig(CounterTranslation, 50, views=31, start_mm=-42, step_mm=2.8),
    "planar-rotation": _rig(PlanarRotation, 90, views=30, tilt_deg=38, step_deg=12),
    "clara": _rig(Clara, 100, views=30, tilt_deg=45, step_deg=12),
}
RIGS = LAMINOGRAPHY | {
    "full-turn": _rig(Swing, 60, views=60, step_deg=6),
    "steep-clara": _rig(Clara, 60, views=30, tilt_deg=72, step_deg=12),
}


def views_of(solids, geometry, photons=None, seed=0):
    """(view, row, column) line integrals, with photon noise if `photons` is given."""
    exact = np.array([line_integrals(solids, view, rays_per_side=2) for view in geometry])
    if photons is None:
        return exact
    counts = np.random.default_rng(seed).poisson(photons * np.exp(-exact))
    return -np.log(np.maximum(counts, 0.5) / photons).astype(np.float32)


def distances_mm(grid, point_mm):
    """(z, y, x): from each voxel's centre to a point."""
    x, y, z = (axis - value for axis, value in zip(grid.axes_mm(), point_mm, strict=True))
    return np.sqrt(x**2 + y[:, None] ** 2 + z[:, None, None] ** 2)
