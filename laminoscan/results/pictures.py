"""A result's stored volume, and from it the map and the slices: grey PNGs, with the places of what is drawn over them.

Places are in drawing units, from a picture's top left corner. The part's axes point right and up.
"""

import base64
import math
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from imagecodecs import PNG, png_encode
from numpy.typing import ArrayLike, NDArray
from PIL import Image

from laminoscan._core.arrays import Float32s
from laminoscan.errors import InputError
from laminoscan.findings import Indication
from laminoscan.geometry import Grid, Volume
from laminoscan.geometry.part import PartSettings
from laminoscan.geometry.positions import Area
from laminoscan.geometry.slab import Slab
from laminoscan.io.slices import PLANES, Cut, SlicePlane, Slices, widest_plane
from laminoscan.io.volume_file import open_volume, read_faces, read_layers, read_thickness
from laminoscan.results.outlines import bounds_mm
from laminoscan.results.report import Report
from laminoscan.results.units import length_text, round_length

X, Y, Z = range(3)
BLOCK = (16, 64)  # slices and rows that are in memory at once; whole chunks of the volume's file

_BLOCK_BYTES = 64_000_000  # of whole slices that are in memory at once
_MAP_UNITS, _LAYER_UNITS = (740.0, 560.0), (400.0, 400.0)
_MAP_PIXELS = 1024
_SLICE_UNITS = 240.0
_SLICE_PIXELS = 160
_SLICE_LEAST_VOXELS = 28
_FEWEST_VOXELS = 4  # across a plane that is worth a picture
_AS_TELLING = 1.6  # times the depth of the thinnest way through the volume
_WALL_COLOURS = np.array([(178, 24, 43), (250, 150, 70), (244, 242, 236), (115, 175, 215), (25, 70, 150)])

Window = tuple[float, float]  # the attenuations shown as black and as white, in 1/mm


class StoredVolume(NamedTuple):
    """What `open_volume` gives: the values are read only where they are sliced."""

    values: Any
    grid: Grid
    thickness_mm: Float32s | None = None
    layers: Float32s | None = None
    faces_mm: Float32s | None = None


class ThicknessScale(NamedTuple):
    """The nominal wall is pale, a thinner one orange to red, and a thicker one blue."""

    least_mm: float
    nominal_mm: float
    most_mm: float

    @classmethod
    def of(cls, report: Report, thickness_mm: Float32s) -> Self:
        """Its ends keep their distance from the nominal, so that a sound wall's scatter does not look like damage."""
        known = np.nan_to_num(thickness_mm, posinf=0, neginf=0)
        stated = (report.recipe.get("part") or {}).get("thickness_mm")
        nominal_mm = float(stated or np.median(known)) or report.grid.voxel_mm[Z]
        return cls(min(float(known.min()), 0.75 * nominal_mm), nominal_mm, max(float(known.max()), 1.25 * nominal_mm))

    def colours(self, thickness_mm: ArrayLike) -> NDArray[np.uint8]:
        """RGB along a further axis."""
        places = np.interp(np.nan_to_num(thickness_mm), self, (0, 2, 4))
        return np.stack([np.interp(places, range(5), each) for each in _WALL_COLOURS.T], -1).round().astype(np.uint8)


@dataclass(frozen=True)
class PictureFrame:
    """A rectangle in the plane of two of the part's axes."""

    across: int
    up: int
    left_mm: float
    top_mm: float
    units_per_mm: float
    width: float
    height: float

    def place(self, point_mm: Sequence[float]) -> tuple[float, float]:
        return (
            (point_mm[self.across] - self.left_mm) * self.units_per_mm,
            (self.top_mm - point_mm[self.up]) * self.units_per_mm,
        )

    def scale_bar(self) -> tuple[float, str]:
        """Its length in drawing units, and its label."""
        length_mm = round_length(min(max(self.width, self.height) / 3, 130) / self.units_per_mm)
        return length_mm * self.units_per_mm, length_text(length_mm)

    def ticks(self) -> tuple[list[tuple[float, float]], list[tuple[float, float]]]:
        """(place, mm) of round positions along the bottom edge, and along the left one."""
        scale = self.units_per_mm
        step_mm = round_length(130 / scale)

        def between(low_mm: float, high_mm: float) -> list[float]:
            first, last = math.ceil(low_mm / step_mm - 1e-6), math.floor(high_mm / step_mm + 1e-6)
            return [step * step_mm for step in range(first, last + 1)]

        return (
            [((mm - self.left_mm) * scale, mm) for mm in between(self.left_mm, self.left_mm + self.width / scale)],
            [((self.top_mm - mm) * scale, mm) for mm in between(self.top_mm - self.height / scale, self.top_mm)],
        )


