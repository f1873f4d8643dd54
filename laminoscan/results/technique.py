"""The report's account of how the scan was taken, by whom, and with what image quality."""

from collections.abc import Iterator

from laminoscan.results.blocks import Block, Facts
from laminoscan.results.decisions import Decisions
from laminoscan.results.report import Report
from laminoscan.results.system_checks import FIGURES, figure_with_limit, newest_with
from laminoscan.results.units import LengthUnit, figure_text


def technique_blocks(report: Report, decisions: Decisions | None, method: str, unit: LengthUnit) -> list[Block]:
    heading, signature = report.heading, decisions.signature if decisions and decisions.signed else None
    spot_mm = (report.recipe.get("detection") or {}).get("focal_spot_mm")
    tube = {
        "{:g} kV": heading.voltage_kv,
        "{:g} mA": heading.current_ma,
        "filter {}": heading.filter,
        "focal spot {:g} mm": None if any(each.resolution_mm for each in report.system_checks) else spot_mm,
        "{:g} s a projection": heading.exposure_s,
    }
    certificate = f"certificate {signature.certificate}" if signature and signature.certificate else ""
    pairs = {
        "Part number": heading.part_number,
        "Material": heading.material,
        "Procedure": heading.procedure,
        "Method": f"X-ray computed laminography: a volume from oblique projections, {method}.",
        "Equipment": heading.equipment or "not given",
        "Exposure": ", ".join(form.format(value) for form, value in tube.items() if value) or "not given",
        "Inspector": ", ".join(filter(None, (signature.name, signature.level, certificate))) if signature else "",
        "Image quality": "; ".join(_image_quality(report, unit)),
    }
    given = [(name, text) for name, text in pairs.items() if text]
    return [Facts([*given, *((each.name, each.value) for each in heading.field)])]


def _image_quality(report: Report, unit: LengthUnit) -> Iterator[str]:
    if report.evaluable and report.noise_per_mm > 0 and report.attenuation_per_mm > 0:
        yield f"signal-to-noise ratio {figure_text(report.attenuation_per_mm / report.noise_per_mm, 2)} in the volume"
    if sharpness := report.sharpness:
        how = "measured in this scan" if sharpness.measured else "assumed"
        yield f"unsharpness {unit.above_zero(sharpness.unsharpness_mm)} {unit.symbol}, {how}"
    for check in report.system_checks:
        own = [figure for figure in FIGURES if newest_with(figure, report.system_checks) is check]
        figures = ", ".join(f"{FIGURES[figure].name} {figure_with_limit(check, figure)}" for figure in own)
        yield f"system check of {check.time:%Y-%m-%d}: {figures}"
    if not report.system_checks:
        yield "no system check is on record"
