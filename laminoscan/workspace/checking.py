"""Make one system check of a scanner, from a test piece's scan or a typed reading, and keep it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from laminoscan._core.progress import OnProgress
from laminoscan.errors import InputError
from laminoscan.findings import SystemCheck
from laminoscan.geometry.coverage import optics
from laminoscan.recipe import LoadedRecipe
from laminoscan.results.system_checks import record_check


def check_scanner(
    scanner: str,
    loaded: LoadedRecipe | None,
    scan: Path | None,
    piece: str,
    ball_mm: float | None,
    iqi: str,
    name: str,
    limits: Mapping[str, float],
    on_progress: OnProgress,
) -> SystemCheck:
    """Of a measured and a typed resolution, the coarser counts."""
    from laminoscan.qualification.image_quality import PIECES, measure_quality, typed_resolution_mm

    figures: dict[str, Any] = {"piece": "reading"}
    typed_mm = typed_resolution_mm(iqi)
    if loaded and scan:
        if piece not in PIECES:
            raise InputError(f"{piece} is no test piece. Give one of {', '.join(PIECES)}.")
        figures = measure_quality(loaded, scan, PIECES[PIECES.index(piece)], ball_mm, on_progress)
    elif loaded and not loaded.needs_scan:
        figures["magnification"] = optics(loaded.geometry, loaded.grid.centre_mm).magnification
    if typed_mm:
        figures["resolution_mm"] = max(typed_mm, figures.get("resolution_mm", 0))
    return record_check(scanner, figures | {"iqi": iqi, "name": name}, limits)
