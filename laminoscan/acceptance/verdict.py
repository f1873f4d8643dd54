"""From what the detectors found, the rules and the validity flags, to a verdict on the part and on each indication."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import astuple, replace
from functools import partial
from typing import NamedTuple, TypeVar, cast

import numpy as np

from laminoscan.acceptance.blind_spots import blind_spots, never_sought, wrong_attenuation
from laminoscan.acceptance.crack_visibility import crack_claim, crack_visibility
from laminoscan.acceptance.porosity import porosity_map
from laminoscan.acceptance.rules import Candidate, apply_rule, candidates_of, clusters_of
from laminoscan.acceptance.settings import DEFAULT_GAP, Rule, Zone
from laminoscan.acceptance.validity import can_make_indications, invalidates, is_beyond_doubt
from laminoscan.acceptance.wall import wall_in
from laminoscan.acceptance.zones import Zones
from laminoscan.detection.protocol import NOTHING_SEEN, DetectionResult, Detector, each_once
from laminoscan.detection.settings import DetectionSettings
from laminoscan.findings import (
    BY_LENGTH,
    OF_WHOLE_JOINTS,
    OPEN_OR_SHORT,
    CrackVisibility,
    Findings,
    Flag,
    Indication,
    Joint,
    Porosity,
    Reason,
    Verdict,
    WholePart,
    flag,
    gravest,
    reason,
)
from laminoscan.geometry import Geometry, Grid
from laminoscan.geometry.part import Shape

Item = TypeVar("Item", bound=Indication | Joint)

_LEAST_TOLD_PERCENT = 0.05
_OF_SIZE_OR_NUMBER = ("diameter_mm", "length_mm", "height_mm", "enclosing_diameter_mm", "count", "volume_percent")


class _Search(NamedTuple):
    """One detector's result, with the zones on the material that it inspects."""

    detector: Detector
    result: DetectionResult
    zones: Zones


def judge(
    results: Mapping[Detector, DetectionResult],
    settings: DetectionSettings,
    rules: Sequence[Rule] = (),
    zones: Sequence[Zone] = (),
    flags: Sequence[Flag] = (),
    *,
    grid: Grid | None = None,
    shape: Shape | None = None,
    geometry: Geometry | None = None,
    whole: WholePart | None = None,
    field_grid: Grid | None = None,
) -> Findings:
    """Number the indications, and judge them and the part. Each of the earlier steps' `flags` bars acceptance.

    The whole volume's `grid` and the part's `shape` give each zone's material, and `grid` what a good scan resolves.
    The `geometry` tells in which directions a crack could hide; on the `field_grid`, if `grid` joins several positions.
    A value breaks a rule only if all of its 95 % interval does, and keeps it only if all of that does (ILAC G8).
    A scan with a fault rejects only by what that fault cannot have made, and is otherwise not evaluable.
    The first detector states the part's attenuation and noise; of what was missed, the worst counts.
    """
    searches = [_placed(detector, result, settings, zones, grid, shape) for detector, result in results.items()]
    first, seen = searches[0].result, [search.result.detectability for search in searches]
    found = sorted(each_once([search.result.indications for search in searches]), key=lambda each: -each.size_mm)
    indications = [each.model_copy(update={"id": number}) for number, each in enumerate(found, 1)]
    joints = [joint for search in searches for joint in search.result.joints]
    raised = tuple(dict.fromkeys((*_flags(searches, flags, settings, rules), *never_sought(settings, rules, shape))))
    reasons = [Reason(verdict="review", **dict(each)) for each in raised]
    candidates = candidates_of(indications, joints, settings.min_diameter_mm, grid)
    if inspecting := [search for search in searches if search.result.detectability.inspected_mm3]:
        broken = list(_broken(candidates, rules, inspecting))
        if can_make_indications(raised):
            broken = _upheld(broken, candidates, rules, inspecting, raised)
        reasons = [*broken, *reasons, *_unjudged(candidates, rules, searches[0].zones)]
    verdict, invalid = gravest(each.verdict for each in reasons), {each.code for each in raised if invalidates(each)}
    reasons.sort(key=lambda each: (each.verdict != "reject", verdict != "reject" and each.code not in invalid))
    at_best: Verdict = "review" if raised else "accept"
    visible = [each.smallest_visible_mm for each in seen if each.smallest_visible_mm is not None]
    narrowest = [each.result.detectability.narrowest_crack_mm for each in searches if "crack" in each.detector.kinds]
    cracks = crack_visibility(geometry, field_grid or grid, narrowest[0]) if narrowest and geometry and grid else None
    return Findings(
        verdict=verdict,
        evaluable=verdict == "reject" or not invalid,
        coded_reasons=tuple(
            reasons or (*_grounds(searches, indications, joints, settings, rules, cracks), *_left_out(whole))
        ),
        whole_part=whole,
        flags=raised,
        defects=_with_verdicts(indications, reasons, at_best),
        joints=_with_reasons(_with_verdicts(joints, reasons, at_best), reasons),
        layers=next((search.result.layers for search in searches if search.result.layers), ()),
        uninspected_percent=max(each.uninspected_percent for each in seen),
        attenuation_per_mm=first.attenuation_per_mm,
        noise_per_mm=first.noise_per_mm,
        smallest_visible_mm=max(visible) if len(visible) == len(seen) else None,
        sharpness=max(
            (each.sharpness for each in seen if each.sharpness), key=lambda each: each.unsharpness_mm, default=None
        ),
        crack_visibility=cracks,
        clusters=clusters_of(candidates, next((rule.gap_mm for rule in rules if rule.gap_mm), DEFAULT_GAP)),
        porosity=_porosity(inspecting, rules),
        wall=next(filter(None, (wall_in(search.zones, None) for search in inspecting)), None),
    )


