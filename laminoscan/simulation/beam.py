"""The tube's photons, what the part lets through, and what the scintillator makes of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from laminoscan.errors import InputError
from laminoscan.ground.arrays import Float32s, Floats
from laminoscan.simulation.materials import Material, find_material
from laminoscan.simulation.settings import Exposure, MaterialSettings

_BINS = 48
_ANODE_DEG = 12
_PIXELS_AT_ONCE = 4096  # times the bins, this stays in the processor's cache


@dataclass(frozen=True)
class Beam:
    """Tables by energy, scaled so that an open pixel counts one photon and gives a signal of 1."""

    energies_kev: Floats
    incident: Floats  # photons on their way to a pixel
    absorbed: Floats  # the share that the scintillator stops
    light: Floats  # the signal of one that it stops
    attenuation_per_mm: Floats  # (materials, energies)
    electrons_per_mm3: Floats  # (materials,)

    @property
    def weights(self) -> Floats:
        """Each energy's share of an open pixel's signal."""
        return self.incident * self.absorbed * self.light

    def through(self, paths_mm: Float32s) -> Float32s:
        """From (materials, rows, columns) to (2, rows, columns): the signal's mean and its variance."""
        lit = self.weights > 1e-12
        moments = np.array([self.weights, self.weights * self.light], np.float32)[:, lit]
        exponents = -self.attenuation_per_mm.T[lit].astype(np.float32)
        paths = paths_mm.reshape(len(paths_mm), -1)
        result = np.empty((2, paths.shape[1]), np.float32)
        for start in range(0, paths.shape[1], _PIXELS_AT_ONCE):
            some = slice(start, start + _PIXELS_AT_ONCE)
            # einsum keeps BLAS's threads out of ours; the floor keeps slow subnormal numbers out.
            passed = np.einsum("em,mp->ep", exponents, paths[:, some]).clip(-50, 0)
            result[:, some] = np.einsum("ke,ep->kp", moments, np.exp(passed, out=passed))
        return result.reshape(2, *paths_mm.shape[1:])


def make_beam(exposure: Exposure, materials: Sequence[Material], own: Sequence[MaterialSettings] = ()) -> Beam:
    prefilter, scintillator = find_material(exposure.prefilter, own), find_material(exposure.scintillator, own)
    if exposure.spectrum:
        energies, incident = _tube(exposure.voltage_kv)
        incident = incident * np.exp(-exposure.prefilter_mm * prefilter.attenuation_per_mm(energies))
    else:  # the lower energies are for scattered photons
        energies, incident = exposure.energy_kev * np.linspace(0.2, 1, _BINS), np.eye(_BINS)[-1]
    absorbed, light = np.ones_like(energies), np.ones_like(energies)
    if exposure.scintillator_mm:
        absorbed, light = -np.expm1(-exposure.scintillator_mm * scintillator.attenuation_per_mm(energies)), energies
    if not incident @ absorbed > 1e-12:
        raise InputError("no photon is counted. Give a thinner prefilter, a higher voltage or a denser scintillator.")
    incident = incident / (incident @ absorbed)
    light = light / (incident * absorbed @ light)
    attenuation = np.array([material.attenuation_per_mm(energies) for material in materials])
    if exposure.spectrum and not exposure.beam_hardening:
        attenuation[:] = (attenuation @ (incident * absorbed * light))[:, None]
    return Beam(energies, incident, absorbed, light, attenuation, np.array([m.electrons_per_mm3 for m in materials]))


def _tube(voltage_kv: float) -> tuple[Floats, Floats]:
    import spekpy

    energies, fluence = spekpy.Spek(kvp=voltage_kv, th=_ANODE_DEG, dk=voltage_kv / _BINS).get_spectrum()
    return np.asarray(energies, np.float64), fluence / fluence.sum()
