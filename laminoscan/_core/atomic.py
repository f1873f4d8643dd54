"""Files and folders that appear whole or not at all. Only those called `replace_` take the place of an earlier one.

Work in progress has a hidden name that tells whose it is, so that what a killed process left can be cleared away.
"""

import errno
import os
import re
import secrets
import shutil
import socket
import sys
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import count
from pathlib import Path

from laminoscan.errors import InputError, OutputError

_LONGEST_INNER_NAME = 32
_PREFIX = ".laminoscan-partial-"
_OWNER = re.compile(re.escape(_PREFIX) + r"([0-9a-f]{8})-(\d{1,9})-")
# Whether another machine's process lives cannot be told from here.
_ABANDONED_S = 24 * 3600

_NO_ROOM = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG}
_SHORT_WRITE = re.compile(r"\d+ requested and \d+ written")  # all that NumPy says of a full disk
# On Windows a virus scanner or the indexer holds fresh files open for a moment, and that blocks a rename.
_RETRY_PAUSES_S = (0.05, 0.2, 0.5, 1.0, 2.0) if sys.platform == "win32" else ()


@dataclass
class NewFolder:
    temporary: Path  # write here
    final: Path = field(init=False)  # set when the block has ended well
    is_ours: bool = True  # False if `final` was there already, and what was written here is dropped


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
        _discard(folder)


def sweep(folder: Path) -> None:
    """Remove what a dead process of this machine left, and whatever nobody has written to for a day."""
    with suppress(OSError):
        for name in os.listdir(folder):  # noqa: PTH208 (a folder may hold many thousand results)
            with suppress(OSError):
                if name.startswith(_PREFIX) and (_is_orphan(name) or _is_idle(folder / name)):
                    # Renamed first: should its owner live after all, it fails, and never publishes a remnant.
                    doomed = (folder / name).rename(folder / hidden_name())
                    shutil.rmtree(doomed) if doomed.is_dir() else doomed.unlink()


@contextmanager
def new_file(path: Path) -> Iterator[Path]:
    """Yield a hidden path with the same suffix, not yet made. What is written there becomes `path` on success."""
    temporary = path.parent / f"{hidden_name()}{path.suffix}"
    with _blame_the_place(path):
        if _is_taken(path):
            raise InputError(f"{path}: already exists, and is never overwritten. Choose another name, or move it away.")
        check_writable(path.parent, blamed=path)
    try:
        with _blame_the_disk(path, temporary):
            yield temporary
        with _blame_the_place(path):
            _flush(temporary)
            try:
                _publish_file(temporary, path)
            except FileExistsError:
                raise InputError(f"{path}: another program wrote it meanwhile. Choose another name.") from None
            _flush_names(path.parent)
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def new_folder(parent: Path, name: str, serves: Callable[[Path], bool] = lambda _: False) -> Iterator[NewFolder]:
    """Yield a hidden folder in `parent`. On success it becomes `name`, or the first free of `name-2`, `name-3`...

    If a folder on that way `serves` as well as ours, ours is dropped. Racing writers try the names in the same order,
    so exactly one of them publishes, with no lock that a share could fail to honour.
    """
    if name in ("", "..") or Path(name).name != name:
        raise InputError(f"{name!r} cannot name a folder in {parent}. Use a plain name, with no path in it.")
    folder = NewFolder(parent / hidden_name())
    with _blame_the_place(parent):
        check_writable(parent)
        _check_room_for(parent, name)
        folder.temporary.mkdir()  # not mkdtemp, whose 0700 would lock colleagues out of the result
    try:
        with _blame_the_disk(parent, folder.temporary):
            yield folder
        with _blame_the_place(parent):
            for path in folder.temporary.rglob("*"):
                if path.is_file():
                    _flush(path)
            _flush_names(folder.temporary)
            folder.final, folder.is_ours = _publish_folder(folder.temporary, name, serves)
            _flush_names(parent)
    finally:
        _discard(folder.temporary)


def replace_text(path: Path, text: str) -> None:
    """`replace_bytes` in UTF-8."""
    replace_bytes(path, text.encode())


def replace_bytes(path: Path, content: bytes) -> None:
    """Makes the folder if need be. A reader sees all of the old content or all of the new.

    For a state that changes, never for a result. Raises `OutputError`.
    """
    temporary = path.parent / hidden_name()
    try:
        with _blame_the_place(path.parent):
            path.parent.mkdir(exist_ok=True)  # no parents: they would stand in for a share that is gone
            temporary.write_bytes(content)
            _flush(temporary)
            patiently(partial(temporary.replace, path))
    finally:
        with suppress(OSError):
            temporary.unlink()


