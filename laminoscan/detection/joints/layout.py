"""The sites that should hold a ball, and their names: from the balls' grid or a pad list. A point is x + iy, in mm."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from laminoscan.detection.joints import THRESHOLDS
from laminoscan.geometry.board import Points, as_pairs, ball_name
from laminoscan.io.design.pad_list import Pads

_LEAST_HOLLOW = 8  # the smallest ring; fewer missing balls may be a fault

Indices = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class PadLayout:
    names: tuple[str, ...]
    sites: Points
    holds: Indices  # each site's ball, or -1
    pitch_mm: float  # the shorter one
    beyond: Points  # where a further row or column would lie, if that is not known
    turn_deg: float = 0.0  # of a list, onto the balls
    left_out: int = 0  # sites that are taken to be empty by design


def own_grid(balls: Points) -> PadLayout:
    """The rectangle around two or more balls, less any ring of sites that is wholly empty, as a hollow package has.

    A1 lies at low x and high y.
    """
    turn, pitch = _turn_and_pitch(balls)
    upright = balls / turn
    (columns, across), (rows, down) = _lines(upright.real, pitch), _lines(-upright.imag, pitch)
    nominal = columns * across - 1j * rows * down
    misses = upright - nominal
    origin = complex(np.median(misses.real), np.median(misses.imag))
    on_grid = np.abs(misses - origin) <= max(THRESHOLDS.max_offset_pitches * pitch, np.abs(misses - origin).min())
    row, column = np.mgrid[
        rows[on_grid].min() - 1 : rows[on_grid].max() + 2, columns[on_grid].min() - 1 : columns[on_grid].max() + 2
    ]
    inner = np.pad(np.ones(np.subtract(row.shape, 2), bool), 1)
    sites = _settled((origin + column * across - 1j * row * down).ravel() * turn, balls, pitch)
    down, across = np.indices(np.subtract(row.shape, 2))
    rings = np.minimum(np.minimum(down, down[::-1]), np.minimum(across, across[:, ::-1])).ravel()
    holds = _held(own := sites[inner.ravel()], balls, pitch)
    is_empty = np.bincount(rings, holds >= 0) == 0
    hollow = is_empty[rings] & ((is_empty[rings].sum() >= _LEAST_HOLLOW) & (rings > 0))
    names = tuple(ball_name(r, c) for r, c in zip(down.ravel()[~hollow], across.ravel()[~hollow], strict=True))
    return PadLayout(names, own[~hollow], holds[~hollow], pitch, sites[~inner.ravel()], left_out=int(hollow.sum()))


def listed_grid(balls: Points, pads: Pads) -> PadLayout:
    """The list, turned and shifted onto two or more balls. Of equal fits, the least turned stands."""
    turn, pitch = _turn_and_pitch(balls)
    upright = balls / turn
    pitches = _lines(upright.real, pitch)[1], _lines(upright.imag, pitch)[1]
    fits = []
    for quarter in (1, 1j, -1j, -1):
        x, y = (pads.places * (1 if pads.in_mm else pitches[:: -1 if quarter.imag else 1])).T
        own_turn, own_pitch = _turn_and_pitch(x + 1j * y)
        sites = (x + 1j * y) / own_turn * turn * quarter
        sites += balls.mean() - sites.mean()
        # Any ball lies on some pad, so a few balls propose every shift worth trying.
        shifts = (balls[:: -(-len(balls) // 3), None] - sites).ravel()
        shifts = shifts[np.argsort(np.abs(shifts))[:600]]
        distances = tree(sites).query(as_pairs((balls - shifts[:, None]).ravel()))[0].reshape(len(shifts), -1)
        held = (distances < THRESHOLDS.max_offset_pitches * own_pitch).sum(1)
        sites = _settled(sites + shifts[held.argmax()], balls, own_pitch)
        turn_deg = float(np.angle(turn * quarter / own_turn, deg=True))
        fits.append(PadLayout(pads.names, sites, _held(sites, balls, own_pitch), own_pitch, sites[:0], turn_deg))
    return max(fits, key=lambda fit: int((fit.holds >= 0).sum()))


def designed_grid(balls: Points, names: Sequence[str], lands: Points) -> PadLayout:
    """The sites stay where the design has them. A package is held by them even if it lies up to half a pitch off."""
    pitch = float(np.median(tree(lands).query(as_pairs(lands), 2)[0][:, 1])) if len(lands) > 1 else 1.0
    if not len(balls):
        return PadLayout(tuple(names), lands, np.full(len(lands), -1), pitch, lands[:0])
    offs = balls - lands[tree(lands).query(as_pairs(balls))[1]]
    moved = _settled(lands + offs[np.abs(offs - offs[:, None]).sum(1).argmin()], balls, pitch)
    return PadLayout(tuple(names), lands, _held(moved, balls, pitch), pitch, lands[:0])


def tree(points: Points) -> KDTree:
    return KDTree(as_pairs(points))


def _turn_and_pitch(points: Points) -> tuple[complex, float]:
    """The turn within 45 degrees of none, as a unit number, and the distance of neighbours."""
    pitch = float(np.median(tree(points).query(as_pairs(points), 2)[0][:, 1]))
    first, second = tree(points).query_pairs(1.2 * pitch, output_type="ndarray").T
    steps = points[first] - points[second]
    rough = np.exp(1j * np.angle((steps**4).sum()) / 4)
    # A ball that is off its place cancels in the sum of steps, once they all point one way.
    steps /= 1j ** np.round(np.angle(steps / rough) / (np.pi / 2))
    return complex(steps.sum() / abs(steps.sum())), pitch


def _lines(values: NDArray[np.float64], least_pitch: float) -> tuple[Indices, float]:
    """The row or column of each coordinate, and their pitch."""
    ordered = np.sort(values)
    groups = np.split(ordered, np.flatnonzero(np.diff(ordered) > 0.3 * least_pitch) + 1)
    fullest = max(map(len, groups))
    lines = np.array([np.median(group) for group in groups if len(group) > 1 or fullest < 4])
    gaps = np.diff(lines)
    if not (gaps := gaps[gaps > 0.7 * least_pitch]).size:
        return np.round((values - lines[0]) / least_pitch).astype(np.intp), least_pitch
    pitch = float(np.median(gaps[gaps < 1.4 * gaps.min()]))
    numbers = np.concatenate([[0], np.cumsum(np.round(np.diff(lines) / pitch))])
    pitch, first = np.polyfit(numbers, lines, 1)
    return np.round((values - first) / pitch).astype(np.intp), float(pitch)


def _held(sites: Points, balls: Points, pitch: float) -> Indices:
    distances, nearest = tree(balls).query(as_pairs(sites))
    return np.asarray(np.where(distances < THRESHOLDS.max_offset_pitches * pitch, nearest, -1), np.intp)


def _settled(sites: Points, balls: Points, pitch: float) -> Points:
    """Turned and shifted by least squares, in which balls far off their sites take no part."""
    for _ in range(3):
        holds = _held(sites, balls, pitch)
        have, want = sites[holds >= 0], balls[holds[holds >= 0]]
        if len(have) < 2:
            break
        near = np.abs(have - want) <= 3 * np.median(np.abs(have - want)) + 1e-3 * pitch
        have, want = have[near], want[near]
        turn = np.exp(1j * np.angle(np.vdot(have - have.mean(), want - want.mean())))
        sites = (sites - have.mean()) * turn + want.mean()
    return sites
