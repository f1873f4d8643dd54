"""`laminoscan results`, `show`, `decide`, `sign` and `export`."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from laminoscan.cli.arguments import NAME_HELP, REASON_HELP, FindOption, JsonOption, ResultArgument
from laminoscan.cli.output import remark, say, show, show_facts, show_json, show_table, warn
from laminoscan.errors import InputError, cause_of

if TYPE_CHECKING:
    from laminoscan.findings import Indication, Joint
    from laminoscan.results.amending import Amended
    from laminoscan.results.decisions import Decisions
    from laminoscan.results.units import LengthUnit
    from laminoscan.workspace.history import ResultEntry

# Never taken from what the app remembers: a script must not sign in the name of whoever sat there last.
_NameOption = Annotated[str, typer.Option("--name", metavar="NAME", help=NAME_HELP)]
_ReasonOption = Annotated[str, typer.Option(metavar="TEXT", help=REASON_HELP)]

_JSON_KEYS = ("part", "serial", "order", "operator", "recipe", "revision", "created", "verdict", "defects", "signed")


class Ruling(StrEnum):
    CONFIRM = "confirm"
    DISMISS = "dismiss"


class Signed(StrEnum):
    ACCEPT = "accept"
    REJECT = "reject"


_SIZE_HELP = "The length of a crack or a wall loss, and any other's diameter."
_UncertaintyOption = Annotated[float | None, typer.Option(metavar="MM", help="Of that size. By default, a voxel.")]


class ExportForm(StrEnum):
    HTML = "html"
    PDF = "pdf"
    TIFF = "tiff"
    DICONDE = "diconde"
    NRRD = "nrrd"
    VGI = "vgi"


class Wanted(StrEnum):
    ACCEPT = "accept"
    REJECT = "reject"
    REVIEW = "review"
    NOT_EVALUABLE = "not-evaluable"
    BROKEN = "broken"


def results(
    folder: Annotated[
        Path | None,
        typer.Argument(metavar="DIR", help="Where to look. By default this folder, and wherever your runs wrote to."),
    ] = None,
    find: FindOption = "",
    days: Annotated[
        int | None, typer.Option(metavar="N", min=1, max=36500, help="Only the last N days; 1 is today.")
    ] = None,
    verdict: Annotated[
        Wanted | None,
        typer.Option(
            metavar="KIND", case_sensitive=False, help="Only accept, reject, review, not-evaluable or broken ones."
        ),
    ] = None,
    signed: Annotated[
        bool | None, typer.Option("--signed/--unsigned", help="Only those with, or without, a valid signature.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """List results, newest first.

    Scans that have no result are not listed: `summary` counts those too.
    """
    from laminoscan.workspace.history import Filter, results_in

    if folder and not folder.is_dir():
        raise InputError(f"{folder}: no such folder. Give the one that run or watch wrote to.")
    entries = Filter(find, days, verdict and verdict.replace("-", " "), signed).apply(results_in(folder or Path()))
    if folder:
        entries = [entry for entry in entries if entry.folder.is_relative_to(os.path.realpath(folder))]
    warn(*(entry.problem for entry in entries if entry.problem))
    if as_json:
        keys = (*_JSON_KEYS, "scan", "problem", "evaluable", "reasons")
        show_json([{"result": entry.folder} | {key: getattr(entry, key) for key in keys} for entry in entries])
    elif entries:
        show_table(
            ("Judged", "Serial", "Recipe", "Verdict", "Indications", "Signed", "Result"), map(_result_row, entries)
        )
        for entry in entries:
            if not entry.evaluable:
                show(": ".join((_place(entry), "NOT EVALUABLE", *entry.reasons[:1])))
    else:
        say("No results were found.")


def show_result(result: ResultArgument, as_json: JsonOption = False) -> None:
    """Print a result's verdict, indications, joints and decisions."""
    from laminoscan.results.decisions import read_decisions
    from laminoscan.results.facts import extent_facts, part_facts
    from laminoscan.results.migration import indication_verdicts
    from laminoscan.results.report import read_report
    from laminoscan.results.units import LengthUnit, moment_text
    from laminoscan.results.wording import NOT_EVALUABLE_MEANING

    report = read_report(folder := result_folder(result))
    decisions = read_decisions(folder, report)
    amended = decisions.applied_to(report)
    if as_json:
        now = {"verdict": amended.verdict, "reasons": amended.reasons}
        now |= {"defects": json.loads(amended.report.to_json())["defects"]}
        people = {"decisions": [each.model_dump(mode="json") for each in decisions.records], "signed": decisions.signed}
        show_json(json.loads(report.to_json()) | people | {"amended": now if amended.verdict else None})
        return
    report, revision = amended.report, (report.revision or {}).get("label")
    facts = [
        ("Verdict", report.verdict_word.upper()),
        ("Meaning", "" if report.evaluable else NOT_EVALUABLE_MEANING),
        *(("Reason", reason) for reason in report.reasons),
        *_by_the_rules(amended),
        *extent_facts(report),
        *part_facts(report, LengthUnit.for_grid(report.grid)),
        *((f"M{number}", each.outcome(LengthUnit.for_grid(report.grid))) for number, each in decisions.kept.items()),
        ("Signed", _signature(decisions) or "no"),
        ("Scan", report.scan.path),
        ("Serial", report.heading.serial),
        ("Recipe", f"{report.recipe.get('name', '')}{f' ({revision})' if revision else ''}"),
        ("Judged", moment_text(report.created)),
    ]
    show_facts(*(fact for fact in facts if fact[1]))
    if report.defects:
        show("")
        heads = (
            "Indication",
            "Kind",
            "Diameter (mm)",
            "Length (mm)",
            "Centre (mm)",
            "Zone",
            "Joint",
            "Verdict",
            "Decision",
        )
        verdicts = indication_verdicts(report)
        show_table(heads, (_indication_row(each, verdicts[each.id], decisions) for each in report.defects))
        _show_shapes([each for each in report.defects if each.is_sized_by_length], LengthUnit.for_grid(report.grid))
    if report.joints:
        show("")
        show_table(
            ("Joint", "Diameter (mm)", "Voids (%)", "Verdict", "Solder (%)", "Fill (%)", "Reasons"),
            map(_joint_row, report.joints),
        )


