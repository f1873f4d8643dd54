"""What a study plants: the form of its flaws, the part that holds them, and their shadows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from laminoscan._core.arrays import Float32s, Floats
from laminoscan._core.progress import OnProgress
from laminoscan.errors import InputError
from laminoscan.findings import Indication, Kind
from laminoscan.geometry import Geometry, View
from laminoscan.recipe.studies import Flaw as FlawKind
from laminoscan.recipe.studies import Planted
from laminoscan.simulation import Ellipsoid, line_integrals
from laminoscan.simulation.assembly import finest_pixel_mm
from laminoscan.simulation.flaws import make_form
from laminoscan.simulation.grains import Flaw
from laminoscan.simulation.relief import LOSSES, Surfaces
from laminoscan.simulation.settings import DefectSettings, PartFile, find_part, read_part
from laminoscan.simulation.simulate import TRUTH_NAME, read_truth, simulate_part
from laminoscan.simulation.solids import paths_mm

_RAYS_PER_SIDE = 4  # the pores of interest are about a pixel wide
_OPENING_VOXELS, _TORTUOSITY, _LEAN_DEG = 0.5, 0.2, 15.0  # of a crack, unless the part file has one
_LENGTH_OVER_HEIGHT = 3
_FORM_KEYS = {"kind", "inside", "material", "lumpiness", "elongation", "opening_mm"}
_FORM_KEYS |= {"direction_deg", "lean_deg", "tortuosity", "branches", "breaks"}


@dataclass(frozen=True)
class Planting:
    """As the user asks for it."""

    flaw: FlawKind = "pore"
    part: str | Path | None = None  # a part file, or a shipped part's name
    opening_mm: float | None = None


@dataclass(frozen=True)
class Sought:
    """What is planted. A crack's size is its length, and any other flaw's the diameter of its volume."""

    kind: Kind  # as rules and reports name it
    noun: str
    ball_mm: float | None = None  # the diameter of the solder ball that holds it
    form: DefectSettings | None = None  # all but its size and place; None for a sphere
    wall_mm: float = 0.0

    @property
    def is_crack(self) -> bool:
        return self.kind == "crack"

    def height_mm(self, size_mm: float) -> float:
        if self.is_crack:
            return min(size_mm / _LENGTH_OVER_HEIGHT, self.wall_mm / 2)
        return size_mm * (1 + self.form.lumpiness if self.form else 1)

    def is_listed_as(self, indication: Indication) -> bool:
        return indication.kind == self.kind or (indication.kind, self.noun) in (
            ("missing-material", "pore"),
            ("missing-material", "void"),
            ("extra-material", "inclusion"),
        )

    def table(self, size_mm: float, at_mm: Sequence[float]) -> DefectSettings:
        sizes = {"diameter_mm": size_mm}
        if self.is_crack:
            sizes = {"length_mm": size_mm, "height_mm": self.height_mm(size_mm)}
        form = self.form.model_dump(include=_FORM_KEYS, exclude_unset=True) if self.form else {"kind": "pore"}
        return DefectSettings.model_validate(form | sizes | {"at_mm": tuple(at_mm)})

    @property
    def form_words(self) -> str:
        if (form := self.form) is None:
            return "round"
        if not self.is_crack:
            shape = "round" if not form.lumpiness and form.elongation == 1 else "irregular"
            return f"of {form.material}, {shape}" if self.kind == "inclusion" else shape
        opening, direction, lean = (
            " to ".join(f"{value:.3g}" for value in np.unique(span))
            for span in (form.opening_mm, form.direction_deg, form.lean_deg)
        )
        return (
            f"{opening} mm wide and a third as high as long, up to {self.wall_mm / 2:.3g} mm, "
            f"running at {direction}° and leaning by {lean}°"
        )

    def shadows(self, flaws: Sequence[Planted], geometry: Geometry, seed: int) -> Callable[[View], Float32s]:
        """From a view to the length of each ray in the flaws."""
        if not self.is_crack:
            spheres = [Ellipsoid(flaw.centre_mm, (flaw.diameter_mm,) * 3, 1) for flaw in flaws]
            return lambda view: line_integrals(spheres, view, _RAYS_PER_SIDE)
        cracks, pixel_mm = [], finest_pixel_mm(geometry)
        for flaw, random in zip(flaws, np.random.default_rng(seed).spawn(len(flaws)), strict=True):
            form = make_form(self.table(flaw.diameter_mm, flaw.centre_mm), pixel_mm, random)
            cracks.append(Flaw.of("crack", form.grains.moved(np.array(flaw.centre_mm)), form, 0, None))
        return lambda view: paths_mm(cracks, 1, view)[0]


PORES = Sought("pore", "pore")


@dataclass(frozen=True)
class SoundPart:
    """A part file without its flaws. Each scan of it draws another roughness, weave and noise."""

    path: Path
    part: PartFile
    examples: tuple[DefectSettings, ...]  # the flaws that the file gave

    @classmethod
    def read(cls, path_or_shipped_name: str | Path) -> Self:
        part = read_part(path := find_part(path_or_shipped_name))
        walls = tuple(
            wall.model_copy(update={"relief": tuple(each for each in wall.relief if each.kind not in LOSSES)})
            for wall in part.wall
        )
        solids = tuple(solid for solid in part.solid if not solid.defect)
        return cls(path, part.model_copy(update={"wall": walls, "solid": solids, "defects": ()}), part.defects)

    @property
    def name(self) -> str:
        return self.part.name or self.path.stem

    def surfaces(self) -> Surfaces | None:
        """Of its first wall, without what changes from scan to scan."""
        if not self.part.wall:
            return None
        wall = self.part.wall[0]
        relief = tuple(each.model_copy(update={"wander_mm": 0, "ripple_mm": 0}) for each in wall.relief)
        return Surfaces(wall.model_copy(update={"roughness_mm": 0, "relief": relief}), np.random.default_rng(0))

    def scan(
        self,
        folder: Path,
        geometry: Geometry,
        sought: Sought,
        flaws: Sequence[Planted],
        photons: float,
        seed: int,
        on_progress: OnProgress,
    ) -> tuple[Planted, ...]:
        """Write a scan with these flaws, and return them at the places that they truly took."""
        exposure = self.part.exposure.model_copy(update={"photons": photons})
        part = self._with(flaws, sought).model_copy(update={"exposure": exposure})
        truth = read_truth(simulate_part(part, self.path, geometry, folder, seed, on_progress))["defects"]
        (folder / TRUTH_NAME).unlink()  # the inspection is blind
        return self._as_planted(flaws, truth)

    def _with(self, flaws: Sequence[Planted], sought: Sought) -> PartFile:
        places_mm: Floats = np.array([flaw.centre_mm for flaw in flaws]).reshape(-1, 3)
        if surfaces := self.surfaces():
            places_mm[:, 2] -= surfaces.middle_mm(places_mm[:, 0], places_mm[:, 1])
        tables = tuple(sought.table(flaw.diameter_mm, at) for flaw, at in zip(flaws, places_mm.tolist(), strict=True))
        return self.part.model_copy(update={"defects": tables})

    def _as_planted(self, flaws: Sequence[Planted], truth: Sequence[dict[str, Any]]) -> tuple[Planted, ...]:
        pairs = zip(flaws, truth, strict=True)
        return tuple(flaw.model_copy(update={"centre_mm": tuple(true["centre_mm"])}) for flaw, true in pairs)


def sought_of(planting: Planting, part: SoundPart | None, wall_mm: float, voxel_mm: float) -> Sought:
    """The first flaw of that kind in the part file gives the form."""
    flaw, opening_mm = planting.flaw, planting.opening_mm
    if opening_mm is not None and not (flaw == "crack" and 1e-6 <= opening_mm <= wall_mm):
        cure = f"Give it in mm, above 0 and up to {wall_mm:g}." if flaw == "crack" else "Add --flaw crack."
        raise InputError(f"--opening {opening_mm:g} is the gap between a crack's faces. {cure}")
    kinds = ("crack", "lack-of-fusion") if flaw == "crack" else (flaw,)
    form = next((each for each in (part.examples if part else ()) if each.kind in kinds), None)
    if form is None and flaw == "inclusion":
        where = f"{part.path}: has no inclusion to copy" if part else "An inclusion's contrast depends on the beam"
        raise InputError(
            f'{where}. Give --part, a part file with [[defects]] of the kind "inclusion" and their material.'
        )
    if flaw == "crack":
        if form is None or form.is_lens:
            usual = {"tortuosity": _TORTUOSITY, "lean_deg": (-_LEAN_DEG, _LEAN_DEG), "length_mm": 1}
            form = DefectSettings.model_validate({"kind": "crack", "opening_mm": _OPENING_VOXELS * voxel_mm, **usual})
        form = form.model_copy(update={"opening_mm": opening_mm or form.opening_mm})
    return Sought(flaw, flaw, form=form, wall_mm=wall_mm)