def judge_again(
    stored: Findings,
    stated: Mapping[int, Indication],
    dismissed: Collection[int],
    rules: Sequence[Rule],
    zones: Sequence[Zone],
    grid: Grid,
    least_mm: float,
) -> Findings:
    """With the indications that a person has `stated`, by their numbers, and without those `dismissed`.

    Flags stand, and so do the rules on the wall, the porosity and the joints, which rest on more than the list.
    """
    layout, before = Zones(zones, grid), {each.id: each for each in stored.defects}
    listed = before | {number: layout.placed(each) for number, each in stated.items()}
    kinds = {each[number].kind for each in (before, listed) for number in (*stated, *dismissed) if number in each}
    by_list = {
        number: rule
        for number, rule in enumerate(rules, 1)
        if rule.kind not in ("wall", "joint") and rule.measure != "volume_percent"
    }
    again = {number: rule for number, rule in by_list.items() if any(map(rule.concerns, kinds))}
    candidates = [
        replace(each, surely_listed=True) if _key(each.item) in stated else each
        for each in candidates_of((e for e in listed.values() if e.id not in dismissed), (), least_mm, grid)
    ]
    own, reasons = [each for each in candidates if _key(each.item) in stated], list[Reason]()
    for each in stored.coded_reasons:
        if each.code in ("open-or-short", "no-rule"):
            left = [number for number in each.indications if number not in {*stated, *dismissed}]
            reasons += [each.having(count=len(left)).concerning(left, each.joints)] * bool(left)
        elif each.verdict != "accept" and each.values.get("rule") not in again:
            reasons.append(each)
    reasons += [each.cause_of(reason("reject", "open-or-short")) for each in own if each.kind in OPEN_OR_SHORT]
    trusted = {*stated, *(number for number, each in before.items() if each.verdict == "reject")}
    for number, rule in again.items():
        for each in apply_rule(rule, candidates, layout, lambda: (0, 0)):
            is_doubted = can_make_indications(stored.flags) and not trusted >= set(each.indications)
            reasons.append(each.having(rule=number).model_copy(update={"verdict": "review"} if is_doubted else {}))
    reasons = sorted([*reasons, *_unjudged(own, list(by_list.values()), layout)], key=lambda r: r.verdict != "reject")
    pores = clusters_of(candidates, next((rule.gap_mm for rule in rules if rule.gap_mm), DEFAULT_GAP))
    return stored.model_copy(
        update={
            "verdict": gravest(each.verdict for each in reasons),
            "coded_reasons": tuple(reasons),
            "defects": _with_verdicts(list(listed.values()), reasons, "review" if stored.flags else "accept"),
            "clusters": pores if "pore" in kinds else stored.clusters,
        }
    )


