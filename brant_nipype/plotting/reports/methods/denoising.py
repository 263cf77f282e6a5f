"""A denoising strategy in words."""

from collections.abc import Iterator, Sequence

from brant_nipype.measure_sentences import element
from brant_nipype.prose import Facts, band_of, listed
from brant_nipype.settings.denoising import DenoiseSettings, MotionFilter

_TERMS = {
    "squared": "squares",
    "derivative": "derivatives",
    "derivative_squared": "squared derivatives",
    "lag": "values one frame earlier",
    "lag_squared": "squared values one frame earlier",
}
_DISPLACEMENTS = {
    "power": "Power et al., 2012",
    "jenkinson": "Jenkinson et al., 2002",
    "van_dijk": "by Van Dijk's definition",
}


def _expanded(name: str, terms: Sequence[str] | None) -> list[str]:
    more = listed(_TERMS[term] for term in terms or () if term != "signal")
    if "signal" in (terms or ()):
        return [f"{name}, with their {more}" if more else name]
    return [f"the {more} of {name}"] if more else []


def _regressors(options: DenoiseSettings) -> list[str]:
    parts = [f"polynomial trends to order {options.trend_order}"] if options.trend_order else []
    parts += _expanded("the six motion parameters", options.motion_terms)
    if "lag_squared" in (options.motion_terms or ()):
        parts[-1] += " (Friston et al., 1996)"
    tissues = (
        "the white-matter, CSF and global" if options.global_signal else "the white-matter and CSF"
    )
    parts += _expanded(f"{tissues} signals", options.tissue_terms)
    if options.global_signal and not options.tissue_terms:
        parts.append("the global signal")
    count = options.compcor_components
    if options.acompcor != "none":
        of = "together" if options.acompcor == "pooled" else "each"
        parts.append(
            f"{count} CompCor components of white matter and CSF {of} (Behzadi et al., 2007)"
        )
    if options.tcompcor:
        parts.append(f"{count} temporal CompCor components (Behzadi et al., 2007)")
    parts += _expanded("the expected responses to the task", options.task_terms)
    return parts


def _censoring(options: DenoiseSettings) -> Iterator[str]:
    causes = []
    if limit := options.fd_threshold:
        causes.append(f"a framewise displacement ({_DISPLACEMENTS[options.fd]}) of {limit:g} mm")
    if limit := options.dvars_threshold:
        causes.append(
            f"a DVARS of {limit:g}{'%' if options.dvars_unit == 'percent' else ' (standardised)'}"
        )
    if causes:
        before, after = options.censor_before, options.censor_after
        around = f", with {before} before and {after} after each," if before or after else ""
        fate = {"cut": "removed", "spikes": "regressed out", "interpolate": "interpolated"}
        yield f"Frames with {' or '.join(causes)} or more{around} were {fate[options.censoring]}."
    if seconds := options.min_seconds:
        yield f"Runs with less than {seconds:g} s left were not used."
    if dof := options.target_dof:
        yield f"Each run was shortened to {dof:g} degrees of freedom, or not used if it had fewer."


def describe_motion_filter(options: MotionFilter) -> str:
    """Name the filter of the motion parameters."""
    if options.motion_filter == "low_pass":
        return (
            f"a zero-phase low-pass Butterworth filter at {options.band_stop_min:g} breaths per "
            "minute (Gratton et al., 2020)"
        )
    return (
        f"a zero-phase notch filter of {options.band_stop_min:g}–{options.band_stop_max:g} breaths "
        "per minute (Fair et al., 2020), which was moved to its alias where it lay above the "
        "Nyquist frequency, and was a low-pass filter where it held that frequency"
    )


def _filtering(options: DenoiseSettings, has_regressors: bool) -> Iterator[str]:
    if not (band := band_of(options.high_pass, options.low_pass)):
        return
    when = {
        "regress_filter": "series was then",
        "filter_regress": "series and the regressors were first",
        "simultaneous": "series was jointly",
    }
    what = when.get(options.order) if has_regressors else None
    kind = "an ideal filter"
    if options.filter == "butterworth":
        kind = f"a Butterworth filter of order {options.butterworth_order}, forwards and backwards"
    yield f"The {what or 'series was'} filtered to {band} with {kind}."


def describe_denoising(facts: Facts) -> str:
    """Describe one denoising strategy, from the parameters that it ran with."""
    given = {name: facts[name] for name in DenoiseSettings.model_fields if name in facts}
    options = DenoiseSettings(**given).resolved()
    sentences = []
    if options.strategy == "xcpd":
        sentences.append("Denoising was modelled on the recipe of XCP-D (Mehta et al., 2024).")
    if options.filters_motion:
        sentences.append(
            "Before framewise displacement and regressors were computed, respiration was removed "
            f"from the motion parameters with {describe_motion_filter(options)}."
        )
    if options.despike:
        sentences.append(f"Outliers in each {element(facts)} were shrunk.")
    if options.ica != "none":
        sentences.append(
            "Independent components that resembled motion, by criteria after ICA-AROMA (Pruim et "
            f"al., 2015), were removed {options.ica}ly."
        )
    parts = _regressors(options)
    if facts["others"]:
        parts.append(f"the columns {listed(facts['others'])}")
    if parts:
        sentences.append(f"The following were regressed out: {'; '.join(parts)}.")
    if not (options.global_signal or facts["others"]):
        sentences.append("The global signal was not regressed.")
    text = " ".join([*sentences, *_filtering(options, bool(parts)), *_censoring(options)])
    return f"In the strategy {facts['desc']}: {text}" if facts["desc"] != "denoised" else text
