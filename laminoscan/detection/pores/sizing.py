"""Kinds and sizes from the volume. Its depth profile is smeared, but its sums along z are faithful."""

import math

import numpy as np
from scipy import ndimage

from laminoscan.detection.pores import THRESHOLDS
from laminoscan.detection.pores.background import SoundMaterial
from laminoscan.detection.pores.blobs import Blob, placed
from laminoscan.detection.pores.clutter import DIAMETERS
from laminoscan.detection.pores.search import Scale
from laminoscan.detection.pores.voxels import Voxels, around, feret_diameter
from laminoscan.detection.pores.wall import as_groove
from laminoscan.findings import Indication, Kind
from laminoscan.geometry import Grid


def measure_blobs(
    blobs: list[Blob], finest: Scale, grid: Grid, material: SoundMaterial, pore_per_mm: float
) -> list[Indication]:
    """One indication for each blob, not yet numbered, in mm and (x, y, z). A round pore's contrast is `pore_per_mm`.

    Laminography smears a flaw in depth but keeps its sum along z. So the volume of a pore, or of extra material, is
    that sum in `finest` over the sound attenuation. An inclusion's attenuation is not known, so its outline sizes it.
    """
    attenuation = material.attenuation_per_mm
    voxel_mm = math.cbrt(math.prod(grid.voxel_mm))
    boxes = np.array([[(w.start, w.stop) for w in blob.window] for blob in blobs])
    indications = []
    for blob, box in zip(blobs, boxes, strict=True):
        diameter = _diameter(blob.voxels)
        error = THRESHOLDS.outline_uncertainty_share * diameter + THRESHOLDS.outline_uncertainty_voxels
        error += 2 * diameter * blob.noise / abs(blob.peak)
        if not (kind := _kind(blob, material, pore_per_mm)):
            continue
        # A large hole that shows as empty has lost nothing to smear, and its columns may hold others.
        hollow = blob.is_large and blob.peak < -THRESHOLDS.hollow_contrast * attenuation and len(blobs) > 1
        if kind == "pore" and _is_open(blob, finest, material):
            kind = "wall-loss"
        if blob.diameter:
            diameter, error = (
                blob.diameter,
                THRESHOLDS.ball_uncertainty[0] + THRESHOLDS.ball_uncertainty[1] * blob.diameter,
            )
            if diameter < DIAMETERS[1]:  # the finest filter also answers to all that is smaller
                error = diameter / 2
        elif (blob.peak < 0 and not hollow) or kind == "extra-material":
            reach = _margin(blob) + 4
            near = ((boxes[..., 0] < box[:, 1] + reach) & (boxes[..., 1] > box[:, 0] - reach)).all(1)
            others = [blobs[i] for i in np.flatnonzero(near) if blobs[i] is not blob]
            diameter, error = _size_by_columns(blob, others, finest, material, diameter, error)
        elif blob.flat:
            error = diameter  # a thin dense layer and a thick faint one look alike
        if kind.endswith("-material"):
            error += THRESHOLDS.surface_tolerance_voxels  # its share within the walls' tolerance goes unseen
        if any(w.start == 0 or w.stop == n for w, n in zip(blob.window, grid.shape[1:], strict=True)):
            error += THRESHOLDS.cut_uncertainty_share * diameter
        indication = Indication(
            id=0,
            kind=kind,
            centre_mm=grid.position_mm(blob.centre).tolist(),
            diameter_mm=diameter * voxel_mm,
            diameter_uncertainty_mm=error * voxel_mm,
            extent_mm=(blob.extent[::-1] * grid.voxel_mm).tolist(),
            contrast_per_mm=blob.peak,
            contrast_to_noise=abs(blob.peak) / max(blob.noise, 1e-6 * attenuation),
            mask=(_unsmeared(blob, diameter) if kind == "pore" else blob.outline).as_mask(),
        )
        if kind == "wall-loss":
            left_mm = float(material.held[blob.window][blob.footprint].min()) / attenuation * grid.voxel_mm[2]
            indication = as_groove(indication, grid.position_mm(blob.outline.places()), max(left_mm, 0), grid)
        indications.append(indication)
    return indications


def _unsmeared(blob: Blob, diameter: float) -> Voxels:
    """A smooth pore's outline, no higher than its volume and its footprint allow."""
    half = max(diameter**3 / (4 / math.pi * blob.footprint.sum()), diameter) / 2
    depths = np.arange(blob.outline.window[0].start, blob.outline.window[0].stop)
    inside = blob.outline.inside & (np.abs(depths - blob.centre[0]) <= half)[:, None, None]
    return (
        blob.outline if blob.flat or blob.is_ragged or not inside.any() else Voxels(blob.outline.window, inside).tight()
    )


