"""Segmentation: outline each peak, keep those that the projections confirm, and add what is flat and wide."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from laminoscan._core.arrays import Floats
from laminoscan.detection.pores import THRESHOLDS
from laminoscan.detection.pores.background import SoundMaterial
from laminoscan.detection.pores.clutter import MatchedBall
from laminoscan.detection.pores.residuals import PointMasses, Residuals
from laminoscan.detection.pores.search import Peak, Scale
from laminoscan.detection.pores.voxels import Voxels, Window, around, touching
from laminoscan.detection.region import Mask
from laminoscan.geometry import Grid


@dataclass(frozen=True, eq=False)
class Blob:
    """An indication as it shows in the volume. Places and lengths are (z, y, x), in voxels."""

    peak: float  # negative for a pore
    noise: float
    centre: Floats
    outline: Voxels  # at half of the peak
    voxels: float
    flat: bool = False
    diameter: float | None = None  # of the ball that matches it in strong clutter
    shadow: PointMasses | None = None  # as it was taken out of the projections

    @property
    def extent(self) -> Floats:
        return np.array(self.outline.inside.shape, np.float64)

    @property
    def window(self) -> Window:
        """(y, x) of the footprint."""
        return self.outline.window[1:]

    @cached_property
    def footprint(self) -> Mask:
        """Its outline seen along z."""
        return np.asarray(self.outline.inside.any(0))

    @property
    def is_large(self) -> bool:
        return not self.flat and self.voxels >= THRESHOLDS.large_voxels

    @property
    def is_ragged(self) -> bool:
        """Whether it fills little of the ellipsoid with its second moments."""
        return bool(
            self.outline.inside.sum()
            < THRESHOLDS.min_smooth_fill * 4 / 3 * np.pi * np.sqrt(np.linalg.det(self._ellipsoid))
        )

    def surrounds(self, other: "Blob") -> bool:
        """Whether the other's centre lies in that ellipsoid."""
        offset = other.centre - self.centre
        return bool(offset @ np.linalg.solve(self._ellipsoid, offset) < 1)

    @cached_property
    def _ellipsoid(self) -> Floats:
        return np.asarray(5 * (np.cov(self.outline.places().T, bias=True).reshape(3, 3) + np.eye(3) / 12))


def find_blobs(
    scales: list[Scale], material: SoundMaterial, residuals: Residuals, grid: Grid, on_scale: Callable[[int], None]
) -> list[Blob]:
    """Outline the peaks of a pyramid at half their height, and take those that are real out of the `residuals`.

    Peaks are taken finest scale first and strongest first, so that a flaw is gone from the projections before its smear
    and halo are tried. One that no projection can try is kept. `on_scale` is called with the number of scales done.
    """
    blobs: list[Blob] = []
    centres, signs = np.empty((THRESHOLDS.max_indications, 3)), np.empty(THRESHOLDS.max_indications)
    large: list[Blob] = []  # whose floors have many peaks
    solid = THRESHOLDS.certain_contrast * material.attenuation_per_mm
    for done, scale in enumerate(scales):
        on_scale(done)
        for peak in scale.peaks():
            if (count := len(blobs)) == THRESHOLDS.max_indications:
                return blobs
            place = np.minimum((np.array(peak.index) + 0.5) * scale.step - 0.5, np.subtract(grid.shape, 1))
            gain = material.model.noise_gain(place, grid.shape) if material.model else 1
            if gain > 1 and abs(peak.value) < min(gain * scale.sigmas * peak.noise, solid):
                continue
            holder = next((each for each in reversed(large) if each.outline.holds(place)), None)
            if (holder and holder.peak * peak.value > 0) or not (blob := _outline(scale, peak, grid)):
                continue
            # A coarse scale shows again what a finer one has outlined.
            within = (np.abs(centres[:count] - blob.centre) <= blob.extent / 2).all(1)
            if scale.step > 1 and (within & (signs[:count] * blob.peak > 0)).any():
                continue
            is_faint = abs(blob.peak) < THRESHOLDS.faint_contrast * material.attenuation_per_mm
            if _is_halo(blob, blobs, centres[:count], signs[:count]) or (
                is_faint and _is_streak(blob, blobs, signs[:count])
            ):
                continue
            assert blob.shadow
            evidence = residuals.evidence(blob.shadow)
            if evidence and not evidence.confirms():
                continue
            blob = replace(blob, shadow=blob.shadow.times(evidence.amplitude if evidence else 1))
            assert blob.shadow
            residuals.subtract(blob.shadow)
            centres[count], signs[count] = blob.centre, blob.peak
            blobs.append(blob)
            large += [blob] * (blob.is_large and scale.step == 1)
    return blobs


