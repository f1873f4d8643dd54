"""Scans of parts made of simple solids, from exact chords."""

from laminoscan.simulation.exposure import write_scan
from laminoscan.simulation.solids import Box, Ellipsoid, Solid, line_integrals

__all__ = ["Box", "Ellipsoid", "Solid", "line_integrals", "write_scan"]
