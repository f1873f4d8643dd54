"""Blurred scans, and flats of another beam, from the counts to the verdict."""

import struct
from itertools import product

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import laminoscan
from laminoscan.detection.ellipsoids.fitting import Prior
from laminoscan.detection.ellipsoids.outlines import Outline
from laminoscan.detection.ellipsoids.patches import fixed_noise_share
from laminoscan.geometry import Clara, Detector, Swing
from laminoscan.prepared_scan import PreparedScan
from laminoscan.simulation import Box, Ellipsoid, line_integrals

MU = 0.075
PANEL = Detector(columns=112, rows=112, pixel_mm=0.4)  # 0.1 mm at the part
FWHM_MM_PER_PX = 0.2355
SIZE = {"kind": "pore", "measure": "diameter_mm", "max": 0.6}
COUNT = {"kind": "pore", "measure": "count", "max": 4}


def clara(source_mm):
    distances = {"source_object_mm": source_mm, "source_detector_mm": 4 * source_mm}
    return Clara(**distances, detector=PANEL, views=36, tilt_deg=45, step_deg=10).geometry()


NEAR, FAR = clara(120), clara(20_000)
SWING = Swing(source_object_mm=120, source_detector_mm=480, detector=PANEL, views=31, start_deg=-45, step_deg=3)


def pores(diameter_mm, count=6):
    places = [(x, y, 0.1 * x) for y in (-2, 2) for x in (-2.2, 0.2, 2)]
    return [Ellipsoid(place, (diameter_mm,) * 3, -MU) for place in places[:count]]


def soft(centre_mm, sigmas_mm, peak):
    """A Gaussian lack of material, as nested ellipsoids."""
    sizes = 2 * np.sqrt(-2 * np.log((np.arange(10) + 0.5) / 10))
    return [Ellipsoid(centre_mm, tuple(size * np.array(sigmas_mm)), -MU * peak / 10) for size in sizes]


def inspected(solids, geometry=NEAR, *, model=None, blur_px=0.3, flat=1.0, flats=16, rule=SIZE, **detection):
    rng, plate = np.random.default_rng(0), Box((0, 0, 0), (5, 6, 1.8) if model else (500, 500, 2), MU)
    shares = np.exp(-np.array([line_integrals([plate, *solids], view) for view in geometry]))
    counts = rng.poisson(20_000 * gaussian_filter(shares, blur_px, axes=(1, 2), mode="nearest")).astype("f4")
    beam = rng.poisson(20_000 * flat, (flats, *shares.shape[1:])).astype("f4")
    return laminoscan.inspect(
        counts,
        geometry.vectors,
        flats=beam,
        volume={"size_mm": (8, 8, 2), "voxel_mm": 0.1},
        part={"model": model} if model else {"thickness_mm": 2},
        scan={"corrections": {"drift": False}},
        detection={"min_diameter_mm": 0.3} | detection,
        rule=[rule],
    )[1]


def codes(report):
    return [flag.code for flag in report.flags]


def assert_sized(report, diameter_mm, count, within_mm):
    listed = [each for each in report.defects if each.kind == "pore"]
    assert len(listed) == count
    for found in listed:
        assert abs(found.diameter_mm - diameter_mm) <= found.diameter_uncertainty_mm < within_mm


def test_pores_that_blur_takes_under_the_contrast_floor_are_listed_and_measure_it():
    report = inspected(pores(0.36), blur_px=2.6, rule=COUNT)
    assert_sized(report, 0.36, 6, 0.05)
    assert report.sharpness.measured
    assert report.sharpness.unsharpness_mm == pytest.approx(2.6 * FWHM_MM_PER_PX, rel=0.15)
    assert (report.verdict, codes(report)) == ("reject", ["unsharp"])


def test_a_blurred_scan_of_a_good_part_is_not_evaluable_and_blames_the_blur():
    report = inspected(pores(0.45, 2), blur_px=2.6, rule=COUNT)
    assert (report.verdict, report.evaluable, codes(report)) == ("review", False, ["unsharp"])
    assert "too blurred: with a measured unsharpness" in report.reasons[0]


def test_a_detectors_usual_blur_leaves_the_claim_and_its_pores_show():
    claim_mm = inspected([]).smallest_visible_mm
    usual = inspected(pores(claim_mm), blur_px=0.6, min_diameter_mm=0.2, detector_unsharpness_mm=0.55)
    assert len(usual.defects) == 6
    assert usual.smallest_visible_mm < 1.1 * claim_mm


def test_without_detail_the_sharpness_is_assumed_and_the_grounds_say_so():
    report = inspected([])
    assert (report.verdict, report.sharpness.measured, report.sharpness.assumed_from) == ("accept", False, "pixels")
    assert any("is assumed, from the pixels alone" in reason for reason in report.reasons)


