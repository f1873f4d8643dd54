"""What a detector found in the fields of one part, joined so that each indication and joint stands once and whole."""

import cmath
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import TypeVar

import numpy as np
from natsort import natsorted
from scipy.cluster.hierarchy import DisjointSet

from laminoscan.detection.pores.cracks import length_uncertainty_mm
from laminoscan.detection.pores.voxels import feret_diameter
from laminoscan.detection.protocol import (
    NOTHING_SEEN,
    Detectability,
    DetectionResult,
    PoreColumns,
    columns_of,
    each_once,
)
from laminoscan.detection.region import Mask
from laminoscan.findings import BY_LENGTH, Flag, Indication, Joint, VoxelMask, flag
from laminoscan.geometry import Grid
from laminoscan.geometry.board import Points
from laminoscan.geometry.positions import Area

RIM_VOXELS = 3  # what comes this near to a field's side may go on beyond it
_TOUCHING_VOXELS = 3
_FEWEST_PEERS = 6  # a ball or a lead is judged against those of its component
Item = TypeVar("Item", Indication, Joint)


@dataclass(frozen=True, eq=False)
class Field:
    """One position's volume. Its point p lies at `scale` p + `shift_mm` in the part."""

    name: str
    grid: Grid  # in its own scan's frame
    scale: complex
    shift_mm: complex
    doubt_mm: float = 0.0  # of its place against its neighbours'; covers 95 %

    def placed(self, points: Points | complex) -> Points:
        return np.asarray(self.scale * points + self.shift_mm)

    def inset_mm(self, points: Points | complex) -> np.ndarray:
        """How far points of the part lie within it."""
        return Area.of(self.grid).inset_mm((points - self.shift_mm) / self.scale)

    @cached_property
    def area(self) -> Area:
        return Area.around(self.placed(Area.of(self.grid).corners))

    def first_voxel(self, whole: Grid) -> tuple[int, int]:
        """(y, x) in the whole part's grid, if it is not turned."""
        _, row, column = np.rint(whole.index((self.area.left, self.area.bottom, 0)) + 0.5).astype(int).tolist()
        return row, column


class Fields:
    """Each point of the part belongs to the field in which it lies furthest from the sides."""

    def __init__(self, fields: Sequence[Field], grid: Grid) -> None:
        self.fields, self.grid, self.voxel_mm = fields, grid, grid.voxel_mm[0]
        self._areas = np.array([each.area for each in fields])

    def near(self, area: Area) -> list[Field]:
        meets = (self._areas[:, :2] < area[2:]).all(1) & (self._areas[:, 2:] > area[:2]).all(1)
        return [self.fields[index] for index in np.flatnonzero(meets).tolist()]

    def owns(self, field: Field, points: Points) -> Mask:
        near = self.near(field.area)
        return np.asarray(np.argmax([each.inset_mm(points) for each in near], axis=0) == near.index(field))

    def deepest_mm(self, points: Points) -> np.ndarray:
        """How far each point lies within any field."""
        return np.max(
            [np.full(points.shape, -np.inf), *(f.inset_mm(points) for f in self.near(Area.around(points, 1e-6)))], 0
        )

    def own_columns(self, field: Field) -> Mask:
        """(y, x) on the field's own grid."""
        x, y, _ = field.grid.axes_mm()
        return self.owns(field, field.placed(x + 1j * y[:, None]))


