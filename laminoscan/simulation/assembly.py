"""From a part file's tables to bodies, each within its host, with the random defects among them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from laminoscan._core.arrays import Floats, Triple
from laminoscan._core.tomlfile import did_you_mean
from laminoscan.errors import InputError
from laminoscan.geometry import Geometry
from laminoscan.simulation.beam import Material, find_material
from laminoscan.simulation.flaws import drawn_mm, make_form
from laminoscan.simulation.grains import Flaw
from laminoscan.simulation.populated import Board
from laminoscan.simulation.settings import BOARD_MATERIALS, DefectSettings, PartFile, SolidSettings
from laminoscan.simulation.solids import Body, Box, Cylinder, Ellipsoid, Solid
from laminoscan.simulation.wall import WallBody, make_wall

_SHAPES: dict[str, type[Solid]] = {"box": Box, "ellipsoid": Ellipsoid, "cylinder": Cylinder}
_USUAL_PIXEL_MM = 0.1
_TRIES = 1000
_CLEARANCE = 1.1  # a random defect would fit if it were this much larger


def assemble(
    part: PartFile, random: np.random.Generator, geometry: Geometry | None = None
) -> tuple[list[Body], list[Material]]:
    """Walls and flaws are made as finely as the geometry's pixels need, and where its views see them.

    A board is left to `populate`, but its materials are listed.
    """
    textures = [wall.texture for wall in part.wall if wall.texture]
    written = [table.material for tables in (part.wall, textures, part.solid, part.defects) for table in tables]
    written += BOARD_MATERIALS if part.board else ()
    found = {name: find_material(name, part.material) for name in dict.fromkeys(written)}
    materials = list(dict.fromkeys(found.values()))
    pixel_mm = _USUAL_PIXEL_MM if geometry is None else finest_pixel_mm(geometry)
    bodies: list[Body] = []
    for number, wall in enumerate(part.wall, 1):
        second = materials.index(found[wall.texture.material]) if wall.texture else None
        made_of = materials.index(found[wall.material]), second
        bodies.append(make_wall(wall, wall.name or f"wall {number}", made_of, geometry, pixel_mm, random.spawn(1)[0]))
    for number, table in enumerate(part.solid, 1):
        material = found[table.material]
        for body in _copies(table, table.name or f"solid {number}", materials.index(material)):
            host = None if table.overlaps else _host(body, bodies)
            if host is None and (table.defect or not material.grams_per_cm3):
                raise InputError(
                    f'"{body.name}" at {_place(body)} is a flaw or a void, but lies outside its part. '
                    "Move it wholly into a solid that is listed before it, and leave overlaps out."
                )
            bodies.append(replace(body, host=host))
    names = list(dict.fromkeys(body.name for body in bodies))
    # Those with a place come first, and clouds last, since they fill the room that the others leave.
    for defects in sorted(part.defects, key=lambda table: (table.kind == "porosity", table.at_mm is None)):
        name = defects.inside or names[0]
        hosts = [body for body in bodies if body.name.lower() == name.strip().lower()]
        if not hosts:
            raise InputError(
                f'[[defects]] lie inside "{name}", but no solid has that name.{did_you_mean(name, names)} '
                f"Give one of: {', '.join(names)}."
            )
        filling = materials.index(found[defects.material])
        for _ in range(defects.count):
            if _is_exact(defects, hosts):
                bodies.append(_planted(defects, filling, hosts, bodies, random))
            else:
                bodies.append(_grown(defects, filling, hosts, bodies, pixel_mm, random.spawn(1)[0]))
    return bodies, materials


def populate(
    part: PartFile, materials: Sequence[Material], random: np.random.Generator, geometry: Geometry | None = None
) -> Board | None:
    if part.board is None:
        return None
    pixel_mm = _USUAL_PIXEL_MM if geometry is None else finest_pixel_mm(geometry)
    indices = {name: materials.index(find_material(name, part.material)) for name in BOARD_MATERIALS}
    return Board(part.board, indices, geometry, pixel_mm, random)


def finest_pixel_mm(geometry: Geometry) -> float:
    """At the part frame's origin, in the view that magnifies most."""
    return min(float(np.linalg.norm(view.u)) / abs(view.magnification()) for view in geometry)


def _is_exact(table: DefectSettings, hosts: Sequence[Body]) -> bool:
    """A sphere or lens, at random in a solid, has exact chords."""
    is_smooth = table.kind in ("pore", "inclusion") and not table.lumpiness and table.elongation == 1
    return (is_smooth or table.is_lens) and table.at_mm is None and not isinstance(hosts[0], WallBody)


def _copies(table: SolidSettings, name: str, material: int) -> Iterator[Body]:
    mesh = None
    if table.file:
        from laminoscan.io.stl import read_model

        mesh = read_model(table.file)
    turn = Box((0, 0, 0), (2, 2, 2), 1, table.rotation_deg).half_axes_mm
    for index in product(*map(range, table.copies)):
        centre = table.centre_mm + (index - np.subtract(table.copies, 1) / 2) * table.pitch_mm
        if mesh is not None:
            placed = replace(mesh, vertices_mm=mesh.vertices_mm @ turn.T + centre)
            low, high = placed.bounds_mm
            yield Body(
                name, Box(_triple((low + high) / 2), _triple(high - low), 1), material, placed, None, table.defect
            )
        elif table.size_mm:
            solid = _SHAPES[table.shape](_triple(centre), table.size_mm, 1, table.rotation_deg)
            yield Body(name, solid, material, defect=table.defect)


