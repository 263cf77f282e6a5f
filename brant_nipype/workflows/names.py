"""The BIDS name under which each output of a participant's stage is saved."""

from collections.abc import Mapping
from dataclasses import replace

from brant_nipype.io.spaces import space_entities
from brant_nipype.measures import DUAL_REGRESSION, MAIN_STEPS
from brant_nipype.settings.preprocessing import DEFAULT_SPACE
from brant_nipype.state.outputs import Entities, OutputName
from brant_nipype.workflows.pipeline import RunPipeline

Names = dict[str, OutputName]  # By the field of an outputnode.


def _name(suffix: str, **entities: str) -> OutputName:
    """Name a file by fixed entities. Those without a value are left out."""
    return OutputName(suffix, {key: value for key, value in entities.items() if value})


def _result(suffix: str, measure: str = "", strategy: str = "") -> OutputName:
    """Name files by the entities that their step gave them."""
    return OutputName(suffix, after_step={"desc": strategy} if strategy else {}, measure=measure)


def _transform(source: str, target: str, **more: str) -> OutputName:
    return OutputName("xfm", {"from": source, "to": target, "mode": "image", **more})


def _starting_with(entities: Entities, names: Mapping[str, OutputName]) -> Names:
    return {field: name.after(entities) for field, name in names.items()}


def _space(pipeline: RunPipeline) -> dict[str, str]:
    return space_entities(pipeline.space) if pipeline.space else {}


def _warp_names(space: str, image: str) -> Names:
    template = space.partition(":")[0]
    return {
        "warp_file": _transform(image, template),
        "inverse_warp_file": _transform(template, image),
        "prior_warp_file": _transform(DEFAULT_SPACE, image),
    }


def anatomy_names(pipeline: RunPipeline) -> Names:
    """Name the outputs of the T1w image's preprocessing."""
    t1w = _name("T1w", desc="preproc")
    return {
        "t1w_file": t1w,
        "t1w_mask_file": _name("mask", desc="brain"),
        "gm_file": _name("probseg", label="GM"),
        "wm_file": _name("probseg", label="WM"),
        "csf_file": _name("probseg", label="CSF"),
        "standard_t1w_file": t1w.after(space_entities(pipeline.fitted_space)),
        **_warp_names(pipeline.fitted_space, "T1w"),
    }


def run_names(pipeline: RunPipeline) -> Names:
    """Name the outputs of a run's preprocessing, quality control and masking."""
    spatial = {
        "bold_file": _name("bold", desc="preproc"),
        "mean_file": _name("boldref"),
        "mask_file": _name("mask", desc="brain"),
        "t2star_file": _name("T2starmap"),
        "wm_mask": _name("mask", label="WM"),
        "csf_mask": _name("mask", label="CSF"),
        "tsnr_file": _name("boldmap", stat="tsnr"),
        "tsnr_mask": _name("mask", desc="tsnr"),
        "coverage_mask": _name("mask", desc="coverage"),
        "analysis_mask": _name("mask", desc="analysis"),
    }
    return _starting_with(_space(pipeline), spatial) | {
        "motion_file": _name("timeseries", desc="motion"),
        "confounds_file": _name("timeseries", desc="source"),
        "framewise_file": _name("timeseries", desc="quality"),
        "coregistration_file": _transform("boldref", "T1w"),
        "fieldmap_file": _name("fieldmap", desc="preproc"),
        "distortion_file": _transform("orig", "boldref", desc="sdc"),
        "distorted_file": _name("epiref", desc="distorted"),
        "undistorted_file": _name("epiref", desc="undistorted"),
        **_warp_names(pipeline.fitted_space, "boldref"),
    }


def denoising_names(pipeline: RunPipeline, strategy: str) -> Names:
    """Name the outputs of denoising. `strategy` is empty unless there are several."""
    desc = strategy or "denoised"
    return {
        "denoised_file": _name("bold", desc=desc).after(_space(pipeline)),
        "regressors_file": _name("timeseries", desc=strategy or "confounds"),
        "components_file": _name("components", desc=desc).after(_space(pipeline)),
        "features_file": _name("metrics", desc=desc),
    }


def task_names(pipeline: RunPipeline) -> Names:
    """Name the outputs of the task model, and the smoothed series."""
    spatial = {
        "first_level_maps": _result("boldmap", "FirstLevel"),
        "first_level_smoothed": _result("boldmap", "FirstLevel"),
        "stat_files": _result(
            "boldmap"
        ),  # The effect goes to the group, and its statistics do not.
        "smoothed_files": _name("bold", desc="smoothed"),
    }
    design = _name("timeseries", desc="design")
    return _starting_with(_space(pipeline), spatial) | {"design_file": design}


