"""One run's preprocessing, given the results of the anatomy workflow if it has a T1w image."""

from typing import Any

from nipype import Node, Workflow

from brant_nipype import interfaces as steps
from brant_nipype.datasets.scans import SurfaceFiles
from brant_nipype.interfaces.preprocess.distortion import CheckDistortion
from brant_nipype.interfaces.preprocess.surfaces import SurfaceMask, TissueSignals
from brant_nipype.settings.preprocessing import DropVolumesSettings
from brant_nipype.workflows.anatomy import ANATOMY_FOR_BOLD, FIT_OUTPUTS
from brant_nipype.workflows.pipeline import RunPipeline
from brant_nipype.workflows.wiring import connect, identity_node, node_maker, template_inputs

FIELDMAP_INPUTS = ("fieldmap_files", "magnitude_file", "fieldmap_metadata")
PEPOLAR_INPUTS = ("epi_files", "epi_directions", "epi_readout_times")
ECHO_INPUTS = ("echo_files", "echo_times")
MESH_INPUTS = (
    *("native_mesh_files", "mni_mesh_files", "fsaverage_files", "cortex_files", "is_fsaverage"),
)
BOLD_OUTPUTS = (
    *("bold_file", "mask_file", "motion_file", "wm_mask", "csf_mask", "confounds_file"),
    *("mean_file", "coregistration_file", "fieldmap_file", "distortion_file"),
    *("t2star_file", "distorted_file", "undistorted_file"),
)
_INPUTS = (
    *("bold_file", "metadata", "mask_file", "motion_file", "confounds_file"),
    *(*FIELDMAP_INPUTS, *PEPOLAR_INPUTS, *ECHO_INPUTS, *MESH_INPUTS, "wm_signal", "csf_signal"),
)

Port = tuple[Node, str]


