"""What an inspection found, as data. These models are stored in `report.json` as they are.

No sentence is made here or read back: `results/wording.py` puts flags and reasons into words.
"""

import math
from collections.abc import Iterable
from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

from laminoscan._core.arrays import Triple
from laminoscan.findings.codes import FlagCode, ReasonCode

Verdict = Literal["accept", "reject", "review"]
Kind = Annotated[str, Field(pattern="^[a-z][a-z-]*$")]  # of an indication: one that a detector declares
Side = Literal["top", "bottom"]  # of a board
JointType = Literal["ball", "pad", "lead", "chip", "through-hole"]
Value = bool | int | float | str | tuple[str, ...] | None

# These reject whatever their size, and with no rule.
OPEN_OR_SHORT = ("missing-joint", "bridge", "open-joint", "insufficient-solder", "missing-component")
OF_WHOLE_JOINTS = (*OPEN_OR_SHORT, "misplaced-component")  # no size tells how grave they are
# These weaken a part far more than their volume tells: min_diameter_mm drops none, and no diameter accepts one.
BY_LENGTH = ("crack", "wall-loss")
_LEAST_ROUNDED_SPHERICITY = 0.25  # that of an ellipsoid twice as long as it is wide
NOT_EVALUABLE = "not evaluable"
_GRAVITY: tuple[Verdict, ...] = ("accept", "review", "reject")


class Finding(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)


class Flag(Finding):
    """A validity flag. Each bars acceptance."""

    code: str
    values: dict[str, Value] = Field(default_factory=dict)  # None also stands for infinity, which JSON lacks
    indications: tuple[int, ...] = ()  # the ids of those that it concerns
    joints: tuple[str, ...] = ()  # and the names

    def having(self, **values: Value) -> Self:
        return self.model_copy(update={"values": self.values | _storable(values)})

    def concerning(self, indications: Iterable[int] = (), joints: Iterable[str] = ()) -> Self:
        return self.model_copy(update={"indications": tuple(indications), "joints": tuple(joints)})

    def __hash__(self) -> int:
        return hash((self.code, frozenset(self.values.items()), self.indications, self.joints))


class Reason(Flag):
    """One ground for a verdict: a rule's outcome, a validity flag, or what an acceptance rests on."""

    verdict: Verdict


class VoxelMask(Finding):
    """The voxels of the volume that an indication takes up."""

    first_voxel: tuple[int, int, int]  # (z, y, x) of the box around them
    shape: tuple[int, int, int]  # of that box
    runs: str  # how many voxels lie outside, inside, outside and so on, with x running fastest; parted by spaces

    @classmethod
    def of(cls, inside: NDArray[np.bool_], first_voxel: Iterable[int]) -> Self:
        changes = np.flatnonzero(np.diff(inside.ravel(), prepend=False))
        runs = np.diff(changes, prepend=0, append=inside.size)
        z, y, x = map(int, first_voxel)
        return cls(first_voxel=(z, y, x), shape=inside.shape, runs=" ".join(map(str, runs)))

    def array(self) -> NDArray[np.bool_]:
        runs = np.array(self.runs.split(), int)
        return np.repeat(np.arange(len(runs)) % 2 == 1, runs).reshape(self.shape)


