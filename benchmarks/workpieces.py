"""Sound and flawed plates, welds, castings and composites, drawn at random: `python -m benchmarks.workpieces`.

It fails if a flawed part is accepted, or under 95 % of a family's sound ones are. A seed and a name such as
weld-flawed-3 give the same part, whatever the other options.
"""

import argparse
import math
import re
import shutil
import sys
import time
import traceback
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import tomlkit

from benchmarks.accidents import markdown
from benchmarks.families import FLAWS, Workpiece, draw_workpiece
from benchmarks.stations import MOTIONS
from laminoscan.errors import InputError
from laminoscan.findings import Indication
from laminoscan.pipeline.prepare import open_corrected
from laminoscan.pipeline.run import inspect_opened
from laminoscan.recipe import LoadedRecipe, load_recipe
from laminoscan.results.report import Report
from laminoscan.simulation import Box
from laminoscan.simulation.simulate import read_truth, simulate

_LEAST_ACCEPTED = 0.95
_LISTED_AS = {"lack-of-fusion": "crack", "shrinkage": "pore", "porosity": "pore"}
_NAME = re.compile(rf"({'|'.join(FLAWS)})-(sound|flawed)-(\d+)")
_MOST_LINES = 5


@dataclass(frozen=True)
class Case:
    name: str
    family: str
    flaw: str  # empty for a sound part
    about: str
    ending: str  # the verdict in words, "refused" or "crashed"
    said: tuple[str, ...]
    planted: int  # the flaws that break a rule
    missed: tuple[str, ...]  # those of them that are not listed as their kind
    false: tuple[str, ...]  # indications that match nothing true

    @property
    def complaints(self) -> list[str]:
        wanted = "reject" if self.flaw else "accept"
        is_wrong = self.ending in ("accept", "reject", "crashed")
        return [
            *([f"{'WRONG: ' * is_wrong}{self.ending}"] if self.ending != wanted else []),
            *([f"{len(self.missed)} missed"] if self.missed else []),
            *([f"{len(self.false)} false"] if self.false else []),
        ]

    def __str__(self) -> str:
        head = f"{self.name}{f' ({self.flaw})' if self.flaw else ''}: {', '.join(self.complaints) or self.ending}"
        lines = [head, self.about]
        for mark, some in (("missed:", self.missed), ("false:", self.false), (">", self.said)):
            lines += [f"{mark} {line}" for line in some[:_MOST_LINES]]
        return "\n  ".join(lines)


def workpiece_of(name: str, seed: int) -> Workpiece:
    """The motions come in turn, and so do the flaws; every 30 parts hold each pairing of the two."""
    family, state, digits = _NAME.fullmatch(name).groups()
    number, flaws = int(digits), FLAWS[family]
    random = np.random.default_rng([seed, list(FLAWS).index(family), state == "flawed", number])
    flaw = flaws[number % len(flaws)] if state == "flawed" else ""
    return draw_workpiece(family, MOTIONS[number % len(MOTIONS)], flaw, random)


def scanned(piece: Workpiece, seed: int, folder: Path) -> tuple[LoadedRecipe, Path]:
    """The new folder is left with the part, the recipe, the geometry and the scan."""
    folder.mkdir(parents=True)
    for stem, table in (("part", piece.part), ("geometry", piece.geometry), ("recipe", piece.recipe)):
        (folder / f"{stem}.toml").write_text(tomlkit.dumps(table), encoding="utf-8")
    loaded = load_recipe(folder / "recipe.toml")
    return loaded, simulate(folder / "part.toml", loaded.geometry, folder / "scan", seed)


def run_case(name: str, seed: int, folder: Path) -> Case:
    piece = workpiece_of(name, seed)
    loaded, scan = scanned(piece, seed * 1000 + int(name.rpartition("-")[2]), folder)
    truth = read_truth(scan)["defects"]
    planted = list(truth)
    if piece.has_allowed_pore:
        planted.remove([flaw for flaw in truth if flaw["kind"] == "pore"][-1])
    try:  # without the reports, whose drawing takes longer than all else
        report = inspect_opened(loaded, open_corrected(loaded, scan))[1]
    except Exception as error:
        is_ours = not isinstance(error, InputError)
        said = tuple(traceback.format_exc().splitlines()[-_MOST_LINES:]) if is_ours else (str(error),)
        ending, missed = "crashed" if is_ours else "refused", tuple(map(_true_words, planted))
        return Case(name, piece.family, piece.flaw, piece.about, ending, said, len(planted), missed, ())
    missed = tuple(_miss_words(flaw, report) for flaw in planted if not _is_found(flaw, report, piece))
    false = tuple(_words(each) for each in report.defects if not any(lies_at(each, flaw, report) for flaw in truth))
    ending = report.verdict_word
    return Case(name, piece.family, piece.flaw, piece.about, ending, report.reasons, len(planted), missed, false)


def lies_at(indication: Indication, flaw: dict, report: Report) -> bool:
    """Within 3 voxels of the box around the flaw, and along z within twice the depth resolution more."""
    axes = Box((0, 0, 0), (2, 2, 2), 1, flaw["rotation_deg"]).half_axes_mm
    offset_mm = np.subtract(indication.centre_mm, flaw["centre_mm"])
    slack_mm = math.inf if flaw["kind"] == "wall-loss" else 2 * (report.depth_resolution_mm or math.inf)
    offset_mm[2] -= np.clip(offset_mm[2], -slack_mm, slack_mm)
    return bool((abs(offset_mm @ axes) <= np.divide(flaw["size_mm"], 2) + 3 * report.grid.voxel_mm[0]).all())


