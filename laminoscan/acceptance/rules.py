"""One rule applied to indications or joints, with a guard band of the 95 % uncertainty (ILAC G8)."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from laminoscan.acceptance.clusters import Pore, enclosing, group
from laminoscan.acceptance.envelopes import Envelope, Gaps, Interval, envelope_of, give_or_take, span_uncertainty_mm
from laminoscan.acceptance.porosity import PorosityMap, porosity_map
from laminoscan.acceptance.settings import DEFAULT_GAP, ClusterGap, Rule
from laminoscan.acceptance.stretches import worst_stretch
from laminoscan.acceptance.wall import wall_in
from laminoscan.acceptance.zones import ZoneBox, Zones
from laminoscan.detection.protocol import PoreColumns
from laminoscan.findings import (
    BY_LENGTH,
    OF_WHOLE_JOINTS,
    OPEN_OR_SHORT,
    Cluster,
    Indication,
    Joint,
    Reason,
    Verdict,
    reason,
)
from laminoscan.geometry import Grid

_HEIGHT_UNCERTAINTY_SHARE = 0.45  # measured on simulated cracks, whose height runs through the blurred depth
_SOLDER_UNCERTAINTY_PERCENT = 15  # in points; measured: parts on the other side harden the beam through a lead


@dataclass(frozen=True, eq=False)
class Candidate:
    """An indication or a joint that is not ignored."""

    item: Indication | Joint
    surely_listed: bool = True  # as large as min_diameter_mm
    grid: Grid | None = None

    @cached_property
    def body(self) -> Envelope:
        return envelope_of(self.item, self.grid)

    def as_pore(self, inside: bool = True) -> Pore:
        diameter = give_or_take(self.item.diameter_mm, self.item.diameter_uncertainty_mm)
        return Pore(self.body, diameter, inside and self.surely_listed)

    @property
    def kind(self) -> str:
        return "joint" if isinstance(self.item, Joint) else self.item.kind

    def cause_of(self, reason: Reason) -> Reason:
        """The reason, as one that concerns this alone."""
        item = self.item
        if isinstance(item, Joint):
            return reason.having(kind="joint").concerning(joints=[item.name])
        return reason.having(kind=item.kind, joint=item.joint or item.component).concerning([item.id], item.joints)


def candidates_of(
    indications: Iterable[Indication], joints: Iterable[Joint], least_mm: float, grid: Grid | None = None
) -> list[Candidate]:
    """`least_mm` is the recipe's min_diameter_mm."""

    def is_sure(each: Indication) -> bool:
        return (
            each.kind in (*BY_LENGTH, *OF_WHOLE_JOINTS)
            or max(each.diameter_mm - each.diameter_uncertainty_mm, 0) >= least_mm
        )

    return [
        *(Candidate(each, is_sure(each), grid) for each in indications if not each.ignored),
        *(Candidate(joint) for joint in joints if not joint.ignored),
    ]


def clusters_of(candidates: Sequence[Candidate], gap: ClusterGap) -> tuple[Cluster, ...]:
    """The likely ones, for the report."""
    pores = [candidate for candidate in candidates if candidate.kind == "pore"]
    groups = [[pores[index] for index in each] for each in group([c.as_pore() for c in pores], gap).likely]
    spheres = [(_ids(members), *enclosing([c.body for c in members])) for members in groups]
    return tuple(
        Cluster(
            id=number,
            members=tuple(ids),
            centre_mm=tuple(centre.tolist()),
            enclosing_diameter_mm=value,
            enclosing_uncertainty_mm=max(high - value, value - low),
        )
        for number, (ids, centre, (low, value, high)) in enumerate(sorted(spheres, key=lambda each: -each[2][1]), 1)
    )