class _BoldBuilder:
    """Adds each step of preprocessing to a workflow, if the run needs it."""

    def __init__(self, pipeline: RunPipeline, name: str, n_procs: int) -> None:
        self.pipeline, self.settings, self.wf = pipeline, pipeline.settings, Workflow(name)
        self.step = node_maker(pipeline.settings, n_procs)
        self.inputnode = identity_node("inputnode", [*_INPUTS, *ANATOMY_FOR_BOLD])
        self.outputnode = identity_node("outputnode", [*BOLD_OUTPUTS, *FIT_OUTPUTS])

    def feed(self, target: Node, **sources: Port | None) -> None:
        for field, source in sources.items():
            if source:
                connect(self.wf, source[0], target, (source[1], field))

    def drop_volumes(self) -> Node:
        chosen = self.settings.drop_volumes
        options = (
            chosen if self.pipeline.is_enabled("drop_volumes") else DropVolumesSettings(n_volumes=0)
        )
        drop = self.step(steps.DropVolumes(**dict(options)), "drop_volumes")
        surface = self.pipeline.surface
        if self.pipeline.in_parts or (surface and surface.in_hemispheres):
            if surface:
                merge = self.step(steps.JoinHemispheres(), "join_hemispheres")
            else:
                merge = self.step(steps.MergeVolumes(), "merge_volumes")
            connect(self.wf, self.inputnode, merge, "metadata", ("bold_file", "in_files"))
            connect(self.wf, merge, drop, ("out_file", "in_file"))
        else:
            connect(self.wf, self.inputnode, drop, "metadata", ("bold_file", "in_file"))
        if self.pipeline.has_echoes:
            connect(self.wf, self.inputnode, drop, "echo_files")
        confounds: Port = self.inputnode, "confounds_file"
        if surface and surface.has_signal_files:
            confounds = self.step(TissueSignals(), "tissue_signals"), "out_file"
            signals = ("wm_signal", "wm_file"), ("csf_signal", "csf_file")
            connect(self.wf, self.inputnode, confounds[0], *signals)
        if self.pipeline.given_motion:
            self.feed(drop, motion_file=(self.inputnode, "motion_file"), confounds_file=confounds)
            connect(self.wf, drop, self.outputnode, "motion_file")
        if self.pipeline.given_confounds:
            connect(self.wf, drop, self.outputnode, "confounds_file")
        return drop

    def combine_echoes(self, drop: Node, motion: Port | None) -> Node:
        combine = self.step(steps.CombineEchoes(), "combine_echoes")
        self.feed(combine, in_files=(drop, "echo_files"), motion_file=motion)
        connect(self.wf, self.inputnode, combine, "echo_times")
        return combine

    def estimate_field(self) -> tuple[Port, Port]:
        """Return the field in Hz, and the undistorted image that places it."""
        if self.pipeline.has_pepolar:
            pepolar = self.step(steps.PEPOLAR(), "pepolar")
            ports = zip(PEPOLAR_INPUTS, ("in_files", "directions", "readout_times"), strict=True)
            connect(self.wf, self.inputnode, pepolar, *ports)
            return (pepolar, "fieldmap_file"), (pepolar, "magnitude_file")
        prepare = self.step(steps.PrepareFieldMap(), "prepare_fieldmap")
        files = ("fieldmap_files", "in_files"), ("fieldmap_metadata", "metadata")
        connect(self.wf, self.inputnode, prepare, "magnitude_file", *files)
        return (prepare, "out_file"), (self.inputnode, "magnitude_file")

    def unwarp(self, mean: Port) -> Node:
        unwarp, (field, magnitude) = self.step(steps.Unwarp(), "unwarp"), self.estimate_field()
        self.feed(unwarp, in_file=mean, fieldmap_file=field, magnitude_file=magnitude)
        self.feed(self.outputnode, fieldmap_file=field, undistorted_file=(unwarp, "out_file"))
        connect(self.wf, unwarp, self.outputnode, "distortion_file")
        return unwarp

    def check_distortion(self, before: Port, unwarp: Node, affine: Port | None) -> None:
        if self.pipeline.has_t1w and not self.pipeline.is_animal:
            check = self.step(CheckDistortion(), "check_distortion")
            self.feed(check, in_file=before, affine_file=affine)
            connect(self.wf, unwarp, check, "distortion_file")
            connect(self.wf, self.inputnode, check, "t1w_file", ("t1w_mask_file", "mask_file"))
            before = check, "out_file"
        self.feed(self.outputnode, distorted_file=before)

    def coregister(self, mean: Port) -> Port:
        node = self.step(
            steps.Coregister(**dict(self.settings.coregister), scale=self.pipeline.template.scale),
            "coregister",
        )
        self.feed(node, in_file=mean)
        connect(self.wf, self.inputnode, node, "t1w_file", ("t1w_mask_file", "mask_file"))
        connect(self.wf, node, self.outputnode, ("affine_file", "coregistration_file"))
        return node, "affine_file"

    def register(self, mean: Port) -> tuple[Port, Port]:
        """Return the warp to the outputs' template, and the inverse warp of the built-in one."""
        template = template_inputs(self.pipeline.template) if self.pipeline.normalizes else {}
        if self.pipeline.has_t1w:
            prior = (
                "prior_warp_file"
                if template and not self.pipeline.is_animal
                else "inverse_warp_file"
            )
            return (self.inputnode, "warp_file"), (self.inputnode, prior)
        options = {"contrast": "bold", **dict(self.settings.normalize)}
        if self.pipeline.is_animal:
            options, template = options | template, {}
        built_in = chosen = self.step(steps.Normalize(**options), "normalize")
        self.feed(built_in, in_file=mean)
        if template:
            chosen = self.step(steps.Normalize(**options, **template), "normalize_to_space")
            self.feed(chosen, in_file=mean)
            connect(self.wf, built_in, self.outputnode, ("inverse_warp_file", "prior_warp_file"))
        connect(self.wf, chosen, self.outputnode, "warp_file", "inverse_warp_file")
        return (chosen, "warp_file"), (built_in, "inverse_warp_file")

    def tissue_masks(self, masked: Node, **transforms: Port | None) -> None:
        if self.pipeline.is_animal:
            return
        masks = self.step(steps.TissueMasks(), "tissue_masks")
        self.feed(masks, mask_file=(masked, "mask_file"), **transforms)
        if self.pipeline.has_t1w and self.pipeline.is_enabled("segment"):
            connect(self.wf, self.inputnode, masks, "wm_file", "csf_file")
        connect(self.wf, masks, self.outputnode, "wm_mask", "csf_mask")

    def from_standard_space(self, drop: Node) -> None:
        pipeline = self.pipeline
        if pipeline.has_echoes:
            drop = self.combine_echoes(drop, None)
            connect(self.wf, drop, self.outputnode, "t2star_file")
        masked = self.step(steps.BrainMask(mni=pipeline.is_mni), "brain_mask")
        connect(self.wf, drop, masked, ("out_file", "in_file"))
        connect(self.wf, self.inputnode, masked, "mask_file")
        connect(self.wf, drop, self.outputnode, ("out_file", "bold_file"))
        connect(self.wf, masked, self.outputnode, "mask_file", "mean_file")
        if pipeline.is_mni and (pipeline.needs_tissue_masks or len(pipeline.tissue_columns) < 2):
            self.tissue_masks(masked)
        elif pipeline.needs_tissue_masks:
            self.tissue_masks(masked, inverse_warp_file=self.register((masked, "mean_file"))[1])

    def from_surface(self, drop: Node) -> None:
        masked = self.step(SurfaceMask(), "surface_mask")
        connect(self.wf, drop, masked, ("out_file", "in_file"))
        connect(self.wf, self.inputnode, masked, *MESH_INPUTS)
        connect(self.wf, drop, self.outputnode, ("out_file", "bold_file"))
        connect(self.wf, masked, self.outputnode, "mask_file", "mean_file")

    def from_scanner(self, drop: Node) -> None:
        pipeline, settings = self.pipeline, self.settings
        series, mean = (drop, "out_file"), (drop, "mean_file")
        template = template_inputs(pipeline.template) if pipeline.normalizes else {}
        resample = self.step(
            steps.ResampleBOLD(**dict(settings.resample), **template), "resample_bold"
        )
        motion = None
        if pipeline.realigns:
            # Motion is measured before slice timing, which would spread a jerk over several
            # frames and understate it. It is applied after.
            realign = self.step(
                steps.Realign(**dict(settings.realign), scale=pipeline.template.scale), "realign"
            )
            self.feed(realign, in_file=series)
            connect(self.wf, realign, resample, "motion_file")
            connect(self.wf, realign, self.outputnode, "motion_file")
            mean, motion = (realign, "mean_file"), (realign, "motion_file")
        if pipeline.has_echoes:  # The first echo, which has the most signal, gave the motion.
            combine = self.combine_echoes(drop, motion)
            connect(self.wf, combine, resample, "t2star_file")
            connect(self.wf, resample, self.outputnode, "t2star_file")
            series, mean = (combine, "out_file"), (combine, "mean_file")
        if pipeline.is_enabled("slice_timing"):
            timing = self.step(steps.SliceTiming(**dict(settings.slice_timing)), "slice_timing")
            self.feed(timing, in_file=series)
            series = timing, "out_file"
        distorted, unwarp = mean, None
        if pipeline.has_fieldmap or pipeline.has_pepolar:
            unwarp = self.unwarp(mean)
            connect(self.wf, unwarp, resample, "distortion_file")
            mean = unwarp, "out_file"
        affine = (
            self.coregister(mean)
            if pipeline.has_t1w and pipeline.is_enabled("coregister")
            else None
        )
        if unwarp:
            self.check_distortion(distorted, unwarp, affine)
        self.feed(resample, in_file=series, affine_file=affine)
        connect(
            self.wf, resample, self.outputnode, "mask_file", "mean_file", ("out_file", "bold_file")
        )

        if pipeline.normalizes:
            warp, prior = self.register(mean)
            self.feed(resample, warp_file=warp)
            self.tissue_masks(
                resample, warp_file=warp, inverse_warp_file=prior if template else None
            )
        elif pipeline.has_t1w or pipeline.needs_tissue_masks:
            _, prior = self.register(mean)
            self.feed(resample, inverse_warp_file=prior if pipeline.has_t1w else None)
            self.tissue_masks(resample, affine_file=affine, inverse_warp_file=prior)


def surface_inputs(surface: SurfaceFiles) -> dict[str, Any]:
    """Return the inputnode's values for what belongs to a run on a surface."""
    lists = {
        "native_mesh_files": surface.native_meshes,
        "mni_mesh_files": surface.mni_meshes,
        "fsaverage_files": surface.fsaverage_meshes,
        "cortex_files": surface.cortex_masks,
    }
    inputs: dict[str, Any] = {key: list(map(str, paths)) for key, paths in lists.items() if paths}
    inputs |= dict(zip(("wm_signal", "csf_signal"), map(str, surface.signals), strict=False))
    return inputs | {"is_fsaverage": surface.fsaverage_meshes is not None}


def init_bold_wf(pipeline: RunPipeline, *, name: str = "bold", n_procs: int = 1) -> Workflow:
    """Preprocess one run, from the scanner's space, a standard one or a surface."""
    builder = _BoldBuilder(pipeline, name, n_procs)
    if pipeline.surface:
        builder.from_surface(builder.drop_volumes())
    elif pipeline.input_space:
        builder.from_standard_space(builder.drop_volumes())
    else:
        builder.from_scanner(builder.drop_volumes())
    return builder.wf
