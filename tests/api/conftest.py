import numpy as np
import pytest
import tifffile


@pytest.fixture(scope="session")
def images(small_scan):
    """The counts, flats and darks of `small_scan`, read-only so that a write to an input fails."""
    stacks = [
        np.array([tifffile.imread(path) for path in sorted(small_scan.glob(f"{name}*.tif"))])
        for name in ("view", "flat", "dark")
    ]
    for stack in stacks:
        stack.flags.writeable = False
    return stacks


@pytest.fixture(scope="session")
def integrals(images):
    counts, flats, darks = images
    values = -np.log((counts - darks.mean(axis=0)) / (flats.mean(axis=0) - darks.mean(axis=0)))
    values.flags.writeable = False
    return values
