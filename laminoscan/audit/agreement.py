"""Whether a repeat agrees with a result. Each tolerance comes from the stored result's noise or uncertainty."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np

from laminoscan.errors import InputError
from laminoscan.ground.arrays import Floats
from laminoscan.inspection.findings import Defect, Findings, defect_noun
from laminoscan.report.model import Report
from laminoscan.volume import open_volume

# In the stored volume's noise. The first adds 3 % to that noise; the second is what noise itself does to a voxel.
_RMS_IN_NOISE, _PEAK_IN_NOISE = 0.25, 3.0
_ROUNDING = 1e-5  # of the material's attenuation: what sums of 32-bit floats differ by, even with no noise
_BLOCK = (16, 256)


@dataclass(frozen=True)
class VolumeDifference:
    identical: bool
    rms_per_mm: float
    peak_per_mm: float
    noise_per_mm: float

    @property
    def agrees(self) -> bool:
        noise = self.noise_per_mm
        return self.rms_per_mm <= _RMS_IN_NOISE * noise and self.peak_per_mm <= _PEAK_IN_NOISE * noise

    def __str__(self) -> str:
        return (
            f"volume: differs by {self.rms_per_mm:.2g}/mm RMS (allowed {_RMS_IN_NOISE * self.noise_per_mm:.2g}) "
            f"and {self.peak_per_mm:.2g}/mm at most (allowed {_PEAK_IN_NOISE * self.noise_per_mm:.2g})"
        )


def compare_volumes(stored_path: Path, repeated_path: Path, stored: Report) -> VolumeDifference:
    """Block by block, since a volume may be larger than memory."""
    identical, squares, peak = True, 0.0, 0.0
    with open_volume(stored_path) as (old, grid), open_volume(repeated_path) as (new, _):
        if old.shape != new.shape:
            raise InputError(f"{stored_path}: is not on the grid that report.json names. Restore it from a copy.")
        for z, y in product(*(range(0, length, step) for length, step in zip(old.shape, _BLOCK, strict=False))):
            try:
                before, after = (data[z : z + _BLOCK[0], y : y + _BLOCK[1]] for data in (old, new))
            except OSError as error:
                raise InputError(f"{stored_path}: cannot be read ({error}). Restore it from a copy.") from None
            if before.tobytes() != after.tobytes():
                change = np.abs(after.astype(np.float64) - before)
                change[np.isnan(change)] = np.inf
                identical, squares, peak = False, squares + float(np.square(change).sum()), max(peak, change.max())
    noise = max(stored.noise_per_mm, _ROUNDING * abs(stored.attenuation_per_mm))
    return VolumeDifference(identical, math.sqrt(squares / grid.voxel_count), float(peak), noise)


def same_findings(stored: Report, repeated: Report) -> bool:
    return all(getattr(stored, key) == getattr(repeated, key) for key in Findings.model_fields)


def disagreements(stored: Report, repeated: Report) -> Iterator[str]:
    if stored.verdict != repeated.verdict:
        yield f"verdict: {stored.verdict}, and now {repeated.verdict}"
        yield from (f"new reason: {reason}" for reason in repeated.reasons if reason not in stored.reasons)
    if stored.defects != repeated.defects:
        yield from _defects(stored, repeated)
    yield from _joints(stored, repeated)


def _defects(stored: Report, repeated: Report) -> Iterator[str]:
    """Paired by kind and place, since two of nearly one size may swap their numbers."""
    centres_mm = np.reshape([defect.centre_mm for defect in repeated.defects], (-1, 3))
    kinds = np.array([defect.kind for defect in repeated.defects], dtype=object)
    free = np.ones(len(kinds), bool)
    for old in stored.defects:
        distances = (np.abs(centres_mm - old.centre_mm) / _reach_mm(old, stored)).max(axis=1)
        distances[~free | (kinds != old.kind)] = np.inf
        if not (distances <= 1).any():
            yield f"defect {old.id}: the {_described(old)} is not found there again"
            continue
        free[nearest := int(distances.argmin())] = False
        new = repeated.defects[nearest]
        yield from _beyond(f"defect {old.id}: diameter", old.diameter_mm, new.diameter_mm, old.diameter_uncertainty_mm)
        if old.ignored != new.ignored:
            yield f"defect {old.id}: is {'now' if new.ignored else 'no longer'} ignored"
    yield from (f"new: {_described(repeated.defects[index])}" for index in np.flatnonzero(free))


def _reach_mm(defect: Defect, stored: Report) -> Floats:
    return np.maximum(defect.centre_uncertainty_mm or 0.0, stored.grid.voxel_mm)


def _described(defect: Defect) -> str:
    place = ", ".join(f"{value:.4g}" for value in defect.centre_mm)
    return f"{defect_noun(defect.kind)} of {defect.diameter_mm:.3g} mm at ({place})"


def _joints(stored: Report, repeated: Report) -> Iterator[str]:
    again = {joint.name: joint for joint in repeated.joints}
    for old in stored.joints:
        name, new = f"joint {old.name}", again.pop(old.name, None)
        if new is None or (np.abs(np.subtract(new.centre_mm, old.centre_mm)) > stored.grid.voxel_mm).any():
            yield f"{name}: is not found there again"
            continue
        if old.verdict != new.verdict:
            yield f"{name}: {old.verdict}, and now {new.verdict}"
        yield from _beyond(f"{name}: diameter", old.diameter_mm, new.diameter_mm, old.diameter_uncertainty_mm)
        yield from _beyond(f"{name}: voids", old.void_percent, new.void_percent, old.void_uncertainty_percent, "%")
    yield from (f"new: joint {name}" for name in again)


def _beyond(what: str, old: float, new: float, allowed: float, unit: str = "mm") -> Iterator[str]:
    if abs(new - old) > allowed:
        yield f"{what} {old:.4g} {unit}, and now {new:.4g} (allowed {allowed:.2g} either way)"
