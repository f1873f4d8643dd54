"""A small plate with one pore, its recipe and its scan. They are made once, so copy before you change them."""

import gc
import os
import shutil

import pytest

GEOMETRY = """\
format = 1
kind = "clara"
source_object_mm = 120
source_detector_mm = 480
tilt_deg = 45
views = 24
step_deg = 15

[detector]
columns = 72
rows = 64
pixel_mm = 0.8
"""

RECIPE = """\
format = 1
name = "Small plate"
geometry = "geometry.toml"

[part]
thickness_mm = 3.0

[volume]
size_mm = [8, 7, 3]
voxel_mm = 0.2

[[rule]]
kind = "pore"
measure = "diameter_mm"
max = 0.8
"""


def pytest_configure():
    gc.set_threshold(200_000)  # as the command does
    os.environ.setdefault("TEXTUAL_ANIMATIONS", "none")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin on the cores of the other test workers


@pytest.fixture(autouse=True)
def _own_state(tmp_path_factory, monkeypatch):
    """No test reads or changes the user's own preferences."""
    monkeypatch.setenv("LAMINOSCAN_STATE", str(tmp_path_factory.mktemp("state")))


@pytest.fixture(scope="session")
def small_recipe(tmp_path_factory):
    """The recipe's path: 24 CLARA views of 64 x 72 pixels, 40 x 35 x 15 voxels, and pores over 0.8 mm reject."""
    folder = tmp_path_factory.mktemp("recipe")
    (folder / "geometry.toml").write_text(GEOMETRY, encoding="utf-8")
    (folder / "recipe.toml").write_text(RECIPE, encoding="utf-8")
    return folder / "recipe.toml"


@pytest.fixture(scope="session")
def small_loaded(small_recipe):
    from laminoscan.recipe import load_recipe

    return load_recipe(small_recipe)


@pytest.fixture(scope="session")
def small_solids():
    """A plate wider than the beam, and a pore of 1.2 mm."""
    from laminoscan.simulation import Box, Ellipsoid

    return Box((0, 0, 0), (60, 60, 3), 0.075), Ellipsoid((1.0, -0.8, 0.2), (1.2, 1.2, 1.2), -0.075)


@pytest.fixture(scope="session")
def small_scan(tmp_path_factory, small_loaded, small_solids):
    """The folder of a scan that the recipe rejects."""
    from laminoscan.simulation import write_scan

    return write_scan(tmp_path_factory.mktemp("scans") / "porous", small_solids, small_loaded.geometry)


@pytest.fixture(scope="session")
def sound_scan(tmp_path_factory, small_loaded, small_solids):
    """The folder of a scan of the plate without its pore."""
    from laminoscan.simulation import write_scan

    return write_scan(tmp_path_factory.mktemp("scans") / "sound", small_solids[:1], small_loaded.geometry, seed=1)


@pytest.fixture
def scan_copy(tmp_path, small_scan):
    """A copy of `small_scan` to change: view_0000.tif to view_0023.tif, 16 flat_*.tif and 4 dark_*.tif."""
    return shutil.copytree(small_scan, tmp_path / small_scan.name)
