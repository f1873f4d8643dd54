"""Escapes and false calls per million joints, on random boards: `python -m benchmarks.boards`."""

import argparse
import math
import sys
import time
import zlib
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import tomlkit
from scipy.stats import beta

from benchmarks import designs
from benchmarks.accidents import markdown
from laminoscan._core.progress import ignore_progress
from laminoscan.detection.protocol import Reconstructed
from laminoscan.pipeline.prepare import open_corrected, prepare_scan
from laminoscan.pipeline.run import inspect_scan, judge_volume
from laminoscan.recipe import load_recipe
from laminoscan.reconstruction.reconstruct import reconstruct
from laminoscan.simulation.simulate import read_truth, simulate

FAMILIES = {"mixed": 24, "balls": 22, "bare": 10}  # with how many boards of each
LEADLESS = "leadless"  # a family with many thermal pads and through-holes, for the bounds of their measures
VOID_LIMITS, FILL_LIMIT = {"ball": 25, "pad": 30}, 75
VOXELS_ACROSS, CENTRE = 300, 40 + 30j
JOINT_FAULTS = ("missing-joint", "open-joint", "head-in-pillow", "insufficient-solder", "bridge")


def draw_parts(family, field_mm, pitch_mm, random):
    """A large grid of balls, and around it what the family has. Each stands in a band of its own."""
    half_mm, land_mm = field_mm / 2, pitch_mm * random.uniform(0.42, 0.5)
    if family == LEADLESS:
        corners = CENTRE + 0.53 * half_mm * np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j])
        parts = [designs.qfn(f"U{n}", at, int(random.integers(3, 5))) for n, at in enumerate(corners[:3], 2)]
        parts.append(designs.bga("U1", corners[3] + 0.8j, 3, 4, pitch_mm, land_mm))
        return [*parts, designs.header("J1", corners[3] - 1.5 - 1.7j, 3, 1.8, random.uniform(0.6, 0.9))]
    rows = min(int((field_mm - 4.3) / pitch_mm), 11) if family == "mixed" else int(0.85 * field_mm / pitch_mm) - 1
    columns = rows - int(random.integers(2))
    corner = -(half_mm - 0.5 * pitch_mm) * (1 - 1j) + pitch_mm * complex(columns, -rows) / 2 if family == "mixed" else 0
    hollow = (rows - 6) * (rows == columns and rows > 8 and family == "mixed" and random.random() < 0.3)
    parts = [designs.bga("U1", CENTRE + 0.92 * corner, rows, columns, pitch_mm, land_mm, hollow=hollow)]
    if random.random() < 0.4:  # a smaller one on the other side
        count, scale = rows // 2 + 1, random.uniform(0.9, 1.15)
        parts.append(
            designs.bga("U3", CENTRE + corner + 0.3, count, count, scale * pitch_mm, scale * land_mm, "bottom")
        )
    else:
        for number, (x, y) in enumerate(np.ndindex(3, 3), 11):
            place = CENTRE + 0.92 * corner + 1.9 * complex(x - 1, y - 1) + complex(*random.uniform(-0.1, 0.1, 2))
            parts.append(designs.chip(f"{random.choice(list('CCR'))}{number}", place, random.random() < 0.5, "bottom"))
    if family != "balls":
        parts.append(
            designs.qfn("U2", CENTRE + complex(half_mm - 2.5, 2.4 - half_mm), 3 + int(random.integers(2)), 0.5)
        )
        parts.append(
            designs.header("J1", CENTRE + complex(1.8 - half_mm, 1.6 - half_mm), 2, 2.0, random.uniform(0.6, 0.9))
        )
        for number, y_mm in enumerate(np.arange(5.6 - half_mm, half_mm - 1.2, 1.25), 1):
            parts.append(designs.chip(f"{random.choice(list('CR'))}{number}", CENTRE + complex(half_mm - 2, y_mm)))
    return parts


