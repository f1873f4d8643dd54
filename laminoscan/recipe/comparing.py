"""What differs between two states of a recipe, in lines that a person can read."""

from collections.abc import Iterator
from dataclasses import dataclass
from difflib import SequenceMatcher
from typing import Literal

from laminoscan.recipe.contents import Contents

_MAX_LINES_A_FILE = 200
# Beyond this, matching lines up takes seconds, and a table of numbers is compared row by row instead.
_MAX_LINES_MATCHED = 1000


@dataclass(frozen=True)
class Line:
    kind: Literal["file", "context", "removed", "added"]
    text: str

    def __str__(self) -> str:
        return {"file": "", "context": "  ", "removed": "- ", "added": "+ "}[self.kind] + self.text


def differences(old: Contents, new: Contents) -> list[Line]:
    """Changed lines, each below the heading of its table. Empty only if the two are the same."""
    lines = []
    for role in dict.fromkeys((*new, *old)):
        before, after = old.get(role), new.get(role)
        if before == after:
            continue
        lines.append(Line("file", role.capitalize().replace(".", " ")))
        if after is None:
            found = [Line("removed", "the whole file: it is missing, unreadable or no longer named")]
        elif isinstance(before, bytes) or isinstance(after, bytes):
            found = [Line("added", f"other binary content, {len(after):,} bytes")]
        else:
            found = list(_changed_lines(before.split("\n") if before is not None else [], after.split("\n")))
        lines += found[:_MAX_LINES_A_FILE]
        if len(found) > _MAX_LINES_A_FILE:
            lines.append(Line("context", f"... and {len(found) - _MAX_LINES_A_FILE:,} more lines"))
    return lines


def _changed_lines(old: list[str], new: list[str]) -> Iterator[Line]:
    if (longest := max(len(old), len(new))) > _MAX_LINES_MATCHED:
        spans = [(row, row + 1, row, row + 1) for row in range(longest) if old[row : row + 1] != new[row : row + 1]]
    else:
        spans = [span[1:] for span in SequenceMatcher(None, old, new, False).get_opcodes() if span[0] != "equal"]
    headings = [row for row, line in enumerate(new) if line.lstrip().startswith("[")]
    shown_until = 0
    for old_start, old_end, start, end in spans:
        # From the table's heading on, since `max = 1` means little without its rule's kind and measure.
        heading = max((row for row in headings if row < start), default=None)
        opens_table = next(filter(str.strip, (*new[start:end], *old[old_start:old_end])), "").lstrip().startswith("[")
        if heading is not None and not opens_table:
            yield from (Line("context", line) for line in new[max(heading, shown_until) : start] if line.strip())
        yield from (Line("removed", line) for line in old[old_start:old_end])
        yield from (Line("added", line) for line in new[start:end])
        shown_until = end
