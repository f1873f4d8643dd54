import shutil

import numpy as np
import pytest
import tifffile

from laminoscan._core import memo
from laminoscan.io.images import ImageReader
from laminoscan.pipeline.prepare import open_corrected
from laminoscan.preprocessing.ahead import ReadAhead
from laminoscan.preprocessing.flat_field import FlatField


@pytest.fixture
def arrived(monkeypatch, tmp_path, small_loaded, scan_copy):
    """Reads ahead while the last eight projections are missing, then completes the scan."""
    monkeypatch.setattr(memo, "_SETTLED_S", -1)
    views = small_loaded.open_scan(scan_copy).images

    def arrive(room_bytes=10**9):
        late, ahead = [shutil.move(file, tmp_path) for file in views[-8:]], ReadAhead(room_bytes)
        while ahead.read_on(scan_copy, small_loaded.recipe.scan, small_loaded.geometry):
            pass
        for file in late:
            shutil.move(file, scan_copy)
        return ahead, views

    return arrive


def read_again(monkeypatch, loaded, path, ahead):
    """The images that a run reads from their files. What it gets must be what it would without `ahead`."""
    plain, scan, names = open_corrected(loaded, path), ahead.given_to(loaded.open_scan(path, binned=False)), set()
    assert all(map(np.array_equal, plain, open_corrected(loaded, path, ahead)))
    read = ImageReader.read
    monkeypatch.setattr(ImageReader, "read", lambda self, image: names.add(image) or read(self, image))
    list(scan)
    return names


def test_only_the_late_projections_are_read_after_the_last(monkeypatch, arrived, small_loaded, scan_copy):
    ahead, views = arrived()
    assert read_again(monkeypatch, small_loaded, scan_copy, ahead) == {*views[-9:]}


def test_it_keeps_within_its_room(monkeypatch, arrived, small_loaded, scan_copy):
    ahead, views = arrived(5 * 4 * np.prod(small_loaded.geometry.detector_shape))
    assert read_again(monkeypatch, small_loaded, scan_copy, ahead) == {*views[5:]}


def test_a_projection_that_was_written_again_is_read_again(monkeypatch, arrived, small_loaded, scan_copy):
    ahead, views = arrived()
    image = tifffile.imread(views[3])
    views[3].unlink()
    tifffile.imwrite(views[3], image - 20, description="again")
    assert read_again(monkeypatch, small_loaded, scan_copy, ahead) == {views[3], *views[-9:]}


def test_another_flat_voids_all(monkeypatch, arrived, small_loaded, scan_copy):
    ahead, views = arrived()
    flat = max(scan_copy.glob("flat*"))
    tifffile.imwrite(flat, tifffile.imread(flat) - 20)
    assert read_again(monkeypatch, small_loaded, scan_copy, ahead) == {*views}


@pytest.mark.parametrize("beam", [1e-6, 1.0, 60_000.0, 1e12])
def test_line_integrals_are_logarithms_to_the_last_digits(beam):
    pixels = (beam * np.geomspace(2e-6, 50, 40_000)).astype("f4").reshape(100, -1)
    pixels[0, :3] = np.nan, beam, np.inf
    found = FlatField(np.zeros_like(pixels), np.full_like(pixels, beam), beam, 0, "", ()).line_integrals(pixels)
    exact = np.log(np.float32(beam) / np.where(np.isinf(pixels), np.nan, pixels).astype("f8"))
    np.testing.assert_allclose(found, exact, rtol=2e-7, atol=2e-7)
