"""Single Compton scatter by free electrons, summed from points in the part to a coarse lattice on the detector."""

from collections.abc import Sequence

import numpy as np

from laminoscan.geometry import View
from laminoscan.ground.arrays import Floats
from laminoscan.simulation.beam import Beam
from laminoscan.simulation.bodies import Body

_ELECTRON_KEV, _ELECTRON_RADIUS_MM = 510.99895, 2.8179403e-12
_RAYS_A_SIDE, _NODES_A_SIDE, _ENERGIES, _DEPTHS = 16, 7, 4, 8


def kept_share(energy_kev: float, cosine: Floats) -> Floats:
    """The share of its energy that a photon keeps."""
    return 1 / (1 + energy_kev / _ELECTRON_KEV * (1 - cosine))


def klein_nishina_mm2(energy_kev: float, cosine: Floats) -> Floats:
    """One electron's cross-section for each steradian."""
    kept = kept_share(energy_kev, cosine)
    return _ELECTRON_RADIUS_MM**2 / 2 * kept**2 * (kept + 1 / kept - 1 + cosine**2)


def scattered(bodies: Sequence[Body], beam: Beam, view: View) -> Floats:
    """(rows, columns), as a share of an open pixel's signal. The beam is collimated to the detector."""
    met, points, electrons_per_mm2 = _scatterers(bodies, beam, view)
    if not met:
        return np.zeros(view.shape)
    steps = (np.array(view.shape) - 1).clip(1) / (_NODES_A_SIDE - 1)
    lattice = View(view.source, view.centre, view.u * steps[1], view.v * steps[0], _NODES_A_SIDE, _NODES_A_SIDE)
    materials = len(beam.electrons_per_mm3)
    before = _paths_from(points, View(view.centre, view.source, view.u, view.v, 1, 1), met, materials)
    after = _paths_from(points, lattice, met, materials)

    inward, outward = points - view.source, (view.source + lattice.rays()).reshape(-1, 3) - points[:, None]
    distance = np.linalg.norm(outward, axis=2)
    cosine = np.einsum("pk,pnk->pn", inward / np.linalg.norm(inward, axis=1, keepdims=True), outward) / distance
    steradians = np.abs(outward @ np.cross(view.u, view.v)) / distance**3
    signal = np.zeros_like(cosine)
    # Energies that each stand for an equal share of the open signal.
    for index in np.searchsorted(np.cumsum(beam.weights), (np.arange(_ENERGIES) + 0.5) / _ENERGIES):
        energy, response = beam.energies_kev[index], beam.absorbed * beam.light
        left_kev = energy * kept_share(energy, cosine)
        depth = sum(
            table[index] * way_in + np.interp(left_kev, beam.energies_kev, table) * way_out
            for table, way_in, way_out in zip(beam.attenuation_per_mm, before, after, strict=True)
        )
        seen = np.interp(left_kev, beam.energies_kev, response) / response[index]
        signal += klein_nishina_mm2(energy, cosine) * np.exp(-depth) * seen / _ENERGIES
    nodes = electrons_per_mm2 @ (signal * steradians) * view.rows * view.columns / _RAYS_A_SIDE**2
    down, across = (_spreading(count) for count in view.shape)
    return np.maximum(down @ nodes.reshape(lattice.shape) @ across.T, 0)


def _spreading(count: int) -> Floats:
    """(count, nodes): linear interpolation from the nodes to the pixels."""
    return np.maximum(1 - np.abs(np.linspace(0, _NODES_A_SIDE - 1, count)[:, None] - np.arange(_NODES_A_SIDE)), 0)


def _scatterers(bodies: Sequence[Body], beam: Beam, view: View) -> tuple[list[Body], Floats, Floats]:
    """The bodies that a coarse fan of rays meets, a point on each chord, and the electrons that it stands for."""
    u, v = view.u * view.columns / _RAYS_A_SIDE, view.v * view.rows / _RAYS_A_SIDE
    fan = View(view.source, view.centre, u, v, _RAYS_A_SIDE, _RAYS_A_SIDE)
    rays = fan.rays().reshape(-1, 3)
    depths = (np.arange(len(rays)) * (5**0.5 - 1) / 2 + 0.5) % 1  # even over any patch of rays
    met, points, electrons = [], [np.empty((0, 3))], [np.empty(0)]
    for body in bodies:
        chords = body.chords_mm(fan).ravel()
        if (hit := chords > 0).any():
            enter, leave = body.solid.crossing(view.source, rays)
            places, astray = np.zeros_like(rays), hit.copy()
            # A mesh fills only a part of its box, so its points may take several tries.
            for shift in np.arange(_DEPTHS) * 3 / _DEPTHS:
                along = enter + (depths + shift) % 1 * (leave - enter)
                places[astray] = view.source + (rays * along[:, None])[astray]
                astray[astray] = ~body.contains(places[astray])
            density = beam.electrons_per_mm3[body.material]
            density -= beam.electrons_per_mm3[body.host.material] if body.host else 0
            met.append(body)
            points.append(places[hit])
            electrons.append(density * chords[hit])
    return met, np.concatenate(points), np.concatenate(electrons)


def _paths_from(points: Floats, ends: View, bodies: Sequence[Body], materials: int) -> Floats:
    """(materials, points, pixels of `ends`)."""
    rays = (ends.source + ends.rays()).reshape(-1, 3) - points[:, None]
    lengths = np.linalg.norm(rays, axis=2)
    paths = np.zeros((materials, *lengths.shape), np.float32)
    for body in bodies:
        if body.mesh is None:
            enter, leave = body.solid.crossing(points[:, None], rays)
            body.add_to(paths, np.maximum(leave - enter, 0) * lengths)
        else:
            views = (View(point, ends.centre, ends.u, ends.v, *ends.shape) for point in points)
            body.add_to(paths, np.array([body.chords_mm(view).ravel() for view in views]))
    return np.maximum(paths, 0, dtype=np.float64)
