"""From a preprocessed series to a denoised one."""

from nipype import Workflow

from brant_nipype.interfaces import Denoise
from brant_nipype.settings import Settings
from brant_nipype.workflows.wiring import link, node_maker, ports

FOR_POSTPROCESSING = ("denoised_file", "unfiltered_file", "mask_file")
_SHARED_INPUTS = ("mask_file", "motion_file", "wm_mask", "csf_mask", "confounds_file", "tr")


def init_denoising_wf(
    settings: Settings | None = None, *, name: str = "denoising", n_procs: int = 1
) -> Workflow:
    """Denoise one run. No node takes more than `n_procs` threads.

    inputnode: `bold_file`, `mask_file`, and what the model needs of `motion_file`, `wm_mask`,
    `csf_mask` and `confounds_file`; `tr` if neither sidecar nor header has it.

    outputnode: for postprocessing, `denoised_file`, `unfiltered_file` and `mask_file`; also
    `regressors_file`.
    """
    settings = settings or Settings()
    wf, step = Workflow(name), node_maker(settings, n_procs)
    inputnode = ports("inputnode", ["bold_file", *_SHARED_INPUTS])
    outputnode = ports("outputnode", [*FOR_POSTPROCESSING, "regressors_file"])
    denoise = step(Denoise(**dict(settings.denoise)), "denoise")

    link(wf, inputnode, denoise, *_SHARED_INPUTS, in_file="bold_file")
    link(wf, inputnode, outputnode, "mask_file")
    link(wf, denoise, outputnode, "unfiltered_file", "regressors_file", denoised_file="out_file")
    return wf
