"""Flags and reasons in words. This is the only place that makes their sentences, and nothing reads one back."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from laminoscan._core.text import counted, plural_of
from laminoscan.acceptance.settings import unit_of
from laminoscan.detection.table import DETECTORS
from laminoscan.findings import Flag, Reason, noun_of
from laminoscan.findings.codes import FlagCode, ReasonCode

NOT_EVALUABLE_MEANING = (
    "This scan can neither accept the part nor reject it. Remove the cause, and scan again. Any indications are "
    "listed, but are not to be relied on."
)
_MOST_NAMED = 10  # of the indications that break one rule alike
_MOST_IN_A_LIST = 8
_OF_ONE_ITEM = ("open-or-short", "limit", "cluster", "not-measured")
_OVERRIDE = "|; set {key} under [{table}]"
_CALIBRATE = ", so flaws may be blurred away|; `laminoscan calibrate` corrects the geometry"
_STATE_SHARPNESS = "; give focal_spot_mm and detector_unsharpness_mm under [detection]"
_TOO_CLOSE = ", too close to call"
_UNCONFIRMED = ", but the scan's fault may have made it seem so"
_UNSURE = {
    None: "",
    "value": _TOO_CLOSE,
    "zone": ", but it may lie outside the zone",
    "size": ", but it may be under min_diameter_mm",
}
_WHICH_RULE = {
    "crack": '; give one with kind = "crack" on their length_mm or count',
    "wall-loss": '; give one with kind = "wall" and a min on thickness_mm',
}
_HARM = {
    "bridge": "a bridge shorts its joints",
    "missing-joint": "a land without its solder is open",
    "open-joint": "the ball sits or bulges unlike its neighbours, as an unwetted one or a head-in-pillow does",
    "insufficient-solder": "it has far less solder than its neighbours",
    "missing-component": "nothing stands on its lands",
}
_MEASURED = {
    "volume_mm3": "holds {} mm³",
    "solder_percent": "has {} % of its peers' solder",
    "fill_percent": "is {} % filled",
    "diameter_mm": "is {} mm across",
    "length_mm": "is {} mm long",
    "height_mm": "is {} mm high",
    "enclosing_diameter_mm": "has an enclosing diameter of {} mm",
    "sphericity": "has a sphericity of {}",
    "thickness_mm": "leaves {} mm of wall",
    "spacing_mm": "lies {} mm from its nearest neighbour",
    "ligament_mm": "lies {} mm from the surface",
    "void_percent": "has voids in {} % of its area",
    "largest_void_percent": "has one void in {} % of its area",
    "roundness": "has a roundness of {}",
    "offset_mm": "lies {} mm off its place",
}

# Each field is one of the flag's values, or a phrase of `_PHRASES`. What follows a | is advice to the operator.
SENTENCES: dict[FlagCode | ReasonCode, str] = {
    "value-not-applied": "in {file} {name} = {value:g} is not applied" + _OVERRIDE,
    "motion-not-applied": "in {file} {name} is set, but the motion is read as a circle" + _OVERRIDE,
    "helix-not-applied": "in {file} {name} marks a helix, but the motion is read as a circle|; give each view in a "
    'file of vectors, and set kind = "vectors" and file under [override]',
    "several-turns": "in {file} the scan makes {turns:.3g} turns, as a helix does, but the motion is read as a circle"
    + _OVERRIDE,
    "frame-unconfirmed": "the volume from {file} is mirrored in y against earlier releases, and the recipe's {placed} "
    "may be meant for either frame|; under [override], set mirror_y = false to keep the earlier one, or true for this",
    "pixel-size-conflict": "in {file} the camera's pixel is {camera_um:g} um, but Image Pixel Size makes it "
    "{image_um:.4g}" + _OVERRIDE,
    "no-pixel-size": "in {file} no pixel size is given, so 1 mm is taken" + _OVERRIDE,
    "stored-as-text": "{text}",
    "binned-too-far": "bin = {bin} makes a pixel {pixel_mm:.2g} mm, wider than a voxel, so small flaws may be lost",
    "limit-unbreakable": "nothing in this volume could break [[rule]] {rule}, whose {key} for {measure} is "
    "{limit_mm:g}|; give it in mm",
    "count-unbreakable": "nothing could break [[rule]] {rule}, as its max of {max:g} is more than the volume has "
    "voxels|; lower it",
    "nothing-listable": "min_diameter_mm = {min_diameter_mm:g} is larger than any flaw that this volume could hold, so "
    "none would be listed|; give it in mm",
    "zone-under-a-voxel": 'zone "{zone}" is smaller than a voxel, so its rules judge next to nothing|; give its '
    "size_mm in mm",
    "thickness-implausible": "thickness_mm = {thickness_mm:g} cannot be that of a plate in a volume {depth_mm:g} mm "
    "deep|; give both in mm",
    "pads-implausible": "the pads of {file} are {pitch_mm:.4g} mm apart, which fits neither the volume nor the "
    "joints|; give them in mm, or name their unit in the header, as in x_um",
    "views-repeat": "the {views} views are taken from only {n_poses}|; check {typed}",
    "no-depth": "the rays through the volume spread by only {spread_deg:.2f} degrees, which gives no depth|; check "
    "{typed}, with angles in degrees and lengths in mm",
    "source-in-volume": "the source lies inside the volume|; give the geometry's distances and size_mm in mm",
    "volume-under-a-pixel": "the volume is {width_mm:.3g} mm wide, and one pixel {pixel_mm:.3g} mm at the part|; give "
    "size_mm, pixel_mm and the distances in mm",
    "all-identical": "every projection is the same image, an identical copy of {first}|; export the scan again",
    "doubled-frame": "{copy} is an identical copy of {first}{further_copies}, so the detector doubled a frame, and "
    "those after it may be a step late|; scan again, or leave it out with skip under [scan] if the others are in step",
    "nothing-moves": "nothing moves from one projection to the next, although the detail at row {row}, column {column} "
    "should; the stage did not turn or move, or something fixed lies in the beam that the flats lack|. Check both, and "
    "scan again",
    "levels-stand-still": "the plate looks equally thick in every projection, although the rays' slant should change; "
    "the stage did not turn or move, or the geometry is another scan's|. Check both, and scan again",
    "stalled": "the plate looks equally thick from {first} to {last}, although the rays' slant should change; the "
    "stage stood still there or earlier|. Check its drive, and scan again",
    "shaded-projections": "a fixture shades {names}, or the beam changed, and too few projections would be left "
    "without them|; clear the beam's path, steady the tube, and scan again",
    "still-shadow": "a shadow at row {row}, column {column} stays where the part's should move; something lies fixed "
    "in the beam that the flats lack, or the stage stood still|. Clear the beam or take new flats, and scan again",
    "shadow-in-flats": "the flats show a shadow at row {row}, column {column} that the projections lack, and that can "
    "pass for a pore; a speck lay in the beam when they were taken|. Take new flats",
    "foreign-body": "something far denser than the plate, such as a holder or a clamp, lies beside the volume and "
    "shades it|; hold the part further out, or enlarge [volume] to take that in",
    "brighter-than-flats": "the projections are up to {percent:.0f} % brighter than the open beam, which no part can "
    "cause|; take the flats with the scan's own tube settings and exposure, or correct open_beam_level",
    "inverted": "the plate lets more through where the rays should be longer|. Either the images are inverted: export "
    "them with the air bright; or they are upside down or mirrored: set flip under [scan]; or the scan ran in the "
    "opposite direction",
    "tilted-plate": "the plate seems tilted against the recipe, so part of it may lie outside the volume|; lay it "
    "flat, or give tilt_deg = [{x_deg:z.1f}, {y_deg:z.1f}] under [part] and deepen [volume]",
    "overexposed": "the open beam saturates the detector, also across the volume in {n_projections}, so its level is "
    "unknown, and with it every size|; shorten the exposure, and scan again",
    "clipped-rays": "patches of starved or saturated rays cross the volume in {n_projections}, and may hide a flaw|; "
    "change the exposure or the tube's voltage",
    "unmeasured-pixels": "dead or NaN pixels hide the part around ({x_mm:.1f}, {y_mm:.1f}, {z_mm:.1f}) mm in most "
    "projections, so a flaw there would not show|; move the part, or mend the images",
    "reversed-motion": "the projections fit the opposite direction of motion better than the geometry's"
    + _CALIBRATE
    + "{if_flipped}",
    "flipped-images": "the projections fit their geometry only if the images are flipped, so flaws may be blurred "
    "away|; {set_flip}",
    "unsteady": "the projections show detail that does not stay in one place of the volume, so flaws may be blurred "
    "away; most likely the part or the stage was unsteady|: fix the part firmly and scan again, with more dose if it "
    "can be had, and check that the volume spans the part's depth",
    "motion-left": "the part or the stage was unsteady, by about {shift_px:.1f} pixels, and the projections show too "
    "little detail to correct all of it, so flaws may be blurred away|; fix the part firmly and scan again",
    "motion-uncorrected": "the part or the stage was unsteady, by about {shift_px:.1f} pixels, so flaws may be blurred "
    "away|; set motion = true under [scan.corrections], or fix the part firmly and scan again",
    "scanner-out-of-limits": "the scanner's system check of {day} was outside its limits in {these_figures}|; mend the "
    "scanner, and repeat laminoscan system-check",
    "misaligned": "the scanner is out of line with its geometry by about {blur_voxels:.1f} voxels or more" + _CALIBRATE,
    "faces-unseen": "the part's faces cannot be measured, since no ray within 72 degrees of z meets a part in the "
    "volume|; check that the part is in the beam, and that z is the normal of its wall",
    "faces-outside": "the part reaches from z = {low_mm:z.1f} to {high_mm:z.1f} mm, beyond the volume, so some of it "
    "is not inspected|; give [volume] a size_mm and centre_mm that hold it",
    "faces-unfit": "two faces around one material do not explain {share:.0%} of the rays, so the part is hollow, "
    "overhangs, is of several materials or is very porous|; give its model under [part], or compare it with a sound "
    'part in mode "reference"',
    "no-true-attenuation": "{method} does not give true attenuation from this scan, so a flaw may look fainter than "
    "it is, and only sizes measured in the projections count|; use sart to accept parts",
    "poor-fit": "the scan does not fit its geometry: {unexplained:.0%} of the detail in the projections is left in the "
    "residual, so flaws may be blurred away|; check the direction of motion, the distances, the detector's offset, and "
    "that the volume spans the part's depth; if all are right, the stage may have stalled, or the part turned or bent",
    "no-material": "no material was found where enough views saw the volume|; is the part in the beam?",
    "uneven-material": "the material does not come out even, so only what is far denser than the part is listed|; give "
    '[part] thickness_mm or model, or compare with a sound part in mode "reference"',
    "search-stopped": "the search stopped at {most} indications, so there may be more",
    "tile-without-material": "a tile of the volume shows no material where the shape has some",
    "tile-differs": "the material of one tile of the volume differs from the rest by {off_percent:.0f} %",
    "tile-not-searched": "a tile of the volume holds material, but no sound part to compare it with",
    "beyond-a-tile": "the {noun} at x = {x_mm:.4g} mm, y = {y_mm:.4g} mm reaches beyond a tile, so it may be larger "
    "than listed",
    "pores-too-deep": "pores take {times:.2g} times as much from a ray as the material adds to it, so the volume may "
    "show what is not there|; take flats with the projections' beam, and check the part's thickness",
    "design-unfit": "the design does not fit the scan (their likeness is {likeness:z.2f})|; {how_it_fits}",
    "no-joints": "no joint of the design lies wholly in the volume|; check centre_mm and components under [board], and "
    "that [volume] holds the board's faces",
    "pads-turned": "the pad list fits the balls only when turned by {turn_deg:.0f}°|; check the package's orientation, "
    "or turn the list",
    "pads-dry": "{these_joints}: the pad shows too little solder for its voids to be measured|; look at the slices",
    "barrels-unclear": "{these_joints}: the solder cannot be told from the pin, so the fill is in doubt",
    "copper-faint": "a fault in the copper of {layer} could not be told from the clutter|; use more dose or views, "
    "smaller voxels, or the bare board",
    "joints-outside": "{n_joints} of {these_components} lie outside the volume, and were not inspected",
    "presence-untold": "whether {these_components} are fitted could not be told, since no resistor's body shows",
    "hollow-grid": "{count} sites in whole rings hold no ball, and were taken to be empty by design",
    "part-uncovered": "{percent:.3g} % of the whole part was not inspected, and {allowed_percent:g} % is allowed|; "
    "add positions, as laminoscan check plans them",
    "joints-uncovered": "{these_joints}: in no position's volume|; add a position, or shorten components under [board]",
    "seam-unseen": "{these_joints}: no volume holds both of two neighbours, so a bridge between them could hide|; "
    "let the positions overlap more",
    "position-differs": "the part absorbs {off_percent:.0f} % more or less than in the other positions",
    "area-left-out": "{percent:.3g} % of the whole part was not inspected, above all between x = {left_mm:z.1f} and "
    "{right_mm:z.1f} mm and y = {bottom_mm:z.1f} and {top_mm:z.1f} mm",
    "components-left-out": "{percent:.3g} % of the board's joints were not inspected, in {these_components}",
    "no-grid": "no grid of solder balls was found|; check the board's place, [volume], joint_diameter_mm and the dose",
    "joints-cut": "{these_joints}: cut by the volume's edge, or beyond it|; enlarge or move [volume]",
    "joints-unseen": "{these_joints}: seen by too few views",
    "joints-misshapen": "{these_joints}: there is solder, but no round ball to measure",
    "joints-off-list": "{these_joints}: on no pad of the list",
    "joints-off-grid": "{these_joints}: off the grid",
    "voids-unexplained": "{these_joints}: the voids are too many or too irregular to be measured in full",
    "grid-may-go-on": "the grid may go on beyond the volume's edge|; leave a pitch around it in [volume], or give a "
    "pad list",
    "empty-pads": "{percent:.0f} % of the grid's sites hold no ball|; check that the pad list is this package's, in mm",
    "empty-sites": "{percent:.0f} % of the grid's sites hold no ball|; if that is intended, give a pad list",
    "balls-at-another-depth": "{count} balls at another depth were not inspected|; fit [volume] to one layer of balls",
    "voids-could-hide": "the scan is too noisy or too blurred: a void of {percent:.0f} % of a ball could go unseen",
    "balls-too-few-voxels": "a ball is under {fewest} voxels across|; use a smaller voxel_mm",
    "balls-off-nominal": "the balls are {diameter_mm:.2g} mm across, but joint_diameter_mm is {nominal_mm:g}|; check "
    "the part",
    "reference-not-registered": "this may be the wrong part, or none, so nothing was compared. {cause}",
    "reference-empty": "the reference holds no material where enough views saw the volume|; make it again",
    "too-many-differences": "only the largest {listed} of {count} differences are listed",
    "no-sound-area": "no sound area is left in which a thin, wide layer or a wrong thickness could show",
    "absorbs-otherwise": "the whole part absorbs {share:.0%} {more_or_less} than its reference|; check its thickness, "
    "and the tube",
    "wide-layer": "a thin, wide layer may be {extra_or_missing} around x = {x_mm:z.2f} mm, y = {y_mm:z.2f} mm; its "
    "depth cannot be told",
    "unlike-first-part": "differs from the first part in {n_places}, the largest {diameter_mm:.2g} mm across at "
    "({x_mm:z.2f}, {y_mm:z.2f}, {z_mm:z.2f}) mm. Such differences will pass there, so leave out a part that is not "
    "sound",
    "nothing-inspected": "nothing was inspected",
    "figure-not-finite": "{were_found} but not listed, as a figure came out as no finite number",
    "scan-not-finite": "the scan's noise, attenuation or coverage came out as no finite number, so nothing was judged",
    "attenuation-off": "the part attenuates {found_per_mm:.3g} per mm, {off_percent:.0f} % {more_or_less} than "
    "attenuation_per_mm = {expected_per_mm:g}; it may be the wrong part or have a gap all across, or the tube's "
    "settings have changed",
    "uninspected": "{percent:.1f} % of the part in the volume was not inspected, as too few views saw it or it borders "
    "on air; max_uninspected_percent is {allowed_percent:g}",
    "never-sought": 'nothing looked for the kind "{kind}", so the rule on it judged nothing',
    "all-ignored": "all the inspected material lies in an ignored zone",
    "zone-empty": 'zone "{zone}" holds no material to judge|; does the part lie where the recipe expects it?',
    "zone-ignored": 'all the material of zone "{zone}" lies in an ignored zone, so its rules judged nothing',
    "zone-uninspected": 'up to {percent:.0f} % of zone "{zone}" was not inspected; max_uninspected_percent is '
    "{allowed_percent:g}",
    "nothing-detectable": "this scan could not show a pore of any size",
    "too-noisy": "the scan is too noisy: it shows pores from {visible_mm:.3g} mm, which is over {most_voxels} voxels|; "
    "if smaller ones do not matter, say so with min_diameter_mm",
    "too-faint": "the scan is too noisy or its voxels too coarse: it shows {noun}s from {visible_mm:.3g} mm, but those "
    "from {needed_mm:.3g} mm matter",
    "unsharp": "the scan is too blurred: with {an_unsharpness} it shows {shown}|. Use a smaller focal spot or less "
    "tube power, focus the tube, and check for vibration",
    "low-contrast": "pores have less contrast than the projections' level implies, so the scan shows {shown}|. Take "
    "flats with the projections' beam, filter the beam more, or lower min_contrast_percent",
    "limit-under-min-diameter": "min_diameter_mm = {min_diameter_mm:g} hides {noun}s that are over the limit of "
    "{max:g} mm",
    "spacing-unresolved": "this scan may show two flaws under {visible_mm:.3g} mm apart as one, but {needed_mm:g} mm "
    "matter",
    "no-crack-detectable": "this scan could not show a crack of any opening, so the rule on cracks judged nothing|; "
    "use more dose or views, or smaller voxels",
    "open-or-short": "{item}: {harm}",
    "count": "{were_found}{of_which}; {the_limit}",
    "share": "{nouns} take up {value:.3g} % of the material ({low:.3g} to {high:.3g} %); {the_limit}{if_close}",
    "limit": "{item} {measured}; {the_limit}{if_unsure}",
    "worst-area": "pores take up {value:.3g} % ({low:.3g} to {high:.3g} %) of the {width_mm:g} × {height_mm:g} mm "
    "around {place}; {the_limit}{if_close}",
    "thickness": "the wall is {value:.3g} mm thick ({low:.3g} to {high:.3g} mm) at {place}; {the_limit}{if_close}",
    "cluster": "{these_pores} {form} a cluster {value:.3g} mm across ({low:.3g} to {high:.3g} mm); "
    "{the_limit}{if_close}",
    "cluster-count": "the pores form {n_clusters}; {the_limit}{if_close}",
    "summed-length": "{nouns} add up to {value:.3g} mm ({low:.3g} to {high:.3g} mm) in {stretch_mm:g} mm along "
    "{direction_deg:.0f}°; {the_limit}{if_close}",
    "no-thickness": "no thickness was measured{in_zone}, so the rule on it judged nothing",
    "no-worst-area": "the porosity of the worst reference area{in_zone} could not be measured; it needs zones that "
    "reach through the whole wall",
    "not-measured": "the {measure} of {item} could not be measured; {the_limit}",
    "no-joint-for-rule": "no joint was found{in_zone}, so the rule on {measure} judged nothing",
    "no-rule": "{were_found}, and no rule {lack}|{which_rule}",
    "joints-within-limits": "{joints_were_found}, within every limit",
    "joints-not-counted": "the number of joints was not checked, so a whole missing outer row or column would pass|; "
    "give a pad list, or a rule with a min on the count of joints",
    "indications-within-limits": "{were_found}, within every limit",
    "no-indication": "no indication was found{if_ignored}",
    "wall-within-limits": "the wall is {least_mm:.3g} to {greatest_mm:.3g} mm thick, within every limit",
    "porosity-within-limits": "the porosity is {value:.2f} % ({low:.2f} to {high:.2f} %), within every limit",
    "zone-not-judged": 'zone "{zone}" was not judged{found_in_it}',
    "detectable": "a {sought} of {diameter_mm:.2g} mm or more would have been listed{caveat}",
    "cracks-detectable": "a crack of {length_mm:.2g} × {height_mm:.2g} mm that is open by {opening_mm:.2g} mm or more "
    "would have been listed if it leans up to {lean_deg}° from upright{in_directions}{at_the_edge}",
    "cracks-not-claimed": "this scan cannot be relied on to show a thin crack",
    "sharpness-assumed": "no detail showed the scan's sharpness, so an unsharpness of {unsharpness_mm:.2g} mm is "
    "assumed, {from_what}|{how_to_state}",
    "partly-uninspected": "{percent:.1f} % of the part in the volume was not inspected",
    "air": "{percent:.1f} % of the volume was taken for air around the part",
}


def sentence(flag: Flag, *, advice: bool = True) -> str:
    """For a flag or a reason: in lower case, and with no full stop."""
    finding, _, cure = SENTENCES[flag.code].partition("|")  # type: ignore[index]
    text = (finding + cure * advice).format_map(_Fields(flag))
    where = f"position {flag.values['position']}: " if flag.values.get("position") else ""
    return where + text + (_UNCONFIRMED if flag.values.get("unconfirmed") else "")


def sentences(reasons: Sequence[Reason]) -> tuple[str, ...]:
    """Each once. Of many indications that break one rule alike, only the first few are named."""
    return tuple(dict.fromkeys(_said(reasons)))


def found_text(count: int, evaluable: bool) -> str:
    """The few words beside a verdict."""
    if not evaluable:
        return "scan again"
    return counted(count, "indication") if count else "no indications"


def _said(reasons: Sequence[Reason]) -> Iterator[str]:
    groups = [(each.values.get("rule"), each.verdict) if each.code in _OF_ONE_ITEM else None for each in reasons]
    totals, so_far = Counter(groups), Counter[object]()
    for each, group in zip(reasons, groups, strict=True):
        so_far[group] += 1
        if group is None or so_far[group] <= _MOST_NAMED:
            yield sentence(each)
        else:
            ending = "; {the_limit}{if_close}".format_map(_Fields(each)) if "rule" in each.values else ""
            yield f"the same holds for {totals[group] - _MOST_NAMED} more{ending}"


class _Fields(dict[str, Any]):
    """A flag's values, and the phrases that are made of them."""

    def __init__(self, flag: Flag) -> None:
        super().__init__(flag.values)
        self.flag = flag

    def __getitem__(self, key: str) -> Any:
        if key not in self:
            return _PHRASES[key](self)
        return math.inf if self.get(key) is None else self.get(key)

    @property
    def is_close(self) -> bool:
        return isinstance(self.flag, Reason) and self.flag.verdict == "review" and not self.get("unconfirmed")

    @property
    def unit(self) -> str:
        return unit_of(self["measure"])


