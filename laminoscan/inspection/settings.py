"""The recipe's [detection] table and its [[rule]] entries."""

from typing import Literal, Self

from pydantic import Field, model_validator

from laminoscan.ground.settings import RelativePath, Settings
from laminoscan.inspection.findings import DefectKind


class DetectionSettings(Settings):
    """What is looked for. The threshold follows from each scan's own noise."""

    mode: Literal["pores", "solder-joints", "reference"] = Field(
        "pores",
        description="'pores' finds pores and inclusions in one material, 'solder-joints' measures a grid of balls, "
        "and 'reference' compares with a sound part.",
    )
    joint_diameter_mm: float | None = Field(None, gt=0, description="For solder joints: a ball's nominal diameter.")
    pads: RelativePath | None = Field(
        None, description="For solder joints: a CSV list of the pads that hold a ball, if the grid has intended gaps."
    )
    reference: RelativePath | None = Field(
        None, description="For 'reference': the file that `laminoscan reference` made."
    )
    min_diameter_mm: float = Field(
        0.0, ge=0, description="Smaller defects are neither listed nor judged. At 0, all that shows is listed."
    )
    min_contrast_percent: float = Field(
        10.0,
        gt=0,
        le=50,
        description="A defect differs from its surroundings by at least this share of the material's attenuation.",
    )
    max_uninspected_percent: float = Field(
        10.0, ge=0, le=100, description="No part is accepted if too few views saw more than this share of it."
    )


class Rule(Settings):
    """A limit that the part must keep."""

    kind: DefectKind | None = Field(None, description="The defects that the rule judges. Left out, all of them.")
    measure: Literal["diameter_mm", "count", "volume_percent"] = Field(
        description="Each defect's diameter, the number of defects, or their share of the inspected material "
        "(for pores, the porosity)."
    )
    max: float = Field(ge=0, description="The highest value that is allowed.")

    @model_validator(mode="after")
    def _limit_suits_the_measure(self) -> Self:
        if self.measure == "count" and not self.max.is_integer():
            raise ValueError(f"max = {self.max:g} is no count; give a whole number")
        if self.measure == "volume_percent" and self.max >= 100:
            raise ValueError(f"max = {self.max:g} % could never be exceeded; give a share below 100")
        return self
