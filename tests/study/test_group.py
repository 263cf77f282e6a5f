"""The group stage takes the subjects that finished, and lists the others."""

import shutil

import numpy as np
import pandas as pd
import pytest

from brant_nipype import InputError, Settings, run, status
from helpers import brant, load, sidecar
from studies import copy_results

START = "task-rest_space-MNI152NLin2009aSym"


def both(out, name):
    return [out / f"sub-{label}/func/sub-{label}_{START}_{name}" for label in ("01", "02")]


def test_means_over_those_that_finished(demo, tmp_path):
    raw, out = shutil.copytree(demo.raw, tmp_path / "raw"), copy_results(demo.out)
    (raw / "sub-03/func").mkdir(parents=True)
    (raw / "sub-03/func/sub-03_task-rest_bold.nii").write_text("not an image")
    assert not run(raw, out, progress=False).ok
    (raw / "sub-04").mkdir()

    finished = brant("run", raw, out, "group")
    assert finished.returncode == 0, finished.stderr
    assert "Missing: sub-03, sub-04." in finished.stderr
    table = pd.read_csv(out / "group/subjects.tsv", sep="\t")
    assert list(table["included"]) == ["yes", "yes", "no", "no"]
    assert "not a NIfTI" in table["reason"][2]
    assert "Dropped 3" in table["notes"][0]
    assert status(out).group.status == "done"

    mask = np.prod([load(path) for path in both(out, "desc-brain_mask.nii.gz")], axis=0)
    np.testing.assert_array_equal(load(out / f"group/{START}_desc-brain_mask.nii.gz"), mask)
    mean = out / f"group/{START}_stat-reho_norm-z_desc-mean_boldmap.nii.gz"
    maps = [load(path) for path in both(out, "stat-reho_norm-z_boldmap.nii.gz")]
    np.testing.assert_allclose(load(mean), np.mean(maps, axis=0) * mask, atol=1e-6)
    assert (sidecar(mean)["SubjectCount"], len(sidecar(mean)["Sources"])) == (2, 2)
    assert sidecar(mean)["EarlierSteps"] == []
    first, second = (
        pd.read_csv(path, sep="\t") for path in both(out, "seg-power264_stat-pearsonz_relmat.tsv")
    )
    matrix = out / f"group/{START}_seg-power264_stat-pearsonz_desc-mean_relmat.tsv"
    pd.testing.assert_frame_equal(pd.read_csv(matrix, sep="\t"), (first + second) / 2)


def test_subjects_of_other_settings_are_not_mixed_in(demo):
    out, settings = copy_results(demo.out), Settings(reho={"neighbors": 6})
    with pytest.raises(InputError, match="no subject has finished with these settings"):
        run(demo.raw, out, settings, level="group")
    run(demo.raw, out, settings, participant_labels="02", progress=False)
    result = run(demo.raw, out, level="group", progress=False)
    assert result.ok
    assert result.subjects["01"].reason == "It was run with other settings."
    np.testing.assert_array_equal(
        load(out / f"group/{START}_stat-reho_desc-mean_boldmap.nii.gz"),
        load(both(out, "stat-reho_boldmap.nii.gz")[1]),
    )
