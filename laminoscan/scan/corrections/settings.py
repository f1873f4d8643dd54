"""The recipe's [scan.corrections] table."""

from pydantic import Field

from laminoscan.ground.settings import Settings


class CorrectionSettings(Settings):
    """Which faults of the tube and the detector are corrected. The report lists those that were found."""

    bad_pixels: bool = Field(True, description="Fill isolated dead, hot and NaN pixels from their neighbours.")
    zingers: bool = Field(True, description="Replace single pixels that flash in one view.")
    drift: bool = Field(True, description="Even out the tube's drift and flicker from view to view.")
    rings: bool = Field(True, description="Remove the offsets of single pixels and lines that stay in every view.")
    clipped_rays: bool = Field(True, description="Give no weight to rays that are starved or saturated.")
    auto_hardening: bool = Field(
        True, description="Measure beam hardening on a plate of one material, where the rays' lengths determine it."
    )
    hardening: float = Field(
        0, ge=0, le=10, description="A known beam hardening: each line integral p becomes p + hardening x p x p."
    )
