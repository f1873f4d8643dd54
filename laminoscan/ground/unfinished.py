"""Hidden names for work in progress. Each tells whose it is, so that what a killed process left can be cleared away."""

import os
import re
import secrets
import shutil
import socket
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

_PREFIX = ".laminoscan-partial-"
_OWNER = re.compile(re.escape(_PREFIX) + r"([0-9a-f]{8})-(\d{1,9})-")
# Whether another machine's process lives cannot be told from here.
_ABANDONED_S = 24 * 3600


def hidden_name() -> str:
    return f"{_PREFIX}{_machine()}-{os.getpid()}-{secrets.token_hex(4)}"


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    """A hidden folder that goes again, with whatever a killed worker left in it."""
    sweep(parent)
    folder = parent / hidden_name()
    folder.mkdir()  # not mkdtemp, whose 0700 would lock out workers of another account
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def sweep(folder: Path) -> None:
    """Remove what a dead process of this machine left, and whatever nobody has written to for a day."""
    with suppress(OSError):
        for name in os.listdir(folder):  # noqa: PTH208 (a folder may hold many thousand results)
            with suppress(OSError):
                if name.startswith(_PREFIX) and (_is_orphan(name) or _is_idle(folder / name)):
                    # Renamed first: should its owner live after all, it fails, and never publishes a remnant.
                    doomed = (folder / name).rename(folder / hidden_name())
                    shutil.rmtree(doomed) if doomed.is_dir() else doomed.unlink()


@cache
def _machine() -> str:
    """Containers may share a host's name, and still count their processes apart."""
    try:
        namespace = Path("/proc/self/ns/pid").stat().st_ino
    except OSError:
        namespace = 0
    return f"{zlib.crc32(os.fsencode(f'{socket.gethostname()} {namespace}')):08x}"


def _is_orphan(name: str) -> bool:
    if not (owner := _OWNER.match(name)) or owner[1] != _machine() or int(owner[2]) == os.getpid():
        return False
    import psutil

    try:
        return bool(psutil.Process(int(owner[2])).status() == psutil.STATUS_ZOMBIE)
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)


def _is_idle(path: Path) -> bool:
    newest_s = max(each.lstat().st_mtime for each in (path, *path.rglob("*")))
    return time.time() - newest_s > _ABANDONED_S
