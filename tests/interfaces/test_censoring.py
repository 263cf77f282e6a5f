"""Censoring, and the measures that are taken after it."""

import nibabel as nib
import numpy as np
import pytest
from scipy import signal

import oracles
from brant_nipype import InputError
from brant_nipype.core.denoising.censoring import bridge
from brant_nipype.errors import NothingLeftError
from brant_nipype.interfaces import ALFF, Amplitude, Denoise, ReHo, ROIConnectivity
from helpers import (
    BOLD,
    MASK,
    PEERS,
    as_image,
    as_series,
    load,
    outputs,
    peer,
    save,
    save_jerks,
    sidecar,
)

KEEP, SIGNALS = np.loadtxt(PEERS / "inputs/keep.txt") > 0, peer("inputs/roi.csv")[:, :4]
ALONE = {"strategy": "none", "order": "regress", "fd_threshold": 0.5}


def censored(series, keep, **options):
    files = {"in_file": as_image(series), "motion_file": save_jerks("rp.txt", ~keep)}
    return outputs(Denoise, **files, **ALONE | options)


@pytest.mark.parametrize("method", ["cut", "nearest", "linear", "spline", "pchip"])
def test_scrubbing_matches_dpabi_and_needs_no_motion_regressors(method):
    options = {} if method == "cut" else {"censoring": "interpolate", "interpolation": method}
    found = as_series(censored(SIGNALS, KEEP, **options).out_file) + SIGNALS[KEEP].mean(axis=0)
    np.testing.assert_allclose(found, peer(f"expected/dpabi_scrub_{method}.csv"), atol=2e-5)


@pytest.mark.parametrize("method", ["nearest", "linear", "spline", "pchip"])
def test_censored_ends_hold_the_nearest_value_where_dpabi_leaves_nan(method):
    keep = KEEP & (np.arange(120) >= 2) & (np.arange(120) < 117)
    operation = bridge(keep, method)
    found = operation(SIGNALS[keep]) if callable(operation) else operation @ SIGNALS[keep]
    np.testing.assert_allclose(found[[0, 1, 117, 119]], SIGNALS[[2, 2, 116, 116]])


def test_spikes_are_one_regressor_each():
    found = censored(SIGNALS, KEEP, censoring="spikes", trend_order=1)
    expected = oracles.residuals(SIGNALS, np.arange(120), np.eye(120)[:, ~KEEP])
    np.testing.assert_allclose(as_series(found.out_file), expected, atol=1e-5)
    assert sidecar(found.out_file)["DegreesOfFreedom"] == KEEP.sum() - 2


def test_neighbors_go_too_and_enough_time_must_be_left():
    keep, options = ~np.isin(np.arange(120), [1, 50, 119]), {"censor_before": 1, "censor_after": 2}
    found = sidecar(censored(SIGNALS, keep, min_seconds=220, **options).out_file)
    assert found["CensoredFrames"] == [1, 2, 3, 4, 50, 51, 52, 53, 119, 120]
    with pytest.raises(InputError, match="220 s; min_seconds is 221"):
        censored(SIGNALS, keep, min_seconds=221, **options)


@pytest.mark.parametrize(("unit", "column"), [("standardized", 0), ("percent", 1)])
def test_dvars_censors_the_frames_that_nipype_would(unit, column):
    from nipype.algorithms.confounds import compute_dvars

    theirs = compute_dvars(BOLD, MASK, intensity_normalization=0)[column]
    theirs = 100 * theirs / load(BOLD)[load(MASK) > 0].mean() if column else theirs
    limit = float(np.sort(theirs)[-9:-7].mean())
    options = {"dvars_threshold": limit, "dvars_unit": unit, "strategy": "none"}
    found = outputs(Denoise, in_file=BOLD, mask_file=MASK, **options)
    assert sidecar(found.out_file)["CensoredFrames"] == list(np.flatnonzero(theirs >= limit) + 2)


