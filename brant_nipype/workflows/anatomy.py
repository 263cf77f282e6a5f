"""The T1w image's workflows: the steps that a subject's runs share, and morphometry."""

from nipype import Workflow

from brant_nipype import interfaces as steps
from brant_nipype.interfaces.preprocess.anatomy import CropHead
from brant_nipype.workflows.pipeline import RunPipeline
from brant_nipype.workflows.wiring import connect, identity_node, node_maker, template_inputs

# `prior_warp_file` is the inverse warp of the built-in template, when the outputs have another.
FIT_OUTPUTS = ("warp_file", "inverse_warp_file", "prior_warp_file")
ANATOMY_FOR_BOLD = ("t1w_file", "t1w_mask_file", "wm_file", "csf_file", *FIT_OUTPUTS)
ANATOMY_OUTPUTS = (*ANATOMY_FOR_BOLD, "gm_file", "standard_t1w_file")
FOR_MORPHOMETRY = ("gm_file", "wm_file", "csf_file", "warp_file")


def init_anatomy_wf(pipeline: RunPipeline, *, name: str = "anatomy", n_procs: int = 1) -> Workflow:
    """Correct, extract, normalise and segment a T1w image."""
    settings = pipeline.settings
    wf, step = Workflow(name), node_maker(settings, n_procs)
    inputnode, outputnode = (
        identity_node("inputnode", ["t1w_file"]),
        identity_node("outputnode", ANATOMY_OUTPUTS),
    )
    template, scale = template_inputs(pipeline.template), pipeline.template.scale
    first = (
        template if pipeline.is_animal else {}
    )  # A human head is fitted to the built-in one too.
    if pipeline.is_enabled("bias_correct"):
        head = step(steps.BiasCorrect(scale=scale), "bias_correct_head")
    else:
        head = step(CropHead(scale=scale), "crop_head")
    stripped = not pipeline.is_enabled("brain_extract")
    extract = step(
        steps.BrainExtract(stripped=stripped, **dict(settings.brain_extract), **first),
        "brain_extract",
    )
    connect(wf, inputnode, head, ("t1w_file", "in_file"))
    connect(wf, head, extract, ("out_file", "in_file"))

    t1w = head
    if pipeline.is_enabled("bias_correct"):
        # Fitted again in the brain alone, the field no longer follows the scalp.
        t1w = step(steps.BiasCorrect(scale=scale), "bias_correct_brain")
        connect(wf, head, t1w, ("out_file", "in_file"))
        connect(wf, extract, t1w, "mask_file")
    connect(wf, t1w, outputnode, ("out_file", "t1w_file"))
    connect(wf, extract, outputnode, ("mask_file", "t1w_mask_file"))

    built_in = chosen = step(steps.Normalize(**dict(settings.normalize), **first), "normalize")
    connect(wf, t1w, built_in, ("out_file", "in_file"))
    connect(wf, extract, built_in, "affine_file")
    if template and not first:
        chosen = step(steps.Normalize(**dict(settings.normalize), **template), "normalize_to_space")
        connect(wf, t1w, chosen, ("out_file", "in_file"))
        connect(wf, built_in, outputnode, ("inverse_warp_file", "prior_warp_file"))
    connect(
        wf, chosen, outputnode, "warp_file", "inverse_warp_file", ("out_file", "standard_t1w_file")
    )

    if pipeline.is_enabled("segment"):
        segment = step(steps.Segment(**dict(settings.segment)), "segment")
        connect(wf, t1w, segment, ("out_file", "in_file"))
        connect(wf, extract, segment, "mask_file")
        connect(wf, built_in, segment, "inverse_warp_file")
        connect(wf, segment, outputnode, "gm_file", "wm_file", "csf_file")
    return wf


def init_morphometry_wf(pipeline: RunPipeline, *, name: str, n_procs: int = 1) -> Workflow:
    """Map the grey matter of a T1w image that has been segmented and normalised."""
    wf, fields = Workflow(name), ("maps", "mask_file", "volumes_file")
    options = dict(pipeline.settings.morphometry) | template_inputs(pipeline.template)
    node = node_maker(pipeline.settings, n_procs)(steps.Morphometry(**options), "morphometry")
    connect(wf, identity_node("inputnode", FOR_MORPHOMETRY), node, *FOR_MORPHOMETRY)
    connect(wf, node, identity_node("outputnode", fields), *fields)
    return wf
