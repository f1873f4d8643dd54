"""Any text in the PDF's fonts."""

import unicodedata
from functools import cache
from importlib.resources import as_file, files
from itertools import groupby
from xml.sax.saxutils import escape

from reportlab.pdfbase import pdfmetrics
from reportlab.pdfbase.cidfonts import UnicodeCIDFont
from reportlab.pdfbase.ttfonts import TTFont

PLAIN, BOLD = "DejaVuSans", "DejaVuSans-Bold"
# PDF readers bring these themselves. Each holds the characters of its encoding.
_EAST_ASIAN = {"shift_jis": "HeiseiMin-W3", "gbk": "STSong-Light", "euc_kr": "HYSMyeongJo-Medium"}


@cache
def load_fonts() -> frozenset[int]:
    """Gives the code points that both weights hold."""
    held = []
    for name in (PLAIN, BOLD):
        with as_file(files("laminoscan.report") / "fonts" / f"{name}.ttf") as path:
            font = TTFont(name, str(path))
        pdfmetrics.registerFont(font)
        held.append(frozenset(font.face.charToGlyph))
    return held[0] & held[1]


def runs(text: str) -> list[tuple[str, str]]:
    """(font, text) in order, with no font's name for our own. What cannot be drawn truly is spelt as its code point."""
    if text.isascii() and text.isprintable():
        return [("", text)]
    letters = map(_letter, unicodedata.normalize("NFC", text))
    return [(font, "".join(letter for _, letter in run)) for font, run in groupby(letters, lambda pair: pair[0])]


def markup(text: str) -> str:
    """For a paragraph, in which the text must stay text."""
    lines = (
        "".join(f'<font name="{font}">{escape(run)}</font>' if font else escape(run) for font, run in runs(line))
        for line in text.splitlines()
    )
    return "<br/>".join(lines)


@cache
def _letter(letter: str) -> tuple[str, str]:
    if letter.isspace():
        return "", " "
    # Scripts that run from right to left would come out backwards.
    if letter.isprintable() and unicodedata.bidirectional(letter) not in ("R", "AL"):
        if ord(letter) in load_fonts() and ord(letter) <= 0xFFFF:
            return "", letter
        for encoding, font in _EAST_ASIAN.items():
            if letter.encode(encoding, "ignore"):
                return _east_asian(font), letter
    return "", f"[U+{ord(letter):04X}]"


@cache
def _east_asian(font: str) -> str:
    pdfmetrics.registerFont(UnicodeCIDFont(font))
    return font