def connectivity_names(step: str, signal: str = "mean", strategy: str = "") -> Names:
    """Name the region series and matrices that a step makes, and their networks."""
    return {
        "timeseries_file": _name("timeseries", stat=signal, desc=strategy),
        "matrices": _result("relmat", step, strategy),
        "windows_file": _name("relmat", stat="windows", desc=strategy),
        "network_tables": _result("metrics", "RunNetworks", strategy),
        "network_connectivity_tables": _result("metrics", "RunNetworkConnectivity", strategy),
        "graphml_files": _result("graph", strategy=strategy),
    }


def component_names(strategy: str) -> Names:
    """Name the maps, time courses and matrices of dual regression."""
    maps = _result("boldmap", "DualRegression", strategy)
    return dict.fromkeys((f"{DUAL_REGRESSION}_maps", f"{DUAL_REGRESSION}_smoothed"), maps) | {
        "matrices": _result("relmat", "DualRegression", strategy),
        "timeseries_file": _name("timeseries", stat="beta", desc=strategy),
    }


def measure_names(pipeline: RunPipeline, measure: str, strategy: str, atlas: str) -> Names:
    """Name a measure's outputs, with their smoothed copies or networks."""
    if measure == DUAL_REGRESSION:
        return _starting_with(_space(pipeline) | {"seg": "components"}, component_names(strategy))
    step = MAIN_STEPS[measure].step
    signal = getattr(getattr(pipeline.settings, measure), "signal", "")
    names = connectivity_names(step, signal, strategy) | {
        f"{measure}_maps": _result("boldmap", step, strategy),
        f"{measure}_smoothed": _result("boldmap", step, strategy),
        "seed_timeseries_file": _name("timeseries", stat=f"seed{signal}", desc=strategy),
    }
    if pipeline.surface:
        names["ptseries_file"] = replace(names["timeseries_file"], has_sidecar=False)
        names["pconn_files"] = replace(_result("relmat", strategy=strategy), has_sidecar=False)
    return _starting_with(_space(pipeline) | ({"seg": atlas} if atlas else {}), names)


def combination_names(pipeline: RunPipeline, strategy: str = "") -> Names:
    """Name the mask and the concatenated series of a session's runs."""
    desc = strategy or ("denoised" if pipeline.denoisings else "preproc")
    spatial = {
        "mask_file": _name("mask", desc="brain"),
        "concatenated_file": _name("bold", desc=desc),
    }
    if pipeline.kind.is_table:
        return {"concatenated_file": _name("timeseries", desc="concatenated")}
    return _starting_with(_space(pipeline), spatial)


def morphometry_names(pipeline: RunPipeline) -> Names:
    """Name the outputs of morphometry."""
    spatial = {"maps": _result("anatmap", "Morphometry"), "mask_file": _name("mask", desc="brain")}
    volumes = OutputName("metrics", {"stat": "volumes"}, measure="Morphometry")
    return _starting_with(_space(pipeline), spatial) | {"volumes_file": volumes}


def diffusion_names(pipeline: RunPipeline) -> Names:
    """Name a corrected diffusion series, and its registration."""
    spatial = {"mean_file": _name("dwiref"), "mask_file": _name("mask", desc="brain")}
    return {
        **dict.fromkeys(("bval_file", "bvec_file", "dwi_file"), _name("dwi", desc="preproc")),
        "dwi_mask": _name("mask", desc="dwi"),
        "eddy_file": _name("metrics", desc="eddy"),
        **_starting_with(_space(pipeline), spatial),
        "coregistration_file": _transform("dwiref", "T1w"),
        **_warp_names(pipeline.space, "dwiref"),
    }


def tensor_names(pipeline: RunPipeline) -> Names:
    """Name the tensor's maps. Only those in standard space go to the group."""
    native = ("maps", "peaks_file", "color_fa_file", "tensor_file", "fa_file")
    return dict.fromkeys(native, _result("dwimap")) | {
        "png_file": _name("figure", desc="colorfa"),
        "standard_maps": _result("dwimap", "FitTensor").after(_space(pipeline)),
    }


def tracking_names(model: str) -> Names:
    """Name the streamlines, and the fibre directions that they follow."""
    directions = dict.fromkeys(("harmonics_file", "peaks_file"), _result("dwimap"))
    return {"tracts_file": _name("tractogram", desc=model)} | directions


def structural_names(pipeline: RunPipeline, atlas: str) -> Names:
    """Name an atlas's structural matrices, and their networks."""
    space = _space(pipeline) if pipeline.normalizes else {}
    return _starting_with(space | {"seg": atlas}, connectivity_names("StructuralMatrix"))
