"""The questions of deciding, signing and exporting. Await them from a worker; each is True if it stored something."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import wraps
from pathlib import Path, PurePath
from typing import Any, ClassVar, Concatenate, ParamSpec

from textual.app import ComposeResult
from textual.binding import Binding, BindingType
from textual.widgets import Input, Label, OptionList

from laminoscan._core.places import preference, remember
from laminoscan.errors import InputError, cause_of
from laminoscan.results.amending import CRITERIA
from laminoscan.results.decisions import (
    Decisions,
    SignedVerdict,
    goes_against,
    kinds_to_state,
    read_decisions,
    record_decision,
    record_indication,
    record_signature,
)
from laminoscan.results.facts import long_or_across
from laminoscan.results.report import Report, read_report
from laminoscan.tui.pages import Place
from laminoscan.tui.widgets.dialogs import Ask, Choose
from laminoscan.workspace.catalogue import typed_path
from laminoscan.workspace.history import FORMS, export_as, form_of, free_name

_NAME, _REASON, _FILE = "Your name", "Reason", "File or folder"
_LEVEL, _CERTIFICATE = "Level (optional)", "Certificate (optional)"
_KIND, _SIZE = "Kind", "Size (mm)"
_MOST_REASONS = 3

_P = ParamSpec("_P")
_Step = Callable[Concatenate[Place, _P], Awaitable[bool]]


class ExportDialog(Ask):
    """The focus stays in the name, so that enter alone exports. `form` holds the choice."""

    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("up", "step(-1)", show=False, priority=True),
        Binding("down", "step(1)", show=False, priority=True),
    ]

    def __init__(self, heading: str, text: str, suggestions: dict[str, str], form: str, written: str) -> None:
        super().__init__(heading, {_FILE: written}, "Export", text)
        self.form, self._suggestions = form, suggestions

    def above_fields(self) -> ComposeResult:
        yield Label("Form (↑ ↓)", classes="hint")
        forms = OptionList(*(f"{form.label:<9}{form.words}" for form in FORMS.values()), markup=False, compact=True)
        forms.can_focus, forms.highlighted = False, list(FORMS).index(self.form)
        yield forms

    def action_step(self, rows: int) -> None:
        row = (list(FORMS).index(self.form) + rows) % len(FORMS)
        self.query_one(OptionList).highlighted = row
        self._choose(row)

    def on_option_list_option_selected(self, event: OptionList.OptionSelected) -> None:
        self._choose(event.option_index)

    def _choose(self, row: int) -> None:
        """A name that was typed is kept, with the new form's ending."""
        before, self.form = self.form, list(FORMS)[row]
        field = self.query_one(Input)
        if field.value == self._suggestions[before]:
            field.value = self._suggestions[self.form]
            field.select_all()
        elif (suffix := PurePath(field.value).suffix).lower() in FORMS[before].suffixes:
            field.value = field.value.removesuffix(suffix) + FORMS[self.form].suffix


def reporting_problems(step: _Step[_P]) -> _Step[_P]:
    @wraps(step)
    async def guarded(place: Place, /, *args: _P.args, **keywords: _P.kwargs) -> bool:
        try:
            return await step(place, *args, **keywords)
        except (InputError, OSError) as error:
            place.report_problem(error)
            return False

    return guarded


@reporting_problems
async def decide_indication(place: Place, result_folder: Path, indication_id: int, confirmed: bool) -> bool:
    report, decisions = await asyncio.to_thread(_read, result_folder)
    action = "Confirm" if confirmed else "Dismiss"
    lines = [
        f"{each.kind.capitalize()}, {each.size_mm:.3g} mm {long_or_across(each)}."
        for each in decisions.applied_to(report).report.defects
        if each.id == indication_id
    ]
    if earlier := decisions.indications.get(indication_id):
        lines.append(f"{earlier.name} {earlier.word} it: {earlier.reason}")
    if decisions.signed:
        lines.append("The result is signed. This makes that signature stale.")
    answer = await ask_who_and_why(place, f"{action} indication {indication_id} of {report.scan.name}", action, lines)
    if answer is None:
        return False
    name, reason = answer
    stored = await asyncio.to_thread(record_decision, result_folder, indication_id, confirmed, name=name, reason=reason)
    place.app.notify(f"Indication {indication_id} {stored.records[-1].word}.", markup=False, timeout=3)
    await keep_pdf(place, result_folder)
    return True


