"""The public way from arrays to a volume and a verdict, with no file."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

from numpy.typing import ArrayLike

from laminoscan import pipeline
from laminoscan.api.folders import listener
from laminoscan.api.geometry import Geometry, load_geometry
from laminoscan.api.stacks import open_stacks, stack_of
from laminoscan.api.tables import NO_FILE, Table, validated, worded_for_python
from laminoscan.api.volume import Volume
from laminoscan.ground.progress import Progress
from laminoscan.recipe import LoadedRecipe, Recipe
from laminoscan.report.model import Report
from laminoscan.scan.corrections.corrected import Corrected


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
    rule: Sequence[Mapping[str, Any]] = (),
    zone: Sequence[Mapping[str, Any]] = (),
    backend: Literal["auto", "cpu", "astra"] = "auto",
    on_progress: Callable[[Progress], object] | None = None,
) -> tuple[Volume, Report]:
    """Reconstruct, find defects and judge, as `run` does for a folder. No input is changed, and no result is written.

    Args:
        projections: (view, row, column) line integrals, -ln(counts / flat), with NaN where nothing was measured.
            With `flats` or `darks`, the detector's counts. A memory map or an h5py dataset is read view by view.
        geometry: A `Geometry`, or (views, 12) ASTRA `cone_vec` vectors in mm. A plate lies in x and y.
        volume: The recipe's table of that name, such as `{"size_mm": (16, 16, 3), "voxel_mm": 0.1}`, along (x, y, z).
        flats, darks: The counts with no part, and with the tube off: (row, column) or (image, row, column).
        part, reconstruction, scan, detection: The recipe's tables, such as `part={"thickness_mm": 3}`.
        rule, zone: Lists of the recipe's tables, such as `rule=[{"measure": "diameter_mm", "max": 1.0}]`.
            A defect that no rule judges gives the verdict "review".
        backend: "auto" uses ASTRA on a GPU that passes its self-test, and else the CPU.
        on_progress: Called often, in this thread. Raising `Cancelled` there stops the work.

    Returns:
        The volume, with `values` (z, y, x) in 1/mm, and the report, with `verdict`, `reasons` and `defects`.

    Raises:
        InputError: An array or a setting cannot be used. The message says which, and what to do.
    """
    with worded_for_python():
        tables = {"volume": volume, "part": part, "reconstruction": reconstruction, "scan": scan}
        judging = {"detection": detection, "rule": rule, "zone": zone}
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

    It does not test whether the views fit the geometry. Patches of starved or saturated rays give a `UserWarning`.
    """
    with worded_for_python():
        tables = {"volume": volume, "part": part, "reconstruction": reconstruction, "scan": scan}
        loaded, opened = _opened(projections, geometry, flats, darks, tables)
        made = pipeline.reconstruct_opened(loaded, opened, listener(on_progress), backend=backend)
    for doubt in loaded.doubts + opened.doubts:
        warnings.warn(doubt, stacklevel=2)
    return Volume(made)


def _opened(projections: Any, geometry: Any, flats: Any, darks: Any, tables: Table) -> tuple[LoadedRecipe, Corrected]:
    recipe: Recipe = validated(Recipe, {"name": "Arrays", "geometry": "given", **tables})
    references = {name: images for name, images in (("flats", flats), ("darks", darks)) if images is not None}
    stacks = {name: stack_of(images, name) for name, images in ({"projections": projections} | references).items()}
    rows, columns = stacks["projections"].shape[:: -1 if recipe.scan.transpose else 1]
    known = _as_geometry(geometry, rows, columns)._loaded
    loaded = LoadedRecipe(NO_FILE, recipe, None, None, recipe.volume.grid(), notes=known.notes, doubts=known.doubts)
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
