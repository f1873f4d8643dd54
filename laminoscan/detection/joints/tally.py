"""What the measurements of one board add up to."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from laminoscan._core.arrays import Floats
from laminoscan.detection.joints.voids import Voiding
from laminoscan.detection.region import Mask, well_covered
from laminoscan.findings import Flag, Indication, Joint, Reason, flag
from laminoscan.findings.codes import FlagCode
from laminoscan.geometry import Geometry, Grid
from laminoscan.geometry.coverage import coverage


@dataclass
class Tally:
    geometry: Geometry
    grid: Grid
    joints: list[Joint] = field(default_factory=list)
    indications: list[Indication] = field(default_factory=list)
    flags: list[Flag] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    grounds: list[Reason] = field(default_factory=list)
    doubted: dict[FlagCode, list[str]] = field(default_factory=lambda: defaultdict(list))  # the joints, by flag
    sites: int = 0  # that should hold a joint
    visible_mm: list[float] = field(default_factory=list)  # the smallest void, in each package and pad
    blurs_mm: list[float] = field(default_factory=list)
    levels_per_mm: list[float] = field(default_factory=list)  # of solder

    def add(self, joint: Joint, voiding: Voiding | None = None) -> None:
        if voiding:
            shares = {"void_percent": voiding.percent, "largest_void_percent": voiding.largest_percent}
            joint = joint.model_copy(update=shares | {"void_uncertainty_percent": voiding.uncertainty_percent})
            self.indications += [each.of_joints(joint.name) for each in voiding.voids]
            self.doubted["voids-unexplained"] += [joint.name] * (not voiding.explained)
        self.joints.append(joint)

    def add_fault(self, kind: str, centre_mm: Floats, size_mm: float, per_mm: float, *names: str) -> None:
        """Of a whole joint, or of several."""
        fault = Indication(
            id=0,
            kind=kind,
            centre_mm=np.asarray(centre_mm).tolist(),
            diameter_mm=size_mm,
            diameter_uncertainty_mm=0.05 * size_mm,
            extent_mm=(size_mm,) * 3,
            contrast_per_mm=per_mm if kind == "bridge" else -per_mm,
            contrast_to_noise=0,
        )
        self.indications.append(fault.of_joints(*names))

    def all_flags(self) -> tuple[Flag, ...]:
        doubts = (flag(code).concerning(joints=names) for code, names in self.doubted.items() if names)
        return *doubts, *dict.fromkeys(self.flags)

    def holds(self, centres_mm: Floats, halves_mm: Floats) -> Mask:
        """Whether the volume holds these boxes whole."""
        low, high = centres_mm - halves_mm, centres_mm + halves_mm
        return np.asarray(((low >= self.grid.low_mm) & (high <= self.grid.high_mm)).all(-1))

    def covers(self, points_mm: Floats) -> Mask:
        coarse = self.grid.coarsened(64)
        index = np.clip(coarse.index(points_mm).round().astype(int), 0, np.subtract(coarse.shape, 1))
        return np.asarray(well_covered(coverage(self.geometry, coarse), len(self.geometry))[tuple(index.T)])
