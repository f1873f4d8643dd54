"""The sites that should hold a ball: from the balls' own grid, or from a pad list. A point is x + iy, in mm."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from laminoscan.inspection.joints.pads import Pads, pad_name

Points = NDArray[np.complex128]
Indices = NDArray[np.intp]
_CATCH = 0.45  # of the pitch: a ball further from a site is not its own


@dataclass(frozen=True, eq=False)
class Layout:
    names: tuple[str, ...]
    sites: Points
    holds: Indices  # each site's ball, or -1
    pitch_mm: float  # the shorter one
    beyond: Points  # where a further row or column would lie, if that is not known


def tree(points: Points) -> KDTree:
    return KDTree(as_pairs(points))


def as_pairs(points: Points) -> NDArray[np.float64]:
    return np.column_stack([points.real, points.imag])


def own_grid(balls: Points) -> Layout:
    """The full rectangle around two or more balls. A1 lies at low x and high y."""
    turn, pitch = _turn_and_pitch(balls)
    upright = balls / turn
    (columns, across), (rows, down) = _lines(upright.real, pitch), _lines(-upright.imag, pitch)
    nominal = columns * across - 1j * rows * down
    misses = upright - nominal
    origin = complex(np.median(misses.real), np.median(misses.imag))
    on_grid = np.abs(misses - origin) <= max(_CATCH * pitch, np.abs(misses - origin).min())
    row, column = np.mgrid[
        rows[on_grid].min() - 1 : rows[on_grid].max() + 2, columns[on_grid].min() - 1 : columns[on_grid].max() + 2
    ]
    inner = np.pad(np.ones(np.subtract(row.shape, 2), bool), 1)
    sites = _settled((origin + column * across - 1j * row * down).ravel() * turn, balls, pitch)
    names = tuple(pad_name(r, c) for r, c in np.ndindex(row.shape[0] - 2, row.shape[1] - 2))
    own = sites[inner.ravel()]
    return Layout(names, own, _held(own, balls, pitch), pitch, sites[~inner.ravel()])


def listed_grid(balls: Points, pads: Pads) -> Layout:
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
        sites = _settled(sites + shifts[(distances < _CATCH * own_pitch).sum(1).argmax()], balls, own_pitch)
        fits.append(Layout(pads.names, sites, _held(sites, balls, own_pitch), own_pitch, sites[:0]))
    return max(fits, key=lambda fit: int((fit.holds >= 0).sum()))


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
    return np.asarray(np.where(distances < _CATCH * pitch, nearest, -1), np.intp)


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
