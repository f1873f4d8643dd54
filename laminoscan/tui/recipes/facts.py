"""A recipe in a few words."""

from collections.abc import Iterable

from textual.content import Content

from laminoscan.recipe import LoadedRecipe
from laminoscan.workspace.catalogue import Entry


def fact(label: str, value: str) -> Content:
    return Content.assemble((f"{label:<15}", "dim"), value)


def lines(parts: Iterable[Content]) -> Content:
    return Content("\n").join(parts)


def voxels(loaded: LoadedRecipe) -> str:
    return " x ".join(map(str, loaded.grid.shape[::-1]))


def state(entry: Entry) -> tuple[str, str]:
    """A sign and a few words, and the theme's colour for them."""
    revision = entry.revision
    if entry.problem or revision is None:
        return "✗ broken", "text-error"
    if revision.problem:
        return "! history damaged", "text-warning"
    if revision.changed_since:
        return f"! changed since {revision.changed_since}", "text-warning"
    if revision.approved_by:
        return f"✓ {revision.number}, approved", "text-success"
    if revision.number:
        return f"  {revision.number}, draft", "foreground"
    return ("  shipped", "text-primary") if entry.shipped else ("  none yet", "foreground")


def summary(entry: Entry) -> Content:
    if entry.loaded is None:
        return Content.assemble(
            ("✗ This recipe cannot run.\n", "bold $text-error"),
            f"{entry.problem}\n",
            ("Mend it, or press h to restore a revision.", "dim"),
        )
    loaded, recipe = entry.loaded, entry.loaded.recipe
    geometry = "from the scanner's file of each scan"
    if not loaded.needs_scan:
        rows, columns = loaded.geometry.detector_shape
        geometry = f"{entry.kind}, {len(loaded.geometry)} views of {columns} x {rows}"
    size = " x ".join(f"{mm:g}" for mm in loaded.grid.size_mm)
    rules = [f"{rule.kind or 'any defect'}: {rule.summary}" for rule in recipe.rule]
    return lines(
        [
            _standing(entry, loaded),
            fact("Geometry", geometry),
            fact("Volume", f"{size} mm, {voxels(loaded)} voxels"),
            *(fact("" if index else "Rules", rule) for index, rule in enumerate(rules or ["none"])),
        ]
    )


def _standing(entry: Entry, loaded: LoadedRecipe) -> Content:
    revision = loaded.revision
    if entry.shipped:
        advice = "Enter makes your own copy."
    elif revision.problem:
        advice = revision.problem
    elif revision.changed_since and entry.locked:
        advice = "It was edited elsewhere, and runs unapproved. h shows the change, and can take it back."
    elif revision.changed_since:
        advice = "h shows the change."
    elif revision.approved_at:
        advice = f"Locked since {revision.approved_at:%Y-%m-%d}."
    else:
        advice = "Not approved."
    return Content.assemble((f"{revision.label[0].upper()}{revision.label[1:]}. ", f"bold ${state(entry)[1]}"), advice)
