"""A scan that is ready for the long work: corrected projections, their geometry, the registered part, and flags."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from laminoscan._core.arrays import Float32s, Projections
from laminoscan._core.progress import OnProgress, ignore_progress
from laminoscan._core.text import counted
from laminoscan.errors import InputError, naming
from laminoscan.findings import Flag, Motion
from laminoscan.geometry import Geometry, Grid, Volume
from laminoscan.geometry.board import BoardSettings, Design
from laminoscan.geometry.edges import Edges
from laminoscan.geometry.part import PartSettings, Shape
from laminoscan.geometry.slab import Slab
from laminoscan.preprocessing.corrected import Corrected
from laminoscan.preprocessing.drift import DriftEstimate
from laminoscan.preprocessing.gaps import UnmeasuredShare

if TYPE_CHECKING:
    from laminoscan.registration.faces import MeasuredFaces
    from laminoscan.registration.model import RegisteredModel


@dataclass(frozen=True, eq=False)
class PreparedScan:
    """All that reconstruction and detection know of one scan of one part."""

    projections: Projections  # corrected line integrals, read on demand; NaN where a pixel measured nothing
    geometry: Geometry  # of these projections: after skipping, cropping and binning, and with the part's motion
    part: PartSettings = PartSettings()  # noqa: RUF009
    models: Mapping[Path, "RegisteredModel"] = field(default_factory=dict)  # the part's, and any that are priors
    flat_count: int = 0
    checked: tuple[Flag, ...] = ()  # what the checks before the long work have raised
    gaps: UnmeasuredShare = UnmeasuredShare()  # noqa: RUF009
    motion: Motion | None = None  # if any was corrected
    # A tile sees too little to measure these itself, and has them from a survey of the whole.
    attenuation_per_mm: float | None = None
    overview: Volume | None = None  # see `reconstruction.overview`
    measured: "MeasuredFaces | None" = None  # if the recipe has the part's faces measured
    board: BoardSettings | None = None
    edges: Edges | None = None  # of a plate that ends in the beam. In `projections`, it goes on

    def __post_init__(self) -> None:
        if (count := len(self.projections)) != len(self.geometry):
            raise InputError(
                f"There are {count} projections, but the geometry has {len(self.geometry)} views. Give one for each."
            )

    def registered(self, priors: Iterable[Path] = (), on_progress: OnProgress = ignore_progress) -> "PreparedScan":
        """With the part's nominal model, and the STL files among the `priors`, placed where the part lies."""
        models = dict(self.models)
        for path in (self.part.model, *priors):
            if path and path not in models:
                from laminoscan.io.stl import read_model
                from laminoscan.registration.model import register_model

                with naming(path):
                    models[path] = register_model(
                        self.geometry.memo.call(read_model, path),
                        self.projections,
                        self.geometry,
                        single_material=self.part.single_material,
                        on_progress=on_progress,
                    )
        return replace(self, models=models)

    def thickness_mm(self, grid: Grid) -> Float32s | None:
        """(y, x). None unless the part's faces were measured."""
        return self.measured.faces.thickness_mm(grid) if self.measured else None

    def between(self, measured: "MeasuredFaces") -> "PreparedScan":
        """With the part's faces, and without the tube's drift that was measured with them."""
        own = self.projections
        return replace(
            self, projections=own.less(measured.drifts) if isinstance(own, Corrected) else own, measured=measured
        )

    def ending_at(self, edges: Edges | None) -> "PreparedScan":
        if not (edges and isinstance(self.projections, Corrected)):
            return self
        return replace(self, projections=self.projections.extended(edges, self.geometry), edges=edges)

    @property
    def design(self) -> Design:
        """Of the `board`."""
        from laminoscan.io.design.reading import design_of

        assert self.board
        return design_of(self.board, self.geometry.memo)

    @property
    def model(self) -> "RegisteredModel | None":
        return self.models[self.part.model] if self.part.model else None

    @cached_property
    def shape(self) -> Shape | None:
        """Where the sound part lies in this scan, if the recipe says what it is."""
        if self.measured:
            return self.measured.faces
        return self.model.mesh if self.model else Slab.of(self.part)

    def linearise(self, images: Iterable[Float32s]) -> None:
        """Undo the beam hardening that was measured with the part's faces or its model, in place."""
        if source := self.measured or (self.model and self.model.curve):
            for image in images:
                image[...] = source.linearise(image)

    @property
    def notes(self) -> tuple[str, ...]:
        """For the report: the corrections made to the projections read so far, and the registrations."""
        corrections = self.projections.notes if isinstance(self.projections, Corrected) else ()
        if motion := self.motion:
            corrections += (
                f"Corrected the motion of the part or the scanner: shifts of {motion.usual_px:.2g} pixels (root mean "
                f"square), and up to {motion.largest_px:.2g}.",
            )
        if self.edges:
            corrections += (f"Found {counted(len(self.edges.normals), 'edge')} of the plate.",)
        of_faces = self.measured.notes if self.measured else ()
        return *corrections, *(note for model in self.models.values() for note in model.notes), *of_faces

    @property
    def flags(self) -> tuple[Flag, ...]:
        """Complete once every projection has been read, since clipped rays show only then."""
        own = self.projections.flags if isinstance(self.projections, Corrected) else ()
        of_faces = self.measured.flags if self.measured else ()
        return *own, *self.checked, *of_faces, *(() if self._clipped else self.gaps.flags)

    @property
    def suspects(self) -> tuple[Flag, ...]:
        """Oddities that do no harm if the volume fits the projections, and are the likely cause if it does not."""
        return self.projections.suspects if isinstance(self.projections, Corrected) else ()

    @property
    def plate_slope(self) -> DriftEstimate | None:
        """An even plate's rise in line integral per mm, within each projection. The flats' level does not enter it."""
        return self.projections.plate_slope if isinstance(self.projections, Corrected) else None

    @property
    def unmeasured_share(self) -> float:
        """Of the part in the volume."""
        return 0.0 if self._clipped else self.gaps.share

    @property
    def _clipped(self) -> tuple[Flag, ...]:
        """Clipped rays leave gaps too, so their flag stands for those."""
        return self.projections.clipped if isinstance(self.projections, Corrected) else ()
