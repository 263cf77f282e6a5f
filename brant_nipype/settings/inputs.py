"""Where a study's scans are."""

from typing import Annotated, Literal

from pydantic import Field

from brant_nipype.settings.preprocessing import SpaceName
from brant_nipype.settings.section import Count, Section

Wildcard = Annotated[str, Field(min_length=1)]


class InputSettings(Section):
    """The layout of a study's input, and the patterns that find its scans."""

    layout: Literal["auto", "bids", "fmriprep", "dicom", "folders", "series", "matrices"] = Field(
        default="auto",
        description="What the input is. `folders` includes DPABI's; `series` is ready-made "
        "region series, and `matrices` ready-made connectivity.",
    )
    bold: Wildcard | None = Field(
        default=None,
        description="The BOLD files of a subject's folder, such as `brant*.nii`; for DICOM, the "
        "series' names; for series and matrices, their files. Unset: found, if there is no doubt.",
    )
    t1w: Wildcard | None = Field(
        default=None, description="The same for the T1w image, such as `../T1/co*.nii`."
    )
    dwi: Wildcard | None = Field(
        default=None, description="The same for diffusion series, with .bval and .bvec beside them."
    )
    motion: Wildcard = Field(
        default="rp_*.txt", description="The motion file of a run that is already realigned."
    )
    id_index: Count = Field(
        default=1,
        description="The folder that names the subject: 1 is the listed one, 2 its parent.",
    )
    tr: Annotated[float, Field(ge=0.01, le=30)] | None = Field(
        default=None,
        description="Every run's repetition time in seconds, over what its files say.",
    )
    space: SpaceName | None = Field(
        default=None,
        description="The standard space that the runs are already in, such as `MNI152`; or which "
        "of fMRIPrep's to take, such as `MNI152NLin6Asym:res-2`.",
    )
