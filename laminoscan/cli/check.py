"""`laminoscan check` and `doctor`."""

from __future__ import annotations

import dataclasses
import os
import platform
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from laminoscan import __version__
from laminoscan._core.memory import bytes_text, memory_budget
from laminoscan._core.text import counted
from laminoscan.cli.arguments import JsonOption, MemoryOption, RecipeArgument, ScansArgument
from laminoscan.cli.output import Status, show, show_facts, show_json, showing_progress, warn
from laminoscan.cli.run import recipe_and_scans
from laminoscan.errors import InputError, cause_of

if TYPE_CHECKING:
    from laminoscan.pipeline.covering import Covering
    from laminoscan.production.entry import Entry
    from laminoscan.recipe import LoadedRecipe

_VECTOR_SETS = {"sse4.2": "SSE4.2", "avx": "AVX", "avx2": "AVX2", "fma": "FMA", "avx512f": "AVX-512", "neon": "NEON"}


def check(
    recipe: RecipeArgument, scans: ScansArgument = None, as_json: JsonOption = False, memory: MemoryOption = None
) -> None:
    """Check a recipe and its scans, and say what a run needs.

    Reads every view, and writes nothing. Of several scans it says only which are ready.
    """
    from laminoscan.production.batch import is_batch
    from laminoscan.recipe import load_recipe

    named, given = recipe_and_scans(recipe, scans)
    if not is_batch(given):
        _check_one(load_recipe(recipe), given[0] if given else None, as_json, memory)
    elif as_json:
        raise InputError("--json describes one scan. Give only one, or leave out --json.")
    else:
        _check_batch(None if named is None else load_recipe(named), given, memory)


def doctor() -> None:
    """Describe this machine, test its GPU and measure its speed.

    The speed is remembered for the time estimates of check and the terminal UI.
    """
    import psutil

    from laminoscan._core.threads import thread_count

    _fact("laminoscan", f"{__version__}, Python {platform.python_version()}, {platform.system()} {platform.machine()}")
    _fact("Cores", f"{os.cpu_count()}; threads in use: {thread_count()}")
    _fact("Vectors", _vector_instructions())
    _fact("Memory", f"{bytes_text(psutil.virtual_memory().total)}; a run may use {bytes_text(memory_budget(None))}")
    _show_gpu()

    from laminoscan._core.jit import cache_state
    from laminoscan.reconstruction.speed import measure_rate

    rate, backend = measure_rate()
    _fact("Back end", backend)
    _fact("Rate", f"{rate / 1e9:.2g} G voxel updates a second, with ray lengths and the filter")
    _fact("Kernel cache", cache_state())  # last, since the measurement has put it to use


def _check_one(loaded: LoadedRecipe, scan: Path | None, as_json: bool, memory_bytes: int | None) -> None:
    from laminoscan.geometry.file import trajectory_table
    from laminoscan.pipeline.covering import plan_covering
    from laminoscan.pipeline.plan import warnings_before_a_scan
    from laminoscan.recipe.approval import admit
    from laminoscan.workspace.layouts import covering_lines

    try:
        admit(loaded)
    except InputError as refusal:
        warn(str(refusal))  # no more, since a recipe is checked before it is approved
    covering = plan_covering(loaded, scan)
    lines, positions = list(covering_lines(covering)) if covering else [], _as_json(covering)
    if scan is not None:
        loaded = loaded.for_scan(scan)
    elif loaded.needs_scan:
        warn(*warnings_before_a_scan(loaded))
        words = "The recipe is valid. Its geometry comes with each scan: give one to see what a run needs."
        show_json({"geometry": None, "plan": None, "time": None, "positions": positions}) if as_json else show(
            *lines, words
        )
        return

    from laminoscan.pipeline import run as pipeline
    from laminoscan.pipeline.timing import estimate
    from laminoscan.workspace.presenting import plan_facts, readiness

    with showing_progress() as on_progress:
        plan = pipeline.check(loaded, scan, on_progress=on_progress, memory_bytes=memory_bytes)
    time = estimate(loaded, plan)
    if as_json:
        needs = {"plan": dataclasses.asdict(plan), "time": dataclasses.asdict(time), "positions": positions}
        show_json({"geometry": trajectory_table(loaded.trajectory)} | needs)
        return
    show_facts(*plan_facts(loaded, plan, time))
    ready = readiness(plan, with_scan=scan is not None)
    if covering and covering.listed and not covering.listed.covered_percent:
        ready = "The recipe is valid, but its volume holds nothing to inspect. Move it, as the plan above does."
    show(*([""] if lines else []), *lines, ready)


