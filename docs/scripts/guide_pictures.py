"""Regenerate the guides' pictures: one flaw of each demo, as laminoscan found it."""

import os
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from PIL import Image

import laminoscan
from laminoscan.geometry import Grid
from laminoscan.pipeline.demo import run_demo
from laminoscan.results.outlines import outlines_mm

IMAGES = Path(__file__).parent.parent / "images"
# Each demo's largest indication of this kind is shown.
KINDS = {"weld": "crack", "casting": "pore", "composite": "pore", "board": "void"}
MARK = {"color": "#ff9f1c", "linewidth": 1.2}


def draw(result: Path, kind: str, path: Path) -> None:
    report, volume = laminoscan.read_report(result), laminoscan.read_volume(result)
    flaw = next(each for each in report.defects if each.kind == kind)
    grid, place = Grid(volume.values.shape, volume.voxel_mm, volume.centre_mm), volume.index(flaw.centre_mm)
    figure = Figure((9, 4.2), layout="constrained")
    for axes, normal in zip(figure.subplots(1, 2), (2, 1), strict=True):
        up, index = 3 - normal, place[2 - normal]
        values = volume.values.take(index, 2 - normal)
        if normal == 2:
            low, high = np.quantile(values, (0.002, 0.998))
            window = {"vmin": max(low - 0.3 * (high - low), 0), "vmax": high + 0.2 * (high - low)}
        extent = grid.low_mm[0], grid.high_mm[0], grid.low_mm[up], grid.high_mm[up]
        axes.imshow(values, cmap="gray", origin="lower", extent=extent, **window)
        if kind == "crack":
            for line in outlines_mm(flaw, grid, normal, None, 4 * grid.voxel_mm[0]):
                axes.plot(line[:, 0], line[:, up], **MARK)
        else:
            radius_mm = (flaw.enclosing_diameter_mm or flaw.diameter_mm) / 2 + 6 * grid.voxel_mm[0]
            axes.add_patch(Circle((flaw.centre_mm[0], flaw.centre_mm[up]), radius_mm, fill=False, **MARK))
        axes.set(xlabel="x, mm", ylabel=f"{'xyz'[up]}, mm", xlim=extent[:2], ylim=extent[2:])
    figure.suptitle(f"A {kind} of {flaw.size_mm:.2g} mm, in a simulated scan. Verdict: {report.verdict}")
    figure.savefig(path, dpi=100)
    with Image.open(path) as image:
        small = image.convert("RGB").quantize(96, Image.Quantize.MAXCOVERAGE)
    small.save(path, optimize=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["LAMINOSCAN_STATE"] = scratch
        for mode, kind in KINDS.items():
            draw(run_demo(Path(scratch, mode), mode=mode).folder, kind, IMAGES / f"guide-{mode}.png")