def _porosity(searches: Sequence[_Search], rules: Sequence[Rule]) -> Porosity | None:
    window_mm = next((rule.window_mm for rule in rules if rule.window_mm), None)
    maps = (porosity_map(search.result.pore_columns, search.zones, None) for search in searches)
    return next((each.summary(window_mm) for each in maps if each), None)


def _placed(
    detector: Detector,
    result: DetectionResult,
    settings: DetectionSettings,
    zones: Sequence[Zone],
    grid: Grid | None,
    shape: Shape | None,
) -> _Search:
    """With the indications that may be as large as min_diameter_mm, each in its zone."""
    result = only_numbers(result)
    layout = Zones(zones, grid, shape if detector.one_material else None, result.joints, result.indications)
    owners = {joint.name: joint for joint in result.joints}
    listed = tuple(
        layout.placed(each).model_copy(update={"detector": detector.mode} | _owner_of(each, owners))
        for each in result.indications
        if each.kind in (*OF_WHOLE_JOINTS, *BY_LENGTH)
        or each.diameter_mm + each.diameter_uncertainty_mm >= settings.min_diameter_mm
    )
    return _Search(
        detector, replace(result, indications=listed, joints=tuple(map(layout.placed, result.joints))), layout
    )


def _owner_of(indication: Indication, joints: Mapping[str, Joint]) -> dict[str, str | None]:
    """A missing ball is no joint, but its name tells its component."""
    components = {joints[name].component if name in joints else name.rpartition(".")[0] for name in indication.joints}
    if len(components) != 1 or not (component := components.pop()):
        return {}
    return {"component": component, "side": next((j.side for j in joints.values() if j.component == component), None)}


def only_numbers(result: DetectionResult) -> DetectionResult:
    """With a flag in place of all that holds NaN or infinity: NaN exceeds no limit, and no report can store it."""
    indications = tuple(each for each in result.indications if _is_finite(tuple(each)))
    joints = tuple(joint for joint in result.joints if _is_finite(tuple(joint)))
    lost = Counter(each.kind for each in result.indications if not _is_finite(tuple(each)))
    lost["joint"] = len(result.joints) - len(joints)
    flags = [flag("figure-not-finite", kind=kind, count=count) for kind, count in lost.items() if count]
    columns = tuple(vars(result.pore_columns).values()) if result.pore_columns else ()
    if not _is_finite((astuple(result.detectability), result.attenuation_per_mm, result.noise_per_mm, columns)):
        flags.append(flag("scan-not-finite"))
        result = replace(result, detectability=NOTHING_SEEN, attenuation_per_mm=0, noise_per_mm=0, pore_columns=None)
    return replace(result, indications=indications, joints=joints, flags=(*result.flags, *flags))


def _is_finite(value: object) -> bool:
    if isinstance(value, tuple | list):
        return all(map(_is_finite, value))
    return not isinstance(value, float | np.floating | np.ndarray) or bool(np.isfinite(value).all())


def _flags(
    searches: Sequence[_Search], earlier: Sequence[Flag], settings: DetectionSettings, rules: Sequence[Rule]
) -> Iterator[Flag]:
    yield from (each for search in searches for each in search.result.flags)
    yield from earlier
    for number, (detector, result, zones) in enumerate(searches):
        if not result.detectability.inspected_mm3:
            yield from () if result.flags or earlier else [flag("nothing-inspected")]
            continue
        if number == 0:
            yield from wrong_attenuation(result.attenuation_per_mm, settings)
        if "joint" in detector.kinds and not result.joints and not result.indications:
            yield flag("no-grid")
        yield from blind_spots(detector, result, settings, rules, zones)


