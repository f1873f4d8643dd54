"""Plain lines for a person or a script. Nothing here reads markup, so users' text stays text."""

import io
import re
import sys

# Control characters would steer the terminal, and a line break in a name would forge a line of results.
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    return _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], text)


def show(*lines: str) -> None:
    """Results, on standard output."""
    print(*map(printable, lines), sep="\n", flush=True)


def say(*lines: str) -> None:
    """Progress and messages, on standard error."""
    print(*map(printable, lines), sep="\n", file=sys.stderr, flush=True)


def bytes_text(count: int) -> str:
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{max(count / 1e6, 1):.0f} MB"


def tolerate_any_character() -> None:
    """A name that the console's code page lacks must not end a run."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
