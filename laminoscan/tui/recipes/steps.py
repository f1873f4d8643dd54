"""The questions that go with changing a recipe's standing. Await them from a worker."""

from pathlib import Path

from laminoscan.ground.state import preference, remember
from laminoscan.recipe import load_recipe, revisions
from laminoscan.tui.pages import Place
from laminoscan.tui.widgets.dialogs import Ask
from laminoscan.workspace.catalogue import copy_into


async def copy(place: Place, source: Path, heading: str, title: str) -> Path | None:
    text = "It gets its own copy of the geometry. The name is the title of reports."
    answers = await place.app.push_screen_wait(Ask(heading, {"Name": title}, "Create", text))
    return await place.attempt(lambda: copy_into(place.folder, source, answers["Name"])) if answers else None


async def approve(place: Place, path: Path) -> bool:
    if (loaded := await place.attempt(lambda: load_recipe(path))) is None:
        return False
    if loaded.revision.approved_by:
        place.app.notify(f"It is {loaded.revision.label} already.", markup=False)
        return False
    text = "Reports will name you. The recipe and its geometry are locked until someone starts a new revision."
    fields = {"Your name": str(preference("name") or "")}
    if not (answers := await place.app.push_screen_wait(Ask(f"Approve {loaded.recipe.name}", fields, "Approve", text))):
        return False
    name = answers["Your name"]
    if approved := await place.attempt(lambda: revisions.approve(path, name, loaded.revision.checksum)):
        remember("name", name)
        place.app.notify(f"It is now {approved.label}.", markup=False)
    return approved is not None


async def start_new(place: Place, path: Path) -> bool:
    text = "The recipe can then be edited, and its runs are unapproved until someone approves it again."
    label = "Why (optional)"
    question = Ask("Start a new revision", {label: ""}, "Start", text, optional=(label,))
    if (answers := await place.app.push_screen_wait(question)) is None:
        return False
    return await place.attempt(lambda: revisions.start_new(path, answers[label] or "started")) is not None
