"""The parameters of the steps that come before denoising."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from brant_nipype.settings.ranges import parse_ranges
from brant_nipype.settings.section import OR_ONE, Count, FileName, Section

Interpolation = Literal["nearest", "linear", "cubic", "quintic"]
Backend = Literal["default", "fsl", "afni"]
Point = tuple[float, float, float]
VoxelSize = Annotated[float, Field(ge=0.05, le=12)]
Spacing = Annotated[float, Field(ge=0.1, le=50)]
Seconds = Annotated[float, Field(gt=0, lt=0.5)]  # Within one excitation.
# TemplateFlow's name, with a cohort, resolution or density as fMRIPrep takes them.
SpaceName = Annotated[str, Field(pattern=r"^[A-Za-z0-9]+(:(cohort|res|den)-[A-Za-z0-9]+)*$")]

DEFAULT_SPACE = "MNI152NLin2009aSym"
_LONGEST_SIDE_MM = 400


class DropVolumesSettings(Section):
    """The parameters of dropping a run's first volumes."""

    n_volumes: Annotated[int, Field(ge=0)] | None = Field(
        default=None,
        description="Volumes to drop from the start. Unset: detect the non-steady ones.",
    )
    keep_volumes: Annotated[int, Field(ge=3)] | None = Field(
        default=None,
        description="Keep this many, so that runs are equally long: those after `n_volumes` if "
        "that is set, or else the last.",
    )


class SliceTimingSettings(Section):
    """The parameters of slice timing correction."""

    reference: Annotated[float, Field(ge=0, le=1)] = Field(
        default=0.5,
        description="The time that slices are shifted to: 0 is the first slice's, 1 the last's.",
    )
    slice_order: str | tuple[Count, ...] | None = Field(
        default=None,
        description="Slice numbers in the order of acquisition, such as `1:2:33,2:2:32`, spread "
        "evenly over the TR. Unset: the sidecar's `SliceTiming`.",
    )
    multiband: Count = Field(
        default=1,
        description="Slices excited together. `slice_order` then lists the lowest band only.",
    )
    reference_slice: Count | None = Field(
        default=None, description="Shift to this slice's time, in place of `reference`."
    )
    backend: Backend = Field(default="default", description="Ours, `slicetimer` or `3dTshift`.")

    @property
    def order(self) -> list[int]:
        typed = self.slice_order
        return parse_ranges(typed) if isinstance(typed, str) else list(typed or ())

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        order = self.order
        if missing := sorted(set(range(1, len(order) + 1)) - set(order)):
            raise ValueError(
                f"slice_order must name each slice once, counted from 1, but lacks {missing[0]}"
            )
        if self.multiband > 1 and not order:
            raise ValueError("multiband describes slice_order, so set that too")
        if self.reference_slice and self.reference != 0.5:
            raise ValueError("set reference or reference_slice, not both")
        return self


class RealignSettings(Section):
    """The parameters of head motion correction."""

    interpolation: Interpolation | None = Field(
        default=None,
        description="The spline for `out_file` and the mean. Unset: niimath's own when the other "
        "parameters have their defaults, or else cubic.",
    )
    reference: Literal["first", "mean"] = Field(
        default="first",
        description="Fit volumes to the first, or then again to their mean. Either way, motion is "
        "given relative to the first.",
    )
    backend: Backend = Field(default="default", description="niimath, MCFLIRT or `3dvolreg`.")


class DistortionSettings(Section):
    """What susceptibility distortion is corrected with. `skip = ["fieldmap"]` turns it off."""

    sources: Annotated[tuple[Literal["gre", "epi", "runs"], ...], OR_ONE, Field(min_length=1)] = (
        Field(
            default=("gre", "epi", "runs"),
            description="A run takes the first of these that it has: a gradient-echo field map; "
            "`_epi` maps; a run or SBRef with the reverse phase encoding.",
        )
    )


