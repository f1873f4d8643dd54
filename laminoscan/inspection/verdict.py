"""Rules and doubts give the verdict, with a guard band of the 95 % uncertainty (ILAC G8)."""

import math
from collections.abc import Iterator, Sequence

from laminoscan.inspection.evidence import Reach
from laminoscan.inspection.findings import Defect, Verdict, defect_noun
from laminoscan.inspection.settings import DetectionSettings, Rule

Reason = tuple[Verdict, str]
_NAMED_DEFECTS = 10


def judge(
    defects: Sequence[Defect], reach: Reach, detection: DetectionSettings, rules: Sequence[Rule], doubts: Sequence[str], joints=()
) -> tuple[Verdict, tuple[str, ...]]:
    """The verdict and its reasons, gravest first. `defects` come largest first."""
    on_joints = [rule for rule in rules if rule.kind == "joint"]
    rules = [rule for rule in rules if rule.kind != "joint"]
    defects = [d for d in defects if not (d.kind == "void" and on_joints)]
    reasons = [reason for rule in rules for reason in _apply(rule, defects, reach, detection.min_diameter_mm)]
    reasons += [("review", text) for text in (*doubts, *_blind_spots(reach, detection, rules))]
    for rule in on_joints:
        for j in joints:
            value, band = getattr(j, rule.measure), j.void_uncertainty_percent
            if (verdict := _banded(value - band, value + band, rule.max)) != "accept":
                reasons.append((verdict, f"joint {j.name} has {value:.3g} % of voids; the limit is {rule.max:g} %"))
    for kind in sorted({defect.kind for defect in defects}):
        if not any(rule.kind in (None, kind) for rule in rules):
            count = sum(defect.kind == kind for defect in defects)
            noun = defect_noun(kind)
            reasons.append(("review", f"{_counted(count, noun)} found, and no rule says how to judge {noun}s"))
    grave: Verdict
    for grave in ("reject", "review"):
        if any(verdict == grave for verdict, _ in reasons):
            reasons.sort(key=lambda reason: reason[0] != "reject")
            return grave, tuple(dict.fromkeys(text for _, text in reasons))
    least_mm = max(reach.smallest_visible_mm or 0, detection.min_diameter_mm)
    texts = [
        f"{_counted(len(defects), 'defect')} found, within every limit" if defects else "no defect was found",
        f"a pore of {least_mm:.2g} mm or more would have been listed",
    ]
    if reach.uninspected_percent >= 0.05:
        texts.append(f"{reach.uninspected_percent:.1f} % of the part in the volume was not inspected")
    if reach.air_percent >= 0.05:
        texts.append(f"{reach.air_percent:.1f} % of the volume was taken for air around the part")
    return "accept", tuple(texts)


def _counted(count: int, noun: str) -> str:
    return f"1 {noun} was" if count == 1 else f"{count} {noun}s were"


def _banded(low: float, high: float, limit: float) -> Verdict:
    return "accept" if high <= limit else "reject" if low > limit else "review"


def _apply(rule: Rule, defects: Sequence[Defect], reach: Reach, listed_mm: float) -> Iterator[Reason]:
    """The reasons that the rule gives against the part."""
    noun = defect_noun(rule.kind)
    judged = [defect for defect in defects if rule.kind in (None, defect.kind)]
    close = {"reject": "", "review": ", too close to call", "accept": ""}
    if rule.measure == "count":
        sure = sum(max(d.diameter_mm - d.diameter_uncertainty_mm, 0) >= listed_mm for d in judged)
        if (verdict := _banded(sure, len(judged), rule.max)) != "accept":
            unsure = f", of which {len(judged) - sure} may be under min_diameter_mm" if verdict == "review" else ""
            yield verdict, f"{_counted(len(judged), noun)} found{unsure}; the limit is {rule.max:g}"
    elif rule.measure == "volume_percent":
        low, value, high = (
            sum(max(d.diameter_mm + side * d.diameter_uncertainty_mm, 0) ** 3 for d in judged)
            * (100 * math.pi / 6 / reach.inspected_mm3 if judged else 0)
            for side in (-1, 0, 1)
        )
        if (verdict := _banded(low, high, rule.max)) != "accept":
            share = f"{value:.3g} % of the material ({low:.3g} to {high:.3g} %)"
            yield verdict, f"{noun}s take up {share}; the limit is {rule.max:g} %{close[verdict]}"
    else:
        for verdict in ("reject", "review"):
            beyond = [
                d
                for d in judged
                if _banded(
                    d.diameter_mm - d.diameter_uncertainty_mm, d.diameter_mm + d.diameter_uncertainty_mm, rule.max
                )
                == verdict
            ]
            limit = f"the limit is {rule.max:g} mm{close[verdict]}"
            for d in beyond[:_NAMED_DEFECTS]:
                size = f"{d.diameter_mm:.3g} mm across, give or take {d.diameter_uncertainty_mm:.2g} mm"
                yield verdict, f"{defect_noun(d.kind)} {d.id} is {size}; {limit}"
            if len(beyond) > _NAMED_DEFECTS:
                yield verdict, f"the same holds for {len(beyond) - _NAMED_DEFECTS} more; {limit}"


def _blind_spots(reach: Reach, detection: DetectionSettings, rules: Sequence[Rule]) -> Iterator[str]:
    """Why a defect that matters could have gone unseen."""
    if reach.uninspected_percent > detection.max_uninspected_percent:
        yield (
            f"{reach.uninspected_percent:.1f} % of the part in the volume was not inspected, as too few views saw it "
            f"or it borders on air; max_uninspected_percent is {detection.max_uninspected_percent:g}"
        )
    visible_mm, listed_mm = reach.smallest_visible_mm, detection.min_diameter_mm
    if visible_mm is None:
        yield "this scan could not show a pore of any size"
        return
    for rule in rules:
        noun = defect_noun(rule.kind)
        if rule.measure == "diameter_mm" and listed_mm > rule.max:
            yield f"min_diameter_mm = {listed_mm:g} hides {noun}s that are over the limit of {rule.max:g} mm"
        # A rule without a size of its own concerns every defect that would be listed.
        needed_mm = rule.max if rule.measure == "diameter_mm" and rule.max > 0 else listed_mm
        if visible_mm > needed_mm > 0:
            yield _too_faint(visible_mm, needed_mm)
    if not rules and visible_mm > listed_mm > 0:
        yield _too_faint(visible_mm, listed_mm)


def _too_faint(visible_mm: float, needed_mm: float) -> str:
    return (
        f"the scan is too noisy or its voxels too coarse: it shows pores from {visible_mm:.3g} mm, "
        f"but those from {needed_mm:g} mm matter"
    )
