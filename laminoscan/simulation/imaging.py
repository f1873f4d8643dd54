"""From bodies in a beam to a detector's counts, with single Compton scatter by free electrons."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from numpy.typing import NDArray

from laminoscan._core.arrays import Float32s, Floats
from laminoscan.errors import InputError
from laminoscan.geometry import Geometry, View
from laminoscan.simulation.beam import Beam
from laminoscan.simulation.grains import Flaw
from laminoscan.simulation.settings import Exposure
from laminoscan.simulation.slices import SlicedBody
from laminoscan.simulation.solids import Body, paths_mm

_ELECTRON_KEV, _ELECTRON_RADIUS_MM = 510.99895, 2.8179403e-12
_RAYS_A_SIDE, _NODES_A_SIDE, _ENERGIES, _DEPTHS = 16, 7, 4, 8

DARK_COUNTS, _FULL_COUNTS = 200, 65535
_BRIGHTEST_COUNTS = 50_000
_FWHM_PER_SIGMA = 2.3548


class Panel:
    """A 16-bit detector, with the flaws that stay from image to image."""

    def __init__(self, exposure: Exposure, shape: tuple[int, int], random: np.random.Generator) -> None:
        if exposure.bad_pixels > shape[0] * shape[1]:
            raise InputError(f"bad_pixels is more than the detector's {shape[0] * shape[1]} pixels. Give fewer.")
        self._exposure = exposure
        self._gain = (1 + exposure.gain_percent / 100 * random.standard_normal(shape)).clip(0.01)
        if exposure.saturation_photons:
            self._gain *= (_FULL_COUNTS - DARK_COUNTS) / exposure.saturation_photons
        else:  # room for the brightest pixel and its noise
            self._gain *= min(_BRIGHTEST_COUNTS / exposure.photons / self._gain.max(), 1)
        self.bad = np.unravel_index(random.choice(self._gain.size, exposure.bad_pixels, replace=False), shape)

    def read(self, moments: Float32s, random: np.random.Generator) -> NDArray[np.uint16]:
        exposure = self._exposure
        signal = moments[0].astype(np.float64) * exposure.photons
        if exposure.photon_noise:
            # Photons of many energies: Poisson's law in quanta of the size that gives the sum's variance.
            quantum = np.maximum(moments[1], 1e-30) / np.maximum(moments[0], 1e-30)
            signal = quantum * random.poisson(signal / quantum)
        light = _blurred(signal.astype(np.float32), exposure.blur_px, exposure.blur_px)
        counts = self._gain * light + random.normal(DARK_COUNTS, exposure.read_noise_counts, light.shape)
        counts[self.bad] = np.arange(exposure.bad_pixels) % 2 * _FULL_COUNTS
        return counts.round().clip(0, _FULL_COUNTS).astype(np.uint16)

    def clipped_share(self, image: NDArray[np.uint16]) -> float:
        clipped = image == _FULL_COUNTS
        clipped[self.bad] = False
        return float(clipped.mean())


def misaligned(geometry: Geometry, exposure: Exposure, random: np.random.Generator) -> Geometry:
    """The views as they truly are."""
    source, centre, u, v = geometry.vectors.reshape(-1, 4, 3).swapaxes(0, 1)
    centre = centre + exposure.detector_shift_px[0] * u + exposure.detector_shift_px[1] * v
    cosine, sine = np.cos(np.radians(exposure.detector_roll_deg)), np.sin(np.radians(exposure.detector_roll_deg))
    aspect = np.linalg.norm(u, axis=1, keepdims=True) / np.linalg.norm(v, axis=1, keepdims=True)
    wobble = random.normal(0, exposure.wobble_mm, source.shape)
    vectors = [source + wobble, centre + wobble, cosine * u + sine * aspect * v, cosine * v - sine / aspect * u]
    rows, columns = geometry.detector_shape
    return Geometry(np.hstack(vectors), rows=rows, columns=columns)


def radiograph(bodies: Sequence[Body], beam: Beam, view: View, exposure: Exposure) -> Float32s:
    """(2, rows, columns): the signal's mean and variance, where an open pixel counts one photon."""
    offsets = (np.arange(exposure.rays_per_side) + 0.5) / exposure.rays_per_side - 0.5
    moments = np.zeros((2, *view.shape), np.float32)
    for down, across in product(offsets, repeat=2):
        shifted = View(view.source, view.centre + across * view.u + down * view.v, view.u, view.v, *view.shape)
        paths = paths_mm(bodies, len(beam.attenuation_per_mm), shifted, 1 / len(offsets))
        moments += beam.through(paths) / len(offsets) ** 2
    penumbra_mm = exposure.focal_spot_mm / _FWHM_PER_SIGMA * abs(view.magnification() - 1)
    moments = _blurred(moments, *(penumbra_mm / float(np.linalg.norm(step)) for step in (view.v, view.u)))
    if exposure.scatter:
        moments += scattered(bodies, beam, view) * np.array([1, beam.weights @ beam.light])[:, None, None]
    return moments


