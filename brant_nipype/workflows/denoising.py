"""From a preprocessed series to a denoised one."""

from nipype import Workflow

from brant_nipype.interfaces import Denoise
from brant_nipype.settings import Settings
from brant_nipype.settings.arguments import SettingsLike, as_settings, checks_arguments
from brant_nipype.workflows.wiring import connect, identity_node, node_maker

FOR_POSTPROCESSING = ("denoised_file", "unfiltered_file", "mask_file", "mean_file", "events_file")
ICA_OUTPUTS = ("components_file", "features_file")
_SHARED_INPUTS = (
    *("mask_file", "motion_file", "wm_mask", "csf_mask", "global_mask"),
    *("confounds_file", "own_confounds_file", "events_file", "tr"),
)
_RESULTS = ("denoised_file", "unfiltered_file", "mean_file", "regressors_file", *ICA_OUTPUTS)


@checks_arguments
def init_denoising_wf(
    settings: SettingsLike | None = None, *, name: str = "denoising", n_procs: int = 1
) -> Workflow:
    """Denoise one run. No node takes more than `n_procs` threads.

    inputnode: `bold_file`, `mask_file`, and what the model needs of `motion_file`, `wm_mask`,
    `csf_mask`, `global_mask`, `confounds_file`, `own_confounds_file` and `events_file`; `tr` if
    neither sidecar nor header has it.

    outputnode: for postprocessing, `denoised_file`, `unfiltered_file`, `mask_file`, `mean_file` and
    `events_file`; also `regressors_file`, `components_file` and `features_file`. With several
    strategies these are the first one's, and each has its own, such as `denoised_file_36P`.
    """
    settings = as_settings(settings) or Settings()
    wf, step, denoisings = Workflow(name), node_maker(settings, n_procs), settings.denoisings
    inputnode = identity_node("inputnode", ["bold_file", *_SHARED_INPUTS])
    by_strategy = [f"{field}_{label}" for label in denoisings if label for field in _RESULTS]
    outputnode = identity_node("outputnode", ["mask_file", "events_file", *_RESULTS, *by_strategy])
    connect(wf, inputnode, outputnode, "mask_file", "events_file")

    for index, (label, options) in enumerate(denoisings.items()):
        ending = f"_{label}" if label else ""
        denoise = step(
            Denoise(**dict(options), head_radius=settings.species.radius), f"denoise{ending}"
        )
        connect(wf, inputnode, denoise, *_SHARED_INPUTS, ("bold_file", "in_file"))
        made = [f for f in _RESULTS if f not in ICA_OUTPUTS or options.resolved().ica != "none"]
        for suffix in dict.fromkeys([ending] if index else [ending, ""]):
            pairs = (("out_file" if f == "denoised_file" else f, f + suffix) for f in made)
            connect(wf, denoise, outputnode, *pairs)
    return wf
