"""What the commands that compute find out first, so that what is wrong for every scan is named once."""

from laminoscan.cli.arguments import BackendName
from laminoscan.recipe import LoadedRecipe


def check_this_machine(
    backend: BackendName,
    scheduler: str | None = None,
    loaded: LoadedRecipe | None = None,
    memory_bytes: int | None = None,
) -> None:
    """That it has the back end, and that `loaded` can run here. A scheduler's workers answer for themselves."""
    if scheduler is None:
        from laminoscan.plan import plan_run
        from laminoscan.projector.choice import check_backend

        check_backend(backend.value)
        if loaded and not loaded.needs_scan:
            plan_run(loaded, memory_bytes)
