"""Which balls belong together: those of one package lie on one level, a pitch apart."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from laminoscan._core.arrays import Floats
from laminoscan.detection.joints import THRESHOLDS
from laminoscan.detection.joints.balls import Ball
from laminoscan.detection.joints.layout import PadLayout, own_grid, tree
from laminoscan.geometry.board import as_pairs

_NEIGHBOURS = 24


def packages_of(balls: Sequence[Ball]) -> list[list[Ball]]:
    """The heaviest first. A dab of paste is no ball, and round ends of other parts that lie on no grid are none."""
    groups = [_without_dabs(group) for group in _grouped(balls)]
    groups.sort(key=lambda group: -sum(ball.mass for ball in group))
    return [group for group in groups if group is groups[0] or _is_a_package(group, groups[0])]


def grid_of(balls: Sequence[Ball]) -> PadLayout:
    return own_grid(np.array([ball.place for ball in balls]))


def usual(balls: Sequence[Ball], name: str) -> float:
    return float(np.median([getattr(ball, name) for ball in balls]))


def heights_mm(balls: Sequence[Ball], places: np.ndarray) -> Floats:
    """The z at these places of the plane, or the bowed surface, on which most of the balls lie."""
    own, z_mm = np.array([ball.place for ball in balls]), np.array([ball.centre_mm[2] for ball in balls])
    middle, span_mm = own.mean(), np.abs(own - own.mean()).max() + 1e-9

    def terms(points: np.ndarray) -> Floats:
        x, y = ((points - middle) / span_mm).real, ((points - middle) / span_mm).imag
        return np.stack([x**0, x, y, x * x, x * y, y * y], axis=-1)[..., : 6 if len(balls) > 30 else 3]

    known, level_mm = terms(own), float(np.median(z_mm))
    factors, scale_mm = np.zeros(known.shape[1]), THRESHOLDS.open_height_radii * usual(balls, "radius_mm")
    for share in (4, 2, 1, 0.5, 0.3, 0.3):
        weights = 1 / (1 + ((z_mm - level_mm - known @ factors) / (share * scale_mm)) ** 2) ** 2
        normal = known.T * weights @ known + 1e-3 * np.eye(len(factors))
        factors = np.linalg.solve(normal, known.T * weights @ (z_mm - level_mm))
    return np.asarray(level_mm + terms(places) @ factors)


def _grouped(balls: Sequence[Ball]) -> list[list[Ball]]:
    """Neighbours, and like balls across an empty row."""
    if len(balls) < 2:
        return [list(balls)] if balls else []
    places = np.array([ball.place for ball in balls])
    z_mm, radii_mm = np.array([(ball.centre_mm[2], ball.radius_mm) for ball in balls]).T
    apart_mm, others = tree(places).query(as_pairs(places), min(_NEIGHBOURS, len(balls)))
    wider_mm = np.maximum(radii_mm[:, None], radii_mm[others])
    level = (np.abs(z_mm[:, None] - z_mm[others]) < THRESHOLDS.layer_reach_radii * wider_mm) & (apart_mm > wider_mm)
    pitches_mm = apart_mm.min(1, where=level, initial=np.inf)
    alike = np.abs(radii_mm[:, None] - radii_mm[others]) < THRESHOLDS.like_radii * wider_mm
    reach_mm = np.minimum(pitches_mm[:, None], pitches_mm[others]) * np.where(alike, 2.3, 1.3)
    first, second = np.nonzero(level & (apart_mm < np.minimum(reach_mm, THRESHOLDS.max_pitch_radii * wider_mm)))
    links = coo_array((np.ones(len(first)), (first, others[first, second])), shape=(len(balls),) * 2)
    count, labels = connected_components(links, directed=False)
    return [[balls[index] for index in np.flatnonzero(labels == label).tolist()] for label in range(count)]


def _without_dabs(group: list[Ball]) -> list[Ball]:
    """A ball around a huge void is light too, but as wide and as high as the others."""
    heavy = [ball for ball in group if ball.mass >= np.quantile([each.mass for each in group], 0.9) / 2]
    mass, radius_mm = usual(heavy, "mass"), usual(heavy, "radius_mm")
    offs_mm = [ball.centre_mm[2] for ball in group] - heights_mm(heavy, np.array([ball.place for ball in group]))
    return [
        ball
        for ball, off_mm in zip(group, offs_mm, strict=True)
        if ball.mass > THRESHOLDS.min_ball_mass * mass
        or (ball.radius_mm > THRESHOLDS.min_width_share * radius_mm and abs(off_mm) < radius_mm / 4)
    ]


def _is_a_package(group: list[Ball], heaviest: list[Ball]) -> bool:
    if len(group) < THRESHOLDS.min_package_balls:
        return False
    if usual(group, "level_per_mm") < THRESHOLDS.min_package_contrast * usual(heaviest, "level_per_mm"):
        return False
    held = grid_of(group).holds >= 0
    return bool(held.sum() > 0.8 * len(group) and held.mean() > THRESHOLDS.min_package_share)
