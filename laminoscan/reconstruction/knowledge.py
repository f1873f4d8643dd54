"""What a recipe knows of the part, placed where the part lies in this scan."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from laminoscan.errors import naming
from laminoscan.geometry import Geometry
from laminoscan.ground.arrays import Float32s, Views
from laminoscan.ground.progress import OnProgress
from laminoscan.part import PartSettings, Shape
from laminoscan.part.slab import Slab
from laminoscan.projector.protocol import Projector
from laminoscan.reconstruction.rays import Rays, mean_attenuation
from laminoscan.reconstruction.settings import ReconstructionSettings
from laminoscan.volume import Grid

if TYPE_CHECKING:
    from laminoscan.part.registration import ModelFit


def is_model(path: Path) -> bool:
    return path.suffix.lower() == ".stl"


def check_files(settings: ReconstructionSettings, part: PartSettings, geometry: Geometry, grid: Grid) -> None:
    """Raise `InputError` for a model or prior that no scan could use."""
    for key, path in ({"model": part.model} if part.model else {}).items() | settings.prior_files.items():
        if key == "model" or is_model(path):
            from laminoscan.part.stl import check_scale, read_model

            check_scale(read_model(path), grid, geometry, path)
        else:
            from laminoscan.reconstruction.priors.files import check_prior

            check_prior(path, grid, key)


class Knowledge:
    """Registers each model once, and keeps what the report should say of it."""

    def __init__(
        self,
        part: PartSettings,
        views: Views,
        geometry: Geometry,
        projector: Projector,
        on_progress: OnProgress,
        fits: Mapping[Path, "ModelFit"],
    ) -> None:
        self._part, self._views, self._geometry, self._projector = part, views, geometry, projector
        self._on_progress = on_progress
        self.fits = dict(fits)
        self.notes = [note for fit in fits.values() for note in fit.notes]
        self.shape: Shape | None = self._fit(part.model).mesh if part.model else Slab.of(part)

    def straighten(self, images: list[Float32s]) -> None:
        """Undo beam hardening, in place."""
        if self._part.model:
            for image in images:
                image[...] = self._fit(self._part.model).curve.straighten(image)

    def attenuation_per_mm(self, images: list[Float32s]) -> float:
        """Of the sound part; 0 if its shape is unknown."""
        if self._part.model:
            return self._fit(self._part.model).attenuation_per_mm
        return mean_attenuation(images, self._projector, self.shape) if self.shape else 0.0

    def start_volume(self, path: Path, rays: list[Rays]) -> Float32s:
        grid = self._projector.grid
        if is_model(path):
            return self._fit(path).mesh.occupancy(grid) * self._fit(path).attenuation_per_mm
        from laminoscan.reconstruction.priors.files import read_prior
        from laminoscan.reconstruction.priors.start import register_start

        with naming(path):
            fit = register_start(
                read_prior(path, grid, "start_volume"), self._geometry, self._projector, rays, self._on_progress
            )
        self.notes += fit.notes
        return fit.values

    def weights(self, path: Path) -> Float32s:
        if is_model(path):
            return self._fit(path).mesh.occupancy(self._projector.grid)
        from laminoscan.reconstruction.priors.files import read_weights

        return read_weights(path, self._projector.grid)

    def _fit(self, path: Path) -> "ModelFit":
        if path not in self.fits:
            from laminoscan.part.registration import register_model
            from laminoscan.part.stl import read_model

            with naming(path):
                self.fits[path] = register_model(
                    read_model(path),
                    self._views,
                    self._geometry,
                    single_material=self._part.single_material,
                    on_progress=self._on_progress,
                )
            self.notes += self.fits[path].notes
        return self.fits[path]
