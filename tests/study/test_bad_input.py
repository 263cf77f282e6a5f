"""Faults that are found before any work, and faults of the machine during it."""

import json
import os
import shutil
import signal
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

from brant_nipype import Settings, run
from brant_nipype.cli import main
from helpers import brant, load, save
from simulated import FMRIPREP_SPACE
from studies import BLANK, find_output, launched, statuses, wait_for

BOLD = "bids/sub-01/func/sub-01_task-rest_bold.nii.gz"
T1W = "bids/sub-01/anat/sub-01_T1w.nii.gz"
SERIES = np.random.default_rng(0).normal(1000, 10, (10, 10, 10, 60)).astype(np.float32)


def write(path, content):
    Path(path).write_text(content if isinstance(content, str) else json.dumps(content))


def describe(**metadata):
    write("bids/task-rest_bold.json", metadata)


def unfetch():
    Path(BOLD).unlink()
    Path(BOLD).symlink_to("../../.git/annex/missing")


@pytest.fixture(autouse=True)
def _dataset(_in_temporary_folder):
    save(BOLD, SERIES)
    save(T1W, np.ones((60, 60, 60), np.float32))
    write("study.toml", "")


FAULTS = {
    "no TR": (lambda: save(BOLD, SERIES, tr=None), f"{BOLD}: neither its sidecar nor"),
    "TR in ms": (lambda: describe(RepetitionTime=2000), "number of seconds"),
    "3D": (lambda: save(BOLD, SERIES[..., 0]), f"{BOLD}: this is a 3D image"),
    "truncated": (lambda: os.truncate(BOLD, 50_000), f"{BOLD}: the file is truncated"),
    "truncated T1w": (lambda: os.truncate(T1W, 900), f"{T1W}: "),
    "empty file": (lambda: os.truncate(BOLD, 0), f"{BOLD}: this is not a NIfTI"),
    "not fetched": (unfetch, "links to a missing file"),
    "multi-echo": (
        lambda: [
            Path(BOLD).rename(BOLD.replace("_bold", "_echo-1_bold")),
            save(BOLD.replace("_bold", "_echo-2_bold"), SERIES),
        ],
        "has no EchoTime",
    ),
    "CIFTI": (
        lambda: Path(BOLD).rename(BOLD.replace(".nii.gz", ".dtseries.nii")),
        "this is not a NIfTI, CIFTI or GIFTI image",
    ),
    "slice order": (
        lambda: write("study.toml", '[slice_timing]\nslice_order = "1:2:33,2:2:32"'),
        "slice_order and multiband describe 33",
    ),
    "too few to keep": (
        lambda: write("study.toml", "[drop_volumes]\nkeep_volumes = 99"),
        "too few to drop 0 and keep 99",
    ),
    "4D T1w": (lambda: save(T1W, SERIES), f"{T1W}: it has 60 volumes"),
    "short": (lambda: save(BOLD, SERIES[..., :20]), "too few for 34 nuisance regressors"),
    "slice times": (lambda: describe(SliceTiming=[0, 1]), "10 slices"),
    "bad JSON": (
        lambda: write("bids/task-rest_bold.json", "{,"),
        "task-rest_bold.json: not valid JSON",
    ),
    "misspelt": (lambda: write("study.toml", "[fcd]\ntreshold = 0.5"), "Did you mean 'threshold'"),
    "window": (lambda: write("study.toml", "[reho]\nframes = [1, 99]"), "reho.frames ends at 99"),
    "band": (
        lambda: write("study.toml", "[alff]\nhigh_pass = 0.3\nlow_pass = 0"),
        "holds no frequency",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_one_message_status_2_and_no_output(tmp_path, capfd, fault):
    spoil, message = FAULTS[fault]
    spoil()
    assert main(["run", "bids", "out", "--config", "study.toml"]) == 2
    (line,) = capfd.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("nowhere out", "no such folder"),
        ("bids/sub-01 out", "no sub-* folders"),
        ("bids bids", "never written to"),
        ("bids out --work-dir bids/sub-01", "never written to"),
        ("bids study.toml", "not a folder"),
        ("bids out --plugin multiproc", "Did you mean 'MultiProc'"),
        ("bids out group", "no study has been run"),
        ("bids out --n-procs 0", "1 or more"),
        ("bids out --participant-label 02", "no participant '02'"),
        ("bids out --config missing.toml", "missing.toml: No such file"),
    ],
)
def test_wrong_arguments(tmp_path, capfd, arguments, message):
    before = set(tmp_path.rglob("*"))
    assert main(["run", *arguments.split()]) == 2
    assert message in capfd.readouterr().err
    assert set(tmp_path.rglob("*")) == before


