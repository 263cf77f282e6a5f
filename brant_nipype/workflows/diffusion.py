"""The workflows of a diffusion scan: correction, tensors, tracking and matrices."""

from functools import partial

from nipype import Node, Workflow

from brant_nipype import interfaces as steps
from brant_nipype.settings import Settings
from brant_nipype.settings.modalities import StructuralMatrixSettings, TrackSettings
from brant_nipype.settings.regions import Atlas
from brant_nipype.workflows import names
from brant_nipype.workflows.connectivity import feed_atlas, mni_inputs
from brant_nipype.workflows.pipeline import RunPipeline
from brant_nipype.workflows.stages import ANATOMY, DIFFUSION, StageSpec
from brant_nipype.workflows.wiring import connect, identity_node, node_maker, template_inputs

GRADIENTS = ("bval_file", "bvec_file")
_SERIES = ("dwi_file", *GRADIENTS, "dwi_mask")
_FITS = ("warp_file", "inverse_warp_file", "coregistration_file")
_TENSOR = ("maps", "peaks_file", "color_fa_file", "tensor_file", "png_file")


def _to_space(pipeline: RunPipeline, name: str, n_procs: int) -> Node:
    options = {"voxel_size": pipeline.settings.diffusion.voxel_size, "interpolation": "linear"}
    interface = steps.WarpImages(**options, **template_inputs(pipeline.template))
    return node_maker(pipeline.settings, n_procs)(interface, name)


def init_correction_wf(pipeline: RunPipeline, *, name: str, n_procs: int = 1) -> Workflow:
    """Correct a diffusion series for motion and eddy currents, and register its b0 image."""
    settings, wf = pipeline.settings, Workflow(name)
    step = node_maker(settings, n_procs)
    inputnode = identity_node(
        "inputnode", ["in_file", *GRADIENTS, "t1w_file", "t1w_mask_file", "warp_file"]
    )
    outputnode = identity_node(
        "outputnode", [*_SERIES, *_FITS, "eddy_file", "mean_file", "mask_file"]
    )
    eddy = step(steps.EddyCorrect(align=settings.diffusion.eddy_correct), "eddy_correct")
    connect(wf, inputnode, eddy, "in_file", *GRADIENTS)
    connect(
        wf,
        eddy,
        outputnode,
        *GRADIENTS,
        ("out_file", "dwi_file"),
        ("mask_file", "dwi_mask"),
        ("motion_file", "eddy_file"),
    )
    if not pipeline.normalizes:
        return wf
    warped = _to_space(pipeline, "warp_b0", n_procs)
    connect(wf, eddy, warped, "mask_file", ("mean_file", "in_files"))
    connect(wf, warped, outputnode, "mask_file", ("out_file", "mean_file"))
    if not pipeline.has_t1w:
        options = dict(settings.normalize) | template_inputs(pipeline.template)
        fit = step(steps.Normalize(contrast="bold", **options), "normalize")
        connect(wf, eddy, fit, ("mean_file", "in_file"))
        connect(wf, fit, outputnode, "warp_file", "inverse_warp_file")
    connect(wf, inputnode if pipeline.has_t1w else fit, warped, "warp_file")
    if pipeline.has_t1w and pipeline.is_enabled("coregister"):
        rigid = step(
            steps.Coregister(**dict(settings.coregister), scale=pipeline.template.scale),
            "coregister",
        )
        connect(wf, eddy, rigid, ("mean_file", "in_file"))
        connect(wf, inputnode, rigid, "t1w_file", ("t1w_mask_file", "mask_file"))
        connect(wf, rigid, warped, "affine_file")
        connect(wf, rigid, outputnode, ("affine_file", "coregistration_file"))
    return wf


def init_tensor_wf(pipeline: RunPipeline, *, name: str, n_procs: int = 1) -> Workflow:
    """Fit tensors, and warp their maps to standard space."""
    wf, inputnode = Workflow(name), identity_node("inputnode", [*_SERIES, *_FITS])
    outputnode = identity_node("outputnode", [*_TENSOR, "fa_file", "standard_maps"])
    node = node_maker(pipeline.settings, n_procs)(steps.FitTensor(), "fit_tensor")
    connect(wf, inputnode, node, *GRADIENTS, ("dwi_file", "in_file"), ("dwi_mask", "mask_file"))
    connect(wf, node, outputnode, *_TENSOR, "fa_file")
    if pipeline.normalizes:
        warped = _to_space(pipeline, "warp_maps", n_procs)
        connect(wf, node, warped, ("maps", "in_files"))
        connect(
            wf,
            inputnode,
            warped,
            "warp_file",
            ("coregistration_file", "affine_file"),
            ("dwi_mask", "mask_file"),
        )
        connect(wf, warped, outputnode, ("out_files", "standard_maps"))
    return wf


