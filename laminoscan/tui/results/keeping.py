"""The questions of keeping a measurement. Await them from a worker; each is True if it stored something."""

import asyncio
from pathlib import Path

import numpy as np

from laminoscan.io.slices import Cut
from laminoscan.results.before_after import Comparison
from laminoscan.results.decisions import read_decisions, record_kept
from laminoscan.results.measurements import TYPES, Look, Measurement, MeasurementType, measure
from laminoscan.tui.pages import Place
from laminoscan.tui.results.deciding import ask_who_and_why, keep_pdf, reporting_problems
from laminoscan.tui.results.slices import Viewpoint
from laminoscan.tui.widgets.dialogs import Offers

_OFFERS: dict[MeasurementType, str] = {
    "distance": "the ruler's length",
    "profile": "the values along the ruler",
    "region": "statistics of the box that the ruler spans",
    "snapshot": "this slice, as it is shown",
}
_BARS, _SPARK_CELLS = "▁▂▃▄▅▆▇█", 56


@reporting_problems
async def keep_measurement(place: Place, result_folder: Path, view: Viewpoint, cut: Cut) -> bool:
    kept = (await asyncio.to_thread(read_decisions, result_folder)).kept
    types = TYPES[-1:] if view.ruler_mm is None else TYPES
    offers = [f"{each}: {_OFFERS[each]}" for each in types]
    offers += [f"withdraw M{number}, {each.outcome(view.unit)}" for number, each in kept.items()]
    heading = "Keep for the report" + ". For a measurement, lay the ruler (r) first" * (view.ruler_mm is None)
    if (index := await place.app.push_screen_wait(Offers(heading, offers, ""))) is None:
        return False
    if index >= len(types):
        number = list(kept)[index - len(types)]
        return await keep(place, result_folder, number, f"Withdraw M{number}", [kept[number].outcome(view.unit)])
    ends_mm = np.array([view.cursor_mm if view.ruler_mm is None else view.ruler_mm, view.cursor_mm])
    if types[index] == "snapshot":
        corners_mm = np.clip(
            [cut.point_mm(at, view.grid) for at in ((0, 0), cut.pixels)], view.grid.low_mm, view.grid.high_mm
        )
        ends_mm[:, cut.plane[:2]] = corners_mm[:, cut.plane[:2]]
        ends_mm[:, cut.plane.normal] = view.on_cut(cut, ends_mm.mean(0))[cut.plane.normal]
    look = Look.model_validate({"normal": cut.plane.normal, "window": view.window, **cut.stratum._asdict()})
    measured = await asyncio.to_thread(measure, view.slices, types[index], ends_mm[0], ends_mm[1], look)
    lines = [measured.outcome(view.unit)]
    if values := measured.profile_per_mm:
        samples = np.interp(np.linspace(0, len(values) - 1, _SPARK_CELLS), range(len(values)), values)
        lines.append("".join(_BARS[round(at)] for at in np.interp(samples, (min(values), max(values)), (0, 7))))
    return await keep(place, result_folder, measured, f"Keep this {measured.type}", lines)


@reporting_problems
async def keep(
    place: Place, result_folder: Path, what: Measurement | Comparison | int, heading: str, lines: list[str]
) -> bool:
    if (await asyncio.to_thread(read_decisions, result_folder)).signed:
        lines = [*lines, "The result is signed. This makes that signature stale."]
    if (answer := await ask_who_and_why(place, heading, heading.split()[0], lines)) is None:
        return False
    stored = await asyncio.to_thread(record_kept, result_folder, what, name=answer[0], reason=answer[1])
    place.app.notify(f"{stored.records[-1].word}.", markup=False, timeout=3)
    await keep_pdf(place, result_folder)
    return True