def _were_found(count: int, noun: str) -> str:
    return f"{counted(count, noun)} {'was' if count == 1 else 'were'} found"


def some_of(names: Sequence[object]) -> str:
    more = f" and {len(names) - _MOST_IN_A_LIST} more" if len(names) > _MOST_IN_A_LIST else ""
    return ", ".join(map(str, names[:_MOST_IN_A_LIST])) + more


def _these(noun: str, names: Sequence[object]) -> str:
    return f"{noun}{'s' * (len(names) > 1)} {some_of(names)}"


def _item(f: _Fields) -> str:
    if f["kind"] == "joint":
        return f"joint {f.flag.joints[0]}"
    return f"{f['noun']} {f.flag.indications[0]}" + (f" at {f['joint']}" if f.get("joint") else "")


def _where(f: _Fields) -> str:
    """That a rule holds."""
    which = f" for {f['joint_type']}s" if f.get("joint_type") else ""
    which += f" of {f['component']}" if f.get("component") else ""
    return which + ("" if f.get("zone") is None else f' in zone "{f["zone"]}"')


def _how_it_fits(f: _Fields) -> str:
    if f.get("flipped"):
        return "it fits when mirrored, so turn the board over with its top to the detector, or check flip under [scan]"
    if "turn_deg" in f:
        return f"it fits when turned, so write turn_deg = {f['turn_deg']:g} under [board], or turn the board"
    return "check that it is this board's, that centre_mm is within 0.5 mm, and that [volume] holds the board"


