"""The longer sentences that the methods text has about the measures."""

import re

from brant_nipype.io.region_networks import NEAREST, OWN, OWN_AND_NEAREST, SUPPLIED
from brant_nipype.prose import Facts, amount, band_of, listed
from brant_nipype.settings.networks import NetworkMetricsSettings
from brant_nipype.settings.states import USUAL_WINDOW_SECONDS

_ATLASES = {
    "power264": "Power et al., 2011",
    "dosenbach160": "Dosenbach et al., 2010",
    "seitzman300": "Seitzman et al., 2020",
    "aal": "Tzourio-Mazoyer et al., 2002",
    "aal116": "Tzourio-Mazoyer et al., 2002",
    "aal3": "Rolls et al., 2020",
    "hcpex": "Huang et al., 2022",
    "difumo": "Dadi et al., 2020",
    "schaefer": "Schaefer et al., 2018",
    "craddock": "Craddock et al., 2012",
    **dict.fromkeys(("harvardoxford", "hocpa", "hocpal", "hospa"), "Desikan et al., 2006"),
    "cerebra": "Manera et al., 2020",
    "mial67": "Najdenovska et al., 2018",
    "massp20": "Bazin et al., 2020",
}
_NETWORKS = {
    OWN: "the networks of the atlas",
    NEAREST: "networks that each region took from the nearest labelled centre of Seitzman et "
    "al., 2020",
    OWN_AND_NEAREST: "the networks of the atlas, with its other regions as subcortical or "
    "cerebellar by the nearest centre of Seitzman et al., 2020",
    SUPPLIED: "networks that were given in a table",
}
ODF_MODELS = {"fod": "constrained spherical deconvolution", "odf": "constant solid angle Q-balls"}
_KINDS = {"pearson": "Pearson correlation", "partial": "partial correlation"}


def over_frames(facts: Facts) -> str:
    """Name the frames that were used, if they were not all."""
    windows = facts.get("frames") or []
    windows = [windows] if windows and isinstance(windows[0], int) else windows
    return f" over frames {listed(f'{a}–{b}' for a, b in windows)}" if windows else ""


def element(facts: Facts) -> str:
    """Name what a map has values for. `surface_parts` has "cortex" and "subcortex", or neither."""
    parts = facts.get("surface_parts", ())
    return "voxel" if "cortex" not in parts else "grayordinate" if len(parts) > 1 else "vertex"


def surface_neighbors(facts: Facts) -> str:
    """Say which elements of surface data were neighbours."""
    texts = {
        "cortex": "vertices that share an edge of the mesh",
        "subcortex": f"voxels of one subcortical structure ({facts['neighbors']} neighbours)",
    }
    return listed(texts[part] for part in facts["surface_parts"])


def describe_reho(facts: Facts) -> str:
    """Give ReHo's neighbourhood."""
    count = facts["neighbors"] + 1
    places = {
        "cortex": "each vertex and those that share an edge of the mesh with it",
        "subcortex": f"up to {count} neighbouring voxels of one subcortical structure",
    }
    where = ", and in ".join(places[part] for part in facts.get("surface_parts", ()))
    return (
        "Regional homogeneity (Zang et al., 2004) was computed in "
        f"{where or f'{count} neighbouring voxels'}{over_frames(facts)}."
    )


def describe_fcd(facts: Facts) -> str:
    """Give the edges of FCD, and on a surface the neighbours of lFCD."""
    text = (
        "Functional connectivity density (Tomasi and Volkow, 2010) and strength were computed "
        f"with {edge_rule(facts)}."
    )
    if facts.get("surface_parts"):
        text += f" Local density grew through {surface_neighbors(facts)}."
    return text


def _surface_smoothing(facts: Facts) -> str:
    places = {
        "cortex": "along the cortex by geodesic distance (Glasser et al., 2013)",
        "subcortex": "within each subcortical structure",
    }
    if where := listed(places[part] for part in facts.get("surface_parts", ())):
        return f" {where}, with weights that were normalised so that values did not shrink at edges"
    return ""


