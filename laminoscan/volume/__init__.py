"""The voxel grid, the volume on it, and its file."""

from laminoscan.volume.file import open_volume, read_volume, write_volume
from laminoscan.volume.grid import Grid, Volume, VolumeSettings

__all__ = ["Grid", "Volume", "VolumeSettings", "open_volume", "read_volume", "write_volume"]
