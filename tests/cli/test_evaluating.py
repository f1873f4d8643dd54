import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from typer.testing import CliRunner

from laminoscan.cli.app import app
from laminoscan.errors import InputError
from laminoscan.geometry.scanners.technique import technique_of
from laminoscan.io.volume_file import read_volume
from laminoscan.pipeline.run import inspect_scan
from laminoscan.pipeline.shadows import shadows_of
from laminoscan.pipeline.sweep import sweep
from laminoscan.recipe.model import Letterhead
from laminoscan.registration.scanner_parameters import OFFSET_U
from laminoscan.results.before_after import compare
from laminoscan.results.content import describe
from laminoscan.results.decisions import read_decisions
from laminoscan.results.report import read_report
from laminoscan.results.wording import SENTENCES
from tests.results.conftest import inspected  # noqa: F401

WHO = "--name", "Ana", "--reason", "for the <b>record"
VENDORS = Path(__file__).parents[3] / "shared/data/vendors"


def call(*words):
    done = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


@pytest.fixture(scope="module")
def results(tmp_path_factory, small_loaded, small_scan, sound_scan):
    letterhead = Letterhead(material="AlSi9", voltage_kv=120, field=[{"name": "Heat", "value": "<i>77"}])
    loaded = replace(small_loaded, recipe=small_loaded.recipe.model_copy(update={"report": letterhead}))
    folder = tmp_path_factory.mktemp("results")
    return [inspect_scan(loaded, scan, folder).folder for scan in (small_scan, sound_scan)]


def test_measurements_agree_with_the_volume_and_reach_the_report(tmp_path, results):
    result = shutil.copytree(results[0], tmp_path / "porous")
    values = read_volume(result / "volume.h5").values
    line = "--from-mm", -0.9, -0.8, 0.2, "--to-mm", 2.9, -0.8, 0.2
    assert call("measure", result, "distance", *line, "--keep", *WHO) == "distance: 3.80 mm\n"
    profile = json.loads(call("measure", result, "profile", *line, "--json", "--keep", *WHO))["profile_per_mm"]
    assert profile == pytest.approx(values[8, 13, 15:35], rel=1e-3, abs=1e-6)
    box = "--from-mm", -0.9, 2, 0.2, "--to-mm", -2.9, 0, -0.4
    found, own = json.loads(call("measure", result, "region", *box, "--json", "--keep", *WHO)), values[5:9, 17:28, 5:16]
    assert list(found["statistics"].values()) == pytest.approx(
        [own.size, own.mean(), own.std(), own.min(), own.max()], 1e-4
    )
    call("measure", result, "snapshot", *box, "--slab", 5, "--blend", "least", "--along", "top", "--keep", *WHO)
    call("withdraw", result, "M1", *WHO)
    call("sign", result, "reject", *WHO, "--level", "RT 2", "--certificate", "4711")
    call("export", result, "--out", tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text("utf-8")
    for text in "M2, profile", "M3, region: mean 0.07", "least of 5, along the top face", "M1 withdrawn":
        assert text in page
    for text in "Ana, RT 2, certificate 4711", "AlSi9", "120 kV", "&lt;i&gt;77", "Ø ≤ 0.8 mm", "rounded":
        assert text in page
    assert "M1, distance" not in page
    assert "<b>record" not in page
    assert "M4             snapshot" in call("show", result)
    for words, cause in [
        (("measure", result, "distance", "--from-mm", 0, 0, 9, "--to-mm", 0, 0, 0), "outside the volume"),
        (("measure", result, "region", "--from-mm", 0, 0, "nan", "--to-mm", 0, 0, 0), "outside the volume"),
        (("measure", result, "distance", *line, "--keep"), "needs a name"),
        (("withdraw", result, "1", *WHO), "keeps no M1"),
    ]:
        with pytest.raises(InputError, match=cause):
            call(*words)


def test_a_repair_is_compared_and_kept_without_the_earlier_result(tmp_path, results):
    before, after = (shutil.copytree(each, tmp_path / each.name) for each in results)
    assert "1 new" in call("before-after", after, before)
    assert "porous (reject) to sound (accept): 1 gone" in call("before-after", before, after, "--keep", *WHO)
    shutil.rmtree(before)
    content = describe(read_report(after), read_volume(after / "volume.h5"), read_decisions(after))
    assert content.findings[-1].blocks[-1].title == "Pore: gone"


def test_a_moved_part_is_matched_and_only_what_could_show_is_gone(inspected):  # noqa: F811
    places = np.array([(5, 30, 12), (9, 8, 40), (5, 10, 5), (8, 20, 30), (8, 5, 57)])
    before, after = inspected(places)[0], inspected([*(places[1:4] + np.array([0, 4, 9])), (3, 35, 40)])[0]
    found = compare(before, after)
    assert found.shift_mm == pytest.approx((0.9, 0.4, 0))
    assert found.summary == "1 new, 1 not seen again, 3 unchanged, 1 gone"
    assert "gone" not in compare(before, after.model_copy(update={"evaluable": False})).summary
    assert compare(*(inspected([])[0] for _ in "ab")).changes == ()


def test_a_pores_shadow_stands_still_in_its_film(tmp_path, results):
    report = read_report(results[0])
    shadows = shadows_of(results[0], report, report.defects[0])
    for index in 0, 5, 14:
        rows, columns = np.nonzero(shadows.picture(index, 64).max(2) < 30)
        assert (np.median(rows), np.median(columns)) == pytest.approx((32, 32), abs=2)
    call("shadow", results[0], 1, "--out", tmp_path / "s.gif")
    assert Image.open(tmp_path / "s.gif").n_frames == 24


def test_a_sweep_is_sharpest_at_the_true_offset(tmp_path, small_loaded, small_recipe, small_scan):
    found = sweep(small_loaded.with_trajectory(OFFSET_U.set_to(small_loaded.trajectory, 4)), small_scan)
    depths = found.layers[:, :, 8:-8, 8:-8].reshape(9, -1)
    assert found.values[np.quantile(depths, 0.002, axis=1).argmin()] == 0
    call("sweep", small_recipe, small_scan, "--of", "tilt", "--out", tmp_path / "s.png")
    assert Image.open(tmp_path / "s.png").width > 1200


def test_advice_stays_off_the_first_page(tmp_path, small_loaded, sound_scan):
    done = inspect_scan(small_loaded, sound_scan, tmp_path)
    content = describe(done.report, read_volume(done.folder / "volume.h5"))
    assert "focal_spot_mm" not in repr([content.banners, content.findings])
    assert "focal_spot_mm" in repr(content.records[0])
    assert not [text for text in SENTENCES.values() if "under [" in text.partition("|")[0]]


@pytest.mark.skipif(not VENDORS.exists(), reason="the scanners' files are not here")
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("nikon/axitom_settings.xtekct", {"voltage_kv": 160, "filter": "0.25 mm Copper"}),
        ("waygate/made_up.pca", {"voltage_kv": 160, "current_ma": 0.2, "filter": "0.5Cu"}),
        ("bruker/made_up.log", {"voltage_kv": 90, "equipment": "SkyScan2214"}),
        ("diondo/scan_param.xml", {"voltage_kv": 290, "current_ma": 0.07, "exposure_s": 0.33}),
        ("rx/geom.csv", {"voltage_kv": 160, "current_ma": 0.199}),
    ],
)
def test_the_exposure_is_read_from_the_scanners_file(name, expected):
    assert technique_of(VENDORS / name).items() >= expected.items()
