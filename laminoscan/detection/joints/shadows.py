"""What each ball's shadow lacks in each projection, against the sound ball of its package.

The sound ball is a spheroid that is cut off at both lands. Its form, the blur and the curve of beam hardening and
scatter are fitted to the package's own shadows. A shadow is sampled on the level plane through its ball's centre.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft

from laminoscan._core.arrays import Float32s, Floats, Projections
from laminoscan._core.jit import kernel
from laminoscan._core.sampling import evenly_spaced
from laminoscan._core.statistics import damped, gauss_newton_step
from laminoscan._core.threads import in_threads
from laminoscan.geometry import Geometry, View

_MOST_VIEWS, _LONGEST_RUN = 64, 2.0  # a ray's way sideways over its rise
STEPS_A_RADIUS, _MARGIN_STEPS = 7, 5
_FITTED_SHADOWS, _NEIGHBOURS = 80, 28
_CLEAREST_VIEWS, _LEAST_SHOWN = 32, 0.75  # of a shadow, clear of the others
_MOST_BEND = 0.6  # twice what hard scans gave; more would take a void that all balls share for hardening
_MOST_STEPS, _CARED_FOR = 9, np.array([1, 0.2, 0.2, 0.2, 1, 0.2, 0.2, 0.1, 0.5])  # how finely each must settle
# Some motions tell the tallness and the ends poorly, and a board with nothing on its other side the dimming.
_PRIORS = np.array([30 * np.eye(9)[1], 30 * np.eye(9)[7], 10 * (np.eye(9)[2] + np.eye(9)[3]), np.eye(9)[8]])
_STEP_VARIANCE = 1 / 12  # the sound ball's chords are means over a step, which its blur leaves out


class SoundBall(NamedTuple):
    """Lengths are in units of the radius that the volume shows."""

    radius: float = 1.03
    tallness: float = 1.0  # the spheroid's half height over its radius
    bottom: float = -0.75
    top: float = 0.75
    blur: float = 0.13
    level: float = 1.0  # the line integral of a chord of 1, if it did not harden
    bend: float = 0.2  # a chord c reads level c / (1 + bend c)
    dimming: float = 0.3  # behind a line integral b more than usual, that is divided by 1 + dimming b
    usual: float = 0.0
    voided: float = 0.0  # the void share of the balls that it was fitted to, of 1

    @property
    def ends(self) -> tuple[float, float]:
        return max(self.bottom, -self.radius * self.tallness), min(self.top, self.radius * self.tallness)

    @property
    def height(self) -> float:
        return self.ends[1] - self.ends[0]

    def blurs(self, stretches: Float32s, more_variance: float = 0) -> Float32s:
        variance = (self.blur * STEPS_A_RADIUS) ** 2 + more_variance
        return np.asarray(np.exp(np.float32(-2 * math.pi**2 * variance) * stretches))

    def radii(self, z: Floats) -> Floats:
        squares = (self.radius**2 - (z / self.tallness) ** 2) * ((z > self.bottom) & (z < self.top))
        return np.asarray(np.sqrt(squares.clip(0)))


@dataclass(frozen=True, eq=False)
class Shadows:
    """Of one package. Arrays are (ball, view, ...), and lengths are in steps of `step_mm`."""

    values: Float32s  # (..., row, column): line integrals; NaN where nothing was measured
    runs: Floats  # (..., 2): the ray's way along x and y, for each unit that it rises
    radii: Floats  # (ball,)
    neighbours: Floats  # (ball, n, 4): x, y and z of the nearest other balls, and their radii
    stretches: Float32s  # (view, row, column): each squared frequency of `rfft2`, as the detector's pixels stretch it
    step_mm: float

    @classmethod
    def cut(
        cls,
        projections: Projections,
        geometry: Geometry,
        centres_mm: Floats,
        radii_mm: Floats,
        others_mm: Floats,
    ) -> "Shadows | None":
        """`others_mm` is (n, 4), with every ball's radius after its centre. None if no view is steep enough."""
        ways = centres_mm[:, None] - geometry.vectors[:, :3]
        runs = ways[..., :2] / np.where(ways[..., 2:], ways[..., 2:], 1e-9)
        steep = np.flatnonzero(np.median(np.linalg.norm(runs, axis=-1), axis=0) < _LONGEST_RUN)
        if not steep.size:
            return None
        chosen = steep[evenly_spaced(len(steep), _MOST_VIEWS)]
        runs, step_mm = runs[:, chosen].clip(-2 * _LONGEST_RUN, 2 * _LONGEST_RUN), np.median(radii_mm) / STEPS_A_RADIUS
        half = math.ceil(STEPS_A_RADIUS * math.hypot(1, np.median(np.abs(runs).max(axis=(1, 2))))) + _MARGIN_STEPS
        side = 2 * fft.next_fast_len(half, True)
        values = np.empty((len(chosen), len(centres_mm), side, side), np.float32)

        def read(number: int) -> None:
            image = np.ascontiguousarray(projections[int(chosen[number])], np.float32)
            _sample(image, geometry[int(chosen[number])].camera, centres_mm, step_mm, values[number])

        in_threads(read, range(len(chosen)))
        offsets = others_mm - np.pad(centres_mm, ((0, 0), (0, 1)))[:, None]
        # Those whose shadows come nearest, in any view.
        ways = offsets[:, None, :, :2] - offsets[:, None, :, 2:3] * runs[:, :: max(len(chosen) // 16, 1), None]
        nearest = np.argsort(np.hypot(ways[..., 0], ways[..., 1]).min(1), axis=1)[:, 1 : 1 + _NEIGHBOURS]
        neighbours = np.take_along_axis(offsets, nearest[..., None], 1) / step_mm
        stretches = np.array([_stretches(geometry[index], centres_mm.mean(0), side) for index in chosen.tolist()])
        return cls(values.swapaxes(0, 1), runs, radii_mm / step_mm, neighbours, stretches, float(step_mm))

    @property
    def axis(self) -> Float32s:
        return np.arange(self.values.shape[-1], dtype=np.float32) - self.values.shape[-1] // 2


class Lack(NamedTuple):
    """Of one ball."""

    depths: Float32s  # (view, row, column): the solder that each ray lacks, as a height along z in steps
    # (9, view, row, column): how that changes if the sound ball is moved, wider, denser or oval; and two rings, a step
    # deep, for what its form and the hardening curve miss.
    modes: Float32s
    runs: Floats  # (view, 2)
    blurs: Float32s  # (view, row, column): the share of each frequency of `rfft2` that is left


def fit_sound_ball(shadows: Shadows, balls: Mapping[int, Floats]) -> SoundBall:
    """By robust least squares, to the clearest shadows of a few balls.

    Each comes with the voids that it is known to have, as rows of x, y, z, radius and tallness. Their common
    scale is fitted too, since a void that all share is first taken in part for a lighter ball.
    """
    chosen: list[tuple[np.ndarray, ...]] = []
    hollows = []  # the span of a ball's shadows, and one of its voids
    for ball, voids in balls.items():
        rests, levels, misfits, regions = _without_background(shadows, ball, SoundBall(bottom=-1, top=1, blur=0.18))
        views = np.flatnonzero(misfits <= np.quantile(misfits, 0.6))
        views = views[evenly_spaced(len(views), _FITTED_SHADOWS // len(balls))]
        runs, radii = shadows.runs[ball, views], np.full(len(views), shadows.radii[ball])
        first = sum(len(each[0]) for each in chosen)
        hollows += [(first, first + len(views), void) for void in voids]
        chosen.append((rests[views], levels[views], regions[views] == 1, runs, radii, shadows.stretches[views]))
    rests, levels, own, runs, radii, stretches = map(np.concatenate, zip(*chosen, strict=True))
    if not own.any():
        return SoundBall()
    peak, usual = max(float(np.quantile(rests[own], 0.9)), 1e-3), float(np.median(levels))
    chords: dict[bytes, Float32s] = {}

    def ball_of(values: Floats) -> SoundBall:
        """Its level is fitted as what a chord of 1.5 reads, which hardly depends on the bend."""
        ball = SoundBall(*values[:8].tolist())._replace(usual=usual)
        return ball._replace(level=ball.level * peak * (1 + 1.5 * ball.bend) / 1.5)

    def solder(values: Floats) -> Float32s:
        empty = np.zeros_like(rests)
        for first, stop, (x, y, z, radius, tallness) in hollows:
            some, share = slice(first, stop), values[8] * radius / radii[first]
            _chords(runs[some], (x, y) - z * runs[some], radii[some], share, tallness, -np.inf, np.inf, empty[some])
        return np.asarray((_chords_of(ball_of(values), runs, radii, len(shadows.axis)) - empty).clip(0))

    def misses(values: Floats) -> Float32s:
        if (key := values[[0, 1, 2, 3, 8 * bool(hollows)]].tobytes()) not in chords:
            chords[key] = solder(values)
        shadow = _shadow(ball_of(values), chords[key], levels - usual, stretches)
        return np.asarray((shadow - rests)[own] / (0.03 * peak))

    low, high = (0.8, 0.5, -1.6, 0.2, 0.03, 0.1, 0, 0, 0.6), (1.3, 1.5, -0.2, 1.6, 0.6, 9, _MOST_BEND, 1.5, 1.6)
    values = first_values = np.array([*SoundBall()[:8], 1])
    for _ in range(_MOST_STEPS):
        # Wide differences, since the chords are rough on a finer scale.
        left, jacobian = misses(values), np.zeros((len(values), own.sum()), np.float32)
        steps = 0.02 * np.eye(len(values))[: 8 + bool(hollows)]
        # The last of them act evenly, so one side will do.
        moved = np.array(in_threads(misses, [*(values + steps), *(values - steps[:5])]))
        jacobian[: len(steps)] = (moved[: len(steps)] - left) / 0.02
        jacobian[:5] = (moved[:5] - moved[len(steps) :]) / 0.04
        weighted = jacobian / np.sqrt(1 + left**2)
        normal = weighted @ jacobian.T + _PRIORS.T @ _PRIORS
        side = -weighted @ left - _PRIORS.T @ _PRIORS @ (values - first_values)
        held = np.flatnonzero(((values <= low) & (side < 0)) | ((values >= high) & (side > 0)))
        normal[held, held], side[held] = 1e12, 0
        step = gauss_newton_step(normal, side, damped(1e-4)).step
        values = (values + step / max(np.abs(step).max() / 0.15, 1)).clip(low, high)
        if (np.abs(step) * _CARED_FOR).max() < 0.004:
            break
    return ball_of(values)


def lack_of(shadows: Shadows, index: int, sound: SoundBall) -> Lack:
    """In the projections in which least else crosses its shadow."""
    rests, levels, misfits, regions = _without_background(shadows, index, sound)
    shown = (regions > 0).sum(axis=(1, 2)) / np.hypot(1, np.hypot(*shadows.runs[index].T))
    shown /= max(shown.max(), 1)
    views = np.argsort(misfits / np.maximum(shown, 1e-3) ** 4)[:_CLEAREST_VIEWS]
    views = np.sort(views[shown[views] > _LEAST_SHOWN * (np.arange(len(views)) >= 0.7 * _CLEAREST_VIEWS)])
    runs, excess, radius = shadows.runs[index, views], levels[views] - sound.usual, shadows.radii[index]
    chords = _chords_of(sound, runs, np.full(len(runs), radius), len(shadows.axis))
    expected = _unbent(sound, _shadow(sound, chords, excess, shadows.stretches[views]), excess)
    all_seen = expected
    if _add_crossing(shadows.neighbours[index], radius, runs, sound, chords):
        all_seen = _unbent(sound, _shadow(sound, chords, excess, shadows.stretches[views]), excess)
    down, across = np.gradient(expected, axis=(1, 2)) if len(views) else (expected, expected)
    u, v = runs.T.astype(np.float32)[..., None, None]
    wider = across * shadows.axis + down * shadows.axis[:, None]
    ovals = across * shadows.axis - down * shadows.axis[:, None], across * shadows.axis[:, None] + down * shadows.axis
    waves = np.float32(np.pi) * (expected / np.maximum(expected.max(axis=(1, 2), keepdims=True), 1e-6)).clip(0)
    rings = (np.sin(count * waves) * (np.sqrt(1 + u * u + v * v) / np.float32(radius)) for count in (1, 2))
    lack = all_seen - _unbent(sound, rests[views], excess)
    images = np.stack([lack, across, down, across * u + down * v, wider, expected, *ovals, *rings])
    images *= (regions[views] >= 0) * (np.float32(radius) / np.sqrt(1 + u * u + v * v))
    return Lack(images[0], images[1:], runs, sound.blurs(shadows.stretches[views], _STEP_VARIANCE))


def _add_crossing(neighbours: Floats, radius: float, runs: Floats, sound: SoundBall, chords: Float32s) -> bool:
    """Add the chords of other packages' balls, whose blurred rims reach beyond their masks. Whether there are any."""
    others = neighbours[np.abs(neighbours[:, 2]) > neighbours[:, 3]]
    for x, y, z, size in others:
        middles, scale = (x, y) - z * runs, size / radius
        if (near := np.flatnonzero(np.abs(middles).max(1) < chords.shape[1] / 2 + size)).size:
            own, form = chords[near], (sound.radius * scale, sound.tallness, sound.bottom * scale, sound.top * scale)
            _chords(runs[near], middles[near], np.full(len(near), radius), *form, own)
            chords[near] = own
    return bool(len(others))


def _stretches(view: View, point_mm: Floats, side: int) -> Float32s:
    """A blur that is round on the detector is drawn out on the level plane."""
    pixels = view.project(point_mm + 1e-3 * np.array([(0, 0, 0), (1, 0, 0), (0, 1, 0)]))
    to_pixel = np.linalg.inv(pixels[1:] - pixels[0])
    to_pixel /= math.sqrt(abs(np.linalg.det(to_pixel)))
    frequencies = np.stack(np.meshgrid(fft.rfftfreq(side), fft.fftfreq(side)), axis=-1)
    return np.asarray(((frequencies @ to_pixel.T) ** 2).sum(-1), np.float32)


def _without_background(shadows: Shadows, index: int, sound: SoundBall) -> tuple[Float32s, Floats, Floats, np.ndarray]:
    """A plane is fitted around each shadow. Gives what is left, that plane's level and misfit, and the `_regions`."""
    values, axis = shadows.values[index], shadows.axis
    regions = np.empty(values.shape, np.int8)
    balls = np.vstack([(0, 0, 0, shadows.radii[index]), shadows.neighbours[index]])
    _regions(balls, shadows.runs[index], sound.radius, max(sound.top, -sound.bottom), 1.5 * sound.blur, regions)
    regions[~np.isfinite(values)] = -1
    values, around = np.nan_to_num(values).reshape(len(values), -1), (regions == 0).reshape(len(values), -1)
    terms = np.stack(np.broadcast_arrays(np.float32(1), axis, axis[:, None])).reshape(3, -1)
    weights = around.astype(np.float32)
    normal = (weights @ (terms[:, None] * terms).reshape(9, -1).T).reshape(-1, 3, 3) + np.diag([1e-3, 30, 30])
    planes = np.linalg.solve(normal, ((weights * values) @ terms.T)[..., None])[..., 0]
    rests, counts = values - planes.astype(np.float32) @ terms, around.sum(1)
    misfits = np.sqrt((rests * rests * weights).sum(1) / np.maximum(counts, 1))
    is_seen = counts > 2 * len(axis)
    misfits[~is_seen] = 100 * misfits.max()
    regions[~is_seen] = -1
    return rests.reshape(regions.shape), planes[:, 0], misfits, regions


def _chords_of(ball: SoundBall, runs: Floats, radii: Floats, side: int) -> Float32s:
    chords = np.zeros((len(runs), side, side), np.float32)
    _chords(
        np.ascontiguousarray(runs),
        np.zeros((len(runs), 2)),
        radii,
        ball.radius,
        ball.tallness,
        ball.bottom,
        ball.top,
        chords,
    )
    return chords


def _shadow(ball: SoundBall, chords: Float32s, excess: Floats, stretches: Float32s) -> Float32s:
    """A detector blurs the intensity, which draws a dense body's outline inwards."""
    integrals = _level(ball, excess) * chords / (1 + np.float32(ball.bend) * chords)
    return np.asarray(-np.log(fft.irfft2(fft.rfft2(np.exp(-integrals)) * ball.blurs(stretches)).clip(1e-4)))


def _unbent(ball: SoundBall, integrals: Float32s, excess: Floats) -> Float32s:
    shares = integrals / _level(ball, excess)
    return np.asarray(shares / np.maximum(1 - np.float32(ball.bend) * shares, np.float32(0.2)))


def _level(ball: SoundBall, excess: Floats) -> Float32s:
    return np.asarray(max(ball.level, 1e-6) / np.maximum(1 + ball.dimming * excess, 0.5), np.float32)[:, None, None]


@kernel
def _sample(image: Float32s, frame: Floats, centres_mm: Floats, step_mm: float, out: Float32s) -> None:
    rows, columns = image.shape
    half = out.shape[1] // 2
    for ball in range(len(centres_mm)):
        z = centres_mm[ball, 2]
        for j in range(out.shape[1]):
            y = centres_mm[ball, 1] + (j - half) * step_mm
            for i in range(out.shape[2]):
                x = centres_mm[ball, 0] + (i - half) * step_mm
                scale = 1 / (frame[2, 0] * x + frame[2, 1] * y + frame[2, 2] * z + frame[2, 3])
                column = (frame[0, 0] * x + frame[0, 1] * y + frame[0, 2] * z + frame[0, 3]) * scale
                row = (frame[1, 0] * x + frame[1, 1] * y + frame[1, 2] * z + frame[1, 3]) * scale
                if 0 <= row < rows - 1 and 0 <= column < columns - 1:
                    r, c = np.uint32(row), np.uint32(column)
                    near = image[r, c] + (column - c) * (image[r, c + 1] - image[r, c])
                    far = image[r + 1, c] + (column - c) * (image[r + 1, c + 1] - image[r + 1, c])
                    out[ball, j, i] = near + (row - r) * (far - near)
                else:
                    out[ball, j, i] = np.nan


@kernel
def _chords(
    runs: Floats,
    middles: Floats,
    radii: Floats,
    radius: float,
    tallness: float,
    bottom: float,
    top: float,
    out: Float32s,
) -> None:
    """Add those of a spheroid whose shadows have these `middles`: in ball radii, and each the mean of four rays."""
    half, low, high = out.shape[1] // 2, np.float32(bottom), np.float32(top)
    for view in range(len(runs)):
        u, v, unit = np.float32(runs[view, 0]), np.float32(runs[view, 1]), np.float32(1 / radii[view])
        steep = np.float32(1 / (u * u + v * v + 1 / tallness**2))
        share, square = np.float32(math.sqrt(1 + u * u + v * v) / 4), np.float32(radius**2)
        for j in range(2 * out.shape[1]):
            y, line = np.float32(j / 2 - 0.25 - half - middles[view, 1]) * unit, out[view, j // 2]
            for quarter in (-0.25, 0.25):
                first = np.float32(quarter - half - middles[view, 0])
                for i in range(len(line)):
                    x = (first + np.float32(np.int32(i))) * unit
                    middle = -(x * u + y * v) * steep
                    reach = np.sqrt(max(middle * middle - (x * x + y * y - square) * steep, np.float32(0)))
                    line[i] += share * max(min(middle + reach, high) - max(middle - reach, low), np.float32(0))


@kernel
def _regions(balls: Floats, runs: Floats, radius: float, reach: float, margin: float, out: np.ndarray) -> None:
    """1 in the first ball's shadow alone, 2 where another package's rim blurs into that, 0 well outside, else -1."""
    half = out.shape[1] // 2
    for view in range(len(runs)):
        u, v = runs[view, 0], runs[view, 1]
        squares, image = u * u + v * v, out[view]
        image[:] = 0
        for ball in range(len(balls)):
            size = balls[ball, 3]
            x0, y0 = balls[ball, 0] - u * balls[ball, 2] + half, balls[ball, 1] - v * balls[ball, 2] + half
            inner, outer = (size * radius) ** 2, (size * (radius + margin)) ** 2
            blurred = (size * (radius + 1.5 * margin)) ** 2
            span = math.sqrt(blurred * (1 + squares))
            for j in range(max(math.ceil(y0 - span), 0), min(math.floor(y0 + span) + 1, out.shape[1])):
                for i in range(max(math.ceil(x0 - span), 0), min(math.floor(x0 + span) + 1, out.shape[2])):
                    x, y = i - x0, j - y0
                    z = min(max(-(x * u + y * v) / (1 + squares), -reach * size), reach * size)
                    apart = (x + u * z) ** 2 + (y + v * z) ** 2 + z * z
                    if ball == 0 and apart < outer:
                        image[j, i] = 1
                    elif ball and (apart < inner or (apart < outer and image[j, i] == 0)):
                        image[j, i] = -1
                    elif apart < blurred and image[j, i] == 1 and abs(balls[ball, 2]) > size:
                        image[j, i] = 2
