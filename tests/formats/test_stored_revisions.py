"""A stored history must open whole in every later release. Never edit a sample: add another."""

import shutil
from pathlib import Path

from laminoscan.recipe import load_recipe, revisions


def test_revisions_1(tmp_path):
    recipe = shutil.copytree(Path(__file__).parent / "revisions-1", tmp_path / "lab") / "plate.toml"
    assert load_recipe(recipe).revision.label == "revision 2, approved by Qualitätssicherung"
    second, first = revisions.revisions(recipe)
    assert (first.note, second.note) == ("first", "tighter limit")
    assert first.saved_at <= second.saved_at <= second.approved_at
    revisions.restore(recipe, 1, unlock=True)
    loaded = load_recipe(recipe)
    assert (loaded.recipe.rule[0].max, len(loaded.geometry), loaded.revision.checksum) == (1, 2, first.checksum)