def _series_smoothing(facts: Facts) -> str:
    fwhm, how = facts["series_fwhm"], _surface_smoothing(facts)
    return f"smoothed by {fwhm:g} mm FWHM{how and f'{how},'}" if fwhm else ""


def describe_smoothing(facts: Facts) -> str:
    """Give the kernel of the smoothed copies."""
    return (
        f"Copies of the {facts['what']} were smoothed with a Gaussian kernel of "
        f"{facts['fwhm']:g} mm FWHM{_surface_smoothing(facts)}."
    )


def describe_alff(facts: Facts) -> str:
    """Give the bands of ALFF, and say whether censoring was corrected for."""
    bands = (b if isinstance(b, str) else band_of(*b) for b in facts["bands"])
    band = listed(bands) or band_of(facts["high_pass"], facts["low_pass"]) or "all frequencies"
    text = (
        f"ALFF (Zang et al., 2007) and fALFF (Zou et al., 2008) were computed in {band}"
        f"{over_frames(facts)}, from the series without band-pass filtering"
    )
    if facts.get("is_corrected"):
        text += ", and corrected for what the regression takes from a censored run"
    return f"{text}."


def edge_rule(facts: Facts) -> str:
    """Say which pairs of voxels counted as edges."""
    if sparsity := facts["sparsity"]:
        pairs = f"{element(facts)} pairs"
        return f"the strongest {100 * sparsity:g}% of {pairs} as edges{over_frames(facts)}"
    is_signed = facts.get("absolute") or facts.get("signs", ["positive"]) != ["positive"]
    return (
        f"edges at {'|r|' if is_signed else 'r'} > {amount(facts['threshold'])}{over_frames(facts)}"
    )


def atlas_work(name: str) -> str:
    """Return how the work behind a named atlas is cited; nothing for any other atlas."""
    return _ATLASES.get(name) or _ATLASES.get(re.sub(r"\d+(x17)?$", "", name), "")


def describe_connectivity(facts: Facts, what: str) -> str:
    """Describe a connectivity step. The regions are put into `what`."""
    kinds = [facts["kind"]] if isinstance(facts["kind"], str) else facts["kind"]
    name = "" if facts["seg"] == "regions" else facts["seg"]  # A table that has no atlas's name.
    signal = f"{facts['signal'].replace('_', ' ')} signals" if "signal" in facts else "series"
    if facts.get("region_signal"):
        signal = "signals, from a least-squares fit of all probabilistic maps to each frame,"
    regions = f"the {signal} of the {name} regions" if name else f"the {signal} of the regions"
    if work := atlas_work(name):
        regions += f" ({work})"
    measures = listed(_KINDS.get(kind, kind.replace("_", " ")) for kind in kinds)
    text = f"Connectivity {what.format(regions)} was measured by {measures}"
    if facts["shrinkage"]:
        text += ", with shrinkage"
    if facts["conditions"]:
        text += ", also for each condition"
    if length := facts["window_length"]:
        text += f", and in sliding windows of {length} frames"
    return f"{text}."


def describe_group_ica(facts: Facts) -> str:
    """Describe the group's PCA and ICA."""
    smoothed = f", {smoothed}" if (smoothed := _series_smoothing(facts)) else ""
    return (
        f"For group ICA, the runs were scaled by each {element(facts)}'s noise{smoothed} and "
        "concatenated in time through an incremental PCA (Smith et al., 2014), with equal weight "
        "for each participant. FastICA (Hyvärinen, 1999) with the contrast max(y, 0)³ found "
        f"{facts['n_components']} spatial components, and the best of {facts['n_restarts']} "
        f"random starts (seed {facts['seed']}) was kept."
    )


def describe_dual_regression(facts: Facts, maps: str) -> str:
    """Describe the dual regression on some `maps`, and the connectivity between them."""
    return (
        f"Dual regression (Nickerson et al., 2017) on {maps} gave each run a time course and a "
        "map for each component. The time courses were scaled to unit variance before the second "
        f"regression, and its coefficients were divided by each {element(facts)}'s SD. "
        f"Connectivity between the time courses was measured by {_KINDS[facts['kind']]}"
        f"{', with shrinkage' if facts['shrinkage'] else ''}."
    )


