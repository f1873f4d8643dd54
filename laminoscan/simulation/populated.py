"""A board from its design: warped, etched, drilled, soldered and populated, with the scatter of sound production.

Components have no drawing in a design, so each gets a usual body for its type of joint.
"""

import cmath
import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from laminoscan._core.arrays import Float32s
from laminoscan.errors import InputError
from laminoscan.geometry import Geometry
from laminoscan.geometry.board import Artwork, Canvas, Feature, Land, Points, hull_of, outward, warp_terms
from laminoscan.io.design.folder import design_files
from laminoscan.io.design.reading import read_design
from laminoscan.simulation import solder
from laminoscan.simulation.etching import Etched
from laminoscan.simulation.settings import BoardFault, PopulatedBoard
from laminoscan.simulation.slices import SlicedBody, Spread
from laminoscan.simulation.solids import Body

_MOST_PIXELS = 2000  # a side of a copper layer
_PLATING_MM, _LEAD_MM, _FILLET_MM = 0.022, 0.18, 0.35
_HARMLESS_VOID_PERCENT, _HARMLESS_PAD_PERCENT = (2, 8), (4, 12)
_TYPES = {  # that each fault can befall
    **dict.fromkeys(("open-joint", "head-in-pillow"), ("ball",)),
    "void": ("ball", "pad"),
    "bridge": ("ball", "lead"),
    "insufficient-solder": ("ball", "lead", "chip"),
    "low-fill": ("through-hole",),
}
_LISTED_AS = {"head-in-pillow": "open-joint"}


