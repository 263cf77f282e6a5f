"""From a raw T1w image and run to a series in standard space."""

from nipype import Workflow

from brant_nipype.datasets.surfaces import files_for_space
from brant_nipype.errors import InputError
from brant_nipype.io.surface_templates import is_surface_space
from brant_nipype.settings import Settings
from brant_nipype.settings.arguments import SettingsLike, as_settings, checks_arguments
from brant_nipype.workflows.anatomy import ANATOMY_FOR_BOLD, ANATOMY_OUTPUTS, init_anatomy_wf
from brant_nipype.workflows.bold import BOLD_OUTPUTS, FIELDMAP_INPUTS, init_bold_wf, surface_inputs
from brant_nipype.workflows.pipeline import OnSurface, RunPipeline, study_template
from brant_nipype.workflows.wiring import connect, connected_outputs, identity_node

_INTERNAL = ("prior_warp_file", "confounds_file", "distorted_file", "undistorted_file")


@checks_arguments
def init_preprocessing_wf(
    settings: SettingsLike | None = None,
    *,
    name: str = "preprocessing",
    n_procs: int = 1,
    fieldmap: bool = False,
    pepolar: bool = False,
    multi_echo: bool = False,
) -> Workflow:
    """Preprocess one T1w image and one run. No node takes more than `n_procs` threads.

    inputnode: `bold_file`; `t1w_file`, unless the settings skip "anatomy"; optionally `metadata`
    to lay over the run's sidecar. With `fieldmap`, also `fieldmap_files`, `magnitude_file` and
    optionally `fieldmap_metadata`. With `pepolar`, `epi_files` for PEPOLAR instead. With
    `multi_echo`, `bold_file` is the first echo, and `echo_files` are the others. If `space` under
    `[input]` is a surface, `bold_file` is a CIFTI series, which is only trimmed and masked.

    outputnode: for denoising, `bold_file`, `mask_file`, `motion_file`, `wm_mask` and `csf_mask`;
    also `mean_file`, `coregistration_file`, `t1w_file`, `t1w_mask_file`, `gm_file`, `wm_file`,
    `csf_file`, `standard_t1w_file`, `warp_file`, `inverse_warp_file`, `fieldmap_file`,
    `distortion_file` and `t2star_file`. Those of a step that is skipped stay undefined.
    """
    wf, settings = Workflow(name), as_settings(settings) or Settings()
    if fieldmap and pepolar:
        raise InputError("A run is corrected with one field. Set fieldmap or pepolar, not both.")
    of_run = ["bold_file", "metadata", *FIELDMAP_INPUTS, "epi_files", "echo_files"]
    inputnode = identity_node("inputnode", ["t1w_file", *of_run])
    public = [field for field in (*ANATOMY_OUTPUTS, *BOLD_OUTPUTS) if field not in _INTERNAL]
    outputnode, space = identity_node("outputnode", public), settings.input.space or ""
    pipeline = RunPipeline(
        settings,
        study_template(settings),
        has_t1w="anatomy" not in settings.skip and not space,
        has_fieldmap=fieldmap and "fieldmap" not in settings.skip,
        has_pepolar=pepolar and "fieldmap" not in settings.skip,
        has_echoes=multi_echo,
        input_space=space,
        surface=OnSurface() if is_surface_space(space) else None,
    )
    parts = [bold := init_bold_wf(pipeline, n_procs=n_procs)]
    connect(wf, inputnode, bold, *of_run)
    if pipeline.surface:
        files = files_for_space(space, settings)
        bold.get_node("inputnode").inputs.trait_set(**surface_inputs(files))
    if pipeline.has_t1w:
        parts.append(anatomy := init_anatomy_wf(pipeline, n_procs=n_procs))
        connect(wf, inputnode, anatomy, "t1w_file")
        connect(
            wf, anatomy, bold, *(f for f in connected_outputs(anatomy) if f in ANATOMY_FOR_BOLD)
        )
    for part in parts:
        connect(wf, part, outputnode, *(f for f in connected_outputs(part) if f in public))
    return wf
