"""When a file last changed in any way. A copy can keep the time of writing, but not this one."""

import ctypes
import os
import sys
from functools import cache
from pathlib import Path
from typing import Any

_READ_ATTRIBUTES, _SHARE_ALL, _OPEN_EXISTING, _FOLDERS_TOO = 0x80, 7, 3, 0x02000000
_BASIC_INFO, _CHANGE_TIME = 0, 3
_TICK_NS, _TICKS_BEFORE_1970 = 100, 116_444_736_000_000_000


def changed_ns(path: Path, status: os.stat_result) -> int:
    """`status` is the file's. On Windows its `st_ctime` is the time of creation, which an overwritten file keeps."""
    if sys.platform != "win32":
        return status.st_ctime_ns
    system, times = _kernel32(), (ctypes.c_int64 * 5)()
    handle = system.CreateFileW(os.fspath(path), _READ_ATTRIBUTES, _SHARE_ALL, None, _OPEN_EXISTING, _FOLDERS_TOO, None)
    if handle != ctypes.c_void_p(-1).value:
        system.GetFileInformationByHandleEx(ctypes.c_void_p(handle), _BASIC_INFO, times, ctypes.sizeof(times))
        system.CloseHandle(ctypes.c_void_p(handle))
    # FAT keeps no such time.
    return (times[_CHANGE_TIME] - _TICKS_BEFORE_1970) * _TICK_NS if times[_CHANGE_TIME] else status.st_ctime_ns


@cache
def _kernel32() -> Any:
    system = ctypes.WinDLL("kernel32")  # type: ignore[attr-defined]
    system.CreateFileW.restype = ctypes.c_void_p
    return system