def _broken(candidates: Sequence[Candidate], rules: Sequence[Rule], searches: Sequence[_Search]) -> Iterator[Reason]:
    """A rule whose detectors inspected nothing is left out: their flags bar acceptance, and it must not reject."""
    voids = defaultdict(list)
    for candidate in candidates:
        if candidate.kind in OPEN_OR_SHORT:
            yield candidate.cause_of(reason("reject", "open-or-short"))
        elif isinstance(candidate.item, Indication) and candidate.kind == "void":
            voids[candidate.item.joint].append(candidate.item.id)
    for number, rule in enumerate(rules, 1):
        if not (own := [search for search in searches if rule.applies_to(search.detector)]):
            continue
        # Only a search in one material has the part's faces and its pores' columns.
        _, result, zones = max(own, key=lambda search: search.detector.one_material)
        for each in apply_rule(rule, candidates, zones, partial(_material_mm3, rule, own), result.pore_columns):
            is_on_voids = rule.measure.endswith("void_percent") and each.joints
            concerned = voids[each.joints[0]] if is_on_voids else each.indications
            yield each.having(rule=number).concerning(concerned, each.joints)


def _upheld(
    broken: Sequence[Reason],
    candidates: Sequence[Candidate],
    rules: Sequence[Rule],
    searches: Sequence[_Search],
    flags: Sequence[Flag],
) -> list[Reason]:
    """In a scan that can make indications, only those beyond doubt reject, and only by their size or number.

    What a part's other positions show stands.
    """
    troubled = {each.values.get("position") for each in flags if can_make_indications([each])}
    trusted = {_key(c.item) for c in candidates if None not in troubled and c.item.position not in troubled}
    sure = [
        c
        for c in candidates
        if isinstance(c.item, Indication) and (_key(c.item) in trusted or is_beyond_doubt(c.item, flags))
    ]
    by_list = [search._replace(result=replace(search.result, pore_columns=None)) for search in searches]
    standing = set()
    for number, rule in enumerate(rules, 1):
        if rule.max is not None and rule.zone is None and rule.measure in _OF_SIZE_OR_NUMBER and rule.kind != "cluster":
            for each in _broken(sure, [rule.model_copy(update={"min": None})], by_list):
                standing |= {(number, found) for found in each.indications if each.verdict == "reject"}
    return [
        each
        if each.verdict != "reject"
        or (each.code in ("open-or-short", "limit") and trusted >= set(each.indications or each.joints))
        or any((each.values.get("rule"), found) in standing for found in each.indications)
        else each.having(unconfirmed=True).model_copy(update={"verdict": "review"})
        for each in broken
    ]


def _material_mm3(rule: Rule, searches: Sequence[_Search]) -> tuple[float, float]:
    amounts = [zones.judged_mm3(rule.zone, result.detectability) for _, result, zones in searches]
    return min(least for least, _ in amounts), max(most for _, most in amounts)


def _unjudged(candidates: Sequence[Candidate], rules: Sequence[Rule], zones: Zones) -> Iterator[Reason]:
    """An indication is accepted only by a rule that would reject it if it were larger, or if there were more."""
    joints = {c.item.name: c for c in candidates if isinstance(c.item, Joint)}

    def limited(candidate: Candidate, indication: Indication) -> bool:
        for rule in rules:
            holder = (
                joints.get(next(iter(indication.joints), indication.joint or "")) if rule.kind == "joint" else candidate
            )
            holds = holder and rule.selects(holder.item) and zones.box(rule.zone).holds_centre(holder.body)
            if holds and rule.limits(indication.kind):
                return True
        return False

    by_kind = defaultdict(list)
    for c in candidates:
        if isinstance(c.item, Indication) and c.kind not in OPEN_OR_SHORT and not limited(c, c.item):
            by_kind[c.kind].append(c.item)
    for kind, left in sorted(by_kind.items()):
        mentioned = any(rule.concerns(kind) or rule.limits(kind) for rule in rules)
        yield reason("review", "no-rule", kind=kind, count=len(left), mentioned=mentioned).concerning(
            (each.id for each in left), dict.fromkeys(name for each in left for name in each.joints)
        )


def _with_verdicts(items: Sequence[Item], reasons: Sequence[Reason], at_best: Verdict) -> tuple[Item, ...]:
    """Each has the gravest verdict of the reasons that concern it."""
    given = _verdicts_by_key(reasons)
    return tuple(
        item
        if item.ignored
        else cast(Item, item.model_copy(update={"verdict": gravest({at_best, *given[_key(item)]})}))
        for item in items
    )


