"""The parameters of the voxel measures."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from brant_nipype.settings.section import Count, Neighbors, Positive, Section, Width

# TOML has no null, so a filter edge that is off is stored as 0.
Hertz = Annotated[float, Field(ge=0), BeforeValidator(lambda value: 0 if value is None else value)]
Correlation = Annotated[float, Field(ge=0, lt=1)]
Fraction = Annotated[float, Field(gt=0, lt=1)]
Span = tuple[Count, Count]
Standardization = Literal[
    "mean_regression",
    "mean_regression_sd_division",
    "mean_regression_log_sd",
    "z",
    "mean_division",
    "mean_subtraction",
    "median_iqr",
    "rank",
    "quantile",
    "gaussian_fit",
]
SlowBand = Literal["slow5", "slow4", "slow3", "slow2"]
SLOW_BANDS = {
    "slow5": (0.01, 0.027),
    "slow4": (0.027, 0.073),
    "slow3": (0.073, 0.198),
    "slow2": (0.198, 0.25),
}


class Band(Section):
    """A frequency band, in Hz."""

    high_pass: Hertz = Field(default=0.01, description="Lower edge of the band, in Hz; 0 for none.")
    low_pass: Hertz = Field(default=0.08, description="Upper edge of the band, in Hz; 0 for none.")

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if 0 < self.low_pass <= self.high_pass:
            raise ValueError(
                f"high_pass ({self.high_pass:g} Hz) is the band's lower edge, so it must be below "
                f"low_pass ({self.low_pass:g} Hz)"
            )
        return self


class _Frames(Section):
    frames: Any = None

    @property
    def windows(self) -> tuple[Span, ...]:
        """Empty for the whole run."""
        if not self.frames:
            return ()
        return self.frames if isinstance(self.frames[0], tuple) else (self.frames,)

    @model_validator(mode="after")
    def _check_windows(self) -> Self:
        for first, last in self.windows:
            if last - first < 2:
                raise ValueError(
                    f"frames {[first, last]} must span at least 3 frames, first to last"
                )
        if len(set(self.windows)) < len(self.windows):
            raise ValueError("frames must not repeat a window")
        return self


class Window(_Frames):
    """One optional window of frames to measure in."""

    frames: Span | None = Field(
        default=None,
        description="First and last frame to use, counted from 1, inclusive. Unset: all.",
    )


class Windows(_Frames):
    """One or several optional windows of frames to measure in."""

    frames: Span | Annotated[tuple[Span, ...], Field(min_length=1)] | None = Field(
        default=None,
        description="First and last frame to use, counted from 1, inclusive; or several such "
        "windows. Unset: all.",
    )


class ALFFSettings(Windows, Band):
    """The parameters of ALFF and fALFF."""

    bands: tuple[SlowBand | tuple[Hertz, Hertz], ...] = Field(
        default=(), description="Several bands, by name or edges, in place of that one."
    )
    detrend: bool = Field(default=False, description="First remove a linear trend, as DPABI does.")

    @property
    def edges(self) -> dict[str, tuple[float, float]]:
        """Each band by its label, which is empty for `high_pass` to `low_pass`."""
        edges: dict[str, tuple[float, float]] = {}
        for band in self.bands:
            if isinstance(band, str):
                edges[band] = SLOW_BANDS[band]
            else:
                edges[f"{band[0]:g}to{band[1]:g}".replace(".", "p").replace("-", "m")] = band
        return edges or {"": (self.high_pass, self.low_pass)}

    @model_validator(mode="after")
    def _check_bands(self) -> Self:
        if self.bands and Band(high_pass=self.high_pass, low_pass=self.low_pass) != Band():
            raise ValueError("set bands, or high_pass and low_pass, not both")
        for low, high in self.edges.values():
            if 0 < high <= low:
                raise ValueError(f"the band {[low, high]} must have its lower edge first")
        return self


class ReHoSettings(Windows):
    """The parameters of regional homogeneity."""

    neighbors: Neighbors = Field(
        default=26, description="Neighbours that each voxel is ranked with."
    )
    zero_border: bool = Field(
        default=False, description="Give the image's outermost voxels no value, as DPABI does."
    )


class AmplitudeSettings(Windows):
    """The parameters of fluctuation amplitude in the time domain."""


class PerAFSettings(Windows):
    """The parameters of percent amplitude of fluctuation."""


class VMHCSettings(Windows):
    """The parameters of voxel-mirrored homotopic connectivity."""

    series_fwhm: Width = Field(
        default=0.0, description="First smooth each frame within the mask by this, in mm."
    )


class VoxelGraph(Window):
    """Parameters shared by the measures that count edges between voxels."""

    threshold: Correlation | Annotated[tuple[Correlation, ...], Field(min_length=1)] = Field(
        default=0.6,
        description="An edge is a correlation above this. Several values share one pass.",
    )
    sparsity: Fraction | None = Field(
        default=None,
        description="Keep this fraction of all voxel pairs as edges, in place of `threshold`.",
    )
    device: Literal["auto", "gpu", "cpu", "blas"] = Field(
        default="auto",
        description="An OpenCL GPU, an OpenCL CPU, BLAS, or the first of them that works.",
    )

    @property
    def thresholds(self) -> tuple[float, ...]:
        return self.threshold if isinstance(self.threshold, tuple) else (self.threshold,)

    @model_validator(mode="after")
    def _check_thresholds(self) -> Self:
        if len(set(self.thresholds)) < len(self.thresholds):
            raise ValueError(f"threshold {list(self.thresholds)} must not repeat a value")
        if (
            self.sparsity is not None
            and self.threshold != type(self).model_fields["threshold"].default
        ):
            raise ValueError("set threshold or sparsity, not both")
        return self


class FCDSettings(VoxelGraph):
    """The parameters of functional connectivity density and strength."""

    neighbors: Neighbors = Field(
        default=26, description="Neighbours through which lFCD's region grows."
    )
    absolute: bool = Field(
        default=False, description="Also compute FCS from absolute correlations."
    )


class DegreeCentralitySettings(VoxelGraph):
    """The parameters of voxelwise degree centrality."""

    threshold: Correlation | Annotated[tuple[Correlation, ...], Field(min_length=1)] = Field(
        default=0.25, description=VoxelGraph.model_fields["threshold"].description
    )
    signs: Annotated[
        tuple[Literal["positive", "negative", "absolute"], ...], Field(min_length=1)
    ] = Field(
        default=("positive",), description="Edges to count: r > threshold, r < −threshold, or both."
    )
    distance: Positive | None = Field(
        default=None, description="Also split edges into shorter than this and the rest, in mm."
    )


class EigenvectorCentralitySettings(Window):
    """The parameters of voxelwise eigenvector centrality."""


class VoxelCorrelationSettings(Window):
    """The parameters of CONN's voxel-to-voxel measures."""

    kernel_fwhm: Positive = Field(
        default=25.0, description="Width of the local neighbourhood, in mm."
    )
    n_components: Annotated[int, Field(ge=1)] | None = Field(
        default=None, description="Keep only this many components (CONN keeps 64). Unset: lossless."
    )


class SmoothSettings(Section):
    """The parameters of Gaussian smoothing."""

    fwhm: Width = Field(
        default=6.0, description="Full width at half maximum, in mm; 0 for no smoothing."
    )


class StandardizeSettings(Section):
    """The standardisations to apply to a group's maps."""

    method: Standardization | tuple[Standardization, ...] = Field(
        default=(), description="One of DPABI's ten standardisations, or several."
    )

    @property
    def methods(self) -> tuple[Standardization, ...]:
        methods = self.method if isinstance(self.method, tuple) else (self.method,)
        return tuple(dict.fromkeys(methods))