def _the_limit(f: _Fields) -> str:
    if f.get("min") is None:
        return f"the limit{f['in_zone']} is {f['max']:g}{f.unit}"
    if f.get("max") is None:
        return f"the least allowed{f['in_zone']} is {f['min']:g}{f.unit}"
    return f"the limits{f['in_zone']} are {f['min']:g} and {f['max']:g}{f.unit}"


def _measured(f: _Fields) -> str:
    low, value, high = f["low"], f["value"], f["high"]
    if math.isinf(value):
        return "has no neighbour"
    if f["measure"] == "diameter_mm" and 0 < (spread := high - value) < math.inf:
        decimals = max(1 - math.floor(math.log10(spread * 10 / 3)), 0)  # two digits of a spread under 3, else one
        return _MEASURED["diameter_mm"].format(f"{value:.{decimals}f} ± {spread:.{decimals}f}")
    text = _MEASURED[f["measure"]].format(f"{value:.3g}")
    return f"{text} (at least {low:.3g}{f.unit})" if math.isinf(high) else f"{text} ({low:.3g} to {high:.3g}{f.unit})"


def _of_which(f: _Fields) -> str:
    elsewhere = "" if f["all_inside"] else " or outside the zone"
    return f", of which {f['count'] - f['sure']} may be under min_diameter_mm{elsewhere}" if f.is_close else ""