def describe_networks(facts: Facts) -> str:
    """Give the graphs' thresholds, conventions and null networks."""
    given = {name: facts[name] for name in NetworkMetricsSettings.model_fields if name in facts}
    options = NetworkMetricsSettings(**given).resolved()
    kinds = dict.fromkeys(threshold.kind for threshold in options.thresholds)
    levels = (
        f"{kind} {amount([t.value for t in options.thresholds if t.kind == kind])}"
        for kind in kinds
    )
    text = (
        f"{'Weighted' if options.weighted else 'Binary'} networks of {options.edges} edge values "
        f"were made at {listed(levels)}, and their graph measures (Rubinov and Sporns, 2010) were "
        f"computed by {options.convention.upper()}'s conventions"
    )
    if source := facts.get("network_source"):
        text += f", taking as modules {_NETWORKS[source]}"
    if not options.n_nulls:
        return f"{text}."
    nulls = "degree-preserving null networks (Maslov and Sneppen, 2002)"
    nulls = nulls if options.null_model == "rewired" else f"{options.null_model} null networks"
    return f"{text}, with {options.n_nulls} {nulls}.".replace("_", "-")


def describe_segregation(facts: Facts) -> str:
    """Say which networks were compared, and how their edges were averaged."""
    values = ", as Fisher z," if facts.get("is_fisher_z") else ""
    of = f" of the {facts['seg']} regions" if facts["seg"] not in ("", "regions") else ""
    negatives = "set to zero" if facts["negative_edges"] == "zero" else "kept"
    return (
        f"The connectivity{of}{values} was averaged within and between "
        f"{_NETWORKS[facts.get('network_source') or OWN]}. System segregation (Chan et al., 2014) "
        "was the mean within networks minus the mean between them, divided by the mean within, "
        f"with negative values {negatives}."
    )


def describe_first_level(facts: Facts) -> str:
    """Describe the model that was fitted to the task."""
    author = {"spm": "SPM", "glover": "Glover"}[facts["hrf"]]
    derivative = " and its derivative" if facts["derivative"] else ""
    drifts = f", cosines below {facts['high_pass']:.3g} Hz" if facts["high_pass"] else ""
    noise = "an AR(1)" if facts["noise_model"] == "ar1" else "a white"
    smoothed = f" {smoothed} and" if (smoothed := _series_smoothing(facts)) else ""
    return (
        f"The series were{smoothed} fitted to the task with nilearn (Abraham et al., 2014), by "
        f"{author}'s haemodynamic response{derivative}{drifts} and {noise} noise model."
    )


def describe_states(facts: Facts) -> str:
    """Describe the windows, the clustering and the statistics of dynamic states."""
    step = f"{facts['window_step']} frame{'s' * (facts['window_step'] > 1)}"
    if facts["window_length"]:
        windows = f"{facts['window_length']} frames, {step} apart"
    else:
        seconds = facts["window_seconds"] or USUAL_WINDOW_SECONDS
        windows = f"{seconds:g} s, {step} of the longest TR apart"
    scaled = ", after z-scoring each window," if facts["distance"] == "correlation" else ""
    return (
        f"Fisher z between the regions that at least {facts['min_share']:.0%} of the runs had was "
        f"computed in rectangular sliding windows of {windows}. Those with over "
        f"{facts['max_censored']:.0%} censored were left out. The others were clustered{scaled} "
        f"into {facts['n_states']} states (Allen et al., 2014) by k-means with Euclidean distance, "
        f"the best of {facts['n_restarts']} restarts from seed {facts['seed']}. Each window was "
        "given the nearest state. Occupancy, mean dwell time and transitions were counted for each "
        "scan, and never across the end of a run or a window that was left out. Whoever never "
        "visited a state had no dwell time for it."
    )
