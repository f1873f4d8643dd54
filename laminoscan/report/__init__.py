"""A result's files. `laminoscan.report.write` writes them, and is the only part that loads heavy libraries."""

from laminoscan.report.model import Report, make_report, read_report

__all__ = ["Report", "make_report", "read_report"]
