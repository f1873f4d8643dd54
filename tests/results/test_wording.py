import ast
from pathlib import Path
from string import Formatter
from typing import get_args

import pytest

import laminoscan
from laminoscan.findings import Reason, flag, reason
from laminoscan.findings.codes import FlagCode, ReasonCode
from laminoscan.results import wording
from laminoscan.results.wording import SENTENCES, sentence, sentences

ADDED_LATER = {"file", "key", "table", "measure", "min", "max", "zone"}  # by `having`


def made_in_the_source():
    """Each code that is written out in a call, with the names of its values."""
    for path in Path(laminoscan.__file__).parent.rglob("*.py"):
        for call in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if (
                isinstance(call, ast.Call)
                and getattr(call.func, "id", "") in ("flag", "reason", "ground")
                and call.args
            ):
                codes = {each.value for each in ast.walk(call.args[-1]) if isinstance(each, ast.Constant)}
                names = {each.arg for each in call.keywords}
                yield from ((code, names) for code in codes & SENTENCES.keys() if None not in names)


def test_every_code_has_a_sentence():
    assert SENTENCES.keys() == {*get_args(FlagCode), *get_args(ReasonCode)}


def test_every_sentence_is_given_the_values_that_it_names():
    made = list(made_in_the_source())
    assert len(made) > 50
    for code, names in made:
        fields = {name for _, name, _, _ in Formatter().parse(SENTENCES[code]) if name}
        assert fields <= names | ADDED_LATER | wording._PHRASES.keys(), code


@pytest.mark.parametrize("name", ["{zone}", "{0.__class__}", "%s"])
def test_a_users_text_stays_text(name):
    assert f'zone "{name}"' in sentence(flag("zone-empty", zone=name))


def test_of_many_alike_only_the_first_are_named():
    limit = {"measure": "diameter_mm", "min": None, "max": 1, "zone": None, "rule": 1, "kind": "pore"}
    over = reason("reject", "limit", low=1.9, value=2, high=2.1, unsure=None, **limit)
    said = sentences([over.concerning([number]) for number in range(1, 14)])
    assert said[0] == "pore 1 is 2.00 ± 0.10 mm across; the limit is 1 mm"
    assert said[10:] == ("the same holds for 3 more; the limit is 1 mm",)


def test_infinity_is_stored_and_read_back():
    limit = {"measure": "spacing_mm", "min": 1, "max": None, "zone": None, "kind": "pore", "unsure": "value"}
    near = reason("review", "limit", low=0.5, value=0.9, high=float("inf"), **limit).concerning([2])
    stored = Reason.model_validate_json(near.model_dump_json())
    assert stored == near
    assert "lies 0.9 mm from its nearest neighbour (at least 0.5 mm)" in sentence(stored)
