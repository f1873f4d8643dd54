"""A run's plan, a calibration and a comparison of methods, as words and pictures for any front end."""

import base64
import io
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import tomlkit
from numpy.typing import NDArray
from PIL import Image, ImageDraw

from laminoscan._core.memory import bytes_text
from laminoscan.geometry import Trajectory
from laminoscan.geometry.file import trajectory_table
from laminoscan.recipe import LoadedRecipe
from laminoscan.workspace.draft import unit_of

if TYPE_CHECKING:
    from laminoscan._core.arrays import Float32s
    from laminoscan.pipeline.comparison import MethodComparison, MethodTrial
    from laminoscan.pipeline.plan import Plan
    from laminoscan.pipeline.sweep import AlignmentSweep
    from laminoscan.pipeline.timing import TimeEstimate
    from laminoscan.registration.scanner import Calibration

_RIM_SHARE = 1 / 8
_MOST_PIXELS, _SWEEP_PIXELS = 768, 400
_PAGE = """<!doctype html>
<html lang="en"><meta charset="utf-8"><title>{{ found.scan_name }}: methods compared</title>
<style>
body { font: 15px system-ui, sans-serif; margin: 2em; color: #1b2430 }
main { display: grid; grid-template-columns: repeat(auto-fill, minmax(260px, 1fr)); gap: 1.5em }
figure { margin: 0 } img { width: 100%; image-rendering: pixelated } p, small { color: #526071 }
</style>
<h1>{{ found.scan_name }}</h1>
<p>Each picture is {{ "%.4g" % found.grid.size_mm[0] }} mm wide, in its own grey scale: the x-y slice at
z = {{ "%.3g" % found.through_mm[1] }} mm, and below it the x-z slice at y = {{ "%.3g" % found.through_mm[0] }} mm.
SNR is the mean over the standard deviation in sound material. A blurred volume has a high one too, so read it beside
the residual, the root mean square of measured less computed line integrals.</p>
<main>{% for trial, figures, png in trials %}
<figure><b>{{ trial.name }}</b><br><small>{{ figures }}</small>
<img alt="" src="data:image/png;base64,{{ png }}"></figure>
{% endfor %}</main></html>
"""


def plan_facts(loaded: LoadedRecipe, plan: "Plan", time: "TimeEstimate") -> list[tuple[str, str]]:
    rows, columns = loaded.geometry.detector_shape
    grid, positions = loaded.grid, len(loaded.recipe.positions)
    each = f" each of {positions} positions" * (positions > 1)
    return [
        ("Recipe", f"{loaded.recipe.name} ({loaded.revision.label})"),
        ("Geometry", f"{loaded.trajectory.kind}, {len(loaded.geometry)} views of {columns} columns x {rows} rows"),
        ("Magnification", f"{plan.magnification:.3g}, so a pixel is {plan.pixel_at_part_mm:.3g} mm at the part"),
        ("Volume", f"{' x '.join(map(str, grid.shape[::-1]))} voxels of {grid.voxel_mm[0]:g} mm"),
        ("Covered", f"{plan.covered_percent:.1f} % of the volume"),
        ("Memory", f"{bytes_text(plan.memory_bytes)} of {bytes_text(plan.available_bytes)} available"),
        (
            "Time",
            f"{time} to inspect{each}"
            + ("" if time.measured else " (on a usual PC; laminoscan doctor measures this one)"),
        ),
        *(("Note", note) for note in plan.notes),
    ]


def readiness(plan: "Plan", with_scan: bool) -> str:
    subject = "The recipe and the scan are" if with_scan else "The recipe is"
    if not plan.ready:
        return "The recipe is valid, but cannot inspect a scan until it has what a note above names."
    if plan.flags:
        return f"{subject} valid, but no scan will be accepted until the notes above are seen to."
    return f"{subject} ready to run."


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
    notes = ["Calibrated by laminoscan; uncertainties cover 95 %.", *estimate_lines(found)]
    return trajectory_text(found.trajectory, notes, folder)


def trajectory_text(trajectory: Trajectory, notes: Sequence[str], folder: Path) -> str:
    """For a file in `folder`, from which any file that it names is reached."""
    table = trajectory_table(trajectory)
    for key, value in trajectory:
        if isinstance(value, Path):
            table[key] = value.absolute().as_posix()
            with suppress(ValueError):  # another drive
                table[key] = Path(os.path.relpath(value, folder)).as_posix()
    return "".join(f"# {' '.join(note.split())}\n" for note in notes) + tomlkit.dumps(table)


def sweep_sheet(found: "AlignmentSweep") -> Image.Image:
    """Three by three, each with its value."""
    greys = found.greys(found.telling_slice)
    scale = _SWEEP_PIXELS / max(greys.shape[1:])
    height, width = (max(round(side * scale), 1) for side in greys.shape[1:])
    sheet = Image.new("L", (3 * (width + 8), 3 * (height + 28)), 255)
    for step, grey in enumerate(greys):
        left, top = step % 3 * (width + 8) + 4, step // 3 * (height + 28)
        sheet.paste(Image.fromarray(grey).resize((width, height)), (left, top + 24))
        ImageDraw.Draw(sheet).text((left, top + 3), found.label(step), 0, font_size=17)
    return sheet


def figures_of(trial: "MethodTrial") -> str:
    level = "" if trial.true_attenuation else ", no true attenuation"
    return f"{trial.seconds:.2g} s, SNR {trial.snr:.1f}, residual {trial.residual:.2g}{level}"


def picture_of(trial: "MethodTrial") -> NDArray[np.uint8]:
    """Both slices in one window, one above the other."""
    above, side = trial.slices
    low, high = np.percentile(np.vstack(trial.slices), [0.05, 99.95])
    gap = np.full((max(len(above) // 50, 1), above.shape[1]), high)
    return np.rint(255 * np.clip((np.vstack([above, gap, side]) - low) / max(high - low, 1e-30), 0, 1)).astype(np.uint8)


def comparison_page(found: "MethodComparison") -> str:
    from jinja2 import Environment

    trials = [(trial, figures_of(trial), _png(picture_of(trial))) for trial in found.trials]
    return Environment(autoescape=True).from_string(_PAGE).render(found=found, trials=trials)


def _png(grey: NDArray[np.uint8]) -> str:
    image, file = Image.fromarray(grey), io.BytesIO()
    image.thumbnail((_MOST_PIXELS, _MOST_PIXELS))
    image.save(file, "PNG")
    return base64.b64encode(file.getvalue()).decode("ascii")
