"""The defects and the joints as CSV. Write them as `utf-8-sig`: Excel takes only that for UTF-8."""

from collections.abc import Sequence

from laminoscan.ground.table import Cell, csv_text
from laminoscan.inspection.findings import Defect, Joint
from laminoscan.report.model import Report

# Programs may read these by position, so a new column goes last.
_DEFECT_COLUMNS = (
    *("id", "kind", "x_mm", "y_mm", "z_mm", "diameter_mm", "diameter_uncertainty_mm"),
    *("extent_x_mm", "extent_y_mm", "extent_z_mm", "contrast_per_mm", "contrast_to_noise", "measured_in"),
    *(f"{axis}_uncertainty_mm" for axis in "xyz"),
    *(f"axis_{number}_mm" for number in "123"),
    *(f"axis_{number}_{axis}" for number in "123" for axis in "xyz"),
    *("depth_mm", "ligament_mm", "zone", "ignored", "joint"),
)
_JOINT_COLUMNS = (
    *("name", "x_mm", "y_mm", "z_mm", "diameter_mm", "diameter_uncertainty_mm", "roundness", "offset_mm"),
    *("void_percent", "void_uncertainty_percent", "largest_void_percent", "zone", "ignored", "verdict"),
)


def defects_csv(report: Report) -> str:
    return csv_text(_DEFECT_COLUMNS, map(_defect_row, report.defects))


def joints_csv(report: Report) -> str:
    return csv_text(_JOINT_COLUMNS, map(_joint_row, report.joints))


def _defect_row(defect: Defect) -> Sequence[Cell]:
    unknown = (None, None, None)
    return (
        *(defect.id, defect.kind, *defect.centre_mm, defect.diameter_mm, defect.diameter_uncertainty_mm),
        *(*defect.extent_mm, defect.contrast_per_mm, defect.contrast_to_noise, defect.measured_in),
        *(defect.centre_uncertainty_mm or unknown),
        *(defect.axes_mm or unknown),
        *(part for direction in defect.orientation or (unknown,) * 3 for part in direction),
        *(defect.depth_mm, defect.ligament_mm, defect.zone, defect.ignored, defect.joint),
    )


def _joint_row(joint: Joint) -> Sequence[Cell]:
    return (joint.name, *joint.centre_mm, *(getattr(joint, column) for column in _JOINT_COLUMNS[4:]))
