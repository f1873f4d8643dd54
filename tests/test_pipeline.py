from dataclasses import replace

import pytest

from laminoscan.errors import Cancelled, InputError
from laminoscan.geometry import Geometry
from laminoscan.ground.library import shipped_recipes
from laminoscan.pipeline import check, inspect_scan
from laminoscan.recipe import load_recipe
from laminoscan.simulation import Box, write_scan
from laminoscan.volume import Grid


def test_a_scan_in_the_wrong_direction_is_never_accepted(small_loaded, small_scan, tmp_path):
    backwards = Geometry(small_loaded.geometry.vectors[::-1], rows=64, columns=72)
    report = inspect_scan(replace(small_loaded, known_geometry=backwards), small_scan, tmp_path).report
    assert report.verdict != "accept"
    assert any("does not fit its geometry" in reason for reason in report.reasons)


@pytest.mark.parametrize("stage", ["Reading views", "Reconstructing", "Writing reports"])
def test_a_cancelled_run_leaves_nothing(small_loaded, small_scan, tmp_path, stage):
    def cancel(progress):
        if progress.stage == stage and progress.done:
            raise Cancelled

    with pytest.raises(Cancelled):
        inspect_scan(small_loaded, small_scan, tmp_path, cancel)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("grid", "words"),
    [
        (Grid((15, 35, 40), (0.2, 0.2, 0.2), (300, 0, 0)), "outside the beam"),
        (Grid((15, 35, 40), (0.2, 0.2, 0.2), (0, 0, 4)), "misses the plate"),
        (Grid((30_000, 70_000, 80_000), (1e-4, 1e-4, 1e-4)), "larger voxel_mm"),
    ],
)
def test_a_hopeless_volume_is_refused_by_name(small_loaded, grid, words):
    with pytest.raises(InputError, match=rf"recipe\.toml: .*{words}"):
        check(replace(small_loaded, grid=grid))


@pytest.mark.parametrize("name", shipped_recipes())
def test_a_shipped_recipe_plans_without_a_warning(name):
    loaded = load_recipe(name)
    notes = check(loaded).notes
    if loaded.recipe.detection.mode == "reference":
        assert ["laminoscan reference" in note for note in notes] == [True]
    else:
        assert notes == ()


def test_views_that_resampling_leaves_noisier_raise_no_doubt(tmp_path):
    loaded = load_recipe("plate-two-arcs")
    scan = write_scan(tmp_path / "sound", [Box((0, 0, 0), (999, 999, 3), 0.075)], loaded.geometry, rays_per_side=1)
    assert inspect_scan(loaded, scan, tmp_path).report.verdict == "accept"
