"""A scanner's folder or file, read view by view as line integrals."""

from laminoscan.scan.opening import open_scan
from laminoscan.scan.views import Scan, scan_name

__all__ = ["Scan", "open_scan", "scan_name"]