def _lack(f: _Fields) -> str:
    if f["kind"] in _WHICH_RULE:
        return f"allows {f['nouns']} there"
    return f"limits the size or number of {f['nouns']} there" if f["mentioned"] else f"says how to judge {f['nouns']}"


def _shown(f: _Fields) -> str:
    if math.isinf(f["visible_mm"]):
        return f"no {f['noun']} of any size"
    return f"{f['noun']}s from {f['visible_mm']:.3g} mm, but those from {f['needed_mm']:.3g} mm matter"


def _in_directions(f: _Fields) -> str:
    if "from_deg" not in f:
        return ", whichever way it runs"
    directions = f"{f['from_deg']}° to " * (f["from_deg"] != f["to_deg"]) + f"{f['to_deg']}°"
    lean_deg = f.get("worst_lean_deg")
    hidden = "even an upright one" if lean_deg is None else f"one that leans over {lean_deg}°"
    return f" and runs at {directions} from x towards y; at {f['worst_deg']}°, {hidden} could hide"


def _an_unsharpness(f: _Fields) -> str:
    return f"{'a measured' if f['measured'] else 'the assumed'} unsharpness of {f['unsharpness_mm']:.2g} mm"


def assumed_from(stated: bool) -> str:
    if stated:
        return "from the recipe's focal spot and detector, or the scanner's system check"
    return "from the pixels alone"


