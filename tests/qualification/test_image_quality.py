"""Test pieces under a Gaussian blur of known width, drawn on fine pixels."""

import json
import math
import shutil
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from scipy import ndimage
from typer.testing import CliRunner

from laminoscan.cli.app import app
from laminoscan.errors import InputError
from laminoscan.geometry import View
from laminoscan.pipeline.run import inspect_scan
from laminoscan.pipeline.verify import verify_result
from laminoscan.qualification.image_quality import DUPLEX_MM, measure_quality
from laminoscan.recipe import load_recipe
from laminoscan.results.system_checks import checks_of, exceeded, folder_of, record_check
from laminoscan.simulation import Ellipsoid
from laminoscan.simulation.solids import line_integrals

FINE, PHOTONS, PIXEL_MM = 4, 20_000, 0.2


def rig(folder, motion='kind = "swing"', views=8, side=128, offset_px=0):
    (folder / "rig.toml").write_text(
        f"format = 1\n{motion}\nsource_object_mm = 100\nsource_detector_mm = 400\nviews = {views}\nstep_deg = 45\n"
        f"[detector]\ncolumns = {side}\nrows = 128\npixel_mm = {PIXEL_MM}\noffset_px = [{offset_px}, 0]\n"
    )
    (folder / "r.toml").write_text(
        'format = 1\nname = "r"\ngeometry = "rig.toml"\n[volume]\nsize_mm = [2, 2, 2]\nvoxel_mm = 0.1\n'
    )
    return load_recipe(folder / "r.toml")


def expose(folder, shares, blur_px):
    random = np.random.default_rng(0)
    folder.mkdir()
    for index, share in enumerate(shares):
        blurred = ndimage.gaussian_filter(share, blur_px * FINE, mode="nearest")
        image = random.poisson(PHOTONS * blurred.reshape(128, FINE, -1, FINE).mean((1, 3)))
        flat = np.full(image.shape, PHOTONS)
        image[5, 7] = flat[5, 7] = image[100, 20] = 0
        image[120, 90] = flat[120, 90] = 2 * PHOTONS
        tifffile.imwrite(folder / f"view_{index}.tif", image.astype(np.uint16))
    tifffile.imwrite(folder / "flat.tif", flat.astype(np.uint16))
    return folder


def turned(columns, turn_deg):
    """Each fine pixel's place at the part, in mm."""
    y, x = (np.indices((128 * FINE, columns * FINE)) - np.array([128, columns])[:, None, None] * FINE / 2) / FINE
    return (x + 1j * y) * np.exp(-1j * math.radians(turn_deg)) * PIXEL_MM / 4


def ball_scan(folder, loaded, blur_px, diameter_mm=2.0):
    ball = [Ellipsoid((0.6, -0.3, 0.4), (diameter_mm,) * 3, 1.2)]
    views = (View(v.source, v.centre, v.u / FINE, v.v / FINE, 128 * FINE, 128 * FINE) for v in loaded.geometry)
    integrals = [line_integrals(ball, view, 1) for view in views]
    return expose(folder, [(np.exp(-each) + np.exp(-0.5 * each)) / 2 for each in integrals], blur_px)


def resolution_mm(blur_px):
    return 1.43 * math.hypot(blur_px, 12**-0.5) * PIXEL_MM / 4


@pytest.mark.parametrize(("motion", "blur_px"), [('kind = "swing"', 0.6), ('kind = "clara"\ntilt_deg = 40', 1.8)])
def test_a_ball_gives_every_figure(tmp_path, motion, blur_px):
    scan = ball_scan(tmp_path / "ball", rig(tmp_path, motion, offset_px=1.5), blur_px, 2.03)
    found = measure_quality(rig(tmp_path, motion), scan, "ball", 2.0)
    assert found["resolution_mm"] == pytest.approx(resolution_mm(blur_px), rel=0.06)
    assert found["normalised_snr"] == pytest.approx(PHOTONS**0.5 * 0.0886 / (4 * resolution_mm(blur_px)), rel=0.1)
    assert found["axis_offset_px"] == pytest.approx(1.5, abs=0.1)
    assert found["scale_error_percent"] == pytest.approx(1.5, abs=0.3)
    assert found["bad_pixels"] == 3


