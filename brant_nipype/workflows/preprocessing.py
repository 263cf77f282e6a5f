"""From a raw T1w image and run to a series in standard space."""

from nipype import Workflow

from brant_nipype import interfaces as steps
from brant_nipype.settings import Settings
from brant_nipype.workflows.wiring import link, node_maker, ports

ANATOMY_FOR_BOLD = ("t1w_file", "t1w_mask_file", "wm_file", "csf_file", "warp_file")
ANATOMY_OUTPUTS = (*ANATOMY_FOR_BOLD, "gm_file", "standard_t1w_file", "inverse_warp_file")
FOR_DENOISING = ("bold_file", "mask_file", "motion_file", "wm_mask", "csf_mask")
BOLD_OUTPUTS = (*FOR_DENOISING, "mean_file", "coregistration_file")


def init_anatomy_wf(settings: Settings, *, name: str = "anatomy", n_procs: int = 1) -> Workflow:
    """The T1w steps, which all of a subject's runs share."""
    wf, step = Workflow(name), node_maker(settings, n_procs)
    inputnode, outputnode = ports("inputnode", ["t1w_file"]), ports("outputnode", ANATOMY_OUTPUTS)
    head = step(steps.BiasCorrect(), "bias_correct_head")
    extract = step(steps.BrainExtract(), "brain_extract")
    # Fitted again in the brain alone, the field no longer follows the scalp.
    brain = step(steps.BiasCorrect(), "bias_correct_brain")
    normalize = step(steps.Normalize(), "normalize")
    segment = step(steps.Segment(), "segment")

    link(wf, inputnode, head, in_file="t1w_file")
    link(wf, head, extract, in_file="out_file")
    link(wf, head, brain, in_file="out_file")
    link(wf, extract, brain, "mask_file")
    link(wf, brain, normalize, in_file="out_file")
    link(wf, extract, normalize, "affine_file")
    link(wf, brain, segment, in_file="out_file")
    link(wf, extract, segment, "mask_file")
    link(wf, normalize, segment, "inverse_warp_file")
    link(wf, brain, outputnode, t1w_file="out_file")
    link(wf, extract, outputnode, t1w_mask_file="mask_file")
    link(wf, normalize, outputnode, "warp_file", "inverse_warp_file", standard_t1w_file="out_file")
    link(wf, segment, outputnode, "gm_file", "wm_file", "csf_file")
    return wf


def init_bold_wf(settings: Settings, *, name: str = "bold", n_procs: int = 1) -> Workflow:
    """One run's steps, given the results of `init_anatomy_wf`."""
    wf, step = Workflow(name), node_maker(settings, n_procs)
    inputnode = ports("inputnode", ["bold_file", "metadata", *ANATOMY_FOR_BOLD])
    outputnode = ports("outputnode", BOLD_OUTPUTS)
    drop = step(steps.DropVolumes(**dict(settings.drop_volumes)), "drop_volumes")
    timing = step(steps.SliceTiming(**dict(settings.slice_timing)), "slice_timing")
    realign = step(steps.Realign(), "realign")
    coregister = step(steps.Coregister(), "coregister")
    resample = step(steps.ResampleBOLD(), "resample_bold")
    masks = step(steps.TissueMasks(), "tissue_masks")

    link(wf, inputnode, drop, "metadata", in_file="bold_file")
    link(wf, drop, timing, in_file="out_file")
    # Motion is measured before slice timing, which would spread a jerk over several frames and
    # understate it. It is applied after.
    link(wf, drop, realign, in_file="out_file")
    link(wf, realign, coregister, in_file="mean_file")
    link(wf, inputnode, coregister, "t1w_file", mask_file="t1w_mask_file")
    link(wf, timing, resample, in_file="out_file")
    link(wf, realign, resample, "motion_file")
    link(wf, coregister, resample, "affine_file")
    link(wf, inputnode, resample, "warp_file")
    link(wf, inputnode, masks, "wm_file", "csf_file", "warp_file")
    link(wf, resample, masks, "mask_file")
    link(wf, realign, outputnode, "motion_file")
    link(wf, coregister, outputnode, coregistration_file="affine_file")
    link(wf, resample, outputnode, "mask_file", "mean_file", bold_file="out_file")
    link(wf, masks, outputnode, "wm_mask", "csf_mask")
    return wf


def init_preprocessing_wf(
    settings: Settings | None = None, *, name: str = "preprocessing", n_procs: int = 1
) -> Workflow:
    """Preprocess one T1w image and one run. No node takes more than `n_procs` threads.

    inputnode: `t1w_file`, `bold_file`, and optionally `metadata` to lay over the run's sidecar.

    outputnode: for denoising, `bold_file`, `mask_file`, `motion_file`, `wm_mask` and `csf_mask`;
    also `mean_file`, `coregistration_file`, `t1w_file`, `t1w_mask_file`, `gm_file`, `wm_file`,
    `csf_file`, `standard_t1w_file`, `warp_file` and `inverse_warp_file`.
    """
    wf = Workflow(name)
    inputnode = ports("inputnode", ["t1w_file", "bold_file", "metadata"])
    outputnode = ports("outputnode", [*ANATOMY_OUTPUTS, *BOLD_OUTPUTS])
    settings = settings or Settings()
    anatomy = init_anatomy_wf(settings, n_procs=n_procs)
    bold = init_bold_wf(settings, n_procs=n_procs)

    link(wf, inputnode, anatomy, "t1w_file")
    link(wf, inputnode, bold, "bold_file", "metadata")
    link(wf, anatomy, bold, *ANATOMY_FOR_BOLD)
    link(wf, anatomy, outputnode, *ANATOMY_OUTPUTS)
    link(wf, bold, outputnode, *BOLD_OUTPUTS)
    return wf
