import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest

from laminoscan.errors import InputError
from laminoscan.qualification import specimens
from laminoscan.qualification.planting import Planting, SoundPart
from laminoscan.qualification.sites import SiteLayout, score
from laminoscan.qualification.specimens import SoundScan, specimen_of
from laminoscan.qualification.study import run_study
from laminoscan.recipe import load_recipe
from laminoscan.recipe.studies import Planted, quote, read_study
from tests.qualification.test_study import indication, report_of

PART = """\
format = 1
name = "Bowed plate"

[[wall]]
material = "aluminium"
size_mm = [60, 60, 2.4]
radius_mm = [40, 0]
roughness_mm = 0.01

[[wall.relief]]
kind = "pit"
width_mm = 2
height_mm = 1

[[defects]]
kind = "inclusion"
material = "copper"
diameter_mm = 1
lumpiness = 0.2

[[defects]]
kind = "lack-of-fusion"
length_mm = 3
opening_mm = 0.07
direction_deg = 90

[exposure]
spectrum = false
photons = 50000
flats = 4
"""


@pytest.fixture
def part(tmp_path):
    (tmp_path / "part.toml").write_text(PART, encoding="utf-8")
    return tmp_path / "part.toml"


def crack_at(centre_mm, length_mm):
    return indication(centre_mm, 0.3, "crack").model_copy(update={"length_mm": length_mm, "length_uncertainty_mm": 0.1})


def test_flaws_take_the_part_files_form_and_lie_between_its_faces(small_loaded, part):
    specimen = specimen_of(small_loaded, None, None, Planting("crack", part))
    assert (specimen.part.part.defects, specimen.part.part.wall[0].relief) == ((), ())
    table = specimen.sought.table(1.5, (0, 0, 0))
    assert (table.kind, table.length_mm, table.height_mm, table.opening_mm) == ("lack-of-fusion", 1.5, 0.5, 0.07)
    assert specimen_of(small_loaded, None, None, Planting("crack", part, 0.2)).sought.form.opening_mm == 0.2
    sites, random = specimen.sites(None), np.random.default_rng(0)
    x, _, z = np.array([sites.lay_out([1.5], 1.5, random).pores[0].centre_mm for _ in range(30)]).T
    assert 0.7 < abs(np.hypot(x, z + 40) - 40).max() < 1.2 - 0.25


def test_an_inclusion_is_simulated_in_the_part_and_found(small_loaded, part, tmp_path):
    specimen = specimen_of(small_loaded, None, None, Planting("inclusion", part))
    layout = SiteLayout((Planted(centre_mm=(2, -1, -0.3), diameter_mm=0.9),))
    trial = specimens.Trial(small_loaded, None, (), 50_000, 0, specimen.sought, layout, 0, tmp_path, specimen.part)
    (flaw,) = specimens.run_trial(trial).pores
    assert flaw.centre_mm == pytest.approx((2, -1, -0.3), abs=1e-6)
    assert flaw.measured_mm == pytest.approx(0.9, abs=0.25)


def test_a_crack_planted_in_a_real_scan_takes_its_volume_away(small_loaded, sound_scan, tmp_path):
    sought = specimen_of(small_loaded, sound_scan, None, Planting("crack", opening_mm=0.1)).sought
    sound = SoundScan(small_loaded, sound_scan)
    loaded = sound.plant(tmp_path / "part", [Planted(centre_mm=(0, 0, 0), diameter_mm=3)], 0.075, 0, sought)
    taken = sound.scan[3] - SoundScan(loaded, tmp_path / "part").scan[3]
    assert taken.sum() * 0.2**2 / 0.075 == pytest.approx(np.pi / 4 * 3 * 1 * 0.1, rel=0.03)


def test_a_crack_is_found_only_as_a_crack_and_sized_by_its_length(small_loaded):
    sought = specimen_of(small_loaded, None, 0.075, Planting("crack")).sought
    layout = SiteLayout((Planted(centre_mm=(0, 0, 0), diameter_mm=3),))
    assert not score(layout, report_of([indication((0, 0, 0), 0.5)]), sought).pores[0].found
    assert score(layout, report_of([crack_at((0.5, 0, 0), 2.8)]), sought).pores[0].measured_mm == 2.8


