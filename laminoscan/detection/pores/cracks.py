"""Cracks and lack of fusion: outline what the filter for thin gaps proposes, try it in the projections, measure it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from laminoscan._core.arrays import Float32s, Floats
from laminoscan.detection.ellipsoids.patches import fixed_noise_share
from laminoscan.detection.pores import THRESHOLDS
from laminoscan.detection.pores.blobs import Blob
from laminoscan.detection.pores.residuals import Evidence, PointMasses, Residuals
from laminoscan.detection.pores.search import Scale
from laminoscan.detection.pores.sheets import SLICES_A_LAYER, Sheets
from laminoscan.detection.pores.voxels import Voxels, around, feret_diameter, touching
from laminoscan.detection.sharpness import pixel_at_part_mm
from laminoscan.findings import Indication
from laminoscan.geometry import Grid
from laminoscan.geometry.coverage import thinned
from laminoscan.prepared_scan import PreparedScan

_NEIGHBOURS = np.ones((3, 3, 3), bool)
_IN_A_LAYER = _NEIGHBOURS & (np.arange(3) == 1)[:, None, None]
_NEARBY = 9, 21, 21  # layers, rows and columns within which a crack's tips and side lobes are held against its middle


@dataclass(frozen=True, eq=False)
class Crack:
    """Or a piece of one. Places are (z, y, x), in voxels."""

    outline: Voxels
    places: Floats
    weights: Floats  # how dark each place is
    score: float
    tips: Floats = field(default_factory=lambda: np.empty((0, 3)))  # places that count for its length alone

    @cached_property
    def centre(self) -> Floats:
        return np.asarray(np.average(self.places, axis=0, weights=self.weights))

    @cached_property
    def shear(self) -> Floats:
        """(y, x) by which its trace moves, across itself, from one slice to the next."""
        moments = self._moments
        sheared = moments[0, 1:] / max(moments[0, 0], 2)  # a single layer shows no lean
        across = np.linalg.eigh(moments[1:, 1:] - np.outer(sheared, moments[0, 1:]))[1][:, 0]
        return np.asarray(across * (across @ sheared))

    @cached_property
    def trace(self) -> Floats:
        """(y, x) of each place, as seen along the crack's own plane."""
        return self._traced(self.places)

    @cached_property
    def along(self) -> Floats:
        """(y, x): the unit direction of its trace."""
        return np.asarray(np.linalg.eigh(np.cov(self.trace.T, aweights=self.weights, bias=True))[1][:, 1])

    def _traced(self, places: Floats) -> Floats:
        return np.asarray(places[:, 1:] - np.outer(places[:, 0] - self.centre[0], self.shear))

    @cached_property
    def length(self) -> float:
        return feret_diameter(np.vstack([self.trace, self._traced(self.tips)])) + 1

    @property
    def slant(self) -> float:
        """Its height in its own plane, over that along z."""
        return math.hypot(1, *self.shear)

    @property
    def height(self) -> float:
        return len(self.outline.inside) * self.slant

    def opening(self, attenuation_per_mm: float) -> float:
        """The mean over an ellipse as long as all its branches, once the projections have scaled the weights."""
        from skimage.morphology import skeletonize

        cells = np.rint(self.trace - self.trace.min(0)).astype(int) + 1
        drawn = np.zeros(cells.max(0) + 2, bool)
        drawn[*cells.T] = True
        way = np.clip(skeletonize(ndimage.binary_fill_holes(drawn)).sum(), self.length, 2 * self.length)
        return float(self.weights.sum() / attenuation_per_mm / (math.pi / 4 * way * self.height))

    @cached_property
    def aspect(self) -> float:
        """Its length over its trace's mean width, however that winds or forks; less if it is full of holes."""
        area = len(np.unique(np.rint(self.trace), axis=0))
        fill = len(self.places) / (area * len(self.outline.inside))
        return self.length**2 / area * min(fill / THRESHOLDS.sheet_fill, 1)

    @cached_property
    def is_crack_like(self) -> bool:
        """Narrow for its length, and unbroken."""
        area = self.length * (self.height - SLICES_A_LAYER * self.slant)  # a streak fills one layer
        if self.aspect < THRESHOLDS.min_crack_aspect or area < THRESHOLDS.min_crack_area:
            return False
        layers = self.outline.inside[::SLICES_A_LAYER]
        if self.aspect > THRESHOLDS.plain_crack_aspect:  # a weave breaks a crack up
            layers = ndimage.maximum_filter(layers, (2, 3, 3))
        sections = ndimage.find_objects(ndimage.label(layers, _IN_A_LAYER)[0])
        return (
            max(math.hypot(y.stop - y.start, x.stop - x.start) for _, y, x in sections) >= THRESHOLDS.min_crack_voxels
        )

    @cached_property
    def _moments(self) -> Floats:
        offsets = self.places - self.centre
        return np.asarray(offsets.T * self.weights @ offsets / self.weights.sum())


