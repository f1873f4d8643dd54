"""Defects as DICONDE indications: one evaluation by the rules, and one by people if any has decided or signed."""

from pydicom import Dataset

from laminoscan.inspection.findings import Defect, Verdict
from laminoscan.report.decisions import Decisions
from laminoscan.report.model import Report
from laminoscan.report.volumes.texts import fitted
from laminoscan.volume import Grid

_DISPOSITIONS = {"accept": "ACCEPTED", "reject": "REJECTED", "review": "HOLD"}
_TYPES = {"pore": "POR", "inclusion": "INCL"}


def evaluations(report: Report, decisions: Decisions, defects: dict[Defect, Verdict], grid: Grid) -> list[Dataset]:
    """The items of the evaluator sequence, for the defects of one slice, each with its verdict by the rules."""
    automatic = [_indication(defect, grid, verdict, "") for defect, verdict in defects.items()]
    items = [_evaluation(1, f"laminoscan {report.version}", automatic)]
    if decisions.records:
        decided = [
            _indication(defect, grid, *_by_people(defect, defects[defect], report, decisions)) for defect in defects
        ]
        items.append(_evaluation(2, decisions.records[-1].name, decided))
    return items


def _by_people(defect: Defect, by_rules: Verdict, report: Report, decisions: Decisions) -> tuple[str, str]:
    """Confirming says that a defect is real; only a signature says what becomes of it."""
    verdict: str = decisions.signed or "review"
    if verdict == report.verdict == "reject":  # the signer agrees with the rules
        verdict = by_rules
    if decision := decisions.defects.get(defect.id):
        note = f" {decision.word.capitalize()} by {decision.name}, {decision.time:%Y-%m-%d %H:%M}: {decision.reason}"
        return verdict if decision.confirmed else "accept", note
    return verdict, ""


def _evaluation(number: int, name: str, indications: list[Dataset]) -> Dataset:
    item = Dataset()
    item.EvaluatorNumber = number
    item.EvaluatorName = fitted(name, "PN")
    item.EvaluationAttempt = 1
    item.IndicationSequence = indications
    return item


def _indication(defect: Defect, grid: Grid, verdict: str, note: str) -> Dataset:
    item = Dataset()
    item.IndicationNumber = defect.id
    item.IndicationLabel = f"Defect {defect.id}"
    item.IndicationType = _TYPES.get(defect.kind, defect.kind.upper().replace("-", "_"))
    item.IndicationDisposition = _DISPOSITIONS[verdict]
    places = "".join(f", {word} {name}" for word, name in (("zone", defect.zone), ("joint", defect.joint)) if name)
    item.IndicationDescription = fitted(
        f"{defect.kind}, {defect.diameter_mm:.4g} +/- {defect.diameter_uncertainty_mm:.2g} mm across, "
        f"at ({', '.join(f'{mm:z.5g}' for mm in defect.centre_mm)}) mm{places}.{note}",
        "ST",
    )
    item.IndicationROISequence = [_circle(defect, grid)]
    return item


def _circle(defect: Defect, grid: Grid) -> Dataset:
    """Its centre and a point on it, as (column, row) from the image's corner."""
    _, row, column = (grid.index(defect.centre_mm) + 0.5).tolist()
    region = Dataset()
    region.GraphicType = "CIRCLE"
    region.NumberOfGraphicPoints = 2
    region.GraphicData = [column, row, column + max(defect.extent_mm[:2]) / 2 / grid.voxel_mm[0], row]
    return region