def draw_faults(family, random):
    def void(at, low, high):
        form = str(random.choice(["round", "flat", "cluster"]))
        return {"kind": "void", "at": at, "percent": random.uniform(low, high), "form": form}

    if family == "bare":
        kinds = random.choice(["cut", "cut", "short", "short", "nick", "pinhole"], 3)
        return [{"kind": str(kind), "diameter_mm": random.uniform(0.24, 0.36)} for kind in kinds]
    if family == LEADLESS:
        faults = [void("U1", 5, 45) for _ in range(6)] + [void(f"U{n}", 3, 55) for n in (2, 3, 4)]
        return faults + [{"kind": "low-fill", "at": "J1", "percent": random.uniform(20, 95)} for _ in range(2)]
    faults = [{"kind": kind, "at": "U[13]"} for kind in JOINT_FAULTS] + [void("U1", 31, 45) for _ in range(3)]
    if family == "mixed":
        faults += [{"kind": str(kind), "at": "U2"} for kind in random.choice(["missing-joint", "bridge"], 1)]
        faults += [{"kind": "insufficient-solder", "at": "U2", "percent": random.uniform(25, 40)}]
        faults += [void("U2", 36, 55), {"kind": "low-fill", "at": "J1", "percent": random.uniform(20, 62)}]
        shift = {"kind": "misplaced-component", "shift_mm": [[0, 0.32], [0.3, 0]][random.integers(2)]}
        faults += [{"kind": "missing-component", "at": "[CR]*"}, shift | {"at": "[CR]?"}]
        faults += [{"kind": "missing-joint", "at": "[CR]*"}]
    return faults


def write_case(name, seed, folder, exposed=lambda exposure: exposure):
    """Its design, geometry, part and recipe. Boards with an odd number have faults, and all have allowed voids."""
    random, (family, number) = np.random.default_rng([seed, zlib.crc32(name.encode())]), name.split("-")
    has_leads = family in ("mixed", LEADLESS)
    pitch_mm = 0.8 if family == "bare" else float(random.choice([0.8, 1.0] if has_leads else [0.5, 0.65, 0.8]))
    voxel_mm = max(pitch_mm / random.uniform(20, 24), 0.036 * has_leads)
    field_mm, thickness_mm = VOXELS_ACROSS * voxel_mm, float(random.choice([0.8, 1.2, 1.6]))
    parts = draw_parts(family, field_mm, pitch_mm, random)
    designs.write_design(
        folder / "design", parts, CENTRE, 2.4 * field_mm * (1 + 1j), int(random.integers(999)), thickness_mm
    )
    views, turn_deg = int(random.integers(40, 73)), 90 * int(random.integers(4)) * (family != "balls")
    geometry = {
        "kind": "clara",
        "source_object_mm": 50,
        "source_detector_mm": 20 / voxel_mm * random.uniform(0.9, 1.05),
    }
    geometry |= {"tilt_deg": random.uniform(35, 55), "views": views, "start_deg": 0, "step_deg": 360 / views}
    geometry |= {"detector": {"columns": 416, "rows": 368, "pixel_mm": 0.4}}
    placed = {"design": "design", "centre_mm": [CENTRE.real, CENTRE.imag], "turn_deg": turn_deg}
    allowed = [{"kind": "void", "at": "U1", "percent": random.uniform(10, 19)} for _ in range(3 * (family != "bare"))]
    board = placed | {"bare": family == "bare", "warp_mm": random.uniform(0.02, 0.06), "shift_mm": 0.15}
    board |= {"ball_to_land": random.uniform(1.15, 1.35), "standoff_to_ball": random.uniform(0.6, 0.8)}
    board |= {"solder_mm": random.uniform(0.045, 0.08), "voided_percent": random.uniform(5, 50)}
    board |= {"stacked": ["U1"] * (family == "mixed" and random.random() < 0.2)}
    board |= {"fault": (draw_faults(family, random) if int(number) % 2 else []) + allowed}
    exposure = {"photons": math.exp(random.uniform(math.log(1e4), math.log(2e5))), "scatter": random.random() < 0.7}
    exposure |= {"voltage_kv": random.uniform(110, 160), "prefilter": "copper", "prefilter_mm": random.uniform(0, 1)}
    exposure |= {"blur_px": random.uniform(0.4, 0.9), "focal_spot_mm": random.uniform(0.005, 0.02)}
    depth_mm = thickness_mm + (0.6 if family == "bare" else 2 + 0.6 * len(board["stacked"]))
    recipe = {"name": name, "geometry": "geometry.toml", "part": {"thickness_mm": depth_mm}}
    recipe |= {"volume": {"size_mm": [field_mm, field_mm, depth_mm], "voxel_mm": voxel_mm}}
    rules = [
        {"kind": "joint", "joint_type": key, "measure": "void_percent", "max": VOID_LIMITS[key]} for key in VOID_LIMITS
    ]
    if family == "balls":
        ball_mm = parts[0].pads[0].size.real * board["ball_to_land"]
        recipe |= {"detection": {"mode": "solder-joints", "joint_diameter_mm": ball_mm}, "rule": rules[:1]}
    elif has_leads:
        rules += [{"kind": "joint", "measure": "fill_percent", "min": FILL_LIMIT}]
        rules += [{"kind": "misplaced-component", "measure": "count", "max": 0}]
        recipe |= {"board": placed, "detection": {"mode": "solder-joints"}, "rule": rules}
    else:
        recipe |= {"board": placed, "detection": {"mode": "copper"}, "rule": [{"measure": "count", "max": 0}]}
    part = {"board": board, "exposure": exposed(exposure)}
    for stem, table in (("geometry", geometry), ("part", part), ("recipe", recipe)):
        (folder / f"{stem}.toml").write_text(tomlkit.dumps({"format": 1} | table), encoding="utf-8")


