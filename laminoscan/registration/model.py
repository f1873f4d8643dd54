"""Register a part's nominal model to a scan's projections, and fit the beam-hardening curve along with it."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from laminoscan._core.arrays import Projections
from laminoscan._core.progress import OnProgress, Progress, ignore_progress
from laminoscan.errors import InputError
from laminoscan.geometry import Geometry
from laminoscan.geometry.mesh import Mesh
from laminoscan.geometry.pose import Pose
from laminoscan.io.stl import MM_PER_UNIT
from laminoscan.preprocessing.hardening import CLOSEST_SHARE, Curve, determined, fit_curve
from laminoscan.registration.model_fit import FitStage, ModelFitter, Samples

_MOTIONS = [f"{motion} {axis}" for motion in ("shift along", "turn about") for axis in "xyz"]
_ROUGH_STAGES = 4


@dataclass(frozen=True)
class RegisteredModel:
    mesh: Mesh  # the nominal model, grown by the allowance, then moved by the pose
    pose: Pose
    allowance_mm: float
    attenuation_per_mm: float  # of the linearised projections
    curve: Curve
    misfit_mm: float  # median difference between the measured and the model's lengths, over rays through the model
    notes: tuple[str, ...]


@dataclass(frozen=True)
class _Match:
    """Shares of the rays that cross the model or show material."""

    matching: float
    missing: float  # the model has material, and the projection only air
    surplus: float  # the projection has material, and the model none
    denser: float  # the projection has far more than the model
    misfit_mm: float

    def holds(self, single_material: bool) -> bool:
        outline = self.missing < 0.15 and self.surplus < 0.15 and min(self.missing, self.surplus) < 0.03
        return outline and self.matching > 0.1 and (self.denser < 0.2 or not single_material)


def register_model(
    mesh: Mesh,
    projections: Projections,
    geometry: Geometry,
    *,
    single_material: bool,
    on_progress: OnProgress = ignore_progress,
) -> RegisteredModel:
    """Move `mesh` rigidly until its chords explain the line integrals, (rows, columns) for each view.

    The fit is robust least squares, coarse to fine. Raises `InputError` if no pose fits.
    """
    samples = Samples.of(projections, geometry)
    if samples.top <= max(5 * samples.noise, 1e-4):
        raise InputError(
            "The model cannot be registered: the projections show no part above their noise. "
            "Check that the part was in the beam, and the scan's flat images."
        )
    stages = _stages(samples)
    fitter = _fitted(mesh, stages, on_progress)
    match = _match(fitter, samples) if fitter else None
    if not (fitter and match and match.holds(single_material)):
        raise InputError(_why_not(mesh, stages, match, single_material))
    known = samples.known > 0
    lengths = samples.lengths_mm(fitter.mesh)[known]
    if single_material and determined(lengths)[2]:
        curve = fitter.curve.ending_at(lengths.max())
    else:
        curve = Curve(fit_curve(lengths, samples.values[known], straight=True).attenuation_per_mm)
    return RegisteredModel(
        mesh=fitter.mesh,
        pose=fitter.pose,
        allowance_mm=fitter.allowance_mm,
        attenuation_per_mm=curve.attenuation_per_mm,
        curve=curve,
        misfit_mm=match.misfit_mm,
        notes=(_pose_note(fitter), _fit_note(fitter, match), _curve_note(curve, single_material, lengths.max())),
    )


def _stages(samples: Samples) -> list[FitStage]:
    """Ever sharper, and ever less patient with rays that read too little."""
    coarse, middle = samples.coarsened(1000), samples.coarsened(4000)
    width = max(coarse.values.shape[1:])
    return [
        FitStage(coarse, max(width / 12, 1), 0.15, 10),
        FitStage(coarse, max(width / 30, 1), 0.06, 10),
        FitStage(middle, 1.2, 0.02, 12, bends=True),
        FitStage(middle, 0.8, 0.008, 12, bends=True, allowance=True),
        FitStage(samples, 0.7, CLOSEST_SHARE, 15, bends=True, allowance=True),
    ]


def _fitted(mesh: Mesh, stages: list[FitStage], on_progress: OnProgress = ignore_progress) -> ModelFitter | None:
    """None if no measured ray crosses the model."""
    try:
        fitter = ModelFitter(mesh, stages[-1].samples)
    except InputError:
        return None
    for done, stage in enumerate(stages, 1):
        fitter.refine(stage)
        on_progress(Progress("Registering the model", done, len(stages)))
    return fitter


def _match(fitter: ModelFitter, samples: Samples) -> _Match:
    curve, known = fitter.curve, samples.known > 0
    lengths = samples.lengths_mm(fitter.mesh)
    expected, measured = (
        samples.blurred(images, 1)[known] - curve.air for images in (curve.reading(lengths), samples.values)
    )
    top = samples.top - curve.air
    faint = 0.04 * top + samples.noise
    in_model, in_view = expected > 3 * faint, measured > 3 * faint
    count = max(int((in_model | in_view).sum()), 1)
    errors = np.abs(curve.linearise(samples.values) / curve.attenuation_per_mm - lengths)[known & (lengths > 1e-6)]
    return _Match(
        matching=float(np.count_nonzero(in_model & (np.abs(measured - expected) < faint))) / count,
        missing=float(np.count_nonzero(in_model & (measured < faint))) / count,
        surplus=float(np.count_nonzero(in_view & (expected < faint))) / count,
        denser=float(np.count_nonzero(measured > expected + 3 * faint)) / count,
        misfit_mm=float(np.median(errors)) if errors.size else np.inf,
    )


def _why_not(mesh: Mesh, stages: list[FitStage], match: _Match | None, single_material: bool) -> str:
    rough = stages[:_ROUGH_STAGES]
    for unit, mm in MM_PER_UNIT.items():
        fitter = _fitted(mesh.scaled(mm), rough)
        # A model that fills every projection proves nothing: it would do so at any larger size too.
        if fitter is None or (rough[-1].samples.lengths_mm(fitter.mesh) > 0).all():
            continue
        if _match(fitter, rough[-1].samples).holds(single_material):
            return f"The model is in the wrong unit: it fits the projections only when read in {unit}. Export it in mm."
    found = (
        f"at best {match.matching:.0%} of the rays match it, {match.missing:.0%} show air where it has material, "
        f"{match.surplus:.0%} material where it has none, and {match.denser:.0%} far more than it has"
        if match
        else "no measured ray crosses it"
    )
    return (
        f"The model cannot be registered to the projections: {found}. "
        "Check that it is this part's nominal model, that its unit "
        "is the millimetre, and that the part lies within a few mm and degrees of it."
    )


def _listed(values: Iterable[float], digits: int) -> str:
    return f"({', '.join(f'{value:z.{digits}f}' for value in values)})"


def _pose_note(fitter: ModelFitter) -> str:
    note = (
        f"The part lies {_listed(fitter.pose.shift_mm, 3)} mm from its nominal model, "
        f"turned by {_listed(fitter.pose.turn_deg, 2)} degrees about x, y and z."
    )
    if free := [motion for motion, is_free in zip(_MOTIONS, fitter.undetermined, strict=True) if is_free]:
        note += f" The projections do not determine these, which stay nominal: {', '.join(free)}."
    return note


def _fit_note(fitter: ModelFitter, match: _Match) -> str:
    note = (
        f"{match.matching:.0%} of the rays through the part match the model; "
        f"their lengths differ from it by a median of {match.misfit_mm:.3f} mm, noise and flaws included."
    )
    if abs(allowance := fitter.allowance_mm) >= 0.0005:
        bound = "at least " if abs(allowance) >= fitter.most_allowance_mm else ""
        side = "outside" if allowance > 0 else "inside"
        note += f" The surface lies {bound}{abs(allowance):.3f} mm {side} the nominal one, and the model follows it."
    return note


def _curve_note(curve: Curve, single_material: bool, longest_mm: float) -> str:
    if not single_material:
        return "Beam hardening is not corrected, since the part is not of a single material."
    note = f"The material attenuates {curve.attenuation_per_mm:.4g} per mm."
    if curve.is_identity:
        return f"{note} Beam hardening is not corrected: the rays' lengths are too alike to give a curve."
    rise = curve.highest * (curve.square + curve.cube * curve.highest)
    return (
        f"{note} The beam-hardening curve takes off {curve.air:z.3f} for air, "
        f"and raises the longest ray, of {longest_mm:.3g} mm, by {rise:.1%}."
    )