class Indication(Finding):
    id: int  # from 1, largest first
    kind: Kind
    centre_mm: Triple
    diameter_mm: float  # of the sphere of equal volume
    diameter_uncertainty_mm: float  # covers 95 %
    extent_mm: Triple  # along x, y and z, as it shows in the volume
    contrast_per_mm: float  # attenuation less that of its surroundings
    contrast_to_noise: float
    measured_in: Literal["views", "volume"] = "volume"
    centre_uncertainty_mm: Triple | None = None  # covers 95 %
    axes_mm: Triple | None = None  # of the ellipsoid with the same second moments, longest first
    orientation: tuple[Triple, Triple, Triple] | None = None  # the unit direction of each of those axes
    mask: VoxelMask | None = None
    enclosing_diameter_mm: float | None = None  # of the smallest sphere around it
    sphericity: float | None = None  # its volume over that sphere's
    # Of a crack, and the length of a wall loss too.
    length_mm: float | None = None  # from tip to tip
    length_uncertainty_mm: float | None = None  # covers 95 %
    height_mm: float | None = None  # across its length, in its own plane
    opening_mm: float | None = None  # the mean gap between its faces
    direction_deg: float | None = None  # of its trace in the plate, from x towards y: 0 to 180
    lean_deg: float | None = None  # of its plane from upright: 0 to 90
    wall_left_mm: float | None = None  # the least thickness within a wall loss
    depth_mm: float | None = None  # of its centre below the nearest surface
    ligament_mm: float | None = None  # sound material between it and that surface
    zone: str | None = None
    ignored: bool = False  # it lies wholly in that zone, which the recipe ignores
    joint: str | None = None  # the name of its joint; those of a bridge, joined by hyphens
    joints: tuple[str, ...] = ()  # each joint that it lies in or touches
    component: str | None = None  # of those joints, if they all have one and the same
    side: Side | None = None
    layer: str | None = None  # the name of its copper layer
    form: Literal["cut", "nick", "pinhole", "short", "spur", "island"] | None = None  # of a fault in the copper
    position: str | None = None  # the scan that shows it best, if the part took several
    detector: str | None = None  # the mode that found it
    verdict: Verdict | None = None  # None if it is ignored

    def of_joints(self, *names: str) -> Self:
        """A whole component's fault bears no joint's name."""
        joint = None if self.kind.endswith("-component") else "-".join(names) or None
        return self.model_copy(update={"joint": joint, "joints": tuple(map(str, names))})

    @property
    def is_sized_by_length(self) -> bool:
        return self.kind in BY_LENGTH and self.length_mm is not None

    @property
    def size_mm(self) -> float:
        """What it is ranked by: a crack's or a wall loss's length, and any other's diameter."""
        return (self.length_mm or 0) if self.is_sized_by_length else self.diameter_mm

    @property
    def size_uncertainty_mm(self) -> float:
        return (self.length_uncertainty_mm or 0) if self.is_sized_by_length else self.diameter_uncertainty_mm

    @property
    def is_linear(self) -> bool:
        """Longer than three times its width; any other is rounded."""
        length_mm, width_mm = (self.axes_mm or sorted(self.extent_mm[:2], reverse=True))[:2]
        return self.kind == "crack" or length_mm > 3 * width_mm

    @property
    def is_irregular(self) -> bool:
        """Whether only its mask tells its shape, as for a crack or shrinkage."""
        return self.kind in BY_LENGTH or (self.sphericity is not None and self.sphericity < _LEAST_ROUNDED_SPHERICITY)


class Cluster(Finding):
    """Pores that lie near each other."""

    id: int  # from 1, largest first
    members: tuple[int, ...]  # the ids of its indications
    centre_mm: Triple  # of the smallest sphere around them
    enclosing_diameter_mm: float
    enclosing_uncertainty_mm: float  # covers 95 %


class Porosity(Finding):
    """The share of the inspected material that pores take up, listed or not, outside the ignored zones."""

    percent: float
    uncertainty_percent: float  # in points; covers 95 %
    worst_percent: float  # in any reference area, through the whole wall
    worst_uncertainty_percent: float
    worst_centre_mm: tuple[float, float]  # (x, y)
    window_mm: tuple[float, float]  # that area's size along x and y

    @property
    def stands_out(self) -> bool:
        """Otherwise the worst area's place is chance."""
        return self.worst_percent > self.worst_uncertainty_percent


class Wall(Finding):
    """The thickness between the measured faces, across the wall where it slopes, outside the ignored zones."""

    least_mm: float
    least_at_mm: tuple[float, float]  # (x, y)
    least_uncertainty_mm: float  # covers 95 %
    greatest_mm: float
    greatest_at_mm: tuple[float, float]
    greatest_uncertainty_mm: float


