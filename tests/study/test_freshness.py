"""The group never uses stale results, and says when it is stale itself."""

import os
import shutil
from pathlib import Path

import pytest
from tiny import (
    A_AGAINST_B,
    IMAGES,
    SERIES,
    go,
    put,
    sizes,
    verdicts,
    write_atlas,
    write_people,
    write_run,
    write_series,
)

from brant_nipype import InputError, Settings, status
from helpers import ROOT, table

SETTINGS = SERIES | {"contrasts": A_AGAINST_B}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for n in range(6):
            write_series(f"sub-{n:02}_task-rest")
        write_people(7)
        assert go(SETTINGS, "all").ok
    return folder


@pytest.fixture
def tables(finished):
    """A copy of a finished study, whose files all have new times."""
    shutil.copytree(finished, ".", dirs_exist_ok=True, copy_function=shutil.copy)


def group_notes():
    return " ".join(status("out").group.notes)


def test_a_copy_is_current_and_keeps_its_settings(tables, capfd):
    assert go(progress=True).n_computed == 0
    assert "settings.toml are used" in capfd.readouterr().err
    assert Settings.from_file("out/settings.toml").contrasts[0].name == "g"
    assert go(level="group").n_computed == 0
    assert "out of date" not in group_notes()


def test_changed_and_removed_scans_are_left_out_by_name(tables):
    go(level="group")
    write_series("sub-00_task-rest", seed=1)
    assert "out of date, since sub-00_task-rest_seg-a_timeseries.tsv changed" in group_notes()
    Path("in/sub-01_task-rest_seg-a_timeseries.tsv").unlink()
    write_series("sub-06_task-rest")
    assert go(level="group").ok
    reasons = verdicts()
    assert list(reasons) == ["sub-00", "sub-01", "sub-06"]
    assert "timeseries.tsv changed" in reasons["sub-00"]
    assert "no longer in the input" in reasons["sub-01"]
    assert sizes() == {"task-rest": 4}
    assert "out of date" not in group_notes()

    go(SETTINGS | {"report": {"enabled": True}}, participant_labels="06")
    assert "out of date, since the results of sub-06" in group_notes()
    assert "results are out of date" in Path("out/index.html").read_text()


def test_an_edited_table_outdates_the_group_and_only_a_used_column_is_tested_again(tables):
    go(level="group")
    write_people(7, age=range(7))
    assert "participants.tsv changed" in group_notes()
    assert go(level="group").n_computed == 0
    assert "out of date" not in group_notes()


def test_results_whose_scans_are_gone_stay_usable_with_a_note(tables):
    for path in Path("in").glob("sub-*"):
        path.unlink()
    result = go(level="group")
    assert sizes() == {"task-rest": 6}
    assert "could not be checked" in " ".join(result.group.notes)


def test_results_of_an_earlier_revision_stay_usable_with_a_note(tables, monkeypatch):
    monkeypatch.setattr("brant_nipype.interfaces.SeriesConnectivity.revision", 99)
    result = go(level="group")
    assert sizes() == {"task-rest": 6}
    assert "an earlier release made their results: sub-00" in " ".join(result.group.notes)


def test_the_settings_of_the_last_group_are_kept(tables):
    put("list.txt", "".join(f"sub-0{n}\n" for n in range(5)))
    go(SETTINGS | {"exclude": {"subjects_file": "list.txt"}}, "group")
    assert go(level="group").n_computed == 0
    assert list(verdicts()) == ["sub-05"]


def test_two_versions_of_an_atlas_are_never_pooled():
    for n in range(2):
        write_run(f"sub-{n:02}_task-rest")
    write_atlas()
    go(IMAGES)
    write_atlas((3, 1, 2))
    go(IMAGES, participant_labels="00")
    assert go(level="group").ok
    assert "the atlas_file of roi_connectivity changed" in verdicts()["sub-01"]
    Path("atlas.nii.gz").unlink()
    with pytest.raises(InputError, match="was not the same as for the others"):
        go(level="group")


def test_a_format_1_result_is_left_out_if_its_scan_alone_is_newer():
    out = shutil.copytree(ROOT / "data/stored/whole-format-1", Path("out").absolute())
    put("in/dataset_description.json", "{}")
    write_people(7)
    for n, source in enumerate(sorted(out.glob("sub-*/func/*preproc_bold.nii.gz")), start=1):
        scan = Path(f"in/sub-0{n}/func/sub-0{n}_task-rest_bold.nii.gz")
        scan.parent.mkdir(parents=True)
        shutil.copy(source, scan)
        if n != 2:
            os.utime(scan, (0, 0))
    result = go(level="group")
    assert "an earlier release" in " ".join(result.group.notes)
    assert "is newer than its results" in verdicts()["sub-02"]
    assert table("out/group/subjects.tsv").n_runs.sum() == 5
