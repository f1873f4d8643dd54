"""Reading a recipe and the geometry that it names, and the files of a scan that it uses."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

from laminoscan._core.memo import Memo
from laminoscan._core.tomlfile import read_table, validate
from laminoscan.errors import InputError
from laminoscan.findings import Flag, SystemCheck, flag
from laminoscan.geometry import Geometry, Grid, Trajectory
from laminoscan.geometry.file import load_geometry
from laminoscan.geometry.positions import Position
from laminoscan.geometry.scanners import scanner_files_of
from laminoscan.geometry.scanners.stage import stage_file, stage_place_mm
from laminoscan.io.listing import list_scan, stamp_of
from laminoscan.io.selection import expected_of
from laminoscan.io.settings import ScanSettings
from laminoscan.recipe.contents import (
    comes_with_scan,
    digest,
    digest_of,
    files_of,
    find_geometry,
    find_recipe,
    paths_in,
    read_contents,
)
from laminoscan.recipe.history import Revision, revision_of
from laminoscan.recipe.model import FORMAT, Recipe

if TYPE_CHECKING:
    from laminoscan.preprocessing.scan import Scan


@dataclass(frozen=True)
class LoadedRecipe:
    path: Path
    recipe: Recipe
    known_trajectory: Trajectory | None  # both None while the geometry is yet to come with a scan
    known_geometry: Geometry | None
    grid: Grid
    revision: Revision = Revision()  # noqa: RUF009
    notes: tuple[str, ...] = ()  # on the geometry, for the report
    flags: tuple[Flag, ...] = ()  # on the geometry and the scanner
    system_checks: tuple[SystemCheck, ...] = ()  # of its scanner
    scanner_files: tuple[Path, ...] = ()  # if the geometry came with a scan
    named_files: tuple[tuple[Path, str], ...] = ()  # that a run reads again, with their digests when it was loaded
    before_scan: "LoadedRecipe | None" = field(default=None, compare=False, repr=False)  # if one gave the geometry
    memo: Memo = field(default_factory=Memo, compare=False, repr=False)  # what its scans share

    @property
    def needs_scan(self) -> bool:
        return self.known_geometry is None

    @property
    def trajectory(self) -> Trajectory:
        if self.known_trajectory is None:
            raise self._no_geometry()
        return self.known_trajectory

    @property
    def geometry(self) -> Geometry:
        if self.known_geometry is None:
            raise self._no_geometry()
        return self.known_geometry

    def for_scan(self, scan_path: Path) -> "LoadedRecipe":
        """With the geometry of this scan, if the recipe says `geometry = "scan"`."""
        if not self.needs_scan:
            return self
        files = scanner_files_of(self.one_scan(scan_path))
        return replace(self._with_file(*files), scanner_files=files, before_scan=self)

    def one_scan(self, path: Path) -> Path:
        """For what looks at a single scan: of a part's folder, that of its first position."""
        first = path / self.recipe.positions[0].scan if self.recipe.has_positions else path
        return first if first.exists() else path

    def positions_in(self, part: Path) -> tuple[Position, ...]:
        """Each with its centre. Raises `InputError` unless the part's folder holds them all."""
        positions = self.recipe.positions
        if missing := [each.scan for each in positions if not (part / each.scan).exists()]:
            if not part.is_dir():
                raise InputError(f"{part}: no such folder. Name the folder that holds the scans of all positions.")
            raise InputError(
                f"{part}: lacks {len(missing)} of the recipe's {len(positions)} positions: {', '.join(missing[:12])}. "
                "Name the folder that holds them all, and scan or copy what is missing."
            )
        return tuple(self.with_centre(each, part) for each in positions)

    def scans_in(self, path: Path) -> "dict[Path, LoadedRecipe]":
        """The scan, or each of a part's, with its own recipe and geometry."""
        if not self.recipe.has_positions:
            return {path: self.for_scan(path)}
        return {path / each.scan: self.at(each).for_scan(path / each.scan) for each in self.positions_in(path)}

    def part_of(self, path: Path) -> Path:
        """The part's folder, if `path` is one of its positions."""
        for inner in (Path(each.scan).parts for each in self.recipe.positions):
            if path.parts[-len(inner) :] == inner and not path.joinpath(*inner).exists():
                return path.parents[len(inner) - 1]
        return path

    def with_centre(self, position: Position, part: Path) -> Position:
        if position.centre_mm or not self.recipe.stage:
            return position
        return position.model_copy(update={"centre_mm": stage_place_mm(part / position.scan, self.recipe.stage)})

    def at(self, position: Position) -> "LoadedRecipe":
        """The recipe of that one scan, in its own frame. Zones and rules are left to the whole."""
        loaded, centre_mm = self.before_scan or self, position.centre_mm or (0.0, 0.0)
        recipe = loaded.recipe
        rise_mm = sum(
            at * math.tan(math.radians(tilt)) for at, tilt in zip(centre_mm, recipe.part.tilt_deg, strict=True)
        )
        (x, y), part = recipe.part.centre_mm, dict[str, object](middle_mm=recipe.part.middle_mm + rise_mm)
        part["centre_mm"] = x - centre_mm[0], y - centre_mm[1]
        own = {
            "part": recipe.part.model_copy(update=part),
            "board": recipe.board and recipe.board.model_copy(update={"centre_mm": centre_mm}),
        }
        return replace(
            loaded, recipe=recipe.model_copy(update=own | {"position": (), "stage": None, "zone": (), "rule": ()})
        )

    def open_scan(self, scan_path: Path, *, binned: bool = True) -> "Scan":
        """Its projections, not yet corrected."""
        from laminoscan.preprocessing.scan import open_scan

        loaded, scan_path = self.for_scan(scan_path), self.one_scan(scan_path)
        settings = loaded.recipe.scan if binned else loaded.recipe.scan.model_copy(update={"bin": 1})
        return open_scan(scan_path, settings, len(loaded.geometry), loaded.geometry.detector_shape, loaded.geometry)

    def check_unchanged(self) -> None:
        """Raise `InputError` if a result would name a revision that it was not made with."""
        for file, loaded_digest in self.named_files:
            if self.memo.call(digest_of, file) != loaded_digest:
                raise InputError(
                    f"{file}: was changed or removed after {self.path.name} was loaded. "
                    "Put it back, or start again to use the recipe as it is now."
                )

    def with_trajectory(self, trajectory: Trajectory) -> "LoadedRecipe":
        return replace(self, known_trajectory=trajectory, known_geometry=trajectory.geometry().sharing(self.memo))

    def _with_file(self, path: Path, *others: Path) -> "LoadedRecipe":
        found, scan = load_geometry(path, self.recipe.override, others), self.recipe.scan
        flags = self.flags + found.flags
        if found.frame_is_open and (placed := _placed_in_the_frame(self.recipe)):
            flags += (flag("frame-unconfirmed", file=path.name, placed=" and ".join(placed)),)
        hints = {key: value for key, value in found.scan.items() if key in ScanSettings.model_fields}
        if "open_beam_level" in hints.keys() - scan.model_fields_set:
            hints["open_beam_source"] = "scanner"
        scan = scan.model_copy(update={key: hints[key] for key in hints.keys() - scan.model_fields_set})
        recipe = self.recipe.model_copy(update={"scan": scan}) if hints else self.recipe
        return replace(self, recipe=recipe, notes=found.notes, flags=flags).with_trajectory(found.trajectory)

    def _no_geometry(self) -> InputError:
        return InputError(f"{self.path}: takes its geometry from each scan. Give a scan, or name a geometry file.")


