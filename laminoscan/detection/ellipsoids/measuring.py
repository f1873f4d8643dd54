"""Measure in the projections what the volume proposed, and with it the scan's sharpness and a pore's true contrast."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from laminoscan._core.progress import OnProgress
from laminoscan.detection.ellipsoids import THRESHOLDS
from laminoscan.detection.ellipsoids.candidates import Candidates
from laminoscan.detection.ellipsoids.contrast import Gain, expected_gain, held_against_outlines
from laminoscan.detection.ellipsoids.depths import lie_inside, with_depths
from laminoscan.detection.ellipsoids.edges import SoundProjection, sound_part
from laminoscan.detection.ellipsoids.faint import faint_pores
from laminoscan.detection.ellipsoids.figures import with_figures
from laminoscan.detection.ellipsoids.fitting import USUAL_BLUR, EllipsoidFit, Prior
from laminoscan.detection.ellipsoids.outlines import Consensus
from laminoscan.detection.ellipsoids.patches import Integers
from laminoscan.detection.protocol import DetectionResult
from laminoscan.detection.settings import DetectionSettings
from laminoscan.detection.sharpness import (
    FWHM_PER_SIGMA,
    PIXEL_VARIANCE,
    assumed_sharpness,
    blur_variance,
    pixel_at_part_mm,
)
from laminoscan.findings import Flag, Indication, Sharpness, flag
from laminoscan.geometry import Grid
from laminoscan.prepared_scan import PreparedScan

_INSIDE = "pore", "inclusion"
_BY = {
    "level": "the rise of the line integrals",
    "slope": "the plate's own slope",
    "outlines": "the indications' outlines",
}


@dataclass(frozen=True)
class Measured:
    indications: tuple[Indication, ...]
    sharpness: Sharpness
    contrast_share: float = 1.0  # a pore's true contrast, over the volume's attenuation
    flags: tuple[Flag, ...] = ()
    notes: tuple[str, ...] = ()


def measure_in_projections(
    proposed: DetectionResult,
    scan: PreparedScan,
    grid: Grid,
    on_progress: OnProgress,
    settings: DetectionSettings = DetectionSettings(),
    is_textured: bool = False,
) -> Measured:
    """Refine each pore and inclusion by fitting an ellipsoid's projections to those of the scan.

    The fit is Gauss-Newton on patches around each indication, with one blur and one contrast for all. Unlike the
    volume, the projections are not smeared in depth. If the outlines show a wide blur or another contrast, all are
    fitted again with those, and the faint spots that prove to be pores are listed too.

    Parameters
    ----------
    proposed : the indications as the volume shows them, from which the fits start
    scan : its projections are line integrals, (rows, columns), and NaN where nothing was measured
    grid : that of the volume
    is_textured : the projections hold a pattern that would pass for outlines, so the volume's figures stand

    Returns
    -------
    The indications, with centres, diameters and axes in mm and uncertainties that cover 95 %. One that the
    projections measure no better than the volume keeps its figures. With a shape, each has its depth and ligament.
    """
    listed = [each for each in proposed.indications if each.kind in _INSIDE]
    others = [each for each in proposed.indications if each.kind not in (*_INSIDE, "crack")]
    work = _Work(scan, grid, proposed.attenuation_per_mm, settings, on_progress)
    if proposed.attenuation_per_mm <= 0:
        return Measured(proposed.indications, work.expected)
    look, faint = None if is_textured else work.look(listed, []), []
    if not is_textured and not (look and look.blur.highest < THRESHOLDS.max_sharp_blur and look.share >= 1):
        faint = faint_pores(scan, grid, work.sound, work.pixel_mm, proposed.indications, on_progress)
        look = work.look(listed, faint[: THRESHOLDS.most_outlines]) if faint else look
    if look is None:
        gain, sharpness = work.expected_gain(work.attenuation_per_mm, math.inf), work.expected
        share = _unless_one(math.exp(gain.prior.value))
        measured = [_corrected(each, share, 0) for each in listed]
    else:
        gain, sharpness, share = look.gain, look.sharpness, look.share
        if look.is_blurred or share != 1 or gain.source != "level":
            measured = work.measured_again(listed, faint if look.is_blurred or share < 1 else [], look)
        else:
            measured = with_figures(listed, look.fit, look.fitted, scan, grid, gain.doubt)
    flags = (flag("pores-too-deep", times=share),) if scan.shape and share > THRESHOLDS.max_contrast else ()
    note = f"By {_BY[gain.source]}, a pore has {share:.0%} of the contrast that the volume's level implies."
    cracks = [each for each in proposed.indications if each.kind == "crack"]
    return Measured(
        (*with_depths(measured + cracks, scan.shape), *others),
        sharpness,
        share,
        flags,
        (note,) * (share != 1),
    )


@dataclass(frozen=True, eq=False)
class _Look:
    """A first fit of the listed indications, and what the outlines then tell."""

    fit: EllipsoidFit
    fitted: Integers
    gain: Gain
    blur: Prior
    sharpness: Sharpness
    share: float  # as `Measured.contrast_share`

    @property
    def is_blurred(self) -> bool:
        return self.blur.value > THRESHOLDS.max_sharp_blur


@dataclass(frozen=True, eq=False)
class _Work:
    scan: PreparedScan
    grid: Grid
    attenuation_per_mm: float
    settings: DetectionSettings
    on_progress: OnProgress

    @cached_property
    def pixel_mm(self) -> float:
        return pixel_at_part_mm(self.scan.geometry, self.grid)

    @cached_property
    def sound(self) -> SoundProjection:
        return sound_part(self.scan, self.attenuation_per_mm)

    @cached_property
    def expected(self) -> Sharpness:
        """Before any indication tells it."""
        if self.sound.blur_px:
            return Sharpness(unsharpness_mm=FWHM_PER_SIGMA * self.sound.blur_px * self.pixel_mm, measured=True)
        return assumed_sharpness(self.scan.geometry, self.grid, self.settings)

    def expected_gain(self, contrast_per_mm: float, level: float) -> Gain:
        return expected_gain(self.scan, contrast_per_mm, level, self.settings.attenuation_per_mm is not None)

    def look(self, listed: list[Indication], faint: list[Indication]) -> _Look | None:
        """None if the projections show none of them whole."""
        if not (listed or faint) or not len((found := self._candidates(listed + faint)).which):
            return None
        expected = self.expected_gain(found.usual_contrast, float(np.nanmedian(found.patches.levels[found.which])))
        fit = found.fitted(len(listed), expected, USUAL_BLUR)
        outlines = Consensus.of(found.outlines(fit, expected, self.pixel_mm), expected.prior)
        gain = held_against_outlines(expected, outlines)
        # A model's volume comes from projections whose hardening is undone, and so has a contrast of its own.
        share = math.exp(gain.prior.value) * (1 if self.scan.model else found.usual_contrast / self.attenuation_per_mm)
        return _Look(fit, found.which[found.which < len(listed)], gain, *self._blur(outlines, gain), _unless_one(share))

    def measured_again(self, listed: list[Indication], faint: list[Indication], look: _Look) -> list[Indication]:
        """Those `listed`, and the `faint` ones that the projections show to be pores."""
        blur = Prior(look.blur.value, max(look.blur.error, look.blur.value / 4)) if look.is_blurred else USUAL_BLUR
        blur_mm = math.sqrt(blur.value) * self.pixel_mm * look.is_blurred
        if not (rough := [_corrected(each, look.share, blur_mm) for each in listed + faint]):
            return []
        found = self._candidates(rough, blur_mm)
        fit = found.fitted(len(rough), look.gain, blur)
        measured = with_figures(rough, fit, found.which, self.scan, self.grid, look.gain.doubt)
        measured = [_unresolved(each, blur_mm) if each.kind == "inclusion" else each for each in measured]
        are_pores = fit.empty & lie_inside(self.scan.shape, self.grid, fit.values[:, :3])
        return [
            each
            for index, each in enumerate(measured)
            if index < len(listed) or (each.measured_in == "views" and are_pores[index] and fit.is_clear(index))
        ]

    def _candidates(self, indications: list[Indication], blur_mm: float = 0.0) -> Candidates:
        return Candidates(indications, self.scan, self.grid, self.sound, self.on_progress, blur_mm)

    def _blur(self, consensus: Consensus, gain: Gain) -> tuple[Prior, Sharpness]:
        """The blur to fit with, and the sharpness to claim."""
        blur, assumed = consensus.blur(gain.prior), blur_variance(self.expected, self.pixel_mm)
        # Long edges tell it better than a few small flaws, unless those are plainly sharper.
        if self.sound.blur_px and blur.highest > assumed / 2:
            return Prior(assumed, THRESHOLDS.edge_blur_error * assumed), self.expected
        if blur.lowest > assumed:
            if consensus.may_be_soft(max(max(self.grid.voxel_mm) / self.pixel_mm, 1)):
                return blur, self.expected
        elif not blur.highest < 1.5 * assumed + THRESHOLDS.blur_resolution:
            return Prior(assumed, max(assumed / 4, THRESHOLDS.max_sharp_blur)), self.expected
        width_mm = FWHM_PER_SIGMA * math.sqrt(max(blur.value, PIXEL_VARIANCE)) * self.pixel_mm
        return blur, Sharpness(unsharpness_mm=width_mm, measured=True)


def _unless_one(contrast_share: float) -> float:
    return contrast_share if abs(math.log(contrast_share)) > THRESHOLDS.same_contrast else 1.0


def _unresolved(inclusion: Indication, blur_mm: float) -> Indication:
    """Its width may be the blur's. A ball's footprint has a twentieth of its diameter squared as its variance."""
    diameter_mm = inclusion.diameter_mm
    least_mm = math.sqrt(max(diameter_mm**2 - 20 * THRESHOLDS.inclusion_blur_error * blur_mm**2, 0))
    uncertainty_mm = max(inclusion.diameter_uncertainty_mm, diameter_mm - least_mm)
    return inclusion.model_copy(update={"diameter_uncertainty_mm": uncertainty_mm})


def _corrected(indication: Indication, contrast_share: float, blur_mm: float) -> Indication:
    """The volume's size, which follows from its level, and from an outline that blur moves."""
    diameter_mm = indication.diameter_mm / (math.cbrt(contrast_share) if indication.kind == "pore" else 1)
    further_mm = abs(diameter_mm - indication.diameter_mm) + THRESHOLDS.blur_reach_sigmas * blur_mm
    uncertainty_mm = indication.diameter_uncertainty_mm + further_mm
    return indication.model_copy(update={"diameter_mm": diameter_mm, "diameter_uncertainty_mm": uncertainty_mm})