def decide(
    result: ResultArgument,
    ruling: Annotated[
        Ruling, typer.Argument(metavar="confirm|dismiss", case_sensitive=False, help="Whether the indication is real.")
    ],
    indication: Annotated[
        int, typer.Argument(metavar="INDICATION", help="The indication's number, as the report and `show` give it.")
    ],
    name: _NameOption,
    reason: _ReasonOption,
) -> None:
    """Confirm or dismiss an indication. The automatic verdict stays as it is."""
    from laminoscan.results.decisions import record_decision

    decisions = record_decision(result_folder(result), indication, ruling is Ruling.CONFIRM, name=name, reason=reason)
    last = decisions.records[-1]
    show(f"{result}: indication {indication} {last.word} by {last.name}")
    after_deciding(result_folder(result), decisions)


def add(
    result: ResultArgument,
    kind: Annotated[str, typer.Argument(metavar="KIND", help="Such as pore, inclusion or crack.")],
    at: Annotated[tuple[float, float, float], typer.Option("--at-mm", metavar="X Y Z", help="Its centre.")],
    size_mm: Annotated[float, typer.Option(metavar="MM", help=_SIZE_HELP)],
    name: _NameOption,
    reason: _ReasonOption,
    uncertainty_mm: _UncertaintyOption = None,
    direction_deg: Annotated[float | None, typer.Option(metavar="DEG", help="Of a crack, from x towards y.")] = None,
) -> None:
    """Add an indication that was missed. The rules judge it."""
    figures = {"kind": kind, "centre_mm": at, "size_mm": size_mm, "uncertainty_mm": uncertainty_mm}
    _state(result, None, figures | {"direction_deg": direction_deg}, name, reason)


def change(
    result: ResultArgument,
    indication: Annotated[int, typer.Argument(metavar="INDICATION", help="The indication's number.")],
    name: _NameOption,
    reason: _ReasonOption,
    kind: Annotated[str | None, typer.Option("--to", metavar="KIND", help="Its new kind.")] = None,
    size_mm: Annotated[float | None, typer.Option(metavar="MM", help=_SIZE_HELP)] = None,
    uncertainty_mm: _UncertaintyOption = None,
) -> None:
    """Change an indication's kind or size. The rules judge it."""
    if kind is None and size_mm is None:
        raise InputError("Nothing would change. Give --to or --size-mm.")
    _state(result, indication, {"kind": kind, "size_mm": size_mm, "uncertainty_mm": uncertainty_mm}, name, reason)


def _state(result: Path, number: int | None, figures: Mapping[str, object], name: str, reason: str) -> None:
    from laminoscan.results.decisions import IndicationDecision, record_indication

    decisions = record_indication(result_folder(result), number, figures, name=name, reason=reason)
    last = decisions.records[-1]
    assert isinstance(last, IndicationDecision)
    show(f"{result}: indication {last.defect_id} {last.word} by {last.name}")
    after_deciding(result_folder(result), decisions)


def after_deciding(folder: Path, decisions: Decisions) -> None:
    from laminoscan.results.files import keep_signed_pdf
    from laminoscan.results.report import read_report

    for label, text in () if decisions.signed else _by_the_rules(decisions.applied_to(read_report(folder))):
        say(f"{label}: {text}")
    if decisions.stale:
        say("The earlier signature is stale. Sign the result again.")
    try:
        if path := keep_signed_pdf(folder):
            remark(f"Signed report: {path.absolute()}")
    except (InputError, OSError) as error:
        say(f"The decision is stored, but the signed PDF is not up to date. {cause_of(error)}")


