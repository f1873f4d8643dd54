"""Gauss-Newton steps that move a nominal model and its hardening curve until they match a few binned projections."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d

from laminoscan._core.arrays import Float32s, Floats, Projections
from laminoscan._core.sampling import evenly_spaced
from laminoscan._core.statistics import gauss_newton_step, normal_equations, robust_sigma
from laminoscan._core.threads import in_threads
from laminoscan.geometry import Geometry, View
from laminoscan.geometry.mesh import Mesh
from laminoscan.geometry.pose import Pose
from laminoscan.preprocessing.hardening import PSEUDO_INVERSE, Curve, determined, envelope_weights, first_guess

_PIXELS_A_VIEW = 10_000
_RAYS = 50_000
_LEAST_VIEWS, _MOST_VIEWS = 10, 40

# The seven unknowns: shift in mm, turn about the pivot in degrees, and the surface's allowance in mm.
_ALLOWANCE = 6
_EXPECTED_TURN_DEG = 5.0
# Errors of neighbouring rays are alike, so the projections weigh against the nominal pose as this many rays.
_INDEPENDENT_RAYS = 300
_EDGE_UNCERTAINTY_PX = 0.2
# A motion counts as determined if its expected size changes the projections by this much of their uncertainty.
_LEAST_EFFECT_ROUGH, _LEAST_EFFECT = 0.08, 0.5


@dataclass(frozen=True, eq=False)
class Samples:
    """A few binned projections, with their views."""

    views: list[View]
    values: Floats  # (views, rows, columns), NaN where nothing was measured
    _coverage: dict[float, Floats] = field(default_factory=dict)

    @classmethod
    def of(cls, projections: Projections, geometry: Geometry) -> "Samples":
        pixels = min(int(np.prod(geometry.detector_shape)), _PIXELS_A_VIEW)
        count = int(np.clip(_RAYS // pixels, _LEAST_VIEWS, _MOST_VIEWS))
        chosen = evenly_spaced(len(geometry), count)
        return cls._joined([_binned(geometry[index], projections[index], _PIXELS_A_VIEW) for index in chosen])

    @classmethod
    def _joined(cls, pairs: list[tuple[View, Floats]]) -> "Samples":
        return cls([view for view, _ in pairs], np.array([image for _, image in pairs]))

    def coarsened(self, most_pixels: int) -> "Samples":
        """With smaller and, where there are many, fewer projections."""
        pairs = list(zip(self.views, self.values, strict=True))[:: max(len(self.views) // _LEAST_VIEWS, 1)]
        return self._joined([_binned(view, image, most_pixels) for view, image in pairs])

    @cached_property
    def known(self) -> Floats:
        return np.isfinite(self.values).astype(np.float64)

    @cached_property
    def noise(self) -> float:
        """From second differences along the rows, which gradients do not enter and edges hardly do."""
        steps = np.diff(self.values, 2, axis=2)
        return robust_sigma(steps[np.isfinite(steps)]) / 6**0.5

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


@dataclass(frozen=True)
class FitStage:
    samples: Samples
    blur_px: float
    tolerance_share: float  # of the largest value: how far off a ray still counts in full
    steps: int
    bends: bool = False  # a curve that is free too early bends down to the voids
    allowance: bool = False


class ModelFitter:
    """A model on its way to where the projections show it."""

    def __init__(self, nominal: Mesh, samples: Samples) -> None:
        low, high = nominal.bounds_mm
        middle = (low + high) / 2
        seen = np.mean([(view.beam_planes @ (middle - view.source) > 0).all() for view in samples.views]) > 0.5
        field_mm = samples.pixel_mm * max(samples.values.shape[1:])
        self._nominal, self._pivot = nominal, middle if seen else np.clip(0, low, high)
        self._radius_mm = min(float((high - low).max()), field_mm) / 2
        self.most_allowance_mm = min(0.02 * self._radius_mm, 0.05 * float((high - low).min()))
        self._expected = np.array([*[self._radius_mm / 2] * 3, *[_EXPECTED_TURN_DEG] * 3, self.most_allowance_mm / 2])
        self._unknowns = np.zeros(7)
        known = samples.known > 0
        self.curve: Curve = first_guess(samples.lengths_mm(nominal)[known], samples.values[known])
        self.undetermined = np.zeros(6, bool)  # shift and turn, along x, y and z

    @property
    def pose(self) -> Pose:
        return self._pose(self._unknowns)

    @property
    def allowance_mm(self) -> float:
        return float(self._unknowns[_ALLOWANCE])

    @property
    def mesh(self) -> Mesh:
        return self._mesh(self._unknowns)

    def refine(self, stage: FitStage) -> None:
        """Minimise the robustly weighted squares of the blurred residuals, over pose, allowance and curve."""
        samples, blur_px = stage.samples, stage.blur_px
        measured = samples.blurred(samples.values, blur_px)
        increment_mm = samples.pixel_mm * max(blur_px / 2, 0.5)
        increments = np.array([*[increment_mm] * 3, *[np.degrees(increment_mm / self._radius_mm)] * 3, increment_mm])
        increments[_ALLOWANCE] = min(increment_mm, self.most_allowance_mm)
        noise = samples.noise / max(2 * np.pi**0.5 * blur_px, 1)
        tolerance = np.hypot(stage.tolerance_share * samples.top, 3 * noise)
        least_effect = _LEAST_EFFECT if stage.bends else _LEAST_EFFECT_ROUGH
        linearised_at, by_model = np.full(7, np.inf), np.empty(0)
        for _ in range(stage.steps):
            lengths = samples.lengths_mm(self.mesh)
            expected = samples.blurred(self.curve.reading(lengths), blur_px)
            if (np.abs(self._unknowns - linearised_at) > increments).any():
                linearised_at, by_model = self._unknowns, self._derivatives(stage, increments)
            free = determined(lengths[samples.known > 0]) * (1 if stage.bends else np.array([1, 1, 0, 0]))
            by_curve = samples.blurred(self.curve.derivatives(lengths), blur_px).reshape(4, -1) * free[:, None]
            jacobian = np.vstack([by_model, by_curve]).T
            # At an edge, binning and the detector's blur outweigh the noise.
            edges = sum(np.gradient(expected, axis=axis) ** 2 for axis in (1, 2) if expected.shape[axis] > 1)
            uncertainty = np.sqrt(tolerance**2 + _EDGE_UNCERTAINTY_PX**2 * edges).ravel()
            residuals = (measured - expected).ravel()
            weights = envelope_weights(residuals / uncertainty, expected.ravel()) / uncertainty**2
            weights *= _INDEPENDENT_RAYS / len(weights)
            step = self._step(*normal_equations(jacobian, residuals, weights), least_effect)
            step /= max(np.abs(step[:6] / increments[:6]).max() / 6, 1)
            self._unknowns = self._unknowns + step[:7]
            self._unknowns[_ALLOWANCE] = np.clip(self.allowance_mm, -self.most_allowance_mm, self.most_allowance_mm)
            self.curve = self.curve.stepped(step[7:])
            if np.abs(step[:7] / increments).max() < 0.01 and np.abs(step[7:] @ by_curve).max() < 0.03 * tolerance:
                break

    def _pose(self, unknowns: Floats) -> Pose:
        return Pose.about(self._pivot, unknowns[:3], unknowns[3:6])

    def _mesh(self, unknowns: Floats) -> Mesh:
        return self._nominal.grown(unknowns[_ALLOWANCE]).moved(self._pose(unknowns))

    def _derivatives(self, stage: FitStage, increments: Floats) -> Floats:
        """(7, rays), by central differences: unlike exact derivatives, these see a wall that rays run along."""
        samples = stage.samples
        derivatives: list[Floats] = []
        for index, increment in enumerate(np.diag(increments)):
            if index == _ALLOWANCE and not stage.allowance:
                derivatives.append(np.zeros_like(derivatives[0]))
                continue
            ahead, back = (
                self.curve.reading(samples.lengths_mm(self._mesh(self._unknowns + way)))
                for way in (increment, -increment)
            )
            derivatives.append(samples.blurred(ahead - back, stage.blur_px).ravel() / (2 * increments[index]))
        return np.array(derivatives)

    def _step(self, normal: Floats, right_hand_side: Floats, least_effect: float) -> Floats:
        """Of the seven unknowns and the curve's four. What the projections leave open goes back to nominal."""
        prior = np.concatenate([self._expected**-2, np.zeros(4)])
        held, free = self.curve.bounded_step(normal + np.diag(prior), right_hand_side)
        held *= 1 - free
        normal, right_hand_side = normal * np.outer(free, free), (right_hand_side - normal @ held) * free
        # The curve is free to follow, so it is eliminated first (the Schur complement).
        coupled = np.column_stack([normal[7:, :7], right_hand_side[7:]])
        solved = gauss_newton_step(normal[7:, 7:], coupled, PSEUDO_INVERSE).step
        follows, curve_step = solved[:, :7], solved[:, 7]
        reduced = normal[:7, :7] - normal[:7, 7:] @ follows
        # A step from the nominal pose, so that the filter draws towards it.
        from_nominal = right_hand_side[:7] - follows.T @ right_hand_side[7:] + reduced @ self._unknowns
        cutoff = _INDEPENDENT_RAYS * least_effect**2
        unknowns, directions, factors = gauss_newton_step(
            reduced, from_nominal, lambda eigenvalues: eigenvalues**6 / (eigenvalues**6 + cutoff**6), self._expected
        )
        self.undetermined = (directions**2 @ factors)[:6] < 0.5
        step = unknowns - self._unknowns
        return held + np.concatenate([step, curve_step - follows @ step])


def _gaussian(images: Floats, sigma_px: float) -> Floats:
    """Keeps only as many pixels as the blur leaves distinct."""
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
