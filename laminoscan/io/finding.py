"""Which files of a scan are its projections, flats and darks. Where two answers are possible, neither is taken."""

import os
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from itertools import islice
from pathlib import Path

from laminoscan.errors import InputError
from laminoscan.io.names import is_of_slices, is_only_a_role, is_projection_folder, natural, pattern, role_of, stem
from laminoscan.io.readers import container_of
from laminoscan.io.stack import MOST_IMAGES, Expected, Role, Stack

_MOST_ENTRIES = 2 * MOST_IMAGES
_MOST_SUBFOLDERS = 64

Header = Callable[[Path], Stack]


@dataclass
class Contents:
    folder: Path
    images: list[Path] = field(default_factory=list)
    folders: list[Path] = field(default_factory=list)
    others: list[Path] = field(default_factory=list)

    def series(self) -> list[list[Path]]:
        """Images that may be projections, grouped by their names with the numbers left out; the largest group first."""
        groups = defaultdict(list)
        for path in self.images:
            groups[pattern(path), container_of(path)].append(path)
        ranked = sorted(groups.values(), key=len, reverse=True)
        named = [group for group in ranked if not is_only_a_role(group[0].stem)]
        plain = [group for group in named if not role_of(group[0].stem) and not is_of_slices(stem(group[0]))]
        # A part may be called "flat plate" or "slice 3". Its projections have the shortest name with that word.
        if named and len(named[0]) > 2 and all(len(group) == 1 for group in plain):
            shortest = min((group for group in named if len(group) > 2), key=lambda group: len(pattern(group[0])))
            if not any(stem(group[0]) in stem(shortest[0]) or is_projection_folder(group[0].stem) for group in plain):
                return [shortest, *plain]
        return plain

    def view_folders(self) -> list[Path]:
        return [path for path in self.folders if is_projection_folder(path.name)]


@dataclass
class Files:
    projections: list[Path]
    references: dict[Path, Role] = field(default_factory=dict)  # flats and darks
    ignored: list[Path] = field(default_factory=list)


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


def find_files(path: Path, expected: Expected, header: Header) -> Files:
    if path.is_file():
        return Files([path], {} if header(path).roles else _beside(path))
    top = contents_of(path)
    if wanted := expected.settings.view_files:
        home, projections = _matching(top, wanted)
    else:
        home, projections = _search(top, expected, header)
    places = [top] if home is top else [top, home]
    own_references = bool(projections) and len(projections) == 1 and {"flat", "dark"} & {*header(projections[0]).roles}
    references = {} if own_references else _references(places, projections)
    used = {*projections, *references}
    used |= {folder for parent in {file.parent for file in used} for folder in (parent, *parent.parents)}
    everything = [entry for place in places for entry in natural(place.images + place.others) + place.folders]
    return Files(projections, references, [entry for entry in everything if entry not in used])


def _is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError:
        return False


def _matching(top: Contents, wanted: str) -> tuple[Contents, list[Path]]:
    *folders, name = wanted.replace("\\", "/").casefold().split("/")
    home = top
    for folder in (folder for folder in folders if folder != "."):
        found = [path for path in home.folders if fnmatchcase(path.name.casefold(), folder)]
        if len(found) != 1:
            raise InputError(f"{home.folder}: has {len(found)} folders like {folder}. Correct view_files under [scan].")
        home = contents_of(found[0])
    if not (projections := [path for path in home.images if fnmatchcase(path.name.casefold(), name)]):
        raise InputError(f"{home.folder}: has no image like {name}. Correct view_files under [scan].")
    return home, projections


def _search(top: Contents, expected: Expected, header: Header) -> tuple[Contents, list[Path]]:
    """In the folder itself, then in subfolders that are named for projections, then in the others."""
    named = top.view_folders()
    others = [path for path in top.folders if path not in named and not role_of(path.name)]
    others = [path for path in others if not is_of_slices(path.name) and len(others) <= _MOST_SUBFOLDERS]
    faults: list[InputError] = []
    seen: list[tuple[Contents, list[Path]]] = []
    for folders in ([], named, others):
        if folders is others and any(len(group) > 2 for _, group in seen):
            break  # an unfinished scan must not give way to an older one in a subfolder
        places = [contents_of(folder) for folder in folders] if seen else [top]
        groups = [(place, group) for place in places for group in place.series()]
        if named and not seen:
            groups = [(place, group) for place, group in groups if not is_of_slices(stem(group[0]))]
        seen += groups or [(top, [])]
        sized = [(place, group, *_measure(group, expected, header, faults)) for place, group in groups]
        large = [each for each in sized if 2 * each[2] > expected.views]
        # Images of another size may be slices. With no rival they are taken, so that the message names their size.
        large = [each for each in large if each[3]] or ([] if named and not folders else large)
        if len(large) > 1 and len({place.folder for place, *_ in large}) == 1:
            # One that lacks a few images may be the true projections, so it stays a rival.
            large = [each for each in large if abs(each[2] - expected.views) <= 1 + expected.views // 4] or large
        if len(large) > 1:
            rivals = ", ".join(f"{each[1][0].relative_to(top.folder).as_posix()} ({each[2]})" for each in large[:4])
            raise InputError(
                f"{top.folder}: holds several series that could be the projections: {rivals}. "
                "Give one scan's folder or file, or FOLDER/* for a batch; or choose with view_files under [scan]."
            )
        if large:
            return large[0][:2]
    if faults:
        raise faults[0]
    own = [path for place, group in seen if place is top for path in group]
    if len(own) == expected.views and not named:
        return top, own  # no two are named alike
    return max(seen, key=lambda each: len(each[1]))


def _measure(group: Sequence[Path], expected: Expected, header: Header, faults: list[InputError]) -> tuple[int, bool]:
    """How many projections a series has, and whether they may be of the detector's size."""
    try:
        first = header(group[0])
        count = len(group)
        if first.count > 1:
            count = sum(stack.roles.count("view") if stack.roles else stack.count for stack in map(header, group))
    except InputError as fault:
        faults.append(fault)
        return len(group), True
    return count, sorted(first.shape) == sorted(expected.shape)


def _references(places: Sequence[Contents], projections: Sequence[Path]) -> dict[Path, Role]:
    found: dict[Path, Role] = {}
    projections_name, taken = projections[0].stem if projections else "", set(projections)
    for place in places:
        for path in place.images:
            name = path.stem
            if path not in taken and (role := role_of(name, "" if is_only_a_role(name) else projections_name)):
                found[path] = role
        for folder in place.folders:
            if is_only_a_role(folder.name) and (role := role_of(folder.name)) and folder != places[-1].folder:
                for path in contents_of(folder).images:
                    found[path] = (is_only_a_role(path.stem) and role_of(path.stem)) or role
    return {path: role for path, role in found.items() if not is_of_slices(path.stem) or is_of_slices(projections_name)}


def _beside(file: Path) -> dict[Path, Role]:
    """Flats and darks named after the file; failing those, ones that are named after no scan."""
    found, name = _references([contents_of(file.parent)], [file]), stem(file)
    own = {
        path: role
        for path, role in found.items()
        if stem(path).startswith(name) and not stem(path)[len(name) :][:1].isalnum()
    }
    common = {
        path: role
        for path, role in found.items()
        if role not in own.values() and (path.parent != file.parent or is_only_a_role(path.stem))
    }
    return own | common