def klein_nishina_mm2(energy_kev: float, cosine: Floats) -> Floats:
    """One electron's cross-section for each steradian."""
    kept = _kept_share(energy_kev, cosine)
    return _ELECTRON_RADIUS_MM**2 / 2 * kept**2 * (kept + 1 / kept - 1 + cosine**2)


def scattered(bodies: Sequence[Body], beam: Beam, view: View) -> Floats:
    """(rows, columns), as a share of an open pixel's signal. The beam is collimated to the detector."""
    met, points, electrons_per_mm2 = _scatterers(
        [body for body in bodies if not isinstance(body, Flaw | SlicedBody)], beam, view
    )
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
        left_kev = energy * _kept_share(energy, cosine)
        depth = sum(
            table[index] * way_in + np.interp(left_kev, beam.energies_kev, table) * way_out
            for table, way_in, way_out in zip(beam.attenuation_per_mm, before, after, strict=True)
        )
        seen = np.interp(left_kev, beam.energies_kev, response) / response[index]
        signal += klein_nishina_mm2(energy, cosine) * np.exp(-depth) * seen / _ENERGIES
    nodes = electrons_per_mm2 @ (signal * steradians) * view.rows * view.columns / _RAYS_A_SIDE**2
    down, across = (_spreading(count) for count in view.shape)
    return np.maximum(down @ nodes.reshape(lattice.shape) @ across.T, 0)


def _kept_share(energy_kev: float, cosine: Floats) -> Floats:
    """The share of its energy that a photon keeps."""
    return 1 / (1 + energy_kev / _ELECTRON_KEV * (1 - cosine))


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
            enter, leave = body.crossing(view.source, rays)
            places, astray = np.zeros_like(rays), hit.copy()
            # A mesh fills only a part of its box, so its points may take several tries.
            for shift in np.arange(_DEPTHS) * 3 / _DEPTHS:
                along = enter + (depths + shift) % 1 * (leave - enter)
                places[astray] = view.source + (rays * along[:, None])[astray]
                astray[astray] = ~body.contains(places[astray])
            density = sum(share * beam.electrons_per_mm3[material] for material, share in body.changes)
            met.append(body)
            points.append(places[hit])
            electrons.append(density * chords[hit].astype(np.float64))
    return met, np.concatenate(points), np.concatenate(electrons)


def _paths_from(points: Floats, ends: View, bodies: Sequence[Body], materials: int) -> Floats:
    """(materials, points, pixels of `ends`)."""
    paths = np.zeros((materials, len(points), ends.rows * ends.columns), np.float32)
    for body in bodies:
        body.add_to(paths, body.lengths_mm(points, ends))
    return np.maximum(paths, 0, dtype=np.float64)


def _blurred(images: Float32s, down_px: float, across_px: float) -> Float32s:
    """By the discrete Gaussian, whose variance is right even well below a pixel."""
    from scipy.ndimage import correlate1d
    from scipy.special import ive

    for axis, sigma in ((-2, down_px), (-1, across_px)):
        if sigma:
            reach = min(int(4 * sigma) + 2, 2 * images.shape[axis])
            weights = ive(np.arange(-reach, reach + 1), min(sigma, reach) ** 2)
            images = correlate1d(images, weights / weights.sum(), axis, mode="nearest")
    return images
