"""`laminoscan decide`, `sign` and `export`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Literal

import typer

from laminoscan.cli.arguments import NAME_HELP, ResultArgument
from laminoscan.cli.text import say, show

# Never taken from what the app remembers: a script must not sign in the name of whoever sat there last.
NameOption = Annotated[str, typer.Option("--name", metavar="NAME", help=NAME_HELP)]
ReasonOption = Annotated[str, typer.Option(metavar="TEXT", help="Why; it is kept with the decision.")]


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
    ruling: Annotated[
        Ruling, typer.Argument(metavar="confirm|dismiss", case_sensitive=False, help="Whether the defect is real.")
    ],
    defect: Annotated[
        int, typer.Argument(metavar="DEFECT", help="The defect's number, as the report and `show` give it.")
    ],
    name: NameOption,
    reason: ReasonOption,
) -> None:
    """Confirm or dismiss a defect. The automatic verdict stays as it is."""
    from laminoscan.report.decisions import record_decision

    decisions = record_decision(result_folder(result), defect, ruling is Ruling.CONFIRM, name=name, reason=reason)
    last = decisions.records[-1]
    show(f"{result}: defect {defect} {last.word} by {last.name}")
    if decisions.stale:
        say("The earlier signature is stale. Sign the result again.")


def sign(
    result: ResultArgument,
    verdict: Annotated[
        Signed, typer.Argument(metavar="accept|reject", case_sensitive=False, help="Your verdict on the part.")
    ],
    name: NameOption,
    reason: ReasonOption,
    against: Annotated[bool, typer.Option("--against", help="Allow going against the automatic verdict.")] = False,
) -> None:
    """Sign a result as accept or reject. The automatic verdict stays as it is."""
    from laminoscan.report.decisions import record_signature

    word: Literal["accept", "reject"] = "accept" if verdict is Signed.ACCEPT else "reject"
    last = record_signature(result_folder(result), word, name=name, reason=reason, against=against).records[-1]
    show(f"{result}: {last.word}, by {last.name}")


def export(
    result: ResultArgument,
    form: Annotated[
        ExportForm | None,
        typer.Option(
            "--as",
            metavar="KIND",
            case_sensitive=False,
            help="html, pdf, tiff or diconde. By default html, unless --out ends in .pdf or .tif.",
        ),
    ] = None,
    out: Annotated[
        Path, typer.Option(metavar="PATH", help="A folder that exists, or the new file (for diconde, the new folder).")
    ] = Path(),
) -> None:
    """Write a result's report with its decisions, or its volume."""
    from laminoscan.workspace.exporting import export_as, form_of

    name = form.value if form else form_of(out)
    path = export_as(name, result_folder(result), out)
    show(f"{'Report' if name in ('html', 'pdf') else 'Volume'}: {path.absolute()}")


def result_folder(result: Path) -> Path:
    """A result may be named by one of its files."""
    return result.parent if result.is_file() else result
