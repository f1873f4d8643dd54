"""`laminoscan decide`, `sign` and `export`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Literal

import typer

from laminoscan.cli.text import say, show

ResultArgument = Annotated[Path, typer.Argument(metavar="RESULT", help="A result's folder.", show_default=False)]
# Never taken from what the app remembers: a script must not sign in the name of whoever sat there last.
NameOption = Annotated[str, typer.Option("--name", metavar="NAME", help="Who decides.")]
ReasonOption = Annotated[str, typer.Option(metavar="TEXT", help="Why.")]


class Ruling(StrEnum):
    CONFIRM = "confirm"
    DISMISS = "dismiss"


class Signed(StrEnum):
    ACCEPT = "accept"
    REJECT = "reject"


class ExportForm(StrEnum):
    HTML = "html"
    PDF = "pdf"
    TIFF = "tiff"
    DICONDE = "diconde"


def decide(
    result: ResultArgument,
    ruling: Annotated[Ruling, typer.Argument(metavar="confirm|dismiss", case_sensitive=False)],
    defect: Annotated[int, typer.Argument(metavar="DEFECT", help="The defect's number in the report.")],
    name: NameOption,
    reason: ReasonOption,
) -> None:
    """Confirm or dismiss a defect. The automatic verdict stays as it is."""
    from laminoscan.report.decisions import record_decision

    decisions = record_decision(_folder(result), defect, ruling is Ruling.CONFIRM, name=name, reason=reason)
    last = decisions.records[-1]
    show(f"{result}: defect {defect} {last.word} by {last.name}")
    if decisions.stale:
        say("The earlier signature is stale. Sign the result again.")


def sign(
    result: ResultArgument,
    verdict: Annotated[Signed, typer.Argument(metavar="accept|reject", case_sensitive=False)],
    name: NameOption,
    reason: ReasonOption,
    against: Annotated[bool, typer.Option("--against", help="Allow going against the automatic verdict.")] = False,
) -> None:
    """Sign a result as accept or reject. The automatic verdict stays as it is."""
    from laminoscan.report.decisions import record_signature

    word: Literal["accept", "reject"] = "accept" if verdict is Signed.ACCEPT else "reject"
    last = record_signature(_folder(result), word, name=name, reason=reason, against=against).records[-1]
    show(f"{result}: {last.word}, by {last.name}")


def export(
    result: ResultArgument,
    form: Annotated[
        ExportForm | None,
        typer.Option("--as", case_sensitive=False, help="Left out, html, unless --out ends in .pdf or .tif."),
    ] = None,
    out: Annotated[
        Path, typer.Option(metavar="PATH", help="A folder that exists, or the new file (for diconde, the new folder).")
    ] = Path(),
) -> None:
    """Write a result's report with its decisions, or its volume."""
    from laminoscan.workspace.exporting import export_as, form_of

    name = form.value if form else form_of(out)
    path = export_as(name, _folder(result), out)
    show(f"{'Report' if name in ('html', 'pdf') else 'Volume'}: {path.absolute()}")


def _folder(result: Path) -> Path:
    return result.parent if result.is_file() else result
