"""A recipe and a scanner's folder in, a folder of reports out. Writes into the working directory."""

from pathlib import Path

import numpy as np
import tifffile

import laminoscan

Path("rig.toml").write_text(
    """
format = 1
kind = "clara"
source_object_mm = 120
source_detector_mm = 480
tilt_deg = 45
views = 24
step_deg = 15
detector = { columns = 72, rows = 64, pixel_mm = 0.8 }
""",
    encoding="utf-8",
)
Path("plate.toml").write_text(
    """
format = 1
name = "Aluminium plate, 3 mm"
geometry = "rig.toml"
part = { thickness_mm = 3 }
volume = { size_mm = [8, 7, 3], voxel_mm = 0.2 }
rule = [{ kind = "pore", measure = "diameter_mm", max = 1.0 }]
""",
    encoding="utf-8",
)

# In place of a scanner: the counts behind a sound plate, and in the open beam.
source, centre, u, v = laminoscan.load_geometry("rig.toml").vectors.reshape(-1, 4, 1, 1, 3).swapaxes(0, 1)
rays = centre - source + (np.arange(72) - 35.5)[:, None] * u + (np.arange(64) - 31.5)[:, None, None] * v
shares = np.exp(-0.075 * 3 * np.linalg.norm(rays, axis=-1) / rays[..., 2])
scan, random = Path("plate-0001"), np.random.default_rng(0)
scan.mkdir(exist_ok=True)
for name, images in {"view": shares, "flat": np.ones((8, 64, 72))}.items():
    for index, counts in enumerate(random.poisson(50_000 * images)):
        tifffile.imwrite(scan / f"{name}_{index:02}.tif", counts.astype(np.uint16))


def show(progress: laminoscan.Progress) -> None:
    """To stop the run, raise laminoscan.Cancelled here."""
    if progress.done == progress.total:
        print(progress.stage)


recipe = laminoscan.load_recipe("plate.toml")
try:
    folder = laminoscan.run(recipe, scan, out="results", serial="A-0001", on_progress=show)
except laminoscan.InputError as error:
    raise SystemExit(f"Not inspected: {error}") from None
report = laminoscan.read_report(folder)
print(report.verdict, *report.reasons, sep="\n")
print(laminoscan.read_volume(folder), "is in", folder)
