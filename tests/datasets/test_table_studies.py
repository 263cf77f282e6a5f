"""Studies of tables: XCP-D's folder, subjects' folders, and what only the whole study can tell."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from brant_nipype import InputError, Settings, run
from helpers import table
from simulated import standard_run, write_fmriprep_run
from studies import find_output, find_subjects

NAMES = ["PCC", "mPFC", "Insula", "Caudate"]
QUIET = {"report": {"enabled": False}}


def series(seed, n_frames=30):
    return pd.DataFrame(np.random.default_rng(seed).normal(size=(n_frames, 4)), columns=NAMES)


def put(path, frame=None, **options):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).touch()
    if frame is not None:
        frame.to_csv(path, **{"sep": "\t", "index": False} | options)


def go(source, dry_run=False, **settings):
    options = {"plugin": "Linear", "progress": False, "dry_run": dry_run}
    return run(source, "out", Settings(**QUIET, **settings), **options)


def write_xcpd(label, keep):
    for number in ("_run-1", "_run-2", ""):
        start = f"xcpd/sub-{label}/func/sub-{label}_task-rest{number}"
        put(f"{start}_outliers.tsv", pd.DataFrame({"framewise_displacement": ~keep * 1}))
        put(f"{start}_motion.tsv", series(9))
        put(f"{start}_space-MNI152NLin6Asym_desc-denoised_bold.nii.gz")
        start += "_space-MNI152NLin6Asym_seg-Tian"
        put(f"{start}_stat-mean_timeseries.tsv", series(len(number)))
        put(f"{start}_stat-coverage_bold.tsv", series(9)[:1])
        matrix = series(len(number))[keep].corr()
        put(f"{start}_stat-pearsoncorrelation_relmat.tsv", matrix, index=True, index_label="Node")
    return series(6)[keep].corr()


def test_xcpds_folder_gives_xcpds_own_matrices():
    expected = write_xcpd("01", np.arange(30) % 7 > 0)
    result = go("xcpd")
    assert result.ok, result.subjects
    found = table(find_output("run-2*stat-pearson_relmat"))
    assert list(found) == NAMES
    np.testing.assert_allclose(found, expected, atol=1e-9)
    (subject,) = find_subjects("xcpd", input={"layout": "matrices"})
    assert [run.path.stem.endswith("relmat") for run in subject.runs] == [True, True]


@pytest.mark.parametrize(
    ("name", "run_name"),
    [
        ("sub-{}/signals.tsv", "task-rest_seg-regions"),
        ("sub-{}/ses-2/rois_run3.tsv", "ses-2_task-rest_run-3_seg-regions"),
        ("sub-{0}/func/sub-{0}_task-rest_timeseries.tsv", "task-rest"),
    ],
)
def test_subjects_folders_of_tables(name, run_name):
    put("d/participants.tsv", pd.DataFrame({"participant_id": ["sub-01", "sub-02"]}))
    for label in ("01", "02"):
        put("d/" + name.format(label), series(0))
    found = [(s.label, [run.run_name for run in s.runs]) for s in find_subjects("d")]
    assert found == [("01", [run_name]), ("02", [run_name])]


@pytest.mark.parametrize(
    ("endings", "message"),
    [
        (["desc-hmc_boldref.nii.gz", "from-boldref_to-T1w_mode-image_xfm.txt"], "--level full"),
        (["space-MNI152NLin6Asym_desc-denoised_bold.nii.gz"], "already denoised"),
    ],
)
def test_derivatives_without_runs_name_the_cause(endings, message):
    for ending in endings:
        put(f"d/sub-01/func/sub-01_task-rest_{ending}")
    assert message in find_subjects("d")[0].problems[0]


def test_sizes_that_differ_tell_the_axes_and_nothing_is_said_twice():
    for label, n_frames in (("a", 30), ("b", 34)):
        rows = [np.arange(n_frames) * 0.7, *series(0, n_frames).T.to_numpy()]
        put(f"d/{label}.tsv", pd.DataFrame(rows), header=False)
    notes = go("d").subjects["b"].notes
    found = table(find_output("stat-pearson_relmat", subject="b"))
    np.testing.assert_allclose(found, series(0, 34).corr(), atol=1e-9)
    for words in ("each row is read as a region", "not taken for regions"):
        assert sum(words in note for note in notes) == 1
    assert go("d", input={"regions_in": "columns"}).ok
    assert table(find_output("stat-pearson_relmat", subject="b")).shape == (34, 34)


def test_a_wildcard_must_match_in_some_run():
    for label, columns in (("01", {"spike0": 1}), ("02", {})):
        write_fmriprep_run(Path("d"), label, standard_run())
        (path,) = Path(f"d/sub-{label}").rglob("*confounds*.tsv")
        put(path, table(path).assign(**columns), na_rep="n/a")
    result = go("d", dry_run=True, denoise={"confound_columns": ["spike*", "motion_outlier*"]})
    assert [subject.status for subject in result.subjects.values()] == ["planned"] * 2
    assert ["'spike*'" in str(s.notes) for s in result.subjects.values()] == [False, True]
    with pytest.raises(InputError, match=r"in any run\. Did you mean 'spike\*'"):
        go("d", dry_run=True, denoise={"confound_columns": ["spkie*"]})
