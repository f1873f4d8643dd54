"""A volume, and how it was made."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING

from laminoscan.part import Shape
from laminoscan.reconstruction.misfit import MOST_UNEXPLAINED
from laminoscan.reconstruction.settings import ReconstructionSettings
from laminoscan.volume import Volume

if TYPE_CHECKING:
    from laminoscan.part.registration import ModelFit


@dataclass(frozen=True)
class Common:
    """What all tiles of one volume must share. A reconstruction finds for itself what is left out."""

    fits: Mapping[Path, "ModelFit"] = field(default_factory=dict)
    attenuation_per_mm: float | None = None
    noise_per_mm: tuple[float, ...] = ()  # at each pass of the filter
    outline: Shape | None = None  # shares out the rays, in place of the part's shape
    overview: Volume | None = None  # to start from


@dataclass(frozen=True)
class Account:
    """How a volume was made."""

    settings: ReconstructionSettings  # as resolved
    shape: Shape | None  # where the part lies in this scan
    notes: tuple[str, ...]  # on the priors, for the report
    backend: str
    residuals: tuple[float, ...]  # of each iteration
    unexplained: float | None  # share of the views' clear detail that the volume does not account for
    true_attenuation: bool = field(default=True, kw_only=True)
    scan_doubts: tuple[str, ...] = field(default=(), kw_only=True)  # from correcting the views

    @property
    def doubts(self) -> tuple[str, ...]:
        """Why this volume cannot show that a part is sound."""
        return self._own_doubts() + self.scan_doubts

    def _own_doubts(self) -> tuple[str, ...]:
        if not self.true_attenuation:
            return (
                f"{self.settings.method} does not give true attenuation from this scan, so a defect may look fainter "
                "than it is, and only sizes measured in the views count; use sart to accept parts",
            )
        if self.unexplained is None or self.unexplained <= MOST_UNEXPLAINED:
            return ()
        return (
            f"the scan does not fit its geometry: {min(self.unexplained, 1):.0%} of the detail in the views is left in "
            "the residual, so defects may be blurred away; check the direction of motion, the distances, the "
            "detector's offset, and that the volume spans the part's depth",
        )


@dataclass(frozen=True)
class Reconstruction(Account):
    volume: Volume
    iterations: int  # before any last free one
    common: Common

    @property
    def account(self) -> Account:
        """Without the volume's memory."""
        return Account(**{entry.name: getattr(self, entry.name) for entry in fields(Account)})
