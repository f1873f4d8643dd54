"""An indication's shadow in the projections of its result's scan. An artefact has none."""

import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw

from laminoscan._core.arrays import Floats
from laminoscan.errors import InputError
from laminoscan.findings import Indication
from laminoscan.geometry import Geometry
from laminoscan.pipeline.verify import restore
from laminoscan.preprocessing.scan import Scan
from laminoscan.results.audit import check_recipe, exists, find_scan
from laminoscan.results.report import Report
from laminoscan.results.seal import read_seal

_SIDES_OF_IT, _MARGIN_PX = 1.5, 28
_MARK, _OUTSIDE = (255, 160, 40), (22, 32, 48)


@dataclass(frozen=True, eq=False)
class IndicationShadow:
    scan: Scan
    geometry: Geometry
    centre_mm: Floats
    size_mm: float
    shifts_px: Floats  # (view, 2): by the part's motion, in rows and columns

    def picture(self, index: int, side_px: int) -> NDArray[np.uint8]:
        """RGB, around where the shadow should fall, in a window of its own. Ticks at the edges point there."""
        view = self.geometry[index]
        size_px = self.size_mm * abs(view.magnification(self.centre_mm)) / np.linalg.norm(view.u)
        half_px = (_SIDES_OF_IT * size_px + _MARGIN_PX) / 2
        places = view.project(self.centre_mm) + self.shifts_px[index] + np.linspace(-half_px, half_px, side_px)[:, None]
        rows, columns = np.rint(places).astype(int).T
        inside = np.outer(*((at >= 0) & (at < count) for at, count in zip((rows, columns), view.shape, strict=True)))
        values = self.scan[index].take(rows, 0, mode="clip").take(columns, 1, mode="clip")
        inside &= np.isfinite(values)
        window = np.quantile(values[inside], (0.002, 0.998)) if inside.any() else (0, 1)
        grey = np.interp(np.nan_to_num(values), window, (0, 255))
        image = Image.fromarray(np.where(inside[..., None], grey[..., None], _OUTSIDE).astype(np.uint8))
        middle, last, tick = side_px // 2, side_px - 1, side_px // 8
        for start, end in ((0, tick), (last - tick, last)):
            for line in ((start, middle, end, middle), (middle, start, middle, end)):
                ImageDraw.Draw(image).line(line, _MARK, max(side_px // 160, 1))
        return np.asarray(image)


def shadows_of(folder: Path, report: Report, indication: Indication, scan_path: Path | None = None) -> IndicationShadow:
    """`scan_path` says where the scan has moved to."""
    if not exists(scan_path := find_scan(report, scan_path)):
        raise InputError(f"{scan_path}: the scan is no longer there. Say where it is, with laminoscan shadow --scan.")
    seal, centre_mm = read_seal(folder), np.array(indication.centre_mm)
    sources = {role: each for role, each in check_recipe(report, seal, None).sources.items() if each is not None}
    with tempfile.TemporaryDirectory(prefix="laminoscan-shadow-", ignore_cleanup_errors=True) as scratch:
        loaded = restore(folder, report, seal, sources, Path(scratch))
    if report.positions:
        position = min(report.positions, key=lambda each: np.linalg.norm(centre_mm[:2] - each.centre_mm))
        position = next((each for each in report.positions if each.scan == indication.position), position)
        own = (complex(*centre_mm[:2]) - complex(*position.centre_mm)) * loaded.recipe.turn
        scan_path, centre_mm = scan_path / position.scan, np.array([own.real, own.imag, centre_mm[2]])
    loaded = loaded.for_scan(scan_path)
    scan = loaded.open_scan(scan_path)
    moved_px = report.motion.shifts_px if report.motion else ()
    shifts_px = np.array(moved_px)[:, ::-1] if len(moved_px) == len(scan) else np.zeros((len(scan), 2))
    return IndicationShadow(scan, scan.select(loaded.geometry), centre_mm, indication.size_mm, shifts_px)