@dataclass(frozen=True)
class Picture:
    frame: PictureFrame
    png: str  # a data URL
    box: tuple[float, float, float, float]  # x, y, width and height of the PNG in the frame
    window: Window


@contextmanager
def stored_volume(result_folder: Path, report: Report) -> Iterator[StoredVolume]:
    """An `OSError` in the block is reported as a fault of the volume's file."""
    path = result_folder / "volume.h5"
    with open_volume(path) as (values, grid):
        placed = np.allclose([grid.voxel_mm, grid.centre_mm], [report.grid.voxel_mm, report.grid.centre_mm], atol=0)
        if grid.shape != report.grid.shape or not placed:
            raise InputError(f"{path}: is not on the grid that report.json names. Restore it from a copy.")
        try:
            yield StoredVolume(values, grid, read_thickness(path), read_layers(path), faces_of(path, report))
        except OSError as error:
            raise InputError(f"{path}: cannot be read ({error}). Restore it from a copy.") from None


def faces_of(path: Path, report: Report) -> Float32s | None:
    """(face, y, x): as they were measured, or else those of the recipe's plate."""
    if (measured_mm := read_faces(path)) is not None:
        return measured_mm if len(measured_mm) == 2 else None
    try:
        part = PartSettings.model_validate(report.recipe.get("part") or {})
    except ValueError:
        return None
    if part.faces == "measured" or not (slab := Slab.of(part)):
        return None
    (x, y, _), (rise_x, rise_y, _) = report.grid.grid().axes_mm(), -slab.normal / slab.normal[Z]
    halves_mm = np.array([-0.5, 0.5]) * slab.thickness_mm / slab.normal[Z] + slab.middle_mm
    tilt_mm = rise_x * x + rise_y * y[:, None] if any(slab.tilt_deg) else np.zeros((1, 1))
    return np.broadcast_to(np.add.outer(halves_mm, tilt_mm).astype(np.float32), (2, *report.grid.shape[1:]))


def slices_in(volume: Volume | StoredVolume) -> Slices:
    return Slices(volume.values.__getitem__, volume.grid, faces_mm=getattr(volume, "faces_mm", None))


def cut_picture(slices: Slices, cut: Cut, window: Window, units: float = _SLICE_UNITS) -> Picture:
    """`units` is the length of its longer side."""
    (width, height), scale = cut.pixels, units / max(cut.pixels)
    left_mm, top_mm = np.add(cut.middle_mm, np.multiply((-width, height), cut.pixel_mm / 2)).tolist()
    frame = PictureFrame(*cut.plane[:2], left_mm, top_mm, scale / cut.pixel_mm, width * scale, height * scale)
    values = slices.picture(cut)
    rows, columns = np.nonzero(~np.isnan(values)) if not np.isnan(values).all() else np.zeros((2, 1), int)
    inside = np.nan_to_num(values[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1], posinf=0, neginf=0)
    box = columns.min() * scale, rows.min() * scale, inside.shape[1] * scale, len(inside) * scale
    return Picture(frame, grey_png(inside[::-1], window), box, window)


