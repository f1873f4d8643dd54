"""A calibration as words, and as a geometry file."""

import os
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import tomlkit

from laminoscan.geometry.file import trajectory_table

if TYPE_CHECKING:
    from laminoscan.calibration.calibrate import Calibration


def estimate_lines(found: "Calibration") -> list[str]:
    lines = []
    for estimate in found.estimates:
        before, after = (f"{v:.4g}" if isinstance(v, float) else str(v) for v in (estimate.before, estimate.after))
        margin = "" if estimate.uncertainty is None else f" ± {estimate.uncertainty:.2g}"
        outcome = f"{before} → {after}{margin}" if estimate.determined else f"not determined, kept at {before}"
        lines.append(f"{estimate.label}: {outcome}" + (f" ({estimate.remark})" if estimate.remark else ""))
    return lines


def geometry_text(found: "Calibration", folder: Path) -> str:
    """For a file in `folder`, from which any file that it names is reached."""
    table = trajectory_table(found.trajectory)
    for key, value in found.trajectory:
        if isinstance(value, Path):
            table[key] = value.absolute().as_posix()
            with suppress(ValueError):  # another drive
                table[key] = Path(os.path.relpath(value, folder)).as_posix()
    notes = ["Calibrated by laminoscan; uncertainties cover 95 %.", *estimate_lines(found)]
    return "".join(f"# {' '.join(note.split())}\n" for note in notes) + tomlkit.dumps(table)
