"""The stages of a task run, which read its series before any denoising."""

from nipype import Workflow

from brant_nipype import interfaces as steps
from brant_nipype.settings import Settings
from brant_nipype.workflows.wiring import connect, identity_node, node_maker


def init_first_level_wf(settings: Settings, *, name: str, n_procs: int = 1) -> Workflow:
    """Fit the task model to a preprocessed run."""
    wf, fields = Workflow(name), ("mask_file", "motion_file", "events_file")
    node = node_maker(settings, n_procs)(
        steps.FirstLevel(**dict(settings.first_level)), "first_level"
    )
    connect(
        wf,
        identity_node("inputnode", ["bold_file", *fields]),
        node,
        *fields,
        ("bold_file", "in_file"),
    )
    outputs = identity_node("outputnode", ["first_level_maps", "stat_files", "design_file"])
    connect(wf, node, outputs, "stat_files", "design_file", ("maps", "first_level_maps"))
    return wf


def init_series_smoothing_wf(
    settings: Settings, on_surface: bool = False, *, name: str, n_procs: int = 1
) -> Workflow:
    """Smooth a preprocessed run. On a surface, its mask gives the meshes and the medial wall."""
    wf = Workflow(name)
    node = node_maker(settings, n_procs)(steps.Smooth(**dict(settings.smooth)), "smooth_series")
    inputnode = identity_node("inputnode", ["bold_file", "mask_file"])
    connect(wf, inputnode, node, ("bold_file", "in_files"), *["mask_file"] * on_surface)
    connect(
        wf, node, identity_node("outputnode", ["smoothed_files"]), ("out_files", "smoothed_files")
    )
    return wf
