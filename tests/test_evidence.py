"""The benchmarks behind the manual's accuracy figures, and faults that they showed."""

import re
from pathlib import Path

import pytest

from benchmarks import bounds, evidence, recipes
from laminoscan._core.places import shipped_recipes
from laminoscan._core.progress import ignore_progress
from laminoscan.acceptance.envelopes import Interval
from laminoscan.pipeline.prepare import open_corrected
from laminoscan.pipeline.run import inspect_opened
from laminoscan.qualification.planting import PORES, Planting, SoundPart
from laminoscan.qualification.specimens import specimen_of
from laminoscan.recipe import load_recipe

ROOT = Path(__file__).parents[1]


def test_one_command_runs_every_benchmark_that_the_accuracy_page_names(capsys):
    page = (ROOT / "docs/accuracy.md").read_text(encoding="utf-8")
    assert set(re.findall(r"benchmarks\.(\w+)", page)) == {"evidence", *evidence.BENCHMARKS}
    assert evidence.main(["--only", "filters"]) == 0
    assert "| `total-variation` |" in capsys.readouterr().out


def test_every_shipped_recipe_is_studied():
    assert {recipe for recipe, *_ in recipes.STUDIES} == set(shipped_recipes())


@pytest.mark.parametrize(("recipe", "kind"), [("bga-board", "void"), ("board-reference", "missing-material")])
def test_a_board_recipe_without_a_design_is_studied_on_a_part_files_board(tmp_path, recipe, kind):
    part = recipes.part_file(recipes.ball_grid, tmp_path)
    specimen = specimen_of(load_recipe(recipe), None, None, Planting(part=part))
    assert (specimen.sought.kind, specimen.sought.ball_mm) == (kind, pytest.approx(0.5, abs=0.01))
    assert len(specimen.sites(None).centres_mm) == 35


def test_a_bound_that_holds_for_under_nine_in_ten_fails():
    held, missed = (bounds.Reading("size", true, Interval(1, 2, 3)) for true in (2.5, 3.5))
    readings = {"size": {"usual": [held] * 9 + [missed], "one flat": [held] * 8 + [missed]}}
    assert list(bounds.failures(readings)) == ["size (one flat): the bound held for 8 of 9."]
    assert "90 % of 10" in bounds.table(readings)[2]


def test_pores_under_the_faces_do_not_thin_the_whole_wall(tmp_path):
    readings = {each.measure: each for each in bounds.of_workpiece("plate-flawed-13", 1, "usual", tmp_path / "part")}
    assert readings["thickest wall, % of nominal"].holds


@pytest.mark.parametrize("name", ["plate-flawed-4", "composite-flawed-0"])
def test_the_porositys_bound_allows_for_the_halos_of_listed_flaws(tmp_path, name):
    readings = {each.measure: each for each in bounds.of_workpiece(name, 1, "usual", tmp_path / "part")}
    assert readings["porosity, points"].holds


def test_the_valley_between_a_rib_and_a_boss_is_no_crack(tmp_path):
    loaded, scan = load_recipe("ribbed-casting"), tmp_path / "scan"
    SoundPart.read("ribbed-casting").scan(scan, loaded.geometry, PORES, (), 60_000, 7, ignore_progress)
    report = inspect_opened(loaded, open_corrected(loaded, scan))[1]
    assert (report.verdict, report.defects) == ("accept", ())
