"""The image files in and below a scan's folder, grouped by name. No image is opened."""

import os
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

from laminoscan.errors import InputError
from laminoscan.scan.containers.choice import container_of
from laminoscan.scan.containers.stack import MOST_IMAGES
from laminoscan.scan.names import is_of_slices, is_only_a_role, is_view_folder, natural, pattern, role_of, stem

_MOST_ENTRIES = 2 * MOST_IMAGES


@dataclass
class Contents:
    folder: Path
    images: list[Path] = field(default_factory=list)
    folders: list[Path] = field(default_factory=list)
    others: list[Path] = field(default_factory=list)

    def series(self) -> list[list[Path]]:
        """Images that may be views, grouped by their names with the numbers left out; the largest group first."""
        groups = defaultdict(list)
        for path in self.images:
            groups[pattern(path), container_of(path)].append(path)
        ranked = sorted(groups.values(), key=len, reverse=True)
        named = [group for group in ranked if not is_only_a_role(group[0].stem)]
        plain = [group for group in named if not role_of(group[0].stem) and not is_of_slices(stem(group[0]))]
        # A part may be called "flat plate" or "slice 3". Then the views have the shortest name with that word in it.
        if named and len(named[0]) > 2 and all(len(group) == 1 for group in plain):
            shortest = min((group for group in named if len(group) > 2), key=lambda group: len(pattern(group[0])))
            if not any(stem(group[0]) in stem(shortest[0]) or is_view_folder(group[0].stem) for group in plain):
                return [shortest, *plain]
        return plain

    def view_folders(self) -> list[Path]:
        return [path for path in self.folders if is_view_folder(path.name)]


def contents_of(folder: Path) -> Contents:
    try:
        with os.scandir(folder) as listing:
            entries = {Path(entry.path): _is_folder(entry) for entry in islice(listing, _MOST_ENTRIES + 1)}
    except FileNotFoundError:
        raise InputError(f"{folder}: no such scan folder or file. Check the path.") from None
    except OSError as error:
        raise InputError(f"{folder}: cannot be listed ({error.strerror}). Check the right to read it.") from None
    if len(entries) > _MOST_ENTRIES:
        raise InputError(f"{folder}: holds more files than the limit of {_MOST_ENTRIES:,}. Give the scan its own.")
    found = Contents(folder)
    for path in natural(list(entries)):
        if path.name.startswith((".", "__MACOSX")):
            found.others.append(path)
        else:
            (found.folders if entries[path] else found.images if container_of(path) else found.others).append(path)
    return found


def _is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError:
        return False