def like_cracks(blobs: list[Blob], attenuation_per_mm: float) -> Iterator[Blob]:
    """Those that may be pieces of a crack, and are in no shrinkage."""
    cavities = [blob for blob in blobs if blob.peak < 0]
    for group in touching([blob.outline for blob in cavities], THRESHOLDS.link_voxels):
        narrow = [cavities[index] for index in group if _is_narrow(cavities[index], attenuation_per_mm)]
        if narrow and len(group) > 1:
            outline = Voxels.union([cavities[index].outline for index in group])
            places = outline.places().astype(np.float64)
            if Crack(outline, places, np.ones(len(places)), 0).aspect < THRESHOLDS.min_crack_aspect:
                continue
        yield from narrow


def find_cracks(
    sheets: Sheets,
    narrow: Sequence[Blob],
    blobs: Sequence[Blob],
    residuals: Residuals,
    scan: PreparedScan,
    grid: Grid,
    attenuation_per_mm: float,
    least_voxels: Float32s,
) -> list[Crack]:
    """Those that open by `least_voxels`, which is (y, x), or more.

    The slices outline a plain one best, and the filter a faint one.
    Pieces are tried strongest first, and each that is real is taken out of the `residuals` before the next.
    """
    heavy = [
        piece for piece, scores in _pieces(sheets, grid) if _is_heavy(scores / _still_noise_gain(piece, scan, grid))
    ]
    pieces = [piece for piece in heavy if piece.is_crack_like]
    pieces += _radiating([piece for piece in heavy if piece not in pieces], blobs, attenuation_per_mm)
    pieces.sort(key=lambda each: -each.weights.sum())
    plain = [_outlined(blob) for blob in narrow]
    pieces[:0] = [piece for piece in plain if piece.is_crack_like and piece.aspect > THRESHOLDS.plain_crack_aspect]
    bodies = [PointMasses.of(each.places, -each.weights, grid) for each in pieces]
    real = []
    for piece, body, alone in zip(pieces, bodies, [residuals.evidence(body) for body in bodies], strict=True):
        if alone and (evidence := residuals.evidence(body)) and evidence.confirms(alone.amplitude):
            if any(_outdoes(blob, piece, evidence, residuals) for blob in narrow):
                continue
            residuals.subtract(body.times(evidence.amplitude))
            piece = replace(piece, weights=piece.weights * evidence.amplitude)
            opening = piece.opening(attenuation_per_mm)
            widest = min(
                piece.length / THRESHOLDS.min_length_to_opening, piece.height / THRESHOLDS.min_height_to_opening
            )
            # Among pores, a few of them often line up.
            crowding = evidence.doubt / evidence.amplitude
            aspect = np.interp(crowding, THRESHOLDS.crowded_doubts, (0, THRESHOLDS.crowded_aspect))
            if (
                np.median(least_voxels[*piece.places[:, 1:].astype(int).T]) <= opening <= widest
                and piece.aspect >= aspect
                and crowding < THRESHOLDS.max_crack_doubt
            ):
                real.append(piece)
    groups = touching([each.outline for each in real], THRESHOLDS.crack_gap_voxels)
    return [_as_one([real[index] for index in group]) for group in groups]


