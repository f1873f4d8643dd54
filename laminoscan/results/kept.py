"""The report's sections on what an inspector kept: measurements, and comparisons with earlier results."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from laminoscan.geometry import Volume
from laminoscan.io.slices import Slices, widest_plane
from laminoscan.results.before_after import Comparison
from laminoscan.results.blocks import Block, Column, Figure, Note, Section, Table
from laminoscan.results.decisions import Kept
from laminoscan.results.drawings import DrawnOutline, plain_drawing, profile_drawing
from laminoscan.results.measurements import Measurement
from laminoscan.results.pictures import StoredVolume, cut_picture, slices_in
from laminoscan.results.units import LengthUnit, moment_text, window_text

_RULER, _SNAPSHOT_UNITS = "#00b85c", 480.0


def kept_sections(kept: Collection[Kept], volume: Volume | StoredVolume, unit: LengthUnit) -> Iterator[Section]:
    slices = slices_in(volume)
    if figures := [_figure(each, each.measurement, slices, unit) for each in kept if each.measurement]:
        yield Section("The inspector's measurements", figures)
    for each in kept:
        if each.comparison:
            yield Section(f"M{each.number}: before and after", list(_compared(each, each.comparison, slices, unit)))


def _figure(kept: Kept, measured: Measurement, slices: Slices, unit: LengthUnit) -> Figure:
    cut, normal = measured.cut(slices), measured.look.normal
    values = slices.picture(cut)
    window = measured.look.window or (0.0, max(1.2 * float(np.quantile(np.nan_to_num(values), 0.995)), 1e-9))
    is_snapshot = measured.type == "snapshot"
    picture = cut_picture(slices, cut, window, *[_SNAPSHOT_UNITS] * is_snapshot)
    (x, y), (to_x, to_y) = (picture.frame.place(each) for each in (measured.start_mm, measured.end_mm))
    mark = DrawnOutline("line", x, y, to_x - x, to_y - y, _RULER, 1.5)
    if measured.type == "region":
        mark = DrawnOutline(
            "box", min(x, to_x), min(y, to_y), max(abs(to_x - x), 1), max(abs(to_y - y), 1), _RULER, 1.5
        )
    level = unit.number((measured.start_mm[normal] + measured.end_mm[normal]) / 2)
    title = ", ".join(filter(None, (f"{'xyz'[normal]} = {level} {unit.symbol}", str(cut.stratum))))
    drawings = [plain_drawing(picture, title, marks=[] if is_snapshot else [mark])]
    drawings += [profile_drawing(measured.profile_per_mm, measured.length_mm, unit)] if measured.profile_per_mm else []
    start, end = (", ".join(map(unit.number, each)) for each in (measured.start_mm, measured.end_mm))
    caption = f"{kept.name}: {kept.reason} · From ({start}) to ({end}) {unit.symbol}. {window_text(window)}"
    return Figure(drawings, caption, f"M{kept.number}, {measured.type}: {measured.outcome(unit)}")


def _compared(kept: Kept, comparison: Comparison, slices: Slices, unit: LengthUnit) -> Iterator[Block]:
    shift = ", ".join(map(unit.number, comparison.shift_mm))
    yield Note(
        f"{kept.name}: {kept.reason} · Against report {comparison.report_id} of {comparison.scan}, "
        f"{moment_text(comparison.created)}, whose automatic verdict is {comparison.verdict}: {comparison.summary}. "
        f"The part is taken to have moved by ({shift}) {unit.symbol}. What is not seen is too small for the other "
        "scan or outside its volume, or that scan is not evaluable."
    )
    if comparison.changes:
        yield Table([Column(title, cells, words=True) for title, *cells in zip(*comparison.table(unit), strict=True)])
    for change in comparison.changes:
        if earlier := change.earlier:
            after = cut_picture(slices, change.cut(slices, widest_plane(slices.grid)), earlier.window)
            before = replace(after, png=f"data:image/png;base64,{earlier.png}", box=earlier.box)
            drawings = [
                plain_drawing(picture, f"{word} {seen.text(unit)} {unit.symbol}" if seen else word)
                for picture, word, seen in ((before, "before", change.before), (after, "after", change.after))
            ]
            yield Figure(drawings, window_text(earlier.window), f"{change.kind.capitalize()}: {change.state}")
