"""Plain lines for a person or a script. Nothing here reads markup, so users' text stays text."""

import io
import json
import re
import sys
from collections.abc import Iterable, Sequence
from datetime import datetime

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


def warn(*warnings: str) -> None:
    for warning in warnings:
        say(f"Warning: {warning}")


def show_facts(*facts: tuple[str, str]) -> None:
    show(*(f"{label:<15}{fact}" for label, fact in facts))


def show_table(heads: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Columns that are empty throughout are left out."""
    from rich.cells import cell_len, set_cell_size

    columns = [column for column in zip(heads, *(map(printable, row) for row in rows), strict=True) if any(column[1:])]
    widths = [max(map(cell_len, column)) for column in columns]
    show(*("  ".join(map(set_cell_size, row, widths)).rstrip() for row in zip(*columns, strict=True)))


def show_json(content: object) -> None:
    """One object, over several lines."""
    show(*json.dumps(content, indent=2, default=_as_text).splitlines())


def _as_text(value: object) -> str:
    return value.isoformat() if isinstance(value, datetime) else str(value)


def tolerate_any_character() -> None:
    """A name that the console's code page lacks must not end a run."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
