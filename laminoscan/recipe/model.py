"""The recipe's schema: each step's settings, put together."""

import cmath
import io
import math
from pathlib import Path
from typing import Self

from pydantic import Field, model_validator

from laminoscan._core.settings import RelativePath, Settings, as_toml
from laminoscan._core.text import read_bytes
from laminoscan.acceptance.settings import Rule, Zone
from laminoscan.detection.settings import DetectionSettings
from laminoscan.detection.table import DETECTORS
from laminoscan.errors import InputError
from laminoscan.geometry.board import BoardSettings
from laminoscan.geometry.file import Override
from laminoscan.geometry.grid import VolumeSettings
from laminoscan.geometry.part import PartSettings
from laminoscan.geometry.positions import MOST_POSITIONS, Area, Position, Stage
from laminoscan.io.settings import ScanSettings
from laminoscan.reconstruction.settings import ReconstructionSettings

MOST_CHARACTERS = 300
_LOGO_PIXELS = (600, 200)

FORMAT = 1


class FreeField(Settings):
    """A further line under the report's technique."""

    name: str = Field(min_length=1, max_length=60, description="Such as Heat number.")
    value: str = Field(max_length=MOST_CHARACTERS, description="Any text.")


class Letterhead(Settings):
    """What every report of this recipe says of who tested, for whom, how, and to what."""

    laboratory: str = Field("", max_length=MOST_CHARACTERS, description="The name of the laboratory.")
    address: str = Field("", max_length=MOST_CHARACTERS, description="The laboratory's address.")
    logo: RelativePath | None = Field(None, description="The laboratory's logo: a PNG or JPEG file.")
    customer: str = Field("", max_length=MOST_CHARACTERS, description="Whom the parts are tested for.")
    specification: str = Field(
        "", max_length=MOST_CHARACTERS, description="The standard or drawing that the rules come from."
    )
    part_number: str = Field("", max_length=MOST_CHARACTERS, description="The part's number or drawing.")
    material: str = Field("", max_length=MOST_CHARACTERS, description="What the part is made of.")
    procedure: str = Field("", max_length=MOST_CHARACTERS, description="The written procedure that is followed.")
    equipment: str = Field(
        "",
        max_length=MOST_CHARACTERS,
        description="The scanner's name. Its last `laminoscan system-check` then counts in every run.",
    )
    voltage_kv: float | None = Field(None, gt=0, description="Of the tube, if the scanner's file does not give it.")
    current_ma: float | None = Field(None, gt=0, description="Likewise, the tube's current.")
    filter: str = Field("", max_length=MOST_CHARACTERS, description="Likewise, the beam's filter.")
    exposure_s: float | None = Field(None, gt=0, description="Likewise, the exposure of one projection.")
    field: tuple[FreeField, ...] = Field((), max_length=40)


def read_logo(path: Path) -> bytes:
    """As a small PNG on white."""
    from PIL import Image, ImageOps

    data = read_bytes(path, "logo", 20_000_000)
    try:
        with Image.open(io.BytesIO(data), formats=("PNG", "JPEG")) as opened:
            logo = ImageOps.exif_transpose(opened).convert("RGBA")
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError):
        raise InputError(f"{path}: the logo is no whole PNG or JPEG picture. Save it again as one of those.") from None
    logo.thumbnail(_LOGO_PIXELS)
    file = io.BytesIO()
    Image.alpha_composite(Image.new("RGBA", logo.size, "white"), logo).convert("RGB").save(file, "PNG")
    return file.getvalue()


