"""What a scan of many views may save: neighbours that show the same are merged, and an iteration takes only some."""

from dataclasses import dataclass, replace

import numpy as np

from laminoscan._core.sampling import evenly_spaced
from laminoscan.geometry import Geometry, Grid
from laminoscan.projector.frames import frames_for
from laminoscan.reconstruction.settings import ReconstructionSettings

# Root mean square, in voxels, at the volume's worst corner. A pixel's own width blurs by 0.29, and a detector by more.
MOST_BLUR_VOXELS = 0.5
# Of the detector's diagonal. Only what all of a group's views saw is kept, so they must see nearly the same.
_MOST_SLIP = 0.02
_FEWEST_MERGED = 128
_FEWEST_ROUNDS, _VIEWS_A_ROUND = 3, 45
_SAMPLED_GROUPS = 64


@dataclass(frozen=True)
class Pace:
    merged: int = 1  # neighbouring views that are averaged into one
    rounds: int = 1  # iterations that make up one pass through all views
    blur_voxels: float = 0.0  # that the merging adds, at worst

    @property
    def notes(self) -> tuple[str, ...]:
        note = f"Averaged views {self.merged} at a time, which blurs by {self.blur_voxels:.1g} voxels at most."
        return (note,) if self.merged > 1 else ()


def pace_for(geometry: Geometry, grid: Grid, settings: ReconstructionSettings) -> Pace:
    """Resolved `settings` that name a count, a relaxation or an interval get every view in every iteration."""
    if settings.method != "sart" or settings.iterations or settings.relaxation or settings.filter.every_views:
        return Pace()
    pace = Pace()
    for count in range(2, len(geometry) // _FEWEST_MERGED + 1):
        if not (blur_voxels := geometry.memo.call(_blur_voxels, geometry, grid, count)) <= MOST_BLUR_VOXELS:
            break
        pace = Pace(count, blur_voxels=blur_voxels)
    rounds = len(geometry.groups(pace.merged)) // _VIEWS_A_ROUND
    # Between two levels, voxels would change sides with each round's noise, and never settle.
    return replace(pace, rounds=rounds) if rounds >= _FEWEST_ROUNDS and not settings.two_levels else pace


def _blur_voxels(geometry: Geometry, grid: Grid, count: int) -> float:
    """Infinite where some neighbours do not look alike, as at the turn of a scan in several strokes."""
    groups, (_, centres, u, v) = geometry.groups(count), geometry.vectors.reshape(-1, 4, 3).swapaxes(0, 1)
    half_u, half_v = u * geometry.detector_shape[1] / 2, v * geometry.detector_shape[0] / 2
    places = np.stack([geometry.vectors[:, :3], centres + half_u + half_v, centres + half_u - half_v], axis=1)
    spreads = np.array([np.ptp(places[group], axis=0) for group in groups])
    widest = np.linalg.norm(spreads, axis=2).argmax(axis=0).tolist()
    chosen = [groups[index] for index in {*evenly_spaced(len(groups), _SAMPLED_GROUPS), *widest}]
    if any(geometry[group[0]].v @ geometry[group[-1]].v <= 0 for group in chosen):
        return np.inf
    worst = 0.0
    for group in chosen:
        members = geometry.subset(group)
        onto = frames_for(members.merged(count), grid)[0].view
        outline = [(column, row, 1) for column in (0, onto.columns) for row in (0, onto.rows)]
        on_plane = onto.source + np.array(outline) @ onto.to_ray.T
        slip_px = np.ptp([view.project(on_plane) for view in members], axis=0).max()
        if not slip_px <= _MOST_SLIP * (count - 1) * np.hypot(*geometry.detector_shape):
            return np.inf
        shadows = np.array([replace(onto, source=view.source).project(grid.corners_mm) for view in members])
        worst = max(worst, float(np.sqrt(shadows.var(axis=0).sum(axis=-1).max())))
    return worst
