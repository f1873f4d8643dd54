"""Two results, opened to be compared as their inspectors have them."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from laminoscan._core.arrays import Triple
from laminoscan.errors import InputError
from laminoscan.io.slices import Slices
from laminoscan.results.before_after import Comparison, compare, with_pictures
from laminoscan.results.decisions import read_decisions
from laminoscan.results.report import Report, read_report


@dataclass(frozen=True)
class Pair:
    folders: tuple[Path, Path]
    before: Report
    after: Report
    comparison: Comparison

    @classmethod
    def of(cls, earlier: Path, later: Path, shift_mm: Triple | None = None) -> Self:
        before, after = _as_decided(earlier), _as_decided(later)
        if before.id == after.id:
            raise InputError(f"{later}: is the same result as {earlier}. Name two different ones.")
        if not all(map(math.isfinite, shift_mm or ())):
            raise InputError("The shift is no number. Give three, in mm.")
        return cls((earlier, later), before, after, compare(before, after, shift_mm))

    @property
    def heading(self) -> str:
        before, after = (f"{each.scan.name} ({each.verdict_word})" for each in (self.before, self.after))
        shift = ", ".join(f"{mm:z.2f}" for mm in self.comparison.shift_mm)
        return f"{before} to {after}: {self.comparison.summary}" + f"; moved by {shift} mm" * any(
            self.comparison.shift_mm
        )

    def slices(self) -> list[Slices]:
        return [Slices.of_file(folder / "volume.h5") for folder in self.folders]

    def to_keep(self) -> Comparison:
        return with_pictures(self.comparison, self.slices()[0], self.after)


def _as_decided(folder: Path) -> Report:
    decisions = read_decisions(folder, report := read_report(folder))
    relevant = tuple(each for each in decisions.applied_to(report).report.defects if each.id not in decisions.dismissed)
    return report.model_copy(update={"defects": relevant})
