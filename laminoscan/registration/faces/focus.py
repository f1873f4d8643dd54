"""At which depth the detail of the projections comes into focus: on a face, or in a flaw between the faces."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from laminoscan._core.arrays import Float32s, Floats
from laminoscan._core.jit import inlined, kernel
from laminoscan._core.sampling import evenly_spaced
from laminoscan._core.statistics import robust_sigma
from laminoscan.geometry.faces import Faces
from laminoscan.registration.faces.fit import Linearised
from laminoscan.registration.faces.rays import Binned

_MOST_LAYERS, _VIEWS_FOR_FLAWS = 16, 20
_FLAW_SIGMAS = 5.0
_PEAK_SHARE = 0.9  # of the strongest nearby
_TOUCHING = 0.97
_FLAW_WEIGHT = 1e-3
_OUTLIER_SIGMAS = 2.5
_PATCH_PITCHES = 5
_DEFOCUS_PITCHES = 1.5
# A patch's vote is the logarithm of its detail's energy on the face over that above or below it.
_SURE_VOTE = 1.2  # four standard deviations of one patch's vote in plain noise
_CLEAR_VOTE = 0.7
_LEAST_CLEAR_SHARE, _FEWEST_PATCHES = 0.15, 2.5  # more than one or two flaws take up


def suspects(at: Linearised, weights: Float32s, least_mm: float) -> Floats:
    """Where the residuals of the rays with these weights, from 0 to 1, have a focus between the faces.

    (n, 5): x, y and z in mm, -1 for a void or 1 for an inclusion, and the mm of material that its rays are off by.
    """
    faces, rays = at.model.faces, at.rays
    thickness_mm = faces.top_mm - faces.bottom_mm
    layers = int(np.clip(np.quantile(thickness_mm, 0.9) / faces.pitch_mm, 4, _MOST_LAYERS)) + 1
    heights_mm = faces.bottom_mm + np.linspace(0, 1, layers, dtype=np.float32)[:, None, None] * thickness_mm
    means, counts = _focused(rays, weights * at.residuals / at.per_mm, faces, heights_mm, _VIEWS_FOR_FLAWS)
    seen = counts >= counts.max() / 2
    least_mm = max(_FLAW_SIGMAS * robust_sigma(means[seen][::5]), least_mm)
    # A ball that touches a face shows this share of its peak there.
    touching = _TOUCHING * float(np.mean(1 / np.hypot(1, np.hypot(*rays.runs.T))))
    (x, y), found = faces.axes_mm(), []
    for sign in (-1, 1):
        own = sign * means * seen
        strongest = own.max(axis=0)
        is_peak = (strongest > least_mm) & (strongest > _PEAK_SHARE * ndimage.maximum_filter(strongest, 5))
        row, column = np.nonzero(is_peak & (np.maximum(own[0], own[-1]) < touching * strongest))
        z = heights_mm[own[:, row, column].argmax(axis=0), row, column]
        found.append(np.column_stack([x[column], y[row], z, np.full(len(z), sign), strongest[row, column]]))
    return np.vstack(found)


def left_shares(points: Floats, before: Linearised, after: Linearised) -> Floats:
    """Of the energy in each suspect's shadow, `after` the faces were let take it up. A pit or a groove leaves none."""
    energies = np.zeros((2, len(points)))
    for view in evenly_spaced(len(before.rays.views), _VIEWS_FOR_FLAWS):
        pixels = before.rays.views[view].project(points[:, :3]).T
        for energy, at in zip(energies, (before, after), strict=True):
            span = at.rays.spans[view]
            squares = np.zeros(at.rays.wanted[view].shape, np.float32)
            squares[at.rays.wanted[view]] = np.square(at.residuals[span]) - np.square(after.noise[span])
            energy += ndimage.map_coordinates(ndimage.uniform_filter(squares, 3), pixels, order=0)
    return np.asarray(energies[1] / np.maximum(energies[0], 1e-30) * (energies[0] > 0))


def flaw_weights(at: Linearised, flaws: Floats) -> Float32s:
    """For each ray, near 0 if it lies in the shadow of one of these confirmed suspects, and else 1."""
    weights = np.ones_like(at.residuals)
    for sign in np.unique(flaws[:, 3]).tolist():
        points_mm, excess = flaws[flaws[:, 3] == sign, :3], sign / _OUTLIER_SIGMAS * at.residuals / at.noise
        for index, (view, span) in enumerate(zip(at.rays.views, at.rays.spans, strict=True)):
            pixels = np.ascontiguousarray(view.project(points_mm))
            _weigh_down(pixels, at.rays.wanted[index], at.rays.image(excess, index), weights[span])
    return weights