def test_a_study_of_cracks_is_stored_and_quoted_beside_that_of_pores(small_recipe, part, tmp_path, monkeypatch):
    """The stand-in for the pipeline finds flaws from about 1 mm."""
    recipe, planted = shutil.copytree(small_recipe.parent, tmp_path / "own") / small_recipe.name, []
    with recipe.open("a", encoding="utf-8") as file:
        file.write('\n[[rule]]\nkind = "crack"\nmeasure = "length_mm"\nmax = 1.5\n')

    def scan(self, folder, geometry, sought, flaws, *_):
        planted[:] = [(crack_at if sought.is_crack else indication, flaw) for flaw in flaws]
        return tuple(flaws)

    def inspect(*_):
        least_mm = {crack_at: 1, indication: 0.4}
        seen = [(kind, f) for kind, f in planted if f.diameter_mm > least_mm[kind] * (1 + 0.15 * f.centre_mm[2])]
        return SimpleNamespace(report=report_of([kind(flaw.centre_mm, flaw.diameter_mm) for kind, flaw in seen]))

    monkeypatch.setattr(SoundPart, "scan", scan)
    monkeypatch.setattr(specimens, "inspect_scan", inspect)
    loaded = load_recipe(recipe)
    study = run_study(loaded, tmp_path / "cracks", defects=60, planting=Planting("crack", part))
    assert study.a50_mm == pytest.approx(1, abs=0.08)
    assert (study.format, study.part, study.photons) == (3, "Bowed plate", 50_000)
    assert [limit.met for limit in study.limits] == [None, True, True]
    assert "length_mm" in json.loads(study.to_json())["pores"][0]
    assert read_study(tmp_path / "cracks" / "study.json") == study
    assert "True length in mm" in (tmp_path / "cracks" / "study.html").read_text(encoding="utf-8")
    assert quote(recipe, loaded.revision.checksum)["study"]["a90_95_mm"] is None
    with pytest.raises(InputError, match="another recipe, scan or options"):
        run_study(loaded, tmp_path / "cracks", defects=60, planting=Planting("crack", part, 0.03))

    pores = run_study(loaded, tmp_path / "pores", defects=60, planting=Planting("pore", part))
    quoted = quote(recipe, loaded.revision.checksum)["study"]
    assert (quoted["a90_95_mm"], quoted["crack"]["a90_95_mm"]) == (pores.a90_95_mm, study.a90_95_mm)
    assert quoted["summary"] == f"{pores.summary} {study.summary}"


@pytest.mark.parametrize(
    ("recipe", "planting", "more", "message"),
    [
        ("aluminium-plate", Planting("inclusion"), {}, "Give --part"),
        ("aluminium-plate", Planting("inclusion", "demo-plate"), {}, "has no inclusion"),
        ("aluminium-plate", Planting("pore", opening_mm=0.1), {}, "--flaw crack"),
        ("aluminium-plate", Planting("crack", opening_mm=float("nan")), {}, "above 0"),
        ("aluminium-plate", Planting("crack", "but-weld"), {}, "butt-weld"),
        ("weld-seam", Planting("crack", "butt-weld"), {"attenuation_per_mm": 1}, "Leave out --scan and --attenuation"),
        ("bga-board", Planting("crack"), {}, "Leave out --flaw"),
    ],
)
def test_bad_input_writes_nothing(recipe, planting, more, message, tmp_path):
    with pytest.raises(InputError, match=message):
        run_study(load_recipe(recipe), tmp_path / "out", planting=planting, **more)
    assert not (tmp_path / "out").exists()


def test_a_long_tail_of_misses_gets_larger_flaws(small_recipe, part, tmp_path, monkeypatch):
    """The stand-in misses every third pore under 0.55 mm, but none in the pilot that is over 0.3 mm."""
    scans = []

    def scan(self, folder, geometry, sought, flaws, *_):
        scans.append(flaws)
        return tuple(flaws)

    def inspect(*_):
        count = sum(map(len, scans))
        least_mm = [0.55 if count > 10 and (count + n) % 3 == 0 else 0.3 for n in range(len(scans[-1]))]
        seen = [flaw for flaw, least in zip(scans[-1], least_mm, strict=True) if flaw.diameter_mm > least]
        return SimpleNamespace(report=report_of([indication(flaw.centre_mm, flaw.diameter_mm) for flaw in seen]))

    monkeypatch.setattr(SoundPart, "scan", scan)
    monkeypatch.setattr(specimens, "inspect_scan", inspect)
    study = run_study(
        load_recipe(small_recipe), tmp_path / "out", defects=60, planting=Planting("pore", part), store=False
    )
    assert len(study.pores) > 60
    assert study.a90_95_mm <= study.pores[-1].diameter_mm
