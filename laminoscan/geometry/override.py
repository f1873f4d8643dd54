"""The recipe's [override] table."""

from typing import Any, Literal

from pydantic import Field

from laminoscan.geometry.views import MAX_PIXELS_A_SIDE, MAX_VIEWS
from laminoscan.ground.settings import RelativePath, Settings

Kind = Literal["swing", "parallel-translation", "counter-translation", "planar-rotation", "clara", "vectors"]


class DetectorOverride(Settings):
    """Values that replace those of the geometry's detector."""

    columns: int | None = Field(None, ge=1, le=MAX_PIXELS_A_SIDE, description="Pixels across an image.")
    rows: int | None = Field(None, ge=1, le=MAX_PIXELS_A_SIDE, description="Pixels down an image.")
    pixel_mm: float | None = Field(None, gt=0, description="Distance between pixel centres.")
    offset_px: tuple[float, float] | None = Field(None, description="Where the nominal centre lands.")
    roll_deg: float | None = Field(None, ge=-360, le=360, description="Turn of the detector in its own plane.")


class Override(Settings):
    """Values that replace those of the geometry file or the scanner's file."""

    kind: Kind | None = Field(None, description="The motion. The file's values that it has no use for are dropped.")
    beam: Literal["cone", "parallel"] | None = Field(None, description="The beam's shape.")
    source_object_mm: float | None = Field(None, gt=0, description="From the focal spot to the part frame's origin.")
    source_detector_mm: float | None = Field(None, gt=0, description="From the focal spot to the detector.")
    tilt_deg: float | None = Field(None, gt=0, lt=90, description="Between the central ray and the plate's normal.")
    views: int | None = Field(None, ge=1, le=MAX_VIEWS, description="Number of views.")
    start_deg: float | None = Field(None, description="Angle of the first view.")
    step_deg: float | None = Field(None, description="Angle between views. Another size drops the file's angle list.")
    angles_deg: tuple[float, ...] | None = Field(None, description="The angle of each view.")
    angles_file: RelativePath | None = Field(None, description="A text file with the angle of each view.")
    start_mm: float | None = Field(None, description="The source's x in the first view.")
    step_mm: float | None = Field(None, description="Travel between views.")
    file: RelativePath | None = Field(None, description="A file of vectors.")
    detector: DetectorOverride = Field(default_factory=DetectorOverride)

    def applied_to(self, table: dict[str, Any]) -> dict[str, Any]:
        changes = self.model_dump(exclude_none=True)
        dropped: tuple[str, ...] = ()
        if self.angles_deg or self.angles_file:
            dropped = ("angles_deg", "angles_file", "start_deg", "step_deg")
        elif self.step_deg is not None:
            old = table.get("step_deg")
            if not (isinstance(old, int | float) and abs(abs(old) - abs(self.step_deg)) <= 1e-3 * abs(old)):
                dropped = ("angles_deg", "angles_file")
        if isinstance(detector := table.get("detector", {}), dict):
            changes["detector"] = detector | changes["detector"]
        return {key: value for key, value in table.items() if key not in dropped} | changes

    def given(self) -> list[str]:
        changes = self.model_dump(exclude_none=True)
        detector = changes.pop("detector")
        return [*changes, *detector]
