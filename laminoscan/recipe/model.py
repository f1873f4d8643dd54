"""The recipe's schema: each step's settings, put together."""

from pydantic import Field

from laminoscan.geometry.override import Override
from laminoscan.ground.settings import Settings
from laminoscan.inspection.settings import DetectionSettings, Rule, Zone
from laminoscan.part import PartSettings
from laminoscan.recipe.letterhead import Letterhead
from laminoscan.reconstruction.settings import ReconstructionSettings
from laminoscan.scan.settings import ScanSettings
from laminoscan.volume import VolumeSettings

FORMAT = 1


class Recipe(Settings):
    """How one kind of part is reconstructed and judged."""

    format: int = Field(FORMAT, ge=1, le=FORMAT, description="Version of the file's layout.")
    name: str = Field(min_length=1, description="The title of reports.")
    geometry: str = Field(
        min_length=1,
        description="A geometry file or a scanner's file, relative to the recipe; the name of a shipped geometry; "
        'or "scan" for the scanner\'s file that lies with each scan.',
    )
    scan: ScanSettings = Field(default_factory=ScanSettings)
    part: PartSettings = Field(default_factory=PartSettings)
    volume: VolumeSettings
    reconstruction: ReconstructionSettings = Field(default_factory=ReconstructionSettings)
    detection: DetectionSettings = Field(default_factory=DetectionSettings)
    zone: tuple[Zone, ...] = ()
    rule: tuple[Rule, ...] = ()
    report: Letterhead = Field(default_factory=Letterhead)
    override: Override | None = None
