"""Deleting that can be undone: files move to a hidden folder beside them."""

import os
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from pathlib import Path

from laminoscan.errors import InputError
from laminoscan.ground.atomic import patiently
from laminoscan.recipe.finding import is_shipped
from laminoscan.recipe.history import history_folder
from laminoscan.recipe.revisions import refuse_if_locked

TRASH = ".laminoscan-trash"


@dataclass(frozen=True)
class Deleted:
    path: Path
    kept_in: Path

    def undo(self) -> Path:
        homes = [home for home in _belongings(self.path) if os.path.lexists(self.kept_in / home.name)]
        if self.path not in homes:
            raise InputError(f"{self.path}: is no longer in {self.kept_in}, so it cannot be put back.")
        for home in homes:
            if os.path.lexists(home):
                raise InputError(f"{home}: a new one has this name. Rename or delete that, then undo again.")
        _move_all_or_none({self.kept_in / home.name: home for home in homes})
        with suppress(OSError):
            self.kept_in.rmdir()
            self.kept_in.parent.rmdir()
        return self.path


def delete(path: Path) -> Deleted:
    """Move a file away, with its revisions if it has any. Shipped and approved files are refused."""
    if is_shipped(path):
        raise InputError(f"{path.stem} ships with laminoscan, and cannot be deleted.")
    if not os.path.lexists(path):
        raise InputError(f"{path}: is already gone.")
    refuse_if_locked(path)
    try:
        (path.parent / TRASH).mkdir(exist_ok=True)
        kept_in = Path(tempfile.mkdtemp(prefix=f"{datetime.now():%Y-%m-%d-%H%M%S}-", dir=path.parent / TRASH))
        kept_in.chmod(kept_in.parent.stat().st_mode)  # colleagues may need to put it back
    except OSError as error:
        raise InputError(f"{path}: cannot be deleted ({error.strerror}). Check the folder's permissions.") from None
    _move_all_or_none({home: kept_in / home.name for home in _belongings(path) if os.path.lexists(home)})
    return Deleted(path, kept_in)


def _belongings(path: Path) -> list[Path]:
    return [path, history_folder(path)]


def _move_all_or_none(moves: dict[Path, Path]) -> None:
    done: list[Path] = []
    for source, target in moves.items():
        try:
            patiently(partial(source.rename, target))
        except OSError as error:
            for moved in done:
                with suppress(OSError):
                    moves[moved].rename(moved)
            raise InputError(f"{source}: cannot be moved ({error.strerror}). Close programs that use it.") from None
        done.append(source)
