"""Paths and file names as an operator types them."""

import os
import re
from pathlib import Path

# Windows takes these for devices, whatever follows a dot.
_DEVICE = re.compile(r"(con|prn|aux|nul|(com|lpt)[\d¹²³]) *(\..*)?", re.IGNORECASE)


def typed_path(text: str, folder: Path) -> Path:
    """Relative to `folder`. It may start with ~, or stand in quotes, as Windows copies a path."""
    return folder / os.path.expanduser(text.strip().strip('"'))  # noqa: PTH111 (it never raises)


def can_name_a_file(stem: str) -> bool:
    """On every system, as a lab's folders are shared between them. Hidden names do not count."""
    is_plain = stem.isprintable() and not set(stem) & set('/\\:*?"<>|')
    return is_plain and stem[:1] not in ("", ".") and not _DEVICE.fullmatch(stem)
