"""What the names of files and folders say of their images."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from laminoscan.scan.containers.stack import Role

_NUMBER = re.compile(r"[-+]?\d+(?:[.,]\d+)*")
# A role's name, wherever it stands; then words that are one only if they stand alone.
_PLAIN: dict[Role, re.Pattern[str]] = {
    "dark": re.compile(r"dark(s|fields?|frames?|images?|current|end)?|dunkel(bild(er)?)?"),
    "flat": re.compile(r"flat(s|fields?|frames?|images?)?|(white|bright)fields?|openbeam|(hell|leer)bild(er)?"),
}
_SHORT: dict[Role, re.Pattern[str]] = {
    "dark": re.compile(r"d[fick]|black|offset|dark\w*"),
    "flat": re.compile(r"ff|ob|io|air|refs?|refhst|gain|whites?|bright|hell|openbeam|flat\w*"),
}
_FILLERS = {
    "before",
    "after",
    "pre",
    "post",
    "start",
    "end",
    "vor",
    "nach",
    "field",
    "fields",
    "img",
    "image",
    "images",
}
_SLICES = re.compile(r"rec|recon|recos?|re[ck]onstru\w+|slices?[xyz]?|volume|vol|thumbs?|thumbnails?|previews?")
_VIEW_FOLDER = re.compile(r"proj|projs|proje[ck]tion(s|en)?|views|radios|radiographs|raw|images|tomo|data")


def stem(path: Path) -> str:
    """A numeric suffix is part of the name."""
    return unicodedata.normalize("NFC", path.name if path.suffix[1:].isdecimal() else path.stem).casefold()


def pattern(path: Path) -> str:
    return _NUMBER.sub("#", stem(path))


def words(name: str) -> list[str]:
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFC", name)).casefold()
    return re.findall(r"[^\W\d_]+", re.sub(r"open[ _-]beam|\bi0(?![0-9])|\bi0(?=_)", "openbeam", parted))


def role_of(name: str, views_name: str = "") -> Role | None:
    """Flat or dark, by the words that the views' own name does not have."""
    own = [word for word in Counter(words(name)) - Counter(words(views_name)) if word not in _FILLERS]
    for role, plain in _PLAIN.items():
        if any(map(plain.fullmatch, own)):
            return role
    return next((role for role, short in _SHORT.items() if own and all(map(short.fullmatch, own))), None)


def is_only_a_role(name: str) -> bool:
    """True of flat_before_01, but not of flat_plate_01, which may be a view of a flat plate."""
    own = [word for word in words(name) if word not in _FILLERS]
    return bool(own) and all(map(role_of, own))


def is_of_slices(name: str) -> bool:
    return any(map(_SLICES.fullmatch, words(name)))


def is_view_folder(name: str) -> bool:
    own = [word for word in words(name) if word not in _FILLERS or word == "images"]
    return bool(own) and all(map(_VIEW_FOLDER.fullmatch, own))


def natural(paths: Sequence[Path]) -> list[Path]:
    from natsort import natsorted

    return natsorted(sorted(paths), key=stem)