def joined(results: Sequence[DetectionResult], fields: Fields) -> DetectionResult:
    """One result for each field, in its own frame. The whole's is in the part's, and names each finding's position."""
    moved = [_moved(result, field, fields.grid) for result, field in zip(results, fields.fields, strict=True)]
    pairs = [(r, f) for r, f in zip(moved, fields.fields, strict=True) if r.detectability.inspected_mm3]
    # A field need hold no joint, and may lie beside a part of no known shape.
    idle = {"no-joints", "no-material"} if pairs else set()
    flags = [each for result in moved for each in result.flags if each.code not in idle]
    flags += [
        flag("nothing-inspected", position=field.name)
        for result, field in zip(moved, fields.fields, strict=True)
        if not (result.detectability.inspected_mm3 or result.flags)
    ]
    if not pairs:
        return DetectionResult((), NOTHING_SEEN, 0, 0, tuple(flags))
    seen, owners = [result for result, _ in pairs], _owners(pairs)
    joints = [joint for result in seen for joint in result.joints if owners[joint.name] == joint.position]
    others = [([each for each in result.indications if not each.joints], field) for result, field in pairs]
    shares = [float(fields.own_columns(field).mean()) for _, field in pairs]
    levels = np.array([(result.attenuation_per_mm, result.noise_per_mm) for result in seen])
    raised = tuple(_still_raised(flags, owners))
    detectability = _detectability([result.detectability for result in seen], shares)
    if owners:  # what one field missed, another may have seen
        unseen = {name for each in raised if each.code in ("joints-cut", "joints-unseen") for name in each.joints}
        detectability = replace(detectability, uninspected_percent=100 * len(unseen) / len(unseen | owners.keys()))
    return DetectionResult(
        (*_of_joints(seen, owners), *_each_whole(others, fields)),
        detectability,
        float(np.median(levels[:, 0])),
        float(np.median(levels[:, 1])),
        raised,
        tuple(natsorted(joints, lambda joint: joint.name)),
        _pore_columns(pairs, fields),
        grounds=tuple(
            dict.fromkeys(each for result in seen for each in result.grounds if each.code != "joints-outside")
        ),
        layers=tuple(
            layers[0].model_copy(update={"inspected_percent": min(each.inspected_percent for each in layers)})
            for layers in zip(*(result.layers for result in seen), strict=False)
        ),
    )


def from_position(raised: Flag, field: Field) -> Flag:
    if isinstance(x := raised.values.get("x_mm"), float) and isinstance(y := raised.values.get("y_mm"), float):
        place = complex(field.placed(complex(x, y)))
        raised = raised.having(x_mm=place.real, y_mm=place.imag)
    return raised.having(position=field.name)


def _moved(result: DetectionResult, field: Field, whole: Grid) -> DetectionResult:
    """Names that no design gives are each field's own, and so begin with its position's."""
    turn_deg, (row, column) = math.degrees(cmath.phase(field.scale)), field.first_voxel(whole)
    is_upright, is_across = abs(turn_deg) < 1e-6, 45 < abs(turn_deg) < 135

    def named(name: str) -> str:
        return name if result.placement and "/" not in name else f"{field.name}:{name}"

    def moved(item: Item) -> Item:
        place = complex(field.placed(complex(*item.centre_mm[:2])))
        update: dict[str, object] = {"centre_mm": (place.real, place.imag, item.centre_mm[2]), "position": field.name}
        if item.direction_deg is not None:
            update["direction_deg"] = (item.direction_deg + turn_deg) % 180
        if isinstance(item, Joint):
            owner = (
                item.component if named(item.name) == item.name else named(item.name).rpartition(".")[0] or field.name
            )
            return item.model_copy(update=update | {"name": named(item.name), "component": owner})
        x, y, z = item.extent_mm
        update |= {"extent_mm": (y, x, z) if is_across else (x, y, z), "mask": None}
        if item.mask and is_upright:
            update["mask"] = item.mask.model_copy(
                update={"first_voxel": tuple(np.add(item.mask.first_voxel, (0, row, column)).tolist())}
            )
        if item.centre_uncertainty_mm:
            doubts_mm = np.hypot(item.centre_uncertainty_mm, (field.doubt_mm, field.doubt_mm, 0))
            update["centre_uncertainty_mm"] = tuple(doubts_mm.tolist())
        return item.model_copy(update=update).of_joints(*map(named, item.joints))

    return replace(
        result,
        indications=tuple(map(moved, result.indications)),
        joints=tuple(map(moved, result.joints)),
        flags=tuple(from_position(each, field).concerning(joints=map(named, each.joints)) for each in result.flags),
    )