def _is_found(flaw: dict, report: Report, piece: Workpiece) -> bool:
    if flaw["kind"] == "porosity":  # its pores are too small to list
        rule, porosity = piece.recipe["rule"][-1], report.porosity
        return bool(porosity and (porosity.worst_percent if "window_mm" in rule else porosity.percent) > rule["max"])
    kind = _LISTED_AS.get(flaw["kind"], flaw["kind"])
    return any(each.kind == kind and lies_at(each, flaw, report) for each in report.defects)


def _place(centre_mm: Sequence[float]) -> str:
    return f"({', '.join(f'{value:.2f}' for value in centre_mm)})"


def _words(indication: Indication) -> str:
    return f"{indication.kind} of {indication.size_mm:.2g} mm at {_place(indication.centre_mm)}"


def _true_words(flaw: dict) -> str:
    size = f"{flaw['diameter_mm']:.2g} mm"
    if "opening_mm" in flaw:
        size = "{length_mm:.2g} x {height_mm:.2g} x {opening_mm:.2g} mm, {direction_deg:.0f} deg, lean {lean_deg:.0f},"
    elif flaw["kind"] not in ("pore", "inclusion"):
        size = " x ".join(f"{size_mm:.2g}" for size_mm in flaw["size_mm"]) + " mm"
    return f"{flaw['kind']} of {size.format(**flaw)} at {_place(flaw['centre_mm'])}"


def _miss_words(flaw: dict, report: Report) -> str:
    there = [_words(each) for each in report.defects if lies_at(each, flaw, report)]
    return _true_words(flaw) + (f"; {len(there)} listed there, as {there[0]}" if there else "")


def _share(count: int, of: int) -> str:
    return f"{count} of {of} ({100 * count / of:.0f} %)" if of else ""


def _found(cases: Sequence[Case]) -> str:
    planted = sum(case.planted for case in cases)
    return _share(planted - sum(len(case.missed) for case in cases), planted)


def _ended(cases: Sequence[Case], ending: str) -> str:
    return _share(sum(case.ending == ending for case in cases), len(cases))


def tables(cases: Sequence[Case]) -> list[str]:
    """In Markdown: by family, and by flaw."""
    rows = [
        ["family", "sound accepted", "sound rejected", "flawed accepted", "flawed rejected", "flaws found", "false"]
    ]
    for family in dict.fromkeys(case.family for case in cases):
        own = [case for case in cases if case.family == family]
        sound, flawed = [case for case in own if not case.flaw], [case for case in own if case.flaw]
        shares = [_ended(group, ending) for group in (sound, flawed) for ending in ("accept", "reject")]
        rows.append([family, *shares, _found(flawed), str(sum(len(case.false) for case in own))])
    by_flaw = [["flaw", "accepted", "rejected", "found as its kind"]]
    for flaw in sorted({case.flaw for case in cases} - {""}):
        own = [case for case in cases if case.flaw == flaw]
        by_flaw.append([flaw, _ended(own, "accept"), _ended(own, "reject"), _found(own)])
    return [*markdown(rows), "", *markdown(by_flaw)]


def failures(cases: Sequence[Case]) -> Iterator[str]:
    if names := [case.name for case in cases if case.flaw and case.ending == "accept"]:
        yield f"A flawed part was accepted: {', '.join(names)}."
    if names := [case.name for case in cases if case.ending == "crashed"]:
        yield f"laminoscan crashed: {', '.join(names)}."
    for family in FLAWS:
        accepted = [case.ending == "accept" for case in cases if case.family == family and not case.flaw]
        if sum(accepted) < _LEAST_ACCEPTED * len(accepted):
            yield f"Only {sum(accepted)} of {len(accepted)} sound parts of the family {family} were accepted."


def main(words: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--family", choices=FLAWS, nargs="+", default=list(FLAWS))
    parser.add_argument("--count", type=int, default=30, help="sound parts of each family, and as many flawed ones")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", choices=("sound", "flawed"))
    parser.add_argument("--case", nargs="+", metavar="NAME", help="run only these, such as weld-flawed-3")
    parser.add_argument(
        "--keep", type=Path, metavar="DIR", help="a new folder for the files of each part that is printed"
    )
    options = parser.parse_args(words)
    if options.count < 1 or options.seed < 0:
        parser.error("give a count above 0, and a seed of 0 or above")
    if not all(map(_NAME.fullmatch, options.case or ())):
        parser.error(f"name a case as FAMILY-sound-N or FAMILY-flawed-N; the families are {', '.join(FLAWS)}")
    if options.keep and options.keep.exists():
        parser.error(f"{options.keep} is there already; give a new folder")
    states = [options.only] if options.only else ["sound", "flawed"]
    drawn = (f"{family}-{state}-{n}" for family in options.family for n in range(options.count) for state in states)

    cases, start_s = [], time.process_time()
    for name in dict.fromkeys(options.case or drawn):
        with TemporaryDirectory() as temporary:
            cases.append(case := run_case(name, options.seed, folder := Path(temporary, name)))
            if case.complaints or options.case:
                print(case, f"  again: --seed {options.seed} --case {name}", sep="\n", end="\n\n", flush=True)
                if options.keep:
                    shutil.copytree(folder, options.keep / name)
    failed = list(failures(cases))
    print(*tables(cases), f"\n{(time.process_time() - start_s) / len(cases):.2f} s of processor time a part", sep="\n")
    print(*failed or ["Passed."], sep="\n")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
