"""Converting BRANT's Preprocess panel to a study's settings.

Only its structs' names are documented. Within them, a field is known by SPM's name for it, or by
its label in the panel; any other is listed as not converted.
"""

from typing import Any

from brant_nipype.compat.saved import Saved
from brant_nipype.io.matlab import as_list

_TERMS = {
    "signal": "{0}",
    "squared": "{0}_square|{0}2",
    "derivative": "{0}_prime|{0}_deriv",
    "derivative_squared": "{0}_prime_square|{0}_deriv_square",
    "lag": "{0}_lag|{0}_t1",
    "lag_squared": "{0}_lag_square|{0}_t1_square",
}
_ORDERS = {
    "reg_filter": "regress_filter",
    "filter_reg": "filter_regress",
    "reg_only": "regress",
    "filter_only": "filter",
}


def _terms(saved: Saved, letter: str) -> list[str] | None:
    places = {term: f"reg_mdl.{names.format(letter)}" for term, names in _TERMS.items()}
    if not any(map(saved.has, places.values())):
        return None
    return [term for term, place in places.items() if saved.get(place)]


def _denoise(saved: Saved) -> dict[str, Any]:
    trends = [
        saved.get(f"reg_mdl.{names}")
        for names in ("lin_trend|linear_trend", "quad_trend|quadratic_trend")
    ]
    limit = saved.get("reg_mdl.fd_thr|fd_thres|fd_threshold", 0.5)
    both, has_global = saved.get("fil_opt.gsr_nogsr"), saved.get("space_mask.gs_ind|global_signal")
    return {
        "high_pass": saved.get("fil_opt.lower_cutoff|lower_thr"),
        "low_pass": saved.get("fil_opt.upper_cutoff|upper_thr"),
        "order": next(iter([v for k, v in _ORDERS.items() if saved.get(f"fil_opt.{k}")]), None),
        "trend_order": None if trends == [None, None] else 2 if trends[1] else int(bool(trends[0])),
        "tissue_terms": _terms(saved, "T"),
        "motion_terms": _terms(saved, "R"),
        "fd_threshold": limit if saved.get("reg_mdl.scrubbing") else None,
        "global_signal": "both" if both else None if has_global is None else bool(has_global),
    }


def _one(value: Any) -> Any:
    """The same along every axis, as one number."""
    values = as_list(value)
    return values[0] if values and values.count(values[0]) == len(values) else value


def _slices(saved: Saved) -> dict[str, Any]:
    order = saved.get("slicetiming.slice_order|so")
    saved.get("slicetiming.nslices"), saved.get("slicetiming.ta")  # They follow from the rest.
    return {
        "slice_order": order,
        "reference_slice": saved.get("slicetiming.refslice") if order else None,
    }


def convert_preprocessing(saved: Saved) -> tuple[dict[str, Any], list[str], str | None]:
    """The settings, the subjects' folders, and the folder for the results."""
    switches = {name.lower(): bool(is_on) for name, is_on in saved.under("ind").items()}
    saved.pass_over("ind", *(name for name, is_on in switches.items() if not is_on))
    saved.get("pref.order")
    saved.get("subj.is4d")

    def does(start: str) -> bool:
        return any(is_on for name, is_on in switches.items() if name.startswith(start))

    steps = {
        "slicetiming": "slice_timing",
        "realign": "realign",
        "coregister": "anatomy",
        "denoise": "denoise",
        "smooth": "smooth",
    }
    skip = ["drop_volumes", *(ours for theirs, ours in steps.items() if not does(theirs))]
    space = "normalise12" if switches.get("normalise12") else "normalise"
    times = [saved.get("slicetiming.tr"), saved.get("fil_opt.tr")]
    tr = next(
        (t for t, step in zip(times, ("slicetiming", "denoise"), strict=True) if t and does(step)),
        None,
    )
    settings: dict[str, Any] = {
        "measures": [],
        "skip": skip,
        "input": {"layout": "folders", "bold": saved.text("subj.filetype"), "tr": tr},
    }
    if does("slicetiming"):
        settings["slice_timing"] = _slices(saved)
    if does("realign") and (to_mean := saved.get("realign.rtm")) is not None:
        settings["realign"] = {"reference": "mean" if to_mean else "first"}
    if does("coregister"):
        settings["input"]["t1w"] = saved.text("coregister.filetype")
    if does("normali"):
        settings["resample"] = {
            "voxel_size": _one(saved.get(f"{space}.vox")),
            "bounding_box": saved.get(f"{space}.bb"),
        }
    elif does("realign") or does("slicetiming"):
        skip.append("normalize")
    else:
        settings["input"]["space"] = "MNI152"
        saved.remarks.append("No spatial step is on, so the runs are taken to be in MNI space.")
    if does("denoise"):
        settings["denoise"] = _denoise(saved)
    if does("smooth"):
        settings["smooth"] = {"fwhm": _one(saved.get("smooth.fwhm"))}
        saved.remarks.append(
            "Smoothing applies to the maps of `measures`. For the series, use `brant smooth`."
        )
    saved.remarks.append(
        "`measures` is empty, as this panel computes none. Add those that you want."
    )
    return settings, saved.texts("subj.dirs"), saved.text("subj.dir|out_dir")
