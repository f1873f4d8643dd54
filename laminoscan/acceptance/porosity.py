"""The share of the material that pores take up, listed or not: in a zone, and in its worst reference area."""

from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from laminoscan._core.arrays import Floats
from laminoscan.acceptance.envelopes import Interval
from laminoscan.acceptance.zones import Zones
from laminoscan.detection.protocol import PoreColumns
from laminoscan.findings import Porosity
from laminoscan.geometry import Grid

Pair = tuple[float, float]
_BAND_COLUMNS = 200_000


class PorosityMap:
    """The columns of the volume that one zone judges."""

    def __init__(self, columns: PoreColumns, grid: Grid, judged: NDArray[np.bool_]) -> None:
        self._columns, self._grid, self._judged = columns, grid, judged
        self._column_mm2 = grid.voxel_mm[0] * grid.voxel_mm[1]

    def whole(self) -> Interval:
        """In percent."""
        maps = self._columns.material_mm, self._columns.pores_mm
        material, pores = (heights.sum(dtype=np.float64, where=self._judged, keepdims=True) for heights in maps)
        count = int(np.count_nonzero(self._judged))
        return _as_percent(self._shares(np.full((1, 1), count), material, pores, count).ravel())

    def worst(self, window_mm: Pair) -> tuple[Interval, Pair]:
        """The highest porosity in any window of this size, in percent, and that window's centre."""
        window, judged = self._in_columns(window_mm), self._judged
        # In bands of rows, as the part may be one that memory holds only in tiles.
        step = max(_BAND_COLUMNS // judged.shape[1], window[0])
        bands = [slice(row, row + step + window[0] - 1) for row in range(0, len(judged) - window[0] + 1, step)]
        fullest = max(int(_window_sums(judged[rows], window).max()) for rows in bands)
        highest, corner = np.full(3, -np.inf), np.zeros(2)
        for rows in bands:
            maps = judged, self._columns.material_mm, self._columns.pores_mm
            count, material, pores = (_window_sums(each[rows] * judged[rows], window) for each in maps)
            shares = self._shares(count, material, pores, fullest)
            if shares[1].max() > highest[1]:
                corner = np.add(np.unravel_index(shares[1].argmax(), count.shape), (rows.start, 0))
            highest = np.maximum(highest, shares.max((1, 2)))
        x, y, _ = self._grid.position_mm((0, *corner + (np.array(window) - 1) / 2)).tolist()
        return _as_percent(highest), (x, y)

    def _shares(self, count: Floats, material: Floats, pores: Floats, fullest: int) -> Floats:
        """The least, the likely and the most in each window, from its number of columns and their sums."""
        contrast = self._columns.uncertainty_share * pores
        clutter = self._columns.clutter_mm2 * np.sqrt(count / self._column_mm2)
        chance = _by_chance(np.count_nonzero(self._judged) / fullest)
        least = pores - np.hypot(np.hypot(contrast, chance * clutter), self._columns.halo_share * pores)
        ends = np.array([least, pores, pores + np.hypot(contrast, clutter)])
        # A window that hangs over an edge is taken to go on in sound material, or a sliver would be the worst.
        return np.divide(ends * count, material * fullest, out=np.full_like(ends, -np.inf), where=count > 0)

    def summary(self, window_mm: Pair | None) -> Porosity:
        """Where no rule gives a window, it is a square as wide as the wall is thick."""
        wall_mm = float(np.median(self._columns.material_mm[self._judged]))
        rows, columns = self._in_columns(window_mm or (wall_mm, wall_mm))
        window_mm = round(columns * self._grid.voxel_mm[0], 9), round(rows * self._grid.voxel_mm[1], 9)
        whole, (worst, centre_mm) = self.whole(), self.worst(window_mm)
        return Porosity(
            percent=whole.value,
            uncertainty_percent=_wider_side(whole),
            worst_percent=worst.value,
            worst_uncertainty_percent=_wider_side(worst),
            worst_centre_mm=centre_mm,
            window_mm=window_mm,
        )

    def _in_columns(self, window_mm: Pair) -> tuple[int, int]:
        counts = np.rint(np.divide(window_mm, self._grid.voxel_mm[:2]))[::-1]
        rows, columns = counts.clip(1, self._judged.shape).astype(int).tolist()
        return rows, columns


def porosity_map(columns: PoreColumns | None, zones: Zones, zone: str | None) -> PorosityMap | None:
    """None where only the list can give the porosity: columns do not tell at what depth their pores lie."""
    if columns is None or zones.grid is None or zones.splits_the_wall(zone):
        return None
    judged = zones.columns(zone) & (columns.material_mm > 0)
    return PorosityMap(columns, zones.grid, judged) if judged.any() else None


def _by_chance(windows: float) -> float:
    """How many 95 % uncertainties the highest sum reaches by chance, in a map that holds so many windows.

    A window that slides by its own width has z² tries at exceeding z sigmas (Pickands), along each axis.
    """
    usual = sigmas = NormalDist().inv_cdf(0.975)
    for _ in range(4):
        sigmas = NormalDist().inv_cdf(1 - 0.025 / (1 + (windows**0.5 - 1) * sigmas**2) ** 2)
    return sigmas / usual


def _as_percent(shares: Floats) -> Interval:
    return Interval(*(100 * shares.clip(0, 1)).tolist())


def _wider_side(band: Interval) -> float:
    return max(band.high - band.value, band.value - band.low)


def _window_sums(values: NDArray[np.generic], window: tuple[int, int]) -> Floats:
    """Of every window that lies wholly in the map."""
    sums = values
    for size in window:
        running = np.pad(sums.cumsum(0, np.float64), ((1, 0), (0, 0)))
        sums = (running[size:] - running[:-size]).T
    return np.asarray(sums, np.float64)