def _placed_in_the_frame(recipe: Recipe) -> list[str]:
    """What would mean another place on the part if the volume were mirrored."""
    tables = {name: table for name, table in recipe if name not in ("scan", "report", "override")}
    files = [key for name, table in tables.items() for key, _ in paths_in(table, name)]
    given = {
        "zones": recipe.zone,
        "positions": recipe.has_positions,
        "volume.centre_mm": any(recipe.volume.centre_mm),
        "part.middle_mm": recipe.part.middle_mm,
        "part.tilt_deg": any(recipe.part.tilt_deg),
        "scan.flip": recipe.scan.flip != "none",
    }
    return files + [name for name, value in given.items() if value]


def load_recipe(path_or_shipped_name: str | Path) -> LoadedRecipe:
    """Read and check a recipe and its geometry. A file wins over a shipped recipe of the same name."""
    path = find_recipe(path_or_shipped_name)
    contents = read_contents(path)
    table = read_table(path, "recipe", FORMAT)
    if {"kind", "detector"} <= table.keys() and "geometry" not in table:
        raise InputError(f"{path}: is a geometry file. Give a recipe, which names this file in its key geometry.")
    loaded = load_unsaved(path, validate(Recipe, table, path))
    # The revision must stand for what was loaded, even if someone saves at this moment.
    if read_contents(path) != contents:
        raise InputError(f"{path}: it or its geometry was changed while being read. Try again.")
    files = files_of(path)
    named = tuple(
        (files[role], digest(contents[role])) for role in files if role.startswith("recipe.") and role in contents
    )
    return replace(loaded, revision=revision_of(path, contents), named_files=named)


