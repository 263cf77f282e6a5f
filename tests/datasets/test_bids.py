import json

import pytest
from bids import BIDSLayout

from brant_nipype.errors import InputError
from studies import find_subjects

RUNS = [
    "sub-01/ses-a/func/sub-01_ses-a_task-nback_bold.nii",
    "sub-01/ses-a/func/sub-01_ses-a_task-rest_run-01_bold.nii.gz",
    "sub-01/ses-a/func/sub-01_ses-a_task-rest_run-02_bold.nii.gz",
    "sub-01/ses-b/func/sub-01_ses-b_task-rest_acq-mb_bold.nii.gz",
]
OTHERS = [
    "sub-01/ses-b/anat/sub-01_ses-b_T1w.nii.gz",
    "sub-01/ses-a/func/sub-01_ses-a_task-rest_part-phase_bold.nii.gz",
    "sub-01/ses-a/func/._sub-01_ses-a_task-nback_bold.nii",
    "sub-010/func/sub-010_task-rest_bold.nii.gz",
    "derivatives/x/sub-01/func/sub-01_task-rest_desc-preproc_bold.nii.gz",
]
SIDECARS = {
    "dataset_description.json": {"Name": "x", "BIDSVersion": "1.10.0"},
    "task-rest_bold.json": {"RepetitionTime": 2, "EchoTime": 0.03},
    "task-nback_bold.json": {"RepetitionTime": 3},
    "sub-01/ses-b/sub-01_ses-b_task-rest_bold.json": {"RepetitionTime": 0.8},
    "sub-01/ses-a/func/sub-01_ses-a_task-rest_run-02_bold.json": {"RepetitionTime": 2.5},
}


def make_dataset(root):
    for name in (*RUNS, *OTHERS, *SIDECARS):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(json.dumps(SIDECARS.get(name, "")))
    return root


@pytest.mark.parametrize("folder", ["bids", ".hidden/my 数据 [1]", "derivatives/sub-9_task-z/code"])
def test_finds_sessions_tasks_and_runs_wherever_the_dataset_lies(tmp_path, folder):
    root = make_dataset(tmp_path / folder)
    first, second = find_subjects(root)
    assert [scan.path for scan in first.runs] == [root / name for name in RUNS]
    assert [scan.prefix for scan in first.t1w] == ["sub-01/ses-b/anat/sub-01_ses-b"]
    assert [scan.read_metadata()["RepetitionTime"] for scan in first.runs] == [3, 2, 2.5, 0.8]
    assert (second.label, len(second.runs), second.t1w) == ("010", 1, ())


def test_inheritance_agrees_with_pybids(tmp_path):
    layout = BIDSLayout(make_dataset(tmp_path))
    for scan in find_subjects(tmp_path)[0].runs:
        assert scan.read_metadata() == layout.get_metadata(str(scan.path))


def test_a_linked_dataset_and_linked_subjects_are_followed(tmp_path):
    real = make_dataset(tmp_path / "real")
    (real / "sub-010").rename(tmp_path / "elsewhere")
    (real / "sub-010").symlink_to(tmp_path / "elsewhere")
    (tmp_path / "link").symlink_to(real)
    assert [len(subject.runs) for subject in find_subjects(tmp_path / "link")] == [4, 1]


@pytest.mark.parametrize("description", [None, b"\xef\xbb\xbf{}"])
def test_the_description_is_not_needed(tmp_path, description):
    path = make_dataset(tmp_path) / "dataset_description.json"
    path.write_bytes(description) if description else path.unlink()
    assert len(find_subjects(tmp_path)) == 2


def test_participants_are_chosen_with_or_without_prefix(tmp_path):
    make_dataset(tmp_path)
    assert [(s.label, len(s.runs)) for s in find_subjects(tmp_path, ["sub-010", "010"])] == [
        ("010", 1)
    ]
    with pytest.raises(InputError, match=r"no participant '1'. Did you mean '01'"):
        find_subjects(tmp_path, ["1"])