def to_its_tips(crack: Crack, finest: Scale, pores: Sequence[Voxels]) -> Crack:
    """The filter's elements cut off a tapering tip or a bend, which the slices still show."""
    depths, *sides = crack.outline.window
    window = depths, *around(tuple(sides), int(crack.length), finest.values.shape[1:])
    own, darkness = crack.outline.within(window), -finest.values[window]
    noise = np.array([finest.noise_in(z)[window[1:]] for z in range(depths.start, depths.stop)])
    least = THRESHOLDS.crack_tip_level * np.quantile(darkness[own], 0.95)
    dark = darkness > np.maximum(least, THRESHOLDS.crack_tip_sigmas * noise)
    # Only what is thin, and of no other flaw.
    wide = np.ones((1, *[math.ceil(THRESHOLDS.max_crack_voxels) + 1] * 2), bool)
    dark &= darkness - ndimage.grey_opening(darkness, footprint=wide) > darkness / 2
    for pore in pores:
        dark &= ~pore.grown(THRESHOLDS.link_voxels, finest.values.shape).within(window)
    tips = ndimage.binary_propagation(own, _NEIGHBOURS, own | dark) & ~ndimage.maximum_filter(own, (1, 5, 5))
    if not tips.any():
        return crack
    more = Voxels(window, tips).tight()
    return replace(crack, outline=Voxels.union([crack.outline, more]), tips=np.vstack([crack.tips, more.places()]))


def length_uncertainty_mm(length_mm: float, score: float, voxel_mm: float) -> float:
    """Its tips fade, and the sooner the fainter it is."""
    hidden_mm = (
        THRESHOLDS.crack_length_sigmas / max(score, 1) * min(length_mm, THRESHOLDS.crack_taper_voxels * voxel_mm)
    )
    return THRESHOLDS.crack_length_share * length_mm + hidden_mm + THRESHOLDS.crack_length_voxels * voxel_mm


def crack_indication(crack: Crack, grid: Grid, attenuation_per_mm: float) -> Indication:
    """Not yet numbered."""
    voxel_mm, depth_mm = grid.voxel_mm[0], grid.voxel_mm[2]
    along = np.array([*crack.along[::-1], 0])
    dip = np.array([*crack.shear[::-1], 1]) * grid.voxel_mm
    dip -= along * (along @ dip)
    dip /= np.linalg.norm(dip)
    length_mm, height_mm = crack.length * voxel_mm, crack.height * depth_mm
    opening_mm = crack.opening(attenuation_per_mm) * voxel_mm
    volume_mm3 = float(crack.weights.sum()) / attenuation_per_mm * math.prod(grid.voxel_mm)
    diameter_mm = math.cbrt(6 / math.pi * volume_mm3)
    uncertainty_mm = length_uncertainty_mm(length_mm, crack.score, voxel_mm)
    if any(w.start <= 2 or w.stop >= n - 2 for w, n in zip(crack.outline.window[1:], grid.shape[1:], strict=True)):
        uncertainty_mm = length_mm  # as much again may lie beyond the volume
    return Indication(
        id=0,
        kind="crack",
        centre_mm=grid.position_mm(crack.centre).tolist(),
        centre_uncertainty_mm=(2 * voxel_mm, 2 * voxel_mm, SLICES_A_LAYER * depth_mm),
        diameter_mm=diameter_mm,
        diameter_uncertainty_mm=THRESHOLDS.outline_uncertainty_share * diameter_mm,
        extent_mm=np.multiply(crack.outline.inside.shape[::-1], grid.voxel_mm).tolist(),
        contrast_per_mm=-float(np.quantile(crack.weights, 0.95)),
        contrast_to_noise=crack.score,
        measured_in="views",
        axes_mm=(length_mm, height_mm, opening_mm),
        orientation=np.array([along, dip, np.cross(along, dip)]).tolist(),
        mask=crack.outline.as_mask(),
        length_mm=length_mm,
        length_uncertainty_mm=uncertainty_mm,
        height_mm=height_mm,
        opening_mm=opening_mm,
        direction_deg=math.degrees(math.atan2(along[1], along[0])) % 180,
        lean_deg=math.degrees(math.acos(min(dip[2], 1))),
    )


