"""The files of a scan that a recipe uses, as they are at one moment."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from laminoscan.errors import InputError
from laminoscan.recipe.file import LoadedRecipe
from laminoscan.scan.folder import list_scan
from laminoscan.scan.shaping import expected_of
from laminoscan.scan.stamp import stamp_of


@dataclass(frozen=True)
class ScanFiles:
    loaded: LoadedRecipe
    scan_path: Path
    of_geometry: tuple[Path, ...]  # the scanner's files, if the geometry came with the scan
    stamp: str

    @classmethod
    def of(cls, loaded: LoadedRecipe, scan_path: Path) -> "ScanFiles":
        """`loaded` is the recipe `for_scan`."""
        geometry = loaded.geometry
        images = list_scan(scan_path, expected_of(loaded.recipe.scan, len(geometry), geometry.detector_shape)).used
        named = (loaded.scanner_file, *dict(loaded.trajectory).values()) if loaded.scanner_file else ()
        of_geometry = tuple(dict.fromkeys(file for file in named if isinstance(file, Path)))
        return cls(loaded, scan_path, of_geometry, stamp_of((*images, *of_geometry)))

    def check_unchanged(self) -> None:
        """Raise `InputError` if a file has come, gone or been written to since."""
        with suppress(InputError):
            if self.of(self.loaded, self.scan_path).stamp == self.stamp:
                return
        raise InputError(
            f"{self.scan_path}: its files changed while they were being read, so no result was kept. "
            "Wait until the scanner or the copy has finished, and try again."
        )