def _as_json(covering: Covering | None) -> dict[str, object] | None:
    if covering is None:
        return None
    return {
        key: layout
        and {"position": [each.model_dump() for each in layout.positions], "covered_percent": layout.covered_percent}
        for key, layout in (("listed", covering.listed), ("fewest", covering.fewest or covering.listed))
    }


def _check_batch(usual: LoadedRecipe | None, given: list[Path], memory_bytes: int | None) -> None:
    from laminoscan.production.batch import plan_batch, rows_of
    from laminoscan.production.entry import Entry

    rows, warnings = rows_of(given)
    warn(*warnings)
    planned = plan_batch(rows, usual, {}, Path(), resume=True, backend="auto", memory_bytes=memory_bytes, warn=warn)
    unready = 0
    for item in planned:
        ready, remarks = _check_entry(item) if isinstance(item, Entry) else (False, item.reasons)
        show(f"{item.name}: {'ready' if ready else 'NOT READY'}", *(f"  {remark}" for remark in remarks))
        unready += not ready
    show(f"{counted(len(planned), 'scan')}: {len(planned) - unready} ready, {unready} not ready")
    if unready:
        raise typer.Exit(int(Status.BAD_INPUT))


def _check_entry(entry: Entry) -> tuple[bool, tuple[str, ...]]:
    from laminoscan.pipeline import run as pipeline

    try:
        with showing_progress(entry.name) as on_progress:
            plan = pipeline.check(entry.loaded, entry.scan, on_progress, memory_bytes=entry.memory_bytes)
    except (InputError, OSError) as error:
        return False, (cause_of(error),)
    return True, plan.warnings


def _fact(label: str, text: str) -> None:
    show_facts((label, text))


def _vector_instructions() -> str:
    from llvmlite import binding

    try:
        features = binding.get_host_cpu_features()
    except RuntimeError:
        return "unknown"
    found = [name for key, name in _VECTOR_SETS.items() if features.get(key)]
    return f"{', '.join(found) or 'none known'} ({binding.get_host_cpu_name()})"


def _show_gpu() -> None:
    from importlib import metadata

    from laminoscan.projector.backends import proven_gpu, time_ratio
    from laminoscan.projector.device import UnusableError, find_gpu

    try:
        _fact("ASTRA", metadata.version("astra-toolbox"))
    except metadata.PackageNotFoundError:
        _fact("ASTRA", "not installed")
    try:
        found = find_gpu()
    except UnusableError as reason:
        _fact("GPU", f"none usable: {reason}")
        _fact("Self-test", "not run")
        return
    _fact("GPU", found.device)
    try:
        proven = proven_gpu(again=True)
    except UnusableError as reason:
        _fact("Self-test", f"FAILED, so ASTRA is not used: {reason}")
        return
    _fact("Self-test", "passed: ASTRA agrees with the CPU")
    unused = "failed the self-test" if found.cupy else "not in use"
    _fact("CuPy", proven.cupy.__version__ if proven.cupy else f"{unused}, so the volume is copied for every view")
    ratio = time_ratio(proven, again=True)
    _fact("GPU's time", f"{ratio:.2g} of the CPU's, so --backend auto takes the {'GPU' if ratio < 1 else 'CPU'}")