def patiently(change: Callable[[], object]) -> None:
    """Rename, replace or delete, waiting a few seconds on Windows for whoever holds the file open."""
    for pause_s in _RETRY_PAUSES_S:
        with suppress(PermissionError):
            change()
            return
        time.sleep(pause_s)
    change()


def check_writable(folder: Path, blamed: Path | None = None) -> None:
    """Make the folder, clear away what killed processes left there, and raise `OutputError` if it takes no file."""
    with _blame_the_place(blamed or folder):
        folder.mkdir(parents=True, exist_ok=True)
        sweep(folder)
        (probe := folder / hidden_name()).touch(exist_ok=False)
        patiently(probe.unlink)


def _discard(folder: Path) -> None:
    """Windows keeps a folder for as long as anyone, such as another run's sweep, is looking into it."""
    shutil.rmtree(folder, ignore_errors=True)
    for pause_s in _RETRY_PAUSES_S:
        if os.path.lexists(folder):
            time.sleep(pause_s)
            shutil.rmtree(folder, ignore_errors=True)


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


def _check_room_for(parent: Path, name: str) -> None:
    """Raise `OSError` if the name, or the path of a file under it, is too long. Windows tells only by a trial."""
    _is_taken(parent / name)
    trial = parent / hidden_name().ljust(len(name), "0")
    try:
        trial.mkdir()
        (trial / ("0" * _LONGEST_INNER_NAME)).touch()
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.EINVAL) and parent.is_dir():
            raise OSError(errno.ENAMETOOLONG, os.strerror(errno.ENAMETOOLONG)) from None
        raise
    finally:
        _discard(trial)


def _is_taken(path: Path) -> bool:
    try:
        path.lstat()
    except FileNotFoundError:
        return False
    return True


def _flush(path: Path) -> None:
    """Without this, a power cut can keep the new name and lose the content."""
    with path.open("r+b") as file:
        try:
            os.fsync(file.fileno())
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some shares cannot
                raise


def _flush_names(folder: Path) -> None:
    """Without this, a power cut can undo a rename that was already announced. Windows opens no folders."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _publish_file(temporary: Path, path: Path) -> None:
    """Raises `FileExistsError` rather than replace a file, which a POSIX rename would do."""
    if sys.platform == "win32":
        patiently(partial(temporary.rename, path))
        return
    try:
        os.link(temporary, path)
    except FileExistsError:
        raise
    except OSError:  # FAT and many shares have no hard links: claim the name, then fill it
        path.touch(exist_ok=False)
        try:
            temporary.replace(path)
        except OSError:
            path.unlink()
            raise


def _publish_folder(temporary: Path, name: str, serves: Callable[[Path], bool]) -> tuple[Path, bool]:
    """No system renames onto a folder that holds anything, so the loser of a race takes the next number."""
    numbers = count(2)
    final = temporary.parent / name
    while True:
        if not _is_taken(final):
            try:
                patiently(partial(temporary.rename, final))
            except OSError:
                if not _is_taken(final):
                    raise
            else:
                return final, True
        if serves(final):
            return final, False
        final = temporary.parent / f"{name}-{next(numbers)}"


def _cannot_write(place: Path, error: OSError) -> OutputError:
    if error.errno in _NO_ROOM:
        cause, cure = "the disk has no room for the result", "Free some space, or write to another disk"
    elif error.errno == errno.ENAMETOOLONG:
        cause, cure = "the result's name or path would be too long", "Shorten the scan's name, or this path"
    elif isinstance(error, FileExistsError | NotADirectoryError):
        cause, cure = "a file stands where a folder is needed", "Choose another place"
    else:
        cause, cure = os.strerror(error.errno) if error.errno else str(error), "Choose a place that you may write to"
    return OutputError(f"{place}: cannot write there: {cause}. {cure}.")


@contextmanager
def _blame_the_place(place: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise _cannot_write(place, error) from None


@contextmanager
def _blame_the_disk(place: Path, temporary: Path) -> Iterator[None]:
    """For the caller's block, where an `OSError` may as well come from reading something else."""
    try:
        yield
    except (OSError, RuntimeError) as raised:
        # HDF5 follows a failed write with a RuntimeError on closing, and pydicom wraps it in an error with no number.
        error: BaseException | None = raised
        while isinstance(error, OSError | RuntimeError):
            if isinstance(error, OSError):
                if _SHORT_WRITE.fullmatch(str(error)):
                    raise _cannot_write(place, OSError(errno.ENOSPC, str(error))) from None
                if error.errno in {*_NO_ROOM, errno.EROFS} or temporary.name in str(error):
                    raise _cannot_write(place, error) from None
            error = error.__context__
        raise