class Joint(Finding):
    name: str  # as on a package: A1, A2, ...; with a design, after its component: U1.57
    centre_mm: Triple
    diameter_mm: float  # of a ball at its widest; of any other joint, that of a circle as large as its land
    diameter_uncertainty_mm: float
    roundness: float  # shortest over longest width, seen along z
    offset_mm: float  # from its land, or its place in the grid
    # Of a ball or a pad; 0 where voids were not measured.
    void_percent: float = 0.0  # of its area, seen along z
    void_uncertainty_percent: float = 100.0  # in points; covers 95 %
    largest_void_percent: float = 0.0
    type: JointType = "ball"
    component: str | None = None
    pin: str | None = None
    side: Side | None = None  # of the board, if a design tells it
    # Of a ball.
    land_width_mm: float | None = None
    package_width_mm: float | None = None
    height_mm: float | None = None
    volume_mm3: float | None = None  # with its voids
    rise_mm: float | None = None  # of its widest slice over its neighbours', away from the board
    # Of the other types.
    land_mm: tuple[float, float] | None = None  # its land's length and width
    direction_deg: float | None = None  # of that length, from x towards y
    solder_percent: float | None = None  # of a lead or a chip: its solder, over that of its sound peers
    fill_percent: float | None = None  # of a through-hole: of the board's thickness
    fill_uncertainty_percent: float | None = None  # in points; covers 95 %
    position: str | None = None  # the scan in which it was judged, if the part took several
    reasons: tuple[str, ...] = ()  # against it: kinds of indication, measures out of their limits, and flags
    zone: str | None = None
    ignored: bool = False
    verdict: Verdict | None = None  # by the rules on it and its indications; None if it was not judged

    @property
    def has_void_share(self) -> bool:
        return self.void_uncertainty_percent < 100


class Layer(Finding):
    """A copper layer of a board."""

    name: str
    z_mm: float  # in the middle of the volume
    shift_mm: tuple[float, float]  # (x, y) of its copper from the board's other layers
    inspected_percent: float


class ScanPosition(Finding):
    """One of the scans of a part that takes several."""

    scan: str
    stage_mm: tuple[float, float]  # the part's point at its origin, as the recipe or the scanner's file has it
    centre_mm: tuple[float, float]  # and as it was found
    placed_by: Literal["stage", "overlap", "edges", "design"]
    area_mm: tuple[float, float, float, float]  # of its volume: the least x and y, and the greatest
    evaluable: bool
    notes: tuple[str, ...] = ()


class WholePart(Finding):
    """How much of the part was inspected, within its volumes and beyond."""

    inspected_percent: float  # of its area, outside the ignored zones; or of its design's joints
    of_joints: bool = False
    outline_mm: tuple[float, float, float, float]  # the least x and y, and the greatest; a board's in its design
    uncovered_areas_mm: tuple[tuple[float, float, float, float], ...] = ()  # a box around each, largest first
    uncovered_components: tuple[str, ...] = ()  # that have a joint which was not inspected


class Motion(Finding):
    """How the part's shadow was found to have moved, and what the correction leaves in doubt."""

    shifts_px: tuple[tuple[float, float], ...]  # of the volume's centre, along u and v, in each projection used
    uncertainties_px: tuple[tuple[float, float], ...]  # cover 95 %
    pixel_mm: float  # at the part
    blur_mm: float  # the standard deviation of the motion that is left, along one axis
    place_uncertainty_mm: Triple  # of the whole part, as a move of it mimics some motions; covers 95 %
    scale_uncertainty: float  # as a share of any length, from that place's magnification

    @property
    def usual_px(self) -> float:
        """The root mean square of the shifts."""
        return math.sqrt(sum(u * u + v * v for u, v in self.shifts_px) / max(len(self.shifts_px), 1))

    @property
    def largest_px(self) -> float:
        return max((math.hypot(*shift) for shift in self.shifts_px), default=0.0)


class Sharpness(Finding):
    unsharpness_mm: float  # the full width at half maximum of a point's image, at the part
    measured: bool  # on this scan's own detail
    assumed_from: Literal["recipe", "pixels"] | None = None