def load_unsaved(path: Path, recipe: Recipe) -> LoadedRecipe:
    """A recipe as if it were stored at `path`. It is no revision."""
    loaded = LoadedRecipe(path, recipe, None, None, recipe.volume.grid())
    return loaded if comes_with_scan(recipe.geometry) else loaded._with_file(geometry_path(path, recipe))


def geometry_path(recipe_path: Path, recipe: Recipe) -> Path:
    return find_geometry(recipe_path, recipe.geometry)


@dataclass(frozen=True)
class ScanFiles:
    loaded: LoadedRecipe
    scan_path: Path
    of_geometry: tuple[Path, ...]  # the scanner's files, if the geometry or the stage's place came with the scan
    stamp: str
    images: tuple[Path, ...] = ()  # of a single scan

    @classmethod
    def of(cls, loaded: LoadedRecipe, scan_path: Path) -> "ScanFiles":
        """`loaded` is the recipe `for_scan`."""
        if loaded.recipe.has_positions:
            own = [cls.of(each, path) for path, each in loaded.scans_in(scan_path).items()]
            stage, unplaced = loaded.recipe.stage, [each.scan for each in loaded.recipe.positions if not each.centre_mm]
            of_stage = tuple(stage_file(scan_path / name, stage) for name in unplaced if stage)
            stamp = digest(repr([stamp_of(of_stage), *(each.stamp for each in own)]))
            return cls(loaded, scan_path, (*of_stage, *(file for each in own for file in each.of_geometry)), stamp)
        geometry = loaded.geometry
        images = list_scan(scan_path, expected_of(loaded.recipe.scan, len(geometry), geometry.detector_shape)).used
        named = (*loaded.scanner_files, *dict(loaded.trajectory).values()) if loaded.scanner_files else ()
        of_geometry = tuple(dict.fromkeys(file for file in named if isinstance(file, Path)))
        return cls(loaded, scan_path, of_geometry, stamp_of((*images, *of_geometry)), images)

    def check_unchanged(self) -> None:
        """Raise `InputError` if a file has come, gone or been written to since."""
        with suppress(InputError):
            if self.of(self.loaded, self.scan_path).stamp == self.stamp:
                return
        raise InputError(
            f"{self.scan_path}: its files changed while they were being read, so no result was kept. "
            "Wait until the scanner or the copy has finished, and try again."
        )
