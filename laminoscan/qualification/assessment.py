"""What a study's hits, misses and false calls say of a recipe."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import betaincinv

from laminoscan.acceptance.settings import Rule
from laminoscan.errors import InputError
from laminoscan.qualification.curves import FEWEST_SITES, fit_hit_miss
from laminoscan.qualification.planting import PORES, Sought
from laminoscan.qualification.sites import Score
from laminoscan.recipe import Recipe
from laminoscan.recipe.studies import Limit, Planted

_HITS_IN_A_ROW = 29  # 0.9 ** 29 is under 5 %
_CURVE_POINTS = 80


def size_limit_mm(rule: Rule, sought: Sought = PORES) -> float | None:
    """The largest planted flaw that the rule allows, if it limits their size."""
    if rule.kind == "joint" and rule.limits(sought.kind) and rule.max and sought.ball_mm and rule.joint_type != "pad":
        return sought.ball_mm * math.sqrt(rule.max / 100)
    measures = ("length_mm", "enclosing_diameter_mm") + (() if sought.is_crack else ("diameter_mm",))
    is_on_size = rule.kind != "cluster" and rule.measure in measures
    return (rule.max or None) if rule.concerns(sought.kind) and is_on_size else None


def _listed_mm(recipe: Recipe, sought: Sought) -> float:
    """The size from which flaws are listed; every crack is."""
    return 0.0 if sought.is_crack else recipe.detection.min_diameter_mm


def assess(
    recipe: Recipe,
    sound: Score,
    scores: Sequence[Score],
    over_limit: Mapping[float, Score],
    sought: Sought = PORES,
) -> dict[str, Any]:
    """The fields of `Study` that are results. `over_limit` has scans of pores just over each limit on size."""
    pores = sorted((pore for score in scores for pore in score.pores), key=lambda pore: pore.diameter_mm)
    detection, notes = _detection(pores, _listed_mm(recipe, sought), sought.noun)
    reach_mm = detection["a90_95_mm"] or detection["demonstrated_mm"]
    limits = list(_limits(recipe, reach_mm, pores, over_limit, sought))
    on_pores = [limit.met for limit, rule in zip(limits, recipe.rule, strict=True) if _needed_mm(recipe, rule, sought)]
    accepted = sound.verdict == "accept"
    why = (
        f"The scan without {sought.noun}s was accepted."
        if accepted
        else f"{sound.verdict}: {'; '.join(sound.reasons[:3])}."
    )
    limits.append(Limit(rule="a sound part is accepted", met=accepted, why=why))
    sites, calls = sum(each.sound_sites for each in scores), sum(each.false_calls for each in scores)
    return {
        **detection,
        **_sizing(pores),
        "sound_sites": sites,
        "false_calls": calls,
        "false_call_bound_percent": 100 * float(betaincinv(calls + 1, sites - calls, 0.95)) if calls < sites else 100,
        "stray_indications": sum(score.stray_indications for score in scores),
        "sound_verdict": sound.verdict,
        "limits": limits,
        "qualifies": False if False in on_pores or not accepted else (bool(on_pores) and all(on_pores)) or None,
        "notes": notes,
        "pores": pores,
    }


def reaches_beyond(scores: Sequence[Score]) -> bool:
    """Whether a90/95 lies above every planted flaw, so that only larger ones can pin it down."""
    pores = sorted((pore for score in scores for pore in score.pores), key=lambda pore: pore.diameter_mm)
    return len(pores) >= FEWEST_SITES and (_detection(pores, 0, "")[0]["a90_95_mm"] or 0) > pores[-1].diameter_mm


def _detection(pores: Sequence[Planted], listed_mm: float, noun: str) -> tuple[dict[str, Any], list[str]]:
    sizes, hits = np.array([pore.diameter_mm for pore in pores]), np.array([pore.found for pore in pores])
    largest_miss_mm = sizes[~hits].max(initial=0)
    above = sizes[sizes > largest_miss_mm]
    fields: dict[str, Any] = dict.fromkeys(("a50_mm", "a90_mm", "a90_95_mm")) | {"curve": ()}
    fields["demonstrated_mm"] = above[_HITS_IN_A_ROW - 1] if len(above) >= _HITS_IN_A_ROW else None
    notes = []
    try:
        fit = fit_hit_miss(sizes, hits, "log")
    except InputError as error:
        notes.append(f"There is no curve: {error}")
    else:
        along = np.linspace(0.9 * sizes[0], 1.05 * max(sizes[-1], min(fit.a90_95, 2 * sizes[-1])), _CURVE_POINTS)
        curve = np.column_stack([along, fit.probability(along), fit.lower_bound(along)]).round(6).tolist()
        fields |= {"a50_mm": fit.a50, "a90_mm": fit.a90, "a90_95_mm": fit.a90_95, "curve": curve}
        notes += [f"Caution: {warning}" for warning in fit.warnings]
        if missed := int((sizes[~hits] > fit.a90_95).sum()):
            notes.append(f"Of the {noun}s over a90/95, {missed} went unfound; the largest is {largest_miss_mm:.3g} mm.")
    if listed_mm and not hits.all() and largest_miss_mm <= 1.1 * listed_mm and np.median(sizes[~hits]) > listed_mm / 2:
        notes.append(
            f"min_diameter_mm = {listed_mm:g} sets the limit: the scan may show smaller {noun}s than are listed."
        )
    return fields, notes


def _sizing(pores: Sequence[Planted]) -> dict[str, float | None]:
    found = [(p.measured_mm - p.diameter_mm, p.uncertainty_mm) for p in pores if p.measured_mm is not None]
    if not found:
        return dict.fromkeys(("sizing_bias_mm", "sizing_rms_mm", "covered_percent"))
    errors, uncertainties = np.array(found, float).T
    return {
        "sizing_bias_mm": errors.mean(),
        "sizing_rms_mm": np.sqrt(np.mean(errors**2)),
        "covered_percent": 100 * np.mean(np.abs(errors) <= uncertainties),
    }


def _judges(rule: Rule, sought: Sought) -> bool:
    return rule.concerns(sought.kind) or rule.limits(sought.kind)


def _needed_mm(recipe: Recipe, rule: Rule, sought: Sought) -> float | None:
    """The size from which the rule needs every pore found."""
    return (size_limit_mm(rule, sought) or _listed_mm(recipe, sought) or None) if _judges(rule, sought) else None


def _limits(
    recipe: Recipe,
    reach_mm: float | None,
    pores: Sequence[Planted],
    over_limit: Mapping[float, Score],
    sought: Sought,
) -> Iterator[Limit]:
    plural = f"{sought.noun}s"
    for rule in recipe.rule:
        met: bool | None = None
        if not _judges(rule, sought):
            why = f"Only {plural} were planted."
        elif (needed_mm := _needed_mm(recipe, rule, sought)) is None:
            cure = "compare a90/95 with your specification" if sought.is_crack else "min_diameter_mm would"
            why = f"The recipe does not say from which size {plural} count; {cure}."
        elif reach_mm is not None:
            met = reach_mm <= needed_mm
            why = f"{plural.title()} from {needed_mm:g} mm matter, "
            why += f"and those from {reach_mm:.3g} mm are found reliably."
        elif missed := sum(not pore.found and pore.diameter_mm > needed_mm for pore in pores):
            met, why = False, f"{plural.title()} from {needed_mm:g} mm matter, and {missed} of them went unfound."
        else:
            why = f"There is no a90/95 to compare it with. Plant more {plural}."
        if (limit_mm := size_limit_mm(rule, sought)) and (score := over_limit.get(limit_mm)):
            passed = sum((p.measured_mm or 0) + (p.uncertainty_mm or 0) <= limit_mm for p in score.pores)
            if rule.kind == "joint" and score.joints_passed is not None:
                passed = score.joints_passed
            why += f" Just over the limit, {passed} of {len(score.pores)} would have passed."
            met = False if passed else met
        yield Limit(rule=f"{rule.kind or 'any indication'}: {rule.summary}", met=met, why=why)
