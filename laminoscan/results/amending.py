"""A result as its inspector has it: with what they added, changed and dismissed, held to the recipe's rules again."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

from pydantic import Field, ValidationError

from laminoscan._core.arrays import Triple
from laminoscan.acceptance.settings import Rule, Zone
from laminoscan.acceptance.verdict import judge_again
from laminoscan.findings import BY_LENGTH, Finding, Indication, Kind, Reason, Verdict
from laminoscan.results.migration import indication_verdicts
from laminoscan.results.report import Report
from laminoscan.results.wording import sentences

CRITERIA: dict[Verdict, str] = {
    "accept": "meets the acceptance criteria",
    "reject": "does not meet the acceptance criteria",
    "review": "cannot be shown to meet the acceptance criteria",
}


class Stated(Finding):
    """An indication in a person's figures."""

    kind: Kind
    centre_mm: Triple
    size_mm: float = Field(gt=0, lt=1e6)  # the length of a crack or a wall loss, and any other's diameter
    uncertainty_mm: float = Field(ge=0, lt=1e6)
    direction_deg: float | None = Field(None, ge=-360, le=360)  # of its length, from x towards y


class Amended(NamedTuple):
    report: Report  # with the automatic verdict and reasons, but the inspector's indications
    verdict: Verdict | None = None  # by the rules; None if nothing was added, changed or dismissed
    reasons: tuple[str, ...] = ()
    coded_reasons: tuple[Reason, ...] = ()


def amended(report: Report, stated: Mapping[int, Stated], dismissed: Collection[int]) -> Amended:
    if not (stated or dismissed):
        return Amended(report)
    grid, verdicts = report.grid.grid(), indication_verdicts(report)
    own = {number: _indication(number, each, report) for number, each in stated.items()}
    try:
        rules: list[Rule] | None = [Rule.model_validate(each) for each in report.recipe.get("rule") or ()]
        zones = [Zone.model_validate(each) for each in report.recipe.get("zone") or ()]
    except (ValidationError, TypeError):
        rules = None
    # Release 0.1 stored only sentences, so nothing tells which of them still hold.
    if rules is None or not report.coded_reasons:
        listed = {each.id: each.model_copy(update={"verdict": verdicts[each.id]}) for each in report.defects}
        listed |= {number: each.model_copy(update={"verdict": "review"}) for number, each in own.items()}
        return Amended(report.model_copy(update={"defects": tuple(listed.values())}))
    least_mm = (report.recipe.get("detection") or {}).get("min_diameter_mm", 0)
    again = judge_again(report, own, dismissed, rules, zones, grid, least_mm)
    shown = report.model_copy(update={"defects": again.defects, "clusters": again.clusters})
    return Amended(shown, again.verdict, sentences(again.coded_reasons), again.coded_reasons)


def _indication(number: int, stated: Stated, report: Report) -> Indication:
    """What was measured on an indication goes with its change, but its joint and its contrast stay."""
    before, voxel_mm = next((each for each in report.defects if each.id == number), None), max(report.grid.voxel_mm)
    keys = "joint", "joints", "component", "side", "layer", "position", "contrast_per_mm", "contrast_to_noise"
    table = {"contrast_per_mm": 0, "contrast_to_noise": 0} | {key: getattr(before, key) for key in keys if before}
    size_mm, turn = stated.size_mm, math.radians(stated.direction_deg or 0)
    table |= {"diameter_mm": size_mm, "diameter_uncertainty_mm": stated.uncertainty_mm, "extent_mm": (size_mm,) * 3}
    if stated.kind in BY_LENGTH:
        spans = (1, 1) if stated.direction_deg is None else (abs(math.cos(turn)), abs(math.sin(turn)))
        table |= {
            "length_mm": size_mm,
            "length_uncertainty_mm": stated.uncertainty_mm,
            "direction_deg": None if stated.direction_deg is None else stated.direction_deg % 180,
            "extent_mm": (*(max(size_mm * span, voxel_mm) for span in spans), voxel_mm),
        }
    return Indication.model_validate(table | {"id": number, "kind": stated.kind, "centre_mm": stated.centre_mm})
