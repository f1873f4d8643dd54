import numpy as np
import pytest

from laminoscan._core.progress import ignore_progress
from laminoscan.geometry import Clara, Detector, Geometry, Grid
from laminoscan.geometry.part import PartSettings
from laminoscan.projector.cpu import CpuProjector
from laminoscan.projector.rays import Rays, read_merged, read_projections
from laminoscan.reconstruction.pace import MOST_BLUR_VOXELS, Pace, pace_for
from laminoscan.reconstruction.settings import ReconstructionSettings
from laminoscan.simulation import Box, Ellipsoid
from tests.rigs import views_of
from tests.steps import reconstruct

GRID, PART = Grid((16, 40, 40), (0.1, 0.1, 0.1)), PartSettings(thickness_mm=1.6)
SOLIDS = Box((0, 0, 0), (90, 90, 1.6), 0.3), Ellipsoid((0.55, -0.35, 0.45), (0.5, 0.5, 0.5), -0.3)


def clara(views):
    detector = Detector(columns=64, rows=64, pixel_mm=0.4)
    distances = {"source_object_mm": 100, "source_detector_mm": 400}
    return Clara(**distances, detector=detector, tilt_deg=45, views=views, step_deg=360 / views).geometry()


def pace(geometry, grid=GRID, part=PART, **settings):
    return pace_for(geometry, grid, ReconstructionSettings(**settings).resolved(part))


def test_the_blur_is_the_shift_of_a_face_between_neighbours():
    found = pace(clara(360))
    # Half the depth, times the tilt's tangent, times half the step.
    assert found == Pace(2, 4, pytest.approx(8 * np.radians(0.5), rel=0.06))


@pytest.mark.parametrize("slices", [20, 60, 110, 130, 400])
def test_no_depth_is_blurred_beyond_the_limit(slices):
    found = pace(clara(360), Grid((slices, 40, 40), GRID.voxel_mm))
    assert found.blur_voxels <= MOST_BLUR_VOXELS
    assert found.merged == (2 if slices / 2 * np.radians(0.5) < 0.47 else 1)


@pytest.mark.parametrize("named", [{"iterations": 3}, {"relaxation": 0.6}, {"filter": {"every_views": 20}}])
def test_a_recipe_that_names_its_schedule_gets_it(named):
    assert pace(clara(360), **named) == Pace()


def test_few_views_and_two_levels_go_through_all_views_each_time():
    assert pace(clara(120)) == Pace()
    assert pace(clara(360), part=PartSettings(thickness_mm=1.6, single_material=True)).rounds == 1


@pytest.mark.parametrize("change", ["shuffled", "jump", "shifted detector"])
def test_neighbours_that_differ_are_not_merged(change):
    vectors = clara(360).vectors.copy()
    if change == "shuffled":
        np.random.default_rng(0).shuffle(vectors)
    elif change == "jump":
        vectors[101:] = np.roll(vectors[101:], 90, axis=0)
    else:
        vectors[1::2, 3:6] += 20 * vectors[1::2, 6:9]
    assert pace(Geometry(vectors, rows=64, columns=64)).merged == 1


def test_merged_views_are_the_mean_views_own():
    geometry = clara(257)
    projector = CpuProjector(merged := geometry.merged(2), GRID)
    ours = read_merged(views_of(SOLIDS, geometry), geometry, 2, projector, ignore_progress)
    direct = read_projections(views_of(SOLIDS, merged), projector, ignore_progress)
    assert len(ours) == 129
    errors = np.concatenate([(a - b).ravel() for a, b in zip(ours, direct, strict=True)])
    assert np.isfinite(errors).sum() > 0.97 * sum(np.isfinite(each).sum() for each in direct)
    assert np.sqrt(np.nanmean(errors**2)) < 1e-3


def test_each_view_is_used_and_a_pore_shows_as_well(monkeypatch):
    geometry, used, correct = clara(360), [], Rays.to_corrections
    projections = views_of(SOLIDS, geometry, photons=5000)
    slow = reconstruct(projections, geometry, GRID, part=PART, for_inspection=True)
    monkeypatch.setattr(Rays, "to_corrections", lambda self, *given: used.append(self) or correct(self, *given))
    fast = reconstruct(projections, geometry, GRID, part=PART, for_inspection=True, pace=pace(geometry))
    assert {*fast.measured.rays} <= {*used}
    assert "Averaged views 2 at a time" in fast.notes[-1]

    def contrast_and_noise(done):
        sound = done.volume.values[4:12, 22:34, 6:18]
        return sound.mean() - done.volume.values[11:14, 15:18, 24:27].mean(), sound.std()

    (contrast, noise), (slow_contrast, slow_noise) = contrast_and_noise(fast), contrast_and_noise(slow)
    assert contrast > 0.9 * slow_contrast
    assert contrast / noise > slow_contrast / slow_noise
