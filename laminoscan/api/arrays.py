"""The public way from arrays to a volume and a verdict. They pass the checks and corrections of a folder's images."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from laminoscan._core.arrays import Float32s
from laminoscan._core.progress import Progress
from laminoscan._core.sampling import evenly_spaced
from laminoscan.api.folders import listener
from laminoscan.api.geometry import NO_FILE, Geometry, Table, Volume, load_geometry, validated, worded_for_python
from laminoscan.errors import InputError
from laminoscan.io.images import ImageReader
from laminoscan.io.listing import Listing
from laminoscan.io.selection import kept_projections
from laminoscan.io.settings import ScanSettings
from laminoscan.io.stack import Pixels, Stack
from laminoscan.pipeline import run as pipeline
from laminoscan.pipeline.prepare import corrected
from laminoscan.preprocessing.corrected import Corrected
from laminoscan.preprocessing.flat_field import air_level, block_levels, measure_flat_field
from laminoscan.preprocessing.scan import Scan
from laminoscan.recipe import LoadedRecipe, Recipe
from laminoscan.results.report import Report
from laminoscan.results.wording import sentence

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
_SAMPLED_PROJECTIONS = 12
_LARGEST_INTEGRAL = 30
_FAINTEST_SHARE = 1e-3  # of the beam, in the brightest parts of all projections
_NEAR = 0.1
_COUNTS = 'For counts, give flats too, or scan={"values": "intensity"} if the projections show air beside the part.'


def stack_of(images: Any, name: str) -> Stack:
    """(image, row, column), or one (row, column) image. Whatever is on disk stays there until it is read."""
    layout = "Give numbers along (projection, row, column)."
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
    images, flats, darks = (
        tuple(image for image, (whole, _) in places.items() if whole.name == name)
        for name in (_NAME.name, "flats", "darks")
    )
    kept = kept_projections(settings, len(images))
    listing = Listing(
        tuple(images[index] for index in kept), flats, darks, (), places, lambda whole: stacks[whole.name]
    )
    reader = ImageReader(listing, geometry.detector_shape, settings)
    if settings.values == "intensity":
        flat_field = measure_flat_field(_NAME, listing, reader, settings.open_beam_level, geometry, kept)
    else:
        flat_field = replace(measure_flat_field(_NAME, listing, reader, 1.0), origin="air", notes=())
    scan = Scan(_NAME, listing, reader, flat_field, kept, ())
    return corrected(loaded, scan)


def _check_keys(settings: ScanSettings) -> None:
    for key in _KEYS_OF_FILES:
        if key in settings.model_fields_set:
            raise InputError(f"{key} in [scan] is about files, and means nothing for arrays. Remove it.")
    if any(isinstance(entry, str) for entry in settings.skip):
        raise InputError("skip in [scan] names a file. Give the projections' places, counted from 1.")


def _check_shapes(stacks: Mapping[str, Stack], views: int, detector_shape: tuple[int, int], transposed: bool) -> None:
    projections = stacks[_NAME.name]
    given = (projections.count, *projections.shape)
    wanted = (views, *detector_shape[:: -1 if transposed else 1])
    if given != wanted:
        cure = "Give one image of the detector's size for each view."
        if given[1] == views and given[0] != views:
            cure = "If they are in ASTRA's order (row, projection, column), give projections.transpose(1, 0, 2)."
        elif given[2] == views and given[0] != views:
            cure = "If the projections are on the last axis, give numpy.moveaxis(projections, 2, 0)."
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
    sample = evenly_spaced(stack.count, _SAMPLED_PROJECTIONS)
    with np.errstate(over="ignore"):
        levels = [block_levels(stack.read(index, slice(0, stack.shape[0])).astype(np.float32)) for index in sample]
    if not (finite := np.extract(np.isfinite(levels), levels)).size:
        raise InputError(f"{name} holds next to nothing but NaN or infinity. Check how it was computed.")
    return levels, finite


def inspect(
    projections: ArrayLike,
    geometry: Geometry | ArrayLike,
    *,
    volume: Mapping[str, Any],
    flats: ArrayLike | None = None,
    darks: ArrayLike | None = None,
    part: Mapping[str, Any] | None = None,
    reconstruction: Mapping[str, Any] | None = None,
    scan: Mapping[str, Any] | None = None,
    detection: Mapping[str, Any] | None = None,
    board: Mapping[str, Any] | None = None,
    rule: Sequence[Mapping[str, Any]] = (),
    zone: Sequence[Mapping[str, Any]] = (),
    backend: Literal["auto", "cpu", "astra"] = "auto",
    on_progress: Callable[[Progress], object] | None = None,
) -> tuple[Volume, Report]:
    """Reconstruct, detect and judge, as `run` does for a folder. No input is changed, and no result is written.

    Args:
        projections: (view, row, column) line integrals, -ln(counts / flat), with NaN where nothing was measured.
            With `flats` or `darks`, the detector's counts. A memory map or an h5py dataset is read view by view.
        geometry: A `Geometry`, or (views, 12) ASTRA `cone_vec` vectors in mm. A plate lies in x and y.
        volume: The recipe's table of that name, such as `{"size_mm": (16, 16, 3), "voxel_mm": 0.1}`, along (x, y, z).
        flats, darks: The counts with no part, and with the tube off: (row, column) or (image, row, column).
        part, reconstruction, scan, detection: The recipe's tables, such as `part={"thickness_mm": 3}`.
        board: The design for the modes "solder-joints" and "copper", such as `{"design": "fab", "centre_mm": (8, 9)}`.
        rule, zone: Lists of the recipe's tables, such as `rule=[{"measure": "diameter_mm", "max": 1.0}]`.
            A defect that no rule judges gives the verdict "review".
        backend: "auto" uses ASTRA on a GPU that passes its self-test and is faster, and else the CPU.
        on_progress: Called often, in this thread. Raising `Cancelled` there stops the work.

    Returns:
        The volume, with `values` (z, y, x) in 1/mm, and the report, with `verdict`, `reasons` and `defects`.

    Raises:
        InputError: An array or a setting cannot be used. The message says which, and what to do.
    """
    with worded_for_python():
        tables = {"volume": volume, "part": part, "reconstruction": reconstruction, "scan": scan}
        judging = {"detection": detection, "board": board, "rule": rule, "zone": zone}
        loaded, opened = _opened(projections, geometry, flats, darks, tables | judging)
        made, report = pipeline.inspect_opened(loaded, opened, listener(on_progress), backend=backend)
    return Volume(made), report.model_copy(update={"scan": report.scan.model_copy(update={"path": ""})})


def reconstruct(
    projections: ArrayLike,
    geometry: Geometry | ArrayLike,
    *,
    volume: Mapping[str, Any],
    flats: ArrayLike | None = None,
    darks: ArrayLike | None = None,
    part: Mapping[str, Any] | None = None,
    reconstruction: Mapping[str, Any] | None = None,
    scan: Mapping[str, Any] | None = None,
    backend: Literal["auto", "cpu", "astra"] = "auto",
    on_progress: Callable[[Progress], object] | None = None,
) -> Volume:
    """Only the volume, with `values` (z, y, x) in 1/mm. The arguments are those of `inspect`.

    The fit of projections and geometry is not tested. Patches of starved or saturated rays give a `UserWarning`.
    """
    with worded_for_python():
        tables = {"volume": volume, "part": part, "reconstruction": reconstruction, "scan": scan}
        loaded, opened = _opened(projections, geometry, flats, darks, tables)
        made = pipeline.reconstruct_opened(loaded, opened, listener(on_progress), backend=backend)
    for each in loaded.flags + opened.flags:
        warnings.warn(sentence(each), stacklevel=2)
    return Volume(made)


def _opened(projections: Any, geometry: Any, flats: Any, darks: Any, tables: Table) -> tuple[LoadedRecipe, Corrected]:
    recipe: Recipe = validated(Recipe, {"name": "Arrays", "geometry": "given", **tables})
    references = {name: images for name, images in (("flats", flats), ("darks", darks)) if images is not None}
    stacks = {name: stack_of(images, name) for name, images in ({"projections": projections} | references).items()}
    rows, columns = stacks["projections"].shape[:: -1 if recipe.scan.transpose else 1]
    known = _as_geometry(geometry, rows, columns)._loaded
    loaded = LoadedRecipe(NO_FILE, recipe, None, None, recipe.volume.grid(), notes=known.notes, flags=known.flags)
    loaded = loaded.with_trajectory(known.trajectory)
    return loaded, open_stacks(loaded, stacks)


def _as_geometry(given: Any, rows: int, columns: int) -> Geometry:
    """What `Geometry.from_astra` or `load_geometry` takes can mean only one thing, so it is not refused."""
    if isinstance(given, Geometry):
        return given
    if isinstance(given, Mapping) and given.keys() & {"type", "GridRowCount"}:
        return Geometry.from_astra(given)
    if isinstance(given, Mapping | str | os.PathLike):
        return load_geometry(given)
    return Geometry(given, rows=rows, columns=columns)
