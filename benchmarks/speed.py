"""SART's speed as a share of this machine's limit: one read and one write of the volume for each view."""

import time
from timeit import repeat

import numpy as np

from laminoscan.geometry import Clara, Detector
from laminoscan.ground.threads import split
from laminoscan.reconstruction.filters.settings import FilterSettings
from laminoscan.reconstruction.reconstruct import reconstruct
from laminoscan.reconstruction.settings import ReconstructionSettings
from laminoscan.simulation import Box, line_integrals
from laminoscan.volume import Grid

GRID = Grid((128, 1024, 1024), (0.025, 0.025, 0.025))


def main() -> None:
    detector = Detector(columns=1024, rows=1024, pixel_mm=0.1)
    rig = Clara(source_object_mm=120, source_detector_mm=480, tilt_deg=45, views=24, step_deg=15, detector=detector)
    views = [line_integrals([Box((0, 0, 0), (20, 20, 3), 0.075)], view) for view in rig.geometry()]
    stamps = []
    values = reconstruct(
        views,
        rig.geometry(),
        GRID,
        ReconstructionSettings(filter=FilterSettings(kind="none")),
        on_progress=lambda progress: progress.stage == "Reconstructing" and stamps.append(time.perf_counter()),
    ).volume.values
    view_s = float(np.median(np.diff(stamps)))
    stream_s = min(repeat(lambda: split(lambda a, b: np.add(values[a:b], 1, out=values[a:b]), len(values)), number=1))
    print(f"{values.size / view_s / 1e9:.2f} G voxel updates a second, {stream_s / view_s:.2f} of the memory limit")


if __name__ == "__main__":
    main()
