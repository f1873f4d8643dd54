"""From the nominal plate to the part's faces: coarse to fine, and the finest relief block by block."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from laminoscan._core.arrays import Float32s, Floats
from laminoscan._core.sampling import evenly_spaced
from laminoscan.geometry import Grid, View
from laminoscan.geometry.faces import Faces
from laminoscan.registration.faces.fit import USUAL_BEND, Free, Linearised, Model, Nominal, improved
from laminoscan.registration.faces.focus import flaw_weights, in_focus, left_shares, suspects
from laminoscan.registration.faces.plateaus import plateaus
from laminoscan.registration.faces.rays import LONGEST_RUN, Binned, Image

_BLOCK_PITCHES, _SEAM_PITCHES = 110, 4  # a block's core, and half the width over which two are blended
_MOST_STEPS, _SETTLED = 8, 0.005  # the move in one step, over the wall
_USUAL, _BETTER = 0.07, 0.985  # a wall that is further off the nominal must leave this share of the misfit
_SPARE_PITCHES = 3  # around the maps
_VALLEY_DEPTHS, _WHOLE_WALL = (0.15, 0.05), 0.9  # of the wall: a gap between ribs, its outline, and what it leaves
_MOST_CARVINGS, _FLANK_PITCHES = 2, 1.25
_FEW_RAYS = 150_000  # a step then takes a few hundredths of a second
_MISFIT_SHARE = 0.1  # of a ray's length, or of the wall's if that is longer
_MISFIT_PITCHES = 3  # a side of the patches in which that counts; a steep flank misfits by a pitch on both sides


class _FlawTest(NamedTuple):
    """What makes a suspect a flaw."""

    pitches: float  # of material that its rays lack or have too much of
    left_share: float  # of its shadow's energy, after the faces were fitted to it
    steps: int  # of that fit
    iterations: int


# The first test sees each shadow whole, so the depth of its focus is sure. Later ones also see what is left of pits.
_FIRST, _LATER = _FlawTest(0.08, 0.03, 2, 12), _FlawTest(0.4, 0.3, 1, 6)


class Found(NamedTuple):
    model: Model
    in_focus: tuple[bool, bool]  # whether the depths of the bottom and the top were measured


class Refined(NamedTuple):
    faces: Faces
    flaws: Floats  # as `suspects` gives them
    misfit_share: float  # of the rays


@dataclass(frozen=True, eq=False)
class Search:
    grid: Grid
    nominal: Nominal
    drift: Free  # NOTHING if the tube's drift is not to be corrected
    on_step: Callable[[], None]

    def whole(self, levels: list[Binned]) -> Found:
        """The part's place, scale and broad relief, from ever finer levels.

        Any detail draws a face towards its own depth, also that of a flaw. So the place and the scale that the fit
        asks for stand only if the faces prove to be in focus. If not, it is repeated with the recipe's.
        """
        start = self._start(levels[0])
        model = self._fitted(start, levels, Free.PLACE | Free.SCALE)
        if all(seen := self._in_focus(model, levels[-1])):
            thinnest_mm = min(each.wall_mm for each in plateaus(model.faces, self.grid))
            if abs(thinnest_mm / self.nominal.across_mm - 1) < _USUAL:
                return Found(model, seen)
            # A thin sheet through the middle of the relief is nearly in focus too. So it must beat the nominal wall.
            rival = self._fitted(start, levels, Free.PLACE)
            if mean_misfit(model, levels[-1]) < _BETTER * mean_misfit(rival, levels[-1]):
                return Found(model, seen)
            model, seen = rival, self._in_focus(rival, levels[-1])
        start = replace(start, level=self._level_of_wall(model, seen))
        if any(seen):
            model = self._fitted(start, levels, Free.PLACE)
            if any(seen := self._in_focus(model, levels[-1])):
                return Found(model, (seen[0] and not seen[1], seen[1]))
        return Found(self._fitted(start, levels, Free.NOTHING), (False, False))

    def with_spots(self, found: Found, rays: Binned) -> tuple[Model, Floats]:
        """With the pits and grooves that `whole` was not shown; and the flaws, as `suspects` gives them."""
        at, sound, flaws = self._relief(found.model, rays, np.empty((0, 5)), _FIRST)
        # The scale stays as `whole` found it: a pore under a face would draw that face in, and thin the whole wall.
        free = Free.POSE | Free.CURVE | self.drift | (Free.PLACE if any(found.in_focus) else Free.NOTHING)
        model = at.model
        for step in range(2):
            self.on_step()
            at = Linearised(model, rays) if step else at
            model = improved(at, at.weights(convex=False) * sound, replace(self.nominal, level=model.level), free, 10)
        return model, flaws

    def refined(self, model: Model, flaws: Floats, images: list[Image], pitch_mm: float) -> Refined:
        """The relief at this pitch, with all else held."""
        views = [image.view for image in images]
        faces = self._laid_out(model.faces, self.grid, views, pitch_mm)
        changes, misfits, found = np.zeros((2, *faces.top_mm.shape), np.float32), [], [flaws]
        cuts = (
            _cuts(*each, pitch_mm) for each in zip(faces.axes_mm(), self.grid.low_mm, self.grid.high_mm, strict=False)
        )
        for (left, right, along_x), (near, far, along_y) in product(*cuts):
            centre_mm = (left + right) / 2, (near + far) / 2, self.grid.centre_mm[2]
            block = Grid((1, 1, 1), (right - left, far - near, self.grid.size_mm[2]), centre_mm)
            rays = Binned.of([image.cropped(block, pitch_mm) for image in images], block, pitch_mm)
            if not rays.values.size:
                continue
            window = _window(faces, self._reach_mm(faces, block, views), pitch_mm)
            before = replace(model, faces=faces.part(*window))
            near = (np.abs(flaws[:, :2] - centre_mm[:2]) < block.size_mm[:2] / 2 + block.size_mm[2] * LONGEST_RUN).all(
                1
            )
            at, sound, confirmed = self._relief(before, rays, flaws[near], _LATER)
            own = improved(at, at.weights(convex=True) * sound, self.nominal, Free.NOTHING, _LATER.iterations)
            found.append(confirmed)
            misfits.append(_misfits(at))
            share = along_y[window[0], None] * along_x[window[1]]
            changes[0][window] += share * (own.faces.bottom_mm - before.faces.bottom_mm)
            changes[1][window] += share * (own.faces.top_mm - before.faces.top_mm)
        bottom, top = faces.bottom_mm + changes[0], faces.top_mm + changes[1]
        unfit, count = np.sum([(0, 0), *misfits], axis=0)
        return Refined(
            replace(faces, bottom_mm=bottom, top_mm=np.maximum(top, bottom)),
            np.vstack(found),
            float(unfit / max(count, 1)),
        )

    def _relief(
        self, model: Model, rays: Binned, flaws: Floats, test: _FlawTest
    ) -> tuple[Linearised, Float32s, Floats]:
        """The faces are first let take up all but the known flaws. If new ones outlast that, it is done without them.

        Gives the rays' residuals then, their weights for the flaws, and the new flaws.
        """

        def fitted(weigh: Callable[[Linearised], Float32s]) -> Linearised:
            at = first
            for _ in range(test.steps):
                self.on_step()
                at = Linearised(improved(at, weigh(at) * sound, self.nominal, Free.NOTHING, test.iterations), rays)
            return at

        first = Linearised(model, rays)
        sound = flaw_weights(first, flaws)
        at = fitted(lambda at: at.noise**-2)
        for _ in range(_MOST_CARVINGS * (test is _FIRST)):
            if not (carved := _with_valleys(first.model.faces, at.model.faces, self.nominal.wall_mm)):
                break
            first = Linearised(replace(model, faces=carved), rays)
            at = fitted(lambda at: at.noise**-2)
        new = suspects(first, sound, test.pitches * rays.pitch_mm)
        new = new[~_lie_on_flanks(first.model.faces, at.model.faces, new)]
        shares = left_shares(new, first, at) if len(new) else np.empty(0)
        # The faces can take up most of a large pore, too. In a rib, its crater would not even count as wall loss.
        for index in np.flatnonzero((shares > test.left_share / 4) & (shares < 2 * test.left_share) & (test is _FIRST)):
            if _is_crater_in_rib(first.model.faces, at.model.faces, new[index], self.nominal.wall_mm):
                shares[index] = 1
        if len(new := new[shares > test.left_share]):
            sound = np.minimum(sound, flaw_weights(first, new))
            at = fitted(lambda at: at.weights(convex=True))
        return at, sound, new

    def _start(self, rays: Binned) -> Model:
        """The nominal plate. Ribs and caps only add to what the rays read, so its level is among the lower ones."""
        faces = self.nominal.plate(self.grid)
        chords_mm = np.concatenate([faces.crossings(*each)[0] for each in zip(rays.views, rays.wanted, strict=True)])
        length_mm, per_mm = float(np.median(chords_mm)), rays.values / chords_mm
        level = float(np.quantile(per_mm[per_mm >= np.quantile(per_mm, 0.98) / 10], 0.3)) * length_mm
        return Model(faces, length_mm, level, USUAL_BEND, np.zeros(len(rays.views)))

    def _fitted(self, model: Model, levels: list[Binned], asked: Free) -> Model:
        """Each unknown is freed only once the relief is too near the truth for it to make up for that."""
        level = model.level
        for depth, rays in enumerate(levels):
            model = replace(model, faces=self._laid_out(model.faces, self.grid, levels[0].views, rays.pitch_mm))
            finer = len(levels) - 1 - depth
            for step in range(4 if finer == 1 else 3 if finer else _MOST_STEPS):
                self.on_step()
                free = asked & Free.PLACE | Free.POSE | (Free.CURVE if step and not finer else Free.NOTHING)
                if finer == 0 or (finer == 1 and step > 1):
                    free |= asked | self.drift
                at = Linearised(model, rays)
                weights = at.weights(convex=finer > 1 or step == 0)
                iterations = int(np.clip(20 * (_FEW_RAYS / 4 / len(weights)) ** 0.5, 10, 30))
                model = improved(at, weights, replace(self.nominal, level=level), free, iterations)
                if Free.SCALE not in asked and step:
                    model = self._with_nominal_wall(model, Free.PLACE in asked)
                if finer == 0 and step and self._moved_mm(at.model, model) < _SETTLED * self.nominal.wall_mm:
                    break
        return model

    def _moved_mm(self, before: Model, after: Model) -> float:
        """The larger of the two faces' mean moves in the volume."""
        x, y, _ = self.grid.coarsened(16).axes_mm()
        moves = np.subtract(after.faces.heights_mm(x, y[:, None]), before.faces.heights_mm(x, y[:, None]))
        return float(np.abs(moves.mean(axis=(1, 2))).max())

    def _in_focus(self, model: Model, rays: Binned) -> tuple[bool, bool]:
        at = Linearised(model, rays)
        return in_focus(at, 0), in_focus(at, 1)

    def _level_of_wall(self, model: Model, seen: tuple[bool, bool]) -> float:
        """The wall is the widest plateau; or the one whose measured face lies nearest to where the recipe has it."""
        found, plate = plateaus(model.faces, self.grid), self._nominal_faces_mm
        wall = min(found, key=lambda each: float(np.abs(np.subtract(each.faces_mm, plate)) @ seen))
        chord_mm = wall.wall_mm / self.nominal.across_mm * model.length_mm
        return float(model.readings(np.array([chord_mm], np.float32))[0][0])

    def _with_nominal_wall(self, model: Model, keeps_place: bool) -> Model:
        """Scaled so that the nearest plateau is as thick as the nominal wall. The rays read much the same."""
        wall = min(plateaus(model.faces, self.grid), key=lambda each: abs(each.wall_mm - self.nominal.across_mm))
        scale = float(np.clip(self.nominal.across_mm / wall.wall_mm, 0.5, 2))
        lift_mm = 0.0 if keeps_place else float(np.mean(self._nominal_faces_mm) - np.mean(wall.faces_mm))
        bottom, top = model.faces.bottom_mm, model.faces.top_mm
        middle, half = (top + bottom) / np.float32(2) + np.float32(lift_mm), (top - bottom) * np.float32(scale / 2)
        faces = replace(model.faces, bottom_mm=middle - half, top_mm=middle + half)
        return replace(model, faces=faces, length_mm=model.length_mm * scale)

    @property
    def _nominal_faces_mm(self) -> Float32s:
        x, y, _ = np.array(self.grid.centre_mm)[:, None]
        return np.concatenate(self.nominal.plate(self.grid).heights_mm(x, y))

    def _laid_out(self, faces: Faces, grid: Grid, views: list[View], pitch_mm: float) -> Faces:
        """On maps of this pitch."""
        low, high = self._reach_mm(faces, grid, views)
        counts = np.ceil((high - low) / pitch_mm).astype(int) + 1 + 2 * _SPARE_PITCHES
        x, y = (
            middle + pitch_mm * (np.arange(n) - (n - 1) / 2) for middle, n in zip((low + high) / 2, counts, strict=True)
        )
        return Faces(*faces.heights_mm(x, y[:, None]), (float(x[0]), float(y[0])), pitch_mm)

    def _reach_mm(self, faces: Faces, grid: Grid, views: list[View]) -> Floats:
        """The least and the greatest (x, y) at which the rays through a grid meet the faces."""
        x, y, _ = grid.corners_mm.T
        bottom, top = faces.heights_mm(x, y)
        depth_mm = max(top.max() - grid.low_mm[2], grid.high_mm[2] - bottom.min(), 0.9 * grid.size_mm[2])
        ways = grid.corners_mm - np.array([view.source for view in views])[:, None]
        runs = np.minimum(np.abs(ways[..., :2]) / np.maximum(np.abs(ways[..., 2:]), 1e-9), LONGEST_RUN).max((0, 1))
        return np.array([grid.low_mm[:2] - runs * depth_mm, grid.high_mm[:2] + runs * depth_mm])


