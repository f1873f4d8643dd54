"""Many outcomes at a glance: a table for the terminal, CSV, JUnit XML and a page."""

from laminoscan.batch.summary.files import write_summary
from laminoscan.batch.summary.tables import summary_lines

__all__ = ["summary_lines", "write_summary"]