def _by_the_rules(amended: Amended) -> list[tuple[str, str]]:
    from laminoscan.results.amending import CRITERIA

    if not amended.verdict:
        return []
    return [("As decided", f"the part {CRITERIA[amended.verdict]}"), *(("Because", each) for each in amended.reasons)]


def sign(
    result: ResultArgument,
    verdict: Annotated[
        Signed, typer.Argument(metavar="accept|reject", case_sensitive=False, help="Your verdict on the part.")
    ],
    name: _NameOption,
    reason: _ReasonOption,
    against: Annotated[
        bool,
        typer.Option(
            "--against", help="Allow going against the automatic verdict, or accepting a scan that is not evaluable."
        ),
    ] = False,
    level: Annotated[str, typer.Option(metavar="TEXT", help="Your qualification, such as ISO 9712 RT 2.")] = "",
    certificate: Annotated[str, typer.Option(metavar="TEXT", help="Its certificate's number.")] = "",
) -> None:
    """Sign a result as accept or reject. The automatic verdict stays as it is."""
    from laminoscan.results.decisions import record_signature

    word: Literal["accept", "reject"] = "accept" if verdict is Signed.ACCEPT else "reject"
    decisions = record_signature(
        result_folder(result), word, name=name, reason=reason, against=against, level=level, certificate=certificate
    )
    show(f"{result}: {decisions.records[-1].word}, by {decisions.records[-1].name}")
    after_deciding(result_folder(result), decisions)


def export(
    result: ResultArgument,
    form: Annotated[
        ExportForm | None,
        typer.Option(
            "--as",
            metavar="KIND",
            case_sensitive=False,
            help="html, pdf, tiff, diconde, nrrd or vgi. By default html, unless --out ends in .pdf or .tif.",
        ),
    ] = None,
    out: Annotated[
        Path,
        typer.Option(
            metavar="PATH", help="A folder that exists, or the new file (for the last three kinds, the new folder)."
        ),
    ] = Path(),
) -> None:
    """Write a result's report with its decisions, or its volume."""
    from laminoscan.workspace.history import export_as, form_of

    name = form.value if form else form_of(out)
    path = export_as(name, result_folder(result), out)
    show(f"{'Report' if name in ('html', 'pdf') else 'Volume'}: {path.absolute()}")


def result_folder(result: Path) -> Path:
    """A result may be named by one of its files."""
    return result.parent if result.is_file() else result


def _result_row(entry: ResultEntry) -> tuple[str, ...]:
    return (
        *(f"{entry.created:%Y-%m-%d %H:%M}", entry.serial, entry.recipe),
        "BROKEN" if entry.problem else str(entry.verdict_word).upper(),
        str(entry.defects) if entry.verdict else "",
        _signature(entry.decisions),
        _place(entry),
    )


def _place(entry: ResultEntry) -> str:
    here = Path.cwd().resolve()
    return str(entry.folder.relative_to(here) if entry.folder.is_relative_to(here) else entry.folder)


def _signature(decisions: Decisions) -> str:
    if (last := decisions.signature) is None:
        return ""
    return f"{last.verdict} by {last.name}{', against' * last.against}{', STALE' * decisions.stale}"


def _show_shapes(indications: list[Indication], unit: LengthUnit) -> None:
    from laminoscan.results.facts import shape_facts

    for number, each in enumerate(indications):
        facts = ", ".join(f"{name} {figure}" for name, figure in shape_facts(each, unit))
        show(*[""] * (number == 0), f"{each.kind} {each.id}: {facts}")


def _indication_row(indication: Indication, verdict: str, decisions: Decisions) -> tuple[str, ...]:
    decision = decisions.indications.get(indication.id)
    size = f"{indication.size_mm:.3g} +/- {indication.size_uncertainty_mm:.2g}"
    return (
        *(str(indication.id), indication.kind + f" ({indication.form} on {indication.layer})" * bool(indication.layer)),
        *(("", size) if indication.is_sized_by_length else (size, "")),
        ", ".join(f"{place:.2f}" for place in indication.centre_mm),
        f"{indication.zone or ''}{' (ignored)' * indication.ignored}",
        indication.joint or indication.component or "",
        "" if indication.ignored else verdict,
        f"{decision.word} by {decision.name}: {decision.reason}" if decision else "",
    )


def _joint_row(joint: Joint) -> tuple[str, ...]:
    verdict = "ignored" if joint.ignored else joint.verdict or "not judged"
    diameter, voids = (
        f"{joint.diameter_mm:.3g}" * (joint.type == "ball"),
        f"{joint.void_percent:.1f}" * joint.has_void_share,
    )
    shares = ("" if each is None else f"{each:.0f}" for each in (joint.solder_percent, joint.fill_percent))
    return joint.name, diameter, voids, verdict, *shares, ", ".join(joint.reasons)
