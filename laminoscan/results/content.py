"""What a report says: one description for the page and the PDF."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import datetime
from functools import partial
from typing import Any, TypeVar

from pydantic import ValidationError

from laminoscan._core.arrays import Float32s
from laminoscan._core.text import counted
from laminoscan.acceptance.crack_visibility import crack_claim
from laminoscan.acceptance.settings import Rule, Zone
from laminoscan.acceptance.zones import Zones
from laminoscan.detection.table import stored_detectors
from laminoscan.findings import NOT_EVALUABLE, Motion, noun_of
from laminoscan.geometry import Volume
from laminoscan.io.slices import PLANES
from laminoscan.results import tables
from laminoscan.results.amending import CRITERIA
from laminoscan.results.blocks import Banner, Block, Bullets, Content, Facts, Figure, Note, Pairs, Section, SigningLines
from laminoscan.results.boards import joint_sections, layers_section
from laminoscan.results.decisions import Decisions
from laminoscan.results.drawings import (
    TOO_LITTLE,
    map_drawing,
    motion_drawing,
    plain_drawing,
    slice_drawing,
    thickness_drawing,
    ticks,
)
from laminoscan.results.facts import has_size, long_or_across, part_facts, size_text
from laminoscan.results.kept import kept_sections
from laminoscan.results.migration import indication_verdicts
from laminoscan.results.outlines import is_outlined
from laminoscan.results.pictures import (
    Picture,
    StoredVolume,
    ThicknessScale,
    indication_slices,
    map_planes,
    part_map,
    thickness_map,
    upright_sections,
)
from laminoscan.results.positions import left_out, overview
from laminoscan.results.report import Report
from laminoscan.results.tables import record_sections, without_scan_path
from laminoscan.results.technique import technique_blocks
from laminoscan.results.units import LengthUnit, moment_text, percent_text, window_text
from laminoscan.results.wording import NOT_EVALUABLE_MEANING, SENTENCES, assumed_from, sentence

# These keep a report small enough to mail. It says what it leaves out; the JSON and CSV files hold every indication.
MOST_SLICED = 100
MOST_LISTED = 2000
_MOST_REASONS_IN_BANNER = 8

_MEANINGS = {
    "accept": f"What was inspected {CRITERIA['accept']}.",
    "reject": f"The part {CRITERIA['reject']}.",
    "review": "A person must decide. The part is not accepted until then.",
    NOT_EVALUABLE: NOT_EVALUABLE_MEANING,
}
_UNRELIABLE = "not to be relied on"
_DECISION_RULE = (
    "With a guard band of the 95 % uncertainty, after ILAC G8: accept if each value is within its limit by at least "
    "its uncertainty, reject if one is beyond its limit by more than that, and otherwise review. A scan that could "
    "not have shown a defect is never accepted, and one with a fault rejects only by what that fault cannot have "
    "made. Otherwise it is not evaluable."
)
_BY_LENGTH = (
    (
        "Cracks",
        "crack",
        "The length is from tip to tip, the height across it in the crack's plane, and the opening the mean gap. The "
        "direction is that of its trace, from x towards y, and the lean is from upright.",
    ),
    ("Wall losses", "wall-loss", "The wall that is left is the least thickness within the loss."),
)
Entry = TypeVar("Entry", Rule, Zone)


def describe(report: Report, volume: Volume | StoredVolume, decisions: Decisions | None = None) -> Content:
    """With `decisions`, even if there are none, it says what people decided and whether it is signed."""
    return _Author(report, volume, decisions).content()


class _Author:
    def __init__(self, report: Report, volume: Volume | StoredVolume, decisions: Decisions | None) -> None:
        self.amended, self.dismissed = (
            (decisions or Decisions()).applied_to(report),
            (decisions or Decisions()).dismissed,
        )
        self.report, self.volume, self.decisions = self.amended.report, volume, decisions
        self.unit = LengthUnit.for_grid(volume.grid)
        self.detection = report.recipe.get("detection") or {}
        self.detectors = stored_detectors(report.recipe)
        self.sought = " or ".join(dict.fromkeys(each.sought for each in self.detectors))
        self.whole = " or ".join(dict.fromkeys(each.searched for each in self.detectors))
        self.method = ", and ".join(each.method for each in self.detectors)
        self.zones = _entries(Zone, report.recipe.get("zone"))
        self.rules = _entries(Rule, report.recipe.get("rule"))
        # A later release may know codes that this one does not.
        known = (each for each in report.coded_reasons if each.code in SENTENCES)
        self.briefs = {sentence(each): sentence(each, advice=False) for each in known}
        self.reasons = self.for_the_customer(report.reasons)

    def for_the_customer(self, reasons: Sequence[str]) -> list[str]:
        return [without_scan_path(self.briefs.get(each, each), self.report) for each in reasons]

    def content(self) -> Content:
        report, heading = self.report, self.report.heading
        banners = list(self.banners())
        standing = f"{banners[1].title}, automatic verdict " if self.decisions else ""
        beside = "Decisions by people stand beside the automatic verdict and do not change it"
        subtitle = report.recipe.get("name"), (report.revision or {}).get("label")
        return Content(
            id=report.id,
            summary=f"{standing}{banners[0].title}: {report.scan.name} · Inspection report {report.id}",
            kind="X-ray inspection report",
            title=report.scan.name,
            subtitle=" · ".join(str(part) for part in subtitle if part),
            laboratory=heading.laboratory,
            address=heading.address,
            logo=heading.logo_png and f"data:image/png;base64,{heading.logo_png}",
            particulars=[
                ("Serial number", heading.serial or "not given"),
                ("Report", report.id),
                ("Customer", heading.customer or "not given"),
                ("Issued", moment_text(report.created)),
                ("Order", heading.order or "not given"),
                ("Scan saved", moment_text(report.scan.date) if report.scan.date else "not known"),
                ("Operator", heading.operator or "not given"),
                *([("Exported", moment_text(datetime.now().astimezone()))] if self.decisions else []),
                *([] if heading.laboratory else [("Laboratory", "not given")]),
            ],
            banners=[banners[1], *banners[2:], banners[0]] if self.decisions and self.decisions.signed else banners,
            headlines=[
                (name, figure, remark if report.evaluable else _UNRELIABLE) for name, figure, remark in self.headlines()
            ],
            findings=list(self.findings()),
            records=[*self.advice(), *record_sections(report)],
            closing=f"{beside if self.decisions else 'The verdict is automatic'}, and these results concern only "
            f"the item tested. End of report {report.id}.",
        )

    def advice(self) -> Iterator[Section]:
        if advised := [each for each in self.report.reasons if self.briefs.get(each, each) != each]:
            yield Section("Advice to the operator", [Bullets([without_scan_path(e, self.report) for e in advised])])

    def length(self, length_mm: float) -> str:
        return f"{self.unit.above_zero(length_mm)} {self.unit.symbol}"

    def banners(self) -> Iterator[Banner]:
        word, lines = self.report.verdict_word, self.reasons[:_MOST_REASONS_IN_BANNER]
        if further := len(self.reasons) - len(lines):
            lines.append(f"and {further} more, under “Further reasons for the verdict”")
        lapsed = "The recipe was changed after its approval" * bool(
            (self.report.revision or {}).get("lapsed_approval_by")
        )
        yield Banner(word.replace(" ", "-"), "Automatic verdict", word.capitalize(), _MEANINGS[word], lines, lapsed)
        if not self.decisions:
            return
        last = self.decisions.signature
        if last is None:
            yield Banner("unsigned", "Signature", "Not signed", "No one has signed this result.", ())
        elif self.decisions.stale:
            why = f"{last.name} signed on {moment_text(last.time)}, and something was decided or kept after that."
            yield Banner("unsigned", "Signature", "Not signed", "The signature is stale.", [f"{why} Sign again."])
        else:
            warning = f"Against the automatic verdict, which is {last.automatic_word}" if last.against else ""
            warning = "Against the rules" if last.against and last.opposed == "the rules" else warning
            lead = ", ".join(filter(None, (last.name, last.level, moment_text(last.time))))
            yield Banner(last.verdict, "Signature", f"Signed {last.verdict}", lead, [last.reason], warning)
        if verdict := self.amended.verdict:
            lead = f"With what was added, changed and dismissed, the part {CRITERIA[verdict]}."
            reasons = self.for_the_customer(self.amended.reasons)
            shown = [each for each in reasons if each not in lines][:_MOST_REASONS_IN_BANNER]
            if standing := len({*reasons} & {*lines}):
                shown.append(f"{standing} of the automatic verdict's reasons still stand{'s' * (standing == 1)}")
            yield Banner(verdict, "By the rules", verdict.capitalize(), lead, shown)

    def headlines(self) -> Iterator[tuple[str, str, str]]:
        report, unit = self.report, self.unit
        relevant = [each for each in report.defects if each.id not in self.dismissed]
        kinds = Counter(indication.kind for indication in relevant)
        counts = ", ".join(counted(count, noun_of(kind)) for kind, count in kinds.items())
        if ignored := sum(indication.ignored for indication in report.defects):
            counts += f"; {ignored} ignored"
        if self.dismissed:
            counts = f"{counts}; {len(self.dismissed)} more non-relevant".removeprefix("; ")
        yield "Indications found", str(len(relevant)), counts or "in what was inspected"
        if voided := [joint for joint in report.joints if joint.has_void_share]:
            worst = max(voided, key=lambda joint: joint.void_percent)
            remark = f"in {worst.name}, of {counted(len(voided), 'joint')}" if worst.void_percent else "in any joint"
            yield "Highest void share", f"{worst.void_percent:.1f} %", remark
        elif relevant:
            largest = max(relevant, key=lambda indication: indication.size_mm)
            what = "length of " * largest.is_sized_by_length + f"{largest.kind} {largest.id}"
            remark = f"± {self.length(largest.size_uncertainty_mm)}, {what}"
            yield "Largest indication", f"{unit.number(largest.size_mm)} {unit.symbol}", remark
        else:
            yield "Largest indication", "None", ""
        if report.smallest_visible_mm is None:
            yield f"Smallest visible {self.sought}", "None", f"this scan could show no {self.sought}"
        else:
            remark = "at an assumed sharpness" if report.sharpness and not report.sharpness.measured else "in this scan"
            yield f"Smallest visible {self.sought}", self.length(report.smallest_visible_mm), remark
        if whole := report.whole_part:
            of = "of the board's joints" if whole.of_joints else "of the whole part"
            if not (report.recipe.get("board") or (report.recipe.get("part") or {}).get("size_mm")):
                of = "of what the positions span; the part's size is not given"
            yield "Not inspected", f"{percent_text(100 - whole.inspected_percent)} %", of
        else:
            span = f"{' × '.join(map(unit.short, self.volume.grid.size_mm[:2]))} {unit.symbol}"
            yield "Not inspected", f"{percent_text(report.uninspected_percent)} %", f"of {self.whole}, in {span}"

    def findings(self) -> Iterator[Section]:
        report, decisions = self.report, self.decisions
        if report.defects:
            yield from self.indications()
        yield Section("Technique and personnel", technique_blocks(report, decisions, self.method, self.unit))
        yield Section("Acceptance criteria", list(self.specification()))
        yield Section("What was not inspected", [Bullets(list(self.blind_spots())), *self.crack_directions()])
        signer = decisions.signature.name if decisions and decisions.signature and decisions.signed else ""
        yield Section(
            "Signatures", [SigningLines([("Inspected by", report.heading.operator), ("Authorised by", signer)])]
        )
        if decisions and decisions.records:
            checksum = decisions.records[0].report_sha256
            note = Note(f"Every decision, oldest first. They concern the report.json whose SHA-256 is {checksum}.")
            yield Section("Decisions", [note, tables.decisions_table(decisions)])
        if further := self.reasons[_MOST_REASONS_IN_BANNER:]:
            yield Section("Further reasons for the verdict", [Bullets(further)])
        planes = map_planes(report)
        pictures = [part_map(self.volume, plane, 0.6 if planes[1:] else 1) for plane in planes]
        yield from overview(report, pictures[0], self.volume.grid, self.unit) if planes[0] == PLANES[0] else ()
        if report.joints:
            yield from joint_sections(report, self.volume, self.unit)
        if report.layers:
            yield layers_section(report, getattr(self.volume, "layers", None), self.volume.grid, self.unit)
        yield Section("Map of the part", list(map(self.map, pictures)))
        if facts := list(part_facts(report, self.unit)):
            yield Section("Wall and porosity" if report.wall else "Porosity", list(self.whole_part(facts)))
        if self.volume.thickness_mm is not None:
            yield Section("Thickness map", [self.thickness(self.volume.thickness_mm)])
        if report.motion:
            yield Section("Motion during the scan", [self.motion(report.motion)])
        if report.defects:
            yield self.slices()
        if decisions and decisions.kept:
            yield from kept_sections(decisions.kept.values(), self.volume, self.unit)

    def specification(self) -> Iterator[Block]:
        report, rules = self.report, self.rules
        named = report.heading.specification
        stated = "The recipe's rules" if report.recipe.get("rule") else "None: the recipe has no rules"
        study = (report.revision or {}).get("study")
        yield Facts(
            [
                ("Specification", named or stated),
                ("Decision rule", _DECISION_RULE),
                *([("Qualification", str(study.get("summary")))] if isinstance(study, dict) else []),
            ]
        )
        if rules:
            yield tables.rules_table(rules)
        if self.zones:
            yield tables.zones_table(self.zones, self.unit)

    def blind_spots(self) -> Iterator[str]:
        report, unit, grid = self.report, self.unit, self.volume.grid
        spans = zip("xyz", grid.low_mm, grid.high_mm, strict=True)
        limits = ", ".join(f"{axis} from {unit.number(low)} to {unit.number(high)}" for axis, low, high in spans)
        if not report.evaluable:
            yield "The whole part, as the scan is not evaluable."
        yield f"Anything outside the volume: {limits} {unit.symbol}."
        yield from left_out(report, unit)
        if report.evaluable and (poor := [each.scan for each in report.positions if not each.evaluable]):
            yield f"What only these positions show, as they are not evaluable: {', '.join(poor)}."
        if report.uninspected_percent > 0:
            share = "In the poorest position, " * bool(report.positions) + percent_text(report.uninspected_percent)
            yield f"{share} % of {self.whole}, which this scan did not show well enough."
        if ignored := [zone.name for zone in self.zones if zone.ignore]:
            yield f"Zones that the recipe ignores: {', '.join(ignored)}."
        sought = f"{self.sought.replace(' or ', 's or ').capitalize()}s"
        if report.smallest_visible_mm is None:
            yield f"{sought} of any size: this scan could not have shown them."
        else:
            size = self.length(report.smallest_visible_mm)
            yield f"{sought} under {size} across, which this scan could not have shown."
        if sharpness := report.sharpness:
            how = (
                "measured in this scan"
                if sharpness.measured
                else "assumed, " + assumed_from(sharpness.assumed_from == "recipe")
            )
            yield f"Detail finer than the unsharpness of {self.length(sharpness.unsharpness_mm)}, which is {how}."
        always = ", unless they are cracks or wall losses" if report.crack_visibility else ""
        if least_mm := self.detection.get("min_diameter_mm"):
            yield f"Indications under {unit.short(least_mm)} {unit.symbol} across, which the recipe leaves out{always}."
        contrast = self.detection.get("min_contrast_percent")
        if contrast and any(each.honours_min_contrast for each in self.detectors):
            yield f"Indications with under {percent_text(contrast)} % contrast, which the recipe leaves out."
        if report.depth_resolution_mm:
            yield f"Detail along z finer than the depth resolution, at best {self.length(report.depth_resolution_mm)}."
        if visibility := report.crack_visibility:
            claim = crack_claim(visibility)
            which = "Small, narrow or leaning cracks" if claim.code == "cracks-detectable" else "Cracks"
            yield f"{which}: {sentence(claim)}."
        yield from dict.fromkeys(limit for each in self.detectors for limit in each.blind_to)

    def crack_directions(self) -> Iterator[Block]:
        """Only where the sentence cannot tell them all."""
        if (visibility := self.report.crack_visibility) and "from_deg" in crack_claim(visibility).values:
            yield tables.leans_table(visibility)

    def map(self, picture: Picture) -> Figure:
        report, indications = self.report, self.report.defects
        normal = "xyz"[3 - picture.frame.across - picture.frame.up]
        way = "through the depth, seen from the detector" if normal == "z" else f"along {normal}"
        said = [f"Mean attenuation {way}. {window_text(picture.window)}"]
        kinds = defaultdict(set)
        for each in indications:
            kinds["Outlines" if is_outlined(each) else "Circles" if each.kind in TOO_LITTLE else "Squares"].add(
                each.kind
            )
        said += [f"{shape}: {', '.join(sorted(kinds[shape]))}." for shape in sorted(kinds)]
        if report.clusters:
            said.append("Yellow rings are clusters of pores.")
        is_judged = normal == "z" and any(rule.is_on_porosity for rule in self.rules)
        porous = (pores := report.porosity) and pores.stands_out and is_judged
        if porous:
            said.append("The green box is the reference area with the highest porosity.")
        if self.zones:
            said.append("Named boxes are zones; what is dashed is ignored.")
        if len(indications) > MOST_SLICED:
            marked = f", and the {MOST_LISTED} largest are marked" if len(indications) > MOST_LISTED else ""
            said.append(f"The {MOST_SLICED} largest indications are numbered{marked}.")
        drawing = map_drawing(
            picture,
            indications[:MOST_LISTED],
            self.volume.grid,
            MOST_SLICED,
            self.zones,
            self.unit,
            report.clusters[:MOST_SLICED],
            pores if porous else None,
        )
        return Figure([drawing], " ".join(said))

    def whole_part(self, facts: Pairs) -> Iterator[Block]:
        clusters, said = self.report.clusters, ["Uncertainties cover 95 %, and ignored zones are left out."]
        if self.report.porosity:
            said.append("The porosity includes pores that are too small or too close together to list.")
        if len(clusters) > MOST_SLICED:
            said.append(f"These are the {MOST_SLICED} largest clusters; report.json lists all.")
        yield from (Note(" ".join(said)), Facts(facts))
        if clusters:
            yield tables.clusters_table(clusters[:MOST_SLICED], self.unit)

    def thickness(self, thickness_mm: Float32s) -> Figure:
        grid, scale = self.volume.grid, ThicknessScale.of(self.report, thickness_mm)
        losses = [each for each in self.report.defects[:MOST_SLICED] if each.kind == "wall-loss"]
        picture = thickness_map(thickness_mm, grid, scale)
        return Figure(
            [thickness_drawing(picture, scale, self.report.wall, losses, grid, self.unit)],
            f"The thickness along z, seen from the detector. The nominal wall of {self.length(scale.nominal_mm)} is "
            "pale. Crosses mark the thinnest and the thickest place." + " Wall losses are outlined." * bool(losses),
        )

    def motion(self, motion: Motion) -> Figure:
        place = ", ".join(self.unit.above_zero(mm) for mm in motion.place_uncertainty_mm)
        return Figure(
            [motion_drawing(motion)],
            "How far the part's shadow lay from its place, along the detector's rows (u) and columns (v), with the "
            f"95 % uncertainty in grey. A pixel is {self.length(motion.pixel_mm)} at the part. These shifts were "
            "measured in the projections, and corrected. Places are those of the part's mean position, which is "
            f"known to {place} {self.unit.symbol} in x, y and z. The uncertainties include that, and a remaining "
            f"blur of {self.length(motion.blur_mm)}.",
        )

    def indications(self) -> Iterator[Section]:
        indications, unit, count = self.report.defects, self.unit, len(self.report.defects)
        decided = self.decisions.indications if self.decisions else {}
        note = "The diameter is that of a sphere of equal volume, and its uncertainty covers 95 %."
        note += " A linear indication is over three times as long as it is wide."
        if not self.report.evaluable:
            note = f"The scan is not evaluable, so these are {_UNRELIABLE}, and others may be missing. {note}"
        if any(indication.axes_mm for indication in indications):
            note += " The length is the longest axis, or from tip to tip."
        if any(indication.depth_mm is not None for indication in indications):
            note += " The depth is from the nearest surface to the centre, and the ligament to the indication's edge."
        if count > MOST_LISTED:
            note += f" These are the {MOST_LISTED} largest of {count}; defects.csv lists all."
        verdicts, grid = indication_verdicts(self.report), self.volume.grid
        reasons = self.amended.coded_reasons if self.amended.verdict else self.report.coded_reasons
        broken = {number: each.values.get("rule") for each in reversed(reasons) for number in each.indications}
        limits = partial(tables.limits_text, rules=self.rules, broken=broken, zones=Zones(self.zones, grid), grid=grid)
        table = tables.indications_table(indications[:MOST_LISTED], verdicts, MOST_SLICED, decided, unit, limits)
        yield Section("Indications", [Note(note), table])
        for title, kind, meaning in _BY_LENGTH:
            if listed := [each for each in indications[:MOST_LISTED] if each.kind == kind and each.is_sized_by_length]:
                yield Section(title, [Note(meaning), tables.shapes_table(listed, unit)])

    def slices(self) -> Section:
        indications, unit, count = self.report.defects, self.unit, len(self.report.defects)
        decided = self.decisions.indications if self.decisions else {}
        blocks: list[Block] = [
            Note(
                "Ticks mark the indication's centre. Darker is less dense, and pale blue lies outside the volume. "
                "Slices look stretched along z."
                + " A solid line outlines what the slice cuts, and a dashed one the whole indication."
                * any(map(is_outlined, indications[:MOST_SLICED]))
            )
        ]
        for indication in indications[:MOST_SLICED]:
            pictures = indication_slices(self.report, self.volume, indication)
            title = f"{(indication.form or indication.kind).capitalize().replace('-', ' ')} {indication.id}"
            if place := indication.joint or indication.component or indication.layer:
                title += f" {'on' if indication.layer else 'at'} {place}"
            caption = window_text(pictures[0].window)
            if has_size(indication):
                title += f": {size_text(indication, unit)} {unit.symbol} {long_or_across(indication)}"
                caption = f"{tables.indication_details(indication, unit)} {caption}"
            if indication.id in decided:
                title += f", {decided[indication.id].word} by {decided[indication.id].name}"
            drawings = [slice_drawing(picture, indication, self.volume.grid, unit) for picture in pictures]
            if indication.kind == "crack" and indication.direction_deg is not None and len(pictures) == len(PLANES):
                sections = zip(
                    upright_sections(self.volume, indication, pictures[0]), ("along", "across"), strict=False
                )
                drawings[1:] = [
                    plain_drawing(each, f"upright, {way} the crack", "z ↑", ticks(each.frame)) for each, way in sections
                ]
            blocks.append(Figure(drawings, caption, title, f"defect-{indication.id}"))
        which = "each indication" if count <= MOST_SLICED else f"the {MOST_SLICED} largest of {count} indications"
        return Section(f"Slices through {which}", blocks)


def _entries(model: type[Entry], stored: Any) -> list[Entry]:
    """None if this release cannot read them all. The recipe as resolved still shows them."""
    with suppress(ValidationError, TypeError):
        return [model.model_validate(entry) for entry in stored]
    return []