class SystemCheck(Finding):
    """A scanner's image quality on one day. A figure that was not measured is None."""

    format: int = 1
    scanner: str
    time: AwareDatetime
    name: str = ""  # of who made it
    piece: str = ""  # what was scanned
    magnification: float | None = None
    resolution_mm: float | None = None  # basic spatial resolution, at the part
    normalised_snr: float | None = None
    bad_pixels: float | None = None
    axis_offset_px: float | None = None  # from where the geometry has it
    scale_error_percent: float | None = None  # by which lengths read too large
    iqi: str = ""  # a reading of an image quality indicator, as typed
    limits: dict[str, float] = Field(default_factory=dict)  # by figure: the least SNR, and the most of any other
    stated_limits: tuple[str, ...] = ()  # the others follow from the first check

    def is_within(self, figure: str) -> bool:
        value, limit = getattr(self, figure), self.limits.get(figure)
        return value is None or limit is None or (value >= limit if figure == "normalised_snr" else abs(value) <= limit)


class CrackVisibility(Finding):
    """Which cracks the scan could show."""

    narrowest_mm: float | None  # the least opening that shows; None if none does
    length_mm: float  # of the crack that this is stated for; a smaller one must be wider
    height_mm: float
    directions_deg: tuple[int, ...]  # of a crack's trace, from x towards y
    greatest_leans_deg: tuple[int | None, ...]  # from upright, for each; None if even an upright crack could hide
    to_the_edge: bool  # False if less lean hides one near the volume's edge, which fewer views see


class Findings(Finding):
    verdict: Verdict
    evaluable: bool = True  # False if the verdict is "review" because the scan cannot bear another
    coded_reasons: tuple[Reason, ...] = ()  # gravest first
    flags: tuple[Flag, ...] = ()
    defects: tuple[Indication, ...]
    joints: tuple[Joint, ...] = ()
    uninspected_percent: float  # of the part inside the volume
    attenuation_per_mm: float  # of sound material
    noise_per_mm: float
    smallest_visible_mm: float | None  # diameter of the smallest pore that this scan could show; None if none
    sharpness: Sharpness | None = None  # that this size rests on
    crack_visibility: CrackVisibility | None = None  # None if no mode looks for cracks
    clusters: tuple[Cluster, ...] = ()
    porosity: Porosity | None = None
    layers: tuple[Layer, ...] = ()  # from the bottom up, if mode "copper" ran
    positions: tuple[ScanPosition, ...] = ()
    whole_part: WholePart | None = None  # None if nothing tells how large the part is
    wall: Wall | None = None  # None unless the faces were measured

    @property
    def verdict_word(self) -> str:
        return word_for(self.verdict, self.evaluable)


def flag(code: FlagCode, **values: Value) -> Flag:
    return Flag(code=code, values=_storable(values))


def reason(verdict: Verdict, code: ReasonCode, **values: Value) -> Reason:
    return Reason(verdict=verdict, code=code, values=_storable(values))


def noun_of(kind: str | None) -> str:
    """A name for the kind, or for any indication, that can be counted."""
    if kind == "insufficient-solder":
        return "starved joint"
    if kind in ("missing-joint", "open-joint", "missing-component", "misplaced-component", "wall-loss"):
        return kind.replace("-", " ")
    return f"{kind} indication" if kind and kind.endswith("-material") else kind or "indication"


def word_for(verdict: str, evaluable: bool) -> str:
    """The verdict as people are told it. Programs get "review" and `evaluable`."""
    return NOT_EVALUABLE if verdict == "review" and not evaluable else verdict


def gravest(verdicts: Iterable[Verdict]) -> Verdict:
    return max(verdicts, key=_GRAVITY.index, default="accept")


def mildest(verdicts: Iterable[Verdict]) -> Verdict:
    return min(verdicts, key=_GRAVITY.index)


def _storable(values: dict[str, Value]) -> dict[str, Value]:
    """NumPy's scalars as Python's, and None for what is not finite."""
    plain = {key: value.item() if hasattr(value, "item") else value for key, value in values.items()}  # type: ignore[union-attr]
    return {key: None if isinstance(v, float) and not math.isfinite(v) else v for key, v in plain.items()}
