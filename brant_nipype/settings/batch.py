"""How a single step is run: on which subjects, where to, and by what."""

from typing import Literal

from pydantic import Field

from brant_nipype.settings.section import Count, FileName, Section, Text

Plugin = Literal["MultiProc", "Linear", "SLURM", "SGE", "SLURMGraph", "SGEGraph"]


class Subjects(Section):
    """The subjects that a single step is run on."""

    folders: FileName | None = Field(
        default=None,
        description="The subjects' folders, as their parent, a list file or a glob. File inputs "
        "may then be wildcards, which are looked for in each.",
    )
    id_index: Count = Field(
        default=1,
        description="The folder that names the subject: 1 is the listed one, 2 its parent.",
    )
    participant_labels: tuple[Text, ...] = Field(default=(), description="Only these subjects.")


class Running(Section):
    """Where results go, and what runs the jobs."""

    out_dir: FileName | None = Field(
        default=None, description="The folder for the results. Unset: the current one."
    )
    export_dir: FileName | None = Field(
        default=None, description="Also write the results here, with BRANT's names and layouts."
    )
    plugin: Plugin = Field(default="MultiProc", description="What runs the jobs.")
    n_procs: Count | None = Field(
        default=None, description="Cores to use. Unset: all; on a cluster, 2 for each job."
    )


class RunSettings(Running, Subjects):
    """The options for running a single step."""


class StudyPlaces(Section):
    """A study's input folder, level of analysis and participants."""

    in_dir: FileName = Field(
        description="A BIDS, fMRIPrep or DPABI folder; DICOM files; subject folders, as their "
        "parent, a list file or a glob; or a folder of region series or matrices."
    )
    level: Literal["participant", "group", "all"] = Field(
        default="participant",
        description="Each subject; means and tests over those that finished; or both.",
    )
    participant_labels: tuple[Text, ...] = Field(default=(), description="Only these subjects.")


class StudyRun(Running, StudyPlaces):
    """The options for running a study."""

    out_dir: FileName = Field(description="The folder for the results.")