def test_the_size_claimed_from_the_recipes_focal_spot_and_detector_shows():
    # At the part, three quarters of the spot and a quarter of the detector's blur: 0.3 and 0.4 mm.
    stated = {"focal_spot_mm": 0.4, "detector_unsharpness_mm": 1.6}
    sound = inspected([], blur_px=0.5 / FWHM_MM_PER_PX, rule=COUNT, **stated)
    assert sound.sharpness.unsharpness_mm == pytest.approx(0.5, abs=0.01)
    assert (sound.sharpness.assumed_from, codes(sound)) == ("recipe", ["unsharp"])
    claimed_mm = sound.smallest_visible_mm
    assert_sized(inspected(pores(claimed_mm), blur_px=0.5 / FWHM_MM_PER_PX), claimed_mm, 6, 0.05)


@pytest.mark.parametrize(
    "solids",
    [
        soft((1, 1, 0), (0.3, 0.3, 0.05), 1),
        soft((1, 1, 0), (0.5, 0.5, 0.35), 0.15),
        soft((1, 1, 1), (0.3, 0.3, 0.03), 0.5) + soft((-2, 1, -1), (0.3, 0.3, 0.03), 0.5),
        soft((1, 1, 0), (0.3, 0.3, 0.3), 0.2) + pores(0.4, 1),
    ],
    ids=["tapering gap", "cloud", "dents", "small cloud and a sharp pore"],
)
def test_a_soft_flaw_is_not_taken_for_blur(solids):
    report = inspected(solids, rule=COUNT)
    assert report.verdict == "accept"
    assert report.sharpness.unsharpness_mm < FWHM_MM_PER_PX


@pytest.mark.parametrize("blur_px", [0.3, 1.6])
def test_a_models_edges_measure_the_blur_and_leave_a_pore_its_size(tmp_path, blur_px):
    corners = np.array(list(product((-2.5, 2.5), (-3, 3), (-0.9, 0.9))))
    quads = (0, 1, 3, 2), (4, 6, 7, 5), (0, 4, 5, 1), (2, 3, 7, 6), (0, 2, 6, 4), (1, 5, 7, 3)
    faces = [face for a, b, c, d in quads for face in ((a, b, c), (a, c, d))]
    triangles = b"".join(struct.pack("<12fH", 0, 0, 0, *corners[list(face)].ravel(), 0) for face in faces)
    (model := tmp_path / "block.stl").write_bytes(bytes(80) + struct.pack("<I", len(faces)) + triangles)
    sound = inspected([], model=model, blur_px=blur_px, rule=COUNT)
    if blur_px < 1:
        assert sound.verdict == "accept"
    else:
        assert sound.sharpness.unsharpness_mm == pytest.approx(blur_px * FWHM_MM_PER_PX, rel=0.1)
        assert "unsharp" in codes(sound)
    assert_sized(inspected([Ellipsoid((1.2, 0, 0), (0.45,) * 3, -MU)], model=model, blur_px=blur_px), 0.45, 1, 0.05)


@pytest.mark.parametrize("flat", [0.85, 1.1, 2])
def test_outlines_size_the_pores_where_nothing_else_tells_the_flats_level(flat):
    report = inspected(pores(0.5, 2), FAR, flat=flat)
    assert_sized(report, 0.5, 2, 0.04)
    assert report.verdict != "reject"
    assert ("pores-too-deep" in codes(report)) == (flat < 1)


@pytest.mark.parametrize("diameter_mm", [0.33, 0.63])
def test_a_lone_pores_bound_holds_its_size_under_brighter_flats(diameter_mm):
    assert_sized(inspected(pores(diameter_mm, 1), FAR, flat=1.1), diameter_mm, 1, 0.1)


def test_a_plates_slope_gives_the_contrast_and_the_claim():
    geometry = SWING.geometry()
    assert_sized(inspected(pores(0.35, 1), geometry, flat=1.1), 0.35, 1, 0.03)
    assert "low-contrast" in codes(inspected([], geometry, flat=2))


def test_fewer_flats_widen_the_bound_on_a_pore_whose_shadow_stands_still():
    still = [Ellipsoid((0, 0, 0), (0.5,) * 3, -MU)]
    many, one = (inspected(still, SWING.geometry(), flats=count).defects[0] for count in (16, 1))
    assert one.diameter_uncertainty_mm > 1.4 * many.diameter_uncertainty_mm


@pytest.mark.parametrize("share", [0.15, 0.5])
def test_without_flats_the_noise_that_all_projections_share_is_measured(share):
    rng = np.random.default_rng(0)
    noise = rng.normal(0, share**0.5, (112, 112)) + rng.normal(0, 1, (36, 112, 112))
    assert fixed_noise_share(PreparedScan(noise.astype("f4"), NEAR)) == pytest.approx(share, abs=0.08)


@pytest.mark.parametrize(("stretch", "fill", "is_dent"), [(7, 0.1, True), (7, 0.9, False), (1.3, 0.1, False)])
def test_only_a_spot_that_is_both_flat_and_shallow_tells_nothing_of_the_blur(stretch, fill, is_dent):
    outline = Outline(np.array([4, np.log(fill)]), np.eye(2), 1, 4, 0.2, stretch)
    assert outline.is_dent(Prior(0, 0.05)) == is_dent