@reporting_problems
async def state_indication(place: Place, result_folder: Path, number: int | None, figures: dict[str, Any]) -> bool:
    """Add one, or change the one with this `number`. `figures` has the suggested `kind` and `size_mm`."""
    report, _ = await asyncio.to_thread(_read, result_folder)
    kinds, action = kinds_to_state(report), "Change" if number else "Add"
    size = f"{figures['size_mm']:.3g}" if figures.get("size_mm") else ""
    fields = {_KIND: figures.get("kind", ""), _SIZE: size, _NAME: "", _REASON: ""}
    heading = f"Change indication {number}" if number else "Add an indication"
    text = f"Kinds: {', '.join(kinds)}. The size is a crack's length, or a diameter."
    while answer := await place.app.push_screen_wait(Ask(heading, fields, action, text)):
        given = {"kind": answer[_KIND].lower(), "size_mm": answer[_SIZE].replace(",", ".")}
        given = {key: value for key, value in given.items() if not (number and key == "size_mm" and value == size)}
        try:
            own = (figures if number is None else {}) | given
            own |= {"size_mm": float(given["size_mm"])} if "size_mm" in given else {}
            await asyncio.to_thread(
                record_indication, result_folder, number, own, name=answer[_NAME], reason=answer[_REASON]
            )
        except ValueError as error:
            said = (
                str(error).removeprefix(f"{result_folder}: ")
                if isinstance(error, InputError)
                else "The size is no number."
            )
            fields, text = answer, said[0].upper() + said[1:]
        else:
            await keep_pdf(place, result_folder)
            return True
    return False


@reporting_problems
async def sign(place: Place, result_folder: Path) -> bool:
    report, decisions = await asyncio.to_thread(_read, result_folder)
    # Enter alone never accepts a part that the rules did not.
    amended = decisions.applied_to(report).verdict
    choices = (
        ("Accept", "Reject") if report.verdict == "accept" and amended in (None, "accept") else ("Reject", "Accept")
    )
    choice = await place.app.push_screen_wait(Choose(f"Sign {report.scan.name}", _summary(report, decisions), *choices))
    if choice is None:
        return False
    verdict: SignedVerdict = "accept" if choice == "Accept" else "reject"
    against = goes_against(verdict, report.verdict_word)
    heading = f"Sign {report.scan.name} as {verdict.upper()}"
    automatic = report.verdict_word.upper()
    warning = f"This goes against the automatic verdict, {automatic}, and is marked so in every export."
    if not report.evaluable:
        warning += " The scan cannot show that the part is sound."
    if amended == "reject" != report.verdict:
        against, warning = (
            verdict == "accept",
            f"As decided, the part {CRITERIA['reject']}. This is marked in every export.",
        )
    question = Choose(f"{heading}?", warning, "Sign against it", careful=True)
    if against and not await place.app.push_screen_wait(question):
        return False
    fields = dict.fromkeys((_NAME, _LEVEL, _CERTIFICATE, _REASON), "")
    dialog = Ask(heading, fields, "Sign", warning * against, (_LEVEL, _CERTIFICATE))
    if (answer := await place.app.push_screen_wait(dialog)) is None:
        return False
    texts = dict(zip(("name", "level", "certificate", "reason"), answer.values(), strict=True))
    stored = await asyncio.to_thread(
        lambda: record_signature(result_folder, verdict, against=against, seen=decisions, **texts)
    )
    place.app.notify(f"{report.scan.name}: {stored.records[-1].word}.", markup=False, timeout=3)
    await keep_pdf(place, result_folder)
    return True


