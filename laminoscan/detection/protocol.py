"""What a detector declares, what it is given, and what it hands on to be judged.

Every recipe loads this and the detectors' declarations, so they import their heavy parts only when they run.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Protocol, TypeVar

import numpy as np

from laminoscan._core.arrays import Float32s
from laminoscan._core.progress import OnProgress
from laminoscan.findings import Flag, Indication, Joint, Layer, Motion, Reason, Sharpness
from laminoscan.geometry import Grid, Volume

if TYPE_CHECKING:
    from laminoscan._core.memo import Memo
    from laminoscan.detection.settings import DetectionSettings
    from laminoscan.geometry.board import Points
    from laminoscan.geometry.edges import Edges
    from laminoscan.geometry.grid import Box
    from laminoscan.geometry.tiles import Tile
    from laminoscan.prepared_scan import PreparedScan
    from laminoscan.projector.rays import MeasuredRays

EVERYTHING = slice(None), slice(None), slice(None)
_EDGE_VOXELS = 2
Sized = TypeVar("Sized", Indication, Joint)


class Detector(Protocol):
    """Derive from this to take its defaults, and enter the class in `detection/table.py`."""

    mode: str  # its name in a recipe
    purpose: str  # completes "'mode' ...", in the recipe's reference and forms
    kinds: tuple[str, ...]  # that rules may name. It states the smallest visible size of the first.
    # What it needs.
    required_keys: tuple[str, ...] = ()  # of [detection]; with `optional_keys`, they are refused without it
    optional_keys: tuple[str, ...] = ()
    # It uses [board]. Without that it needs this key of [detection] instead; "" if no key will do.
    needs_design_or: str | None = None
    needs_shape_for: tuple[str, ...] = ()  # the kinds and measures that it gives only with a shape under [part]
    needs_rays: bool = False  # it calls `Reconstructed.measured`, so the reconstruction's are kept for it
    needs_every_view: bool = False  # neighbours may not be merged, however little they differ
    works_in_tiles: bool = False
    bytes_a_voxel: int = 0  # of memory, beyond the volume, its coarser copies, its coverage and masks
    bytes_a_ray: int = 0  # beyond the reconstruction's
    stored_volumes: tuple[str, ...] = ()  # the names in its `DetectionResult.volumes`
    # What it gives.
    thresholds: object = None  # one frozen record, each with its origin
    measures_ligament: bool = False
    one_material: bool = False  # the part's shape is all sound material, at one level, and no mere envelope
    # What a report says of it.
    method: str  # completes "a volume from oblique views, ..."
    sought: str  # the noun for what its smallest visible size is of
    caveat: str = ""  # follows the claim of that size
    searched: str = "the part inside the volume"  # what its uninspected share is of
    blind_to: tuple[str, ...] = (
        "Delaminations, and cracks that are pressed shut or lie flat, which laminography cannot be relied on to show.",
    )
    honours_min_contrast: bool = True

    def check_files(self, settings: DetectionSettings) -> None:
        """Raise `InputError` for a file of the recipe that no run could use."""
        return

    def check_ready(self, settings: DetectionSettings, grid: Grid, memo: Memo) -> None:
        """Raise `InputError` while a file is missing that the same recipe may yet make."""
        return

    def detect(
        self, scan: PreparedScan, volume: Reconstructed, settings: DetectionSettings, on_progress: OnProgress
    ) -> DetectionResult: ...


@dataclass(frozen=True)
class Reconstructed:
    """The scan's one reconstruction. A detector may overwrite whatever it gets from here."""

    grid: Grid
    read: Callable[[Box], Float32s]  # attenuation in 1/mm, (z, y, x)
    measured: Callable[[Grid, Volume | None], MeasuredRays]  # of the grid or a part of it, shared out by an overview
    tiles: tuple[Tile, ...] = ()  # if there are any, memory holds one tile's window at a time
    overview: Volume | None = None  # with which `measured` gives the rays that the volume rests on
    blur_voxels: float = 0.0  # the most that merging views added to the volume and its rays

    def whole(self) -> Volume:
        return Volume(self.read(EVERYTHING), self.grid)


@dataclass(frozen=True)
class Detectability:
    """What the scan could show."""

    smallest_visible_mm: float | None
    uninspected_percent: float
    inspected_mm3: float
    air_percent: float = 0.0
    sharpness: Sharpness | None = None
    # The smallest visible size without one cause, which tells what to blame. None if that cause plays no part.
    if_sharp_mm: float | None = None
    at_full_contrast_mm: float | None = None
    narrowest_crack_mm: float | None = None  # the least opening that shows, where some rays run along the crack

    @property
    def uninspected_mm3(self) -> float:
        return self.inspected_mm3 * self.uninspected_percent / max(100 - self.uninspected_percent, 1e-9)

    def less(self, share: float) -> Detectability:
        """With this share of what was inspected taken as not inspected."""
        if not share:
            return self
        percent = self.uninspected_percent + (100 - self.uninspected_percent) * share
        return replace(self, uninspected_percent=round(percent, 3), inspected_mm3=self.inspected_mm3 * (1 - share))


NOTHING_SEEN = Detectability(None, 100, 0)


@dataclass(frozen=True, eq=False)
class PoreColumns:
    """Heights in mm that each column of the volume holds, (y, x). Summed over any area, they give its porosity."""

    material_mm: Float32s  # that was inspected, with its pores; 0 where there is none
    pores_mm: Float32s  # listed or not. The sound part's clutter is in it with both signs, and cancels in a sum.
    uncertainty_share: float  # of a sum of `pores_mm`, from the contrast; covers 95 %
    clutter_mm2: float  # a sum of `pores_mm` over A mm2 is off by up to this times the root of A, in mm3; covers 95 %
    halo_share: float = 0.0  # of a sum of `pores_mm`, which may be no more than the halos of listed indications


