"""Each shipped recipe's a90/95 and false calls, on parts as factories make them: `python -m benchmarks.recipes`."""

import argparse
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import tomlkit

from benchmarks import designs
from benchmarks.accidents import markdown
from laminoscan.qualification.planting import Planting
from laminoscan.qualification.study import run_study
from laminoscan.recipe import load_recipe
from laminoscan.recipe.studies import Study

_COPPER_FILTER = {"prefilter": "copper", "prefilter_mm": 0.5}


def _plate(material: str, thickness_mm: float, voltage_kv: float, **exposure: object) -> dict:
    """Rough and a little bowed, with lumpy pores, under a tube's spectrum."""
    wall = {"material": material, "size_mm": [200 * thickness_mm, 200 * thickness_mm, thickness_mm]}
    wall |= {"roughness_mm": thickness_mm / 200, "roughness_length_mm": thickness_mm / 6}
    wall |= {"radius_mm": [400 * thickness_mm, 0]}
    pore = {"kind": "pore", "diameter_mm": thickness_mm / 4, "lumpiness": 0.15, "elongation": 1.2}
    return {"wall": [wall], "defects": [pore], "exposure": {"voltage_kv": voltage_kv, "photons": 40_000, **exposure}}


def ball_grid(folder: Path) -> dict:
    """Balls of 0.5 mm over tracks, vias and chips. Each board has its own warp, placement and solder."""
    parts = [designs.bga("U1", 0j, 5, 7, 0.8, 0.4)]
    parts += [designs.chip(f"C{n}", complex(2.2 * n - 4.3, 0.4), side="bottom") for n in (1, 2, 3)]
    designs.write_design(folder / "design", parts, 0j, 24 + 24j, 0, 0.8)
    exposure = {"photons": 50_000, "voltage_kv": 130, "focal_spot_mm": 0.008, "scatter": True, **_COPPER_FILTER}
    return {"board": {"design": "design", "centre_mm": [0, 0]}, "exposure": exposure}


_ALUMINA = {"material": [{"name": "alumina", "formula": "Al2O3", "density_g_cm3": 3.9}]}
# The recipe, the flaw, and the part: a shipped one's name, a part file's tables, or what writes its design.
STUDIES = (
    # The filters give the attenuation that these two recipes ask for.
    ("aluminium-plate", "pore", _plate("aluminium", 3, 120, prefilter="copper", prefilter_mm=0.3)),
    ("plate-two-arcs", "pore", _plate("aluminium", 3, 120, **_COPPER_FILTER)),
    ("conveyor-strip", "pore", _plate("aluminium", 5, 120, **_COPPER_FILTER)),
    ("ceramic-substrate", "pore", _plate("alumina", 0.64, 50, prefilter_mm=0.5, focal_spot_mm=0.005) | _ALUMINA),
    ("ribbed-casting", "pore", "ribbed-casting"),
    ("weld-seam", "pore", "butt-weld"),
    ("weld-seam", "crack", "butt-weld"),
    ("composite-panel", "pore", "woven-panel"),
    ("populated-board", "pore", "populated-board"),
    ("bare-board", "pore", "bare-board"),
    ("bga-board", "pore", ball_grid),
    ("board-reference", "pore", ball_grid),
)


def part_file(part: str | dict | Callable[[Path], dict], folder: Path) -> str | Path:
    if isinstance(part, str):
        return part
    folder.mkdir(parents=True, exist_ok=True)
    tables = part(folder) if callable(part) else part
    (path := folder / "part.toml").write_text(tomlkit.dumps({"format": 1} | tables), encoding="utf-8")
    return path


def row(recipe: str, study: Study) -> list[str]:
    reach = "none"
    if study.a90_95_mm or study.demonstrated_mm:
        reach = f"{study.a90_95_mm:.2g}" if study.a90_95_mm else f"under {study.demonstrated_mm:.2g}"
    false = f"{study.false_calls} of {study.sound_sites}", f"{study.false_call_bound_percent:.1f} %"
    return [
        f"`{recipe}`",
        f"{study.noun}'s {study.measure}",
        reach,
        *false,
        f"{study.covered_percent:.0f} %",
        study.sound_verdict,
    ]


def main(words: Sequence[str] | None = None) -> int:
    names = list(dict.fromkeys(recipe for recipe, *_ in STUDIES))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=names, nargs="+", default=names, metavar="RECIPE")
    parser.add_argument("--flaws", type=int, default=90, help="planted for each study; a bound needs 60")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="a folder for the studies, in which they resume")
    options = parser.parse_args(words)
    rows = [["recipe", "size", "a90/95, mm", "false calls", "at 95 % under", "sizes' bounds held", "sound part"]]
    for recipe, flaw, part in (each for each in STUDIES if each[0] in options.only):
        with TemporaryDirectory() as temporary:
            folder = (options.keep or Path(temporary)) / f"{recipe}-{flaw}"
            loaded, planting = load_recipe(recipe), Planting(flaw, part_file(part, folder))
            study = run_study(loaded, folder / "study", defects=options.flaws, planting=planting, seed=options.seed)
        rows.append(row(recipe, study))
        print(f"{recipe}: {study.reach}. {study.conclusion}.", flush=True)
    print("", *markdown(rows), sep="\n")
    return 0


if __name__ == "__main__":
    sys.exit(main())