def with_balls(
    blobs: list[Blob], balls: list[MatchedBall], residuals: Residuals, grid: Grid, attenuation_per_mm: float
) -> list[Blob]:
    """A ball sizes the blob that it matches, or is a new one unless the projections show it to be another's smear."""
    blobs = list(blobs)
    for ball in balls:
        near = around(
            tuple(slice(at, at + 1) for at in ball.centre.astype(int).tolist()), int(ball.diameter), grid.shape
        )
        places = np.moveaxis(np.mgrid[near], 0, -1)
        outline = Voxels(near, np.linalg.norm(places - ball.centre, axis=-1) < ball.diameter / 2).tight()
        if met := [each for each in blobs if each.outline.meets(outline)]:
            same = met[0]
            if (
                same.peak * ball.contrast > 0
                and not same.diameter
                and same.peak < THRESHOLDS.max_ball_contrast * attenuation_per_mm  # clipped, it matches a wider ball
                and same.extent[1:].max() < THRESHOLDS.max_ball_misfit * ball.diameter
            ):
                # A lumpy pore's sharpest bulge may match a smaller ball.
                across = 2 * math.sqrt(same.footprint.sum() / math.pi)
                blobs[blobs.index(same)] = replace(same, diameter=max(ball.diameter, across))
            continue
        if any(each.is_large and each.outline.within(near).any() for each in blobs):
            continue  # the filters ring along its edge
        peak = ball.contrast * attenuation_per_mm
        evidence = residuals.evidence(PointMasses.of(outline.places(), np.full(outline.inside.sum(), peak), grid))
        if not evidence or evidence.amplitude > evidence.doubt:
            blobs.append(
                Blob(
                    peak,
                    abs(peak) / ball.score,
                    ball.centre,
                    outline,
                    int(outline.inside.sum()),
                    diameter=ball.diameter,
                )
            )
    return blobs


def joined(blobs: list[Blob]) -> list[Blob]:
    """Shrinkage as one blob: a ragged cavity, or three that touch, with the outliers around it."""
    cavities = [blob for blob in blobs if blob.peak < 0]
    linked = [
        [cavities[index] for index in group]
        for group in touching([each.outline for each in cavities], THRESHOLDS.link_voxels)
    ]
    sponges = [group for group in linked if len(group) > 2 or any(blob.is_ragged for blob in group)]
    loose = [blob for group in linked if group not in sponges for blob in group]
    wholes = []
    while sponges := sorted(sponges, key=lambda group: sum(blob.voxels for blob in group)):
        members = sponges.pop()
        for _ in range(2):  # its branches first, and then what lies near those
            core = _as_one(members)
            near = core.outline.reach(THRESHOLDS.outlier_voxels)
            members += [blob for group in sponges if any(near.meets(each.outline) for each in group) for blob in group]
            members += [
                blob
                for blob in loose
                if blob.voxels < core.voxels / 2 and (near.meets(blob.outline) or core.surrounds(blob))
            ]
            sponges = [group for group in sponges if group[0] not in members]
            loose = [each for each in loose if each not in members]
        wholes.append(_as_one(members))
    return [*(blob for blob in blobs if blob.peak > 0), *loose, *wholes]


def _as_one(blobs: list[Blob]) -> Blob:
    if len(blobs) == 1:
        return blobs[0]
    deepest, outline = min(blobs, key=lambda blob: blob.peak), Voxels.union([blob.outline for blob in blobs])
    centre = np.average([blob.centre for blob in blobs], axis=0, weights=[blob.voxels * blob.peak for blob in blobs])
    return Blob(deepest.peak, deepest.noise, centre, outline, int(outline.inside.sum()))


def with_flat_blobs(
    blobs: list[Blob], cracks: list[Voxels], finest: Scale, columns: Scale, attenuation: float, part_depth: float
) -> list[Blob]:
    """Add what only the columns show. Of a wide flat gap the slices hold just the rim, in pieces: these merge."""
    image, threshold, noise = columns.values[0], columns.threshold_in(0), columns.noise_in(0)
    for sign in (-1, 1):
        labels, _ = ndimage.label(sign * image > THRESHOLDS.flat_outline_level * threshold)
        shadowed = np.zeros(image.shape, bool)
        for blob in blobs:
            if blob.peak * sign > 0 and not _faint_and_wide(blob, attenuation):
                shadowed[blob.window] |= blob.footprint
        for crack in cracks if sign < 0 else ():
            shadowed[crack.window[1:]] |= crack.inside.any(0)
        shadowed = ndimage.maximum_filter(shadowed, 9)
        for label, window in enumerate(ndimage.find_objects(labels), 1):
            footprint = labels[window] == label
            signal, unexplained = sign * image[window], footprint & ~shadowed[window]
            strong = unexplained & (signal > threshold[window])
            if strong.sum() < THRESHOLDS.min_flat_columns:
                continue
            if signal[unexplained].sum() < THRESHOLDS.min_flat_unexplained * signal[footprint].sum():
                continue
            middle = np.average(np.argwhere(footprint), axis=0, weights=signal[footprint]) + [w.start for w in window]
            values = sign * finest.values[:, *window][:, footprint]
            # The rim is sharp, and so strongest, at the indication's own depth.
            profile = np.quantile(values, 0.9, axis=1)
            weights = (profile - profile.min()) ** 2 + 1e-9 * attenuation**2
            centre = np.array([np.average(np.arange(len(profile)), weights=weights), *middle])
            thickness = signal[footprint] * part_depth / attenuation
            count = int(np.clip(np.ceil(thickness.max()), 1, len(values)))
            first = int(np.clip(round(centre[0] - (count - 1) / 2), 0, len(values) - count))
            outline = Voxels(
                (slice(first, first + count), *window), np.broadcast_to(footprint, (count, *footprint.shape))
            )
            peak, scatter = sign * float(profile.max()), float(noise[window].mean())
            gap = Blob(peak, scatter, centre, outline, float(thickness.sum()), flat=True)
            blobs = [blob for blob in blobs if not _belongs_to(blob, gap, attenuation, image.shape)] + [gap]
    return blobs


