"""A calibration as words, as a slice, and as a geometry file."""

import os
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import tomlkit

from laminoscan.geometry.file import trajectory_table
from laminoscan.workspace.entries import unit_of

if TYPE_CHECKING:
    from laminoscan.calibration.calibrate import Calibration
    from laminoscan.ground.arrays import Float32s

_RIM_SHARE = 1 / 8


def estimate_lines(found: "Calibration") -> list[str]:
    lines = []
    for estimate in found.estimates:
        before, after = (f"{v:.4g}" if isinstance(v, float) else str(v) for v in (estimate.before, estimate.after))
        margin = "" if estimate.uncertainty is None else f" ± {estimate.uncertainty:.2g}"
        outcome = f"{before} → {after}{margin}" if estimate.determined else f"not determined, kept at {before}"
        outcome = f"{outcome} {unit_of(estimate.key.partition('[')[0])}".rstrip()
        lines.append(f"{estimate.label}: {outcome}" + (f" ({estimate.remark})" if estimate.remark else ""))
    left = f"{found.residual_before:.0%} → {found.residual_after:.0%}"
    return [*lines, f"Detail that no volume explains: {left}"]


def without_rim(values: "Float32s") -> "Float32s":
    """What lies outside the volume piles up in its rim, and would outshine the part."""
    return values[tuple(slice(rim := int(side * _RIM_SHARE), side - rim) for side in values.shape)]


def telling_slice(values: "Float32s") -> int:
    """The index along z of the one that varies most."""
    inner = without_rim(values)
    return (len(values) - len(inner)) // 2 + int(inner.std(axis=(1, 2)).argmax())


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