@pytest.mark.parametrize("memory", [0, 0.6])
@pytest.mark.parametrize("stretch", [1, 4, 12])
def test_alff_is_unbiased_with_a_quarter_of_the_frames_censored(memory, stretch):
    random = np.random.default_rng(stretch)
    series = signal.lfilter([1], [1, -memory], random.normal(size=(240, 1000)), axis=0)
    keep = np.repeat(np.r_[True, random.permutation(240 // stretch - 1) >= 60 // stretch], stretch)
    whole = outputs(ALFF, in_file=as_image(series, "whole.nii"))
    series[~keep] += 100
    found = outputs(ALFF, in_file=censored(series, keep).unfiltered_file)
    for name in ("alff", "falff"):
        ratio = load(getattr(found, name)).mean() / load(getattr(whole, name)).mean()
        assert ratio == pytest.approx(1, abs=0.03)


def under_the_default_model(share, stretch, **options):
    """Denoise 512 voxels of AR(1) noise, of which jerks censor a share."""
    random, n = np.random.default_rng(0), 200
    noise = signal.lfilter([1], [1, -0.4], random.normal(size=(8, 8, 8, n)))
    drift = np.cumsum(random.normal(size=(n, 6)), 0) * [0.01, 0.01, 0.01, 2e-4, 2e-4, 2e-4]
    bad = np.repeat(
        np.r_[False, random.permutation(n // stretch - 1) < share * n / stretch], stretch
    )
    np.savetxt("rp.txt", drift + np.outer(np.cumsum(bad) % 2, [0.8, 0, 0, 0, 0, 0]))
    tissues = {
        f"{name}_mask": save(f"{name}.nii", np.indices((8, 8, 8))[0] == x)
        for name, x in (("wm", 0), ("csf", 7))
    }
    files = {"in_file": save("bold.nii", 1000 + 10 * noise), "motion_file": "rp.txt"}
    return outputs(Denoise, **files, **tissues, fd_threshold=0.5, **options)


@pytest.mark.parametrize("stretch", [2, 10])
def test_alff_is_unbiased_under_the_default_model_even_without_a_sidecar(stretch, tmp_path):
    means = []
    for share in (0, 0.3):
        path = under_the_default_model(share, stretch).unfiltered_file
        next(tmp_path.glob("*residuals.json")).unlink()
        found = outputs(ALFF, in_file=path)
        means.append([load(found.alff).mean(), load(found.falff).mean()])
    np.testing.assert_allclose(means[1], means[0], rtol=0.03)


def test_alff_says_when_it_cannot_correct_for_the_regression():
    found = outputs(ALFF, in_file=censored(SIGNALS, KEEP, trend_order=2).unfiltered_file)
    assert "censoring_not_corrected" in sidecar(found.alff)["NoteCodes"]


def test_a_target_gives_whole_and_censored_runs_the_same_chance_correlations():
    def freedom(*censoring, **options):
        made = under_the_default_model(*censoring, **options)
        r = np.corrcoef(load(made.out_file).reshape(512, -1))
        return 1 / r[np.triu_indices(512, 1)].var()

    assert freedom(0, 2) > 1.2 * freedom(0.3, 2)
    found = [freedom(*censoring, target_dof=25) for censoring in ((0, 2), (0.3, 2), (0.3, 10))]
    np.testing.assert_allclose(found, 25, rtol=0.06)
    with pytest.raises(NothingLeftError, match="degrees of freedom; target_dof is 45"):
        under_the_default_model(0.3, 2, target_dof=45)


def test_amplitudes_ignore_bridged_frames():
    found = outputs(Amplitude, in_file=censored(SIGNALS, KEEP).unfiltered_file)
    np.testing.assert_allclose(load(found.sd).ravel(), SIGNALS[KEEP].std(0, ddof=1), rtol=1e-5)


def test_windows_keep_their_time_in_a_cut_series_even_without_its_sidecar(tmp_path):
    path = censored(SIGNALS, KEEP).out_file
    next(tmp_path.glob("*denoised.json")).unlink()
    inside, atlas = KEEP & (np.arange(120) // 30 == 1), np.arange(1, 5, dtype="i2")[:, None, None]
    expected = oracles.reho(SIGNALS[inside].T[:, None, None], atlas > 0, 26)
    np.testing.assert_allclose(load(outputs(ReHo, in_file=path, frames=(31, 60)).reho), expected)
    atlas_file = save("atlas.nii", atlas, nib.load(path).affine)
    found = outputs(
        ROIConnectivity, in_file=path, atlas_file=atlas_file, window_length=30, window_step=30
    )
    np.testing.assert_allclose(
        np.load(found.windows_file)[1], np.corrcoef(SIGNALS[inside].T), atol=1e-6
    )
