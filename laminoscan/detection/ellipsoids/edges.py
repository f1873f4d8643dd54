"""The blur of a model's edges in the projections, and the sound part as the scan shows it."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from laminoscan._core.arrays import Float32s
from laminoscan._core.sampling import evenly_spaced
from laminoscan._core.statistics import robust_sigma
from laminoscan.detection.ellipsoids import THRESHOLDS
from laminoscan.geometry import View
from laminoscan.geometry.part import Shape
from laminoscan.prepared_scan import PreparedScan

_PROJECTIONS, _PIXELS = 3, 512  # the second along a side
_BAND_PX = 1.0, 6.0  # sigmas: finer detail is mostly noise, and coarser is scatter and shading
_SIGMAS_PX = np.geomspace(0.5, 8, 49)


class SoundProjection(NamedTuple):
    """How the sound part shows in the projections."""

    attenuation_per_mm: float
    blur_px: float = 0.0  # a standard deviation; 0 unless a model's edges measure it

    def lengths_mm(self, shape: Shape | None, view: View) -> Float32s:
        if shape is None:
            return np.zeros(view.shape, np.float32)
        return _blurred(shape.chords_mm(view), self.blur_px) if self.blur_px else shape.chords_mm(view)


def sound_part(scan: PreparedScan, attenuation_per_mm: float) -> SoundProjection:
    """With the blur that makes a model's projections match the scan's. It dims the volume, so its level is fitted too.

    Edges that are rounded, or lie off their drawing, are also matched better by a blurred model, but never well.
    """
    if not scan.model or not scan.shape:
        return SoundProjection(attenuation_per_mm)
    middle = tuple(slice(max(n - _PIXELS, 0) // 2, (n + _PIXELS) // 2) for n in scan.geometry.detector_shape)
    indices = evenly_spaced(len(scan.geometry), min(_PROJECTIONS + 1, len(scan.geometry)))[:_PROJECTIONS]
    images = np.array([scan.projections[index][middle] for index in indices], np.float32)
    chords = np.array([scan.shape.chords_mm(scan.geometry[index])[middle] for index in indices], np.float32)
    seen = np.isfinite(images)
    if not (energy := float(chords[seen] @ chords[seen])):
        return SoundProjection(attenuation_per_mm)
    fitted_per_mm = float(images[seen] @ chords[seen]) / energy
    images = np.where(seen, images, chords * np.float32(fitted_per_mm))
    scan.linearise(straight := images.copy())
    detail, drawn = (_blurred(each, _BAND_PX[0]) - _blurred(each, _BAND_PX[1]) for each in (straight, chords))

    def left(sigma_px: float) -> Float32s:
        model = _blurred(drawn, sigma_px)[seen]
        return np.asarray(detail[seen] - model * (detail[seen] @ model / (model @ model + 1e-30)))

    best_px, residuals = 0.0, left(0)
    sharp = float(np.mean(residuals**2))
    for sigma_px in _SIGMAS_PX:
        if np.mean((tried := left(sigma_px)) ** 2) >= np.mean(residuals**2):
            break
        best_px, residuals = float(sigma_px), tried
    noise, misfit = robust_sigma(residuals) ** 2, float(np.mean(residuals**2))
    if not (best_px and sharp - misfit > max(misfit - noise, THRESHOLDS.min_edge_gain * noise)):
        return SoundProjection(attenuation_per_mm)
    lengths = _blurred(chords, best_px)[seen]
    return SoundProjection(float(images[seen] @ lengths / (lengths @ lengths)), best_px)


def _blurred(images: Float32s, sigma_px: float) -> Float32s:
    return np.asarray(ndimage.gaussian_filter(images, sigma_px, mode="nearest", axes=(-2, -1)))