class Recipe(Settings):
    """How one kind of part is reconstructed and judged."""

    format: int = Field(FORMAT, ge=1, le=FORMAT, description="Version of the file's layout.")
    name: str = Field(min_length=1, description="The title of reports.")
    geometry: str = Field(
        min_length=1,
        description="A geometry file or a scanner's file, relative to the recipe; the name of a shipped geometry; "
        'or "scan" for the scanner\'s file that lies with each scan.',
    )
    # Forms show the tables in this order: what every part needs comes first.
    part: PartSettings = Field(default_factory=PartSettings)
    board: BoardSettings | None = None
    volume: VolumeSettings
    position: tuple[Position, ...] = Field((), max_length=MOST_POSITIONS)
    stage: Stage | None = None
    detection: DetectionSettings = Field(default_factory=DetectionSettings)
    zone: tuple[Zone, ...] = ()
    rule: tuple[Rule, ...] = ()
    reconstruction: ReconstructionSettings = Field(default_factory=ReconstructionSettings)
    scan: ScanSettings = Field(default_factory=ScanSettings)
    report: Letterhead = Field(default_factory=Letterhead)
    override: Override | None = None

    @property
    def has_positions(self) -> bool:
        return bool(self.position or self.stage)

    @property
    def positions(self) -> tuple[Position, ...]:
        """The listed ones, or those of the stage's grid."""
        if self.position or not self.stage:
            return self.position
        return self.stage.positions(self.volume.grid(), self.outline, self.turn)

    @property
    def outline(self) -> Area | None:
        return self.part.size_mm and Area.sized(self.part.size_mm, self.part.centre_mm)

    @property
    def turn(self) -> complex:
        """Of a board in the scanner."""
        return cmath.exp(1j * math.radians(self.board.turn_deg)) if self.board else 1

    @model_validator(mode="after")
    def _positions_can_be_joined(self) -> Self:
        if self.board and self.part.size_mm:
            raise ValueError("size_mm under [part] and the design both give the board's size; remove size_mm")
        if self.board and self.has_positions and self.board.centre_mm:
            raise ValueError("centre_mm under [board] is for a single scan, and each position has its own; remove it")
        if not self.has_positions:
            return self
        positions, is_read = self.positions, bool(self.stage and self.stage.file)
        if self.position and self.stage and self.stage.count:
            raise ValueError("count under [stage] and [[position]] both say where the scans lie; keep one of them")
        names, places = ([getattr(each, key) for each in positions] for key in ("scan", "centre_mm"))
        for number, each in enumerate(positions):
            if each.centre_mm is None and not is_read:
                raise ValueError(f'position "{each.scan}" has no centre_mm; give it, or file and entries under [stage]')
            if each.scan.casefold() in map(str.casefold, names[:number]):
                raise ValueError(f'two positions have the scan "{each.scan}"; give each its own')
            if each.centre_mm and each.centre_mm in places[:number]:
                raise ValueError(f'position "{each.scan}" has the centre_mm of an earlier one; correct it')
        of_one_scan = {
            "model under [part]": self.part.model,
            "a reference": self.detection.reference,
            'mode "solder-joints" with no design': "solder-joints" in self.detection.modes and not self.board,
            "a prior's file": self.reconstruction.prior_files,
            "a turn_deg other than a quarter turn": self.board and self.board.turn_deg % 90,
        }
        if what := next((name for name, given in of_one_scan.items() if given), None):
            raise ValueError(f"{what} holds for one scan, and cannot be used with positions; remove one of them")
        return self

    @model_validator(mode="after")
    def _zones_can_be_told_apart_and_seen(self) -> Self:
        names, volume = [zone.name for zone in self.zone], self.volume
        for zone in self.zone:
            if names.count(zone.name) > 1:
                raise ValueError(f'two zones are named "{zone.name}"; give each its own name')
            axes = zip(zone.centre_mm, zone.size_mm, volume.centre_mm, volume.size_mm, strict=True)
            # Along each axis, half a voxel must lie in the volume.
            beyond = [2 * abs(place - middle) > size + whole - volume.voxel_mm for place, size, middle, whole in axes]
            if beyond[2] if self.has_positions else any(beyond):
                raise ValueError(f'zone "{zone.name}" lies outside [volume]; move it, or enlarge the volume')
        return self

    @model_validator(mode="after")
    def _design_suits_the_modes(self) -> Self:
        users = [each for each in self.detection.detectors if each.needs_design_or is not None]
        if self.board and not users:
            able = " or ".join(f'"{mode}"' for mode, each in DETECTORS.items() if each.needs_design_or is not None)
            raise ValueError(f"[board] has no effect in mode {as_toml(self.detection.mode)}; use mode {able}")
        if self.board and self.detection.pads:
            raise ValueError("[board] and pads both say where the joints are; keep one of them")
        for mode, key in ((each.mode, each.needs_design_or) for each in users if not self.board):
            if not key or getattr(self.detection, key) is None:
                instead = f"the key {key} under [detection], or " * bool(key)
                raise ValueError(f'mode = "{mode}" needs {instead}a design under [board]; add it')
        return self

    @model_validator(mode="after")
    def _every_rule_can_be_honoured(self) -> Self:
        for number, rule in enumerate(self.rule, 1):
            if fault := self._zone_fault(rule) or self._mode_fault(rule):
                raise ValueError(f"[[rule]] {number}: {fault}")
        return self

    def _zone_fault(self, rule: Rule) -> str | None:
        zones = {zone.name: zone for zone in self.zone}
        if rule.zone is None:
            return None
        if rule.zone not in zones:
            names = ", ".join(f'"{name}"' for name in zones)
            return f'there is no zone "{rule.zone}"; add a [[zone]] of that name' + (names and f", or use {names}")
        if zones[rule.zone].ignore:
            return f'zone "{rule.zone}" is ignored, so the rule would judge nothing; remove the rule, or ignore'
        return None

    def _mode_fault(self, rule: Rule) -> str | None:
        detectors, mode = self.detection.detectors, as_toml(self.detection.mode)
        finding = [detector for detector in detectors if rule.applies_to(detector)]
        if not finding:
            kinds = ", ".join(dict.fromkeys(kind for detector in detectors for kind in detector.kinds))
            return f'mode {mode} never finds the kind "{rule.kind}"; change the mode, or use one of {kinds}'
        if rule.measure == "ligament_mm" and not (finding := [each for each in finding if each.measures_ligament]):
            able = " or ".join(f'"{name}"' for name, detector in DETECTORS.items() if detector.measures_ligament)
            return f"mode {mode} does not measure ligament_mm; remove the rule, or use mode {able}"
        if not self.board and (word := rule.needs_design):
            return f"{word} needs the board's design; give it under [board]"
        if rule.needs_faces and self.part.faces != "measured":
            return f'{rule.kind} needs the part\'s own faces; under [part], give thickness_mm and faces = "measured"'
        for word in () if self.part.has_shape else (rule.measure, rule.kind):
            if all(word in detector.needs_shape_for for detector in finding):
                return f"{word} needs the part's shape; give [part] thickness_mm or model"
        return None