def _is_narrow(blob: Blob, attenuation_per_mm: float) -> bool:
    """In its widest slice, however it winds or forks. Noise cuts a faint crack into shorter pieces."""
    section = blob.outline.inside[blob.outline.inside.sum((1, 2)).argmax()]
    length, faint = (
        feret_diameter(np.argwhere(section)) + 1,
        -blob.peak < THRESHOLDS.faint_contrast * attenuation_per_mm,
    )
    aspect = THRESHOLDS.min_piece_aspect if faint else THRESHOLDS.min_crack_aspect
    # A strip's mean distance from its surroundings is a quarter of its width, and half a voxel.
    strip = 4 * float(ndimage.distance_transform_edt(np.pad(section, 1)).sum() / section.sum()) - 2
    width = section.sum() / length
    return bool(min(width, strip) <= THRESHOLDS.max_crack_voxels and width <= length / aspect)


def _outdoes(blob: Blob, piece: Crack, evidence: Evidence, residuals: Residuals) -> bool:
    """Whether a small pore explains the projections better. With one axis of motion, its smear is a sheet."""
    if blob.extent[1:].max() > THRESHOLDS.max_crack_voxels or not (blob.shadow and blob.outline.meets(piece.outline)):
        return False
    return bool((own := residuals.evidence(blob.shadow)) and own.sigmas > evidence.sigmas)


def _outlined(blob: Blob) -> Crack:
    places = blob.outline.places().astype(np.float64)
    return Crack(
        blob.outline, places, np.full(len(places), -blob.peak), -blob.peak / max(blob.noise, -1e-6 * blob.peak)
    )


