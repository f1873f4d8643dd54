"""The recipe's [reconstruction] table."""

import math
from typing import Literal, Self

from pydantic import Field, model_validator

from laminoscan.errors import InputError
from laminoscan.ground.settings import Settings
from laminoscan.part import PartSettings


class FilterSettings(Settings):
    """A filter applied to the volume between SART's updates."""

    kind: Literal["none", "median"] = Field("median", description="The median is over 3 x 3 x 3 voxels.")
    every_views: int = Field(20, ge=1, description="Views between two passes of the filter.")


class ReconstructionSettings(Settings):
    """How the volume is computed. The defaults suit most parts."""

    method: Literal["sart"] = Field("sart", description="The reconstruction method.")
    iterations: int = Field(3, ge=1, le=10_000, description="Passes through all views.")
    relaxation: float = Field(0.6, gt=0, lt=2, description="Share of each view's correction that is applied.")
    roi_correction: bool | None = Field(
        None, description="Allow for the part outside the volume. Left out, it is on if [part] gives a shape."
    )
    bounds: tuple[float, float] | Literal["positive", "none"] = Field(
        "positive", description="Lowest and highest attenuation in 1/mm; 'positive' only keeps it from falling below 0."
    )
    filter: FilterSettings = FilterSettings()

    @model_validator(mode="after")
    def _bounds_rise(self) -> Self:
        if isinstance(self.bounds, tuple) and self.bounds[0] >= self.bounds[1]:
            raise ValueError(f"bounds = {list(self.bounds)} leaves no room; give the lower bound first")
        return self

    @property
    def bounds_per_mm(self) -> tuple[float, float]:
        if isinstance(self.bounds, tuple):
            return self.bounds
        return (0.0 if self.bounds == "positive" else -math.inf), math.inf

    def resolved(self, part: PartSettings) -> Self:
        """With the defaults that depend on the part filled in."""
        shaped = part.thickness_mm is not None
        if self.roi_correction and not shaped:
            raise InputError("roi_correction needs the part's shape. Give thickness_mm under [part], or turn it off.")
        return self.model_copy(
            update={"roi_correction": shaped if self.roi_correction is None else self.roi_correction}
        )
