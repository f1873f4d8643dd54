"""What a reader of a scanner's file is, what it gives, and how it finds named values."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from laminoscan._core.arrays import Floats
from laminoscan._core.text import quantity, read_text
from laminoscan.errors import InputError
from laminoscan.findings import Flag, flag

_MAX_BYTES = 4_000_000
CHECK_ONCE = "Check the handedness once: lettering on a part's face at the highest z must not read mirrored."
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


@dataclass(frozen=True, eq=False)
class Description:
    table: dict[str, Any]  # in the keys of our geometry file
    notes: tuple[str, ...] = ()
    # By the key that settles it: a value that the file leaves open. Until a recipe overrides it, no part is accepted.
    flags: Mapping[str, Flag] = field(default_factory=dict)
    scan: Mapping[str, Any] = field(default_factory=dict)  # defaults for the recipe's [scan]
    # For kind "vectors", (views, 12): `cone_vec` rows whose u and v span the whole detector.
    panels: Floats | None = None
    aligned: bool = False  # it gives an offset or roll of the axis, as a reconstruction finds them
    scan_number: float = 1  # among connected scans, each of which has its own offset


class Reader(Protocol):
    """A module of this package."""

    NAME: str
    SUFFIXES: tuple[str, ...]

    def recognises(self, path: Path) -> bool:
        """Whether a file with one of the suffixes is of this format, even if damaged."""

    def read(self, path: Path) -> Description: ...


def text_of(path: Path, max_bytes: int = _MAX_BYTES) -> str:
    """A scanner writes comments in its PC's code page, whatever that is."""
    return read_text(path, "scanner's file", max_bytes, any_code_page=True)


def mentions(path: Path, word: str) -> bool:
    return word.lower() in text_of(path).lower()


def motion_flags(arc_deg: float, helix: Iterable[str] = (), other: Iterable[str] = ()) -> dict[str, Flag]:
    """`helix` and `other` name what, in the file, says that the motion is a helix, or may be no plain circle."""
    if names := " and ".join(helix):
        return {"file": flag("helix-not-applied", name=names)}
    if names := " and ".join(other):
        return {"kind": flag("motion-not-applied", name=names)}
    # A turn and a half leaves room for any overlap at the end of one circle.
    return {"kind": flag("several-turns", turns=abs(arc_deg) / 360)} if abs(arc_deg) > 540 else {}


def _folded(name: str) -> str:
    return re.sub(r"\s", "", name.lower().replace("µ", "u"))


class Values:
    """A key is "Section/Name", or a bare name for any section."""

    def __init__(self, path: Path, format_name: str, entries: Iterable[tuple[str, str, str]]) -> None:
        self.path, self._format_name = path, format_name
        self._found: dict[str, list[str]] = {}
        for section, name, text in entries:
            for key in (name, f"{section}/{name}"):
                self._found.setdefault(_folded(key), []).append(text.strip().strip("\"'").strip())

    @classmethod
    def of_ini(cls, path: Path, format_name: str) -> "Values":
        # Not configparser: it refuses the stray lines and repeated keys that scanners write.
        section, entries = "", []
        for line in map(str.strip, text_of(path).split("\n")):
            if line.startswith("["):
                section = line[1:].partition("]")[0]
            elif pair := re.match(r"([^;#=:][^=:]*)[=:](.*)", line):
                entries.append((section, pair[1], re.split(r"\s[;#]", pair[2])[0]))
        return cls(path, format_name, entries)

    def text(self, key: str) -> str:
        texts = list(dict.fromkeys(self._found.get(_folded(key), [""])))
        if len(texts) > 1:
            raise InputError(f"{self.path}: {key} is given as {texts[0][:40]!r} and as {texts[1][:40]!r}. Keep one.")
        return texts[0]

    def flag(self, key: str) -> bool:
        text = self.text(key)
        return text.lower() not in ("", "false", "no", "off") and quantity(text, "") != 0

    def number(self, key: str, unit: str = "", default: float | None = None) -> float:
        if not (text := self.text(key)):
            if default is None:
                raise InputError(
                    f"{self.path}: {key} is missing or empty. Check that this is a whole {self._format_name} file."
                )
            return default
        value = quantity(text, unit)
        if value is None or abs(value) > 1e12 or ("," in text and _THOUSANDS.fullmatch(text) and self._has_points):
            raise self.refusal(key, f"a plain number{f' in {unit}' if unit else ''}, with a decimal point")
        return value

    def size(self, key: str, unit: str) -> float:
        if (value := self.number(key, unit)) <= 0:
            raise self.refusal(key, "a number above 0")
        return value

    def count(self, key: str) -> int:
        value = self.number(key, "px")
        if value < 1 or not value.is_integer() or _THOUSANDS.fullmatch(self.text(key)):
            raise self.refusal(key, "a whole number above 0, with no mark for thousands")
        return int(value)

    def square_pixel(self, across: str, down: str) -> float:
        pixel_mm = self.size(across, "mm")
        if not math.isclose(pixel_mm, self.number(down, "mm", pixel_mm), rel_tol=1e-4):
            raise InputError(f'{self.path}: {across} and {down} differ. Give oblong pixels as kind = "vectors".')
        return pixel_mm

    def white_level(self, key: str) -> dict[str, float]:
        level = self.number(key, default=0)
        if _THOUSANDS.fullmatch(self.text(key)):
            raise self.refusal(key, "a number with no mark for thousands")
        return {"open_beam_level": level} if level > 0 else {}

    def refusal(self, key: str, wanted: str) -> InputError:
        return InputError(f"{self.path}: {key} is {self.text(key)[:40]!r}. Write {wanted}.")

    @property
    def _has_points(self) -> bool:
        """Among decimal points, the comma of 1,127 may part thousands."""
        return any(re.fullmatch(r"-?\d+\.\d+", text) for texts in self._found.values() for text in texts)
