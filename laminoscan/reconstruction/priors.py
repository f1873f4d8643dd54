"""Start volumes and weights: from files, from a model, or from a first reconstruction (Schorr 2013, chapter 4)."""

import math
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from laminoscan._core.arrays import Float32s, Floats
from laminoscan._core.progress import OnProgress
from laminoscan._core.simd import aligned_zeros
from laminoscan._core.threads import in_threads
from laminoscan.errors import InputError, naming
from laminoscan.geometry import Geometry, Grid, Volume
from laminoscan.geometry.part import PartSettings
from laminoscan.geometry.resample import resample
from laminoscan.io.volume_file import open_volume, read_volume
from laminoscan.prepared_scan import PreparedScan
from laminoscan.projector.protocol import Projector
from laminoscan.projector.rays import MeasuredRays, mean_attenuation
from laminoscan.reconstruction.regularisers.median import median_filter
from laminoscan.reconstruction.settings import ReconstructionSettings

# Other programs' interpolation overshoots a little.
_WEIGHT_TOLERANCE = 0.01
_LEAST_OVERLAP = 0.5
_LEAST_SPAN = 0.02

_COMBINE_VOXELS, _COMBINE_WEIGHT = 3, 0.7
_FUR = ((10, 0.25), (5, 0.5), (0, 1.0))  # voxels from the part, and the weight out to there
_SAMPLES = 500_000
_BINS_A_DOUBLING = 8
_LIGHTEST = 1 / 128  # of the threshold that parts the densest material from the rest

Way = Literal["fill", "combine", "fur"]
_Mask = NDArray[np.bool_]


def check_files(settings: ReconstructionSettings, part: PartSettings, geometry: Geometry, grid: Grid) -> None:
    """Raise `InputError` for a model or prior that no scan could use."""
    for key, path in ({"model": part.model} if part.model else {}).items() | settings.prior_files.items():
        if key == "model" or path in settings.model_files:
            from laminoscan.io.stl import check_scale, read_model

            check_scale(geometry.memo.call(read_model, path), grid, geometry, path)
        else:
            geometry.memo.call(check_prior, path, grid, key)


def sound_attenuation_per_mm(scan: PreparedScan, projections: list[Float32s], projector: Projector) -> float:
    """Of the sound part, from linearised `projections` on the projector's detectors; 0 if its shape is unknown."""
    if scan.attenuation_per_mm is not None:
        return scan.attenuation_per_mm
    if fit := scan.measured or scan.model:
        return fit.attenuation_per_mm
    return mean_attenuation(projections, projector, scan.shape) if scan.shape else 0.0


def start_volume(
    path: Path, scan: PreparedScan, measured: MeasuredRays, on_progress: OnProgress
) -> tuple[Float32s, tuple[str, ...]]:
    """A model or a volume file, laid where the part lies; and what the report should say of that."""
    projector, rays = measured
    if model := scan.models.get(path):
        return model.mesh.occupancy(projector.grid) * model.attenuation_per_mm, ()
    from laminoscan.registration.volume import register_start

    with naming(path):
        prior = scan.geometry.memo.call(read_prior, path, projector.grid, "start_volume")
        fit = register_start(prior, projector.geometry, projector, rays, on_progress)
    return fit.values, fit.notes


def given_weights(path: Path, scan: PreparedScan, grid: Grid) -> Float32s:
    """A model's occupancy where the part lies, or a volume file's values as they are."""
    if model := scan.models.get(path):
        return model.mesh.occupancy(grid)
    return scan.geometry.memo.call(read_weights, path, grid)


def check_prior(path: Path, grid: Grid, what: str) -> None:
    """Refuse a file that is no volume, or that misses the grid. Reads only the header."""
    with open_volume(path) as (_, own):
        shared_mm = np.minimum(own.high_mm, grid.high_mm) - np.maximum(own.low_mm, grid.low_mm)
    # Either box may be the smaller one, but a speck or a single huge voxel comes of a wrong unit.
    apart = (shared_mm < _LEAST_OVERLAP * np.minimum(own.size_mm, grid.size_mm)).any()
    if apart or (shared_mm / grid.size_mm).max() < _LEAST_SPAN or min(own.voxel_mm) > grid.size_mm.max():
        raise InputError(
            f"{path}: as {what}, it misses the grid: it spans {_span(own)}, and the recipe's volume {_span(grid)}. "
            "Check its voxel_mm and centre_mm, which are in mm, and the recipe's [volume]."
        )


def read_prior(path: Path, grid: Grid, what: str) -> Volume:
    """The volume on its own grid."""
    check_prior(path, grid, what)
    prior = read_volume(path)
    if not np.isfinite([prior.values.min(), prior.values.max()]).all():
        raise InputError(f"{path}: as {what}, it holds values that are not finite. Replace NaN and infinity by 0.")
    return prior


def read_weights(path: Path, grid: Grid) -> Float32s:
    """Weights from 0 to 1 on `grid`, where the file has them, and 0 beyond it."""
    prior = read_prior(path, grid, "weights")
    least, most = float(prior.values.min()), float(prior.values.max())
    if least < -1e-6 or most > 1 + _WEIGHT_TOLERANCE:
        raise InputError(f"{path}: its weights run from {least:g} to {most:g}. Scale them to lie between 0 and 1.")
    weights = resample(prior, grid)
    if weights.max() <= 0:
        raise InputError(
            f"{path}: its weights are 0 throughout the recipe's volume, so nothing would be reconstructed. "
            "Give 1 where the part is, and check the file's centre_mm."
        )
    return weights.clip(0, 1, out=weights)


