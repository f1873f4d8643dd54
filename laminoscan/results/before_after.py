"""Two results of one part, as before and after a repair: which indications went, came or changed."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Annotated, Literal

import numpy as np
from pydantic import AfterValidator, AwareDatetime, Field

from laminoscan._core.arrays import Floats, Triple
from laminoscan.findings import Finding, Indication, Kind
from laminoscan.io.slices import Cut, SlicePlane, Slices, nearest_voxel, widest_plane
from laminoscan.results.pictures import Window, cut_picture
from laminoscan.results.report import Report, checked_png
from laminoscan.results.units import LengthUnit

State = Literal["new", "larger", "smaller", "unchanged", "gone", "not seen before", "not seen again"]
_STATES: tuple[State, ...] = ("new", "larger", "not seen before", "not seen again", "unchanged", "smaller", "gone")
_MOST_VOTERS, _FEWEST_VOTES = 40, 3
_MOST_CHANGES, _MOST_PICTURED, _PIXELS = 2000, 12, 160
_REACH_VOXELS = (3, 3, 6)  # by which one flaw's centre may differ between scans; depth is the least sure


class Sighting(Finding):
    id: int
    size_mm: float = Field(gt=0)
    uncertainty_mm: float

    def text(self, unit: LengthUnit) -> str:
        return f"#{self.id}: {unit.number(self.size_mm)} ± {unit.above_zero(self.uncertainty_mm)}"


class Earlier(Finding):
    """The earlier volume at a change, kept so that the report needs no other result."""

    png: Annotated[str, AfterValidator(checked_png)]  # in Base64
    box: tuple[float, float, float, float]
    window: Window


class Change(Finding):
    state: State
    kind: Kind
    centre_mm: Triple  # in the later result
    before: Sighting | None
    after: Sighting | None
    earlier: Earlier | None = None

    def cut(self, slices: Slices, plane: SlicePlane, shift_mm: Triple = (0, 0, 0), voxel_mm: float = 0) -> Cut:
        """`shift_mm` leads from these `slices` to the later ones, whose voxel is `voxel_mm`."""
        size_mm = max((each.size_mm for each in (self.before, self.after) if each), default=0)
        side_mm, at_mm = (
            max(3 * size_mm, 28 * (voxel_mm or slices.grid.voxel_mm[0])),
            np.subtract(self.centre_mm, shift_mm),
        )
        index, middle_mm = nearest_voxel(slices.grid, at_mm)[2 - plane.normal], (at_mm[plane.across], at_mm[plane.up])
        return Cut(plane, index, middle_mm, side_mm / _PIXELS, (_PIXELS, _PIXELS))


class Comparison(Finding):
    """With an earlier result."""

    report_id: str
    scan: str
    created: AwareDatetime
    verdict: str
    shift_mm: Triple  # from a place in the earlier result to the same in this one
    changes: tuple[Change, ...]  # gravest first

    @property
    def summary(self) -> str:
        counts = Counter(each.state for each in self.changes)
        return ", ".join(f"{count} {state}" for state, count in counts.items()) or "neither has an indication"

    def table(self, unit: LengthUnit) -> list[tuple[str, ...]]:
        """Its first row holds the headings."""
        rows = [
            (
                *(each.state, each.kind, ", ".join(map(unit.number, each.centre_mm))),
                *(seen.text(unit) if seen else "" for seen in (each.before, each.after)),
            )
            for each in self.changes
        ]
        return [("Change", "Kind", *(f"{name} ({unit.symbol})" for name in ("Centre", "Before", "After"))), *rows]


def compare(before: Report, after: Report, shift_mm: Triple | None = None) -> Comparison:
    """The part may lie shifted, but not turned. Without `shift_mm`, three or more indications that agree tell it."""
    from scipy.optimize import linear_sum_assignment

    old, new = before.defects[:_MOST_CHANGES], after.defects[:_MOST_CHANGES]
    least_mm = np.maximum(before.grid.voxel_mm, after.grid.voxel_mm) * _REACH_VOXELS
    shift = np.array(shift_mm or _agreed_shift(old[:_MOST_VOTERS], new[:_MOST_VOTERS], least_mm), float)
    extents_mm = np.maximum(_triples(old, "extent_mm")[:, None], _triples(new, "extent_mm"))
    apart = (abs(_steps_mm(old, new) - shift) / np.maximum(extents_mm / 2, least_mm)).max(2)
    apart = np.where(_alike(old, new) & (apart <= 1), apart, 1e6)
    pairs = {row: column for row, column in zip(*linear_sum_assignment(apart), strict=True) if apart[row, column] <= 1}
    changes = [_change(each, new[pairs[row]] if row in pairs else None, shift, after) for row, each in enumerate(old)]
    changes += [_change(None, new[column], shift, before) for column in sorted({*range(len(new))} - {*pairs.values()})]
    return Comparison(
        report_id=before.id,
        scan=before.scan.name,
        created=before.created,
        verdict=before.verdict_word,
        shift_mm=shift.tolist(),
        changes=sorted(changes, key=lambda each: _STATES.index(each.state))[:_MOST_CHANGES],
    )


def with_pictures(comparison: Comparison, before: Slices, after: Report) -> Comparison:
    grid, changes = after.grid.grid(), list(comparison.changes)
    for index in sorted(range(len(changes)), key=lambda at: changes[at].state == "unchanged")[:_MOST_PICTURED]:
        cut = changes[index].cut(before, widest_plane(grid), comparison.shift_mm, grid.voxel_mm[0])
        picture = cut_picture(before, cut, window_of(before, cut, after))
        earlier = Earlier(png=picture.png.partition(",")[2], box=picture.box, window=picture.window)
        changes[index] = changes[index].model_copy(update={"earlier": earlier})
    return comparison.model_copy(update={"changes": tuple(changes)})


def window_of(slices: Slices, cut: Cut, report: Report) -> Window:
    values = slices.picture(cut)
    return 0.0, max(1.5 * report.attenuation_per_mm, float(values[np.isfinite(values)].max(initial=0)), 1e-9)


def _change(before: Indication | None, after: Indication | None, shift_mm: Floats, other: Report) -> Change:
    """What only one result lists is new or gone only if the `other` could have shown it."""
    found = after or before
    assert found
    centre_mm, state = np.add(found.centre_mm, 0 if after else shift_mm), _STATES[0]
    if before and after:
        growth_mm = after.size_mm - before.size_mm
        is_alike = abs(growth_mm) <= math.hypot(before.size_uncertainty_mm, after.size_uncertainty_mm)
        state = "unchanged" if is_alike else "larger" if growth_mm > 0 else "smaller"
    else:
        grid, least_mm = other.grid.grid(), (other.recipe.get("detection") or {}).get("min_diameter_mm", 0)
        is_inside = (abs(centre_mm - (shift_mm if after else 0) - grid.centre_mm) <= grid.size_mm / 2).all()
        shows = is_inside and other.evaluable and max(other.smallest_visible_mm or math.inf, least_mm) <= found.size_mm
        state = ("new" if shows else "not seen before") if after else "gone" if shows else "not seen again"
    old, new = (
        each and Sighting(id=each.id, size_mm=max(each.size_mm, 1e-9), uncertainty_mm=each.size_uncertainty_mm)
        for each in (before, after)
    )
    return Change(state=state, kind=found.kind, centre_mm=centre_mm.tolist(), before=old, after=new)


def _agreed_shift(old: Sequence[Indication], new: Sequence[Indication], reach_mm: Floats) -> Floats:
    """In a grid of balls many shifts find some agreement, so one must find more than no shift does."""
    sizes = np.divide.outer(*([max(each.size_mm, 1e-9) for each in found] for found in (old, new)))
    steps_mm = _steps_mm(old, new)[_alike(old, new) & (abs(np.log(sizes)) < math.log(1.3))]
    votes = (abs(steps_mm - np.vstack([np.zeros(3), steps_mm])[:, None]) <= reach_mm).all(2)
    counts = votes.sum(1)
    is_agreed = counts.max() >= max(_FEWEST_VOTES, min(len(old), len(new)) / 3) and counts.max() > counts[0]
    return np.median(steps_mm[votes[counts.argmax()]], axis=0) if is_agreed else np.zeros(3)


def _steps_mm(old: Sequence[Indication], new: Sequence[Indication]) -> Floats:
    return _triples(new, "centre_mm") - _triples(old, "centre_mm")[:, None]


def _alike(old: Sequence[Indication], new: Sequence[Indication]) -> np.ndarray:
    return np.array([each.kind for each in old], str)[:, None] == np.array([each.kind for each in new], str)


def _triples(indications: Sequence[Indication], key: str) -> Floats:
    return np.reshape([getattr(each, key) for each in indications], (-1, 3)).astype(float)