_PHRASES: dict[str, Callable[[_Fields], str]] = {
    "noun": lambda f: noun_of(f.get("kind")),
    "nouns": lambda f: plural_of(f["noun"]),
    "were_found": lambda f: _were_found(f["count"], f["noun"]),
    "joints_were_found": lambda f: _were_found(f["count"], "joint"),
    "found_in_it": lambda f: f"; {f['were_found']} in it" if f["count"] else "",
    "n_projections": lambda f: counted(f["projections"], "projection"),
    "n_poses": lambda f: counted(f["different"], "position"),
    "further_copies": lambda f: f" (and so are {f['count'] - 1} more, of others)" if f["count"] > 1 else "",
    "n_places": lambda f: counted(f["count"], "place"),
    "more_or_less": lambda f: "more" if f["more"] else "less",
    "extra_or_missing": lambda f: "extra" if f["extra"] else "missing",
    "set_flip": lambda f: "set flip = " + " or ".join(f'"{name}"' for name in f["flips"]) + " under [scan]",
    "if_flipped": lambda f: f". Flipped images look the same: if they are, {f['set_flip']}" if f.get("flips") else "",
    "these_joints": lambda f: _these("joint", f.flag.joints),
    "these_pores": lambda f: _these("pore", f.flag.indications),
    "form": lambda f: "form" if f["joined"] else "may form",
    "n_clusters": lambda f: f"{f['fewest']} to " * (f["fewest"] < f["most"]) + counted(f["most"], "cluster"),
    "place": lambda f: f"x = {f['x_mm']:z.1f} mm, y = {f['y_mm']:z.1f} mm",
    "these_figures": lambda f: some_of(f["figures"]),
    "item": _item,
    "harm": lambda f: _HARM[f["kind"]],
    "in_zone": _where,
    "n_joints": lambda f: counted(f["count"], "joint"),
    "these_components": lambda f: some_of(f["components"]),
    "how_it_fits": _how_it_fits,
    "the_limit": _the_limit,
    "measured": _measured,
    "of_which": _of_which,
    "lack": _lack,
    "which_rule": lambda f: _WHICH_RULE.get(f["kind"], ""),
    "if_close": lambda f: _TOO_CLOSE if f.is_close else "",
    "if_unsure": lambda f: _UNSURE[f.get("unsure")],
    "if_ignored": lambda f: " outside the ignored zones" if f["ignored"] else "",
    "shown": _shown,
    "in_directions": _in_directions,
    "at_the_edge": lambda f: "" if f["to_the_edge"] else "; near the volume's edge, fewer views see it and show less",
    "an_unsharpness": _an_unsharpness,
    "from_what": lambda f: assumed_from(f["stated"]),
    "how_to_state": lambda f: "" if f["stated"] else _STATE_SHARPNESS,
    "sought": lambda f: DETECTORS[f["mode"]].sought,
    "caveat": lambda f: DETECTORS[f["mode"]].caveat,
}