def _is_open(blob: Blob, finest: Scale, material: SoundMaterial) -> bool:
    """Whether it is a groove that is too steep for the measured face: long, and as dark at that face as anywhere.

    What is round, ragged or in a rib stays a pore, which the rules on the wall might let pass.
    """
    if not (material.model and material.model.is_measured) or blob.is_ragged:
        return False
    length = feret_diameter(np.argwhere(blob.footprint)) + 1
    width, left = blob.footprint.sum() / length, material.held[blob.window][blob.footprint].min()
    usual = np.quantile(material.model.thickness, 0.25) * material.attenuation_per_mm
    if not THRESHOLDS.max_crack_voxels / 2 < width < length / THRESHOLDS.min_crack_aspect or left > 0.9 * usual:
        return False
    core = np.broadcast_to(material.model.core, finest.values.shape)[:, *blob.window][:, blob.footprint]
    darkness = -finest.values[:, *blob.window][:, blob.footprint]
    # The smoothing has mixed the outermost voxel of the core with the skin.
    ends = np.array([core.argmax(0) + 1, len(core) - 2 - core[::-1].argmax(0)]).clip(0, len(core) - 1)
    at_faces = np.take_along_axis(darkness, ends, 0).mean(1)
    return bool(at_faces.max() > THRESHOLDS.open_contrast * darkness.max(0).mean())


def _kind(blob: Blob, material: SoundMaterial, pore_per_mm: float) -> Kind | None:
    """Material is missing if the gap opens to a wall or goes right through; one that opens to a face is a pore."""
    model, shape = material.model, material.inspected.shape
    if model is None:
        return "pore" if blob.peak < 0 else "inclusion"
    occupancy, solid = np.broadcast_to(model.occupancy, shape), model.fullest / 2
    if model.is_measured and abs(blob.peak) < THRESHOLDS.relief_contrast * pore_per_mm and not blob.flat:
        z, y, x = np.rint(blob.centre).astype(int)
        reach = THRESHOLDS.relief_voxels
        if not model.core[max(z - reach, 0) : z + reach + 1, y, x].all():
            return None  # relief that is finer than the measured face
    if blob.peak > 0:
        # An excess in the skin alone may have been pressed there from outside.
        inside = np.broadcast_to(model.core, shape)[round(blob.centre[0]), *blob.window][blob.footprint].mean()
        if inside > THRESHOLDS.min_inclusion_in_core:
            return "inclusion"
        if model.is_measured:  # more of the same material is no flaw
            return "inclusion" if blob.peak > material.attenuation_per_mm else None
        return "extra-material"
    lacking = -material.column_sums[blob.window][blob.footprint] / material.attenuation_per_mm
    thickness = np.broadcast_to(model.thickness, shape[1:])[blob.window][blob.footprint]
    if np.mean(lacking > THRESHOLDS.through_depth * thickness) > THRESHOLDS.min_through_columns:
        return "missing-material"
    window = around(blob.window, THRESHOLDS.wall_reach_voxels, shape[1:])
    if not model.is_measured and model.walls[window].any():
        beside = (
            ndimage.binary_dilation(placed(blob, window), iterations=THRESHOLDS.wall_reach_voxels) & model.walls[window]
        )
        top, bottom = (max(round(blob.centre[0] + side * blob.extent[0] / 4), 0) for side in (-1, 1))
        if (occupancy[top : bottom + 1, *window][:, beside] < solid).any():
            return "missing-material"
    return "pore"


def _size_by_columns(
    blob: Blob,
    others: list[Blob],
    finest: Scale,
    material: SoundMaterial,
    by_shape: float,
    shape_error: float,
) -> tuple[float, float]:
    """Diameter and its 95 % bound in voxels. The volume is the attenuation lacking or added over the material's."""
    # Without a shape, the attenuation may be that of a plate smeared over a deeper box.
    level_known = material.model is not None
    margin = _margin(blob)
    window = around(blob.window, margin + 4, finest.values.shape[1:])
    # Far from a small pore its smear has left its columns, and more depth would only add noise.
    reach = 6 * max(blob.footprint.shape) + 8
    depths = slice(max(round(blob.centre[0]) - reach, 0), round(blob.centre[0]) + reach + 1)
    sums = finest.values[depths, *window].sum(0, dtype=np.float64) + material.withheld[window]
    missing = sums / math.copysign(material.attenuation_per_mm, blob.peak)
    distance = ndimage.distance_transform_edt(~placed(blob, window))
    own, free, stacked = distance <= margin, distance > margin, False
    for other in others:
        footprint = placed(other, window)
        if footprint.any():
            to_other = ndimage.distance_transform_edt(~footprint)
            stacked |= bool((footprint & (distance == 0)).any())
            own &= distance <= to_other
            free &= to_other > _margin(other)
    enough = free.sum() >= THRESHOLDS.min_background_columns
    level, scatter = (np.median(missing[free]), missing[free].std()) if enough else (0.0, 0.0)
    voxels = float((missing[own] - level).sum())
    voxel_error = 2 * float(scatter) * math.sqrt(THRESHOLDS.correlated_columns * own.sum())
    if voxels <= voxel_error:
        return by_shape, shape_error
    diameter = _diameter(voxels)
    bias = THRESHOLDS.column_uncertainty_share * diameter + THRESHOLDS.column_uncertainty_voxels
    error = math.hypot(bias, diameter - _diameter(voxels - voxel_error))
    if stacked and not blob.flat:
        return by_shape, shape_error
    if not level_known and not blob.flat:
        return (diameter + by_shape) / 2, max(error, shape_error) + abs(diameter - by_shape) / 2
    return diameter, error if level_known else error + THRESHOLDS.outline_uncertainty_share * diameter


def _diameter(voxels: float) -> float:
    return math.cbrt(6 * max(voxels, 0) / math.pi)


def _margin(blob: Blob) -> int:
    """How far beyond its outline an indication's columns still hold some of it."""
    return 2 + min(round(min(blob.footprint.shape) / 10), 3)
