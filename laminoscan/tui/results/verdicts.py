"""Verdicts and signatures as a sign, a word and a colour, so that none is told by colour alone."""

from typing import TYPE_CHECKING

from rich.text import Text
from textual.app import active_app  # type: ignore[attr-defined]

from laminoscan.tui.themes import DARK

if TYPE_CHECKING:
    from laminoscan.report.decisions import Decisions

_LOOKS = {"accept": ("✓", "success"), "reject": ("✗", "error"), "review": ("?", "warning")}


def verdict_text(verdict: str | None) -> Text:
    """In the colours of the present theme. None stands for a broken result."""
    sign, tone = _LOOKS.get(verdict or "", ("!", "error"))
    return toned(f"{sign} {(verdict or 'broken').upper()}", tone)


def signature_text(decisions: "Decisions") -> Text:
    """A few words for a table's cell."""
    signature = decisions.signature
    if signature is None:
        return Text("unsigned", "dim")
    if decisions.stale:
        return toned("! stale", "warning")
    return Text.assemble(verdict_text(signature.verdict), toned(" against", "warning") if signature.against else "")


def toned(text: str, tone: str) -> Text:
    """`tone` is a theme's success, warning or error."""
    app = active_app.get(None)
    return Text.assemble((text, f"bold {getattr(app.current_theme if app else DARK, tone)}"))
