"""Where stored paths lead today, perhaps on another system."""

import os
import posixpath
import re
from pathlib import Path, PurePosixPath, PureWindowsPath

# Unlike Path's methods, these never raise, whatever the stored name and the permissions.
is_file, exists = os.path.isfile, os.path.exists


def portable(stored: str) -> PurePosixPath:
    """With the bytes that `report.json` had to spell out put back, and with forward slashes."""
    text = re.sub(r"\\u(dc[89a-f][0-9a-f])", lambda match: chr(int(match[1], 16)), stored)
    return PurePosixPath(PureWindowsPath(text).as_posix() if re.match(r"[A-Za-z]:\\|\\\\", text) else text)


def moved(stored: str, old_folder: PurePosixPath, new_folder: Path) -> Path:
    """A file goes along with its folder. One outside it is looked for in the same relation, then where it was."""
    path = portable(stored)
    if not (path.is_absolute() or PureWindowsPath(path).drive):
        return new_folder / path
    along = new_folder / posixpath.relpath(PurePosixPath("/", path), PurePosixPath("/", old_folder))
    return along if path.is_relative_to(old_folder) or exists(along) or not exists(path) else Path(path)
