"""What counts as not inspected: where too few views saw the part, and where pixels measured nothing."""

import numpy as np
import pytest

from laminoscan.detection import region
from laminoscan.geometry import Clara, Detector, Grid, Volume
from laminoscan.geometry.coverage import coverage
from laminoscan.preprocessing.gaps import UnmeasuredShare, find_gaps
from laminoscan.recipe import load_recipe
from tests.steps import flag_codes, judge


def gaps_of(loaded, *unmeasured):
    projection = np.zeros(loaded.geometry.detector_shape, np.float32)
    for pixels in unmeasured:
        projection[pixels] = np.nan
    return find_gaps([projection] * len(loaded.geometry), loaded.geometry, loaded.grid, None)


def sound_part(loaded, gaps):
    values = np.random.default_rng(0).normal(0.075, 0.001, loaded.grid.shape).astype(np.float32)
    return judge(Volume(values, loaded.grid), loaded.geometry, gaps=gaps)


@pytest.mark.parametrize(
    "gap", [np.s_[:0], np.s_[:, 35:37], np.s_[20:24, 20:24], np.s_[:4]], ids=["none", "lines", "off the axis", "rim"]
)
def test_gaps_that_hide_no_place_change_nothing(small_loaded, gap):
    assert gaps_of(small_loaded, gap) == UnmeasuredShare()


def test_a_small_hole_on_the_axis_is_found_in_a_fine_volume():
    (hole,) = gaps_of(load_recipe("aluminium-plate"), np.s_[126:129, 134:137]).flags
    assert [hole.values[f"{axis}_mm"] for axis in "xyz"] == pytest.approx([0, 0, 0], abs=0.3)


def test_a_dead_band_across_the_detector_is_no_collimator(small_loaded):
    assert "unmeasured-pixels" in flag_codes(sound_part(small_loaded, gaps_of(small_loaded, np.s_[:, 33:39])))


def test_a_collimator_adds_to_what_was_not_inspected(small_loaded):
    findings = sound_part(small_loaded, gaps_of(small_loaded, np.s_[:, :26], np.s_[:, 46:]))
    # Beyond 2.8 mm from the axis a place is out of the 4 mm slit in most views: about half of 8 x 7 mm.
    assert 40 < findings.uninspected_percent < 65
    assert flag_codes(findings) == ["uninspected"]


def test_coverage_is_judged_against_the_best_voxel_and_all_views():
    assert region.well_covered(np.array([0, 19, 20, 40], np.uint16), 100).tolist() == [False, False, True, True]
    assert not region.well_covered(np.array([8, 9], np.uint16), 100).any()


def test_coverage_in_slabs_equals_that_of_the_whole(monkeypatch):
    detector = Detector(columns=256, rows=256, pixel_mm=0.4)
    rig = Clara(source_object_mm=120, source_detector_mm=480, tilt_deg=45, views=30, step_deg=12, detector=detector)
    geometry = rig.geometry()
    grid = Grid((23, 50, 41), (1.0, 0.9, 0.8), (3, -2, 1))
    monkeypatch.setattr(region, "_VOXELS_AT_ONCE", 1)
    expected = region.well_covered(coverage(geometry, grid), len(geometry))
    assert 0.1 < expected.mean() < 0.9
    np.testing.assert_array_equal(region.covered_region(geometry, grid, None), expected)
