"""A result's recipe, and the files that it names, against their checksums."""

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from laminoscan.audit.checks import Check, Fault, State, fault_of
from laminoscan.audit.places import is_file, moved, portable
from laminoscan.errors import InputError
from laminoscan.ground.words import counted
from laminoscan.recipe import load_recipe
from laminoscan.recipe.contents import Contents, as_bytes, content_of
from laminoscan.recipe.finding import comes_with_scan
from laminoscan.recipe.history import Revision, numbers, read_saved
from laminoscan.report.model import Report
from laminoscan.report.seal import Seal

_LOGO = "recipe.report.logo"

_SUMMARIES: dict[State, str] = {
    "differs": "a file has changed, and nothing shows that this was meant",
    "unchecked": "a file that a repeat needs cannot be read. If the recipe has moved, say where with --recipe",
    "edited": "edited or removed since, which is normal for a recipe",
}


@dataclass(frozen=True)
class RecipeFiles:
    check: Check
    # What a repeat needs, by role: the file, or its content from the recipe's history, or None if it is lost.
    sources: dict[str, Path | bytes | None] = field(default_factory=dict)


def check_recipe(report: Report, seal: Seal | None, given: Path | None) -> RecipeFiles:
    """`given` is where the recipe is now."""
    used = str((report.revision or {}).get("checksum") or "")
    if seal is None:
        return RecipeFiles(_check_unsealed(used, given))
    paths = _paths(seal, given)
    faults = {role: fault for role, path in paths.items() if (fault := fault_of(path, seal.inputs[role].sha256))}
    now, problem = _revision(paths.get("recipe"))
    if now and now.checksum == used:  # the same text, whatever its line ends and encoding
        faults = {role: fault for role, fault in faults.items() if fault != "changed" or not _is_text(paths[role])}
    kept = _kept_contents(paths.get("recipe"), used) if faults else {}
    revised = bool(now and now.number is not None and now.checksum != used)
    # A recipe fails to load as well when a file is merely gone.
    broken = problem if {*faults.values()} == {"changed"} else None
    states = {role: _state(role, fault, revised, bool(broken)) for role, fault in faults.items()}
    details = [f"{paths[role]}: {fault}" for role, fault in faults.items()] + ([broken] if broken else [])
    if now and used and now.checksum != used:  # also if it was edited between being loaded and the seal
        states.setdefault("recipe", "edited")
        was = (report.revision or {}).get("label")
        details += [f"the result is from {was}; the recipe is now at {now.label}"] if was != now.label else []
    sources: dict[str, Path | bytes | None] = {
        role: path if role not in faults else as_bytes(kept[role]) if role in kept else None
        for role, path in paths.items()
        if _is_needed(role)
    }
    details += [f"its history keeps the earlier {paths[role].name}" for role in sources.keys() & faults & kept.keys()]
    for state, summary in _SUMMARIES.items():
        if state in states.values():
            return RecipeFiles(Check("recipe", state, summary, tuple(details)), sources)
    summary = f"{counted(len(paths), 'file')} checked, and none changed" if paths else "it came from no file"
    return RecipeFiles(Check("recipe", "holds", summary), sources)


def _is_needed(role: str) -> bool:
    """The result keeps the recipe, the geometry and the logo itself."""
    return role.startswith("recipe.") and role != _LOGO


def _is_text(path: Path) -> bool:
    return isinstance(content_of(path), str)


def _state(role: str, fault: Fault, revised: bool, broken: bool) -> State:
    if fault == "unreadable":
        return "unchecked"
    if revised:
        return "edited"
    if _is_needed(role):
        return "differs" if fault == "changed" else "unchecked"
    return "differs" if broken else "edited"


def _paths(seal: Seal, given: Path | None) -> dict[str, Path]:
    with_scan = comes_with_scan(str(seal.recipe.get("geometry")))
    stored = {role: file.path for role, file in seal.inputs.items() if not (with_scan and role.startswith("geometry"))}
    if given is None or "recipe" not in stored:
        return {role: Path(portable(path)) for role, path in stored.items()}
    old = portable(stored["recipe"]).parent
    return {role: moved(path, old, given.parent) for role, path in stored.items()} | {"recipe": given}


def _revision(path: Path | None) -> tuple[Revision | None, str | None]:
    """What the recipe is today, or why it does not load."""
    try:
        return load_recipe(path).revision if path and is_file(path) else None, None
    except InputError as error:
        return None, str(error)


def _kept_contents(path: Path | None, checksum: str) -> Contents:
    if not (path and path.name and checksum):
        return {}
    with suppress(InputError):
        for number in reversed(numbers(path)):
            if (saved := read_saved(path, number)).checksum == checksum:
                return saved.contents
    return {}


def _check_unsealed(used: str, given: Path | None) -> Check:
    if not used:
        return Check("recipe", "unchecked", "the result holds no checksum of it")
    now, problem = _revision(given)
    if now is None:
        return Check("recipe", "unchecked", problem or "the result does not say where it is. Name it with --recipe")
    if now.checksum == used:
        return Check("recipe", "holds", f"{given} and its files match the report's checksum")
    return Check("recipe", "unchecked", f"{given} or a file of it has changed, and the result cannot tell which")
