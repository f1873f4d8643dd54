"""Each scanner's system checks: numbered files that are only ever added to, their limits, and a page of their drift."""

import hashlib
import os
import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from pydantic import ValidationError

from laminoscan._core.atomic import new_file
from laminoscan._core.places import state_folder
from laminoscan._core.text import read_bytes
from laminoscan.errors import InputError
from laminoscan.findings import SystemCheck
from laminoscan.recipe.model import MOST_CHARACTERS
from laminoscan.results.report import storable, stored_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMAT = 1
_NUMBERED = "[0-9]" * 6 + ".json"
_CURE = "Restore it from a copy, or move it away."
_DRIFT = 0.2  # of the first check's resolution and SNR
_LIKE_MAGNIFICATION = 0.1
_MOST_LISTED = 200


class QualityFigure(NamedTuple):
    name: str
    unit: str = ""


FIGURES = {
    "resolution_mm": QualityFigure("basic spatial resolution", " mm"),
    "normalised_snr": QualityFigure("normalised SNR"),
    "bad_pixels": QualityFigure("bad pixels"),
    "axis_offset_px": QualityFigure("axis offset", " px"),
    "scale_error_percent": QualityFigure("scale error", " %"),
    "iqi": QualityFigure("IQI"),
}
MEASURED = tuple(figure for figure in FIGURES if figure != "iqi")


def folder_of(scanner: str) -> Path:
    """Its name's letter case and spacing do not count."""
    name = " ".join(storable(scanner).casefold().split())
    root = Path(os.environ.get("LAMINOSCAN_SCANNERS") or state_folder() / "scanners")
    return root / f"{re.sub('[^a-z0-9]+', '-', name)[:40]}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def checks_of(scanner: str) -> list[SystemCheck]:
    """Oldest first. A damaged one is refused, since it may be the one that failed."""
    try:
        return [_read(path) for path in sorted(folder_of(scanner).iterdir()) if path.match(_NUMBERED)]
    except FileNotFoundError:
        return []
    except OSError as error:
        raise InputError(f"{folder_of(scanner)}: cannot be read ({error.strerror}). Check its permissions.") from None


def newest_with(figure: str, checks: Sequence[SystemCheck]) -> SystemCheck | None:
    return next((each for each in reversed(checks) if getattr(each, figure) not in (None, "")), None)


def standing(checks: Sequence[SystemCheck]) -> tuple[SystemCheck, ...]:
    """Those that hold the newest value of some figure."""
    newest = [newest_with(figure, checks) for figure in FIGURES]
    return tuple(check for check in checks if any(check is each for each in newest))


def exceeded(checks: Sequence[SystemCheck]) -> dict[str, SystemCheck]:
    """The figures whose newest value is outside its limit."""
    newest = {figure: newest_with(figure, checks) for figure in MEASURED}
    return {figure: check for figure, check in newest.items() if check and not check.is_within(figure)}


def record_check(scanner: str, figures: Mapping[str, Any], limits: Mapping[str, float]) -> SystemCheck:
    """Stated limits hold for later checks too. The others allow some drift from the first check of their figure."""
    texts = {
        key: " ".join(value.split()) for key, value in {**figures, "scanner": scanner}.items() if type(value) is str
    }
    if not texts["scanner"] or max(map(len, texts.values())) > MOST_CHARACTERS:
        raise InputError(f"A system check needs its scanner's name, and texts of up to {MOST_CHARACTERS} characters.")
    if not all(0 <= limit < 1e12 for limit in limits.values()):
        raise InputError("A limit is below 0, or no number. Give 0 or more.")
    earlier, now = checks_of(scanner), datetime.now(UTC).astimezone().replace(microsecond=0)
    check = SystemCheck.model_validate(storable({**figures, **texts, "time": now}))
    stated = {key: each.limits[key] for each in earlier[-1:] for key in each.stated_limits if key in each.limits}
    stated |= limits
    check = check.model_copy(update={"limits": _usual_limits(check, earlier) | stated, "stated_limits": tuple(stated)})
    number = max((int(path.stem) for path in folder_of(scanner).glob(_NUMBERED)), default=0) + 1
    with new_file(folder_of(scanner) / f"{number:06}.json") as temporary:
        temporary.write_text(check.model_dump_json(indent=2) + "\n", encoding="utf-8")
    return check


def figure_with_limit(check: SystemCheck, figure: str) -> str:
    value, unit, limit = getattr(check, figure), FIGURES[figure].unit, check.limits.get(figure)
    if value is None or isinstance(value, str):
        return value or ""
    text = f"{value:.0f}" if abs(value) >= 100 else f"{value:z.3g}"
    held = "" if limit is None else f" ({'' if check.is_within(figure) else 'OUTSIDE the '}limit {limit:g})"
    return f"{text}{unit}{held}"