def apply_rule(
    rule: Rule,
    candidates: Sequence[Candidate],
    zones: Zones,
    material_mm3: Callable[[], tuple[float, float]],
    columns: PoreColumns | None = None,
) -> list[Reason]:
    """The reasons that the rule gives against the part. What only perhaps falls under it cannot reject.

    `material_mm3` gives the least and the most that was inspected in the rule's zone.
    """
    box, of_kind = zones.box(rule.zone), [c for c in candidates if rule.concerns(c.kind) and rule.selects(c.item)]
    if rule.measure.endswith("void_percent"):  # a misshapen ball has no void share, and fails by its own indication
        failed = {name for c in candidates if c.kind in OPEN_OR_SHORT for name in getattr(c.item, "joints", ())}
        of_kind = [
            c for c in of_kind if isinstance(c.item, Joint) and (c.item.has_void_share or c.item.name not in failed)
        ]
    judged = [candidate for candidate in of_kind if rule.zone is None or box.may_meet(candidate.body)]
    inside = [rule.zone is None or box.surely_meets(candidate.body) for candidate in judged]
    if rule.kind == "wall":
        reasons = _wall(rule, judged, zones)
    elif rule.kind == "cluster":
        reasons = _clusters(rule, judged, inside)
    elif rule.measure == "count":
        reasons = _count(rule, judged, inside)
    elif rule.measure == "volume_percent":
        porosity = porosity_map(columns, zones, rule.zone) if rule.concerns("pore") else None
        if rule.window_mm:
            reasons = _worst_area(rule, judged, porosity, rule.window_mm)
        else:
            reasons = _share(rule, judged, box, porosity, *material_mm3())
    elif rule.measure == "summed_length_mm":
        reasons = _summed_length(rule, judged, zones)
    elif rule.kind == "joint" and not judged:
        reasons = iter([reason("review", "no-joint-for-rule")])
    else:
        bands = (
            _spacings(rule, judged, of_kind)
            if rule.measure == "spacing_mm"
            else [band_of(c, rule.measure) for c in judged]
        )
        reasons = _each(rule, judged, bands, inside)
    scope = {key: value for key in ("component", "joint_type") if (value := getattr(rule, key))}
    return [each.having(measure=rule.measure, min=rule.min, max=rule.max, zone=rule.zone, **scope) for each in reasons]


def _banded(band: Interval, rule: Rule) -> Verdict:
    least, most = rule.min or 0, math.inf if rule.max is None else rule.max
    if band.low > most or band.high < least:
        return "reject"
    return "accept" if least <= band.low and band.high <= most else "review"


def _ids(judged: Sequence[Candidate]) -> list[int]:
    """A limit on the number or the share falls on every indication that counts."""
    return [candidate.item.id for candidate in judged if isinstance(candidate.item, Indication)]


def _count(rule: Rule, judged: Sequence[Candidate], inside: Sequence[bool]) -> Iterator[Reason]:
    sure = sum(there and candidate.surely_listed for candidate, there in zip(judged, inside, strict=True))
    if (verdict := _banded(Interval(sure, len(judged), len(judged)), rule)) != "accept":
        counted = reason(verdict, "count", kind=rule.kind, count=len(judged), sure=sure, all_inside=all(inside))
        whole = (c.item for c in judged if isinstance(c.item, Indication) and c.kind in OF_WHOLE_JOINTS)
        yield counted.concerning(_ids(judged), dict.fromkeys(name for each in whole for name in each.joints))


def _share(
    rule: Rule,
    judged: Sequence[Candidate],
    box: ZoneBox,
    porosity: PorosityMap | None,
    least_mm3: float,
    most_mm3: float,
) -> Iterator[Reason]:
    """With a map of the porosity, the list gives only the other kinds."""
    low, value, high = 0.0, 0.0, 0.0
    for candidate in (each for each in judged if not (porosity and each.kind == "pore")):
        size = give_or_take(candidate.item.diameter_mm, candidate.item.diameter_uncertainty_mm)
        low += size.low**3 if rule.zone is None or box.holds_whole(candidate.body) else 0
        value, high = value + size.value**3, high + size.high**3

    def percent(cubes_mm3: float, material_mm3: float) -> float:
        return min(cubes_mm3 * (100 * math.pi / 6 / material_mm3), 100) if material_mm3 else 100 * bool(cubes_mm3)

    band = Interval(percent(low, most_mm3), percent(value, most_mm3), percent(high, least_mm3))
    if porosity:
        band = Interval(*np.add(band, porosity.whole()).tolist())
    if (verdict := _banded(band, rule)) != "accept":
        yield reason(verdict, "share", kind=rule.kind, **band._asdict()).concerning(_ids(judged))