def _with_valleys(before: Faces, after: Faces, wall_mm: float) -> Faces | None:
    """`before`, with the gaps between ribs that `after` has. None if it has none.

    Such a gap's shadow is as narrow as a flaw's. But it is deep, opens to the side, and leaves the wall whole.
    """
    full_mm, left_mm = (each.top_mm - each.bottom_mm for each in (before, after))
    whole = left_mm > _WHOLE_WALL * wall_mm
    if not (whole & (full_mm - left_mm > _VALLEY_DEPTHS[0] * wall_mm)).any():
        return None
    from skimage.morphology import reconstruction

    flooded = np.pad(np.full_like(left_mm[1:-1, 1:-1], left_mm.max()), 1, constant_values=left_mm.min())
    depths = (full_mm - reconstruction(np.maximum(flooded, left_mm), left_mm, "erosion")) / wall_mm * whole
    valleys = ndimage.binary_propagation(depths > _VALLEY_DEPTHS[0], mask=depths > _VALLEY_DEPTHS[1])
    if not valleys.any():
        return None
    valleys = ndimage.maximum_filter(valleys, 5)
    bottom, top = np.where(valleys, (after.bottom_mm, after.top_mm), (before.bottom_mm, before.top_mm))
    return replace(before, bottom_mm=bottom, top_mm=top)


