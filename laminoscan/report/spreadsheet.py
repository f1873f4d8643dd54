"""The defect list as CSV.

Cells hold numbers and our own words only. A user's text could become a formula, and no quoting prevents that in an
Excel that is set to split at semicolons.
"""

import csv
import io

from laminoscan.report.model import Report

_COLUMNS = (
    *("id", "kind", "x_mm", "y_mm", "z_mm", "diameter_mm", "diameter_uncertainty_mm"),
    *("extent_x_mm", "extent_y_mm", "extent_z_mm", "contrast_per_mm", "contrast_to_noise"),
)


def defects_csv(report: Report) -> str:
    text = io.StringIO()
    table = csv.writer(text, dialect="excel")
    table.writerow(_COLUMNS)
    for defect in report.defects:
        numbers = (
            *(*defect.centre_mm, defect.diameter_mm, defect.diameter_uncertainty_mm),
            *(*defect.extent_mm, defect.contrast_per_mm, defect.contrast_to_noise),
        )
        table.writerow([defect.id, defect.kind, *(f"{number + 0.0:.7g}" for number in numbers)])
    return text.getvalue()
