"""A study that a release stored opens whole in every later one."""

import json
from pathlib import Path

from laminoscan.recipe.studies import quote, stored_study

RECIPE = Path(__file__).parent / "study-1" / "plate.toml"


def test_format_1_opens_whole():
    stored = json.loads((RECIPE.parent / "plate.toml.revisions" / "study-0001.json").read_bytes())
    opened = stored_study(RECIPE, stored["checksum"]).model_dump(mode="json")
    assert {key: opened[key] for key in stored} == stored
    assert "a90/95 is 0.403 mm" in quote(RECIPE, stored["checksum"])["study"]["summary"]
    assert quote(RECIPE, "another")["study"]["stale"]


def test_format_2_opens_whole_and_names_the_board():
    recipe = Path(__file__).parent / "study-2" / "board.toml"
    stored = json.loads((recipe.parent / "board.toml.revisions" / "study-0001.json").read_bytes())
    opened = stored_study(recipe, stored["checksum"]).model_dump(mode="json")
    assert {key: opened[key] for key in stored} == stored
    assert "simulated board (not this part)" in quote(recipe, stored["checksum"])["study"]["summary"]
    assert "void_kind" not in stored_study(RECIPE, "any").to_json()