def _lie_on_flanks(before: Faces, after: Faces, points: Floats) -> NDArray[np.bool_]:
    """A flank that is too steep for this pitch leaves a shadow, which would keep finer pitches from drawing it.

    Such a shadow is no deeper than the flank is wide, and a large pore's beside it is.
    """
    around = np.linspace(-_FLANK_PITCHES, _FLANK_PITCHES, 5) * before.pitch_mm
    x, y, z = points[:, :3].T
    places, outwards = (x[:, None, None] + around, y[:, None, None] + around[:, None]), np.array([[-1], [1]])
    # Each is (face, suspect, place). A pore's crater is steep too, but only `after`.
    drawn, fitted = (
        np.reshape(each.heights_mm(*places), (2, len(z), around.size**2)) * outwards[..., None]
        for each in (before, after)
    )
    is_steep = np.ptp(drawn, axis=2) > _FLANK_PITCHES * before.pitch_mm
    is_outer = z * outwards > fitted.min(axis=2) - before.pitch_mm / 2
    return np.asarray((is_steep & is_outer).any(axis=0) & (points[:, 4] < _FLANK_PITCHES * before.pitch_mm))


def _is_crater_in_rib(before: Faces, after: Faces, suspect: Floats, wall_mm: float) -> bool:
    """Whether the part is thick at the suspect, and what the faces took up there is under twice as long as wide."""
    full_mm = before.top_mm - before.bottom_mm
    taken_mm = suspect[3] * (after.top_mm - after.bottom_mm - full_mm)
    place = tuple(np.rint((suspect[:2] - before.first_mm) / before.pitch_mm).astype(int)[::-1])
    if taken_mm[place] <= 0 or full_mm[place] < (2 - _WHOLE_WALL) * wall_mm:
        return False
    labels, _ = ndimage.label(taken_mm >= taken_mm[place] / 2)
    across, along = np.linalg.eigvalsh(np.cov(np.nonzero(labels == labels[place]), bias=True) + np.eye(2) / 12)
    return bool(along < 4 * across)


