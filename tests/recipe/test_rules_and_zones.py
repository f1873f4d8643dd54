"""A rule that could not be honoured must stop the recipe, lest it pass every part."""

import pytest

from laminoscan.errors import InputError
from laminoscan.recipe import load_recipe

START = 'format = 1\nname = "Plate"\ngeometry = "clara-45"\n[volume]\nsize_mm = [16, 16, 3]\nvoxel_mm = 0.1\n'
ZONE = '[[zone]]\nname = "seam"\nsize_mm = [2, 16, 3]\n'
BOARD = '[detection]\nmode = "solder-joints"\njoint_diameter_mm = 0.6\n'


def rule(measure, *lines):
    return "\n".join(["[[rule]]", f'measure = "{measure}"', *lines, ""])


def loaded(tmp_path, text):
    (tmp_path / "plate.toml").write_text(START + text, encoding="utf-8")
    return load_recipe(tmp_path / "plate.toml").recipe


def test_a_rule_names_its_zone(tmp_path):
    recipe = loaded(tmp_path, ZONE + rule("diameter_mm", "max = 0.5", 'zone = "seam"'))
    assert recipe.rule[0].summary == 'diameter at most 0.5 mm in zone "seam"'


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (rule("count", "max = 1.5"), "no count"),
        (rule("volume_percent", "max = 100"), "below 100"),
        (rule("diameter_mm", "max = -1"), "max"),
        (rule("diameter_mm"), "no limit"),
        (rule("diameter_mm", "min = 2", "max = 1"), "swap"),
        (rule("spacing_mm", "max = 1"), "give min"),
        (rule("void_percent", "max = 9"), 'kind = "joint"'),
        (rule("void_percent", "max = 9", 'kind = "joint"'), "never finds"),
        (rule("ligament_mm", "min = 1"), "shape"),
        (rule("count", "max = 0", 'kind = "missing-material"'), "shape"),
        (BOARD + rule("count", "max = 0", 'kind = "pore"'), "never finds"),
        (BOARD + rule("count", "max = 1", 'kind = "bridge"'), "always rejects"),
        (BOARD + rule("length_mm", "max = 1", 'kind = "joint"'), "a joint has no"),
        (BOARD + rule("roundness", "min = 80", 'kind = "joint"'), "no roundness"),
        (BOARD + rule("ligament_mm", "min = 1"), "does not measure"),
        ('[detection]\nmode = "solder-joints"', "needs the key joint_diameter_mm"),
        ('[detection]\nmode = "reference"', "needs the key reference"),
        ('[detection]\nreference = "sound.h5"', "no effect"),
        ("[detection]\nattenuation_tolerance_percent = 3", "no effect"),
        (ZONE + rule("count", "max = 0", 'zone = "Seam"'), 'no zone "Seam".*use "seam"'),
        (ZONE + "ignore = true\n" + rule("count", "max = 0", 'zone = "seam"'), "is ignored"),
        (ZONE + ZONE, "two zones"),
        (ZONE + "centre_mm = [9, 0, 0]", "outside"),
    ],
)
def test_what_cannot_be_honoured_is_refused(tmp_path, text, words):
    with pytest.raises(InputError, match=rf"plate\.toml.*{words}"):
        loaded(tmp_path, text)