def _with_reasons(joints: Sequence[Joint], reasons: Sequence[Reason]) -> tuple[Joint, ...]:
    """Each with a word for every reason against it: an indication's kind, a rule's measure, or a flag's code."""
    words = defaultdict(list)
    for each in reasons:
        word = each.values.get("kind" if each.code in ("open-or-short", "no-rule", "count") else "measure")
        for name in each.joints:
            words[name].append(str(word or each.code))
    return tuple(joint.model_copy(update={"reasons": tuple(dict.fromkeys(words[joint.name]))}) for joint in joints)


def _key(item: Indication | Joint) -> int | str:
    return item.name if isinstance(item, Joint) else item.id


def _verdicts_by_key(reasons: Sequence[Reason]) -> Mapping[int | str, set[Verdict]]:
    given: dict[int | str, set[Verdict]] = defaultdict(set)
    for cause in reasons:
        concerned: tuple[int | str, ...] = (*cause.indications, *cause.joints)
        for key in concerned:
            given[key].add(cause.verdict)
    return given


def _grounds(
    searches: Sequence[_Search],
    indications: Sequence[Indication],
    joints: Sequence[Joint],
    settings: DetectionSettings,
    rules: Sequence[Rule],
    cracks: CrackVisibility | None,
) -> Iterator[Reason]:
    """What an acceptance rests on, and what it leaves out."""
    ground = partial(reason, "accept")
    if count := sum(not joint.ignored for joint in joints):
        yield ground("joints-within-limits", count=count)
    if joints and not settings.pads and not joints[0].side and not any(map(_counts_all_joints, rules)):
        yield ground("joints-not-counted")
    yield from (each for search in searches for each in search.result.grounds)
    if judged := [each.id for each in indications if not each.ignored]:
        yield ground("indications-within-limits", count=len(judged)).concerning(judged)
    else:
        yield ground("no-indication", ignored=len(indications))
    for _, result, zones in searches:
        if any(rule.kind == "wall" for rule in rules) and (wall := wall_in(zones, None)):
            yield ground("wall-within-limits", least_mm=wall.least_mm, greatest_mm=wall.greatest_mm)
        if any(rule.is_on_porosity for rule in rules) and (porosity := porosity_map(result.pore_columns, zones, None)):
            yield ground("porosity-within-limits", **porosity.whole()._asdict())
    for zone in searches[0].zones.ignored:
        inside = [each.id for each in indications if each.ignored and each.zone == zone]
        yield ground("zone-not-judged", zone=zone, count=len(inside)).concerning(inside)
    for detector, result, _ in searches:
        seen = result.detectability
        least_mm = max(seen.smallest_visible_mm or 0, settings.min_diameter_mm)
        yield ground("detectable", mode=detector.mode, diameter_mm=least_mm)
        if cracks and "crack" in detector.kinds:
            yield crack_claim(cracks)
        if seen.sharpness and not seen.sharpness.measured:
            stated = seen.sharpness.assumed_from == "recipe"
            yield ground("sharpness-assumed", unsharpness_mm=seen.sharpness.unsharpness_mm, stated=stated)
        if seen.uninspected_percent >= _LEAST_TOLD_PERCENT:
            yield ground("partly-uninspected", percent=seen.uninspected_percent)
        if seen.air_percent >= _LEAST_TOLD_PERCENT:
            yield ground("air", percent=seen.air_percent)


def _left_out(whole: WholePart | None) -> Iterator[Reason]:
    if whole and whole.uncovered_components:
        percent, components = 100 - whole.inspected_percent, whole.uncovered_components
        yield reason("accept", "components-left-out", percent=percent, components=components)
    elif whole and whole.uncovered_areas_mm:
        box = dict(zip(("left_mm", "bottom_mm", "right_mm", "top_mm"), whole.uncovered_areas_mm[0], strict=True))
        yield reason("accept", "area-left-out", percent=100 - whole.inspected_percent, **box)


def _counts_all_joints(rule: Rule) -> bool:
    return (rule.kind, rule.measure, rule.zone) == ("joint", "count", None) and rule.min is not None