@dataclass
class Tally:
    counts: Counter = field(default_factory=Counter)  # by (type of joint, outcome)

    def add(self, name, truth, found):
        """Returns what went wrong, in words."""
        wrong = list(self._copper(truth, found) if name.startswith("bare") else self._joints(name, truth, found))
        is_faulty = int(name.split("-")[1]) % 2
        self.counts["board", "faulty" if is_faulty else "sound"] += 1
        if (found.verdict == "accept") == is_faulty:
            self.counts["board", "escaped" if is_faulty else found.verdict] += 1
            wrong.append(f"the verdict is {found.verdict_word}")
        return wrong + [f"flag {each.code} {list(each.joints[:4])} {each.values}" for each in found.flags]

    def _copper(self, truth, found):
        def meet(flaw, listed):
            return listed.layer == flaw["name"] and math.dist(listed.centre_mm[:2], flaw["centre_mm"][:2]) < 0.3

        for flaw in truth["defects"]:
            self.counts["copper", "faulty"] += 1
            if not any(meet(flaw, each) and each.kind == flaw["kind"] for each in found.defects):
                self.counts["copper", "escaped"] += 1
                yield f"missed {flaw['kind']} on {flaw['name']} at {np.round(flaw['centre_mm'], 2)}"
        for each in found.defects:
            if not any(meet(flaw, each) for flaw in truth["defects"]):
                self.counts["copper", "reject"] += 1
                yield f"false {each.form} on {each.layer} at {np.round(each.centre_mm, 2)}"

    def _joints(self, name, truth, found):
        """A joint within a fifth of its limit may end either way, and is left out; as is one that the volume cuts."""
        bridged = {each for flaw in truth["defects"] for each in flaw.get("joints", ())}
        faults = [each for each in found.defects if each.kind != "void"]
        half_mm = VOXELS_ACROSS * found.grid.voxel_mm[0] / 2
        for true in (each for each in truth["joints"] if each["type"] == "ball" or name.startswith("mixed")):
            near = (j for j in found.joints if np.abs(np.subtract(j.centre_mm, true["centre_mm"])).max() < 0.2)
            joint = next((j for j in found.joints if j.name == true["name"]), None) or next(near, None)
            listed = {
                each.kind
                for each in faults
                if (joint.name in each.joints if joint else math.dist(each.centre_mm, true["centre_mm"]) < 0.3)
            }
            share = true.get("void_percent", 0) / VOID_LIMITS.get(true["type"], 1)
            share = max(share, FILL_LIMIT / max(true.get("fill_percent", 100), 1))
            kind = true["fault"] or "bridge" * (true["name"] in bridged)
            is_outside = not (joint or listed) and np.abs(true["centre_mm"][:2]).max() > half_mm - 0.45
            if is_outside or (not kind and 0.8 < share < 1.2):
                continue
            # A joint that is not listed escapes, unless the board is not accepted for that.
            verdict = joint.verdict if joint else "reject" if listed else "review" if found.flags else "accept"
            is_faulty = bool(kind) or share > 1
            self.counts[true["type"], "faulty" if is_faulty else "sound"] += 1
            outcome = {"accept": "escaped"}.get(verdict) if is_faulty else {"accept": None}.get(verdict, verdict)
            if is_faulty and not outcome and kind and kind not in listed:
                outcome = "misnamed"
            if outcome or not (joint or listed):
                self.counts[true["type"], outcome] += 1
                if outcome == "review" and found.flags and not (joint and joint.reasons):
                    continue  # the flag is told instead
                figures = {key: round(value, 1) for key, value in true.items() if key.endswith("percent")}
                yield f"{true['name']} {kind} {figures}: {outcome} {sorted(listed)} {_figures(joint)}"

    def tables(self):
        counts, types = self.counts, ("ball", "pad", "lead", "chip", "through-hole")
        outcomes = ("sound", "reject", "review", "faulty", "escaped", "misnamed")
        rows = [["of", "sound", "rejected", "to review", "faulty", "escaped", "misnamed"]]
        rows += [[key, *(str(counts[key, each]) for each in outcomes)] for key in (*types, "copper", "board")]
        sound, rejected, doubted, faulty, escaped, _ = (sum(counts[key, each] for key in types) for each in outcomes)
        rates = [
            f"{words}: {1e6 * count / joints:,.0f} per million joints, and with 95 % confidence under "
            f"{1e6 * beta.ppf(0.95, count + 1, joints - count):,.0f}."
            for words, count in (("Escapes", escaped), ("False calls", rejected), ("Needless reviews", doubted))
            if (joints := sound + faulty)
        ]
        return [*markdown(rows), "", *rates]


