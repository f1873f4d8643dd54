"""What a reader of a scanner's file is, and what it gives."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from laminoscan.ground.arrays import Floats


@dataclass(frozen=True, eq=False)
class Description:
    table: dict[str, Any]  # in the keys of our geometry file
    notes: tuple[str, ...] = ()
    # By the key that settles it: a value that the file leaves open. Until a recipe overrides it, no part is accepted.
    doubts: Mapping[str, str] = field(default_factory=dict)
    scan: Mapping[str, Any] = field(default_factory=dict)  # defaults for the recipe's [scan]
    # For kind "vectors", (views, 12): `cone_vec` rows whose u and v span the whole detector.
    panels: Floats | None = None


class Reader(Protocol):
    """A module of this package."""

    NAME: str
    SUFFIXES: tuple[str, ...]

    def recognises(self, path: Path) -> bool:
        """Whether a file with one of the suffixes is of this format, even if damaged."""

    def read(self, path: Path) -> Description: ...
