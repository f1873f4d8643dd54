"""What each pixel reads with the tube off and with nothing in the beam, from flats or from the air beside the part."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from laminoscan._core.arrays import Float32s, Floats
from laminoscan._core.jit import kernel
from laminoscan._core.sampling import evenly_spaced
from laminoscan._core.statistics import robust_sigma
from laminoscan._core.text import counted
from laminoscan.errors import InputError
from laminoscan.geometry import Geometry
from laminoscan.io.images import ImageReader
from laminoscan.io.listing import Listing, some_names
from laminoscan.io.selection import selected
from laminoscan.io.stack import Pixels
from laminoscan.preprocessing.open_beam import BeamLevel, SampledLevels, held_level, measured_level

Image = TypeVar("Image", bound=np.ndarray)

_BLOCKS_A_SIDE = 16
_SAMPLES_A_BLOCK_SIDE = 8

_EVEN = 0.06  # how much air varies with the panel's gain and the tube's drift
_EDGE = 0.10  # the least fall in brightness at the part's outline
_LEAST_BLOCKS = 0.03

_DEAD_SHARE = 0.02  # of the beam; a pixel that shows less in the flats measures nothing
_BEAM_TO_NOISE = 3
_FLAT_SPREAD = 0.25  # of the beam; far more than a tube drifts
_DARK_SPREAD = 0.05
_LEAST_TRANSMISSION = 1e-6
_AIR_PROJECTIONS = 12
_STARVED_SIGMAS = 2
_LEAST_COSINE = 0.05
_ROOT_OF_HALF_BITS = 0x3F3504F3


@dataclass(frozen=True, eq=False)
class FlatField:
    dark: Float32s
    beam: Float32s  # above the dark; NaN where a pixel is dead
    beam_level: float
    dark_noise: float  # of one pixel in one image; 0 if unknown
    origin: str  # where the beam's level came from, for messages
    notes: tuple[str, ...]
    ceiling: float = np.inf  # what a saturated pixel reads; infinite for images of floats
    is_overexposed: bool = False  # air saturates, perhaps far below the beam's level, so thin material may pass for it

    def region(self, rows: slice, columns: slice) -> "FlatField":
        return replace(self, dark=self.dark[rows, columns], beam=self.beam[rows, columns])

    @cached_property
    def sample(self) -> "FlatField":
        """Of the pixels that `sampled` gives."""
        return replace(self, dark=sampled(self.dark), beam=sampled(self.beam))

    def corrects_like(self, other: "FlatField") -> bool:
        images = (self.dark, other.dark), (self.beam, other.beam)
        numbers = ((each.beam_level, each.dark_noise, each.ceiling, each.is_overexposed) for each in (self, other))
        return len(set(numbers)) == 1 and all(np.array_equal(*pair, equal_nan=True) for pair in images)

    def signal(self, pixels: Pixels) -> Float32s:
        """A new C-contiguous image of values above the dark."""
        return _above(pixels, self.dark)

    def measurable_range(self) -> tuple[Float32s, Float32s]:
        """The line integrals at which each pixel saturates, and at which it starves."""
        count = 0.5 * bool(np.isfinite(self.ceiling))
        weakest = max(_STARVED_SIGMAS * self.dark_noise, 1.01 * _LEAST_TRANSMISSION * self.beam_level, 1.5 * count)
        with np.errstate(divide="ignore", invalid="ignore"):
            saturated = np.log(self.beam / (np.float32(self.ceiling - count) - self.dark))
            return saturated, np.log(self.beam / np.float32(weakest))

    def line_integrals(self, pixels: Pixels) -> Float32s:
        """-ln(transmission). A pixel at or under the dark counts as the weakest signal that could be told from it."""
        weakest = max(self.dark_noise / 2, _LEAST_TRANSMISSION * self.beam_level, 0.5 * (pixels.dtype.kind != "f"))
        values = self.signal(pixels)
        _to_line_integrals(values, np.require(self.beam, np.float32, "C"), np.float32(weakest))
        if self.is_overexposed:
            values[pixels >= self.ceiling] = 0
        return values


@kernel
def _to_line_integrals(signal: Float32s, beam: Float32s, weakest: np.float32) -> None:
    """ln(beam / signal), in place. NumPy's logarithm alone took twice as long as all this, on a CPU with AVX2."""
    one = np.float32(1)
    for row in range(signal.shape[0]):
        for column in range(signal.shape[1]):
            value = signal[row, column]
            ratio = beam[row, column] / (weakest if value < weakest else value)
            # ratio = m 2^exponent, with m within a root of 2 of 1; and ln m = 2 artanh((m - 1) / (m + 1)).
            bits = np.float32(ratio).view(np.int32)
            exponent = np.int32(np.int32(bits - _ROOT_OF_HALF_BITS) >> 23)
            mantissa = np.int32(bits - (exponent << 23)).view(np.float32)
            s = (mantissa - one) / (mantissa + one)
            q = s * s
            series = one + q * (
                np.float32(1 / 3) + q * (np.float32(1 / 5) + q * (np.float32(1 / 7) + q * np.float32(1 / 9)))
            )
            logarithm = (s + s) * series + np.float32(exponent) * np.float32(0.6931471805599453)
            signal[row, column] = logarithm if ratio == ratio else ratio


