"""The user's own files for each run."""

from typing import Annotated

from pydantic import AfterValidator, Field

from brant_nipype.settings.section import RUN_FOLDER, FileName, Section, Text, absolute_name

RunFile = Annotated[
    Text, AfterValidator(lambda name: name if name.startswith(RUN_FOLDER) else absolute_name(name))
]


class RunFilesSettings(Section):
    """The user's masks and tables for each run."""

    mask_file: RunFile | None = Field(
        default=None, description="Take the measures only here, such as in grey matter."
    )
    mask_threshold: Annotated[float, Field(ge=0)] = Field(
        default=0.5, description="That mask holds the voxels above this."
    )
    wm_mask_file: RunFile | None = Field(default=None, description="Your own white-matter mask.")
    csf_mask_file: RunFile | None = Field(default=None, description="Your own CSF mask.")
    global_mask_file: RunFile | None = Field(
        default=None, description="Where to take the global signal. Unset: the brain."
    )
    own_confounds_file: RunFile | None = Field(
        default=None, description="A table of further regressors."
    )
    events_file: RunFile | None = Field(
        default=None, description="A BIDS events table. Unset: the dataset's."
    )
    labels_file: FileName | None = Field(
        default=None, description="Names for the columns of ready-made region series."
    )
