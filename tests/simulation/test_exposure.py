import numpy as np
import pytest
import tifffile

from laminoscan.errors import InputError
from laminoscan.geometry import Geometry
from laminoscan.simulation import write_scan


@pytest.fixture
def one_view(small_loaded):
    return Geometry(small_loaded.geometry.vectors[:1], rows=64, columns=72)


@pytest.mark.parametrize("photons", [1000, 1e6])
def test_noise_is_poissons_and_no_exposure_saturates(tmp_path, one_view, photons):
    write_scan(tmp_path, [], one_view, photons=photons)
    flats = tifffile.imread(sorted(tmp_path.glob("flat*")))
    signal = flats - tifffile.imread(tmp_path / "dark_0000.tif").mean()
    assert flats.dtype == np.uint16
    assert flats.max() < 65535
    assert (signal / signal.mean(axis=0)).var(axis=0, ddof=1).mean() == pytest.approx(1 / photons, rel=0.05)


def test_the_seed_decides_the_files(tmp_path, one_view):
    first, same, other = (
        (write_scan(tmp_path / name, [], one_view, seed=seed, flats=1) / "view_0000.tif").read_bytes()
        for name, seed in (("a", 1), ("b", 1), ("c", 2))
    )
    assert first == same != other


def test_an_earlier_scan_is_not_overwritten(scan_copy, one_view):
    with pytest.raises(InputError, match="already"):
        write_scan(scan_copy, [], one_view)
