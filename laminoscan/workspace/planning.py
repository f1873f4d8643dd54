"""A run's plan in words."""

from laminoscan.ground.memory import bytes_text
from laminoscan.plan import Plan
from laminoscan.recipe import LoadedRecipe
from laminoscan.reconstruction.machine import Estimate


def plan_facts(loaded: LoadedRecipe, plan: Plan, time: Estimate) -> list[tuple[str, str]]:
    rows, columns = loaded.geometry.detector_shape
    grid = loaded.grid
    return [
        ("Recipe", f"{loaded.recipe.name} ({loaded.revision.label})"),
        ("Geometry", f"{loaded.trajectory.kind}, {len(loaded.geometry)} views of {columns} columns x {rows} rows"),
        ("Magnification", f"{plan.magnification:.3g}, so a pixel is {plan.pixel_at_part_mm:.3g} mm at the part"),
        ("Volume", f"{' x '.join(map(str, grid.shape[::-1]))} voxels of {grid.voxel_mm[0]:g} mm"),
        ("Covered", f"{plan.covered_percent:.1f} % of the volume"),
        ("Memory", f"{bytes_text(plan.memory_bytes)} of {bytes_text(plan.available_bytes)} available"),
        ("Time", f"{time} to reconstruct" + ("" if time.measured else " (a guess until you run laminoscan doctor)")),
        *(("Note", note) for note in plan.notes),
    ]


def readiness(plan: Plan, with_scan: bool) -> str:
    subject = "The recipe and the scan are" if with_scan else "The recipe is"
    if not plan.ready:
        return "The recipe is valid, but cannot inspect a scan until it has its reference."
    if plan.doubts:
        return f"{subject} valid, but no scan will be accepted until the notes above are seen to."
    return f"{subject} ready to run."
