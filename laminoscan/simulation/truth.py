"""What `truth.json` says of each body and flaw."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from laminoscan.simulation.beam import Material
from laminoscan.simulation.grains import Flaw
from laminoscan.simulation.relief import LOSSES, extent_mm, turned
from laminoscan.simulation.solids import Body
from laminoscan.simulation.wall import WallBody


def defects_of(bodies: Sequence[Body], materials: Sequence[Material]) -> list[dict[str, Any]]:
    losses = [loss for body in bodies if isinstance(body, WallBody) for loss in _wall_losses(body)]
    return [described(body, materials) for body in bodies if body.defect] + losses


def described(body: Body, materials: Sequence[Material]) -> dict[str, Any]:
    solid, longest_mm = body.solid, max(body.solid.size_mm)
    entry = {
        **({"kind": body.defect, "diameter_mm": longest_mm, "length_mm": longest_mm} if body.defect else {}),
        "name": body.name,
        "shape": "mesh" if body.mesh else type(solid).__name__.lower(),
        "material": materials[body.material].name,
        "inside": body.host.name if body.host else None,
        "centre_mm": solid.centre_mm,
        "size_mm": solid.size_mm,
        "rotation_deg": solid.rotation_deg,
    }
    if isinstance(body, WallBody):
        entry["shape"] = "wall"
    if isinstance(body, Flaw):
        entry |= {"shape": "grains", **body.measures}
    return entry


def _wall_losses(body: WallBody) -> Iterator[dict[str, Any]]:
    wall = body.surfaces.wall
    for relief in wall.relief:
        if relief.kind not in LOSSES:
            continue
        length_mm = min(extent_mm(relief), math.hypot(*wall.size_mm[:2]))
        along, across = np.linspace(-0.5, 0.5, 201) * length_mm, np.linspace(-0.5, 0.5, 41)[:, None] * relief.width_mm
        x, y = turned(along, across, -math.radians(relief.direction_deg))
        bottom, top = body.surfaces.faces_mm(x + relief.centre_mm[0], y + relief.centre_mm[1])
        z_mm = top[20, 100] + relief.height_mm / 2 if relief.face == "top" else bottom[20, 100] - relief.height_mm / 2
        yield {
            "kind": "wall-loss",
            "diameter_mm": length_mm,
            "length_mm": length_mm,
            "name": relief.kind,
            "shape": "relief",
            "material": "void",
            "inside": body.name,
            "centre_mm": (*relief.centre_mm, float(z_mm)),
            "size_mm": (length_mm, relief.width_mm, relief.height_mm),
            "rotation_deg": (0, 0, relief.direction_deg),
            "wall_left_mm": float((top - bottom).min()),
        }
