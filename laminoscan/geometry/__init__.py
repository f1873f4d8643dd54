"""Scanner motions as ASTRA vectors, and what they see."""

from laminoscan.geometry.trajectories import (
    Clara,
    CounterTranslation,
    Detector,
    ParallelTranslation,
    PlanarRotation,
    Swing,
    Trajectory,
    Vectors,
)
from laminoscan.geometry.views import Geometry, View

__all__ = [
    "Clara",
    "CounterTranslation",
    "Detector",
    "Geometry",
    "ParallelTranslation",
    "PlanarRotation",
    "Swing",
    "Trajectory",
    "Vectors",
    "View",
]
