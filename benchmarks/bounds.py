"""How often each stated 95 % bound holds, also with one flat and at low dose: `python -m benchmarks.bounds`.

It fails if one holds for under 90 % of the measures. Scans that are not evaluable are left out: nothing rests on them.
"""

import argparse
import math
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from benchmarks import boards
from benchmarks.accidents import markdown
from benchmarks.families import FLAWS, Workpiece, add_pores
from benchmarks.workpieces import lies_at, scanned, workpiece_of
from laminoscan._core.arrays import Floats
from laminoscan.acceptance.envelopes import Interval, give_or_take
from laminoscan.acceptance.rules import Candidate, band_of
from laminoscan.errors import InputError
from laminoscan.findings import NOT_EVALUABLE, Indication, Joint
from laminoscan.geometry import Grid
from laminoscan.geometry.faces import Faces
from laminoscan.pipeline.prepare import open_corrected
from laminoscan.pipeline.run import inspect_opened
from laminoscan.recipe import LoadedRecipe, load_recipe
from laminoscan.results.report import Report
from laminoscan.simulation.assembly import assemble
from laminoscan.simulation.grains import Flaw
from laminoscan.simulation.settings import read_part
from laminoscan.simulation.simulate import read_truth, simulate
from laminoscan.simulation.solids import Body

LEAST_HELD = 0.9
_POROUS, _SKIN_VOXELS = ("pore", "porosity", "shrinkage"), 2
CONDITIONS = {
    "usual": lambda exposure: exposure,
    "one flat": lambda exposure: exposure | {"flats": 1},
    "a quarter of the dose": lambda exposure: exposure | {"photons": exposure["photons"] / 4},
}
_MEASURES = {  # by the true flaw's kind: what it is listed as, and what is measured of it
    "pore": ("pore", "diameter_mm"),
    "inclusion": ("inclusion", "diameter_mm"),
    "crack": ("crack", "length_mm", "height_mm"),
    "lack-of-fusion": ("crack", "length_mm", "height_mm"),
}


class Reading(NamedTuple):
    measure: str
    true: float
    stated: Interval
    unit: float = 1.0  # of the errors in the table

    @property
    def holds(self) -> bool:
        return self.stated.low <= self.true <= self.stated.high


def _inspected(loaded: LoadedRecipe, scan: Path) -> Report | None:
    try:
        report = inspect_opened(loaded, open_corrected(loaded, scan))[1]
    except InputError:
        return None
    return None if report.verdict_word == NOT_EVALUABLE else report


def _reading(words: str, item: Indication | Joint, measure: str, true: float, grid: Grid) -> Iterator[Reading]:
    if stated := band_of(Candidate(item, grid=grid), measure):
        is_length = measure.endswith("_mm")
        yield Reading(f"{words}, {'%' if is_length else 'points'}", true, stated, true / 100 if is_length else 1)


def of_workpiece(name: str, seed: int, condition: str, folder: Path) -> Iterator[Reading]:
    piece, scan_seed = workpiece_of(name, seed), seed * 1000 + int(name.rpartition("-")[2])
    if piece.flaw in ("pore", "inclusion", "pit"):  # the others leave no room
        add_pores(piece, 3, np.random.default_rng(scan_seed))
    piece.exposure = CONDITIONS[condition](piece.exposure)
    loaded, scan = scanned(piece, scan_seed, folder)
    if (report := _inspected(loaded, scan)) is None:
        return
    truth, voxel_mm = read_truth(scan)["defects"], piece.voxel_mm
    for flaw in (each for each in truth if each["kind"] in _MEASURES):
        kind, *measures = _MEASURES[flaw["kind"]]
        there = [each for each in report.defects if each.kind == kind and lies_at(each, flaw, report)]
        if not there or not (found := _the_one(there, flaw, truth)):
            continue  # a miss, which the POD counts
        for measure in measures:
            words = f"{measure.removesuffix('_mm')} of {'an' if kind == 'inclusion' else 'a'} {kind}"
            yield from _reading(words, found, measure, flaw[measure], loaded.grid)
        if kind != "crack" and found.centre_uncertainty_mm:
            for true_mm, at_mm, bound_mm in zip(
                flaw["centre_mm"], found.centre_mm, found.centre_uncertainty_mm, strict=True
            ):
                stated = Interval(at_mm - bound_mm, at_mm, at_mm + bound_mm)
                yield Reading("place along an axis, voxels", true_mm, stated, voxel_mm)
    yield from _of_the_wall(piece, report, loaded, scan_seed, folder)