@dataclass(frozen=True)
class DetectionResult:
    indications: tuple[Indication, ...]  # in any order, of any size, and not yet numbered
    detectability: Detectability
    attenuation_per_mm: float
    noise_per_mm: float
    flags: tuple[Flag, ...] = ()
    joints: tuple[Joint, ...] = ()
    pore_columns: PoreColumns | None = None
    notes: tuple[str, ...] = ()  # for the report's record of the scan
    grounds: tuple[Reason, ...] = ()  # what an acceptance leaves out, beyond what every detector's does
    layers: tuple[Layer, ...] = ()  # of a board, from the bottom up
    volumes: Mapping[str, Float32s] = field(default_factory=dict)  # that it rests on, to be stored beside the scan's
    placement: tuple[complex, complex] | None = None  # (a, b): the design's point p lies at a p + b in the scan

    @property
    def joint_names(self) -> set[str]:
        """Of those that were measured, or found to be missing."""
        return {joint.name for joint in self.joints} | {name for each in self.indications for name in each.joints}

    @classmethod
    def unseen(cls, why: Flag, attenuation_per_mm: float = 0) -> DetectionResult:
        return cls((), NOTHING_SEEN, attenuation_per_mm, 0, (why,))

    def within(self, edges: Edges, grid: Grid) -> DetectionResult:
        """Without what lies wholly at or beyond a plate's edges, which are only as straight as they were cut."""
        (x, y, _), pores, skin_mm = grid.axes_mm(), self.pore_columns, _EDGE_VOXELS * grid.voxel_mm[0]
        kept = (each for each in self.indications if edges.inset_mm(columns_of(each, grid)).max() > skin_mm)
        if pores:
            inside = edges.inset_mm(x + 1j * y[:, None]) > skin_mm
            pores = replace(pores, material_mm=pores.material_mm * inside, pores_mm=pores.pores_mm * inside)
        return replace(self, indications=tuple(kept), pore_columns=pores)

    def after(self, motion: Motion) -> DetectionResult:
        """With what a corrected motion leaves in doubt added to the uncertainties."""

        def widened(each: Sized) -> Sized:
            # A blur of variance v widens a ball of diameter d by up to about 2 v / d, as a fitted ellipsoid sees it.
            blurred_mm = min(2 * motion.blur_mm**2 / max(each.diameter_mm, 1e-9), each.diameter_mm)
            size_mm = math.hypot(each.diameter_uncertainty_mm, blurred_mm, motion.scale_uncertainty * each.diameter_mm)
            update: dict[str, object] = {"diameter_uncertainty_mm": size_mm}
            if isinstance(each, Indication) and each.centre_uncertainty_mm:
                pairs = zip(each.centre_uncertainty_mm, motion.place_uncertainty_mm, strict=True)
                update["centre_uncertainty_mm"] = tuple(math.hypot(*pair) for pair in pairs)
            return each.model_copy(update=update)

        return replace(self, indications=tuple(map(widened, self.indications)), joints=tuple(map(widened, self.joints)))

    def sized_in_projections_only(self) -> DetectionResult:
        """For a volume whose values are not attenuations: a size read from it may be anything up to twice that."""
        indications = (
            each.model_copy(update={"diameter_uncertainty_mm": each.diameter_mm})
            if each.measured_in == "volume"
            else each
            for each in self.indications
        )
        return replace(self, indications=tuple(indications))


def each_once(searches: Sequence[Sequence[Indication]]) -> list[Indication]:
    """Of two tiles' or detectors' claims to one indication, the surer stands: the other may see only a piece."""
    claims = [(claim, search) for search, found in enumerate(searches) for claim in found]
    if len(searches) == 1:
        return [claim for claim, _ in claims]
    claims.sort(key=lambda pair: pair[0].diameter_uncertainty_mm / pair[0].diameter_mm)
    centres, extents = np.empty((2, len(claims), 3))
    kept: list[tuple[Indication, set[int]]] = []
    for claim, search in claims:
        reach = np.maximum(extents[: len(kept)], claim.extent_mm) / 2
        apart = (np.abs(centres[: len(kept)] - claim.centre_mm) / reach).max(1)
        for index in sorted(np.flatnonzero(apart <= 1), key=apart.__getitem__):
            other, claimed_by = kept[index]
            # A surer claim that is plainly smaller is a neighbour, and must not hide this one.
            as_large = other.diameter_mm + other.diameter_uncertainty_mm >= (
                claim.diameter_mm - claim.diameter_uncertainty_mm
            )
            if search not in claimed_by and other.kind == claim.kind and as_large:
                claimed_by.add(search)
                break
        else:
            centres[len(kept)], extents[len(kept)] = claim.centre_mm, claim.extent_mm
            kept.append((claim, {search}))
    return [claim for claim, _ in kept]


def columns_of(indication: Indication, grid: Grid) -> Points:
    """The points x + iy that it takes up; without a mask, a few across its extent."""
    if mask := indication.mask:
        places_mm = grid.position_mm(np.argwhere(mask.array().any(0, keepdims=True)) + mask.first_voxel)
        if len(places_mm):
            return np.asarray(places_mm[:, 0] + 1j * places_mm[:, 1])
    steps, (x, y, _), (width, height, _) = np.linspace(-0.5, 0.5, 5), indication.centre_mm, indication.extent_mm
    return np.asarray(np.add.outer(x + width * steps, 1j * (y + height * steps)).ravel())