def init_tracking_wf(settings: Settings, *, name: str, n_procs: int = 1) -> Workflow:
    """Track streamlines, from the tensors or from a model of crossing fibres."""
    wf, step, options = Workflow(name), node_maker(settings, n_procs), settings.diffusion
    source = inputnode = identity_node("inputnode", [*_SERIES, "peaks_file", "fa_file"])
    outputnode = identity_node("outputnode", ["tracts_file", "harmonics_file", "peaks_file"])
    if options.tracking != "tensor":
        source = step(steps.FitODF(model=options.tracking, order=options.order), "fit_odf")
        connect(
            wf, inputnode, source, *GRADIENTS, ("dwi_file", "in_file"), ("dwi_mask", "mask_file")
        )
        connect(wf, source, outputnode, "harmonics_file", "peaks_file")
    node = step(steps.Track(**options.part(TrackSettings)), "track")
    connect(wf, source, node, ("peaks_file", "in_file"))
    connect(wf, inputnode, node, "fa_file")
    connect(wf, node, outputnode, ("out_file", "tracts_file"))
    return wf


def init_structural_matrix_wf(
    settings: Settings, atlas: Atlas, space: str | None = None, *, name: str, n_procs: int = 1
) -> Workflow:
    """Count the streamlines between the regions of an atlas."""
    wf, step = Workflow(name), node_maker(settings, n_procs)
    inputnode = identity_node("inputnode", ["tracts_file", "reference_file", *_FITS])
    options = settings.diffusion.part(StructuralMatrixSettings)
    node = step(
        steps.StructuralMatrix(**options, **mni_inputs(settings, space)), "structural_matrix"
    )
    connect(
        wf,
        inputnode,
        node,
        "inverse_warp_file",
        ("tracts_file", "in_file"),
        ("coregistration_file", "affine_file"),
    )
    feed_atlas(wf, step, atlas, [node], "rois", "reference_file")
    connect(wf, node, identity_node("outputnode", ["matrices"]), "matrices")
    return wf


def diffusion_specs(pipeline: RunPipeline, anatomy: StageSpec) -> dict[str, StageSpec]:
    """Return a diffusion scan's stages up to its streamlines, by name."""
    uses_t1w = pipeline.has_t1w and pipeline.normalizes
    of_t1w = anatomy.outputs_among(["t1w_file", "t1w_mask_file", "warp_file"])
    correction = StageSpec(
        DIFFUSION,
        partial(init_correction_wf, pipeline),
        names.diffusion_names(pipeline),
        {ANATOMY: of_t1w} if uses_t1w else {},
        GRADIENTS,
    )
    inputs_from = {DIFFUSION: correction.outputs_among([*_SERIES, *_FITS])}
    if uses_t1w:
        inputs_from[ANATOMY] = anatomy.outputs_among(["warp_file"])
    build = partial(init_tensor_wf, pipeline)
    tensor = StageSpec("tensor", build, names.tensor_names(pipeline), inputs_from)
    specs = {DIFFUSION: correction, "tensor": tensor}
    if (model := pipeline.settings.diffusion.tracking) != "none":
        inputs_from = {
            DIFFUSION: correction.outputs_among(_SERIES),
            "tensor": tensor.outputs_among(["peaks_file", "fa_file"]),
        }
        build = partial(init_tracking_wf, pipeline.settings)
        specs["tracking"] = StageSpec("tracking", build, names.tracking_names(model), inputs_from)
    return specs


def structural_matrix_spec(
    pipeline: RunPipeline, atlas: Atlas, correction: StageSpec, anatomy: StageSpec
) -> StageSpec:
    """Return the stage of one atlas's matrices. Drawn regions take the grid of the b0 image."""
    reference = "mean_file" if pipeline.normalizes else "dwi_mask"
    inputs_from = {
        "tracking": {"tracts_file": "tracts_file"},
        DIFFUSION: correction.outputs_among(_FITS) | {"reference_file": reference},
    }
    if pipeline.normalizes and pipeline.has_t1w:
        inputs_from[ANATOMY] = anatomy.outputs_among(["inverse_warp_file"])
    build = partial(init_structural_matrix_wf, pipeline.settings, atlas, pipeline.space)
    saved = names.structural_names(pipeline, atlas.name)
    return StageSpec("structural", build, saved, inputs_from, variant=(atlas.name,))
