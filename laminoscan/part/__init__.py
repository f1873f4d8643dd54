"""What is known of the part before it is scanned: a plate or a model, and where it lies."""

from laminoscan.part.settings import PartSettings
from laminoscan.part.shape import Shape

__all__ = ["PartSettings", "Shape"]