@reporting_problems
async def export(place: Place, result_folder: Path) -> bool:
    report, decisions = await asyncio.to_thread(_read, result_folder)
    suggestions = await asyncio.to_thread(_suggestions, place.folder, result_folder)
    form, written, text = "pdf", suggestions["pdf"], _standing(decisions)
    while True:
        dialog = ExportDialog(f"Export {report.scan.name}", text, suggestions, form, written)
        if (answer := await place.app.push_screen_wait(dialog)) is None:
            return False
        form, written = dialog.form, answer[_FILE]
        slow = place.set_timer(0.5, lambda: place.app.notify("Exporting...", timeout=3))
        try:
            path = await asyncio.to_thread(_export, result_folder, place.folder, form, written)
        except (InputError, OSError) as error:
            text = f"Nothing was exported. {error}"
        else:
            place.app.notify(str(path), title="Exported", markup=False, timeout=8)
            return True
        finally:
            slow.stop()


def _read(result_folder: Path) -> tuple[Report, Decisions]:
    report = read_report(result_folder)
    return report, read_decisions(result_folder, report)


async def ask_who_and_why(place: Place, heading: str, action: str, lines: list[str]) -> tuple[str, str] | None:
    """The name is never filled in: shifts share a station, and its account."""
    answer = await place.app.push_screen_wait(Ask(heading, {_NAME: "", _REASON: ""}, action, "\n".join(lines)))
    return None if answer is None else (answer[_NAME], answer[_REASON])


async def keep_pdf(place: Place, result_folder: Path) -> None:
    from laminoscan.results.files import keep_signed_pdf

    try:
        await asyncio.to_thread(keep_signed_pdf, result_folder)
    except (InputError, OSError) as error:
        place.report_problem(f"The decision is stored, but the signed PDF is not up to date. {cause_of(error)}")


def _summary(report: Report, decisions: Decisions) -> str:
    lines = [f"The automatic verdict is {report.verdict_word.upper()}."]
    lines += [f"• {reason}" for reason in report.reasons[:_MOST_REASONS]]
    if len(report.reasons) > _MOST_REASONS:
        lines.append(f"• and {len(report.reasons) - _MOST_REASONS} more")
    lines.append("")
    amended = decisions.applied_to(report)
    lines += [f"As decided, the part {CRITERIA[amended.verdict]}."] if amended.verdict else []
    if (report := amended.report).defects:
        rulings = [decision.confirmed for decision in decisions.indications.values()]
        undecided = len(report.defects) - len(rulings)
        lines.append(f"Indications: {sum(rulings)} confirmed, {rulings.count(False)} dismissed, {undecided} undecided.")
    return "\n".join([*lines, _standing(decisions)])


def _standing(decisions: Decisions) -> str:
    if decisions.signature is None:
        return "It is not signed yet."
    if decisions.stale:
        return f"The signature of {decisions.signature.name} is stale."
    return f"It was {decisions.signature.word}, by {decisions.signature.name}."


def _suggestions(folder: Path, result_folder: Path) -> dict[str, str]:
    last = preference("export-folder")
    known = isinstance(last, dict) and last.get("from") == str(folder) and Path(str(last.get("to"))).is_dir()
    paths = {form: free_name(result_folder, Path(last["to"]) if known else folder / "exports", form) for form in FORMS}
    return {
        form: str(path.relative_to(folder) if path.is_relative_to(folder) else path) for form, path in paths.items()
    }


def _export(result_folder: Path, folder: Path, form: str, written: str) -> Path:
    place = typed_path(written, folder)
    if written.strip('"').endswith(("/", "\\")):
        place = free_name(result_folder, place, form)
    elif not place.suffix and not place.is_dir():
        place = place.with_suffix(FORMS[form].suffix)
    path = export_as(form_of(place, form) if form == "pdf" else form, result_folder, place)
    remember("export-folder", {"from": str(folder), "to": str(path.parent)})
    return path