def _cuts(places_mm: Floats, low_mm: float, high_mm: float, pitch_mm: float) -> list[tuple[float, float, Float32s]]:
    """Along one axis: where each block begins and ends, and its share in each of the maps' points."""
    seams = np.linspace(low_mm, high_mm, math.ceil((high_mm - low_mm) / pitch_mm / _BLOCK_PITCHES) + 1)
    seam_mm = _SEAM_PITCHES * pitch_mm
    beyond = ((places_mm - seams[:, None]) / (2 * seam_mm) + 0.5).clip(0, 1).astype(np.float32)
    beyond[0], beyond[-1] = 1, 0
    lows, highs = np.maximum(seams[:-1] - seam_mm, low_mm), np.minimum(seams[1:] + seam_mm, high_mm)
    return list(zip(lows.tolist(), highs.tolist(), beyond[:-1] - beyond[1:], strict=True))


def _window(faces: Faces, reach_mm: Floats, pitch_mm: float) -> tuple[slice, slice]:
    (left, near), (right, far) = np.rint((reach_mm - faces.first_mm) / pitch_mm).astype(int).tolist()
    spare = _SPARE_PITCHES
    return slice(max(near - spare, 0), far + spare + 1), slice(max(left - spare, 0), right + spare + 1)


def mean_misfit(model: Model, rays: Binned) -> float:
    return float(np.abs(Linearised(model, rays).residuals).mean())


def _misfits(at: Linearised) -> tuple[int, int]:
    """How many patches of rays the faces are far from explaining, and how many there are."""
    shares = at.residuals / at.per_mm / np.maximum(at.chords_mm, np.float32(at.model.length_mm))
    chance = 4 * float(np.median(at.noise[::50] / at.per_mm[::50])) / at.model.length_mm / _MISFIT_PITCHES
    patches = [np.zeros(0, np.float32)]
    for view in evenly_spaced(len(at.rays.views), 12):
        image = at.rays.image(shares, view)
        rows, columns = (count // _MISFIT_PITCHES for count in image.shape)
        cells = image[: rows * _MISFIT_PITCHES, : columns * _MISFIT_PITCHES]
        patches.append(cells.reshape(rows, _MISFIT_PITCHES, columns, _MISFIT_PITCHES).mean(axis=(1, 3)).ravel())
    means = np.abs(np.concatenate(patches))
    return int(np.count_nonzero(means > max(_MISFIT_SHARE, chance))), int(np.isfinite(means).sum())
