"""The Butterworth filter, the filters of the motion parameters, and XCP-D's recipe."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tiny
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal
from scipy.interpolate import CubicSpline

import oracles
from brant_nipype import InputError, Settings
from brant_nipype.core.filtering import butterworth_matrix, filter_motion, motion_stop_band
from brant_nipype.core.motion import MOTION_COLUMNS
from brant_nipype.interfaces import Denoise, HeadMotion, MotionSummary
from brant_nipype.notes import Code
from brant_nipype.plotting.reports.methods.subject import describe_step
from brant_nipype.settings.denoising import MotionFilter
from helpers import as_image, as_series, outputs, save_jerks, sidecar, table

NOTCH = {"motion_filter": "notch", "band_stop_min": 12, "band_stop_max": 18}
LOW_PASS = {"motion_filter": "low_pass", "band_stop_min": 6}


def both_ways(coefficients, values):
    return signal.filtfilt(*coefficients, values, 0, "constant", len(values) - 1)


def power_fd(motion):
    return np.abs(np.diff(motion, axis=0, prepend=motion[:1])) @ [1, 1, 1, 50, 50, 50]


def breathing_motion(n_frames, tr, hertz=0.25):
    """A slow drift, and the same with breathing on y."""
    time = np.arange(n_frames) * tr
    drift = np.sin(np.outer(time, np.arange(1, 7)) / 100) * [0.2, 0.2, 0.2, 0.002, 0.002, 0.002]
    return drift, drift + np.outer(0.3 * np.cos(2 * np.pi * hertz * time), np.eye(6)[1])


def save_confounds(motion, **more):
    frame = pd.DataFrame(motion, columns=MOTION_COLUMNS).assign(std_dvars=1.0, **more)
    frame.to_csv("confounds.tsv", sep="\t", index=False)
    return "confounds.tsv"


@given(
    n_frames=st.integers(3, 200),
    tr=st.floats(0.7, 3),
    order=st.integers(1, 3),
    band=st.sampled_from([(0.01, 0.08), (0, 0.1), (0.01, 0), (0.01, 5)]),
)
def test_the_butterworth_filter_agrees_with_scipy(n_frames, tr, order, band):
    edges = [edge for edge in band if 0 < edge < 1]
    kind = "bandpass" if len(edges) == 2 else "highpass" if band[0] else "lowpass"
    series = np.random.default_rng(0).normal(size=(n_frames, 2))
    expected = both_ways(signal.butter(order, np.squeeze(edges), kind, fs=1 / tr), series)
    found = butterworth_matrix(n_frames, tr, *band, order) @ series
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_the_recipe_with_censoring_is_the_documented_one():
    rng, time = np.random.default_rng(0), np.arange(300.0)
    series, tissues = rng.normal(size=(300, 400)), rng.normal(size=(300, 2))
    motion = rng.normal(size=(300, 6)) * [0.01, 0.01, 0.01, 1e-4, 1e-4, 1e-4]
    keep = ~np.isin(time, [40, 41, 42, 200, 299])
    motion[:, 0] += np.cumsum(~keep)
    found = outputs(
        Denoise,
        in_file=as_image(series + 100),
        confounds_file=save_confounds(motion, white_matter=tissues[:, 0], csf=tissues[:, 1]),
        strategy="XCP-D",
        despike=False,
        bridge_signals=False,
        fd_threshold=0.3,
    ).out_file
    model = np.column_stack([motion, tissues, series.mean(axis=1) + 100])
    model = np.hstack([model, np.diff(model, axis=0, prepend=model[:1])])
    both = np.column_stack([series, time, model, model**2])
    both = CubicSpline(time[keep], both[keep])(np.minimum(time, 298))
    both = both_ways(signal.butter(2, [0.01, 0.08], "bandpass", fs=0.5), both)[keep]
    expected = oracles.residuals(both[:, :400], both[:, 400:] / both[:, 400:].std(axis=0))
    np.testing.assert_allclose(as_series(found), expected, atol=2e-3)

    facts = sidecar(found)
    chance = np.corrcoef(expected.T)[np.triu_indices(400, 1)].var()
    assert facts["DegreesOfFreedomInBand"] == pytest.approx(1 / chance, rel=0.05)
    text = describe_step("Denoise", facts["Parameters"] | {"desc": "denoised", "others": []})
    assert "regressors were first filtered to 0.01–0.08 Hz with a Butterworth filter" in text
    assert "shrunk" not in text


def test_a_short_run_is_told_that_its_model_fills_the_band():
    series = np.random.default_rng(0).normal(100, size=(90, 20))
    motion = np.random.default_rng(1).normal(size=(90, 8)) * 1e-3
    confounds = save_confounds(motion[:, :6], white_matter=motion[:, 6], csf=motion[:, 7])
    step = Denoise(in_file=as_image(series), confounds_file=confounds)
    step.inputs.strategy = "xcpd"
    facts = sidecar(step.run().outputs.out_file)
    assert any("as many regressors as the band" in note for note in facts["Notes"])
    assert facts["Parameters"]["filter"] == "butterworth"
    assert facts["DespikedShare"] > 0


def test_the_recipe_yields_to_its_own_keys_and_reaches_no_other_strategy():
    def recipes(**values):
        Path("s.toml").write_text(Settings(**values).to_toml())
        changes = Settings.from_file("s.toml").model_dump(exclude_defaults=True)
        found = Settings(**changes).denoisings
        return {name: (options.filter, options.despike) for name, options in found.items()}

    assert recipes(denoise={"strategy": "xcpd", "despike": False}) == {"": ("butterworth", False)}
    assert recipes(
        denoise={"filter": "conn"},
        strategies=["36P", "xcpd", {"name": "calm", "strategy": "xcpd", "despike": False}],
    ) == {"36P": ("conn", False), "xcpd": ("butterworth", True), "calm": ("butterworth", False)}
    assert recipes(denoise={"strategy": "xcpd"}, strategies=["36P", {"name": "own"}]) == {
        "36P": ("brant", False),
        "own": ("butterworth", True),
    }


@pytest.mark.parametrize(
    ("options", "tr", "coefficients"),
    [
        (NOTCH, 0.8, signal.iirnotch(0.25, 2.5, fs=1.25)),
        (NOTCH, 2, signal.butter(2, 0.2, fs=0.5)),  # The band holds the Nyquist frequency.
        (NOTCH, 2.6, signal.iirnotch(1 / 2.6 - 0.25, (1 / 2.6 - 0.25) / 0.1, fs=1 / 2.6)),
        (LOW_PASS, 0.8, signal.butter(2, 0.1, fs=1.25)),
    ],
)
def test_the_motion_filters_agree_with_scipy_and_remove_breathing(options, tr, coefficients):
    drift, motion = breathing_motion(200, tr)
    found = filter_motion(motion, MotionFilter(**options), tr)
    np.testing.assert_allclose(found, both_ways(coefficients, motion), atol=1e-9)
    np.testing.assert_allclose(found[20:-20], drift[20:-20], atol=0.015)


@given(tr=st.floats(0.3, 5), low=st.floats(6, 60), width=st.floats(1, 30))
def test_the_stop_band_is_where_the_breaths_are_aliased_to(tr, low, width):
    cycles = np.linspace(low, low + width, 4001) / 60 * tr
    aliases = np.abs(np.angle(np.exp(2j * np.pi * cycles))) / (2 * np.pi * tr)
    options = MotionFilter(motion_filter="notch", band_stop_min=low, band_stop_max=low + width)
    if np.floor(cycles[-1] + 1e-6) > np.floor(cycles[0] - 1e-6):
        with np.errstate(all="ignore"), pytest.raises(InputError, match="aliased to 0 Hz"):
            motion_stop_band(options, tr)
    else:
        found = motion_stop_band(options, tr)
        np.testing.assert_allclose(found, [aliases.min(), aliases.max()], atol=1e-3)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"band_stop_min": 6}, "belong to motion_filter"),
        (NOTCH | {"band_stop_max": 10}, "higher band_stop_max"),
        (NOTCH | {"band_stop_min": 0.2}, "band_stop_min"),  # In Hz.
        (NOTCH | LOW_PASS, "band_stop_min alone"),
        ({"filter": "butterworth", "order": "simultaneous"}, "no Butterworth"),
    ],
)
def test_a_filter_that_cannot_work_is_refused(values, message):
    with pytest.raises(InputError, match=message):
        Settings(denoise=values)


def test_filtered_motion_censors_and_is_regressed_also_under_fmripreps_names():
    motion = breathing_motion(120, 0.8)[1]
    motion[60:, 0] += 1
    stale = dict.fromkeys(["trans_y_derivative1_power2", "framewise_displacement"], motion[:, 1])
    inputs = {
        "in_file": as_image(np.random.default_rng(0).normal(100, size=(120, 5))),
        "confounds_file": save_confounds(motion, **stale, motion_outlier00=np.eye(120)[7]),
        "tr": 0.8,
    }
    found = outputs(
        Denoise,
        **inputs,
        **NOTCH,
        strategy="24P",
        fd_threshold=0.3,
        confound_columns=["trans_y*", "FramewiseDisplacement", "motion_outlier*"],
    )
    filtered = both_ways(signal.iirnotch(0.25, 2.5, fs=1.25), motion)
    columns, facts = table(found.regressors_file), sidecar(found.out_file)
    squares = np.diff(filtered[:, 1], prepend=filtered[0, 1]) ** 2
    for name, expected in {
        "trans_y_derivative1_power2": squares,
        "confound_trans_y_derivative1_power2": squares,
        "confound_trans_y": filtered[:, 1],
        "framewise_displacement": power_fd(filtered),
        "confound_FramewiseDisplacement": power_fd(filtered),
    }.items():
        np.testing.assert_allclose(columns[name], expected, atol=1e-6)
    assert (power_fd(motion) > 0.3).sum() > 30
    assert facts["CensoredFrames"] == [61]
    assert Code.OUTLIERS_UNFILTERED in facts["NoteCodes"]


def test_a_slow_alias_is_noted_and_a_motion_file_alone_needs_its_tr():
    path = save_jerks("rp.txt", np.arange(50) == 9)
    facts = sidecar(outputs(HeadMotion, motion_file=path, tr=3, **NOTCH).out_file)
    assert Code.RESPIRATION_ALIASED in facts["NoteCodes"]
    assert facts["MotionStopBand"] == pytest.approx([1 / 3 - 0.3, 1 / 3 - 0.2], abs=1e-4)
    with pytest.raises(InputError, match="repetition_times"):
        outputs(MotionSummary, in_files=path, **NOTCH)


@pytest.mark.slow
def test_a_study_censors_describes_and_excludes_by_one_fd_at_each_runs_tr():
    tiny.write_atlas()
    expected = {}
    for number, tr in enumerate([0.8, 2.0, 0.8, 4.0]):
        path = tiny.write_run(f"sub-0{number}_task-rest", n_frames=200)
        metadata = Path(str(path).replace(".nii.gz", ".json"))
        # Without one there, the header's TR of 2 s is used.
        metadata.write_text("{}" if tr == 2 else f'{{"RepetitionTime": {tr}}}')
        motion = breathing_motion(200, tr)[1]
        motion[:, 0] += (number == 2) * 0.2 * np.sin(np.arange(200) * 2.8)
        (confounds,) = path.parent.glob("*.tsv")
        frame = table(confounds).assign(std_dvars=1.0)
        frame[list(MOTION_COLUMNS)] = motion
        frame.to_csv(confounds, sep="\t", index=False)
        stop = signal.butter(2, 0.2, fs=0.5) if tr == 2 else signal.iirnotch(0.25, 2.5, fs=1.25)
        expected[f"sub-0{number}"] = power_fd(both_ways(stop, motion))
    settings = tiny.IMAGES | {
        "skip": ["smooth"],
        "keep": "group",
        "denoise": {},
        "drop_volumes": {"n_volumes": 0},
        "strategies": [{"name": "xcpd", **NOTCH}],
        "exclude": {"max_mean_fd": 0.15},
        "report": {},
    }
    result = tiny.go(settings, "all")
    assert "aliased to 0 Hz" in result.subjects["03"].reason
    quality = table("out/group/quality.tsv").set_index("participant_id")
    for name in ("sub-00", "sub-01", "sub-02"):
        assert quality.mean_fd_power[name] == pytest.approx(expected[name][1:].mean(), rel=1e-4)
        own = table(tiny.one(f"{name}/func/*desc-quality_timeseries*")).fd_power
        used = table(tiny.one(f"{name}/func/*rest_desc-xcpd_timeseries*"))
        np.testing.assert_allclose([own, used.framewise_displacement], [expected[name]] * 2, 1e-3)
    assert quality.mean_fd_power_unfiltered.min() > 0.15
    assert list(quality.query("included == 'yes'").index) == ["sub-00", "sub-01"]
    assert "(Power, filtered)" in tiny.one("sub-00.html").read_text()
    assert "or was a covariate" in tiny.one("index.html").read_text()
