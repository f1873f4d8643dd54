import math

import pytest
from pydantic import ValidationError

from laminoscan.inspection.findings import Defect
from laminoscan.inspection.settings import DetectionSettings, Rule
from laminoscan.inspection.verdict import Reach, judge

SIZE = Rule(kind="pore", measure="diameter_mm", max=1.0)


def defect(diameter_mm, kind="pore"):
    return Defect(
        id=1,
        kind=kind,
        centre_mm=(0, 0, 0),
        diameter_mm=diameter_mm,
        diameter_uncertainty_mm=0.1,
        extent_mm=(1, 1, 1),
        contrast_per_mm=-1,
        contrast_to_noise=10,
    )


def verdict(defects, rules, visible_mm=0.3, doubts=(), **detection):
    reach = Reach(visible_mm, uninspected_percent=0, inspected_mm3=100 * math.pi / 6)
    return judge(defects, reach, DetectionSettings(**detection), rules, doubts)[0]


@pytest.mark.parametrize(("size", "right"), [(0.89, "accept"), (0.95, "review"), (1.05, "review"), (1.11, "reject")])
@pytest.mark.parametrize("measure", ["diameter_mm", "volume_percent"])
def test_guard_band(measure, size, right):
    assert verdict([defect(size)], [Rule(measure=measure, max=1)]) == right


def test_count():
    rules = [Rule(measure="count", max=1)]
    assert verdict([defect(1)], rules) == "accept"
    assert verdict([defect(1), defect(1, "inclusion")], rules) == "reject"
    assert verdict([defect(1), defect(0.45)], rules, min_diameter_mm=0.4) == "review"


def test_a_defect_that_no_rule_judges_means_review():
    assert verdict([], []) == "accept"
    assert verdict([defect(0.3)], []) == "review"
    assert verdict([defect(0.3, "inclusion")], [SIZE]) == "review"


def test_a_doubt_bars_acceptance_but_leaves_a_rejection():
    assert verdict([], [SIZE], doubts=["odd"]) == "review"
    assert verdict([defect(2)], [SIZE], doubts=["odd"]) == "reject"


def test_the_scan_must_show_what_the_rules_concern():
    assert verdict([], [SIZE], visible_mm=0.9, min_diameter_mm=0.2) == "accept"
    assert verdict([], [SIZE], visible_mm=1.1) == "review"
    assert verdict([], [], visible_mm=None) == "review"
    assert verdict([], [Rule(measure="count", max=0)], visible_mm=0.5, min_diameter_mm=0.4) == "review"


@pytest.mark.parametrize(("measure", "limit"), [("count", 1.5), ("volume_percent", 100), ("diameter_mm", -1)])
def test_senseless_limits_are_refused(measure, limit):
    with pytest.raises(ValidationError):
        Rule(measure=measure, max=limit)