def _figures(joint):
    keys = "void_percent", "void_uncertainty_percent", "solder_percent", "fill_percent"
    return [round(float(value), 1) for key in keys if (value := getattr(joint, key, None)) is not None]


def speed(folder):
    """300 x 300 x 90 voxels with 200 joints, warm: judging over reconstructing."""
    parts = [designs.bga("U1", CENTRE + 1.2j, 11, 14), designs.qfn("U2", CENTRE - 2 - 2j, 6, side="bottom")]
    parts += [designs.chip(f"C{n}", CENTRE + complex(2.1 * (n % 5) - 4.2, 1.1 * (n // 5) - 5.2)) for n in range(10)]
    write_case("mixed-0", 0, folder)
    designs.write_design(folder / "design", parts, CENTRE, 28 + 28j, 0, 1.6)
    rig = {"source_detector_mm": 500, "tilt_deg": 45, "views": 64, "step_deg": 5.625}
    box = {"part": {"thickness_mm": 3.6}, "volume": {"size_mm": [12, 12, 3.6], "voxel_mm": 0.04}}
    for name, changes in (("geometry", rig), ("recipe", box)):
        path = folder / f"{name}.toml"
        path.write_text(tomlkit.dumps(tomlkit.loads(path.read_text("utf-8")).unwrap() | changes), encoding="utf-8")
    loaded = load_recipe(folder / "recipe.toml")
    scan = simulate(folder / "part.toml", loaded.geometry, folder / "scan")
    for _ in range(3):
        prepared, start_s = prepare_scan(loaded, open_corrected(loaded, scan), ignore_progress), time.perf_counter()
        done = reconstruct(prepared, loaded.grid, loaded.recipe.reconstruction, for_inspection=True)
        volume, middle_s = Reconstructed(loaded.grid, done.volume.values.__getitem__, None), time.perf_counter()
        found = judge_volume(loaded.recipe, prepared, volume, done.account).findings
        ratio = (time.perf_counter() - middle_s) / (made_s := middle_s - start_s)
        print(f"{len(found.joints)} joints: judging takes {ratio:.2f} times the reconstruction's {made_s:.1f} s")


def main(words=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--case", nargs="+", metavar="NAME", help="run only these, such as mixed-3")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="a new folder for each board's files")
    parser.add_argument("--speed", action="store_true", help="time one board's judging against its reconstruction")
    options = parser.parse_args(words)
    if options.speed:
        with TemporaryDirectory() as temporary:
            return speed(Path(temporary))
    names = options.case or [f"{family}-{number}" for family, count in FAMILIES.items() for number in range(count)]
    tally, start_s = Tally(), time.process_time()
    for name in names:
        with TemporaryDirectory() as temporary:
            write_case(name, options.seed, folder := (options.keep or Path(temporary)) / name)
            loaded = load_recipe(folder / "recipe.toml")
            scan = simulate(folder / "part.toml", loaded.geometry, folder / "scan", zlib.crc32(name.encode()))
            if wrong := tally.add(name, read_truth(scan), inspect_scan(loaded, scan, folder / "results").report):
                print(name, *wrong, sep="\n  ", flush=True)
    print(
        "",
        *tally.tables(),
        f"\n{(time.process_time() - start_s) / len(names):.0f} s of processor time a board",
        sep="\n",
    )
    return int(bool(tally.counts["board", "escaped"]))


if __name__ == "__main__":
    sys.exit(main())
