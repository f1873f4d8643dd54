"""What follows from a recipe alone is worked out once, and shared by its scans."""

import os
import stat
import sys
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from laminoscan._core.file_times import changed_ns

Value = TypeVar("Value")

LEAST_ROOM_BYTES = 4_000_000  # until a plan has found more to spare
MOST_ROOM_BYTES = 256_000_000
# A run holds what it read from a file in any case. Anything else would add to its peak.
_MOST_DERIVED_BYTES = 24_000_000
_MOST_ENTRIES = 256
# FAT stamps files to 2 s, so a younger one could change again and keep its stamp.
_SETTLED_S = 2.5

Stamp = tuple[int, ...]


class _Entry(NamedTuple):
    value: Any
    stamps: list[Stamp | None]
    size_bytes: int


class Memo:
    """Results kept within a budget, for as long as their owner lives. Another process receives it empty.

    Keys are values. A `Path` in a key stands for the file's content.
    """

    def __init__(self, room_bytes: int = LEAST_ROOM_BYTES) -> None:
        self._entries: OrderedDict[Hashable, _Entry] = OrderedDict()  # the one used longest ago comes first
        self._room_bytes = room_bytes
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[type["Memo"], tuple[int]]:
        return Memo, (min(self._room_bytes, LEAST_ROOM_BYTES),)

    def call(self, function: Callable[..., Value], *arguments: Hashable) -> Value:
        """For a function whose result follows from its arguments alone."""
        return self.get((function, *arguments), lambda: function(*arguments))

    def get(self, key: tuple[Hashable, ...], make: Callable[[], Value]) -> Value:
        """`make()`, or what it gave for an equal key. Its arrays are read-only, whether it is kept or not."""
        files = [part for part in key if isinstance(part, Path)]
        stamps = [settled_stamp(file) for file in files]
        with self._lock:
            if key in self._entries and self._entries[key].stamps == stamps:
                self._entries.move_to_end(key)
                return self._entries[key].value
            self._entries.pop(key, None)
        value = make()  # unlocked, so that no thread waits; two may then do the same work
        for part in (parts := list(_parts(value))):
            if isinstance(part, np.ndarray):
                part.flags.writeable = False
        size_bytes = sum(map(_size_bytes, (*parts, *_parts(key))))
        if all(stamps) and stamps == [settled_stamp(file) for file in files]:
            with self._lock:
                if size_bytes <= self._room_bytes if files else self.has_room(size_bytes):
                    self._entries[key] = _Entry(value, stamps, size_bytes)
                    self._trim()
        return value

    def has_room(self, size_bytes: int) -> bool:
        """Whether so much, derived from no file, would be kept."""
        return size_bytes <= min(self._room_bytes // 2, _MOST_DERIVED_BYTES)

    def allow(self, room_bytes: int) -> None:
        """Keep no more than this from now on."""
        with self._lock:
            self._room_bytes = room_bytes
            self._trim()

    @property
    def kept_bytes(self) -> int:
        with self._lock:
            return sum(entry.size_bytes for entry in self._entries.values())

    def _trim(self) -> None:
        while len(self._entries) > _MOST_ENTRIES or self.kept_bytes > self._room_bytes:
            self._entries.popitem(last=False)


NO_MEMO = Memo(0)  # keeps nothing


def settled_stamp(path: Path) -> Stamp | None:
    """None where it would not show every change."""
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            return None
        with path.open("rb", buffering=0) as file:  # a network share answers from its cache until a file is opened
            found = os.fstat(file.fileno())
    except (OSError, ValueError):
        return None
    times_ns = found.st_mtime_ns, changed_ns(path, found)
    if time.time() - max(times_ns) / 1e9 < _SETTLED_S:
        return None
    return found.st_dev, found.st_ino, found.st_size, *times_ns


def _parts(value: object) -> Iterator[object]:
    yield value
    if isinstance(value, tuple):
        for item in value:
            yield from _parts(item)
    elif not (callable(value) or isinstance(value, Memo)):
        for item in getattr(value, "__dict__", {}).values():
            yield from _parts(item)


def _size_bytes(part: object) -> int:
    """NumPy leaves out the data of an array that is a view of another."""
    return sys.getsizeof(part) + (part.nbytes if isinstance(part, np.ndarray) and part.base is not None else 0)