def placed(blob: Blob, window: Window) -> Mask:
    """The blob's footprint as it lies in a (y, x) window."""
    return Voxels(blob.window, blob.footprint).within(window)


def _outline(scale: Scale, peak: Peak, grid: Grid) -> Blob | None:
    """Flood down to half of the peak, or less far if that runs into a higher one. None for a higher one's shoulder."""
    height = abs(peak.value)
    for share in THRESHOLDS.outline_levels:
        if (
            share > THRESHOLDS.outline_levels[0]
            and (1 - share) * height < THRESHOLDS.min_prominence_sigmas * peak.noise
        ):
            return None
        if flooded := _flood(scale, peak, share * height):
            break
    else:
        return None
    window, core = flooded
    indices = np.argwhere(core) + [w.start for w in window]
    weights = np.abs(scale.values[window][core]) - 0.9 * share * height
    centre = (np.average(indices, axis=0, weights=weights) + 0.5) * scale.step - 0.5
    outline = Voxels(window, core).tight()
    # Its shadow reaches beyond the half height.
    skirt = outline.grown(1, scale.values.shape).enlarged(scale.step, grid.shape).places()
    values = scale.values[*(skirt // scale.step).T]
    shadow = PointMasses.of(skirt, np.where(values * peak.value > 0, values, 0), grid)
    return Blob(
        peak.value,
        peak.noise,
        centre,
        outline.enlarged(scale.step, grid.shape),
        len(indices) * scale.step**3,
        shadow=shadow,
    )


def _flood(scale: Scale, peak: Peak, level: float) -> tuple[Window, Mask] | None:
    """What hangs together with the peak above `level`, in a window that grows to hold it; None if a higher one does."""
    shape, margin = scale.values.shape, 6
    while True:
        window = around(tuple(slice(i, i + 1) for i in peak.index), margin, shape)
        values = scale.values[window] if peak.value > 0 else -scale.values[window]
        labels, _ = ndimage.label(values > level)
        seed = tuple(i - w.start for i, w in zip(peak.index, window, strict=True))
        core = labels == labels[seed]
        # Of equal peaks, as on a plateau at a bound, the first stands for all.
        if np.unravel_index(np.where(core, values, 0).argmax(), core.shape) != seed:
            return None
        if not any(
            (w.start > 0 and core.take(0, axis).any()) or (w.stop < shape[axis] and core.take(-1, axis).any())
            for axis, w in enumerate(window)
        ):
            return window, core
        margin *= 2


def _is_halo(blob: Blob, known: list[Blob], centres: Floats, peaks: Floats) -> bool:
    """A lobe of the other sign, right beside a far stronger flaw. That one's shadow is too rough to refute it."""
    stronger = np.flatnonzero(THRESHOLDS.max_halo_to_peak * peaks / -blob.peak > 1)
    for index in stronger[np.argsort(np.linalg.norm(centres[stronger] - blob.centre, axis=1))[:3]]:
        other = known[index]
        # A pore is the graver flaw, so it is not given up above or below an inclusion.
        reach = other.extent * (1 if blob.peak > 0 else 0.5, 1, 1) + (0, 1, 1) * np.array(THRESHOLDS.link_voxels)
        if (np.abs(other.centre - blob.centre) <= reach).all() and blob.extent[1:].min() <= other.extent[1:].max():
            return True
    return False


def _is_streak(blob: Blob, known: list[Blob], peaks: Floats) -> bool:
    """Near an inclusion so dense that it starves and hardens the rays through it."""
    dense = (known[index] for index in np.flatnonzero(THRESHOLDS.max_streak_to_peak * peaks > abs(blob.peak)))
    return any(math.dist(each.centre, blob.centre) < THRESHOLDS.streak_reach * each.extent.max() for each in dense)


def _faint_and_wide(blob: Blob, attenuation: float) -> bool:
    return abs(blob.peak) < THRESHOLDS.faint_contrast * attenuation and blob.footprint.sum() >= THRESHOLDS.wide_columns


def _belongs_to(blob: Blob, gap: Blob, attenuation: float, shape: tuple[int, ...]) -> bool:
    if blob.flat or not placed(gap, around(blob.window, 2, shape)).any():
        return False
    halo = min(THRESHOLDS.max_halo_to_flat * abs(gap.peak), THRESHOLDS.max_halo_contrast * attenuation)
    return blob.peak * gap.peak > 0 or abs(blob.peak) < halo
