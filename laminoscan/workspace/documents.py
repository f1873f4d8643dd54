"""A TOML file under edit."""

import codecs
import os
import secrets
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

from laminoscan.errors import InputError
from laminoscan.ground.textfile import read_bytes, read_text
from laminoscan.ground.tomlfile import parse_table
from laminoscan.workspace.rewriting import rewritten

_WHAT = "settings file"
_MAX_BYTES = 1_000_000
_ENCODINGS = ("utf-8", "cp1252", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")


class ChangedOutside(InputError):
    """Saving would overwrite what another program or person has written since the file was read."""


class Document:
    """Raises `InputError` if the file cannot be read or is no TOML. Its values may be anything."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.reload()

    def reload(self) -> None:
        # The bytes first: a write between the two reads then counts as a change made outside.
        data = read_bytes(self.path, _WHAT, _MAX_BYTES)
        text = read_text(self.path, _WHAT, _MAX_BYTES)
        parse_table(text, self.path)
        self._data, self._text = data, text

    def table(self) -> dict[str, Any]:
        """A fresh copy of the keys as last read or saved."""
        return parse_table(self._text, self.path)

    def text_for(self, table: dict[str, Any]) -> str:
        """What saving `table` would write."""
        return rewritten(self._text, table)

    def changed_outside(self) -> bool:
        """By content, since a share's clock is not to be trusted. A file that is gone has changed."""
        try:
            return read_bytes(self.path, _WHAT, _MAX_BYTES) != self._data
        except InputError:
            return True

    def save(self, table: dict[str, Any], force: bool = False) -> None:
        text = self.text_for(table)
        data = self._encoded(text)
        if self.changed_outside():
            if not force:
                raise ChangedOutside(f"{self.path}: was changed outside since it was opened. Reload it, or overwrite.")
        elif text == self._text:
            return
        _replace(self.path, data)
        self._data, self._text = data, text

    def _encoded(self, text: str) -> bytes:
        """With the encoding, byte-order mark and line ends that the file had."""
        for encoding in _ENCODINGS:
            with suppress(UnicodeError):
                raw = self._data.decode(encoding)
                if _plain(raw) == self._text:
                    line_end = next((end for end in ("\r\n", "\n", "\r") if end in raw), "\n")
                    mark = "\ufeff" if raw.startswith("\ufeff") else ""
                    data = (mark + text.replace("\n", line_end)).encode(encoding)
                    # New letters in Windows-1252 might not be read back as such.
                    if encoding != "cp1252" or _high_runs(data) <= _high_runs(self._data):
                        return data
        return codecs.BOM_UTF8 + text.replace("\n", "\r\n" if b"\r\n" in self._data else "\n").encode(
            "utf-8", "replace"
        )


def _plain(raw: str) -> str:
    return raw.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _high_runs(data: bytes) -> set[bytes]:
    """The runs of two or more letters beyond ASCII."""
    return {run for run in bytes(byte if byte > 127 else 32 for byte in data).split() if len(run) > 1}


def _replace(path: Path, data: bytes) -> None:
    """Whole or not at all; a link stays a link, and the permissions stay."""
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".laminoscan-partial-{secrets.token_hex(6)}")
    try:
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"{path}: is write-protected. Lift the protection, or work on a copy.")
        with temporary.open("xb") as file:
            file.write(data)
            file.flush()
            with suppress(OSError):  # some shares cannot
                os.fsync(file.fileno())
        with suppress(OSError):
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        raise InputError(f"{path}: cannot be saved ({error.strerror}). Check the disk and your permissions.") from None
    finally:
        with suppress(OSError):
            temporary.unlink()
