"""The recipe's [reconstruction] and [reconstruction.filter] tables."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from laminoscan._core.settings import RelativePath, Settings
from laminoscan.errors import InputError
from laminoscan.geometry.part import PartSettings
from laminoscan.reconstruction.table import ALGORITHMS, REGULARISERS, Algorithm, Regulariser

Weights = Annotated[Literal["none", "part", "fill", "combine", "fur"] | RelativePath, Field(union_mode="left_to_right")]

if TYPE_CHECKING:
    Method = str
    FilterKind = str
else:
    Method, FilterKind = Literal[*ALGORITHMS], Literal["none", *REGULARISERS]

_ITERATIVE = " and ".join(", ".join(repr(name) for name in ALGORITHMS if ALGORITHMS[name].iterative).rsplit(", ", 1))
HONOURED_BY = {
    key: [name for name, other in ALGORITHMS.items() if key in other.honours]
    for algorithm in ALGORITHMS.values()
    for key in algorithm.honours
}
_SWITCHED_OFF = {"bounds": "none", "two_levels": False, "weights": "none", "ray_length_correction": "none"}


class FilterSettings(Settings):
    """A filter applied to the volume between SART's updates."""

    kind: FilterKind = Field(
        "total-variation",
        description="A 3 x 3 x 3 median, edge-enhancing diffusion, or total variation, which keeps small flaws best.",
    )
    every_views: int | None = Field(
        None, ge=1, description="Views between two passes of the filter. Left out, it suits the filter."
    )
    strength: float = Field(
        1.0,
        gt=0,
        le=100,
        description="How hard diffusion and total variation smooth; 1 is what the measured noise calls for.",
    )

    @property
    def regulariser(self) -> Regulariser | None:
        return REGULARISERS.get(self.kind)


class ReconstructionSettings(Settings):
    """How the volume is computed. What is left out is chosen to suit [part] and the scan's noise."""

    method: Method = Field("sart", description=f"{_ITERATIVE} iterate; the others take one pass.")
    iterations: int | None = Field(
        None, ge=1, le=10_000, description="Passes through all views. Left out, they go on until the volume settles."
    )
    relaxation: float | None = Field(
        None, gt=0, lt=2, description="Share of each view's correction that is applied. Left out, 0.6 or more."
    )
    roi_correction: bool | None = Field(
        None,
        description="Allow for the part outside the volume. Left out, it is on; "
        "a one-pass method needs a shape under [part] for it.",
    )
    bounds: tuple[float, float] | Literal["positive", "material", "none"] | None = Field(
        None,
        description="Lowest and highest attenuation in 1/mm. 'positive' only keeps it from falling below 0; "
        "'material', the default for a single material, also keeps it below the material's.",
    )
    two_levels: bool | None = Field(
        None,
        description="Draw each voxel towards air or the upper bound, which fills in what no view measured. "
        "Left out, it is on where bounds are 'material' and the filter is total variation.",
    )
    start_volume: RelativePath | None = Field(
        None, description="A sound part's volume file, or an STL model, to start from. It is registered to each scan."
    )
    weights: Weights | None = Field(
        None,
        description="Where material may lie: a volume file of values from 0 to 1, an STL model, the shape in [part], "
        "or what a first reconstruction shows, filled, combined or furred.",
    )
    ray_length_correction: Literal["none", "binary", "weighted"] | None = Field(
        None, description="Spread a ray's correction over its length within the weights. Left out, 'weighted'."
    )
    mollifier_px: float | None = Field(
        None, ge=0.5, le=50, description="For the approximate inverse: its Gaussian's width. Left out, 1."
    )
    filter: FilterSettings = FilterSettings()

    @model_validator(mode="after")
    def _method_honours_every_setting(self) -> Self:
        for key, methods in HONOURED_BY.items():
            value = getattr(self, key)
            if key == "filter":
                asked = bool(value.model_fields_set) and value.kind != "none"
            else:
                asked = value is not None and value != _SWITCHED_OFF.get(key)
            if asked and self.method not in methods:
                raise ValueError(
                    f'method = "{self.method}" cannot honour {key}; remove it, or use {" or ".join(methods)}'
                )
        return self

    @model_validator(mode="after")
    def _bounds_rise(self) -> Self:
        if isinstance(self.bounds, tuple) and self.bounds[0] >= self.bounds[1]:
            raise ValueError(f"bounds = {list(self.bounds)} leaves no room; give the lower bound first")
        return self

    @property
    def algorithm(self) -> Algorithm:
        return ALGORITHMS[self.method]

    @property
    def sets_limits(self) -> bool:
        """Whether the user asked for weights or bounds that could hide a defect."""
        return self.weights not in (None, "none") or self.bounds not in (None, "none", "positive")

    def resolved(self, part: PartSettings) -> Self:
        """With the defaults that depend on the part filled in."""
        known_material = part.single_material and part.has_shape
        honours = self.algorithm.honours
        off: dict[str, Any] = {key: value for key, value in _SWITCHED_OFF.items() if key not in honours}
        bounds = self.bounds or off.get("bounds") or ("material" if known_material else "positive")
        weights = self.weights or off.get("weights") or ("part" if part.model or known_material else "none")
        filtering = self.filter if "filter" in honours else FilterSettings(kind="none")
        defaults = {
            "roi_correction": part.has_shape or self.algorithm.iterative,
            "bounds": bounds,
            "two_levels": bounds == "material" and bool(filtering.regulariser and filtering.regulariser.two_levels),
            "weights": weights,
            "ray_length_correction": "none" if weights == "none" else "weighted",
        }
        changes = {key: value for key, value in (defaults | off).items() if getattr(self, key) is None}
        full = self.model_copy(update=changes if filtering is self.filter else changes | {"filter": filtering})
        full._refuse_what_cannot_be_honoured(part)
        return full

    def _refuse_what_cannot_be_honoured(self, part: PartSettings) -> None:
        for asked, words in (
            (self.roi_correction and not self.algorithm.iterative, f'roi_correction with method = "{self.method}"'),
            (self.bounds == "material", 'bounds = "material"'),
            (self.weights == "part", 'weights = "part"'),
        ):
            if asked and not part.has_shape:
                raise InputError(
                    f"{words} needs the part's shape. Give thickness_mm or model under [part], or remove it."
                )
        if self.ray_length_correction != "none" and self.weights == "none":
            raise InputError("ray_length_correction works within weights. Give weights, or remove it.")
        if self.two_levels and self.bounds in ("none", "positive"):
            raise InputError('two_levels needs an upper bound. Give bounds = "material" or two numbers, or remove it.')

    @property
    def prior_files(self) -> dict[str, Path]:
        named = {"start_volume": self.start_volume, "weights": self.weights}
        return {key: path for key, path in named.items() if isinstance(path, Path)}

    @property
    def model_files(self) -> tuple[Path, ...]:
        """The priors that are nominal models, and not volumes."""
        return tuple(path for path in self.prior_files.values() if path.suffix.lower() == ".stl")