def _worst_area(
    rule: Rule, judged: Sequence[Candidate], porosity: PorosityMap | None, window_mm: tuple[float, float]
) -> Iterator[Reason]:
    if porosity is None:
        yield reason("review", "no-worst-area").concerning(_ids(judged))
        return
    band, (x_mm, y_mm) = porosity.worst(window_mm)
    if (verdict := _banded(band, rule)) != "accept":
        area = ZoneBox.around((x_mm, y_mm, 0), (*window_mm, math.inf))
        place = {"x_mm": x_mm, "y_mm": y_mm, "width_mm": window_mm[0], "height_mm": window_mm[1]}
        broken = reason(verdict, "worst-area", **place, **band._asdict())
        yield broken.concerning(_ids([each for each in judged if area.may_meet(each.body)]))


def _wall(rule: Rule, losses: Sequence[Candidate], zones: Zones) -> Iterator[Reason]:
    """A wall loss is judged by its own figure too, as the map may smooth a narrow pit."""
    if (wall := wall_in(zones, rule.zone)) is None:
        yield reason("review", "no-thickness").concerning(_ids(losses))
        return
    at_least, at_most = rule.model_copy(update={"max": None}), rule.model_copy(update={"min": None})
    for side, band, (x_mm, y_mm) in (
        (at_least, give_or_take(wall.least_mm, wall.least_uncertainty_mm), wall.least_at_mm),
        (at_most, give_or_take(wall.greatest_mm, wall.greatest_uncertainty_mm), wall.greatest_at_mm),
    ):
        if (verdict := _banded(band, side)) != "accept":
            yield reason(verdict, "thickness", x_mm=x_mm, y_mm=y_mm, **band._asdict())
    if rule.min and zones.faces:
        left = [getattr(loss.item, "wall_left_mm", None) for loss in losses]
        bands = [None if mm is None else give_or_take(mm, zones.faces.uncertainty_mm(mm)) for mm in left]
        yield from _each(at_least, losses, bands, [zones.box(rule.zone).holds_whole(loss.body) for loss in losses])


def _clusters(rule: Rule, judged: Sequence[Candidate], inside: Sequence[bool]) -> Iterator[Reason]:
    groups = group([c.as_pore(there) for c, there in zip(judged, inside, strict=True)], rule.gap_mm or DEFAULT_GAP)
    if rule.measure == "count":
        fewest, most = groups.count_range
        if (verdict := _banded(Interval(fewest, len(groups.likely), most), rule)) != "accept":
            members = _ids([judged[index] for each in groups.possible for index in each])
            yield reason(verdict, "cluster-count", fewest=fewest, most=most).concerning(sorted(members))
        return

    def measured(members: Sequence[int]) -> Interval:
        return Interval(*enclosing([judged[index].body for index in members])[1])

    for possible in groups.possible:
        if (widest := measured(possible)).high <= (rule.max or 0):
            continue
        certain = [(each, measured(each)) for each in groups.certain if each[0] in possible]
        rejected = [(each, band) for each, band in certain if _banded(band, rule) == "reject"]
        for places, band in rejected or [(possible, widest)]:
            broken = reason("reject" if rejected else "review", "cluster", **band._asdict())
            yield broken.having(joined=places in groups.certain).concerning(_ids([judged[index] for index in places]))


