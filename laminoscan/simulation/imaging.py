"""From bodies in a beam to a detector's counts."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from numpy.typing import NDArray

from laminoscan.errors import InputError
from laminoscan.geometry import Geometry, View
from laminoscan.ground.arrays import Float32s
from laminoscan.simulation.beam import Beam
from laminoscan.simulation.bodies import Body, paths_mm
from laminoscan.simulation.scatter import scattered
from laminoscan.simulation.settings import Exposure

DARK_COUNTS, FULL_COUNTS = 200, 65535
_BRIGHTEST_COUNTS = 50_000
_FWHM_PER_SIGMA = 2.3548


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
        moments += beam.through(paths_mm(bodies, len(beam.attenuation_per_mm), shifted)) / len(offsets) ** 2
    penumbra_mm = exposure.focal_spot_mm / _FWHM_PER_SIGMA * abs(view.magnification() - 1)
    moments = _blurred(moments, *(penumbra_mm / float(np.linalg.norm(step)) for step in (view.v, view.u)))
    if exposure.scatter:
        moments += scattered(bodies, beam, view) * np.array([1, beam.weights @ beam.light])[:, None, None]
    return moments


class Panel:
    """A 16-bit detector, with the flaws that stay from image to image."""

    def __init__(self, exposure: Exposure, shape: tuple[int, int], random: np.random.Generator) -> None:
        if exposure.bad_pixels > shape[0] * shape[1]:
            raise InputError(f"bad_pixels is more than the detector's {shape[0] * shape[1]} pixels. Give fewer.")
        self._exposure = exposure
        self._gain = (1 + exposure.gain_percent / 100 * random.standard_normal(shape)).clip(0.01)
        if exposure.saturation_photons:
            self._gain *= (FULL_COUNTS - DARK_COUNTS) / exposure.saturation_photons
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
        counts[self.bad] = np.arange(exposure.bad_pixels) % 2 * FULL_COUNTS
        return counts.round().clip(0, FULL_COUNTS).astype(np.uint16)

    def clipped_share(self, image: NDArray[np.uint16]) -> float:
        clipped = image == FULL_COUNTS
        clipped[self.bad] = False
        return float(clipped.mean())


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
