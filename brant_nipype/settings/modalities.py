"""The parameters of morphometry, task models, diffusion and the image utilities."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from brant_nipype.settings.preprocessing import VoxelSize
from brant_nipype.settings.section import OR_ONE, Positive, Section, Seed, Text, Width


class MorphometrySettings(Section):
    """The parameters of voxel-based morphometry."""

    voxel_size: VoxelSize = Field(default=1.5, description="Of the maps, in mm.")
    fwhm: Width = Field(default=8.0, description="Of their smoothing, in mm; 0 for none.")


class FirstLevelSettings(Section):
    """The parameters of a task's first-level model."""

    contrasts: Annotated[tuple[Text, ...], OR_ONE] = Field(
        default=(),
        description="Sums of trial types, such as `face - house` or `objects = (face + house) "
        "/ 2`. Unset: each trial type against the baseline.",
    )
    hrf: Literal["spm", "glover"] = Field(default="spm", description="The response to an event.")
    derivative: bool = Field(default=False, description="Also fit the response's time derivative.")
    high_pass: Annotated[float, Field(ge=0)] = Field(
        default=0.0078125, description="Slower drifts are fitted by cosines, in Hz; 1/128 s."
    )
    noise_model: Literal["ar1", "ols"] = Field(
        default="ar1", description="Allow for autocorrelation, or take frames as independent."
    )
    series_fwhm: Width = Field(default=0.0, description="First smooth the frames, in mm.")


class ODFOrder(Section):
    """The spherical harmonic order of orientation distributions."""

    order: Literal[6, 8] | None = Field(
        default=None,
        description="Of the harmonics, which need 28 or 45 directions. Unset: the highest.",
    )


class FitODFSettings(ODFOrder):
    """The parameters of fitting orientation distributions."""

    model: Literal["fod", "odf"] = Field(
        default="fod",
        description="Constrained spherical deconvolution, or the constant solid angle Q-ball.",
    )


class TrackSettings(Section):
    """The parameters of tractography."""

    seeds_per_voxel: Annotated[int, Field(ge=1, le=100)] = Field(
        default=2, description="At random places in each voxel of the seed mask."
    )
    stop_fa: Annotated[float, Field(ge=0, lt=1)] = Field(
        default=0.15, description="A streamline ends where FA falls below this."
    )
    max_angle: Annotated[float, Field(gt=0, le=90)] = Field(
        default=45.0, description="Or where it would turn more than this in a step, in degrees."
    )
    min_length: Annotated[float, Field(ge=0)] = Field(default=10.0, description="In mm.")
    max_length: Annotated[float, Field(gt=0, le=1000)] = Field(default=250.0, description="In mm.")
    seed: Seed = Field(default=0, description="Seed of the random places.")
    file_format: Literal["trk", "tck"] = Field(default="trk", description="TrackVis's or MRtrix's.")

    @model_validator(mode="after")
    def _check_lengths(self) -> Self:
        if self.min_length >= self.max_length:
            raise ValueError("min_length must be below max_length")
        return self


class StructuralMatrixSettings(Section):
    """The parameters of counting streamlines between regions."""

    reach: Annotated[float, Field(ge=0, le=20)] = Field(
        default=3.0, description="An end outside every region joins the nearest within this, in mm."
    )


class DiffusionSettings(StructuralMatrixSettings, TrackSettings, ODFOrder):
    """The parameters of a study's diffusion pipeline."""

    tracking: Literal["tensor", "odf", "fod", "none"] = Field(
        default="tensor", description="The model whose directions are followed; or no tracking."
    )
    eddy_correct: bool = Field(default=True, description="Correct motion and eddy currents.")
    voxel_size: VoxelSize = Field(default=2.0, description="Of the maps in standard space, in mm.")


class ScaleVoxelsSettings(Section):
    """The parameters of rescaling an image's voxel size."""

    factor: Positive = Field(
        default=10.0, description="All sizes and positions are multiplied by this."
    )


class AverageImagesSettings(Section):
    """The parameters of combining volumes voxel by voxel."""

    method: Literal["mean", "sum", "sd", "min", "max"] = Field(
        default="mean", description="Over all volumes of all files; the SD is over n − 1."
    )
    skip_nan: bool = Field(default=False, description="Pass over NaN, instead of giving NaN.")


class ImageCalculatorSettings(Section):
    """The expression that the image calculator evaluates."""

    expression: Text = Field(
        default="i1",
        description="Of the images i1, i2 and so on, such as `(i1 - i2) .* (i3 > 0.5)`.",
    )


class DefaceSettings(Section):
    """The parameters of defacing."""

    margin: Annotated[float, Field(ge=3, le=30)] = Field(
        default=6.0, description="Nothing this near the brain is removed, in mm."
    )
