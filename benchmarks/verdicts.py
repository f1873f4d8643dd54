"""How long an operator waits for a verdict. Use an idle machine: python -m benchmarks.verdicts

With --against COMMIT, that commit of this checkout runs beside the present code. --only huge needs 15 GB of disk.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import psutil

from benchmarks.speed import Case
from laminoscan._core.threads import thread_count
from laminoscan.simulation import Box, Ellipsoid, write_scan

ROOT = Path(__file__).resolve().parents[1]
PORES_MM, PER_MM = (1.2, 0.6, 0.3, 0.15), 0.075
SCANS_A_BATCH, VIEWS_A_SECOND = 5, 10


class Run(NamedTuple):
    seconds: float
    peak_bytes: int
    outcomes: list[dict]

    @property
    def warm_s(self):
        """For each scan after the first, which also loads the program and the design."""
        return (self.seconds - self.outcomes[0]["at_s"]) / (len(self.outcomes) - 1)

    @property
    def findings(self):
        return ", ".join(f"{each['diameter_mm']:.2f}" for each in self.outcomes[0]["defects"])


@dataclass
class Bench:
    folder: Path
    earlier: Path | None  # a copy of another commit

    def start(self, *words, code=ROOT, threads=None):
        environment = os.environ | {"LAMINOSCAN_THREADS": str(threads or thread_count()), "PYTHONPATH": str(code)}
        command = [sys.executable, "-m", "laminoscan", *map(str, words)]
        return psutil.Popen(command, cwd=code, env=environment, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)

    def run(self, recipe, *words, **options):
        began, peak, out = time.time(), 0, self.folder / "out"
        child = self.start("run", recipe, *words, "--out", out, "--json", **options)
        os.set_blocking(child.stdout.fileno(), False)
        outcomes, text = [], b""
        while True:
            has_ended = child.poll() is not None
            *lines, text = (text + (child.stdout.read() or b"")).split(b"\n")
            events = (json.loads(line) | {"at_s": time.time() - began} for line in lines)
            outcomes += [event for event in events if event["event"] == "scan"]
            if has_ended:
                break
            peak = max(peak, child.memory_info().rss)
            time.sleep(0.02)
        if child.returncode not in (0, 3, 4):
            raise RuntimeError(f"run {recipe} exited with {child.returncode}: {outcomes}")
        shutil.rmtree(out)
        return Run(outcomes[-1]["at_s"], peak, outcomes)

    def best(self, *words, **options):
        """The first of two runs may have compiled."""
        return min((self.run(*words, **options) for _ in range(2)), key=lambda run: run.seconds)

    def plate(self, side, slices, views):
        """A CLARA scan of a plate that fills the volume, with pores down to six voxels or more."""
        case, thickness_mm = Case(self.folder, side, slices, views), slices * 25.6 / side
        rule = {"kind": "pore", "measure": "diameter_mm", "max": 1.0}
        loaded = case.recipe(part={"thickness_mm": thickness_mm}, detection={"min_diameter_mm": 0.1}, rule=[rule])
        pores = [Ellipsoid((3 * n - 4.5, 4 - 2.5 * n, 0.1 * n), (mm,) * 3, -PER_MM) for n, mm in enumerate(PORES_MM)]
        solids = Box((0, 0, 0), (999, 999, thickness_mm), PER_MM), *pores
        return loaded.path, write_scan(self.folder / "scan", solids, loaded.geometry, photons=10_000)

    def estimate_s(self, recipe):
        return json.loads(self.start("check", recipe, "--json").communicate()[0])["time"]["most_s"]

    def watched_s(self, recipe, scan):
        """From the last projection's arrival to the verdict, with the default wait for the files to rest."""
        arriving = self.folder / "inbox" / "scan"
        arriving.mkdir(parents=True)
        child = self.start("watch", recipe, arriving.parent, "--out", self.folder / "watched", "--json")
        for file in sorted(scan.iterdir()):  # darks and flats come first
            time.sleep(1 / VIEWS_A_SECOND)
            shutil.copy(file, arriving)
        arrived = time.perf_counter()
        outcome = next(event for event in map(json.loads, child.stdout) if event["event"] == "scan")
        seconds = time.perf_counter() - arrived
        child.terminate()
        child.communicate()
        assert outcome["status"] == "reject", outcome
        return seconds


def full(bench):
    recipe, scan = bench.plate(1024, 96, 360)
    now = bench.best(recipe, scan)
    yield "a full-size scan", f"{now.seconds:.0f} s, {now.peak_bytes / 1e9:.1f} GB", f"pores of {now.findings} mm"
    if bench.earlier:
        old = bench.best(recipe, scan, code=bench.earlier)
        detail = f"{old.seconds:.0f} s, {old.peak_bytes / 1e9:.1f} GB; pores of {old.findings} mm"
        yield "times faster than the other commit", f"{old.seconds / now.seconds:.1f}", detail
    one_s, watched_s = bench.run(recipe, scan, threads=1).seconds, bench.watched_s(recipe, scan)
    yield f"{thread_count()} threads, times faster than one", f"{one_s / now.seconds:.2f}", f"{one_s:.0f} s"
    yield "`watch` from the last projection, over a run", f"{watched_s / now.seconds:.2f}", f"{watched_s:.0f} s"
    yield "`check`'s longest time, over a run", f"{bench.estimate_s(recipe) / now.seconds:.2f}", ""


def small(bench):
    for part, recipe in (("cast-plate", "aluminium-plate"), ("butt-weld", "weld-seam"), ("populated-board",) * 2):
        scans = [bench.folder / f"{part}-{seed}" for seed in range(SCANS_A_BATCH)]
        for seed, scan in enumerate(scans):
            bench.start("simulate", part, recipe, "--seed", seed, "--out", scan).communicate()
        now = bench.best(recipe, *scans)
        first_s = now.outcomes[0]["at_s"]
        detail = f"the first takes {first_s:.1f} s; `check` says at most {bench.estimate_s(recipe):.1f} s"
        yield f"each further `{part}`", f"{now.warm_s:.1f} s", detail
        if bench.earlier:
            old_s = bench.best(recipe, *scans, code=bench.earlier).warm_s
            yield "times faster than the other commit", f"{old_s / now.warm_s:.2f}", f"{old_s:.1f} s"


def huge(bench):
    recipe, scan = bench.plate(2048, 128, 720)
    now = bench.run(recipe, scan)
    detail = f"pores of {now.findings} mm; `check` says at most {bench.estimate_s(recipe):.0f} s"
    yield "a huge scan", f"{now.seconds:.0f} s, {now.peak_bytes / 1e9:.1f} GB", detail


def main():
    parts = {part.__name__: part for part in (full, small, huge)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=["full", "small"])
    parser.add_argument("--against", metavar="COMMIT")
    given = parser.parse_args()
    print("| figure | value | measured |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as earlier:
        if given.against:
            archive = subprocess.check_output(["git", "archive", "--end-of-options", given.against], cwd=ROOT)
            subprocess.run(["tar", "-xC", earlier], input=archive, check=True)
        for name in given.only:
            with tempfile.TemporaryDirectory() as folder:
                for row in parts[name](Bench(Path(folder), Path(earlier) if given.against else None)):
                    print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
