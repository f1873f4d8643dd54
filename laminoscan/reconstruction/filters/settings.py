"""The recipe's [reconstruction.filter] table."""

from typing import Literal

from pydantic import Field

from laminoscan.ground.settings import Settings

FilterKind = Literal["none", "median", "diffusion", "total-variation"]


class FilterSettings(Settings):
    """A filter applied to the volume between SART's updates."""

    kind: FilterKind = Field(
        "total-variation",
        description="A 3 x 3 x 3 median, edge-enhancing diffusion, or total variation, which keeps small defects best.",
    )
    every_views: int | None = Field(
        None, ge=1, description="Views between two passes of the filter. Left out, it suits the filter."
    )
    strength: float = Field(
        1.0,
        gt=0,
        le=100,
        description="How hard diffusion and total variation smooth; 1 is what the measured noise calls for.",
    )
