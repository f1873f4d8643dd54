"""What an inspector measures in a volume between two points: a distance, a profile, a region or a snapshot."""

import math
from typing import Literal, Self, get_args

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from laminoscan._core.arrays import Floats, Triple
from laminoscan.errors import InputError
from laminoscan.findings import Finding
from laminoscan.io.slices import PLANES, Blend, Cut, Face, SlicePlane, Slices, Stratum, nearest_voxel, widest_plane
from laminoscan.results.units import LengthUnit, figure_text

MeasurementType = Literal["distance", "profile", "region", "snapshot"]
TYPES: tuple[MeasurementType, ...] = get_args(MeasurementType)

_MOST_SAMPLES, _SAMPLES_A_READ = 1000, 32
_FEWEST_VOXELS_SHOWN, _MOST_PIXELS = 28, 600
_SURROUNDINGS = 1.6


class Look(Finding):
    """How the slice was shown."""

    normal: Literal[0, 1, 2]
    window: tuple[float, float] | None = None  # black and white in 1/mm; None suits the picture
    voxels: int = Field(1, ge=1)
    blend: Blend = "mean"
    face: Face | None = None

    @property
    def plane(self) -> SlicePlane:
        return PLANES[2 - self.normal]

    @property
    def stratum(self) -> Stratum:
        return Stratum(self.voxels, self.blend, self.face if self.normal == 2 else None)


class Statistics(Finding):
    voxels: int
    mean_per_mm: float
    deviation_per_mm: float
    least_per_mm: float
    greatest_per_mm: float


class Measurement(Finding):
    type: MeasurementType
    start_mm: Triple  # an end of its line, or a corner of its box
    end_mm: Triple
    look: Look
    profile_per_mm: tuple[float, ...] = ()  # in even steps, with both ends
    statistics: Statistics | None = None  # of the region's voxels

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if (self.type == "profile") != (len(self.profile_per_mm) > 1):
            raise ValueError("a profile, and nothing else, has values")
        return self

    @property
    def length_mm(self) -> float:
        return math.dist(self.start_mm, self.end_mm)

    def outcome(self, unit: LengthUnit) -> str:
        length, values = f"{unit.number(self.length_mm)} {unit.symbol}", self.profile_per_mm
        if of := self.statistics:
            mean, deviation, least, greatest = map(figure_text, tuple(dict(of).values())[1:])
            return f"mean {mean}, standard deviation {deviation}, from {least} to {greatest} /mm, in {of.voxels} voxels"
        if values:
            return f"from {figure_text(min(values))} to {figure_text(max(values))} /mm, over {length}"
        return length if self.type == "distance" else str(self.look.stratum) or "one slice"

    def cut(self, slices: Slices) -> Cut:
        """Through its middle. A snapshot shows its box, and any other its surroundings too."""
        grid, plane, stratum = slices.grid, self.look.plane, self.look.stratum
        middle_mm, axes = np.add(self.start_mm, self.end_mm) / 2, list(plane[:2])
        voxel_mm, size_mm = min(grid.voxel_mm), abs(np.subtract(self.start_mm, self.end_mm))[axes]
        if self.type != "snapshot":
            size_mm[:] = max(_SURROUNDINGS * size_mm.max(), _FEWEST_VOXELS_SHOWN * voxel_mm)
        pixel_mm = max(voxel_mm / 4, float(size_mm.max()) / _MOST_PIXELS)
        (width, height), (across, up) = np.rint(size_mm / pixel_mm).clip(1).astype(int).tolist(), middle_mm[axes]
        index = nearest_voxel(grid, middle_mm)[2 - plane.normal] - slices.level_of(stratum.face, middle_mm)
        return Cut(plane, index, (float(across), float(up)), pixel_mm, (width, height), stratum)


def plane_between(slices: Slices, start_mm: ArrayLike, end_mm: ArrayLike) -> SlicePlane:
    """The one that comes nearest to holding both points."""
    apart_mm = abs(np.subtract(start_mm, end_mm))
    return min((widest_plane(slices.grid), *PLANES), key=lambda plane: apart_mm[plane.normal])


def measure(slices: Slices, what: MeasurementType, start_mm: ArrayLike, end_mm: ArrayLike, look: Look) -> Measurement:
    """A profile and a region are of the volume's own voxels, whatever the `look`."""
    grid, ends_mm = slices.grid, np.array([start_mm, end_mm], float)
    if not (abs(ends_mm - grid.centre_mm) <= grid.size_mm / 2 + 1e-6).all():
        spans = (
            f"{axis} {low:g} to {high:g}" for axis, low, high in zip("xyz", grid.low_mm, grid.high_mm, strict=True)
        )
        raise InputError(f"A point lies outside the volume. Keep within {', '.join(spans)} mm.")
    if (ends_mm[0] == ends_mm[1]).all():
        raise InputError("Both points are the same. Give two different ones.")
    if what == "snapshot" and not np.ptp(ends_mm, axis=0)[list(look.plane[:2])].all():
        raise InputError("The snapshot would have no area. Give two opposite corners in its plane.")
    slices.level_of(look.stratum.face, start_mm)  # raises if there are no faces
    profile = _profile(slices, ends_mm) if what == "profile" else ()
    statistics = _statistics(slices, ends_mm) if what == "region" else None
    start, end = ends_mm.tolist()
    return Measurement(type=what, start_mm=start, end_mm=end, look=look, profile_per_mm=profile, statistics=statistics)


def _profile(slices: Slices, ends_mm: Floats) -> tuple[float, ...]:
    from scipy import ndimage

    start, end = slices.grid.index(ends_mm).clip(0, np.subtract(slices.grid.shape, 1))
    places = np.linspace(start, end, min(max(round(math.dist(start, end)), 1) + 1, _MOST_SAMPLES))
    values = []
    for piece in np.array_split(places, math.ceil(len(places) / _SAMPLES_A_READ)):
        first = piece.min(0).astype(int)
        block = slices.read(tuple(map(slice, first, piece.max(0).astype(int) + 2)))
        values += ndimage.map_coordinates(block, (piece - first).T, order=1, mode="nearest").tolist()
    return tuple(float(f"{value:.5g}") for value in np.nan_to_num(values, posinf=0, neginf=0))


def _statistics(slices: Slices, ends_mm: Floats) -> Statistics:
    """Slice by slice, since the region may be the whole volume."""
    first, last = np.sort([nearest_voxel(slices.grid, each) for each in ends_mm], axis=0).tolist()
    columns, rows = (slice(first[1], last[1] + 1), slice(first[2], last[2] + 1)), []
    for z in range(first[0], last[0] + 1):
        layer = slices.read((z, *columns))
        if (layer := layer[np.isfinite(layer)].astype(np.float64)).size:
            rows.append((layer.size, layer.mean(), layer.var(), layer.min(), layer.max()))
    if not rows:
        raise InputError("The region holds no value. Choose another.")
    counts, means, variances, leasts, greatests = np.transpose(rows)
    mean = np.average(means, weights=counts)
    return Statistics(
        voxels=int(counts.sum()),
        mean_per_mm=mean,
        deviation_per_mm=math.sqrt(np.average(variances + (means - mean) ** 2, weights=counts)),
        least_per_mm=leasts.min(),
        greatest_per_mm=greatests.max(),
    )
