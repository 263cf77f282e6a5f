"""Motion in other units, wildcards, the time of a frame, overlapping spheres and shared checks."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import gamma

from brant_nipype import InputError
from brant_nipype.interfaces import (
    ALFF,
    Denoise,
    DrawROIs,
    HeadMotion,
    Realign,
    ROIConnectivity,
    SeriesConnectivity,
)
from brant_nipype.io.motion_files import read_motion
from brant_nipype.notes import Code
from helpers import noted, outputs, save, save_events, sidecar, table

NOISE = np.random.default_rng(0).normal(100, 1, (3, 3, 3, 80)).astype("f4")
DEGREES = [1, 1, 1, *[180 / np.pi] * 3]
SWAPPED = [3, 4, 5, 0, 1, 2]


def is_questioned(name, rows):
    np.savetxt(name, rows)
    try:
        with noted() as codes:
            read_motion(name, None)
    except InputError:
        return True
    return Code.MOTION_UNITS_UNCERTAIN in codes


@given(size=st.sampled_from([1e-4, 0.01, 0.1]), radius=st.floats(30, 200), seed=st.integers(0, 99))
def test_motion_of_any_size_is_questioned_only_if_its_name_misleads(size, radius, seed):
    steps = np.random.default_rng(seed).normal(0, size, (100, 6)) / np.repeat([1, radius], 3)
    spm = steps.cumsum(axis=0)
    files = {"txt": spm, "par": spm[:, SWAPPED], "1D": (spm * DEGREES)[:, SWAPPED]}
    for ending in files:
        for kind, rows in files.items():
            assert is_questioned(f"motion.{ending}", rows) == (kind != ending), (kind, ending)
    assert is_questioned("motion.txt", spm * DEGREES)


def test_real_motion_raises_no_alarm_until_it_is_misnamed(shared):
    folder = shared / "data/motion"
    files = {
        "txt": np.loadtxt(next(folder.glob("spm/rp_*"))),
        "par": np.loadtxt(folder / "fsl/fsl_mcflirt_movpar.txt"),
        "1D": np.loadtxt(folder / "afni/dfile_rall.1D"),
    }
    for ending in files:
        for kind, rows in files.items():
            assert is_questioned(f"motion.{ending}", rows / 10) == (kind != ending)
    for path in (shared / "data/fmriprep_confounds").glob("*/*.tsv"):
        assert not is_questioned("motion.txt", read_motion(path, None))


def test_the_convention_settles_the_order():
    steps = np.random.default_rng(0).normal(size=(100, 6)) * np.repeat([2e-4, 0.01], 3)
    np.savetxt("still.txt", steps.cumsum(axis=0))
    with pytest.raises(InputError, match="those of FSL's"):
        outputs(HeadMotion, motion_file="still.txt")
    made = outputs(HeadMotion, motion_file="still.txt", convention="fsl").out_file
    np.testing.assert_allclose(table(made).fd_power[1:], np.abs(steps[1:]) @ np.repeat([50, 1], 3))
    assert sidecar(made)["Notes"] == []


def test_a_wildcard_may_match_nothing_but_a_name_may_not():
    pd.DataFrame({"pulse1": NOISE[0, 0, 0]}).to_csv("own.tsv", index=False)
    inputs = {"in_file": save("run.nii", NOISE), "own_confounds_file": "own.tsv"}
    made = outputs(Denoise, **inputs, strategy="none", confound_columns=["pulse*", "pusle*"])
    facts = sidecar(made.out_file)
    assert "confound_pulse1" in facts["Regressors"]
    assert "Did you mean 'pulse*'" in facts["Notes"][facts["NoteCodes"].index("wildcard_unmatched")]
    with pytest.raises(InputError, match="no column 'pulse2'"):
        outputs(Denoise, **inputs, strategy="none", confound_columns=["pulse2"])


def block_response(times, onsets, length):
    """The response to blocks in closed form, from the two gamma distributions."""
    lags = np.subtract.outer(times, onsets)
    rise, fall = (gamma.cdf(t, 6) - gamma.cdf(t, 16) / 6 for t in (lags, lags - length))
    return (rise - fall).sum(axis=1) * 1.2


@pytest.mark.parametrize("start", [0, 1.9, None])
def test_start_time_moves_task_regressors_and_condition_weights(start):
    facts = {"RepetitionTime": 2} | ({} if start is None else {"StartTime": start})
    Path("run.json").write_text(json.dumps(facts | {"SliceTimingCorrected": start is not None}))
    onsets = np.arange(10, 150, 37)
    events = save_events("events.tsv", go=[(onset, 9) for onset in onsets])
    times = 2 * np.arange(80) + (1 if start is None else start)
    expected = np.mean([block_response(times + t, onsets, 9) for t in np.arange(-0.9, 1, 0.2)], 0)
    inputs = {"in_file": save("run.nii", NOISE), "events_file": events}
    made = outputs(Denoise, **inputs, strategy="none", task_terms=["signal"])
    np.testing.assert_allclose(table(made.regressors_file).task_go, expected, atol=0.005)

    series, weights = NOISE[0, 0].T.astype(float), np.maximum(expected, 0)
    np.savetxt("run.txt", series)
    made = outputs(SeriesConnectivity, in_file="run.txt", events_file=events, conditions="all")
    weighted = weights[:, None] * (series - np.average(series, 0, weights))
    unit = weighted / np.linalg.norm(weighted, axis=0)
    np.testing.assert_allclose(table(made.condition_files[0]), unit.T @ unit, atol=0.003)


@pytest.mark.parametrize(("x", "sizes"), [(24, [22, 33]), (33, [33, 33])])
def test_overlapping_spheres_are_noted(x, sizes):
    grid = save("grid.nii", np.ones((15, 13, 13), "f4"))
    centers = [(18, 18, 18), (x, 18, 18)]
    made = outputs(DrawROIs, reference_file=grid, coordinates=centers, radius=6)
    assert table(made.labels_file).n_voxels.tolist() == sizes
    notes = sidecar(made.atlas_file)["Notes"]
    assert ["sphere_001 lost 11 voxels" in note for note in notes] == [True] * (x == 24)


def test_a_single_step_checks_a_header_as_a_study_does():
    image = nib.load(save("first.nii", NOISE))
    image.set_qform(np.diag([3.0, 3, 3, 1]) + 9 * np.eye(4, k=3), 1)
    image.set_sform(np.diag([3.0, 3, 3, 1]), 1)
    nib.save(image, "run.nii")
    codes = sidecar(outputs(ALFF, in_file="run.nii", tr=2.5).alff)["NoteCodes"]
    assert {Code.TR_SOURCE, Code.ORIENTATION_UNCERTAIN} <= set(codes)
    thin = save("thin.nii", np.random.default_rng(0).random((20, 20, 4, 3)))
    assert sidecar(outputs(Realign, in_file=thin).out_file)["NoteCodes"] == [Code.FEW_SLICES]
    Path("run.json").write_text('{"VolumeTiming": [0, 2, 5]}')
    with pytest.raises(InputError, match="unevenly timed"):
        outputs(ALFF, in_file="run.nii")


def test_the_overlap_of_spheres_is_noted_in_their_matrix():
    series = save("run.nii", np.random.default_rng(0).normal(100, 1, (15, 13, 13, 30)))
    centers = [(18, 18, 18), (24, 18, 18)]
    drawn = outputs(DrawROIs, reference_file=series, coordinates=centers, radius=6)
    made = outputs(ROIConnectivity, in_file=series, atlas_file=drawn.atlas_file)
    assert Code.REGIONS_OVERLAP in sidecar(made.matrix_file)["NoteCodes"]
