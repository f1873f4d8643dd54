"""Find both faces of a part in its scan, with no drawing.

A ray's line integral gives the thickness, up to a scale. Detail on a face moves from view to view as its depth says,
which parts the relief between the faces, and gives the scale where both have some.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from laminoscan._core.arrays import Float32s, Floats, Projections
from laminoscan._core.progress import OnProgress, Progress, ignore_progress
from laminoscan._core.sampling import evenly_spaced
from laminoscan._core.statistics import robust_sigma
from laminoscan._core.threads import in_threads
from laminoscan.findings import Flag, flag
from laminoscan.geometry import Geometry, Grid
from laminoscan.geometry.faces import Faces
from laminoscan.geometry.part import PartSettings
from laminoscan.preprocessing.hardening import Curve
from laminoscan.registration.faces.fit import Free, Linearised, Model, Nominal
from laminoscan.registration.faces.rays import LONGEST_RUN, Binned, Image, pixel_mm, run_of
from laminoscan.registration.faces.search import Found, Search, mean_misfit

_STAGE, _USUAL_STEPS = "Measuring the faces", 14
# The work and the memory of a large scan are bounded by fewer views, and by a coarser pitch for all but the relief.
_MOST_VIEWS, _FEWEST_VIEWS, _MOST_HELD_PIXELS = 64, 24, 8_000_000
_MOST_RAYS, _MOST_POINTS = 500_000, 100_000
_FAINTEST = 0.005  # of a line integral; a tube's drift alone darkens a projection by this much
_LEAST_DRIFT = 0.002  # that is worth a note, or worth following from one projection to the next
_MOST_MISFIT = 0.03  # of the rays; a pore of a tenth of the volume's width shades 1 %
_SPARE_VOXELS = 2  # that a face may lie outside the volume: the skin in which no flaw is told from the face anyway
_ERRORS = 0.05, 0.25  # of the wall and of its relief; each covers 95 %, as measured on simulated parts


@dataclass(frozen=True, eq=False)
class MeasuredFaces:
    faces: Faces
    curve: Curve
    attenuation_per_mm: float  # of the linearised projections: what a ray through the wall reads, over its length
    drifts: Floats  # that the tube added to each projection
    in_focus: tuple[bool, bool] = (False, False)  # whether the depths of the bottom and the top were measured
    notes: tuple[str, ...] = ()
    flags: tuple[Flag, ...] = ()
    misfit: float = 0.0  # the mean size of the binned rays' residuals, by which two geometries can be compared

    def linearise(self, image: Float32s) -> Float32s:
        gain = self.attenuation_per_mm / self.curve.attenuation_per_mm
        return self.curve.linearise(image) * np.float32(gain)


def measure_faces(
    projections: Projections,
    geometry: Geometry,
    grid: Grid,
    part: PartSettings,
    on_progress: OnProgress = ignore_progress,
    *,
    drift: bool = True,
) -> MeasuredFaces | None:
    """At a pitch of two voxels, or of two pixels if those are larger. None if no steep ray meets a part."""
    steep = [at for at, view in enumerate(geometry) if np.hypot(*run_of(view, grid)) <= LONGEST_RUN]
    if not steep:
        return None
    nominal, steps = Nominal.of(part), count()
    pitch_mm = 2 * max(*grid.voxel_mm[:2], float(np.median([pixel_mm(geometry[at], grid).min() for at in steep])))
    area_mm2 = float(np.prod(grid.size_mm[:2] + grid.size_mm[2]))
    most = int(np.clip(_MOST_HELD_PIXELS * pitch_mm**2 / area_mm2, _FEWEST_VIEWS, _MOST_VIEWS))
    chosen = [steep[at] for at in evenly_spaced(len(steep), most)]

    def read(index: int, pitch_mm: float) -> Image:
        image = Image(np.asarray(projections[index], np.float32), geometry[index])
        return image.cropped(grid, 4 * pitch_mm).binned(grid, pitch_mm)

    def on_step() -> None:
        on_progress(Progress(_STAGE, min(next(steps), _USUAL_STEPS - 1), _USUAL_STEPS))

    on_step()
    images = in_threads(lambda index: read(index, pitch_mm), chosen)
    least_mm = math.sqrt(area_mm2 * max(len(chosen) / _MOST_RAYS, 4 / _MOST_POINTS))
    levels = _levels(images, grid, pitch_mm, least_mm, nominal.wall_mm)
    if not all(rays.values.size for rays in levels) or np.quantile(levels[0].values, 0.9) < _FAINTEST:
        return None
    search = Search(grid, nominal, Free.DRIFT if drift else Free.NOTHING, on_step)
    found = search.whole(levels)
    finest_mm = levels[-1].pitch_mm
    del levels
    images_with_spots = [image.binned(grid, finest_mm).sharpened() for image in images]
    model, flaws = search.with_spots(found, rays := Binned.of(images_with_spots, grid, finest_mm))
    misfit = mean_misfit(model, rays)
    del rays
    for factor in 2 ** np.arange(max(round(math.log2(finest_mm / pitch_mm)), 1))[::-1]:
        binned = [image.binned(grid, factor * pitch_mm) for image in images]
        faces, flaws, misfit_share = search.refined(model, flaws, binned, factor * pitch_mm)
        model = replace(model, faces=faces)
    drifts = np.interp(range(len(geometry)), chosen, model.drifts)
    if robust_sigma(np.diff(model.drifts)) > _LEAST_DRIFT:
        others = sorted({*steep} - {*chosen})
        drifts[others] += in_threads(lambda at: _excess(model, read(at, pitch_mm), grid, drifts[at]), others)
    on_progress(Progress(_STAGE, _USUAL_STEPS, _USUAL_STEPS))
    return replace(_described(Found(model, found.in_focus), grid, nominal, drifts, misfit_share), misfit=misfit)


def _levels(images: list[Image], grid: Grid, pitch_mm: float, least_mm: float, wall_mm: float) -> list[Binned]:
    """Coarsest first. The finest pitch is among them only in a scan that is too small to do without it."""
    pitch_mm *= 2 ** max(
        math.ceil(math.log2(least_mm / pitch_mm)), int(2 * least_mm > pitch_mm or wall_mm > 12 * pitch_mm)
    )
    images, levels = [image.binned(grid, pitch_mm).without_spots(grid, wall_mm) for image in images], list[Binned]()
    while len(levels) < 2 or pitch_mm <= min(0.7 * wall_mm, grid.size_mm[:2].max() / 8):
        images = [image.binned(grid, pitch_mm) for image in images]
        levels.append(Binned.of([image.sharpened() for image in images], grid, pitch_mm))
        pitch_mm *= 2
    return levels[::-1]


def _excess(model: Model, image: Image, grid: Grid, drift: float) -> float:
    """What a projection reads beyond the part and this drift."""
    rays = Binned.of([image], grid, model.faces.pitch_mm)
    residuals = Linearised(replace(model, drifts=np.array([drift])), rays).residuals
    return float(np.median(residuals)) if residuals.size else 0.0


def _described(found: Found, grid: Grid, nominal: Nominal, drifts: Floats, misfit_share: float) -> MeasuredFaces:
    model, faces = found.model, found.model.faces
    columns = grid.coarsened(512)
    x, y, _ = columns.axes_mm()
    bottom, top = faces.heights_mm(x, y[:, None])
    flags = [flag("faces-unfit", share=misfit_share)] if misfit_share > _MOST_MISFIT else []
    solid, spare_mm = top - bottom > grid.voxel_mm[2], _SPARE_VOXELS * grid.voxel_mm[2]
    low_mm, high_mm = float(bottom.min(where=solid, initial=np.inf)), float(top.max(where=solid, initial=-np.inf))
    if low_mm < grid.low_mm[2] - spare_mm or high_mm > grid.high_mm[2] + spare_mm:
        flags.append(flag("faces-outside", low_mm=low_mm, high_mm=high_mm))
    longest_mm = math.hypot(1, LONGEST_RUN) * float((faces.top_mm - faces.bottom_mm).max())
    return MeasuredFaces(
        replace(faces, usual_wall_mm=nominal.across_mm, errors=_ERRORS),
        replace(model.curve, highest=float(model.readings(np.array([longest_mm], np.float32))[0][0] - model.bend[1])),
        model.level / model.length_mm,
        drifts,
        found.in_focus,
        tuple(_notes(found, nominal, drifts)),
        tuple(flags),
    )


def _notes(found: Found, nominal: Nominal, drifts: Floats) -> Iterator[str]:
    yield f"Measured both faces at a pitch of {found.model.faces.pitch_mm:.2g} mm, and the beam's hardening with them."
    relative = (
        f"The thickness is relative to the nominal wall of {nominal.across_mm:g} mm, so a part that is too thin all "
        "over shows only against attenuation_per_mm under [detection]."
    )
    if all(found.in_focus):
        yield "Detail on both faces gave their depths, so the thickness does not rest on the nominal wall."
    elif any(found.in_focus):
        measured, assumed = ("bottom", "top") if found.in_focus[0] else ("top", "bottom")
        yield f"Detail on the {measured} face gave its depth; that of the {assumed} face is assumed. {relative}"
    else:
        yield f"Neither face shows enough detail to give its depth, so both are assumed from [part]. {relative}"
    if (largest := float(np.abs(drifts).max())) > _LEAST_DRIFT:
        yield f"Corrected the tube's drift by up to {largest:.2%}, as measured with the faces."
