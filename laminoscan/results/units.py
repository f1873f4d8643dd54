"""Figures as a reader wants them, with lengths from micrometres to metres."""

import math
from dataclasses import dataclass
from datetime import datetime
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    from laminoscan.geometry import Grid
    from laminoscan.results.report import GridRecord

_UNITS_MM = {"m": 1e3, "mm": 1.0, "µm": 1e-3, "nm": 1e-6}


@dataclass(frozen=True)
class LengthUnit:
    """One unit and one count of decimals for a whole page, so that its figures compare at a glance."""

    symbol: str
    decimals: int

    @classmethod
    def for_grid(cls, grid: "Grid | GridRecord") -> Self:
        voxel_mm = min(grid.voxel_mm)
        symbol = "m" if voxel_mm >= 10 else "µm" if voxel_mm < 0.01 else "mm"
        # The last digit is between a fiftieth and a fifth of a voxel.
        return cls(symbol, max(math.ceil(-math.log10(voxel_mm / _UNITS_MM[symbol] / 5) - 1e-9), 0))

    @property
    def size_mm(self) -> float:
        return _UNITS_MM[self.symbol]

    def number(self, length_mm: float) -> str:
        return _with_minus(f"{length_mm / _UNITS_MM[self.symbol]:z.{self.decimals}f}")

    def above_zero(self, length_mm: float) -> str:
        """For an uncertainty or a detection limit, which must never read as 0."""
        return self.number(max(length_mm, _UNITS_MM[self.symbol] * 10.0**-self.decimals))

    def short(self, length_mm: float) -> str:
        """With no trailing zeros, for a length that was set and not measured."""
        return _with_minus(f"{length_mm / _UNITS_MM[self.symbol]:z.8g}")


def length_text(length_mm: float) -> str:
    """A length on its own, in the unit that suits it: '500 µm', '2 mm', '1 m'."""
    symbol = next((symbol for symbol, size in _UNITS_MM.items() if length_mm >= size * (1 - 1e-9)), "nm")
    return f"{length_mm / _UNITS_MM[symbol]:.4g} {symbol}"


def figure_text(value: float, digits: int = 3) -> str:
    """Rounded to significant digits, and never with an exponent."""
    decimals = digits - 1 - math.floor(math.log10(abs(value))) if value else 0
    return _with_minus(f"{value:z.{min(max(decimals, 0), 12)}f}")


def window_text(window: tuple[float, float]) -> str:
    return f"Black is {figure_text(window[0])} and white {figure_text(window[1])} /mm."


def round_length(at_most_mm: float) -> float:
    """The largest of 1, 2 or 5 times a power of ten that fits."""
    at_most_mm *= 1 + 1e-9
    power = 10.0 ** math.floor(math.log10(at_most_mm))
    return next((step * power for step in (5, 2) if step * power <= at_most_mm), power)


def moment_text(time: datetime) -> str:
    offset = f"{time:%z}"
    return f"{time:%Y-%m-%d %H:%M} UTC" + ("" if offset == "+0000" else f"{offset[:3]}:{offset[3:5]}")


def percent_text(share: float) -> str:
    """Only none reads as 0, and only all as 100."""
    if 0 < share < 0.1:
        return "< 0.1"
    return "> 99.9" if 99.9 < share < 100 else f"{round(share, 1):g}"


def _with_minus(number: str) -> str:
    return "−" + number[1:] if number.startswith("-") else number
