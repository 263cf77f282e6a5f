"""Launches that are killed, or that share folders."""

import psutil
import pytest

from brant_nipype import run, status
from studies import (
    assert_whole,
    config,
    copy_results,
    differing,
    forget_denoising,
    intermediates,
    launched,
    wait_for,
)

pytestmark = pytest.mark.slow
ONLY_01 = "--participant-label=01"


def is_working(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_after_sigkill_every_file_is_whole_and_the_study_resumes(study, preprocessed):
    out = preprocessed
    for sign in ("*denoised_bold*", "*_stat-reho_*"):  # Each appears while a stage is being saved.
        with launched(study.raw, out, ONLY_01) as process:
            wait_for(lambda sign=sign: list(out.glob(f"sub-01/func/{sign}")), pause=0.001)
            assert "sub-01\trunning" in (out / "status.tsv").read_text()
            family = process.children(recursive=True)
            process.kill()
            wait_for(lambda family=family: not any(map(is_working, family)), seconds=10)
        assert_whole(out)
        assert "interrupted" in status(out).subjects["01"].reason
    assert run(study.raw, out, participant_labels="01", progress=False).n_computed < 9
    assert differing(out, study.out) == []
    assert intermediates(out) == []


def test_two_launches_on_one_output_folder_do_the_work_once(study, preprocessed):
    out = preprocessed
    with launched(study.raw, out, ONLY_01) as first, launched(study.raw, out, ONLY_01) as second:
        messages = [process.communicate(timeout=240)[1] for process in (first, second)]
    assert (first.returncode, second.returncode) == (0, 0)
    assert sorted("Computed 0 steps" in message for message in messages) == [False, True]
    assert differing(out, study.out) == []


def test_two_launches_on_one_work_folder_keep_their_own_results(study, tmp_path):
    a, b = (copy_results(study.out, name) for name in "ab")
    forget_denoising(a)
    options = ["--work-dir", tmp_path / "work", ONLY_01]
    with (
        launched(study.raw, a, *options) as first,
        launched(study.raw, b, *options, config(denoise={"global_signal": True})) as second,
    ):
        assert [process.wait(240) for process in (first, second)] == [0, 0]
    assert differing(a, study.out, "sub-01/*/*") == []
    assert any("denoised_bold.nii" in name for name in differing(b, study.out))
