"""One position of a part, reconstructed and searched by itself, and kept until the whole part is judged.

It is kept in the results' folder, so that a worker can hand it over, a watcher can work ahead, and one position can be
scanned again alone.
"""

import gc
import hashlib
import shutil
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from laminoscan import __version__
from laminoscan._core.atomic import new_folder
from laminoscan._core.progress import OnProgress
from laminoscan._core.workers import stop_if_asked
from laminoscan.detection.protocol import Detectability, DetectionResult, PoreColumns
from laminoscan.errors import InputError
from laminoscan.findings import Finding, Flag, Indication, Joint, Layer, Reason
from laminoscan.geometry.faces import Faces
from laminoscan.geometry.positions import Position
from laminoscan.io.volume_file import add_volume, clear_outside
from laminoscan.pipeline.chain import detect, in_plate, plan_for, reconstructed
from laminoscan.pipeline.plan import check_disk
from laminoscan.pipeline.prepare import open_corrected, prepare_scan
from laminoscan.projector.backends import Backend
from laminoscan.recipe import LoadedRecipe
from laminoscan.recipe.file import ScanFiles
from laminoscan.results.report import ScanRecord, scan_record, storable

KEPT_NAME = ".laminoscan-positions"
_RECORD, _ARRAYS, VOLUME = "position.json", "arrays.npz", "field.h5"


@dataclass(frozen=True)
class PartTask:
    """It holds nothing open, so another process can be handed it."""

    loaded: LoadedRecipe
    part: Path  # the folder of its scans
    out: Path
    backend: Backend = "auto"
    memory_bytes: int | None = None

    @property
    def kept(self) -> Path:
        return self.out / KEPT_NAME / _key(str(self.part.absolute()), str(self.loaded.path.absolute()))

    def folder_of(self, position: Position) -> Path:
        """Its name changes with anything that its content depends on."""
        scan = self.part / position.scan
        own = self.loaded.at(position).for_scan(scan)
        inputs = own.recipe.model_dump(), own.geometry.vectors.tobytes(), [digest for _, digest in own.named_files]
        return self.kept / _key(__version__, position, inputs, ScanFiles.of(own, scan).stamp, self.backend)

    def forget(self, but: frozenset[Path] = frozenset()) -> None:
        """Hidden folders are being written."""
        with suppress(OSError):
            for folder in (each for each in self.kept.iterdir() if each not in but and each.name[0] != "."):
                shutil.rmtree(folder, ignore_errors=True)
            self.kept.rmdir()
            self.kept.parent.rmdir()


class _Found(Finding):
    indications: tuple[Indication, ...]
    detectability: Detectability
    attenuation_per_mm: float
    noise_per_mm: float
    flags: tuple[Flag, ...]
    joints: tuple[Joint, ...]
    grounds: tuple[Reason, ...]
    layers: tuple[Layer, ...]
    placement: tuple[complex, complex] | None


class PositionRecord(Finding):
    found: tuple[_Found, ...]  # by each of the recipe's detectors
    flags: tuple[Flag, ...]  # of the steps before
    scan: ScanRecord
    off_stage_mm: complex | None  # as the plate's edges tell it
    backend: str
    residuals: tuple[float | None, ...]
    reconstruction: dict[str, Any]  # its settings, as they were resolved


@dataclass(frozen=True)
class KeptField:
    record: PositionRecord
    results: tuple[DetectionResult, ...]
    faces: Faces | None


def work_on(task: PartTask, position: Position, on_progress: OnProgress = stop_if_asked) -> Path:
    """Its folder, which may be there already."""
    from laminoscan.acceptance.verdict import only_numbers

    if (target := task.folder_of(position)).is_dir():
        with suppress(InputError):
            read_field(target)
            return target
        shutil.rmtree(target, ignore_errors=True)
    gc.collect(1)
    scan_path = task.part / position.scan
    loaded = task.loaded.at(position).for_scan(scan_path)
    plan, files = plan_for(loaded, task.memory_bytes, None), ScanFiles.of(loaded, scan_path)
    projections = open_corrected(loaded, scan_path)
    with new_folder(target.parent, target.name, lambda _: True) as folder:
        check_disk(loaded.grid, target.parent, 2)
        path, scan = folder.temporary / VOLUME, prepare_scan(loaded, projections, on_progress, checks=plan.flags)
        with reconstructed(loaded, scan, plan, path, task.backend, None, on_progress) as (account, volume):
            by_detector, flags = detect(loaded.recipe, scan, volume, account, on_progress)
        del volume
        clear_outside(path, in_plate(scan, loaded.grid))
        results, arrays = list(map(only_numbers, by_detector.values())), dict[str, Any]()
        for number, result in enumerate(results):
            for name, values in result.volumes.items():
                add_volume(path, name, values)
            if result.pore_columns:
                arrays |= {f"{number}/{key}": value for key, value in vars(result.pore_columns).items()}
        if faces := scan.measured and scan.measured.faces:
            arrays |= {f"faces/{key}": getattr(faces, key) for key in Faces.__dataclass_fields__}
        np.savez(folder.temporary / _ARRAYS, **arrays)
        notes = *loaded.notes, *scan.notes, *account.notes, *(note for each in results for note in each.notes)
        outline = loaded.recipe.outline
        record = PositionRecord(
            found=tuple(_Found(**{key: getattr(each, key) for key in _Found.model_fields}) for each in results),
            flags=tuple(Flag(**storable(each.model_dump())) for each in flags),
            scan=storable(scan_record(position.scan, task.part, (*projections.files, *files.of_geometry), notes)),
            off_stage_mm=scan.edges.shift_onto(outline.corners) if scan.edges and outline else None,
            backend=account.backend,
            residuals=tuple(each if np.isfinite(each) else None for each in account.residuals),
            reconstruction=account.settings.model_dump(mode="json"),
        )
        (folder.temporary / _RECORD).write_text(record.model_dump_json(), encoding="utf-8")
        files.check_unchanged()
        loaded.check_unchanged()
    return folder.final


def work_on_pair(pair: tuple[PartTask, Position]) -> Path:
    return work_on(*pair)


def read_field(folder: Path) -> KeptField:
    from zipfile import BadZipFile

    try:
        record = PositionRecord.model_validate_json((folder / _RECORD).read_bytes())
        (folder / VOLUME).stat()
        with np.load(folder / _ARRAYS, allow_pickle=False) as file:
            arrays = {key: file[key] for key in file.files}
    except (OSError, ValueError, ValidationError, BadZipFile, EOFError):
        raise InputError(f"{folder}: a position's interim result is gone or damaged. Run the part again.") from None

    def under(prefix: object) -> dict[str, Any]:
        own = {key.partition("/")[2]: value for key, value in arrays.items() if key.startswith(f"{prefix}/")}
        return {
            key: value if value.ndim > 1 else tuple(value.tolist()) if value.ndim else value.item()
            for key, value in own.items()
        }

    results = (
        replace(DetectionResult(**dict(each)), pore_columns=PoreColumns(**own) if (own := under(number)) else None)
        for number, each in enumerate(record.found)
    )
    return KeptField(record, tuple(results), Faces(**own) if (own := under("faces")) else None)


def _key(*values: object) -> str:
    return hashlib.sha256(ascii(values).encode()).hexdigest()[:20]
