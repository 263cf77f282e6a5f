"""A preprocessed run's quality measures, and the mask of its other measures."""

from nipype import Workflow

from brant_nipype import interfaces as steps
from brant_nipype.interfaces.preprocess.masks import LimitMask
from brant_nipype.settings import Settings
from brant_nipype.workflows.wiring import connect, identity_node, node_maker

FOR_QUALITY = ("bold_file", "mask_file", "mean_file", "motion_file")


def init_quality_wf(
    settings: Settings, on_surface: bool = False, *, name: str = "quality", n_procs: int = 1
) -> Workflow:
    """Measure a preprocessed run's motion, tSNR and coverage. On a surface, its mask has that."""
    wf, step = Workflow(name), node_maker(settings, n_procs)
    inputnode = identity_node("inputnode", FOR_QUALITY)
    outputnode = identity_node(
        "outputnode", ["framewise_file", "tsnr_file", "tsnr_mask", "coverage_mask"]
    )
    interface = steps.HeadMotion(
        head_radius=settings.species.radius, **dict(settings.motion_filter)
    )
    motion = step(interface, "head_motion")
    tsnr = step(steps.TSNR(**dict(settings.tsnr)), "tsnr")

    connect(wf, inputnode, motion, "motion_file", "mask_file", ("bold_file", "in_file"))
    connect(wf, inputnode, tsnr, "mask_file", ("bold_file", "in_file"))
    connect(wf, motion, outputnode, ("out_file", "framewise_file"))
    connect(wf, tsnr, outputnode, "tsnr_file", ("mask_file", "tsnr_mask"))
    if not on_surface:
        coverage = step(steps.CoverageMask(), "coverage_mask")
        connect(wf, inputnode, coverage, ("mean_file", "in_file"))
        connect(wf, coverage, outputnode, ("mask_file", "coverage_mask"))
    return wf


def init_masking_wf(settings: Settings, *, name: str = "masking", n_procs: int = 1) -> Workflow:
    """Limit a run's brain mask to the user's mask."""
    wf, interface = Workflow(name), LimitMask(threshold=settings.run_files.mask_threshold)
    limit = node_maker(settings, n_procs)(interface, "limit_mask")
    connect(
        wf,
        identity_node("inputnode", ["mask_file", "limit_file"]),
        limit,
        "limit_file",
        ("mask_file", "in_file"),
    )
    connect(
        wf, limit, identity_node("outputnode", ["analysis_mask"]), ("out_file", "analysis_mask")
    )
    return wf
