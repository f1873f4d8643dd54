"""Inspect a result's scan again, with the recipe that the result keeps."""

import math
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from laminoscan import __version__, pipeline
from laminoscan.audit.agreement import compare_volumes, disagreements, same_findings
from laminoscan.audit.checks import Check, State
from laminoscan.audit.places import is_file
from laminoscan.audit.restoring import restore, stored_tiles
from laminoscan.errors import InputError
from laminoscan.ground.progress import OnProgress
from laminoscan.ground.words import counted
from laminoscan.plan import plan_run
from laminoscan.projector.choice import Backend
from laminoscan.report.model import Report
from laminoscan.report.seal import Seal
from laminoscan.report.write import VOLUME_NAME
from laminoscan.tiling.layout import Tile


@dataclass(frozen=True)
class Rerun:
    check: Check
    bit_identical: bool | None = None
    folder: Path | None = None


def rerun(
    folder: Path,
    report: Report,
    seal: Seal | None,
    scan_path: Path,
    sources: Mapping[str, Path | bytes | None],
    on_progress: OnProgress,
    *,
    out: Path | None,
    memory_bytes: int | None,
) -> Rerun:
    """The repeat is kept only if `out` is given."""
    notes = [] if seal else ["the report's settings stand in for the recipe; tiles and the geometry's doubts are lost"]
    with tempfile.TemporaryDirectory(prefix="laminoscan-rerun-", ignore_cleanup_errors=True) as name:
        scratch = Path(name)
        try:
            loaded = restore(folder, report, seal, sources, scratch)
            fitting = plan_run(loaded, memory_bytes).tiles
            tiles = stored_tiles(seal, loaded.grid) if seal else fitting
            if _largest(tiles) > _largest(fitting):
                tiles = fitting
                notes.append(f"repeated in {len(tiles)} smaller tiles, for lack of memory")
            backend: Backend = "cpu" if report.backend == "cpu" else "auto"
            repeat = pipeline.inspect_scan(
                loaded, scan_path, out or scratch, on_progress, backend=backend, memory_bytes=memory_bytes, tiles=tiles
            )
        except InputError as error:
            return Rerun(Check("rerun", "unchecked", "it could not be repeated", (str(error),)))
        if (report.version, report.backend) != (__version__, repeat.report.backend):
            before, now = f"{report.version} on {report.backend}", f"{__version__} on {repeat.report.backend}"
            notes.append(f"made by laminoscan {before}, and repeated by {now}")
        check, identical = _compare(folder, report, repeat, notes)
    return Rerun(check, identical, repeat.folder if out else None)


def _largest(tiles: Sequence[Tile]) -> float:
    """No tiles stand for the whole volume."""
    return max((math.prod(span.stop - span.start for span in tile.window) for tile in tiles), default=math.inf)


def _compare(folder: Path, report: Report, repeat: pipeline.Result, notes: list[str]) -> tuple[Check, bool]:
    faults = list(disagreements(report, repeat.report))
    state: State = "differs" if faults else "holds"
    identical = False
    try:
        if not is_file(stored := folder / VOLUME_NAME):
            raise InputError(f"{stored}: is missing.")
        volume = compare_volumes(stored, repeat.folder / VOLUME_NAME, report)
    except InputError as error:
        state = "differs" if faults else "unchecked"
        faults.append(str(error))
    else:
        identical = volume.identical and same_findings(report, repeat.report)
        state = state if volume.agrees else "differs"
        faults += [] if volume.identical else [str(volume)]
    joints = f", {counted(len(report.joints), 'joint')}" if report.joints else ""
    found = f"{report.verdict}, {counted(len(report.defects), 'defect')}{joints}"
    summaries = {
        "holds": f"bit-identical: {found} and the volume" if identical else f"agrees, though not bit for bit: {found}",
        "unchecked": f"the findings agree ({found}), but the volumes cannot be compared",
        "differs": "the repeat does not agree with the result",
    }
    return Check("rerun", state, summaries[state], (*notes, *faults)), identical
