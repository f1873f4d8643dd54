"""What a report of release 0.1 lacks, worked out from its data. It stored no verdict for each indication."""

from collections.abc import Hashable, Sequence

from pydantic import ValidationError

from laminoscan.acceptance.rules import apply_rule, candidates_of
from laminoscan.acceptance.settings import Rule, Zone
from laminoscan.acceptance.zones import Zones
from laminoscan.findings import OPEN_OR_SHORT, Reason, Verdict, gravest, mildest
from laminoscan.results.report import Report

_MOST_NAMED = 10  # that release gave so many sentences for a rule and a verdict, and one for all further ones


def indication_verdicts(report: Report) -> dict[int, Verdict]:
    """By id: as stored, if they are. One that is ignored counts as accepted."""
    if report.coded_reasons:
        return {each.id: each.verdict or "accept" for each in report.defects}
    try:
        verdicts = _by_rules(report)
    except (ValidationError, TypeError, KeyError):  # this release cannot read the recipe
        verdicts = {}
    joints = {joint.name: joint.verdict for joint in report.joints}
    for each in report.defects:
        if each.ignored:
            verdicts[each.id] = "accept"
        elif each.kind == "void" and (of_joint := joints.get(each.joint or "")):
            verdicts[each.id] = of_joint
        elif each.kind in OPEN_OR_SHORT or each.id not in verdicts:
            verdicts[each.id] = report.verdict
    return {each.id: mildest((verdicts[each.id], report.verdict)) for each in report.defects}


def _by_rules(report: Report) -> dict[int, Verdict]:
    """The stored rules, applied again. Where they leave a reason unexplained, no indication is accepted."""
    rules = [Rule.model_validate(each) for each in report.recipe["rule"]]
    stored_zones = [Zone.model_validate(each) for each in report.recipe.get("zone", ())]
    zones = Zones(stored_zones, report.grid.grid())
    judged = [each for each in report.defects if not each.ignored]
    candidates = candidates_of(judged, (), report.recipe.get("detection", {}).get("min_diameter_mm", 0))
    verdicts: dict[int, Verdict] = dict.fromkeys((each.id for each in judged), "accept")
    shares = [rule for rule in rules if rule.measure == "volume_percent"]  # the material's volume is not stored
    explained: set[Hashable] = set()
    for rule in (rule for rule in rules if rule not in shares and rule.kind != "joint"):
        reasons = apply_rule(rule, candidates, zones, lambda: (0, 0))
        explained |= _sentence_keys(reasons)
        for reason in reasons:
            verdicts |= {number: gravest((verdicts[number], reason.verdict)) for number in reason.indications}
    if len(report.reasons) > len(explained):  # a share, an indication that no rule judges, or a validity flag
        for each, candidate in zip(judged, candidates, strict=True):
            counts = any(rule.concerns(each.kind) and zones.box(rule.zone).may_meet(candidate.body) for rule in shares)
            verdicts[each.id] = gravest((verdicts[each.id], report.verdict if counts else "review"))
    return verdicts


def _sentence_keys(reasons: Sequence[Reason]) -> set[Hashable]:
    """One key for each sentence that the release made of one rule's reasons, whatever its words."""
    keys: set[Hashable] = set()
    for verdict in ("reject", "review"):
        alike = [reason for reason in reasons if reason.verdict == verdict]
        keys |= {*alike[:_MOST_NAMED]}
        for further in alike[_MOST_NAMED : _MOST_NAMED + 1]:
            unit = str(further.values["measure"]).rpartition("_")[2]
            keys.add((verdict, len(alike), unit, *(further.values[key] for key in ("min", "max", "zone"))))
    return keys