def _owners(pairs: Sequence[tuple[DetectionResult, Field]]) -> dict[str, str]:
    """The position that saw each joint best: with no doubt, among enough of its peers, and furthest from its sides."""
    best: dict[str, tuple[tuple[bool, int, float], str]] = {}
    for result, field in pairs:
        places = {name: each.centre_mm for each in result.indications for name in each.joints}
        places |= {joint.name: joint.centre_mm for joint in result.joints}
        doubted = {name for each in result.flags for name in each.joints}
        peers = Counter(name.rpartition(".")[0] for name in places)
        for name, (x, y, _) in places.items():
            merit = (
                name not in doubted,
                min(peers[name.rpartition(".")[0]], _FEWEST_PEERS),
                float(field.inset_mm(complex(x, y))),
            )
            best[name] = max(best.get(name, (merit, field.name)), (merit, field.name))
    owners = {name: position for name, (_, position) in best.items()}
    # Those with a field's own names are the same if they lie at one place.
    unnamed = [joint for result, _ in pairs for joint in result.joints if joint.name.startswith(f"{joint.position}:")]
    if unnamed:
        from scipy.spatial import KDTree

        reach_mm = min(joint.diameter_mm for joint in unnamed) / 2
        for one, other in KDTree([joint.centre_mm for joint in unnamed]).query_pairs(reach_mm):
            if unnamed[one].position != unnamed[other].position:
                owners[min(unnamed[one].name, unnamed[other].name, key=best.__getitem__)] = ""
    return owners


def _of_joints(results: Sequence[DetectionResult], owners: dict[str, str]) -> Iterator[Indication]:
    """A bridge shows only in a field that holds both its ends, so any field's counts."""
    bridges: list[Indication] = []
    of_components: dict[tuple[str, str], Indication] = {}
    for each in (each for result in results for each in result.indications if each.joints):
        own = [name for name in each.joints if owners[name] == each.position]
        if each.kind == "bridge":
            bridges += [each] * all(not _is_same_bridge(each, other) for other in bridges)
        elif own and each.kind.endswith("-component"):
            first = of_components.get(key := (each.kind, own[0].rpartition(".")[0]), each.of_joints())
            of_components[key] = first.of_joints(*first.joints, *own)
        elif own:
            yield each
    yield from (*bridges, *of_components.values())


def _is_same_bridge(one: Indication, other: Indication) -> bool:
    is_near = math.dist(one.centre_mm, other.centre_mm) < max(one.diameter_mm, other.diameter_mm)
    return one.position != other.position and (set(one.joints) == set(other.joints) or is_near)


def _still_raised(flags: Sequence[Flag], owners: dict[str, str]) -> Iterator[Flag]:
    """A doubt about a joint goes if another field saw it better."""
    told: set[tuple[str, str]] = set()
    for each in flags:
        position = each.values["position"]
        names = [
            name for name in each.joints if owners.get(name, position) == position and (each.code, name) not in told
        ]
        told |= {(each.code, name) for name in names}
        if names or not each.joints:
            yield each.concerning(joints=names)


@dataclass(frozen=True, eq=False)
class _Piece:
    indication: Indication
    field: Field
    columns: Points  # of the part, that it takes up

    @cached_property
    def area(self) -> Area:
        return Area.around(self.columns)

    @cached_property
    def in_rim(self) -> Mask:
        return np.asarray(self.field.inset_mm(self.columns) < RIM_VOXELS * self.field.grid.voxel_mm[0])

    def share_near(self, other: "_Piece") -> float:
        """Of its columns, that touch the other's; 0 unless both are of one sign and meet in depth."""
        from scipy.spatial import KDTree

        one, two, voxel_mm = self.indication, other.indication, self.field.grid.voxel_mm[0]
        reach_mm = _TOUCHING_VOXELS * voxel_mm + math.hypot(self.field.doubt_mm, other.field.doubt_mm)
        if (
            min((Area.around(self.area.corners, reach_mm) & Area.around(other.area.corners, voxel_mm)).size_mm) <= 0
            or one.layer != two.layer
            or one.contrast_per_mm * two.contrast_per_mm < 0
            or ((one.kind == "wall-loss") != (two.kind == "wall-loss"))
            or abs(one.centre_mm[2] - two.centre_mm[2]) > (one.extent_mm[2] + two.extent_mm[2]) / 2 + voxel_mm
        ):
            return 0.0
        apart_mm = KDTree(other.columns.view(float).reshape(-1, 2)).query(self.columns.view(float).reshape(-1, 2))[0]
        return float((apart_mm <= reach_mm).mean())