def _pieces(sheets: Sheets, grid: Grid) -> Iterator[tuple[Crack, Float32s]]:
    """What hangs together above the clutter, cut down to half of the highest score nearby."""
    for window, own in _heavy(sheets.scores, sheets.scores > THRESHOLDS.crack_level):
        scores = sheets.scores[window] * own
        darkness = -sheets.detail_in(window)
        core = own & (scores >= THRESHOLDS.crack_outline_level * ndimage.maximum_filter(scores, _NEARBY))
        pieces = []
        for box, inside in _heavy(scores, core):
            dark = inside & (darkness[box] > 0)
            if not dark.any():
                continue
            # The elements reach beyond a crack's sides and tips, and its own darkness does not.
            dark &= darkness[box] > THRESHOLDS.crack_dark_level * ndimage.maximum_filter(darkness[box] * dark, _NEARBY)
            whole = tuple(slice(w.start + b.start, w.start + b.stop) for w, b in zip(window, box, strict=True))
            outline = Voxels(whole, dark).tight().enlarged((SLICES_A_LAYER, 1, 1), grid.shape)
            places = outline.places()
            weights = darkness[*(places // (SLICES_A_LAYER, 1, 1) - [w.start for w in window]).T].astype(np.float64)
            own_scores = scores[box][inside]
            pieces.append((Crack(outline, places.astype(np.float64), weights, float(own_scores.max())), own_scores))
        if len(pieces) > 1 and not any(piece.is_crack_like for piece, _ in pieces):  # a bend has cut it up
            pieces = [(_as_one([piece for piece, _ in pieces]), np.concatenate([each for _, each in pieces]))]
        yield from pieces


def _radiating(stubs: Sequence[Crack], blobs: Sequence[Blob], attenuation_per_mm: float) -> Iterator[Crack]:
    """A pore, or a fork that passes for one, cuts the crack through it into stubs that are too short alone."""
    for blob in (each for each in blobs if stubs and each.peak < 0 and not each.is_large):
        near = blob.outline.reach(THRESHOLDS.crack_gap_voxels + THRESHOLDS.link_voxels)
        own = [stub for stub in stubs if _points_at(stub, blob) and near.meets(stub.outline)]
        if own and (whole := replace(_as_one(own), tips=blob.centre[None])).length >= THRESHOLDS.min_crack_voxels:
            crowd = sum(each.peak < 0 and math.dist(each.centre, whole.centre) < whole.length for each in blobs)
            if crowd > THRESHOLDS.max_stub_neighbours:  # small pores line up by chance
                continue
            stubs = [stub for stub in stubs if stub not in own]
            is_fork = -blob.peak < THRESHOLDS.max_fork_contrast * attenuation_per_mm
            yield replace(whole, outline=Voxels.union([whole.outline, blob.outline])) if is_fork else whole


def _points_at(stub: Crack, blob: Blob) -> bool:
    """At its depth. The blob's halo runs around it, and its smear lies above and below."""
    rise, *way = blob.centre - stub.centre
    return bool(
        abs(rise) < blob.extent[0] / 3
        and stub.aspect > THRESHOLDS.min_stub_aspect
        and len(stub.outline.inside) > SLICES_A_LAYER
        and abs(stub.along @ way) > math.cos(math.radians(THRESHOLDS.max_stub_turn_deg)) * math.hypot(*way)
    )


def _heavy(scores: np.ndarray, above: np.ndarray) -> Iterator[Voxels]:
    """The connected parts of `above` that hold more of the score than clutter gathers."""
    labels, count = ndimage.label(above, _NEIGHBOURS)
    masses = np.bincount(labels[above], scores[above] - THRESHOLDS.crack_level, count + 1)
    windows = ndimage.find_objects(labels) if masses.max() >= THRESHOLDS.min_crack_mass else []
    for label in np.flatnonzero(masses >= THRESHOLDS.min_crack_mass):
        yield Voxels(windows[label - 1], labels[windows[label - 1]] == label)


def _is_heavy(scores: Float32s) -> bool:
    return bool(np.maximum(scores - THRESHOLDS.crack_level, 0).sum() >= THRESHOLDS.min_crack_mass)


def _still_noise_gain(piece: Crack, scan: PreparedScan, grid: Grid) -> float:
    """The flats' noise is in every projection, and so piles up where a point's shadow hardly moves, as on an axis."""
    frames, share = np.array([view.camera for view in thinned(scan.geometry, 16)]), fixed_noise_share(scan)

    def variances(places: Floats) -> Floats:
        scaled = frames[..., :3] @ grid.position_mm(places).T + frames[..., 3:]
        travels = (scaled[:, :2] / scaled[:, 2:]).var(0) * (
            pixel_at_part_mm(scan.geometry, grid) / min(grid.voxel_mm)
        ) ** 2
        return np.asarray(1 + share * len(scan.geometry) / np.sqrt((1 + travels).prod(0)))

    anywhere = np.random.default_rng(0).random((64, 3)) * grid.shape
    return math.sqrt(max(variances(piece.places[::8]).mean() / np.median(variances(anywhere)), 1))


def _as_one(pieces: list[Crack]) -> Crack:
    return Crack(
        Voxels.union([each.outline for each in pieces]),
        np.concatenate([each.places for each in pieces]),
        np.concatenate([each.weights for each in pieces]),
        max(each.score for each in pieces),
        np.concatenate([each.tips for each in pieces]),
    )