def _the_one(there: Sequence[Indication], flaw: dict, truth: Sequence[dict]) -> Indication | None:
    """A crack's longest piece, or the nearest other indication if it is no neighbour's."""
    if there[0].kind == "crack":
        return max(there, key=lambda each: each.size_mm)
    nearest = min(there, key=lambda each: math.dist(each.centre_mm, flaw["centre_mm"]))
    return nearest if min(truth, key=lambda each: math.dist(nearest.centre_mm, each["centre_mm"])) is flaw else None


def _of_the_wall(piece: Workpiece, report: Report, loaded: LoadedRecipe, seed: int, folder: Path) -> Iterator[Reading]:
    """Its thickness and its porosity, from the bodies that the simulator drew with this seed.

    A cavity within the tolerance of a measured face may count as a pore or as lost wall, so either reading is true.
    """
    grid, random = loaded.grid, np.random.default_rng(seed).spawn(1)[0]
    (wall, *flaws), _ = assemble(read_part(folder / "part.toml"), random, loaded.geometry)
    x, y, _ = grid.axes_mm()
    true = Faces(*np.float32(wall.surfaces.faces_mm(*np.broadcast_arrays(x, y[:, None]))), (x[0], y[0]), piece.voxel_mm)
    pores_mm, skin_pores_mm, skin_mm = np.zeros((3, len(y), len(x)))
    for flaw in (each for each in flaws if each.defect != "inclusion"):
        heights_mm, ligament_mm = _cavity(flaw, true, grid)
        is_pore, in_skin = flaw.defect in _POROUS, bool(report.wall) and ligament_mm < _SKIN_VOXELS * piece.voxel_mm
        pores_mm += heights_mm * is_pore
        skin_mm += heights_mm * in_skin
        skin_pores_mm += heights_mm * (is_pore and in_skin)
    if found := report.wall:
        walls_mm, unit_mm = true.wall_mm(grid), piece.thickness_mm / 100
        least = give_or_take(found.least_mm, found.least_uncertainty_mm)
        greatest = give_or_take(found.greatest_mm, found.greatest_uncertainty_mm)
        least_mm = np.clip(least.value, (walls_mm - skin_mm).min(), walls_mm.min())
        yield Reading("thinnest wall, % of nominal", float(least_mm), least, unit_mm)
        yield Reading("thickest wall, % of nominal", float(walls_mm.max()), greatest, unit_mm)
    if found := report.porosity:
        ends = 100 * np.array([(pores_mm - skin_pores_mm).sum(), pores_mm.sum()]) / true.thickness_mm(grid).sum()
        stated = give_or_take(found.percent, found.uncertainty_percent)
        yield Reading("porosity, points", float(np.clip(found.percent, *ends)), stated)


def _cavity(flaw: Body, faces: Faces, grid: Grid) -> tuple[Floats, float]:
    """Its height in each of the volume's columns, and the least material between it and a face."""
    if isinstance(flaw, Flaw):
        points_mm, volumes_mm3 = flaw.grains.points_mm, flaw.grains.volumes_mm3
    else:  # a sphere
        cube = (np.indices((40,) * 3).reshape(3, -1).T - 19.5) / 40
        points_mm = cube[np.linalg.norm(cube, axis=1) < 0.5] * flaw.solid.size_mm + flaw.solid.centre_mm
        volumes_mm3 = np.full(len(points_mm), math.prod(flaw.solid.size_mm) / 40**3)
    x, y, z = points_mm.T
    bottom, top = faces.heights_mm(x, y)
    depths_mm, sides_mm = np.minimum(z - bottom, top - z), np.transpose([grid.low_mm, grid.high_mm])[1::-1]
    held_mm3 = np.histogram2d(y, x, grid.shape[1:], sides_mm, weights=volumes_mm3 * (depths_mm > 0))[0]
    return held_mm3 / math.prod(grid.voxel_mm[:2]), float(depths_mm.min())


