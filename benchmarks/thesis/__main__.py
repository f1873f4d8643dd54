"""Rerun the thesis's experiments, and write their pictures and tables into docs/thesis.md."""

import argparse
import re
import time
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

from benchmarks.thesis import experiments
from benchmarks.thesis.phantoms import MATERIAL_PER_MM

_DOCS = Path(__file__).parents[2] / "docs"
_PANEL_INCHES = 1.9
# The experiment, pictures in a row, and black and white as shares of the material's attenuation.
_EXPERIMENTS = {
    "sampling": (experiments.sampling, 3, (0.95, 1.05)),
    "filters": (experiments.filters, 4, (0, 1.5)),
    "start-volume": (experiments.start_volume, 5, (0, 1.5)),
    "weights": (experiments.weights, 4, (0, 1.5)),
    "roi": (experiments.roi, 3, (0, 2)),
}
# Schorr 2013, tables 3.2, 3.4 (cubes), 3.7 (wheel), 4.2, 4.8 and 5.1 to 5.3.
_THESIS_SNR = {
    "One ray a pixel, voxel 1 px": "7.6",
    "laminoscan, voxel 1 px": "35.7 (2 × 2 rays), 44.1 (3 × 3)",
    "200 views, no filter": "11.5",
    "200 views, median every 51": "45.6",
    "200 views, diffusion in loop": "30.1 (T = 1), 19.2 (T = 3)",
    "40 views, no filter": "6.4",
    "40 views, median every 51": "22.1",
    "40 views, diffusion in loop": "16.9 (T = 1), 25.4 (T = 3)",
    "200 views x 3, empty start": "55.5",
    "40 views x 1, empty start": "11.0",
    "40 views x 3, empty start": "13.1",
    "40 views x 1, sound start": "51.7",
    "40 views x 3, sound start": "46.7",
    "90°, fill, none": "12.9",
    "90°, fill, weighted": "6.7",
    "90°, combine, none": "4.8",
    "90°, combine, weighted": "4.6",
    "90°, fur, none": "17.9",
    "90°, fur, weighted": "12.1",
    "No correction": "0.84, 1.18, 1.02",
    "ROI correction": "2.67, 2.19, 4.67",
}
# The page has the cases that the thesis gives a figure for, and these.
_ALSO_SHOWN = ("40 views, total-variation in loop", "200 views, total-variation in loop", "90°, no weights")


def _draw(cases, columns, window, path):
    rows = -(-len(cases) // columns)
    figure = Figure((columns * _PANEL_INCHES, rows * (_PANEL_INCHES + 0.25)), layout="constrained")
    black, white = (share * MATERIAL_PER_MM for share in window)
    for number, case in enumerate(cases, 1):
        axes = figure.add_subplot(rows, columns, number)
        axes.imshow(case.picture, cmap="gray", vmin=black, vmax=white, origin="lower", interpolation="nearest")
        axes.set_title(case.name, fontsize=7.5)
        axes.set_axis_off()
    figure.savefig(path, dpi=100)
    with Image.open(path) as image:
        small = image.convert("L").quantize(64)
    small.save(path, optimize=True)


def _table(cases):
    heads = ["Case", *cases[0].figures, "SNR in the thesis"]
    rows = [[case.name, *case.figures.values(), _THESIS_SNR.get(case.name, "")] for case in cases if case.figures]
    return "".join(f"| {' | '.join(row)} |\n" for row in [heads, ["---"] * len(heads), *rows])


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.thesis", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=_EXPERIMENTS, default=list(_EXPERIMENTS))
    page = _DOCS / "thesis.md"
    for name in parser.parse_args().only:
        experiment, columns, window = _EXPERIMENTS[name]
        started = time.process_time()
        cases = list(experiment())
        picture = f"images/thesis-{name}.png"
        table = _table([case for case in cases if case.name in (*_THESIS_SNR, *_ALSO_SHOWN)])
        _draw(cases, columns, window, _DOCS / picture)
        print(f"{name}, {time.process_time() - started:.0f} s of CPU\n{_table(cases)}", flush=True)
        below_picture = rf"(\({re.escape(picture)}\)\n\n)(\|.*\n)*"
        text, found = re.subn(below_picture, rf"\1{table}", page.read_text(encoding="utf-8"))
        if not found:
            parser.exit(1, f"{page} does not show {picture}, so the table has no place. Add the picture.\n")
        page.write_text(text, encoding="utf-8", newline="\n")


if __name__ == "__main__":
    main()
