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
