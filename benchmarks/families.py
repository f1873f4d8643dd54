"""Rough plates, welds, castings and composites drawn at random, each with a scanner and a recipe that suit it.

Sizes are drawn in voxels, so a thin steel sheet and a thick aluminium wall cost the same.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from benchmarks.stations import FWHM_PER_SIGMA, draw_geometry, log_uniform, rounded
from laminoscan.simulation.beam import find_material, make_beam
from laminoscan.simulation.settings import Exposure

# What may make a part of each family bad. A flawed part has one of them, so that no other flaw can reject it instead.
FLAWS = {
    "plate": ("crack", "pore", "pit", "crack", "inclusion", "open crack"),
    "weld": ("lack of fusion", "pore", "undercut", "crack", "inclusion", "row of pores"),
    "casting": ("shrinkage", "crack", "porosity", "pore", "cluster", "inclusion"),
    "composite": ("pore", "crack", "porosity", "inclusion"),
}
# The tube's voltage, the thinnest and thickest wall in mm, and what is found in it.
_METALS = {
    "aluminium": (100, 2, 10, ("steel", "copper", "titanium")),
    "titanium": (160, 1, 5, ("tungsten", "copper")),
    "steel": (180, 1, 5, ("tungsten", "tantalum")),
}
_RESIN = (70, 2, 6, ("steel", "copper", "titanium"))
_POROSITY_PERCENT = {"casting": 4, "composite": 1.5}
_WINDOW_VOXELS, _STRETCH_VOXELS, _CLUSTER_LIMITS, _SUMMED_LIMITS = 30, 50, 2.0, 2.0
_LEAST_WALL = 0.85
_LONGEST_SECANT, _FEWEST_PHOTONS = 1.4, 30


@dataclass
class Workpiece:
    """The tables of its three files."""

    family: str
    motion: str
    voxel_mm: float
    thickness_mm: float
    half_mm: float  # of the volume's width
    limit_mm: float  # on a pore's diameter
    foreign: str  # an inclusion's material
    wall: dict
    defects: list[dict] = field(default_factory=list)
    recipe: dict = field(default_factory=dict)
    geometry: dict = field(default_factory=dict)
    exposure: dict = field(default_factory=dict)
    flaw: str = ""
    has_allowed_pore: bool = False  # the last of its defects

    @property
    def part(self) -> dict:
        return {
            "format": 1,
            "name": self.family,
            "wall": [self.wall],
            "defects": self.defects,
            "exposure": self.exposure,
        }

    @property
    def about(self) -> str:
        texture, exposure = self.wall.get("texture"), self.exposure
        made_of = f"{texture['kind']} of {texture['material']} in " if texture else ""
        made_of += self.wall["material"]
        return (
            f"{self.motion}, {self.geometry['views']} views, {self.thickness_mm:.2g} mm {made_of}"
            f", voxel {self.voxel_mm:g} mm, {exposure['photons']} photons"
            f"{', hardening' * exposure['beam_hardening']}{', scatter' * exposure['scatter']}"
        )


def draw_workpiece(family: str, motion: str, flaw: str, random: np.random.Generator) -> Workpiece:
    """Without a `flaw` it keeps every rule of its recipe, though it may have one pore."""
    material = "epoxy" if family == "composite" else str(random.choice(list(_METALS)))
    voltage_kv, thinnest_mm, thickest_mm, foreign = _METALS.get(material, _RESIN)
    layers = int(random.integers(17, 25))
    voxel_mm = rounded(log_uniform(random, thinnest_mm, thickest_mm) / layers, 2)
    thickness_mm = rounded(layers * voxel_mm, 6)
    piece = Workpiece(
        family=family,
        motion=motion,
        voxel_mm=voxel_mm,
        thickness_mm=thickness_mm,
        half_mm=voxel_mm * int(random.integers(28, 33)),
        limit_mm=rounded(voxel_mm * random.uniform(6, 0.4 * layers)),
        foreign=str(random.choice(foreign)),
        wall={"material": material, "size_mm": [2000 * voxel_mm, 2000 * voxel_mm, thickness_mm], "relief": []},
        flaw=flaw,
    )
    {"plate": _plate, "weld": _weld, "casting": _casting, "composite": _composite}[family](piece, random)
    for axis, radius_mm in enumerate(piece.wall.get("radius_mm", ())):
        if radius_mm:  # a section of the pipe, so that no ray passes through its wall twice
            piece.wall["size_mm"][axis] = min(piece.wall["size_mm"][axis], 1.2 * abs(radius_mm))
    piece.recipe = _recipe(piece, random)
    _set_up_scanner(piece, voltage_kv, random)
    has_pore = random.random() < 0.5
    if flaw:
        _spoil(piece, random)
    if has_pore and flaw != "porosity":
        piece.defects.append(_lump(piece, "pore", piece.limit_mm * random.uniform(0.45, 0.7), random))
        piece.has_allowed_pore = True
    return piece


def add_pores(piece: Workpiece, count: int, random: np.random.Generator) -> None:
    """From the smallest that a scan may show, up to the limit."""
    piece.defects += [_lump(piece, "pore", piece.limit_mm * random.uniform(0.4, 1), random) for _ in range(count)]


def _roughen(piece: Workpiece, least_voxels: float, most_voxels: float, random: np.random.Generator) -> None:
    voxel_mm = piece.voxel_mm
    piece.wall |= {
        "roughness_mm": voxel_mm * log_uniform(random, least_voxels, most_voxels),
        "roughness_length_mm": voxel_mm * log_uniform(random, 1.5, 8),
        "centre_mm": [0, 0, voxel_mm * random.uniform(-1.5, 1.5)],
        "tilt_deg": random.uniform(-1, 1, 2).tolist(),
    }


def _radius_mm(piece: Workpiece, least_voxels: float, random: np.random.Generator) -> float:
    return float(random.choice((-1, 1))) * piece.voxel_mm * log_uniform(random, least_voxels, 5000)


def _plate(piece: Workpiece, random: np.random.Generator) -> None:
    """From a flat sheet to the wall of a pipe."""
    _roughen(piece, 0.05, 0.3, random)
    radii_mm = [_radius_mm(piece, 200, random), _radius_mm(piece, 1500, random)]
    piece.wall |= {
        "radius_mm": random.permutation(radii_mm).tolist(),
        "wedge_deg": random.uniform(-0.4, 0.4, 2).tolist(),
    }


def _weld(piece: Workpiece, random: np.random.Generator) -> None:
    """The seam runs near y, across the motions that have one axis."""
    _roughen(piece, 0.02, 0.12, random)
    voxel_mm, thickness_mm = piece.voxel_mm, piece.thickness_mm
    seam = {"kind": "bead", "centre_mm": [voxel_mm * random.uniform(-3, 3), 0], "direction_deg": random.uniform(82, 98)}
    for face, widths, heights in (("top", (1.2, 1.9), (0.1, 0.3)), ("bottom", (0.5, 1), (0.05, 0.2))):
        bead = {
            "face": face,
            "width_mm": thickness_mm * random.uniform(*widths),
            "height_mm": thickness_mm * random.uniform(*heights),
            "wander_mm": voxel_mm * random.uniform(0, 1),
            "ripple_mm": voxel_mm * random.uniform(0.05, 0.4),
            "ripple_pitch_mm": voxel_mm * random.uniform(6, 16),
        }
        piece.wall["relief"].append(seam | bead)
    if random.random() < 0.3:  # a girth weld
        piece.wall["radius_mm"] = [0, _radius_mm(piece, 300, random)]


def _casting(piece: Workpiece, random: np.random.Generator) -> None:
    _roughen(piece, 0.05, 0.25, random)
    voxel_mm = piece.voxel_mm
    for kind in ("rib", *random.choice(("rib", "boss", "pad"), random.integers(1, 4))):
        width_mm = voxel_mm * (random.uniform(10, 20) if kind == "rib" else random.uniform(16, 30))
        relief = {
            "kind": str(kind),
            "face": "top" if random.random() < 0.7 else "bottom",
            "width_mm": width_mm,
            "height_mm": piece.thickness_mm * random.uniform(0.15, 0.35 if kind == "pad" else 0.65),
            "centre_mm": random.uniform(-0.7 * piece.half_mm, 0.7 * piece.half_mm, 2).tolist(),
            "direction_deg": random.uniform(0, 180),
            "flank_mm": voxel_mm * random.uniform(2, 8),
        }
        piece.wall["relief"].append(
            relief | ({"length_mm": width_mm * random.uniform(1, 1.6)} if kind == "pad" else {})
        )


def _composite(piece: Workpiece, random: np.random.Generator) -> None:
    voxel_mm, is_mat = piece.voxel_mm, random.random() < 0.3
    piece.wall["texture"] = {
        "kind": "mat" if is_mat else "weave",
        "material": "e-glass" if random.random() < 0.7 else "carbon fibre",
        "percent": random.uniform(15, 30) if is_mat else random.uniform(30, 50),
        "pitch_mm": voxel_mm * (random.uniform(1.5, 4) if is_mat else random.uniform(7, 18)),
        "ply_mm": piece.thickness_mm / int(random.integers(6, 15)),
        "angles_deg": (random.uniform(0, 90) + np.array([0, random.choice((0, 45))])).tolist(),
    }


def _recipe(piece: Workpiece, random: np.random.Generator) -> dict:
    voxel_mm, thickness_mm, family = piece.voxel_mm, piece.thickness_mm, piece.family
    is_flat = family == "composite"
    below_mm, above_mm = (
        max((each["height_mm"] for each in piece.wall["relief"] if each["face"] == face), default=0)
        for face in ("bottom", "top")
    )
    rules = [
        {"kind": "pore", "measure": "diameter_mm", "max": piece.limit_mm},
        {"kind": "inclusion", "measure": "count", "max": 0},
        {"kind": "crack", "measure": "count", "max": 0},
    ]
    if not is_flat:
        rules.append({"kind": "wall", "measure": "thickness_mm", "min": rounded(_LEAST_WALL * thickness_mm)})
    if family == "weld":
        stretch = {"stretch_mm": rounded(_STRETCH_VOXELS * voxel_mm), "max": rounded(_SUMMED_LIMITS * piece.limit_mm)}
        rules.append({"kind": "pore", "measure": "summed_length_mm", **stretch})
    if family == "casting":
        widest = {"measure": "enclosing_diameter_mm", "max": rounded(_CLUSTER_LIMITS * piece.limit_mm)}
        rules += [{"kind": "pore", **widest}, {"kind": "cluster", **widest}]
    if family in _POROSITY_PERCENT:
        window = {} if is_flat else {"window_mm": [rounded(_WINDOW_VOXELS * voxel_mm)] * 2}
        rules.append({"kind": "pore", "measure": "volume_percent", "max": _POROSITY_PERCENT[family], **window})
    height_mm = thickness_mm if is_flat else thickness_mm + below_mm + above_mm + 10 * voxel_mm
    return {
        "format": 1,
        "name": family.capitalize(),
        "geometry": "geometry.toml",
        "part": {"thickness_mm": thickness_mm, "faces": "flat" if is_flat else "measured"},
        "volume": {
            "size_mm": [rounded(size_mm, 4) for size_mm in (2 * piece.half_mm, 2 * piece.half_mm, height_mm)],
            "voxel_mm": voxel_mm,
            "centre_mm": [0, 0, rounded((above_mm - below_mm) / 2)],
        },
        "detection": {"min_diameter_mm": rounded(0.65 * piece.limit_mm) if random.random() < 0.5 else 0},
        "rule": rules,
    }


def _set_up_scanner(piece: Workpiece, voltage_kv: float, random: np.random.Generator) -> None:
    pixel_mm, magnification = piece.voxel_mm * random.uniform(0.95, 1.1), log_uniform(random, 2, 20)
    piece.geometry, _ = draw_geometry(piece.motion, pixel_mm, magnification, random)
    is_metal = piece.wall["material"] in _METALS
    piece.exposure = {
        "voltage_kv": voltage_kv,
        "prefilter": "copper" if is_metal else "aluminium",
        "prefilter_mm": random.uniform(0.2, 1.5),
        "beam_hardening": bool(random.random() < 0.8),
        "scatter": bool(random.random() < 0.25),
        "focal_spot_mm": random.uniform(0, 0.4) * FWHM_PER_SIGMA * pixel_mm * magnification / (magnification - 1),
        "blur_px": random.uniform(0.2, 0.6),
        "gain_percent": random.uniform(0.5, 3),
        "bad_pixels": int(random.integers(4)),
        "flats": int(2 ** random.integers(3, 5)),
        "darks": 2,
    }
    # The dose is set by the signal of a pore of 4 voxels over the whole scan's noise. One axis of motion needs more.
    beam = make_beam(Exposure(**piece.exposure), [find_material(piece.wall["material"])])
    passing = beam.weights * np.exp(-beam.attenuation_per_mm[0] * piece.thickness_mm)
    per_mm = float(passing @ beam.attenuation_per_mm[0] / passing.sum())
    squares = piece.geometry["views"] * math.pi / 8 * (per_mm * (4 * piece.voxel_mm) ** 2 / pixel_mm) ** 2
    signal_to_noise = log_uniform(random, 70 if "tilt_deg" in piece.geometry else 110, 300)
    # And no ray starves on its slanting way through the thickest section.
    thickest_mm = piece.thickness_mm + sum(sorted(each["height_mm"] for each in piece.wall["relief"])[-2:])
    darkest = beam.weights @ np.exp(-beam.attenuation_per_mm[0] * _LONGEST_SECANT * thickest_mm)
    piece.exposure["photons"] = round(
        max(signal_to_noise**2 / squares / passing.sum(), _FEWEST_PHOTONS / darkest, 5000)
    )


def _region(piece: Workpiece, size_mm: float) -> dict:
    """Where a flaw of this size lies wholly in the volume; in a weld, under the cap."""
    width_mm = 2 * piece.half_mm - size_mm - 8 * piece.voxel_mm
    across_mm = min(width_mm, 0.8 * piece.thickness_mm) if piece.family == "weld" else width_mm
    return {"region_mm": [across_mm, width_mm, piece.thickness_mm]}


def _lump(piece: Workpiece, kind: str, diameter_mm: float, random: np.random.Generator) -> dict:
    form = {"lumpiness": random.uniform(0, 0.2), "elongation": random.uniform(1, 1.3)}
    return {"kind": kind, "diameter_mm": diameter_mm, **form, **_region(piece, 1.5 * diameter_mm)}


def _crack(piece: Workpiece, random: np.random.Generator) -> dict:
    """In a direction that the motion can show: one with a single axis hides a crack that runs along it."""
    voxel_mm = piece.voxel_mm
    length_mm = voxel_mm * random.uniform(22, 38)
    return {
        "kind": "crack",
        "length_mm": length_mm,
        "height_mm": piece.thickness_mm * random.uniform(0.4, 0.6),
        "opening_mm": voxel_mm * log_uniform(random, 0.5 if piece.family == "composite" else 0.25, 1.2),
        "direction_deg": [0, 180] if "tilt_deg" in piece.geometry else [65, 115],
        "lean_deg": [-18, 18],
        "tortuosity": random.uniform(0, 0.35),
        "branches": int(random.choice((0, 0, 1, 2))),
        **_region(piece, length_mm),
    }


def _spoil(piece: Workpiece, random: np.random.Generator) -> None:
    """Each flaw breaks its rule by a quarter or more."""
    voxel_mm, thickness_mm, limit_mm = piece.voxel_mm, piece.thickness_mm, piece.limit_mm
    x, y = random.uniform(-0.3 * piece.half_mm, 0.3 * piece.half_mm, 2)
    face = str(random.choice(("top", "bottom")))
    loss = {"face": face, "height_mm": thickness_mm * random.uniform(0.28, 0.4), "centre_mm": [x, y]}
    match piece.flaw:
        case "pore":
            piece.defects.append(_lump(piece, "pore", limit_mm * random.uniform(1.25, 1.5), random))
        case "inclusion":
            diameter_mm = limit_mm * random.uniform(0.75, 0.9)
            piece.defects.append(_lump(piece, "inclusion", diameter_mm, random) | {"material": piece.foreign})
        case "crack":
            piece.defects.append(_crack(piece, random))
        case "open crack":
            piece.defects.append(_crack(piece, random) | {"breaks": face})
        case "lack of fusion":
            along = {"direction_deg": piece.wall["relief"][0]["direction_deg"], "lean_deg": [-25, 25]}
            piece.defects.append(
                _crack(piece, random) | along | {"kind": "lack-of-fusion", "tortuosity": 0, "branches": 0}
            )
        case "pit":
            width_mm = voxel_mm * random.uniform(10, 22)
            piece.wall["relief"].append(loss | {"kind": "pit", "width_mm": width_mm, "wander_mm": width_mm / 20})
        case "undercut":
            cap, width_mm = piece.wall["relief"][0], voxel_mm * random.uniform(6, 9)
            x = cap["centre_mm"][0] + y / math.tan(math.radians(cap["direction_deg"]))
            x -= math.copysign((cap["width_mm"] + width_mm / 2) / 2, x)
            groove = {
                "kind": "undercut",
                "face": "top",
                "width_mm": width_mm,
                "length_mm": voxel_mm * random.uniform(18, 30),
            }
            piece.wall["relief"].append(loss | groove | {"centre_mm": [x, y], "direction_deg": cap["direction_deg"]})
        case "shrinkage":
            length_mm = _CLUSTER_LIMITS * limit_mm * random.uniform(1.4, 1.8)
            sponge = {
                "size_mm": [length_mm, 0.7 * length_mm, 0.55 * thickness_mm],
                "void_percent": random.uniform(25, 50),
            }
            piece.defects.append({"kind": "shrinkage", **sponge, **_region(piece, length_mm)})
        case "porosity":
            width_mm = 3 * piece.half_mm if piece.family == "composite" else 1.3 * _WINDOW_VOXELS * voxel_mm
            cloud = {
                "size_mm": [width_mm, width_mm, 2.6 * thickness_mm],
                "diameter_mm": [1.2 * voxel_mm, 2.6 * voxel_mm],
            }
            percent = _POROSITY_PERCENT[piece.family] * random.uniform(1.45, 2)  # the faces cut a tenth of them away
            piece.defects.append({"kind": "porosity", "at_mm": [x, y, 0], "void_percent": percent, **cloud})
        case "row of pores" | "cluster":
            diameter_mm = 0.75 * limit_mm
            if piece.flaw == "cluster":
                turns = random.uniform(0, np.pi) + np.arange(4) * np.pi / 2
                places = complex(x, y) + 1.2 * diameter_mm * np.exp(1j * turns)
            else:
                places = x / 3 + 1j * (np.arange(4) - 1.5) * 11.5 * voxel_mm
            for place in places.tolist():
                at_mm = [place.real, place.imag, diameter_mm * random.uniform(-0.2, 0.2)]
                piece.defects.append({"kind": "pore", "diameter_mm": diameter_mm, "at_mm": at_mm})