class PEPOLARSettings(Section):
    """The phase encoding of EPI images, where their sidecars do not give it."""

    directions: tuple[Literal["i", "j", "k", "i-", "j-", "k-"], ...] = Field(
        default=(), description="Each image's `PhaseEncodingDirection`. Unset: its sidecar's."
    )
    readout_times: tuple[Seconds, ...] = Field(
        default=(), description="Each image's `TotalReadoutTime`, in seconds. Unset: its sidecar's."
    )


class CombineEchoesSettings(Section):
    """The times of a run's echoes, where their sidecars do not give them."""

    echo_times: tuple[Seconds, ...] = Field(
        default=(), description="Each file's `EchoTime`, in seconds. Unset: its sidecar's."
    )


class BrainExtractSettings(Section):
    """The parameters of brain extraction."""

    backend: Literal["default", "fsl"] = Field(
        default="default", description="The template's brain carried to the head, or BET."
    )


class NormalizeSettings(Section):
    """The parameters of registration to the template."""

    transform: Literal["nonlinear", "affine"] = Field(
        default="nonlinear", description="Warp, or stop at the 12-parameter fit."
    )
    backend: Backend = Field(
        default="default", description="Ours; FLIRT and FNIRT; or `3dAllineate` and `3dQwarp`."
    )


class SegmentSettings(Section):
    """The parameters of tissue segmentation."""

    backend: Literal["default", "fsl"] = Field(default="default", description="Ours, or FAST.")


class CoregisterSettings(Section):
    """The parameters of registering BOLD to T1w."""

    backend: Backend = Field(default="default", description="greedy, FLIRT or `3dAllineate`.")


class ResampleBOLDSettings(Section):
    """The parameters of resampling a run into standard space."""

    interpolation: Interpolation = Field(
        default="cubic", description="The spline that values between voxels are read from."
    )
    voxel_size: VoxelSize | tuple[VoxelSize, VoxelSize, VoxelSize] = Field(
        default=3.0, description="Of the grid in standard space, in mm."
    )
    bounding_box: tuple[Point, Point] | None = Field(
        default=None,
        description="That grid's lowest and highest corner, in mm. Unset: `[[-90, -126, -72], "
        "[90, 90, 108]]`, or the template's brain if that lies elsewhere.",
    )

    @model_validator(mode="after")
    def _check_box(self) -> Self:
        sides = [high - low for low, high in zip(*self.bounding_box or ((), ()), strict=True)]
        if not all(0 < side <= _LONGEST_SIDE_MM for side in sides):
            raise ValueError(
                "bounding_box must be the lowest x, y and z, then the highest, at most "
                f"{_LONGEST_SIDE_MM} mm apart"
            )
        return self


class ResliceSettings(Section):
    """The parameters of reslicing an image onto another grid."""

    voxel_size: Spacing | tuple[Spacing, Spacing, Spacing] | None = Field(
        default=None, description="In mm, along the grid's axes. Unset: the reference's."
    )
    interpolation: Interpolation = Field(
        default="nearest", description="`nearest` keeps the values of masks and atlases."
    )


class SpaceSettings(Section):
    """The standard space and its template."""

    name: SpaceName = Field(
        default=DEFAULT_SPACE,
        description="The standard space: the built-in one, one of TemplateFlow's, such as "
        "`MNIPediatricAsym:cohort-2`, or a name for `template_file`.",
    )
    template_file: FileName | None = Field(default=None, description="Your own T1w template.")
    mask_file: FileName | None = Field(
        default=None, description="Its brain. Unset: the template must have no skull."
    )
    download: bool = Field(
        default=False, description="Let TemplateFlow fetch what its local cache lacks."
    )

    @model_validator(mode="after")
    def _check_files(self) -> Self:
        if self.template_file and self.name == DEFAULT_SPACE:
            raise ValueError('template_file needs a name of its own, such as name = "MyStudy"')
        if self.mask_file and not self.template_file:
            raise ValueError("mask_file belongs to template_file, so set that too")
        return self