@pytest.mark.parametrize(("blur_px", "turn_deg"), [(0.5, 4), (1.2, 93), (2.5, 215)])
def test_an_edge_gives_the_blur(tmp_path, blur_px, turn_deg):
    at = turned(128, turn_deg)
    foil = (at.real > 0.2) & (abs(at.imag) < 2.4)
    scan = expose(tmp_path / "edge", [1 - 0.5 * foil], blur_px)
    found = measure_quality(rig(tmp_path, views=1), scan, "edge")
    assert found["resolution_mm"] == pytest.approx(resolution_mm(blur_px), rel=0.05)


@pytest.mark.parametrize(("blur_px", "turn_deg"), [(0.9, 3), (1.5, 178), (2.6, -2)])
def test_a_duplex_wire_agrees_with_the_edge(tmp_path, blur_px, turn_deg):
    at, chords_mm = turned(600, turn_deg), 0
    for middle_mm, wire_mm in zip(np.arange(-12, 13, 2.6), DUPLEX_MM[3:], strict=False):
        chords_mm += 2 * np.sqrt((wire_mm**2 / 4 - (abs(at.real - middle_mm) - wire_mm) ** 2).clip(0))
    scan = expose(tmp_path / "wires", [np.exp(-12 * chords_mm * (abs(at.imag) < 2))], blur_px)
    found = measure_quality(rig(tmp_path, views=1, side=600), scan, "duplex-wire")
    assert found["resolution_mm"] == pytest.approx(resolution_mm(blur_px), rel=0.1)
    assert found["bad_pixels"] == 3


@pytest.mark.parametrize("piece", ["ball", "edge", "duplex-wire"])
def test_an_ordinary_part_is_no_test_piece(small_loaded, sound_scan, piece):
    with pytest.raises(InputError, match=r"shows (no|something)"):
        measure_quality(small_loaded, sound_scan, piece)


def test_the_command_keeps_charts_and_fails_a_drift(tmp_path):
    loaded = rig(tmp_path)
    for name, blur_px, status in ("new", 0.7, 0), ("worn", 1.2, 3):
        scan, page = ball_scan(tmp_path / name, loaded, blur_px), tmp_path / f"{name}.html"
        words = ["system-check", loaded.path, scan, "--scanner", "<b>CL 1", "--ball-mm", "2", "--out", page]
        done = CliRunner().invoke(app, list(map(str, words)))
        assert done.exit_code == status, done.output
    assert "OUTSIDE its limits in basic spatial resolution, normalised SNR" in done.stdout
    assert page.read_text("utf-8").count("<svg") == 5
    assert "<b>" not in page.read_text("utf-8")
    done = CliRunner().invoke(app, ["system-check", "--scanner", "<B>cl  1", "--iqi", "D11", "--json"])
    assert [each["resolution_mm"] for each in json.loads(done.stdout)["checks"]][2:] == [0.08]


def test_stated_limits_last_and_a_damaged_check_is_refused():
    record_check("a", {"bad_pixels": 4}, {"bad_pixels": 5})
    record_check("a", {"bad_pixels": 6}, {})
    record_check("a", {"iqi": "W13"}, {})
    assert list(exceeded(checks_of("a"))) == ["bad_pixels"]
    (folder_of("a") / "000002.json").write_text("{")
    with pytest.raises(InputError, match=r"000002\.json"):
        checks_of("a")


def test_a_run_claims_no_more_than_its_scanner_showed(tmp_path, small_loaded, sound_scan):
    report = small_loaded.recipe.report.model_copy(update={"equipment": "CL 1"})
    loaded = replace(small_loaded, recipe=small_loaded.recipe.model_copy(update={"report": report}))
    unchecked = inspect_scan(loaded, sound_scan, tmp_path).report
    record_check("CL 1", {"resolution_mm": 0.3, "magnification": 4, "scale_error_percent": 0.2}, {})
    checked = inspect_scan(loaded, sound_scan, tmp_path).report
    assert checked.sharpness.unsharpness_mm == pytest.approx(0.3 / 1.43 * 2.355, rel=0.01)
    assert checked.smallest_visible_mm > unchecked.smallest_visible_mm
    record_check("CL 1", {"scale_error_percent": -3}, {})
    failed = inspect_scan(loaded, sound_scan, tmp_path)
    assert (unchecked.verdict, failed.report.verdict_word) == ("accept", "not evaluable")
    assert "outside its limits in scale error" in failed.report.reasons[0]
    shutil.rmtree(folder_of("CL 1"))
    assert verify_result(failed.folder, repeat=True).bit_identical