def slices_of(result_folder: Path, report: Report) -> Generator[Float32s, None, None]:
    """Each (y, x) slice, from the lowest z up. Only one block of them is in memory."""
    with stored_volume(result_folder, report) as volume:
        depth, rows, columns = volume.grid.shape
        step = max(_BLOCK_BYTES // (4 * rows * columns), 1)
        for start in range(0, depth, step):
            yield from np.asarray(volume.values[start : start + step], np.float32)


def map_planes(report: Report) -> list[SlicePlane]:
    """A flat part is seen along z; any other from each side that shows much of it."""
    grid = report.grid.grid()
    if report.joints or report.layers or (report.recipe.get("part") or {}).get("thickness_mm"):
        return [widest_plane(grid)]
    return [plane for plane in PLANES if grid.size_mm[plane.normal] <= _AS_TELLING * grid.size_mm.min()]


def part_map(volume: Volume | StoredVolume, plane: SlicePlane = PLANES[0], units: float = 1.0) -> Picture:
    """The mean along the plane's normal. `units` is its share of a whole map's size."""
    grid, axes = volume.grid, list(plane[:2])
    frame = frame_around(Area(*grid.low_mm[axes], *grid.high_mm[axes]), (units * _MAP_UNITS[0], units * _MAP_UNITS[1]))
    frame = replace(frame, across=plane.across, up=plane.up)
    with np.errstate(invalid="ignore", over="ignore"):
        mean = _mean_through_depth(volume) if plane.normal == Z else _mean_from_aside(volume, plane.normal)
    # Between positions, the volume is 0.
    low, middle = map(float, np.percentile(mean[mean != 0] if mean.any() else mean, [0.02, 50]))
    # What lies outside the volume piles up in its rim, and would outshine the part.
    high = float(np.percentile(mean[tuple(slice(side // 16, side - side // 16) for side in mean.shape)], 99.98))
    # A floor under the window keeps a sound part's noise from being stretched until it looks like damage.
    reach = 0.2 * abs(middle)
    window = min(low, middle - reach), max(high, middle + reach)
    return Picture(frame, grey_png(mean, window), (0, 0, frame.width, frame.height), window)


def thickness_map(thickness_mm: Float32s, grid: Grid, scale: ThicknessScale) -> Picture:
    frame, colours = _map_frame(grid), scale.colours(_shrunk(thickness_mm, _MAP_PIXELS)[::-1])
    return Picture(frame, _data_url(colours), (0, 0, frame.width, frame.height), (scale.least_mm, scale.most_mm))


def layer_picture(copper: Float32s, grid: Grid) -> Picture:
    frame, window = _map_frame(grid, _LAYER_UNITS), (0.0, 1.0)
    return Picture(frame, grey_png(_shrunk(copper, _MAP_PIXELS), window), (0, 0, frame.width, frame.height), window)


def _map_frame(grid: Grid, units: tuple[float, float] = _MAP_UNITS) -> PictureFrame:
    return frame_around(Area.of(grid), units)


def frame_around(area: Area, units: tuple[float, float] = _MAP_UNITS) -> PictureFrame:
    width_mm, height_mm = area.size_mm
    scale = min(units[0] / width_mm, units[1] / height_mm)
    return PictureFrame(X, Y, area.left, area.top, scale, width_mm * scale, height_mm * scale)


def indication_slices(report: Report, volume: Volume | StoredVolume, indication: Indication) -> list[Picture]:
    """The slices through an indication's centre that the volume has room for, at one scale and in one window."""
    grid = volume.grid
    centre_mm, counts = np.array(indication.centre_mm), np.array(grid.shape[::-1])
    whole_mm = 2 * float(np.max([centre_mm - grid.low_mm, grid.high_mm - centre_mm]))
    wanted_mm = max(3.5 * indication.diameter_mm, 3 * float(np.abs(bounds_mm(indication, grid) - centre_mm).max()))
    side_mm = max(min(wanted_mm, whole_mm), _SLICE_LEAST_VOXELS * max(grid.voxel_mm))
    # Voxel indices, in the order (x, y, z).
    first, middle, last = (
        np.clip(np.rint(grid.index(centre_mm + shift_mm)[::-1]), 0, counts - 1).astype(int)
        for shift_mm in (-side_mm / 2, 0, side_mm / 2)
    )
    low_mm, high_mm = grid.low_mm + first * grid.voxel_mm, grid.low_mm + (last + 1) * grid.voxel_mm
    reach = max(1.25 * abs(indication.contrast_per_mm or report.attenuation_per_mm / 2), 6 * report.noise_per_mm)
    window = report.attenuation_per_mm - reach, report.attenuation_per_mm + reach
    if indication.joints or indication.joint or indication.layer:  # a board has no one level of sound material
        plane = volume.values[middle[Z], first[Y] : last[Y] + 1, first[X] : last[X] + 1]
        window = 0, max(1.1 * float(np.percentile(np.nan_to_num(plane), 99.5)), 6 * report.noise_per_mm)
    pictures = []
    for across, up, _ in [each for each in PLANES if counts[list(each[:2])].min() >= _FEWEST_VOXELS] or PLANES:
        left_mm, top_mm = centre_mm[across] - side_mm / 2, centre_mm[up] + side_mm / 2
        frame = PictureFrame(across, up, left_mm, top_mm, _SLICE_UNITS / side_mm, _SLICE_UNITS, _SLICE_UNITS)
        cut = tuple(slice(first[axis], last[axis] + 1) if axis in (across, up) else middle[axis] for axis in (Z, Y, X))
        (left, bottom), (right, top) = frame.place(low_mm.tolist()), frame.place(high_mm.tolist())
        png = grey_png(_shrunk(volume.values[cut], _SLICE_PIXELS), window)
        pictures.append(Picture(frame, png, (left, top, right - left, bottom - top), window))
    return pictures


def upright_sections(volume: Volume | StoredVolume, crack: Indication, like: Picture) -> list[Picture]:
    """Along a crack's trace and across it, at the scale and in the window of another picture of it."""
    from scipy import ndimage

    grid, side_mm, centre_mm = volume.grid, like.frame.width / like.frame.units_per_mm, np.array(crack.centre_mm)
    count = min(max(round(side_mm / min(grid.voxel_mm)), 2), 2 * _SLICE_PIXELS)
    steps_mm = (np.arange(count) + 0.5 - count / 2) * side_mm / count
    heights_mm = steps_mm[abs(centre_mm[Z] + steps_mm - grid.centre_mm[Z]) <= max(grid.size_mm[Z], side_mm / count) / 2]
    pictures, scale = [], like.frame.units_per_mm
    for turn in np.radians(np.add(crack.direction_deg or 0, (0, 90))):
        along_mm = np.outer(steps_mm, (math.cos(turn), math.sin(turn), 0))
        places = grid.index(centre_mm + along_mm + np.outer(heights_mm, (0, 0, 1))[:, None])
        inside = np.flatnonzero(
            (abs(places[0] + 0.5 - np.divide(grid.shape, 2)) <= np.divide(grid.shape, 2))[:, 1:].all(1)
        )
        pieces = []
        for piece in np.array_split(places[:, inside], max(len(inside) // 32, 1), 1):  # a diagonal's box may be huge
            first = piece.min((0, 1), initial=max(grid.shape)).astype(int).clip(0, np.subtract(grid.shape, 1))
            block = volume.values[
                tuple(map(slice, first, np.maximum(piece.max((0, 1), initial=0).astype(int), first) + 2))
            ]
            pieces.append(ndimage.map_coordinates(block, np.moveaxis(piece - first, 2, 0), order=1, mode="nearest"))
        if (values := np.nan_to_num(np.hstack(pieces), posinf=0, neginf=0)).size:
            pixel = side_mm / count * scale
            top = (side_mm / 2 - heights_mm[-1]) * scale - pixel / 2
            box = inside[0] * pixel, top, len(inside) * pixel, len(heights_mm) * pixel
            pictures.append(Picture(like.frame, grey_png(values, like.window), box, like.window))
    return pictures


def grey_png(values: Float32s, window: Window) -> str:
    """A data URL, with the first row of `values` at the bottom."""
    black, white = window
    grey = np.clip((values[::-1] - black) / (white - black), 0, 1) if white > black else np.full_like(values, 0.5)
    return _data_url(np.rint(grey * 255).astype(np.uint8, order="C"))


def fine_png(values: Float32s, window: Window) -> str:
    """As `grey_png`, but of 16 bits, in red and green: a browser's canvas keeps only 8 of a grey."""
    levels = np.rint(np.interp(values[::-1], window, (0, 65535))).astype(np.uint16)
    return _data_url(np.stack([levels >> 8, levels & 255, 0 * levels], -1).astype(np.uint8))


def _data_url(levels: NDArray[np.uint8]) -> str:
    # Noise repeats nothing, so a search for matches or for each row's best filter only costs time.
    png = png_encode(levels, level=1, strategy=PNG.STRATEGY.RLE, filter=PNG.FILTER.PAETH)
    return "data:image/png;base64," + base64.b64encode(png).decode("ascii")


def _mean_through_depth(volume: Volume | StoredVolume) -> Float32s:
    """Narrowed band by band, as one slice of a large part may not fit in memory."""
    (depth, height, width), (slices, rows) = volume.grid.shape, BLOCK
    columns = max(min(round(width * _MAP_PIXELS / max(height, width)), width), 1)
    bands = []
    for y in range(0, height, rows):
        blocks = (volume.values[z : z + slices, y : y + rows] for z in range(0, depth, slices))
        band = np.nan_to_num(np.sum([block.sum(0, np.float32) for block in blocks], 0) / depth, posinf=0, neginf=0)
        bands.append(np.asarray(Image.fromarray(band).resize((columns, len(band)), Image.Resampling.BOX)))
    size = columns, max(round(height * columns / width), 1)
    return np.asarray(Image.fromarray(np.vstack(bands)).resize(size, Image.Resampling.BOX))


def _mean_from_aside(volume: Volume | StoredVolume, normal: int) -> Float32s:
    blocks = (volume.values[z : z + BLOCK[0]] for z in range(0, volume.grid.shape[0], BLOCK[0]))
    return _shrunk(np.vstack([block.mean(2 - normal) for block in blocks]), _MAP_PIXELS)


def _shrunk(values: Float32s, most_pixels: int) -> Float32s:
    """Averaged, not strided, so that no thin indication falls between the pixels."""
    values = np.nan_to_num(values.astype(np.float32), posinf=0, neginf=0)
    shrink = most_pixels / max(values.shape)
    if shrink >= 1:
        return values
    rows, columns = (max(round(count * shrink), 1) for count in values.shape)
    return np.asarray(Image.fromarray(values).resize((columns, rows), Image.Resampling.BOX))