def test_another_dataset_is_not_overwritten(tmp_path, capfd):
    (tmp_path / "out").mkdir()
    write("out/dataset_description.json", {"Name": "fMRIPrep"})
    assert main(["run", "bids", "out"]) == 2
    assert "another dataset" in capfd.readouterr().err


def test_a_dry_run_reports_and_writes_nothing(tmp_path, capfd):
    describe(RepetitionTime=2.5)
    assert main(["run", "bids", "out", "participant", "--dry-run"]) == 0
    assert "TR of 2.5 s is used, not the header's 2 s" in capfd.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("plugin", ["MultiProc", "Linear"])
def test_one_subjects_failure_leaves_the_other_done(study, preprocessed, tmp_path, plugin):
    raw = shutil.copytree(study.raw, tmp_path / "raw")
    (raw / "sub-03/func").mkdir(parents=True)
    write(raw / f"sub-03/func/sub-03_task-rest_{FMRIPREP_SPACE}_desc-preproc_bold.nii", "no image")
    (raw / "sub-04").mkdir()
    settings = Settings(
        measures=["eigenvector_centrality", "degree_centrality", "voxel_correlation"]
    )
    result = run(raw, preprocessed, settings, plugin=plugin, progress=False)

    assert statuses(result) == {"01": "done", "02": "failed", "03": "failed", "04": "skipped"}
    assert not result.ok
    assert BLANK in result.subjects["02"].reason
    assert "Traceback" not in (preprocessed / "status.tsv").read_text()
    assert not (preprocessed / "sub-02").exists()
    for name in ("ecm", "lcor", "degree_sign-positive_edges-binary_range-all"):
        assert load(find_output(f"stat-{name}_boldmap", preprocessed)).max() > 0


def test_a_failure_during_the_work_is_status_1_without_a_traceback():
    save(T1W, np.zeros((60, 60, 60), np.float32))
    finished = brant("run", "bids", "out")
    assert finished.returncode == 1
    assert f"{T1W}: it shows no head" in finished.stderr
    assert "Traceback" not in finished.stdout + finished.stderr


@pytest.fixture
def running():
    """A study that is held in the middle of a step, and the program that the step has started."""
    save(T1W, np.pad(np.random.default_rng(0).uniform(500, 999, (50, 50, 50)), 5).astype("f4"))

    def hold_niimath():
        with suppress(psutil.Error):
            for child in process.children(recursive=True):
                if child.name().startswith("niimath"):
                    child.suspend()
                    wait_for(lambda child=child: child.status() in ("stopped", "zombie"))
                    return child if child.status() == "stopped" else None
        return None

    with launched("bids", "out", "--n-procs=1") as process:
        yield process, wait_for(hold_niimath, pause=0.01)


def test_a_killed_program_is_a_named_failure(running):
    process, program = running
    program.kill()
    assert "niimath was killed" in process.communicate(timeout=240)[1]


def test_ctrl_c_stops_cleanly(running, tmp_path):
    process, _ = running
    os.killpg(process.pid, signal.SIGINT)
    _, errors = process.communicate(timeout=30)
    assert process.returncode == 130
    assert "Traceback" not in errors
    assert "interrupted" in (tmp_path / "out/status.tsv").read_text()