def weights_from_volume(values: Float32s, way: Way) -> Float32s:
    """Weights from 0 to 1; `values` is left as it is. The part is what lies above a threshold, with cavities filled.

    "fill" gives the part 1. "combine" gives its closing 1, and the rest of its dilation 0.7. "fur" gives it 1, and two
    layers around it 0.5 and 0.25.

    The fur is cut off at the end: the loop runs with all the weights, so that the layers take up what a wrong outline
    would press into the part, and after its last update sets the volume to 0 wherever the weight is below 1. That
    also removes true material out there, so measure the residual, and look for such material, before the cut.
    """
    weights = aligned_zeros(values.shape)
    part = _filled(_material(values, weights), weights.view(np.int32))
    weights[...] = 0
    if way == "fur":
        squares = _squared_distances(part, _FUR[0][0])
        for voxels, weight in _FUR:
            np.copyto(weights, weight, where=squares <= voxels**2)
        return weights
    if way == "combine":
        outside = _squared_distances(part, _COMBINE_VOXELS) > _COMBINE_VOXELS**2
        np.copyto(weights, _COMBINE_WEIGHT, where=~outside)
        part = _squared_distances(outside, _COMBINE_VOXELS) > _COMBINE_VOXELS**2
    np.copyto(weights, 1, where=part)
    return weights


def _span(grid: Grid) -> str:
    ends = zip("xyz", grid.low_mm, grid.high_mm, strict=True)
    return ", ".join(f"{axis} {low:.4g} to {high:.4g}" for axis, low, high in ends) + " mm"


def _material(values: Float32s, spare: Float32s) -> _Mask:
    spare[...] = values
    median_filter(spare)
    samples = spare.ravel()[np.random.default_rng(0).integers(spare.size, size=min(_SAMPLES, 4 * spare.size))]
    if not samples.max() > 0:
        raise InputError(
            "The first reconstruction shows no material to take weights from. Check the scan and [volume]."
        )
    threshold = _threshold(samples.clip(0).astype(np.float64))
    solid = spare > threshold
    # The median removes specks of noise, but also the part's edges; this puts those back.
    return solid | ((_squared_distances(solid, 2) <= 4) & (values > threshold))


def _threshold(samples: Floats) -> float:
    """Otsu's, or half the lightest material's value if that is lower.

    Otsu's alone would part solder from laminate, or halve the noise of a plate that fills the volume.
    """
    otsu = _otsu(samples)
    doublings = np.arange(math.log2(_LIGHTEST), 2, 1 / _BINS_A_DOUBLING)
    counts, edges = np.histogram(samples, otsu * 2**doublings)
    counts, reach = np.convolve(counts, [1, 2, 1], "same") / 4, _BINS_A_DOUBLING
    padded = np.pad(counts, reach, "edge")
    for n, count in enumerate(counts):
        around = padded[n : n + 2 * reach + 1]
        # A material's peak falls away within a factor of 2 on both sides; that of noise in air does not.
        valley = max(around[:reach].min(), around[-reach:].min())
        if count == around.max() and count > max(2.5 * valley, 0.002 * len(samples)):
            return min(otsu, math.sqrt(edges[n] * edges[n + 1]) / 2)
    return otsu


def _otsu(samples: Floats) -> float:
    """In the middle of the gap between the two classes, where scikit-image's lies at its lower end."""
    from skimage.filters import threshold_otsu

    counts, edges = np.histogram(samples, 256, (0, samples.max()))
    filled = np.flatnonzero(counts)
    last = int(threshold_otsu(hist=counts)) if len(filled) > 1 else 0
    return float(edges[last + 1] + edges[filled[filled > last][0]]) / 2


def _filled(part: _Mask, labels: NDArray[np.int32]) -> _Mask:
    """With the air that reaches no face of the volume. A single slice has no faces above and below."""
    from scipy import ndimage

    enclosed = np.ones(ndimage.label(~part, output=labels) + 1, bool)
    for axis in np.flatnonzero(np.array(part.shape) > 1):
        enclosed[labels.take([0, -1], axis)] = False
    enclosed[0] = True
    for z, layer in enumerate(labels):
        part[z] = enclosed[layer]
    return part


def _squared_distances(mask: _Mask, reach: int) -> NDArray[np.uint8]:
    """To the nearest set voxel: exact up to `reach` voxels, at most 11, and larger beyond. One byte a voxel."""
    squares = np.where(mask, np.uint8(0), np.uint8(reach**2 + 1))

    def spread(lines: NDArray[np.uint8]) -> None:
        before = lines.copy(order="K")
        for step in range(1, min(reach + 1, len(lines))):
            further = before + np.uint8(step**2)
            np.minimum(lines[step:], further[:-step], out=lines[step:])
            np.minimum(lines[:-step], further[step:], out=lines[:-step])

    for axis in range(3):
        across = 1 if axis == 0 else 0
        blocks = np.array_split(squares, min(squares.size // 250_000 + 1, squares.shape[across]), across)
        in_threads(spread, [block.swapaxes(0, axis) for block in blocks])
    return squares
