"""Where a study's scans are, which of them are used, and how runs are combined."""

import re
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from brant_nipype.settings.preprocessing import SpaceName
from brant_nipype.settings.run_files import RunFile
from brant_nipype.settings.section import OR_ONE, Count, Section

Wildcard = Annotated[str, Field(min_length=1)]
RegionsIn = Literal["auto", "columns", "rows"]
SCAN_SUFFIXES = ("bold", "T1w", "dwi", "fmap")
_NAME_PART = re.compile(rf"[a-z]+-[^_]*(_[a-z]+-[^_]*)*(_({'|'.join(SCAN_SUFFIXES)}))?")


def _check_name_part(text: str) -> str:
    if not _NAME_PART.fullmatch(text):
        raise ValueError(
            f"'{text}' is no part of a BIDS name. Write entities, such as task-rest, "
            "sub-04_ses-2 or acq-mprage_T1w"
        )
    return text


NameParts = Annotated[tuple[Annotated[str, AfterValidator(_check_name_part)], ...], OR_ONE]


class InputSettings(Section):
    """The layout of a study's input, and the patterns that find its scans."""

    layout: Literal["auto", "bids", "fmriprep", "hcp", "dicom", "folders", "series", "matrices"] = (
        Field(
            default="auto",
            description="What the input is. `folders` includes DPABI's; `series` is ready-made "
            "region series, and `matrices` ready-made connectivity.",
        )
    )
    select: NameParts = Field(
        default=(),
        description='Use only the runs with these entities, such as `["task-rest", "ses-1", '
        '"ses-2"]`. Unset: all.',
    )
    ignore: NameParts = Field(
        default=(),
        description='Leave out the runs with these entities, such as `["run-3", "sub-04_ses-2"]`.',
    )
    t1w_per: Literal["participant", "session"] = Field(
        default="participant",
        description="Whether runs are registered to the participant's first T1w image, or to that "
        "of their own session.",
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
        "of fMRIPrep's to take, such as `MNI152NLin6Asym:res-2`, or the surface `fsLR`.",
    )
    mesh_files: Annotated[tuple[RunFile, ...], OR_ONE] = Field(
        default=(),
        description="For surface data, the midthickness mesh of each hemisphere. `{subject}` and "
        "`{folder}` are filled in. Unset: the participant's own, or else the template's.",
    )
    regions_in: RegionsIn = Field(
        default="auto",
        description="Whether ready-made series have a column or a row for each region. `auto` "
        "goes by their names, autocorrelation and sizes.",
    )


class CombineSettings(Section):
    """How the runs of a task in one session become one result."""

    method: Literal["mean", "concatenate", "none"] = Field(
        default="mean",
        description="The mean of the runs' results, weighted by their degrees of freedom; or the "
        "result of their concatenated series, for the measures that allow it.",
    )
    over: Annotated[tuple[Literal["run", "dir", "acq"], ...], OR_ONE, Field(min_length=1)] = Field(
        default=("run", "dir"), description="Runs that differ only in these entities are combined."
    )
    per_run_tests: bool = Field(
        default=True, description="The group also averages and tests each run name by itself."
    )