def of_board(name: str, seed: int, condition: str, folder: Path) -> Iterator[Reading]:
    boards.write_case(name, seed, folder, CONDITIONS[condition])
    loaded = load_recipe(folder / "recipe.toml")
    scan = simulate(folder / "part.toml", loaded.geometry, folder / "scan", seed * 1000 + int(name.split("-")[1]))
    if (report := _inspected(loaded, scan)) is None:
        return
    for true in read_truth(scan)["joints"]:
        near = (each for each in report.joints if np.abs(np.subtract(each.centre_mm, true["centre_mm"])).max() < 0.2)
        joint = next((each for each in report.joints if each.name == true["name"]), None) or next(near, None)
        if not joint or true["fault"]:
            continue
        if joint.has_void_share and true.get("void_percent"):
            yield from _reading(
                f"void share of a {joint.type}", joint, "void_percent", true["void_percent"], loaded.grid
            )
        if joint.fill_percent is not None:
            yield from _reading("fill of a through-hole", joint, "fill_percent", true["fill_percent"], loaded.grid)
        if joint.type == "ball":
            yield from _reading("diameter of a ball", joint, "diameter_mm", true["diameter_mm"], loaded.grid)


def table(readings: dict[str, dict[str, list[Reading]]]) -> list[str]:
    """From the readings by measure and condition. The error and the bound are those of the first condition."""
    rows = [["measure", "95 % of errors within", "usual bound", *(f"held: {each}" for each in CONDITIONS)]]
    for measure, own in sorted(readings.items()):
        first = next(iter(own.values()))
        error = np.quantile([abs(each.stated.value - each.true) / each.unit for each in first], 0.95)
        bound = np.median([(each.stated.high - each.stated.value) / each.unit for each in first])
        held = [f"{100 * _held(own[each]):.0f} % of {len(own[each])}" if each in own else "" for each in CONDITIONS]
        rows.append([measure, f"{error:.2g}", f"{bound:.2g}", *held])
    return markdown(rows)


def _held(readings: Sequence[Reading]) -> float:
    return sum(each.holds for each in readings) / len(readings)


def failures(readings: dict[str, dict[str, list[Reading]]]) -> Iterator[str]:
    for measure, own in sorted(readings.items()):
        for condition, some in own.items():
            if _held(some) < LEAST_HELD:
                yield f"{measure} ({condition}): the bound held for {sum(each.holds for each in some)} of {len(some)}."


def main(words: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=30, help="parts of each family; a third as many boards")
    parser.add_argument("--family", choices=[*FLAWS, "board"], nargs="+", default=[*FLAWS, "board"])
    parser.add_argument("--condition", choices=CONDITIONS, nargs="+", default=list(CONDITIONS))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(words)
    cases = [
        (of_workpiece, f"{each}-flawed-{n}") for each in FLAWS if each in options.family for n in range(options.count)
    ]
    if "board" in options.family:
        cases += [(of_board, f"{boards.LEADLESS}-{2 * n + 1}") for n in range(math.ceil(options.count / 3))]
        cases += [(of_board, f"balls-{2 * n + 1}") for n in range(options.count // 15)]
    readings: dict[str, dict[str, list[Reading]]] = defaultdict(lambda: defaultdict(list))
    for condition in options.condition:
        for measured, name in cases:
            with TemporaryDirectory() as temporary:
                for each in measured(name, options.seed, condition, Path(temporary, name)):
                    readings[each.measure][condition].append(each)
                    if not each.holds:
                        low, _, high = each.stated
                        print(f"{name}, {condition}: {each.measure}: {each.true:.3g} is not {low:.3g} to {high:.3g}")
    failed = list(failures(readings))
    print("", *table(readings), "", *failed or ["Passed."], sep="\n")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
