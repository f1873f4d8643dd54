"""Arrays as a scan, so that they pass the checks and corrections of a folder's images."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from laminoscan.errors import InputError
from laminoscan.ground.arrays import Float32s
from laminoscan.recipe import LoadedRecipe
from laminoscan.scan import Scan
from laminoscan.scan.air import air_level
from laminoscan.scan.containers.stack import Pixels, Stack
from laminoscan.scan.corrections.corrected import Corrected
from laminoscan.scan.flat_field import measure_flat_field
from laminoscan.scan.folder import Listing
from laminoscan.scan.images import ImageReader
from laminoscan.scan.levels import block_levels
from laminoscan.scan.settings import ScanSettings
from laminoscan.scan.shaping import as_used, kept_views

_NAME = Path("projections")
_KEYS_OF_FILES = (
    "view_files",
    "closing_view",
    "min_flats",
    "min_darks",
    "raw_type",
    "raw_byte_order",
    "raw_header_bytes",
)
_SAMPLED_VIEWS = 12
_LARGEST_INTEGRAL = 30
_FAINTEST_SHARE = 1e-3  # of the beam, in the brightest parts of all views
_NEAR = 0.1
_COUNTS = 'For counts, give flats too, or scan={"values": "intensity"} if the views show air beside the part.'


def stack_of(images: Any, name: str) -> Stack:
    """(image, row, column), or one (row, column) image. Whatever is on disk stays there until it is read."""
    layout = "Give numbers along (view, row, column)."
    if isinstance(images, str | Path):
        raise InputError(f"{name} is a path. Give an array, or inspect a scanner's folder with laminoscan.run.")
    try:
        if isinstance(images, list | tuple) and images and np.ndim(images[0]) == 2:
            images = [np.asanyarray(image) for image in images]
            if len({(image.shape, image.dtype.kind) for image in images}) > 1:
                raise InputError(f"{name} holds images of different shapes or number types. Make them alike.")
            shape, dtype = (len(images), *images[0].shape), images[0].dtype
        else:
            if not isinstance(getattr(images, "dtype", None), np.dtype):
                images = np.asarray(images)
            shape, dtype = tuple(images.shape), images.dtype
    except InputError:
        raise
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} cannot be read as an array ({error}). {layout}") from None
    if not shape and name == "flats":
        raise InputError('flats is one number. Give images, or the level as scan={"open_beam_level": ...}.')
    if len(shape) == 2 and name != _NAME.name:
        images, shape = [images], (1, *shape)
    if len(shape) != 3 or 0 in shape or dtype.kind not in "uif":
        raise InputError(f"{name} holds {dtype} of shape {shape}. {layout}")

    def read(index: int, lines: slice) -> Pixels:
        image = images[index][lines]
        if isinstance(image, np.ma.MaskedArray):
            return np.ma.filled(image.astype(np.float32), np.nan)
        return np.array(image, dtype.newbyteorder("="), order="C")  # a copy, so nothing can change the caller's

    return Stack(shape[1:], dtype, shape[0], read)


def open_stacks(loaded: LoadedRecipe, stacks: Mapping[str, Stack]) -> Corrected:
    """`stacks` holds the projections, and any flats and darks, under those names."""
    recipe, geometry = loaded.recipe, loaded.geometry
    _check_keys(recipe.scan)
    _check_shapes(stacks, len(geometry), geometry.detector_shape, recipe.scan.transpose)
    settings = recipe.scan.model_copy(update={"bin": 1, "values": _kind_of_values(stacks, recipe.scan)})
    places = {
        Path(f"{name}[{index}]"): (Path(name), index) for name, stack in stacks.items() for index in range(stack.count)
    }
    views, flats, darks = (
        tuple(image for image, (whole, _) in places.items() if whole.name == name)
        for name in (_NAME.name, "flats", "darks")
    )
    kept = kept_views(settings, len(views))
    listing = Listing(tuple(views[index] for index in kept), flats, darks, (), places, lambda whole: stacks[whole.name])
    reader = ImageReader(listing, geometry.detector_shape, settings)
    if settings.values == "intensity":
        flat_field = measure_flat_field(_NAME, listing, reader, settings.open_beam_level)
    else:
        flat_field = replace(measure_flat_field(_NAME, listing, reader, 1.0), origin="air", notes=())
    scan = Scan(_NAME, listing, reader, flat_field, kept, ())
    return Corrected(scan, settings.corrections, as_used(geometry, settings), loaded.grid, recipe.part, recipe.scan.bin)


def _check_keys(settings: ScanSettings) -> None:
    for key in _KEYS_OF_FILES:
        if key in settings.model_fields_set:
            raise InputError(f"{key} in [scan] is about files, and means nothing for arrays. Remove it.")
    if any(isinstance(entry, str) for entry in settings.skip):
        raise InputError("skip in [scan] names a file. Give the views' places, counted from 1.")


def _check_shapes(stacks: Mapping[str, Stack], views: int, detector_shape: tuple[int, int], transposed: bool) -> None:
    projections = stacks[_NAME.name]
    given = (projections.count, *projections.shape)
    wanted = (views, *detector_shape[:: -1 if transposed else 1])
    if given != wanted:
        cure = "Give one image of the detector's size for each view."
        if given[1] == views and given[0] != views:
            cure = "If they are in ASTRA's order (row, view, column), give projections.transpose(1, 0, 2)."
        elif given[2] == views and given[0] != views:
            cure = "If the views are on the last axis, give numpy.moveaxis(projections, 2, 0)."
        elif given == (views, *wanted[:0:-1]):
            cure = f'If rows and columns are swapped, set scan={{"transpose": {not transposed}}}.'
        raise InputError(
            f"projections has shape {given}, but the geometry has {views} views"
            f"{'' if given[1:] == wanted[1:] else f' of {wanted[1]} rows and {wanted[2]} columns'}. {cure}"
        )
    for name, stack in stacks.items():
        if stack.shape != projections.shape:
            raise InputError(
                f"{name} has images of shape {stack.shape}, and projections of {projections.shape}. "
                "Give one (row, column) image, or several along the first axis."
            )


def _kind_of_values(stacks: Mapping[str, Stack], settings: ScanSettings) -> str:
    """Line integrals, unless something says otherwise. What does not look like them is refused, never guessed at."""
    counts = len(stacks) > 1 or settings.open_beam_level is not None
    if counts and settings.values not in ("auto", "intensity"):
        raise InputError(
            f'Flats, darks and open_beam_level are for counts, but values in [scan] is "{settings.values}". '
            "Remove one or the other."
        )
    if settings.values != "auto":
        return settings.values
    projections = stacks[_NAME.name]
    levels, measured = _levels(projections, _NAME.name)
    low, high = np.quantile(measured, (0.02, 0.98))
    if counts:
        beam = _levels(stacks["flats"], "flats")[1].max() if "flats" in stacks else settings.open_beam_level or 0
        if high < min(_LARGEST_INTEGRAL, _FAINTEST_SHARE * beam):
            raise InputError(
                f"projections reads up to {high:.3g}, and the open beam {beam:.5g}. If the projections are line "
                "integrals already, leave out flats, darks and open_beam_level."
            )
        return "intensity"
    if (projections.dtype and projections.dtype.kind != "f") or high > _LARGEST_INTEGRAL:
        raise InputError(
            f"projections holds {projections.dtype} up to {measured.max():.5g}, which cannot be line integrals: "
            f"-ln(counts / flat) is a float, 0 in air, and seldom over 10. {_COUNTS}"
        )
    if low < -_NEAR and high < -low / 2:
        raise InputError("projections is mostly negative. Line integrals are -ln(counts / flat); is the minus missing?")
    if low > _NEAR / 4 and abs((air_level(levels) or 0) - 1) < _NEAR:
        raise InputError(
            "projections reads 1 in what looks like air, where line integrals read 0. "
            'Set scan={"values": "transmission"}, or "attenuation" if they are line integrals after all.'
        )
    return "attenuation"


def _levels(stack: Stack, name: str) -> tuple[list[Float32s], Float32s]:
    """Of the blocks in a few images, and those of them that are finite."""
    sample = np.unique(np.linspace(0, stack.count - 1, _SAMPLED_VIEWS).round().astype(int)).tolist()
    with np.errstate(over="ignore"):
        levels = [block_levels(stack.read(index, slice(0, stack.shape[0])).astype(np.float32)) for index in sample]
    if not (finite := np.extract(np.isfinite(levels), levels)).size:
        raise InputError(f"{name} holds next to nothing but NaN or infinity. Check how it was computed.")
    return levels, finite