def _summed_length(rule: Rule, judged: Sequence[Candidate], zones: Zones) -> Iterator[Reason]:
    if not judged:
        return
    certain = [c.surely_listed and zones.box(rule.zone).surely_meets(c.body) for c in judged]
    band, direction_deg, members = worst_stretch(rule, [c.body for c in judged], certain, zones)
    if (verdict := _banded(band, rule)) != "accept":
        stretch = {"kind": rule.kind, "stretch_mm": rule.stretch_mm, "direction_deg": direction_deg}
        yield reason(verdict, "summed-length", **stretch, **band._asdict()).concerning(
            _ids([judged[index] for index in members])
        )


def band_of(candidate: Candidate, measure: str) -> Interval | None:
    """The 95 % interval that a rule is held against. None if the value was not measured."""
    item = candidate.item
    uncertainty = item.diameter_uncertainty_mm
    if measure == "length_mm":
        return candidate.body.length_mm
    if (value := getattr(item, measure)) is None:
        return None
    if isinstance(item, Indication):
        body = candidate.body
        longer_mm = body.length_mm.high - body.length_mm.value
        higher_mm = max(longer_mm, _HEIGHT_UNCERTAINTY_SHARE * (item.height_mm or 0))
        if measure == "height_mm":
            return give_or_take(value, higher_mm)
        if measure == "ligament_mm":  # the centre may be off, and so may the end that points at the surface
            return give_or_take(max(value, 0), float(body.play_mm.max()) + higher_mm / 2)
        if measure == "enclosing_diameter_mm":
            return give_or_take(value, span_uncertainty_mm(item, value))
        if measure == "sphericity":  # it goes with the cube of the enclosing diameter
            across_mm = item.enclosing_diameter_mm or item.diameter_mm
            factor = (1 + (span_uncertainty_mm(item, across_mm) / across_mm if across_mm else 1)) ** 3
            return Interval(value / factor, value, min(value * factor, 1))
    if measure == "roundness":  # a ratio of two widths
        return give_or_take(value, math.sqrt(2) * uncertainty / item.diameter_mm if item.diameter_mm else 1, 1)
    if isinstance(item, Joint) and measure.endswith("void_percent"):
        return give_or_take(value, item.void_uncertainty_percent, 100)
    if isinstance(item, Joint) and measure == "fill_percent":
        return give_or_take(value, item.fill_uncertainty_percent or 0, 100)
    if measure == "solder_percent":
        return give_or_take(value, _SOLDER_UNCERTAINTY_PERCENT)
    if measure == "volume_mm3":
        return give_or_take(value, 3 * value * uncertainty / max(item.diameter_mm, 1e-9))
    return give_or_take(value, uncertainty)


def _spacings(rule: Rule, judged: Sequence[Candidate], of_kind: Sequence[Candidate]) -> list[Interval | None]:
    """The sound material between each of `judged` and its nearest neighbour, which may lie outside the zone."""
    if not judged:
        return []
    gaps, sure = Gaps([c.body for c in of_kind]), np.array([c.surely_listed for c in of_kind])
    places = {candidate: index for index, candidate in enumerate(of_kind)}
    bands: list[Interval | None] = []
    for candidate in judged:
        low, value, high = gaps.around(places[candidate], rule.max or rule.min or 0)
        bands.append(Interval(*(float(each.min(initial=np.inf)) for each in (low, value, high[sure]))))
    return bands


def _each(
    rule: Rule, judged: Sequence[Candidate], bands: Sequence[Interval | None], inside: Sequence[bool]
) -> Iterator[Reason]:
    for candidate, band, there in zip(judged, bands, inside, strict=True):
        if band is None:
            yield candidate.cause_of(reason("review", "not-measured"))
        elif (verdict := _banded(band, rule)) != "accept":
            unsure = None
            if verdict == "review":
                unsure = "value"
            elif not there:
                unsure = "zone"
            elif not candidate.surely_listed and rule.measure != "diameter_mm":
                unsure = "size"
            yield candidate.cause_of(reason("review" if unsure else verdict, "limit", unsure=unsure, **band._asdict()))
