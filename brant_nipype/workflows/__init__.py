"""Plain Nipype workflows, for one run, a group, or a whole study."""

import brant_nipype._nipype  # noqa: F401
from brant_nipype.workflows.denoising import init_denoising_wf
from brant_nipype.workflows.group.statistics import init_group_wf
from brant_nipype.workflows.postprocessing import init_postprocessing_wf
from brant_nipype.workflows.preprocessing import init_preprocessing_wf
from brant_nipype.workflows.study import init_study_wf

__all__ = [
    "init_denoising_wf",
    "init_group_wf",
    "init_postprocessing_wf",
    "init_preprocessing_wf",
    "init_study_wf",
]
