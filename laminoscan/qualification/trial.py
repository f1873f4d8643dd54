"""One scan of a study: made, planted, judged and scored."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from laminoscan.ground.progress import OnProgress, ignore_progress
from laminoscan.ground.unfinished import scratch_folder
from laminoscan.pipeline import inspect_scan
from laminoscan.qualification.planting import SoundScan
from laminoscan.qualification.sites import Layout, Score, Sought, score
from laminoscan.recipe import LoadedRecipe
from laminoscan.simulation import write_scan
from laminoscan.simulation.solids import Solid


@dataclass(frozen=True)
class Trial:
    """It decides the outcome wholly, and holds nothing open, so another process can be handed it."""

    loaded: LoadedRecipe
    real_scan: Path | None
    solids: Sequence[Solid]  # of the sound part, if there is no real scan
    photons: float
    attenuation_per_mm: float
    sought: Sought
    layout: Layout
    seed: int
    folder: Path  # for scratch files


def run_trial(trial: Trial, tick: OnProgress = ignore_progress) -> Score:
    loaded, layout, seed = trial.loaded, trial.layout, trial.seed
    with scratch_folder(trial.folder) as scratch:
        path = trial.real_scan or scratch / "sound"
        if not trial.real_scan:
            write_scan(path, trial.solids, loaded.geometry, photons=trial.photons, seed=seed, on_progress=tick)
        if layout.pores:
            sound, path = SoundScan(loaded, path), scratch / "part"
            loaded = sound.plant(path, layout.pores, trial.attenuation_per_mm, seed)
        return score(layout, inspect_scan(loaded, path, scratch / "results", tick).report, trial.sought)