def _each_whole(found: Sequence[tuple[Sequence[Indication], Field]], fields: Fields) -> Iterator[Indication]:
    """What two fields saw whole stands once. Pieces that a field's side has cut are joined, as are those of a crack."""
    pieces, rim_mm = [], RIM_VOXELS * fields.voxel_mm
    for indications, field in found:
        for piece in (_Piece(each, field, columns_of(each, fields.grid)) for each in indications):
            if len(fields.near(Area.around(piece.area.corners, rim_mm))) > 1:
                pieces.append(piece)
            else:
                yield piece.indication
    cut = {
        each for each in pieces if each.in_rim.any() and (fields.deepest_mm(each.columns[each.in_rim]) > rim_mm).any()
    }
    loose = [each for each in pieces if each in cut or each.indication.kind in BY_LENGTH]
    whole = [each for each in pieces if each not in loose]

    def is_part_of(piece: _Piece, other: _Piece) -> bool:
        is_no_larger = (
            piece.indication.diameter_mm - piece.indication.diameter_uncertainty_mm < 1.2 * other.indication.diameter_mm
        )
        return piece.field is not other.field and is_no_larger and piece.share_near(other) > 0.8

    loose = [
        each
        for each in loose
        if each.indication.kind in BY_LENGTH or not any(is_part_of(each, other) for other in whole)
    ]
    # The end of a crack may pass for a pore in a field that holds no more of it.
    whole = [
        each
        for each in whole
        if not any(
            o.indication.kind == "crack" and is_part_of(each, o) and each.indication.measured_in == "volume"
            for o in loose
        )
    ]
    yield from each_once([[each.indication for each in whole if each.field is field] for _, field in found])
    groups = DisjointSet(range(len(loose)))
    for (first, one), (second, other) in combinations(enumerate(loose), 2):
        if one.field is not other.field and one.share_near(other):
            groups.merge(first, second)
    for group in ([loose[index] for index in sorted(each)] for each in groups.subsets()):
        if len(group) > 1:
            yield _merged(group, fields)
        elif group[0] not in cut:
            yield group[0].indication
        elif fields.owns(
            group[0].field, group[0].columns
        ).any():  # else a field's rim made it, where the next sees none
            each = group[0].indication
            yield each.model_copy(
                update={"diameter_uncertainty_mm": max(each.diameter_uncertainty_mm, each.diameter_mm / 4)}
            )


