"""Running again: after changes, deletions and a killed worker."""

import json
import os
import shutil

import nibabel as nib
import numpy as np
import pytest

from brant_nipype import Settings, run, status
from brant_nipype.interfaces import ALFF, Denoise
from helpers import ROOT, brant, load, outputs, python, sidecar
from simulated import FMRIPREP_SPACE as SPACE
from studies import (
    copy_results,
    differing,
    forget_denoising,
    intermediates,
    launched,
    statuses,
    wait_for,
    worker_in,
)


@pytest.fixture
def out(pair):
    return copy_results(pair.out)


def func(out, name, label="01"):
    return out / f"sub-{label}/func/sub-{label}_task-rest_{name}"


def times(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("sub-*/*/*")}


def test_an_unchanged_study_needs_no_work_folder(pair, out):
    assert intermediates(pair.out) == []
    before, inputs = times(out), times(pair.raw)
    settings = Settings(cluster={"partition": "other"})
    result = run(pair.raw, out, settings, progress=False)
    assert (result.ok, result.n_computed, result.n_cached) == (True, 0, 28)
    assert result.subjects["01"].notes == status(pair.out).subjects["01"].notes
    assert "Dropped 1" in str(result.subjects["01"].notes)
    assert (times(out), times(pair.raw)) == (before, inputs)
    assert (out / "status.tsv").read_text() == (pair.out / "status.tsv").read_text()


def test_a_deleted_output_is_noticed_and_restored(pair, out):
    lost, before = func(out, f"{SPACE}_stat-reho_boldmap.nii.gz"), times(out)
    lost.unlink()
    assert statuses(status(out)) == {"01": "failed", "02": "done"}
    assert run(pair.raw, out, progress=False).n_computed == 2  # ReHo and its smoothing.
    assert all("reho" in path.name for path, time in times(out).items() if time != before[path])
    assert differing(out, pair.out) == []


def test_the_example_script_recomputes_only_what_its_settings_change(pair, out):
    finished = python(ROOT / "examples/run_study.py", pair.raw, out)
    assert finished.returncode == 0, finished.stderr
    assert "Computed 4 steps and reused 24" in finished.stderr
    np.testing.assert_array_equal(
        load(func(out, f"{SPACE}_stat-gfcd_thresh-0p6_boldmap.nii.gz")),
        load(func(out, f"{SPACE}_stat-gfcd_boldmap.nii.gz")),
    )


def test_alff_in_a_new_band_is_from_the_unfiltered_series_which_was_not_saved(pair, out):
    settings = Settings(alff={"high_pass": 0.1, "low_pass": 0.2})
    assert run(pair.raw, out, settings, participant_labels="01", progress=False).n_computed == 3
    mask = func(out, f"{SPACE}_desc-brain_mask.nii.gz")
    denoised = outputs(
        Denoise,
        in_file=func(out, f"{SPACE}_desc-preproc_bold.nii.gz"),
        mask_file=mask,
        motion_file=func(out, "desc-motion_timeseries.tsv"),
        confounds_file=func(out, "desc-source_timeseries.tsv"),
    )
    expected = outputs(
        ALFF, in_file=denoised.unfiltered_file, mask_file=mask, **dict(settings.alff)
    )
    found = load(func(out, f"{SPACE}_stat-alff_boldmap.nii.gz"))
    np.testing.assert_allclose(found, load(expected.alff), rtol=1e-4)
    assert intermediates(out) == []


def test_outputs_of_earlier_settings_are_kept_and_pointed_out(pair, out, capfd):
    result = run(pair.raw, out, Settings(smooth={"fwhm": 4}), participant_labels="02")
    assert result.n_computed == 3
    assert "Not being run again: sub-01" in capfd.readouterr().err
    assert result.subjects["02"].notes[0].startswith("22 files, such as ")
    assert len(list(out.glob("sub-02/func/*fwhm-6*.nii.gz"))) == 22
    assert statuses(status(out)) == {"01": "done", "02": "done"}


@pytest.mark.parametrize(
    ("changed", "n_stages"),
    [
        ("sub-02/anat/sub-02_T1w.nii.gz", 11),
        ("sub-02/func/sub-02_task-rest_bold.nii.gz", 10),
        ("sub-02/func/sub-02_task-rest_bold.json", 10),
    ],
)
def test_a_changed_input_outdates_what_follows_from_it(demo, tmp_path, capfd, changed, n_stages):
    raw, out = shutil.copytree(demo.raw, tmp_path / "moved"), copy_results(demo.out)
    if changed.endswith(".json"):
        (raw / changed).write_text(json.dumps({"RepetitionTime": 2.5}))
    else:
        image = nib.load(raw / changed)
        nib.Nifti1Image(image.get_fdata() + 1, image.affine, image.header).to_filename(
            raw / changed
        )
    assert statuses(run(raw, out, dry_run=True)) == {"01": "done", "02": "planned"}
    assert f"sub-02: {n_stages} of 11 stages to compute" in capfd.readouterr().out


def test_changed_confounds_outdate_their_run(pair, out, tmp_path):
    raw = shutil.copytree(pair.raw, tmp_path / "moved")
    os.utime(path := next(raw.glob("sub-02/func/*.tsv")))
    assert statuses(run(raw, out, dry_run=True)) == {"01": "done", "02": "done"}
    path.write_text(path.read_text().replace("3", "4"))
    assert statuses(run(raw, out, dry_run=True)) == {"01": "done", "02": "planned"}


def test_maps_are_outdated_by_a_denoising_that_ran_without_them(pair, out):
    options = {"participant_labels": "01", "progress": False}
    denoise = {"global_signal": True}
    assert run(pair.raw, out, Settings(denoise=denoise, measures=[]), **options).n_computed == 1
    assert (
        run(pair.raw, out, Settings(denoise=denoise, measures=["reho"]), **options).n_computed == 2
    )
    history = sidecar(func(out, f"{SPACE}_stat-reho_boldmap.nii.gz"))["EarlierSteps"]
    assert history[-1]["Parameters"]["global_signal"] is True


def test_intermediates_stay_when_asked(pair, out):
    settings = Settings(smooth={"fwhm": 4})
    run(pair.raw, out, settings, keep_work=True, progress=False)
    assert len([path for path in intermediates(out) if path.suffix == ".gz"]) == 44
    run(pair.raw, out, settings, progress=False)
    assert intermediates(out) == []


@pytest.mark.slow
def test_a_killed_worker_fails_its_own_subject_alone(pair, out):
    forget_denoising(out)
    with launched(pair.raw, out, "--n-procs=2") as process:
        wait_for(lambda: worker_in(process, "sub-01", "_reho/reho"), pause=0.01).kill()
        errors = process.communicate(timeout=240)[1]
    assert process.returncode == 1
    assert "Traceback" not in errors
    result = status(out)
    assert statuses(result) == {"01": "failed", "02": "done"}
    assert "reho failed for sub-01_task-rest: its worker process was killed" in errors
    assert "reho failed" in result.subjects["01"].log.read_text()
    assert run(pair.raw, out, progress=False).n_computed == 2
    assert differing(out, pair.out) == []


def test_status_of_a_folder_without_a_study(tmp_path):
    finished = brant("status", tmp_path)
    assert finished.returncode == 2
    assert "no study has been run" in finished.stderr
