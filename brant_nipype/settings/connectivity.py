"""The parameters of connectivity between regions, and from regions to voxels."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from brant_nipype.settings.regions import Regions
from brant_nipype.settings.section import Count, Section, Text

Kind = Literal[
    "pearson", "partial", "semipartial", "bivariate_regression", "multivariate_regression"
]
Weighting = Literal["hrf", "boxcar", "hann"]
Shrinkage = Annotated[float, Field(ge=0, lt=1)] | Literal["ledoit_wolf"]

CORRELATIONS = ("pearson", "partial", "semipartial")
SYMMETRIC = ("pearson", "partial")
CONDITIONAL = ("partial", "semipartial", "multivariate_regression")  # On the other regions.


class Connectivity(Section):
    """The parameters shared by all connectivity steps: measure, conditions and windows."""

    kind: Kind | Annotated[tuple[Kind, ...], Field(min_length=1)] = Field(
        default="pearson", description="The measure of connectivity, or several."
    )
    shrinkage: Shrinkage = Field(
        default=0.0,
        description="Shrink the correlations between regions before they are inverted, by this "
        "share or by Ledoit and Wolf's. Needed with more regions than degrees of freedom.",
    )
    conditions: Literal["all"] | tuple[Text, ...] = Field(
        default=(), description="Also measure within these trial types of the events file."
    )
    weighting: Weighting = Field(
        default="hrf",
        description="A frame's weight in a condition: the expected response, 1 wherever that is "
        "positive, or a Hann window over each such stretch.",
    )
    window_length: Annotated[int, Field(ge=4)] | None = Field(
        default=None, description="Also correlate in sliding windows of this many frames."
    )
    window_step: Count = Field(default=1, description="Frames from one window to the next.")

    @property
    def kinds(self) -> tuple[Kind, ...]:
        return tuple(dict.fromkeys(self.kind)) if isinstance(self.kind, tuple) else (self.kind,)

    @property
    def inverts(self) -> bool:
        return any(kind in CONDITIONAL for kind in self.kinds)

    @model_validator(mode="after")
    def _check_step(self) -> Self:
        if self.window_step > 1 and not self.window_length:
            raise ValueError("window_step belongs to window_length, so set that too")
        return self


class RegionSignals(Section):
    """How a region's signal is taken from its voxels."""

    signal: Literal["mean", "pca"] = Field(
        default="mean", description="A region's mean, or its first principal component."
    )
    min_coverage: Annotated[float, Field(ge=0, le=1)] = Field(
        default=0.25, description="A region is missing if a smaller share of it has usable voxels."
    )
    min_voxels: Count = Field(default=1, description="Or if it has fewer than this.")


class SeriesConnectivitySettings(Connectivity):
    """The parameters of connectivity between ready-made region series."""

    sources: Regions | None = Field(
        default=None,
        description="The regions that get a row and are controlled for: numbers, names, or ranges "
        "such as `1:4`. Unset: all.",
    )


class ROIConnectivitySettings(RegionSignals, SeriesConnectivitySettings):
    """The parameters of connectivity between the regions of an atlas."""


class SeedConnectivitySettings(RegionSignals, Connectivity):
    """The parameters of seed-to-voxel connectivity."""