def _merged(pieces: Sequence[_Piece], fields: Fields) -> Indication:
    """Each piece counts for what lies in its own field's share of the part."""
    parts, voxel_mm = [piece.indication for piece in pieces], fields.voxel_mm
    cubes = np.array([fields.owns(p.field, p.columns).mean() * p.indication.diameter_mm**3 for p in pieces]) + 1e-12
    main = max(parts, key=lambda each: (each.kind in BY_LENGTH, each.size_mm))
    columns = np.concatenate([piece.columns for piece in pieces])
    diameter_mm, area = (
        max(math.cbrt(cubes.sum()), *(each.diameter_mm for each in parts)),
        Area.around(columns, voxel_mm / 2),
    )
    middles = [np.average(p.columns, weights=fields.owns(p.field, p.columns) + 1e-9) for p in pieces]
    centre, z_mm = complex(np.average(middles, weights=cubes)), [each.centre_mm[2] for each in parts]
    ends_mm = np.add.outer(z_mm, [0, 0]) + np.outer([each.extent_mm[2] for each in parts], (-0.5, 0.5))
    share = max(0.1, *(each.diameter_uncertainty_mm / max(each.diameter_mm, 1e-9) for each in parts))
    span_mm = _span_mm(columns) + voxel_mm
    enclosing_mm = max(span_mm, diameter_mm)
    update: dict[str, object] = {
        "centre_mm": (centre.real, centre.imag, float(np.average(z_mm, weights=cubes))),
        "diameter_mm": diameter_mm,
        "diameter_uncertainty_mm": min(share, 1) * diameter_mm,
        "extent_mm": (*area.size_mm, float(np.ptp(ends_mm))),
        "mask": _union([each.mask for each in parts if each.mask]),
        "measured_in": "views" if main.kind in BY_LENGTH else "volume",
        "axes_mm": None,
        "orientation": None,
    }
    for key in ("depth_mm", "ligament_mm", "wall_left_mm"):
        update[key] = min((value for each in parts if (value := getattr(each, key)) is not None), default=None)
    if main.is_sized_by_length:
        # Each tip lies as far beyond its outline as the pieces' own do.
        beyond_mm = np.mean(
            [p.indication.size_mm - _span_mm(p.columns) for p in pieces if p.indication.is_sized_by_length]
        )
        enclosing_mm = length_mm = max(_span_mm(columns) + float(beyond_mm), main.size_mm)
        doubt_mm = length_uncertainty_mm(length_mm, main.contrast_to_noise, voxel_mm)
        goes_on = (fields.deepest_mm(columns) < RIM_VOXELS * voxel_mm).any()
        spread = np.mean((columns - columns.mean()) ** 2)
        heights_mm = [each.height_mm for each in parts if each.height_mm is not None]
        update |= {
            "length_mm": length_mm,
            "length_uncertainty_mm": length_mm
            if goes_on and main.kind == "crack"
            else doubt_mm + max(p.field.doubt_mm for p in pieces),
            "direction_deg": math.degrees(cmath.phase(spread)) / 2 % 180,
            "height_mm": max(heights_mm, default=None),
        }
    if main.enclosing_diameter_mm is not None:
        enclosing_mm = max(enclosing_mm, diameter_mm)
        update |= {"enclosing_diameter_mm": enclosing_mm, "sphericity": (diameter_mm / enclosing_mm) ** 3}
    return main.model_copy(update=update)


def _span_mm(columns: Points) -> float:
    return feret_diameter(np.column_stack([columns.real, columns.imag, np.zeros(len(columns))]))


def _union(masks: Sequence[VoxelMask]) -> VoxelMask | None:
    if not masks:
        return None
    low = np.min([each.first_voxel for each in masks], axis=0)
    inside = np.zeros(np.max([np.add(each.first_voxel, each.shape) for each in masks], axis=0) - low, bool)
    for each in masks:
        inside[tuple(map(slice, each.first_voxel - low, each.first_voxel - low + each.shape))] |= each.array()
    return VoxelMask.of(inside, low)


def _detectability(seen: Sequence[Detectability], shares: Sequence[float]) -> Detectability:
    """The worst field's, so that many good ones do not hide it."""

    def worst(name: str) -> float | None:
        values = [getattr(each, name) for each in seen]
        return None if None in values else float(max(values))

    poorest = max(seen, key=lambda each: each.smallest_visible_mm or math.inf)
    return replace(
        poorest,
        uninspected_percent=max(each.uninspected_percent for each in seen),
        inspected_mm3=float(np.dot([each.inspected_mm3 for each in seen], shares)),
        air_percent=float(np.mean([each.air_percent for each in seen])),
        narrowest_crack_mm=worst("narrowest_crack_mm"),
    )


def _pore_columns(pairs: Sequence[tuple[DetectionResult, Field]], fields: Fields) -> PoreColumns | None:
    own = [result.pore_columns for result, field in pairs if result.pore_columns and field.scale == 1]
    if len(own) < len(pairs):
        return None
    whole = np.zeros((2, *fields.grid.shape[1:]), np.float32)
    for columns, (_, field) in zip(own, pairs, strict=True):
        (row, column), owned = field.first_voxel(fields.grid), fields.own_columns(field)
        window = whole[:, row : row + owned.shape[0], column : column + owned.shape[1]]
        np.copyto(window, (columns.material_mm, columns.pores_mm), where=owned)
    return PoreColumns(
        whole[0],
        whole[1],
        max(each.uncertainty_share for each in own),
        max(each.clutter_mm2 for each in own),
        max(each.halo_share for each in own),
    )