def in_focus(at: Linearised, face: int) -> bool:
    """Whether detail in many places shows that the bottom (0) or the top (1) lies where the fit has it."""
    faces, rays = at.model.faces, at.rays
    runs = rays.runs - rays.runs.mean(axis=0)
    spread = np.sqrt(np.mean(np.square(runs), axis=0))
    if spread.max() < 0.02:
        return False
    own = (faces.bottom_mm, faces.top_mm)[face]
    # Only detail across the motion blurs.
    sigmas = 1.5 * spread[::-1] / spread.max()
    detail = np.zeros(at.shape, np.float32)
    detail[face] = own - ndimage.gaussian_filter(own, sigmas, mode="nearest")
    step_mm = _DEFOCUS_PITCHES * faces.pitch_mm / math.sqrt(2) / spread.max()
    heights_mm = own + np.array([0, -step_mm, step_mm], np.float32)[:, None, None]
    # A flaw's shadow must neither lend a face its focus nor blur it.
    left = at.residuals / (1 + np.square(at.residuals / (3 * at.noise)))
    means, counts = _focused(rays, (left + at.forward(detail)) / at.per_mm, faces, heights_mm)
    means -= ndimage.gaussian_filter(means, (0, *sigmas), mode="nearest")
    seen = counts.min(axis=0) >= 0.6 * counts.max()
    sharp, *blurred = ndimage.uniform_filter(np.square(means) * seen, (1, _PATCH_PITCHES, _PATCH_PITCHES))[
        :, seen
    ].clip(1e-12)
    votes, patches = np.log(sharp / np.maximum(*blurred)).clip(-1, 1), seen.sum() / _PATCH_PITCHES**2
    if patches < _FEWEST_PATCHES:
        return False
    is_rough = votes.mean() > _SURE_VOTE / math.sqrt(patches)
    return bool(is_rough or np.mean(votes > _CLEAR_VOTE) > max(_LEAST_CLEAR_SHARE, _FEWEST_PATCHES / patches))


def _focused(
    rays: Binned, values: Float32s, faces: Faces, heights_mm: Float32s, most_views: int = 1000
) -> tuple[Float32s, Float32s]:
    """The mean and the number of the rays through each point of (layers, y, x) heights over the faces' maps."""
    sums, counts = np.zeros((2, *heights_mm.shape), np.float32)
    for view in evenly_spaced(len(rays.views), most_views):
        camera = rays.views[view].camera_over(faces.first_mm, faces.pitch_mm).astype(np.float32)
        _add_view(camera, rays.image(values, view), heights_mm, sums, counts)
    return sums / np.maximum(counts, 1), counts


@inlined
def _pixel(to: Float32s, x: np.float32, y: np.float32, z: np.float32) -> tuple[np.float32, np.float32]:
    scale = np.float32(1) / (to[2, 0] * x + to[2, 1] * y + to[2, 2] * z + to[2, 3])
    row = (to[1, 0] * x + to[1, 1] * y + to[1, 2] * z + to[1, 3]) * scale
    return row, (to[0, 0] * x + to[0, 1] * y + to[0, 2] * z + to[0, 3]) * scale


@kernel
def _add_view(to_pixel: Float32s, image: Float32s, heights: Float32s, sums: Float32s, counts: Float32s) -> None:
    layers, ny, nx = heights.shape
    rows, columns, one = np.empty(nx, np.float32), np.empty(nx, np.float32), np.uint32(1)
    last_row, last_column = np.float32(image.shape[0] - 1), np.float32(image.shape[1] - 1)
    for k in range(layers):
        for j in range(ny):
            for i in range(nx):
                rows[i], columns[i] = _pixel(to_pixel, np.float32(np.int32(i)), np.float32(j), heights[k, j, i])
            for i in range(nx):
                if 0 <= rows[i] < last_row and 0 <= columns[i] < last_column:
                    r, c = np.uint32(rows[i]), np.uint32(columns[i])
                    u = columns[i] - np.float32(c)
                    near = image[r, c] + u * (image[r, c + one] - image[r, c])
                    far = image[r + one, c] + u * (image[r + one, c + one] - image[r + one, c])
                    value = near + (rows[i] - np.float32(r)) * (far - near)
                    if abs(value) < np.inf:
                        sums[k, j, i] += value
                        counts[k, j, i] += np.float32(1)


@kernel
def _weigh_down(pixels: Floats, wanted: NDArray[np.bool_], excess: Float32s, weights: Float32s) -> None:
    """The rays in and around the shadows that hold these pixels. A shadow reaches as far as the excess is over 1."""
    rows, columns = wanted.shape
    shadow, waiting, count = (
        np.zeros((rows, columns), np.bool_),
        np.empty((rows * columns + len(pixels), 2), np.intp),
        0,
    )
    for row, column in pixels:
        if 0 <= row < rows - 1 and 0 <= column < columns - 1:
            waiting[count, 0], waiting[count, 1] = int(row + 0.5), int(column + 0.5)
            count += 1
    while count:
        count -= 1
        middle_row, middle_column = waiting[count, 0], waiting[count, 1]
        for r in range(max(middle_row - 1, 0), min(middle_row + 2, rows)):
            for c in range(max(middle_column - 1, 0), min(middle_column + 2, columns)):
                if not shadow[r, c]:
                    shadow[r, c] = True
                    if excess[r, c] > 1:
                        waiting[count, 0], waiting[count, 1] = r, c
                        count += 1
    ray = 0
    for r in range(rows):
        for c in range(columns):
            if wanted[r, c]:
                if shadow[r, c] and excess[r, c] > -1:  # the other sign asks to undo what a face took up
                    weights[ray] = _FLAW_WEIGHT
                ray += 1
