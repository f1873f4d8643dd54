"""The folder that a simulated scanner leaves."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import tifffile
from numpy.typing import NDArray

from laminoscan.errors import InputError
from laminoscan.ground.progress import OnProgress, Progress
from laminoscan.ground.threads import in_threads, thread_count


def check_unused(folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder}: is there already. Give a new folder for the simulated scan.")


def write_images(
    folder: Path,
    counts: dict[str, int],
    expose: Callable[[int, str, int], NDArray[np.uint16]],
    on_progress: OnProgress,
) -> None:
    """Write `counts[kind]` TIFF files of each kind, on all threads.

    `expose(number, kind, index)` gives one (rows, columns) image; `number` runs through all kinds, `index` through one.
    """
    images = [(kind, index) for kind, count in counts.items() for index in range(count)]

    def write(number: int) -> None:
        kind, index = images[number]
        tifffile.imwrite(folder / f"{kind}_{index:04d}.tif", expose(number, kind, index))

    batch = 2 * thread_count()
    for start in range(0, len(images), batch):
        numbers = range(start, min(start + batch, len(images)))
        in_threads(write, numbers)
        on_progress(Progress("Simulating", numbers.stop, len(images)))