def standing_text(checks: Sequence[SystemCheck]) -> str:
    outside = ", ".join(FIGURES[figure].name for figure in exceeded(checks))
    state = f"OUTSIDE its limits in {outside}, so its runs accept no part" if outside else "within its limits"
    return f"{checks[-1].scanner} is {state}."


def history_table(checks: Sequence[SystemCheck]) -> list[tuple[str, ...]]:
    """Its first row holds the headings. Newest first."""
    rows = [
        (f"{each.time:%Y-%m-%d %H:%M}", each.piece, *(figure_with_limit(each, figure) for figure in FIGURES), each.name)
        for each in checks[: -_MOST_LISTED - 1 : -1]
    ]
    return [("Time", "Piece", *(_capital(each.name) for each in FIGURES.values()), "By"), *rows]


def drift_page(checks: Sequence[SystemCheck]) -> str:
    from laminoscan.results.charts import PAGE_WIDTH, Layout, chart_svg
    from laminoscan.results.page import page_template

    layout = Layout(PAGE_WIDTH - 84, 110, left=64, right=20, top=26, bottom=26)
    charts = [
        chart_svg(FIGURES[figure].name, layout, partial(_draw_drift, figure=figure, checks=own))
        for figure in MEASURED
        if (own := [each for each in checks if getattr(each, figure) is not None])
    ]
    outside = [FIGURES[figure].name for figure in exceeded(checks)]
    template = page_template("laminoscan.results", "system_checks.html")
    return template.render(scanner=checks[-1].scanner, outside=outside, charts=charts, table=history_table(checks))


def _draw_drift(axes: "Axes", figure: str, checks: Sequence[SystemCheck]) -> None:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num

    from laminoscan.results.drawings import INK, TONES

    red, days = TONES["reject"][0], date2num([each.time.replace(tzinfo=None) for each in checks])
    values, limits = [getattr(each, figure) for each in checks], [each.limits.get(figure, 0) for each in checks]
    margin = max((days.max() - days.min()) / 30, 0.5)
    for sign in (1, -1) if figure in ("axis_offset_px", "scale_error_percent") else (1,):
        edges = [days.min() - margin, *(days[1:] + days[:-1]) / 2, days.max() + margin]
        axes.stairs([sign * each for each in limits], edges, baseline=None, color=red, linestyle="--")
    axes.plot(days, values, "o-", color=INK, markersize=5)
    outside = [index for index, each in enumerate(checks) if not each.is_within(figure)]
    axes.plot(days[outside], [values[index] for index in outside], "X", color=red, markersize=11)
    axes.xaxis.set_major_locator(locator := AutoDateLocator())
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, show_offset=False))
    name, unit = FIGURES[figure]
    axes.set(title=_capital(name) + f" ({unit.strip()})" * bool(unit), xmargin=0, ymargin=0.2)
    axes.grid(axis="y")


def _usual_limits(check: SystemCheck, earlier: Sequence[SystemCheck]) -> dict[str, float]:
    """Resolution and SNR compare only on one test piece, at one magnification."""

    def is_alike(other: SystemCheck) -> bool:
        ratio = (other.magnification or 1) / (check.magnification or 1)
        return other.piece == check.piece and abs(ratio - 1) <= _LIKE_MAGNIFICATION

    def first(figure: str, checks: Sequence[SystemCheck]) -> float:
        return next((value for each in checks if (value := getattr(each, figure)) is not None), 0.0)

    alike = [*filter(is_alike, earlier), check]
    limits = {
        "resolution_mm": (1 + _DRIFT) * first("resolution_mm", alike),
        "normalised_snr": (1 - _DRIFT) * first("normalised_snr", alike),
        "bad_pixels": round(1.5 * first("bad_pixels", [*earlier, check])) + 10,
        "axis_offset_px": 1.0,
        "scale_error_percent": 1.0,
    }
    return {figure: float(f"{limit:.3g}") for figure, limit in limits.items() if getattr(check, figure) is not None}


def _capital(name: str) -> str:
    return name[0].upper() + name[1:]


def _read(path: Path) -> SystemCheck:
    content = stored_table(path, read_bytes(path, "system check", 100_000), FORMAT, _CURE, f"system check. {_CURE}")
    try:
        return SystemCheck.model_validate(content)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(
            f"{path}: the system check is damaged at {first['loc'][0]} ({first['msg']}). {_CURE}"
        ) from None
