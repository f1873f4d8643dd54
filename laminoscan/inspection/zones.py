"""What lies in a recipe's zones, surely or perhaps, and how much material they hold."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from laminoscan.ground.arrays import Floats
from laminoscan.inspection.bodies import Body, body_of
from laminoscan.inspection.evidence import Reach
from laminoscan.inspection.findings import Defect, Joint
from laminoscan.inspection.settings import Zone
from laminoscan.part import Shape
from laminoscan.volume import Grid

Item = TypeVar("Item", Defect, Joint)
_SAMPLES = 64  # along each axis, for the share of a box that a shape fills
_ROUNDING_MM = 1e-6


@dataclass(frozen=True, eq=False)
class Box:
    low_mm: Floats
    high_mm: Floats

    @classmethod
    def around(cls, centre_mm: Sequence[float], size_mm: Sequence[float] | Floats) -> "Box":
        half = np.divide(size_mm, 2)
        return cls(np.subtract(centre_mm, half), np.add(centre_mm, half))

    def __and__(self, other: "Box") -> "Box":
        return Box(np.maximum(self.low_mm, other.low_mm), np.minimum(self.high_mm, other.high_mm))

    @property
    def mm3(self) -> float:
        return float((self.high_mm - self.low_mm).clip(0).prod())

    def without(self, other: "Box") -> Iterator["Box"]:
        """Up to six boxes that fill the rest of this one."""
        if not (self & other).mm3:
            yield self
            return
        rest = self
        for axis in np.eye(3, dtype=bool):
            yield Box(rest.low_mm, np.where(axis, other.low_mm, rest.high_mm))
            yield Box(np.where(axis, other.high_mm, rest.low_mm), rest.high_mm)
            rest &= Box(np.where(axis, other.low_mm, -np.inf), np.where(axis, other.high_mm, np.inf))

    def outside_mm(self, body: Body) -> Floats:
        """How far the centre lies beyond the nearer face along each axis; negative inside."""
        return np.maximum(self.low_mm - body.centre_mm, body.centre_mm - self.high_mm)

    def holds_whole(self, body: Body) -> bool:
        return bool((self.outside_mm(body) + body.play_mm + body.reach_mm <= 0).all())

    def holds_centre(self, body: Body) -> bool:
        return bool((self.outside_mm(body) + body.play_mm <= 0).all())

    def surely_meets(self, body: Body) -> bool:
        return math.hypot(*(self.outside_mm(body) + body.play_mm).clip(0)) <= body.core_mm

    def may_meet(self, body: Body) -> bool:
        return bool((self.outside_mm(body) <= body.play_mm + body.reach_mm).all())


EVERYWHERE = Box(np.full(3, -np.inf), np.full(3, np.inf))


class Layout:
    """The zones in the volume `grid`, on a part of some `shape`. Either may be unknown.

    On a board, the material is that of its `joints`.
    """

    def __init__(
        self,
        zones: Sequence[Zone] = (),
        grid: Grid | None = None,
        shape: Shape | None = None,
        joints: Sequence[Joint] = (),
    ) -> None:
        self.voxel_mm = max(grid.voxel_mm) if grid else None
        self._volume = Box.around(grid.centre_mm, grid.size_mm) if grid else EVERYWHERE
        self._shape, self._balls = shape, [(body_of(j), math.pi / 6 * j.diameter_mm**3) for j in joints]
        self._boxes = {zone.name: self._through(Box.around(zone.centre_mm, zone.size_mm)) for zone in zones}
        self._ignored = [zone.name for zone in zones if zone.ignore]

    def _through(self, box: Box) -> Box:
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

    @property
    def has_shape(self) -> bool:
        return self._shape is not None

    def box(self, zone: str | None) -> Box:
        return EVERYWHERE if zone is None else self._boxes[zone]

    def placed(self, item: Item) -> Item:
        """With the ignored zone that surely holds all of it, or else the first other zone that holds its centre."""
        if not self._boxes:
            return item
        body = body_of(item)
        for name in self._ignored:
            if self._boxes[name].holds_whole(body):
                return item.model_copy(update={"zone": name, "ignored": True})
        holding = (name for name, box in self._boxes.items() if (box.outside_mm(body) <= 0).all())
        return item.model_copy(update={"zone": next((name for name in holding if name not in self._ignored), None)})

    def judged_mm3(self, zone: str | None, reach: Reach) -> tuple[float, float]:
        """The least and the most material that was inspected in a zone, or in the whole part, and is not ignored."""
        box = self.box(zone) & self._volume
        least, most = (reach.inspected_mm3,) * 2 if zone is None else self._inspected_mm3(box, reach)
        ignored = [self._inspected_mm3(box & self._boxes[name], reach) for name in self._ignored]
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

    def unseen_percent(self, zone: str, reach: Reach) -> float:
        """The most of a zone's material that may have gone uninspected: where that material lies is not kept."""
        material = self._material_mm3(self.box(zone) & self._volume)
        return min(100 * reach.uninspected_mm3 / material, 100) if material else 100

    def _inspected_mm3(self, box: Box, reach: Reach) -> tuple[float, float]:
        most = self._material_mm3(box)
        if self._balls or self._shape is not None:
            least = most - reach.uninspected_mm3
        else:  # all the volume's air may lie in the box
            least = most - max(self._volume.mm3 - reach.inspected_mm3, 0)
        return max(least, 0), min(most, reach.inspected_mm3)

    def _material_mm3(self, box: Box) -> float:
        """Without a shape or joints, the whole box."""
        if self._balls:
            return sum(mm3 for body, mm3 in self._balls if (box.outside_mm(body) <= 0).all())
        if self._shape is None or not 0 < box.mm3 < math.inf:
            return box.mm3
        voxel_mm, centre_mm = (box.high_mm - box.low_mm) / _SAMPLES, (box.high_mm + box.low_mm) / 2
        grid = Grid((_SAMPLES,) * 3, tuple(voxel_mm.tolist()), tuple(centre_mm.tolist()))
        return box.mm3 * float(self._shape.occupancy(grid).mean())
