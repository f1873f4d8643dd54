"""The automatic verdict with its reasons, and beside it what a person signed."""

from rich.text import Text
from textual.app import ComposeResult
from textual.containers import VerticalGroup, VerticalScroll
from textual.widgets import Static

from laminoscan.report.decisions import Decisions
from laminoscan.report.model import Report
from laminoscan.report.units import length_text
from laminoscan.tui.results.verdicts import labels_text, one_line, signature_text, toned, verdict_text


class VerdictPanel(VerticalGroup):
    def compose(self) -> ComposeResult:
        yield Static(id="verdict")
        yield Static(id="signature")
        with VerticalScroll(id="reasons"):
            yield Static()

    def show(self, report: Report, decisions: Decisions | str) -> None:
        """`decisions` may be the reason why they cannot be read."""
        about = f" · {report.recipe.get('name', '')} · {report.created:%Y-%m-%d %H:%M}"
        serial = one_line(f" · {report.heading.serial}" if report.heading.serial else "")
        heading = Text.assemble(verdict_text(report.verdict), "  ", (report.scan.name, "bold"), serial, about)
        self.query_one("#verdict", Static).update(heading)
        lines = [Text(f"• {reason}") for reason in report.reasons]
        if isinstance(decisions, str):
            signed = toned("! The decisions and the signature cannot be read", "error")
            lines.append(toned(decisions, "error"))
        elif signature := decisions.signature:
            by = f" by {signature.name}, {signature.time:%Y-%m-%d %H:%M}: {signature.reason}"
            note = " (a defect was decided since; sign again)" if decisions.stale else ""
            signed = Text.assemble("Signed ", signature_text(decisions), note, by)
        else:
            signed = Text("Not signed", "dim")
        self.query_one("#signature", Static).update(signed)
        smallest_mm = report.smallest_visible_mm
        sight = "No pore would show" if smallest_mm is None else f"Smallest visible pore {length_text(smallest_mm)}"
        lines.append(Text(f"{sight}; {report.uninspected_percent:.3g} % not inspected", "dim"))
        if labels := labels_text(order=report.heading.order, operator=report.heading.operator):
            lines.append(Text(one_line(labels).plain, "dim"))
        self.query_one("#reasons Static", Static).update(Text("\n").join(lines))
