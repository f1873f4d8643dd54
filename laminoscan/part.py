"""What is known of the part before it is scanned."""

from pydantic import Field

from laminoscan.ground.settings import Settings


class PartSettings(Settings):
    """What is known of the part's shape."""

    thickness_mm: float | None = Field(
        None, gt=0, description="The part is a plate this thick around z = 0, and may be wider than the volume."
    )
