"""What lies in a recipe's zones, surely or perhaps, given its uncertainties; and how much material they hold."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from laminoscan._core.arrays import Float32s, Floats
from laminoscan.acceptance.envelopes import Envelope, envelope_of
from laminoscan.acceptance.settings import Zone
from laminoscan.detection.protocol import Detectability
from laminoscan.findings import Indication, Joint
from laminoscan.geometry import Grid
from laminoscan.geometry.faces import Faces
from laminoscan.geometry.part import Shape

Item = TypeVar("Item", Indication, Joint)
_SAMPLES = 64  # along each axis, for the share of a box that a shape fills
_ROUNDING_MM = 1e-6


@dataclass(frozen=True, eq=False)
class ZoneBox:
    low_mm: Floats
    high_mm: Floats

    @classmethod
    def around(cls, centre_mm: Sequence[float], size_mm: Sequence[float] | Floats) -> "ZoneBox":
        half = np.divide(size_mm, 2)
        return cls(np.subtract(centre_mm, half), np.add(centre_mm, half))

    def __and__(self, other: "ZoneBox") -> "ZoneBox":
        return ZoneBox(np.maximum(self.low_mm, other.low_mm), np.minimum(self.high_mm, other.high_mm))

    @property
    def mm3(self) -> float:
        return float((self.high_mm - self.low_mm).clip(0).prod())

    def without(self, other: "ZoneBox") -> Iterator["ZoneBox"]:
        """Up to six boxes that fill the rest of this one."""
        if not (self & other).mm3:
            yield self
            return
        rest = self
        for axis in np.eye(3, dtype=bool):
            yield ZoneBox(rest.low_mm, np.where(axis, other.low_mm, rest.high_mm))
            yield ZoneBox(np.where(axis, other.high_mm, rest.low_mm), rest.high_mm)
            rest &= ZoneBox(np.where(axis, other.low_mm, -np.inf), np.where(axis, other.high_mm, np.inf))

    def outside_mm(self, points_mm: Floats) -> Floats:
        """How far each lies beyond the nearer face along each axis; negative inside."""
        return np.maximum(self.low_mm - points_mm, points_mm - self.high_mm)

    def holds(self, point_mm: Floats) -> bool:
        return bool((self.outside_mm(point_mm) <= 0).all())

    def holds_whole(self, body: Envelope) -> bool:
        return bool((self.outside_mm(body.points_mm) + body.play_mm + body.reach_mm <= 0).all())

    def holds_centre(self, body: Envelope) -> bool:
        return bool((self.outside_mm(body.centre_mm) + body.play_mm <= 0).all())

    def surely_meets(self, body: Envelope) -> bool:
        beyond_mm = np.linalg.norm((self.outside_mm(body.points_mm) + body.play_mm).clip(0), axis=1)
        return bool(beyond_mm.min() <= body.radius_mm.low)

    def may_meet(self, body: Envelope) -> bool:
        return bool((self.outside_mm(body.points_mm) <= body.play_mm + body.reach_mm).all(1).any())

    def columns(self, grid: Grid) -> NDArray[np.bool_]:
        """(y, x): those whose middle it holds."""
        x, y, _ = grid.axes_mm()
        return np.outer((self.low_mm[1] <= y) & (y < self.high_mm[1]), (self.low_mm[0] <= x) & (x < self.high_mm[0]))


EVERYWHERE = ZoneBox(np.full(3, -np.inf), np.full(3, np.inf))


class Zones:
    """The zones in the volume `grid`, on a part of some `shape`. Either may be unknown.

    On a board, the material is that of its `joints`. The `indications` are those that bear on measured faces.
    """

    def __init__(
        self,
        zones: Sequence[Zone] = (),
        grid: Grid | None = None,
        shape: Shape | None = None,
        joints: Sequence[Joint] = (),
        indications: Sequence[Indication] = (),
    ) -> None:
        self.indications = indications
        self.grid, self.faces = grid, shape if isinstance(shape, Faces) else None
        self.voxel_mm = max(grid.voxel_mm) if grid else None
        self._volume = ZoneBox.around(grid.centre_mm, grid.size_mm) if grid else EVERYWHERE
        self._shape, self._balls = shape, [(envelope_of(j), math.pi / 6 * j.diameter_mm**3) for j in joints]
        self._boxes = {zone.name: self._through(ZoneBox.around(zone.centre_mm, zone.size_mm)) for zone in zones}
        self._ignored = [zone.name for zone in zones if zone.ignore]

    def _through(self, box: ZoneBox) -> ZoneBox:
        """A zone that reaches the volume's top or bottom goes on beyond it, as a defect's smear does."""
        rounding_mm = (self.voxel_mm or 0) / 2
        if box.low_mm[2] <= self._volume.low_mm[2] + rounding_mm:
            box.low_mm[2] = -np.inf
        if box.high_mm[2] >= self._volume.high_mm[2] - rounding_mm:
            box.high_mm[2] = np.inf
        return box

    @property
    def ignored(self) -> Sequence[str]:
        return self._ignored

    def box(self, zone: str | None) -> ZoneBox:
        return EVERYWHERE if zone is None else self._boxes[zone]

    def placed(self, item: Item) -> Item:
        """With the ignored zone that surely holds all of it, or else the first other zone that holds its centre."""
        if not self._boxes:
            return item
        body = envelope_of(item, self.grid)
        for name in self._ignored:
            if self._boxes[name].holds_whole(body):
                return item.model_copy(update={"zone": name, "ignored": True})
        holding = (name for name, box in self._boxes.items() if box.holds(body.centre_mm))
        return item.model_copy(update={"zone": next((name for name in holding if name not in self._ignored), None)})

    def judged_mm3(self, zone: str | None, seen: Detectability) -> tuple[float, float]:
        """The least and the most material that was inspected in a zone, or in the whole part, and is not ignored."""
        box = self.box(zone) & self._volume
        least, most = (seen.inspected_mm3,) * 2 if zone is None else self._inspected_mm3(box, seen)
        ignored = [self._inspected_mm3(box & self._boxes[name], seen) for name in self._ignored]
        # Ignored zones may overlap.
        least -= sum(high for _, high in ignored)
        most -= max((low for low, _ in ignored), default=0)
        return max(least, 0), max(most, 0)

    def is_all_ignored(self, zone: str | None) -> bool:
        """Whether the ignored zones together hold all the material of a zone, or of the whole part."""
        left = [self.box(zone) & self._volume]
        for name in self._ignored:
            pieces = (piece for box in left for piece in box.without(self._boxes[name]))
            left = [piece for piece in pieces if (piece.high_mm > piece.low_mm + _ROUNDING_MM).all()]
        return bool(self._ignored) and not any(map(self._material_mm3, left))

    def columns(self, zone: str | None, faces_mm: tuple[Float32s, Float32s] | None = None) -> NDArray[np.bool_]:
        """(y, x): those of a zone, or of the whole part, that are not ignored.

        Given the bottom and the top face, a zone needs some of the wall, and an ignored one all of it.
        """
        assert self.grid
        box, rounding_mm = self.box(zone), self.grid.voxel_mm[2] / 2
        judged = box.columns(self.grid)
        if faces_mm:
            judged &= ~((faces_mm[0] > box.high_mm[2]) | (faces_mm[1] < box.low_mm[2]))
        for box in map(self.box, self._ignored):
            ignored = box.columns(self.grid)
            if faces_mm:
                ignored &= (box.low_mm[2] - rounding_mm <= faces_mm[0]) & (faces_mm[1] <= box.high_mm[2] + rounding_mm)
            judged &= ~ignored
        return judged

    def splits_the_wall(self, zone: str | None) -> bool:
        """Whether a zone, or an ignored one that meets it, leaves material above or below itself."""
        assert self.grid
        outline = self._full_depth(self.box(zone))
        for box in map(self.box, (zone, *self._ignored)):
            full = self._full_depth(box) & outline
            rounding_mm3 = full.mm3 / self.grid.shape[0] / 2
            if full.mm3 and sum(map(self._material_mm3, full.without(box))) > rounding_mm3:
                return True
        return False

    def _full_depth(self, box: ZoneBox) -> ZoneBox:
        return ZoneBox(np.r_[box.low_mm[:2], -np.inf], np.r_[box.high_mm[:2], np.inf]) & self._volume

    def unseen_percent(self, zone: str, seen: Detectability) -> float:
        """The most of a zone's material that may have gone uninspected: where that material lies is not kept."""
        material = self._material_mm3(self.box(zone) & self._volume)
        return min(100 * seen.uninspected_mm3 / material, 100) if material else 100

    def _inspected_mm3(self, box: ZoneBox, seen: Detectability) -> tuple[float, float]:
        most = self._material_mm3(box)
        if self._balls or self._shape is not None:
            least = most - seen.uninspected_mm3
        else:  # all the volume's air may lie in the box
            least = most - max(self._volume.mm3 - seen.inspected_mm3, 0)
        return max(least, 0), min(most, seen.inspected_mm3)

    def _material_mm3(self, box: ZoneBox) -> float:
        """Without a shape or joints, the whole box."""
        if self._balls:
            return sum(mm3 for body, mm3 in self._balls if box.holds(body.centre_mm))
        if self._shape is None or not 0 < box.mm3 < math.inf:
            return box.mm3
        voxel_mm, centre_mm = (box.high_mm - box.low_mm) / _SAMPLES, (box.high_mm + box.low_mm) / 2
        grid = Grid((_SAMPLES,) * 3, tuple(voxel_mm.tolist()), tuple(centre_mm.tolist()))
        return box.mm3 * float(self._shape.occupancy(grid).mean())
