"""The recipe's [scan] table."""

from pydantic import Field

from laminoscan.ground.settings import Settings


class ScanSettings(Settings):
    """How a scan's images are read."""

    transpose: bool = Field(False, description="Swap each image's rows and columns.")
    open_beam_level: float | None = Field(
        None,
        gt=0,
        description="The value of a pixel with no part in the beam, for scans without flats. "
        "Left out, it is measured in the air beside the part.",
    )
    bin: int = Field(
        1, ge=1, le=64, description="Take this many pixels a side as one, for a quick look. Raise voxel_mm to match."
    )