def _met(body: Body, earlier: Sequence[Body]) -> tuple[Body | None, bool]:
    """The last of the earlier bodies that this one meets, and whether it lies wholly within that."""
    bounds = np.array([other.bounds_mm for other in earlier]).reshape(-1, 2, 3)
    near = ((bounds[:, 0] < body.bounds_mm[1]) & (bounds[:, 1] > body.bounds_mm[0])).all(axis=1)
    for index in np.flatnonzero(near)[::-1]:
        other = earlier[index]
        # A long, thin body can pass between the probes, so the box that both share is probed too.
        low, high = np.maximum(body.bounds_mm[0], bounds[index, 0]), np.minimum(body.bounds_mm[1], bounds[index, 1])
        shared = low + (high - low) * np.array(list(product((0.1, 0.3, 0.5, 0.7, 0.9), repeat=3)))
        inside = other.contains(body.probes_mm)
        if inside.all():
            return other, True
        if inside.any() or body.contains(other.probes_mm).any():
            return other, False
        if (high - low).min() > 1e-9 and (body.contains(shared) & other.contains(shared)).any():
            return other, False
    return None, False


def _host(body: Body, earlier: Sequence[Body]) -> Body | None:
    other, within = _met(body, earlier)
    if other and not within:
        raise InputError(
            f'"{body.name}" at {_place(body)} lies partly inside and partly outside "{other.name}". Move it wholly in '
            "or out, and list outer solids first; or, if it is no flaw or void, set overlaps = true."
        )
    return other


def _planted(
    table: DefectSettings, material: int, hosts: Sequence[Body], bodies: Sequence[Body], random: np.random.Generator
) -> Body:
    # Drawn once, since drawing it again with each place would favour small ones.
    diameter = drawn_mm(table.diameter_mm, random)
    size = (diameter, diameter, drawn_mm(table.opening_mm, random) if table.kind == "crack" else diameter)
    for host, low, high in _rooms(table, hosts, random):
        turn = (float(np.degrees(np.arccos(random.random()))), 0.0, random.uniform(0, 360))
        solid = Ellipsoid(_triple(random.uniform(low, high)), size, 1, turn if table.kind == "crack" else (0, 0, 0))
        grown = replace(solid, size_mm=_triple(np.multiply(size, _CLEARANCE)))
        if _met(Body("", grown, material), bodies) == (host, True):
            return Body(table.kind, solid, material, None, host, table.kind)
    raise _no_room(table, diameter, hosts)


def _grown(
    table: DefectSettings,
    material: int,
    hosts: Sequence[Body],
    bodies: Sequence[Body],
    pixel_mm: float,
    random: np.random.Generator,
) -> Flaw:
    if table.breaks and not isinstance(hosts[0], WallBody):
        raise InputError(f'a {table.kind} breaks a face of "{hosts[0].name}", which is no [[wall]]. Remove breaks.')
    for_form, for_place = random.spawn(2)
    form = make_form(table, pixel_mm, for_form)
    for host, low, high in _rooms(table, hosts, for_place):
        centre_mm = for_place.uniform(low, high)
        if isinstance(host, WallBody):
            x, y = centre_mm[:1], centre_mm[1:2]
            if table.breaks:
                centre_mm[2] = host.surfaces.faces_mm(x, y)[table.breaks == "top"][0]
            else:
                centre_mm[2] += host.surfaces.middle_mm(x, y)[0]
        others = [body for body in bodies if body.host is host]
        if table.kind == "porosity":
            grains = form.grains.moved(centre_mm).whole_within(host, others)
        else:
            probes_mm = centre_mm + form.probes_mm * (1 if table.at_mm or table.breaks else _CLEARANCE)
            # What is placed by hand, or opens into a face, is cut off at the surface.
            if host.contains(probes_mm).mean() < (0.5 if table.at_mm or table.breaks else 1):
                continue
            box = replace(form.box, centre_mm=_triple(centre_mm + form.box.centre_mm))
            if not table.at_mm and _met(Body("", box, material), others)[0]:
                continue
            grains = form.grains.moved(centre_mm).within(host)
        if len(grains.volumes_mm3):
            return Flaw.of(table.kind, grains, form, material, host)
    if table.at_mm:
        raise InputError(
            f'the {table.kind} at {list(table.at_mm)} lies mostly outside "{hosts[0].name}". Make it smaller, or move '
            "it in; in a wall, z counts from the wall's middle."
        )
    raise _no_room(table, max(form.box.size_mm), hosts)


def _rooms(
    table: DefectSettings, hosts: Sequence[Body], random: np.random.Generator
) -> Iterator[tuple[Body, Floats, Floats]]:
    """For each try, a host and the box in which the flaw's centre may lie. A wall's z counts from its middle."""
    if table.at_mm:
        yield from ((host, np.array(table.at_mm), np.array(table.at_mm)) for host in hosts)
        return
    for _ in range(_TRIES):
        host = hosts[int(random.integers(len(hosts)))]
        low, high = host.bounds_mm.copy()
        if isinstance(host, WallBody):
            wall = host.surfaces.wall
            high[2] = wall.size_mm[2] / 2 + max((relief.height_mm for relief in wall.relief), default=0)
            low[2] = -high[2]
        if table.region_mm:
            half = np.divide(table.region_mm, 2)
            low, high = np.maximum(low, table.centre_mm - half), np.minimum(high, table.centre_mm + half)
        if (low <= high).all():
            yield host, low, high


def _no_room(table: DefectSettings, size_mm: float, hosts: Sequence[Body]) -> InputError:
    return InputError(
        f'a random {table.kind} of {size_mm:.3g} mm would lie outside "{hosts[0].name}" or touch another body, '
        "wherever it is put. Give fewer or smaller [[defects]], or a region that lies in that solid."
    )


def _triple(values: Floats) -> Triple:
    return float(values[0]), float(values[1]), float(values[2])


def _place(body: Body) -> str:
    return f"({', '.join(f'{value:.4g}' for value in body.solid.centre_mm)})"
