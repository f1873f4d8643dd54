"""A few views of a scan, binned, against which a model is tried."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from laminoscan.geometry import Geometry, View
from laminoscan.ground.arrays import Float32s, Floats, Views
from laminoscan.ground.threads import in_threads
from laminoscan.part.mesh import Mesh

_PIXELS_A_VIEW = 10_000
_RAYS = 50_000
_LEAST_VIEWS, _MOST_VIEWS = 10, 40


@dataclass(frozen=True, eq=False)
class Samples:
    views: list[View]
    values: Floats  # (views, rows, columns), NaN where nothing was measured
    _coverage: dict[float, Floats] = field(default_factory=dict)

    @classmethod
    def of(cls, views: Views, geometry: Geometry) -> "Samples":
        pixels = min(int(np.prod(geometry.detector_shape)), _PIXELS_A_VIEW)
        count = min(np.clip(_RAYS // pixels, _LEAST_VIEWS, _MOST_VIEWS), len(geometry))
        chosen = np.linspace(0, len(geometry) - 1, count).round().astype(int).tolist()
        return cls._joined([_binned(geometry[index], views[index], _PIXELS_A_VIEW) for index in chosen])

    @classmethod
    def _joined(cls, pairs: list[tuple[View, Floats]]) -> "Samples":
        return cls([view for view, _ in pairs], np.array([image for _, image in pairs]))

    def coarsened(self, most_pixels: int) -> "Samples":
        """With smaller and, where there are many, fewer views."""
        pairs = list(zip(self.views, self.values, strict=True))[:: max(len(self.views) // _LEAST_VIEWS, 1)]
        return self._joined([_binned(view, image, most_pixels) for view, image in pairs])

    @cached_property
    def known(self) -> Floats:
        return np.isfinite(self.values).astype(np.float64)

    @cached_property
    def noise(self) -> float:
        """From second differences along the rows, which slopes do not enter and edges hardly do."""
        steps = np.abs(np.diff(self.values, 2, axis=2))
        steps = steps[np.isfinite(steps)]
        return float(1.48 * np.percentile(steps, 50) / 6**0.5) if steps.size else 0.0

    @cached_property
    def top(self) -> float:
        """The largest value, but for stray ones."""
        return float(np.nanpercentile(self.values, 99.8)) if self.known.any() else 0.0

    @cached_property
    def pixel_mm(self) -> float:
        """At the part frame's origin."""
        return float(np.median([np.linalg.norm(view.u) / abs(view.magnification()) for view in self.views]))

    def lengths_mm(self, mesh: Mesh) -> Floats:
        return np.array(in_threads(mesh.chords_mm, self.views), np.float64)

    def blurred(self, images: Floats, sigma_px: float) -> Floats:
        """Only measured pixels take part, so that the scan and the model are blurred alike."""
        if sigma_px not in self._coverage:
            self._coverage[sigma_px] = np.maximum(_gaussian(self.known, sigma_px), 1e-9)
        return _gaussian(np.where(self.known, images, 0), sigma_px) / self._coverage[sigma_px]


def _gaussian(images: Floats, sigma_px: float) -> Floats:
    """Keeps only as many pixels as the blur leaves distinct."""
    from scipy.ndimage import gaussian_filter1d

    stride = max(int(sigma_px), 1)
    for _ in range(2):
        images = gaussian_filter1d(images, sigma_px, mode="constant", truncate=3)
        images = images[..., (images.shape[-1] - 1) % stride // 2 :: stride].swapaxes(-1, -2)
    return images


def _binned(view: View, image: Floats | Float32s, most_pixels: int) -> tuple[View, Floats]:
    across = 1
    while max(view.rows // across, 1) * (view.columns // across) > most_pixels:
        across += 1
    down, across = min(across, view.rows), min(across, view.columns)
    rows, columns = view.rows // down, view.columns // across
    top, left = view.rows % down // 2, view.columns % across // 2
    blocks = image[top : top + rows * down, left : left + columns * across].reshape(rows, down, columns, across)
    known = np.isfinite(blocks)
    counts = known.sum(axis=1).sum(axis=2)
    means = np.where(known, blocks, 0).sum(axis=1, dtype=np.float64).sum(axis=2) / np.maximum(counts, 1)
    centre = view.first_pixel + (left + (columns * across - 1) / 2) * view.u + (top + (rows * down - 1) / 2) * view.v
    binned = View(view.source, centre, view.u * across, view.v * down, rows, columns)
    return binned, np.where(2 * counts > down * across, means, np.nan)
