from laminoscan.api.arrays import inspect, reconstruct
from laminoscan.api.folders import Recipe, load_recipe, read_report, read_volume, run
from laminoscan.api.geometry import Geometry, load_geometry
from laminoscan.api.volume import Volume
from laminoscan.errors import Cancelled, InputError, OutputError
from laminoscan.ground.progress import Progress
from laminoscan.inspection.findings import Defect
from laminoscan.report.model import Report

__version__: str
__all__ = [
    "Cancelled",
    "Defect",
    "Geometry",
    "InputError",
    "OutputError",
    "Progress",
    "Recipe",
    "Report",
    "Volume",
    "inspect",
    "load_geometry",
    "load_recipe",
    "read_report",
    "read_volume",
    "reconstruct",
    "run",
]
