"""From a recipe and a scan to a prepared scan. The checks of the scan run here, before the long work."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from laminoscan._core.progress import OnProgress, timed
from laminoscan.findings import Flag, flag
from laminoscan.geometry import Geometry
from laminoscan.prepared_scan import PreparedScan
from laminoscan.preprocessing.ahead import ReadAhead
from laminoscan.preprocessing.corrected import Corrected
from laminoscan.preprocessing.gaps import find_gaps
from laminoscan.preprocessing.scan import Scan
from laminoscan.recipe import LoadedRecipe

_CLEARLY_BETTER = 0.95  # of another geometry's misfit


def open_corrected(loaded: LoadedRecipe, scan_path: Path, ahead: ReadAhead | None = None) -> Corrected:
    with timed("Opening the scan"):
        scan = loaded.open_scan(scan_path, binned=False)
        return corrected(loaded, ahead.given_to(scan) if ahead else scan)


def corrected(loaded: LoadedRecipe, unbinned: Scan) -> Corrected:
    recipe = loaded.recipe
    return Corrected(unbinned, recipe.scan.corrections, loaded.geometry, loaded.grid, recipe.part, recipe.scan.bin)


def prepare_scan(
    loaded: LoadedRecipe,
    projections: Corrected,
    on_progress: OnProgress,
    *,
    priors: Sequence[Path] | None = None,
    checks: Sequence[Flag] | None = None,
) -> PreparedScan:
    """Correct any motion, find the part, and register the STL files among the `priors`, by default the recipe's.

    For a verdict, give the plan's flags as `checks`: the scan's alignment and unmeasured pixels are then checked too.
    """
    recipe, grid = loaded.recipe, loaded.grid
    scan = PreparedScan(
        projections, projections.geometry, recipe.part, flat_count=projections.flat_count, board=recipe.board
    )
    rival: Geometry | None = None
    if checks is not None or recipe.scan.corrections.motion:
        from laminoscan.registration.steadiness import check_views

        with timed("Checking the scan"):
            views, motion, flags, rival = check_views(
                projections,
                loaded.trajectory,
                grid,
                recipe.part,
                recipe.scan,
                select=projections.select,
                for_verdict=checks is not None,
                on_progress=on_progress,
            )
        scan = replace(scan, geometry=views if motion else scan.geometry, motion=motion, checked=flags)
    if (priors := recipe.reconstruction.model_files if priors is None else priors) or recipe.part.model:
        with timed("Registering the model"):
            scan = scan.registered(priors, on_progress)
    if checks is not None and recipe.part.size_mm:
        from laminoscan.registration.edges import find_edges

        with timed("Finding the edges"):
            scan = scan.ending_at(find_edges(projections, scan.geometry, grid, recipe.part))
    if recipe.part.faces == "measured":
        with timed("Measuring the faces"):
            scan = _between_faces(loaded, scan, projections.geometry, rival, on_progress)
    if checks is None:
        return scan
    with timed("Looking for unmeasured pixels"):
        gaps = find_gaps(projections, scan.geometry, grid, scan.shape)
        if scan.edges:
            gaps = replace(gaps, share=min(gaps.share + scan.edges.hidden_share(scan.geometry, grid), 1))
    return replace(scan, checked=(*checks, *scan.checked), gaps=gaps)


def _between_faces(
    loaded: LoadedRecipe, scan: PreparedScan, given: Geometry, rival: Geometry | None, on_progress: OnProgress
) -> PreparedScan:
    """Ribs that run out of the volume can pass for motion or misalignment. The faces hold them, and so decide."""
    from laminoscan.registration.faces import MeasuredFaces, measure_faces

    def measure(geometry: Geometry) -> MeasuredFaces | None:
        recipe = loaded.recipe
        drift = recipe.scan.corrections.drift
        return measure_faces(scan.projections, geometry, loaded.grid, recipe.part, on_progress, drift=drift)

    if not (measured := measure(scan.geometry)):
        return replace(scan, checked=(*scan.checked, flag("faces-unseen")))
    if scan.motion and (still := measure(given)) and still.misfit < _CLEARLY_BETTER * measured.misfit:
        flags = tuple(each for each in scan.checked if each.code != "motion-left")
        return replace(scan, geometry=given, motion=None, checked=flags).between(still)
    if rival and (other := measure(rival)) and measured.misfit < _CLEARLY_BETTER * other.misfit:
        scan = replace(scan, checked=tuple(each for each in scan.checked if each.code != "misaligned"))
    return scan.between(measured)