class Board:
    """`bodies`, with the truth about its `joints` and `defects`. Points are those of the part frame."""

    def __init__(
        self,
        settings: PopulatedBoard,
        materials: Mapping[str, int],
        geometry: Geometry | None,
        pixel_mm: float,
        random: np.random.Generator,
    ) -> None:
        self._settings, self._design = settings, read_design(*design_files(settings.design))
        self._materials = materials
        for_place, for_copper, for_faults, self._random = random.spawn(4)
        self._turn = cmath.exp(1j * math.radians(settings.turn_deg + settings.askew_deg * for_place.uniform(-1, 1)))
        self._shift = settings.shift_mm * complex(*for_place.uniform(-1, 1, 2)) - self._turn * complex(
            *settings.centre_mm
        )
        self._pitch_mm, self._field = pixel_mm / 3, self._seen_field(geometry, pixel_mm)
        # A level, two slopes, a bow and a twist, which each move a point 5 mm out by up to warp_mm.
        self._warp = settings.warp_mm * for_place.uniform(-1, 1, 6) / (1, 5, 5, 50, 100, 50)
        self._slices: dict[str, list[SlicedBody]] = defaultdict(list)  # by material
        self.joints: list[dict[str, Any]] = []
        self.defects: list[dict[str, Any]] = []
        self._bare_board(for_copper)
        components = defaultdict(list)
        for land in () if settings.bare else self._design.lands:
            components[land.component].append(land)
        seen = [own for own in components.values() if any(self._holds(self._at(land)) for land in own)]
        self._faults = self._placed_faults([land for own in seen for land in own], for_faults)
        for own in seen:
            self._populate(own)

    @property
    def bodies(self) -> list[Body]:
        return [body for own in self._slices.values() for body in (*own, Spread.of(own))]

    def _placed(self, points: Points) -> Points:
        return np.asarray(self._turn * points + self._shift)

    def _at(self, land: Land) -> complex:
        return self._turn * land.centre + self._shift

    def _holds(self, point: complex) -> bool:
        return all(
            0 <= at < count for at, count in zip(self._field.indices(np.array(point)), self._field.shape, strict=True)
        )

    def _seen_field(self, geometry: Geometry | None, pixel_mm: float) -> Canvas:
        """As much of the design as the views meet."""
        drawn = [layer.artwork for layer in self._design.layers if layer.artwork.features]
        bounds = np.concatenate([each.bounds_mm for each in (*drawn, self._design.profile)])
        corners = self._placed(np.add.outer(bounds[:, ::2].ravel(), 1j * np.sort(bounds[:, 1::2].ravel())[[0, -1]]))
        low, high = (complex(end(corners.real), end(corners.imag)) for end in (np.min, np.max))
        reach_mm = _MOST_PIXELS * pixel_mm / 2
        if geometry is not None:
            rays = np.array([view.rays()[[0, 0, -1, -1], [0, -1, 0, -1]] for view in geometry])
            sources, rises = geometry.vectors[:, None, :3], np.where(rays[..., 2:], rays[..., 2:], 1e-9)
            hits = np.array([sources + rays * (z_mm - sources[..., 2:]) / rises for z_mm in (-2, 2)])
            reach_mm = min(float(np.abs(hits[..., :2]).max()), reach_mm)
        ends = np.array([low, high])
        ends = ends.real.clip(-reach_mm, reach_mm) + 1j * ends.imag.clip(-reach_mm, reach_mm)
        if not (np.ptp(ends.real) and np.ptp(ends.imag)):
            raise InputError("no view shows the board. Check that centre_mm under [board] is a point of the design.")
        pitch_mm = max(pixel_mm / 2, max(np.ptp(ends.real), np.ptp(ends.imag)) / _MOST_PIXELS)
        return Canvas.around(ends, pitch_mm, 2 * pitch_mm)

    def _add(self, material: str, shares: Float32s, canvas: Canvas, low_mm: float, high_mm: float) -> None:
        """`shares` run from `low_mm` to `high_mm` over the board's middle, whichever is the greater."""
        stack = shares.reshape(-1, *canvas.shape)
        self._slices[material].append(
            SlicedBody.of(material, self._materials[material], stack, canvas, (low_mm, high_mm), self._warp)
        )

    def _prism(
        self, material: str, outlines: Sequence[Points], low_mm: float, high_mm: float, share: float = 1
    ) -> None:
        corners = np.concatenate(outlines)
        pitch_mm = max(self._pitch_mm, float(np.ptp(corners.real) + np.ptp(corners.imag)) / 500)
        canvas = Canvas.around(corners, pitch_mm, 2 * pitch_mm)
        self._add(material, share * _drawn(outlines, canvas), canvas, low_mm, high_mm)

    def _point_mm(self, place: complex, over_mm: float) -> list[float]:
        return [place.real, place.imag, float(warp_terms(np.array(place)) @ self._warp) + over_mm]

    def _list(self, kind: str, name: str, place: complex, over_mm: float, size_mm: float, **more: Any) -> None:
        self.defects.append(
            {"kind": _LISTED_AS.get(kind, kind), "diameter_mm": size_mm, "length_mm": size_mm, "name": name}
            | {"shape": "board", "centre_mm": self._point_mm(place, over_mm), **more}
        )

    def _bare_board(self, random: np.random.Generator) -> None:
        design, field, half_mm = self._design, self._field, self._design.thickness_mm / 2
        ends = field.points()[[0, 0, -1, -1], [0, -1, -1, 0]]
        profile = hull_of(np.concatenate([each.corners for each in design.profile.features] or [ends[:0]]))
        coarse = Canvas.around(ends, max(0.1, 4 * field.pitch_mm))
        outline = ends if profile is None else self._placed(profile)
        self._add("fr4", _drawn([outline], coarse), coarse, -half_mm, half_mm)
        etched = Etched(design, self._settings, field, self._turn, self._shift, random)
        for layer, copper in zip(design.layers, etched.copper, strict=True):
            self._add("copper", copper, field, layer.z_mm - layer.thickness_mm / 2, layer.z_mm + layer.thickness_mm / 2)
        for kind, layer, place, size_mm in etched.faults:
            self._list(kind, layer.name, place, layer.z_mm, size_mm)
        for hole in design.holes:
            if hole.is_plated and self._holds(centre := self._turn * hole.centre + self._shift):
                canvas = Canvas.around(
                    np.array([centre]), self._pitch_mm, hole.bore_mm / 2 + _PLATING_MM + 4 * self._pitch_mm
                )
                off_mm = np.abs(np.abs(canvas.points() - centre) - (hole.bore_mm + _PLATING_MM) / 2)
                # Spread over a pixel, since single rays would hit so thin a wall or miss it.
                width_mm = 3 * self._pitch_mm
                wall = (1 - off_mm / width_mm).clip(0) * _PLATING_MM / width_mm
                self._add("copper", wall, canvas, -half_mm, half_mm)

    def _placed_faults(self, lands: Sequence[Land], random: np.random.Generator) -> dict[Land | str, BoardFault]:
        """By land, or by a component's name. No joint gets two."""
        placed: dict[Land | str, BoardFault] = {}
        for fault in (each for each in self._settings.fault if not each.is_in_copper for _ in range(each.count)):
            whole, taken = fault.kind.endswith("-component"), {getattr(key, "component", key) for key in placed}
            free = [
                land
                for land in lands
                if any(fnmatchcase(name, fault.at) for name in (land.name, land.component))
                and land.type in _TYPES.get(fault.kind, (land.type,))
                and not (land.component in taken if whole else land in placed or land.component in placed)
            ]
            if not free:
                raise InputError(
                    f'the fault "{fault.kind}" finds no free joint of a type that suits it at "{fault.at}". Name '
                    "another component or joint that the views see, or give fewer faults."
                )
            land = free[int(random.integers(len(free)))]
            if fault.near_mm:
                land = min(free, key=lambda each: abs(self._at(each) - complex(*fault.near_mm or ())))
            placed[land.component if whole else land] = fault
        return placed

    def _populate(self, lands: Sequence[Land]) -> None:
        name, places = lands[0].component, np.array([self._at(land) for land in lands])
        whole, middle = self._faults.get(name), complex(places.mean())
        move = self._settings.placement_mm * complex(*self._random.normal(size=2))
        twist = 1 + 0j
        if whole:
            self._list(
                whole.kind, name, middle, self._design.face_mm(lands[0].side), float(np.abs(places - middle).max())
            )
            move += self._turn * complex(*whole.shift_mm)
            twist = cmath.exp(1j * math.radians(whole.turn_deg))

        def moved(points: Points) -> Points:
            return np.asarray(middle + twist * (points - middle) + move)

        is_there = not (whole and whole.kind == "missing-component")
        if balls := [land for land in lands if land.type == "ball"]:
            self._ball_grid(balls, moved, is_there)
        if flat := [land for land in lands if land.type in ("lead", "chip", "pad")]:
            self._flat_joints(flat, is_there)
            if is_there:
                self._flat_body(flat, moved)
        for land in lands:
            if land.hole:
                self._through_hole(land, is_there)
        for land in lands:
            if (fault := self._faults.get(land)) and fault.kind == "bridge":
                self._bridge(land, lands, moved)

    def _note(self, land: Land, place: complex, over_mm: float, **measures: float) -> None:
        fault = self._faults.get(land)
        kind = fault.kind if fault and fault.kind not in ("void", "low-fill", "bridge") else ""
        whole = getattr(self._faults.get(land.component), "kind", "")
        entry = {"name": land.name, "type": land.type, "side": land.side, "centre_mm": self._point_mm(place, over_mm)}
        self.joints.append(entry | measures | {"fault": _LISTED_AS.get(kind, kind) or whole or None})
        if kind:
            self._list(kind, land.name, place, over_mm, land.axes[2])

    def _ball_size(self, land: Land) -> solder.BallSize:
        width_mm = self._settings.ball_to_land * land.axes[2]
        return solder.BallSize(width_mm, self._settings.standoff_to_ball * width_mm, land.axes[2])

    def _ball_grid(self, lands: Sequence[Land], moved: Callable[[Points], Points], is_there: bool) -> None:
        sites, size = np.array([self._at(land) for land in lands]), self._ball_size(lands[0])
        out, face_mm = outward(lands[0].side), self._design.face_mm(lands[0].side)
        places = moved(sites) if is_there else sites
        for land, place in zip(lands, places.tolist(), strict=True):
            fault = self._faults.get(land) if is_there else BoardFault(kind="missing-joint")
            place, measures, voids = self._ball(place, size, face_mm, out, fault)
            self._note(land, place, face_mm + out * size.height_mm / 2, **measures)
            for void in voids if fault else ():
                self._list("void", land.name, place + void.place, face_mm + out * void.z_mm, 2 * void.radius_mm)
        if not is_there:
            return
        rim = _around(places / self._turn, size.width_mm + 0.2) * self._turn
        top_mm = face_mm + out * size.height_mm
        self._prism("copper", [each + 0.45 * size.land_mm * _CIRCLE for each in places], top_mm, top_mm + out * 0.02)
        self._prism("fr4", [rim], top_mm + out * 0.02, top_mm + out * 0.25)
        self._prism("silicon", [rim.mean() + 0.45 * (rim - rim.mean())], top_mm + out * 0.3, top_mm + out * 0.45)
        if lands[0].component not in self._settings.stacked:
            self._prism("epoxy", [rim], top_mm + out * 0.25, top_mm + out * 0.8, 1.5)  # denser, for its filler
            return
        local = (places - places.mean()) / self._turn
        outer = np.maximum(abs(local.real) / abs(local.real).max(), abs(local.imag) / abs(local.imag).max()) > 0.98
        for place in places[outer].tolist():
            self._ball(place, size, top_mm + out * 0.27, out, None)
        self._prism("fr4", [rim], *(top_mm + out * (size.height_mm + each) for each in (0.27, 0.6)))

    def _ball(
        self, place: complex, size: solder.BallSize, foot_mm: float, out: int, fault: BoardFault | None
    ) -> tuple[complex, dict[str, float], list[solder.Void]]:
        """Its place, its true measures and its voids."""
        random, kind = self._random.spawn(1)[0], fault.kind if fault else ""
        size = size._replace(width_mm=size.width_mm * random.normal(1, self._settings.solder_percent / 300))
        place += 0.012 * size.width_mm * complex(*random.normal(size=2))
        if not fault and 100 * random.random() < self._settings.voided_percent:
            fault = BoardFault(kind="void", percent=random.uniform(*_HARMLESS_VOID_PERCENT))
        voids = solder.voids_of(fault, size, random) if fault and fault.kind == "void" else []
        pitch_mm = min(self._pitch_mm, size.width_mm / 36)
        canvas = Canvas.around(np.array([place]), pitch_mm, 0.6 * size.width_mm)
        points = canvas.points() - place
        shares, percent = solder.hollowed(
            solder.ball(points, pitch_mm, size, kind), points, pitch_mm, size.height_mm, voids
        )
        self._add("solder", shares, canvas, foot_mm, foot_mm + out * size.height_mm)
        return place, {"diameter_mm": size.width_mm, "void_percent": percent}, voids

    def _flat_joints(self, lands: Sequence[Land], is_covered: bool) -> None:
        out, face_mm, depth_mm = outward(lands[0].side), self._design.face_mm(lands[0].side), self._settings.solder_mm
        for land in lands:
            outline, fault, random = self._placed(land.outline), self._faults.get(land), self._random.spawn(1)[0]
            canvas = Canvas.around(outline, self._pitch_mm * (1 + (land.type == "pad") / 2), 0.05)
            shares, measures = _drawn([outline], canvas), {}
            if land.type == "pad":
                percent = fault.percent if fault and fault.percent else random.uniform(*_HARMLESS_PAD_PERCENT)
                measures["void_percent"] = percent = percent * is_covered
                shares = solder.voided_pad(shares, canvas.pitch_mm, percent, random)
            amount = random.normal(1, self._settings.solder_percent / 100)
            if fault and fault.kind in ("missing-joint", "insufficient-solder"):
                amount = (fault.percent or 35) / 100 * (fault.kind != "missing-joint")
            self._add("solder", shares * amount, canvas, face_mm, face_mm + out * depth_mm)
            self._note(land, self._at(land), face_mm + out * depth_mm / 2, **measures)

    def _flat_body(self, lands: Sequence[Land], moved: Callable[[Points], Points]) -> None:
        """A chip, or a package with no legs: each lead covers the inner part of its land."""
        outlines, out = [self._placed(land.outline) for land in lands], outward(lands[0].side)
        foot_mm = self._design.face_mm(lands[0].side) + out * self._settings.solder_mm
        middle = complex(np.mean([self._at(land) for land in lands]))
        if lands[0].type == "chip":
            way = self._at(lands[0]) - middle
            width_mm = 0.85 * float(np.ptp((outlines[0] * abs(way) / way).imag))
            body = _SQUARE.real + 1j * _SQUARE.imag * width_mm / 2 / abs(way)
            is_capacitor = lands[0].component.startswith("C")
            top_mm = foot_mm + out * width_mm * (1 if is_capacitor else 0.7)
            self._prism("barium titanate" if is_capacitor else "alumina", [moved(middle + way * body)], foot_mm, top_mm)
            ends = [moved(middle + side * way * (0.8 + 0.2 * body.real + 1j * body.imag)) for side in (-1, 1)]
            self._prism("solder", ends, foot_mm, top_mm, 0.12)  # the plating of its terminals
            return
        leads = []
        for land, outline in zip(lands, outlines, strict=True):
            direction, length_mm, _ = land.axes
            along = (
                direction * self._turn * (1 if ((middle - self._at(land)) / (direction * self._turn)).real > 0 else -1)
            )
            local = (outline - self._at(land)) / along
            lead = self._at(land) + along * (0.55 * local.real + 0.15 * length_mm + 0.85j * local.imag)
            leads.append(moved(outline if land.type == "pad" else lead))
        self._prism("copper", leads, foot_mm, foot_mm + out * _LEAD_MM)
        rim = _around(np.concatenate(leads) / self._turn, 0) * self._turn
        self._prism("epoxy", [rim], foot_mm + out * _LEAD_MM, foot_mm + out * 0.85, 1.5)

    def _through_hole(self, land: Land, has_pin: bool) -> None:
        assert land.hole
        fault, place, out = self._faults.get(land), self._at(land), outward(land.side)
        fill = {"low-fill": (fault.percent or 40) / 100, "missing-joint": 0}.get(fault.kind, 1) if fault else 1
        thickness_mm, bore_mm, pitch_mm = self._design.thickness_mm, land.hole.bore_mm, 1.5 * self._pitch_mm
        reach_mm = thickness_mm / 2 + _FILLET_MM
        count = math.ceil(2 * reach_mm / pitch_mm)
        heights = 0.5 + reach_mm / thickness_mm * ((2 * np.arange(count) + 1) / count - 1)
        canvas = Canvas.around(np.array([place]), pitch_mm, land.axes[1] / 2 + 0.05)
        square = place + 0.3 * bore_mm * self._turn * _SQUARE
        wet = solder.barrel(canvas.points() - place, pitch_mm, bore_mm, land.axes[2], heights, fill * has_pin)
        self._add("solder", wet * (1 - _drawn([square], canvas)), canvas, -out * reach_mm, out * reach_mm)
        if has_pin:
            self._prism("copper", [square], -out * (reach_mm + 0.4), out * (reach_mm + 1.5))
        self._note(land, place, 0, fill_percent=100 * fill * has_pin)

    def _bridge(self, land: Land, lands: Sequence[Land], moved: Callable[[Points], Points]) -> None:
        peers = [each for each in lands if each is not land and each.type == land.type]
        if not peers:
            raise InputError(f"{land.name} has no neighbour for a bridge. Name another joint.")
        other = min(peers, key=lambda each: (each in self._faults, round(abs(each.centre - land.centre), 3)))
        ends, face_mm = np.array([self._at(land), self._at(other)]), self._design.face_mm(land.side)
        low_mm, high_mm, width_mm = 0.0, self._settings.solder_mm, 0.4 * land.axes[1]
        gap_mm = abs(ends[1] - ends[0]) - land.axes[2]
        if land.type == "ball":
            size, ends = self._ball_size(land), moved(ends)
            low_mm, high_mm, width_mm = 0.22 * size.height_mm, 0.78 * size.height_mm, 0.35 * size.width_mm
            gap_mm = abs(ends[1] - ends[0]) - 0.93 * size.width_mm
        way, out = (ends[1] - ends[0]) / abs(ends[1] - ends[0]), outward(land.side)
        bar = ends.mean() + way * (gap_mm * _SQUARE.real + 1j * width_mm * _SQUARE.imag) / 2
        self._prism("solder", [bar], face_mm + out * low_mm, face_mm + out * high_mm)
        names = [land.name, other.name]
        self._list(
            "bridge", "-".join(names), ends.mean(), face_mm + out * (low_mm + high_mm) / 2, width_mm, joints=names
        )


_SQUARE = np.array([-1 - 1j, 1 - 1j, 1 + 1j, -1 + 1j])
_CIRCLE = np.exp(2j * np.pi * np.arange(24) / 24)


def _drawn(outlines: Sequence[Points], canvas: Canvas) -> Float32s:
    return Artwork(tuple(Feature((each,), (True,), "region") for each in outlines)).raster(canvas)


def _around(points: Points, margin_mm: float) -> Points:
    """The corners of an upright rectangle."""
    low, high = complex(points.real.min(), points.imag.min()), complex(points.real.max(), points.imag.max())
    half = (high - low) / 2 + margin_mm * (1 + 1j)
    return np.asarray((low + high) / 2 + half.real * _SQUARE.real + 1j * half.imag * _SQUARE.imag)
