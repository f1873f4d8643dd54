"""An indication in the projections."""

from pathlib import Path
from typing import TYPE_CHECKING

from laminoscan.findings import Indication
from laminoscan.results.report import Report
from laminoscan.tui.widgets.film import Film
from laminoscan.tui.widgets.picture import Bytes, PictureView

if TYPE_CHECKING:
    from laminoscan.preprocessing.scan import Scan


class ShadowFilm(Film):
    HELP = """\
# Shadow
The projections, each cut out around where this indication's shadow should fall; the ticks point there. Darker absorbs
less. A real flaw stands still in the middle while its surroundings move. An artefact has no shadow. A thin crack shows
only in the views that look along it."""

    def __init__(self, result_folder: Path, report: Report, indication: Indication) -> None:
        super().__init__(f"Shadow of {indication.kind} {indication.id}")
        self._subject = result_folder, report, indication

    def load(self) -> "Scan":
        from laminoscan.pipeline.shadows import shadows_of

        self._shadows = shadows_of(*self._subject)
        return self._shadows.scan

    def frame(self, scan: "Scan", index: int) -> Bytes:
        return self._shadows.picture(index, max(min(self.query_one(PictureView).pixels), 16))
