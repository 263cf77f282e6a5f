"""Converting BRANT's post-processing panels to the parameters of our steps."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from brant_nipype.catalog.cli_values import numbers_in
from brant_nipype.compat.saved import Saved
from brant_nipype.errors import InputError
from brant_nipype.io.matlab import NETWORK_NAMES, as_list
from brant_nipype.settings.ranges import parse_ranges

_OUR_METRICS = {theirs: ours for ours, theirs in NETWORK_NAMES.items()} | {
    "resilience": "resilience"
}
_META = {
    "stouffer": "stouffer",
    "fisher": "fisher",
    "fem": "fixed",
    "mem": "mixed",
    "friston": "friston",
    "nichols": "nichols",
}


@dataclass
class ConvertedStep:
    """A step with the inputs and run settings that were read from a BRANT panel."""

    step: str
    inputs: dict[str, Any]
    run: dict[str, Any] = field(default_factory=dict)  # `folders` may be the list itself.


def _series(saved: Saved, step: str, name: str = "in_file", **inputs: Any) -> ConvertedStep:
    """Return a step that reads the panel's time series and mask from each subject's folder."""
    saved.get("input_nifti.is4d")  # Either is recognised.
    files = {name: saved.text("input_nifti.filetype"), "mask_file": saved.text("input_nifti.mask")}
    files[name] = files[name] and f"{{folder}}/{files[name]}"
    run = {"folders": saved.texts("input_nifti.dirs"), "id_index": saved.get("input_nifti.nm_pos")}
    return ConvertedStep(step, files | inputs, run | {"out_dir": saved.text("out_dir")})


def _in_folders(saved: Saved, struct: str) -> list[str]:
    """Files that lie together, and are known by their names."""
    pattern = saved.text(f"{struct}.filetype") or "*"
    saved.get(f"{struct}.nm_pos"), saved.get(f"{struct}.is4d")
    return [f"{folder.rstrip('/')}/{pattern}" for folder in saved.texts(f"{struct}.dirs")]


def _smoothed(
    saved: Saved, first: ConvertedStep, pattern: str = "*_stat-*.nii.gz"
) -> Iterator[ConvertedStep]:
    """Yield a step, then the smoothing of its maps if the panel asks for that."""
    yield first
    fwhm, is_on = as_list(saved.get("fwhm", 6)), saved.get("sm_ind")
    fwhm = as_list(_numbers(fwhm[0])) if isinstance(fwhm[0], str) else fwhm
    if is_on and len(set(fwhm)) > 1:
        saved.remarks.append(f"fwhm = {fwhm}: smoothing here is the same along every axis.")
    if is_on:
        home = first.run["out_dir"] = first.run["out_dir"] or "results"
        inputs = {
            "in_files": f"{{folder}}/{pattern}",
            "mask_file": first.inputs["mask_file"],
            "fwhm": fwhm[0],
        }
        yield ConvertedStep("Smooth", inputs, {"folders": home, "out_dir": f"{home}_smoothed"})


def _numbers(value: Any) -> Any:
    """A panel may keep `0.1:0.1:0.5` as it was typed."""
    return numbers_in(value) if isinstance(value, str) else value


def _window(saved: Saved) -> list[int] | None:
    frames = saved.get("time_series")
    try:
        frames = parse_ranges(frames) if isinstance(frames, str) else as_list(frames)
    except ValueError:
        frames = [0]
    if frames and (frames[0] < 1 or frames != list(range(int(frames[0]), int(frames[-1]) + 1))):
        saved.remarks.append("time_series: only a window without gaps is converted.")
        return None
    return [int(frames[0]), int(frames[-1])] if frames else None


def _local(saved: Saved, step: str, **inputs: Any) -> Iterator[ConvertedStep]:
    """Convert what the amplitude, ALFF and ReHo panels have in common."""
    saved.get("nor")  # Raw, m and z maps are always made.
    return _smoothed(saved, _series(saved, step, frames=_window(saved), **inputs))


def _amplitude(saved: Saved) -> Iterator[ConvertedStep]:
    """Convert the amplitude (AM) panel."""
    for always_made in ("am", "std", "var"):
        saved.get(always_made)
    return _local(saved, "Amplitude")


def _alff(saved: Saved) -> Iterator[ConvertedStep]:
    """Convert the ALFF and fALFF panel."""
    band = {"high_pass": saved.get("lower_thr"), "low_pass": saved.get("upper_thr")}
    return _local(saved, "ALFF", tr=saved.get("tr") or None, **band)


def _reho(saved: Saved) -> Iterator[ConvertedStep]:
    """Convert the ReHo panel.

    A neighbourhood of 7, 19 or 27 includes the voxel itself, which `neighbors` does not.
    """
    found = re.search(r"\d+", str(saved.get("neighbour_num", 26)))
    count = int(found[0]) if found else 0
    return _local(saved, "ReHo", neighbors=count - 1 if count in (7, 19, 27) else count)


def _fcd(saved: Saved) -> Iterator[ConvertedStep]:
    """Convert the FCD panel."""
    absolute = "abs" in str(saved.get("metrics", "")).lower()
    yield _series(saved, "FCD", threshold=saved.get("threshold_corr"), absolute=absolute)


def _regions(saved: Saved) -> Iterator[ConvertedStep]:
    """Convert the ROI panel, to region-to-region or seed-to-voxel connectivity, or both."""
    inputs: dict[str, Any] = {
        "atlas_file": saved.text("rois"),
        "labels_file": saved.text("roi_info"),
    }
    inputs |= {"min_voxels": max(int(saved.get("roi_thres", 1)), 1), "min_coverage": 0}
    inputs["kind"] = "partial" if saved.get("partialcorr") else "pearson"
    switches = [saved.get(name) for name in ("ext_mean", "roi2roi", "roi2wb")]
    if any(switches[:2]) or not switches[2]:
        yield _series(saved, "ROIConnectivity", **inputs)
    if switches[2]:
        yield from _smoothed(
            saved, _series(saved, "SeedConnectivity", **inputs), "*_stat-*z.nii.gz"
        )


def _network(saved: Saved) -> Iterator[ConvertedStep]:
    """Convert the network metrics panel."""
    levels = {}
    for ours, theirs in (("intensity", "thres_int"), ("sparsity", "thres_spar")):
        values = as_list(_numbers(saved.get(theirs)))
        levels[ours] = values if saved.get(f"{theirs}_bin", 1) else []
    asked = {name for name, is_on in saved.under("net_calcs").items() if is_on}
    for name in saved.under("net_calcs"):
        if name in _OUR_METRICS or name not in asked or "small" in name:
            saved.get(f"net_calcs.{name}")
    inputs = {
        "matrix_file": _in_folders(saved, "input_matrix"),
        **levels,
        "weighted": "weight" in str(saved.get("matrix_type", "")).lower(),
        "edges": "absolute" if saved.get("use_abs_ind", 1) else "positive",
        "backbone": bool(saved.get("mst", 1)),
        "metrics": [ours for theirs, ours in _OUR_METRICS.items() if theirs in asked] or None,
        "n_nulls": None if any("small" in name for name in asked) or not asked else 0,
    }
    yield ConvertedStep("NetworkMetrics", inputs, {"out_dir": saved.text("out_dir")})


def _group_files(saved: Saved) -> dict[str, Any]:
    is_matrix = saved.get("matrix", not saved.has("input_nifti.dirs"))
    saved.get("volume")
    saved.pass_over("input_nifti" if is_matrix else "input_matrix")
    if is_matrix:
        return {"in_files": _in_folders(saved, "input_matrix")}
    return {
        "in_files": _in_folders(saved, "input_nifti"),
        "mask_file": saved.text("input_nifti.mask"),
    }


def _corrections(saved: Saved) -> dict[str, Any]:
    for always_made in ("fdrID", "fdrN", "bonf"):
        saved.get(always_made)
    return {"alpha": saved.get("thr")}


def _names(saved: Saved, place: str) -> list[str] | None:
    return [
        n.strip() for text in saved.texts(place) for n in re.split("[,;]", text) if n.strip()
    ] or None


def _tests(saved: Saved) -> Iterator[ConvertedStep]:
    """Convert the t-test panel, to one GroupTest for each contrast."""
    kind = str(saved.get("stat_type", "two")).lower()
    inputs = _group_files(saved) | _corrections(saved)
    inputs |= {
        "table_file": saved.text("regressors_tbl"),
        "covariates": _names(saved, "regr_strs"),
        "filter": _names(saved, "grp_filter"),
        "remove_strings": _names(saved, "subj_prefix"),
        "paired": "pair" in kind,
        "discard_incomplete": bool(saved.get("discard_bad_ind|discard")),
    }
    text, home = ";".join(saved.texts("grp_stat")), saved.text("out_dir") or "results"
    contrasts = [c for c in re.split("[,;]" if "one" in kind else ";", text) if c.strip()] or [""]
    for contrast in contrasts:
        groups = [name.strip() for name in contrast.split(",") if name.strip()]
        label = "_vs_".join(groups).replace("/", "_")
        folder = f"{home}/{label}" if len(contrasts) > 1 else home
        yield ConvertedStep("GroupTest", inputs | {"groups": groups}, {"out_dir": folder})


def _meta(saved: Saved) -> Iterator[ConvertedStep]:
    """Convert the meta-analysis panel."""
    methods = [ours for theirs, ours in _META.items() if saved.get(theirs)]
    inputs = {"table_file": saved.text("num_subjs_tbl"), "methods": methods or None}
    yield ConvertedStep(
        "MetaAnalysis",
        _group_files(saved) | _corrections(saved) | inputs,
        {"out_dir": saved.text("out_dir")},
    )


# By a field that only that panel has.
_PANELS: dict[str, Callable[[Saved], Iterator[ConvertedStep]]] = {
    "lower_thr": _alff,
    "neighbour_num": _reho,
    "am": _amplitude,
    "threshold_corr": _fcd,
    "roi2roi": _regions,
    "thres_spar": _network,
    "stouffer": _meta,
    "grp_stat": _tests,
}


def convert_panel(saved: Saved) -> list[ConvertedStep]:
    """Recognise a panel by its fields, and return the equivalent steps."""
    for name, convert in _PANELS.items():
        if saved.has(name):
            return list(convert(saved))
    raise InputError(
        f"the fields of the panel '{saved.title}' are not known. docs/differences.md names its "
        "step; set that up in `brant gui`."
    )