def measure_flat_field(
    folder: Path,
    listing: Listing,
    reader: ImageReader,
    given_level: float | None,
    geometry: Geometry | None = None,
    kept: Sequence[int] = (),
) -> FlatField:
    """`kept` are the projections' views in the scanner's whole `geometry`. Without it, dim air passes for a plate."""
    dark, dark_levels = _mean(listing.darks, reader)
    notes = [] if listing.darks else ["There are no darks, so a pixel is taken to read 0 with the tube off."]
    is_scanners, clipped_at, is_overexposed = reader.settings.open_beam_source == "scanner", None, False
    if listing.flats:
        beam, level = _beam_in_flats(folder, listing.flats, reader, dark, dark_levels, listing.darks)
        origin = f"the flats ({some_names(listing.flats, 2)})"
        if given_level is not None:
            whose = "scanner file's open-beam level" if is_scanners else "recipe's open_beam_level"
            notes.append(f"The {whose} is not used, since the scan has flats.")
    else:
        if given_level is not None and reader.settings.values in ("transmission", "attenuation"):
            found = BeamLevel(given_level, True, "air", ())
        else:
            unbinned = reader.settings.model_copy(update={"bin": 1})
            views = None if geometry is None else selected(geometry, unbinned, kept)
            survey = _survey(listing.projections, reader, dark, views)
            clipped_at = survey.ceiling if survey.is_clipped else None
            found = (
                measured_level(folder, survey)
                if given_level is None
                else held_level(folder, survey, given_level, is_scanners)
            )
        is_overexposed = clipped_at is not None and (found.value > clipped_at or not found.is_stated)
        # Measured air is even above the dark, whose pattern lies on top of it.
        offset = (
            dark if found.is_stated or clipped_at else np.where(np.isnan(dark), dark, np.float32(_dark_level(dark)))
        )
        beam = np.float32(found.value) - offset
        level, origin = _bright_level(beam), found.origin
        notes += found.notes

    dead = ~(beam > _DEAD_SHARE * level)
    beam[dead] = np.nan
    if dead.any():
        notes.append(f"Left out {counted(int(dead.sum()), 'pixel')} that showed no beam.")
    middle = listing.projections[len(listing.projections) // 2]
    ceiling = clipped_at or _ceiling(reader.read(middle), float(np.nanmax(beam + dark, initial=0)))
    return FlatField(
        dark, beam, level, _dark_noise(listing.darks, reader), origin, tuple(notes), ceiling, is_overexposed
    )


def block_levels(image: Float32s) -> Float32s:
    """The median in each of up to 16 x 16 blocks, from a bounded sample of pixels. NaN where most were not measured."""
    (down, rows), (across, columns) = (_samples(length) for length in image.shape)
    blocks = image.take(rows, 0).take(columns, 1).reshape(down, -1, across, len(columns) // across).swapaxes(1, 2)
    ordered = np.sort(blocks.reshape(down, across, -1))  # NaN comes last
    measured = (~np.isnan(ordered)).sum(axis=-1, keepdims=True)
    medians = np.take_along_axis(ordered, measured // 2, axis=-1)
    return np.where(2 * measured > ordered.shape[-1], medians, np.float32(np.nan))[..., 0]


def sampled(image: Image) -> Image:
    """The pixels that `block_levels` looks at, which give it the same levels."""
    rows, columns = (_samples(length)[1] for length in image.shape)
    return image.take(rows, 0).take(columns, 1)  # type: ignore[return-value]


def pixel_noise(image: Float32s) -> float:
    """The standard deviation of a pixel, from the differences between neighbours in a sample of rows."""
    steps = np.diff(image[_samples(len(image))[1]].ravel())
    steps = np.abs(steps[np.isfinite(steps)])
    return robust_sigma(steps) / 2**0.5


def air_level(projections: Sequence[Float32s]) -> float | None:
    """The level of the air in projections given as block levels above the dark, or None if they show no air.

    Air is the brightest even area. It reaches the image's border, ends in an edge, and is as bright from every
    direction, which a plate that fills the projection is not.
    """
    blocks = np.nan_to_num(np.array(projections))
    return float(np.median(blocks[air])) if (air := _air(blocks)).any() else None


def _samples(length: int) -> tuple[int, list[int]]:
    """How many blocks lie along an axis, and evenly spread indices, as many for each."""
    blocks = min(max(length // 4, 1), _BLOCKS_A_SIDE)
    count = blocks * min(length // blocks, _SAMPLES_A_BLOCK_SIDE)
    return blocks, [(2 * index + 1) * length // (2 * count) for index in range(count)]


def _top(blocks: Float32s) -> float:
    return float(np.quantile(blocks, 1 - _LEAST_BLOCKS))


def _air(projections: Float32s) -> NDArray[np.bool_]:
    """Which of the (projections, down, across) blocks show air."""
    air, least = np.zeros(projections.shape, bool), (1 - 2 * _EVEN) * max(map(_top, projections))
    for own, blocks in zip(air, projections, strict=True):
        if (plateau := _plateau(blocks)) is not None and np.median(blocks[plateau]) >= least:
            own[...] = plateau
    return air & (air.any(axis=(1, 2)).sum() >= max(len(projections) // 3, 1))


def _plateau(blocks: Float32s) -> NDArray[np.bool_] | None:
    top = _top(blocks)
    bright = blocks >= (1 - _EVEN) * top
    if top <= 0 or bright.sum() < 2 * _LEAST_BLOCKS * blocks.size or bright.sum() == bright[1:-1, 1:-1].sum():
        return None
    # Two blocks apart, since the outline may run through the one between.
    edges = sum(
        int((is_bright[:-2] & (levels[2:] < (1 - _EDGE) * levels[:-2])).sum())
        for is_bright, levels in ((np.rot90(bright, turn), np.rot90(blocks, turn)) for turn in range(4))
    )
    return bright if edges >= max(min(blocks.shape) // 2, 1) else None


def _ceiling(projection: Pixels, brightest_flat: float) -> float:
    """The number type's greatest value, or that of a detector with fewer bits if an image ends just there."""
    if projection.dtype.kind == "f":
        return np.inf
    top = max(int(projection.max()), round(brightest_flat))
    return float(top if top >= 2**10 - 1 and not top & (top + 1) else np.iinfo(projection.dtype).max)


def _above(pixels: Pixels, dark: Float32s | float) -> Float32s:
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.subtract(pixels, dark, dtype=np.float32, order="C")
    if pixels.dtype.kind == "f":
        values[np.isinf(values)] = np.nan
    return values


def _bright_level(image: Float32s) -> float:
    """The level of the lit area, of which a collimator may leave little."""
    return float(np.quantile(np.nan_to_num(block_levels(image)), 0.95))


def _mean(paths: Sequence[Path], reader: ImageReader) -> tuple[Float32s, list[float]]:
    """The mean image, which is 0 for no files, and the level of each."""
    total, levels = np.zeros(reader.shape), []
    for path in paths:
        image = _above(reader.read(path), 0.0)
        total += image
        levels.append(_bright_level(image))
    return (total / max(len(paths), 1)).astype(np.float32), levels


def _dark_noise(darks: Sequence[Path], reader: ImageReader) -> float:
    """One dark alone cannot tell noise from the panel's fixed pattern."""
    if len(darks) < 2:
        return 0.0
    return pixel_noise(_above(reader.read(darks[0]), _above(reader.read(darks[1]), 0.0))) / 2**0.5


def _beam_in_flats(
    folder: Path,
    flats: Sequence[Path],
    reader: ImageReader,
    dark: Float32s,
    dark_levels: Sequence[float],
    darks: Sequence[Path],
) -> tuple[Float32s, float]:
    flat, flat_levels = _mean(flats, reader)
    beam = flat - dark
    level = _bright_level(beam)
    if not level > _BEAM_TO_NOISE * pixel_noise(beam):
        raise InputError(
            f"{folder}: the flats ({some_names(flats, 2)}) show no beam{' above the darks' if darks else ''}. "
            "Take the flats with the tube on and no part in the beam, and the darks with the tube off; "
            "and check that the images are not inverted."
        )
    for path, own in zip(darks, dark_levels, strict=True):
        if own - min(dark_levels) > _DARK_SPREAD * level:
            raise InputError(f"{path}: is far brighter than the other darks. Remove it, or take it with the tube off.")
    usual = float(np.quantile(flat_levels, 0.5, method="higher"))
    for path, own in zip(flats, flat_levels, strict=True):
        if abs(own - usual) > _FLAT_SPREAD * level:
            raise InputError(
                f"{path}: reads {own:.5g} where the other flats read {usual:.5g}. "
                "Remove it, or take all flats with the tube on and with the projections' exposure."
            )
    return beam, level


def _dark_level(dark: Float32s) -> float:
    return float(np.median(np.nan_to_num(block_levels(dark))))


def _survey(projections: Sequence[Path], reader: ImageReader, dark: Float32s, views: Geometry | None) -> SampledLevels:
    sample, signals, stored, ceiling = evenly_spaced(len(projections), _AIR_PROJECTIONS), [], [], np.inf
    for index in sample:
        pixels = reader.read(projections[index])
        signals.append(block_levels(_above(pixels, dark)))
        stored.append(block_levels(_above(pixels, 0.0)))
        ceiling = np.inf if pixels.dtype.kind == "f" else float(np.iinfo(pixels.dtype).max)
    blocks, readings, dark_level = np.nan_to_num(signals), np.nan_to_num(stored), _dark_level(dark)
    air, levels = _air(blocks), blocks + dark_level
    # Whole blocks at one value that fills its bits are saturated: the detector has fewer bits than the file.
    top = round(float(readings.max()))
    saturated = readings == top
    if np.isfinite(ceiling) and top >= 255 and saturated.mean() > 2 * _LEAST_BLOCKS and not top & (top + 1):
        ceiling, levels = float(top), readings
        if saturated.mean() > 0.5:  # around a part too small to give an outline
            air = saturated

    def secants() -> Floats:
        assert views is not None
        rows, columns = (block_levels(index).ravel() for index in np.indices(reader.shape, np.float32))
        rays = np.array([views[index].to_ray @ np.array([columns, rows, np.ones_like(rows)]) for index in sample])
        cosines = np.abs(rays[:, 2]) / np.linalg.norm(rays, axis=1)
        return np.asarray(1 / np.maximum(cosines, _LEAST_COSINE))[air.reshape(len(sample), -1)]

    brightest = float(np.quantile([_top(each) for each in levels], 0.75))
    found = levels[air].astype(np.float64) if air.any() else None
    return SampledLevels(dark_level, brightest, ceiling, found, None if views is None else secants)
