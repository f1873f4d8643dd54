"""A run's plan in words."""

from dataclasses import dataclass

from laminoscan.plan import Plan
from laminoscan.recipe import LoadedRecipe
from laminoscan.reconstruction.machine import estimate


@dataclass(frozen=True)
class Outlook:
    facts: dict[str, str]  # by label
    notes: tuple[str, ...]
    summary: str  # one line


def outlook(loaded: LoadedRecipe, plan: Plan) -> Outlook:
    time = estimate(loaded.geometry, loaded.grid, loaded.recipe.reconstruction, loaded.recipe.part)
    facts = {
        "Magnification": f"{plan.magnification:.3g}",
        "Pixel at part": f"{plan.pixel_at_part_mm:.3g} mm",
        "Voxels": " x ".join(map(str, loaded.grid.shape[::-1])),
        "Covered": f"{plan.covered_percent:.1f} %",
        "Memory": f"{plan.memory_bytes / 1e9:.1f} of {plan.available_bytes / 1e9:.1f} GB",
        "Time": f"{time}" if time.measured else f"{time} (a guess)",
    }
    summary = f"Magnification {plan.magnification:.3g} · covered {plan.covered_percent:.0f} %"
    return Outlook(facts, plan.notes, f"{summary} · {plan.memory_bytes / 1e9:.1f} GB")
