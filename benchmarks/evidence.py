"""Every accuracy figure of the manual, in about an hour of processor time: `python -m benchmarks.evidence`.

It runs the other benchmarks side by side, and exits 1 if any misses its target. Each also runs alone.
"""

import argparse
import os
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

SEEDED = "recipes", "bounds", "boards", "workpieces", "accidents"  # longest first
BENCHMARKS = *SEEDED, "thesis", "methods", "filters"


def command(name: str, seed: int, real: Sequence[str]) -> list[str]:
    options = ["--seed", str(seed)] if name in SEEDED else real if name == "methods" else []
    return ["-m", f"benchmarks.{name}", *options]


def run(words: list[str]) -> subprocess.CompletedProcess:
    return subprocess.run(
        [sys.executable, *words],
        cwd=Path(__file__).parents[1],
        env=os.environ | {"LAMINOSCAN_THREADS": "1", "PYTHONIOENCODING": "utf-8"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        check=False,
    )


def main(words: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=BENCHMARKS, nargs="+", default=BENCHMARKS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=os.cpu_count() or 1, help="benchmarks at once")
    parser.add_argument(
        "--real",
        nargs=2,
        default=[],
        type=os.path.abspath,
        metavar=("RECIPE", "SCAN"),
        help="to compare the methods on",
    )
    options = parser.parse_args(words)
    commands, short = [command(name, options.seed, options.real) for name in options.only], []
    with ThreadPoolExecutor(max(options.jobs, 1)) as pool:
        for name, own, done in zip(options.only, commands, pool.map(run, commands), strict=True):
            print(f"# python {' '.join(own)}\n\n{done.stdout}", flush=True)
            short += [name] * bool(done.returncode)
    print(f"Short of their targets: {', '.join(short)}." if short else "All targets are met.")
    return int(bool(short))


if __name__ == "__main__":
    sys.exit(main())
