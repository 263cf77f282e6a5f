"""What an earlier release stored still opens.

`data/stored/format-1` holds the records and settings of a simulated subject and its group, written
before runs had field maps, spaces or quality stages. Its images are left out.
"""

import json
import shutil
import tomllib

import numpy as np
import pandas as pd

from brant_nipype import Derivatives, Settings, export, report, run, status
from brant_nipype.state.index import OutputIndex
from brant_nipype.state.store import JobStore
from helpers import ROOT, table
from studies import differing, statuses

STORED = ROOT / "data/stored/format-1"
WHOLE = STORED.with_name("whole-format-1")


def empty_dataset(out):
    """The folders and table of `whole-format-1`'s dataset, without its scans."""
    raw = out.with_name("raw")
    for subject in out.glob("sub-??"):
        (raw / subject.name / "func").mkdir(parents=True)
    (raw / "dataset_description.json").write_text("{}")
    people = "".join(f"sub-0{n}\t{'ab'[n % 2]}\n" for n in range(1, 7))
    (raw / "participants.tsv").write_text(f"participant_id\tgroup\n{people}")
    return raw


def test_its_settings_keep_every_value():
    stored = tomllib.loads((STORED / "settings.toml").read_text())
    now = tomllib.loads(Settings.from_file(STORED / "settings.toml").to_toml())
    for key, value in stored.items():
        assert (now[key] | value if isinstance(value, dict) else value) == now[key]


def test_its_subjects_are_done_and_count_for_the_group(tmp_path):
    out = shutil.copytree(STORED, tmp_path / "out")
    for receipt in out.glob(".brant/*/receipts/*.json"):
        for name, size in json.loads(receipt.read_text())["sizes"].items():
            (out / name).parent.mkdir(parents=True, exist_ok=True)
            with (out / name).open("wb") as file:
                file.truncate(size)
    result = status(out)
    assert (result.subjects["01"].status, result.group.status) == ("done", "done")
    assert "Dropped 3" in result.subjects["01"].notes[0]
    store = JobStore(out)
    index = OutputIndex(store, store.read_plan("sub-01"))
    assert {output.path.parent.name for output in index.runs[0].anatomy} == {"anat"}
    assert {output.path.parent.name for output in index.runs[0].outputs} == {"func"}

    (tmp_path / "raw/sub-01/func").mkdir(parents=True)
    (tmp_path / "raw/dataset_description.json").write_text("{}")
    assert run("raw", out, level="group", dry_run=True).subjects["01"].status == "done"


def test_a_whole_folder_gives_its_statistics_again_and_its_pages(tmp_path):
    """`whole-format-1` is six tiny simulated subjects and their group, without pages or logs."""
    out = shutil.copytree(WHOLE, tmp_path / "out")
    assert set(statuses(status(out)).values()) == {"done"}
    assert "earlier group" not in " ".join(status(out).group.notes)
    report(out, n_procs=1)
    assert "Results" in (out / "index.html").read_text()

    shutil.rmtree(out / "group")
    empty_dataset(out)
    assert run("raw", out, level="group", progress=False).ok
    (path,) = WHOLE.glob("group/statistics/*/*/results.tsv")
    pd.testing.assert_frame_equal(table(out / path.relative_to(WHOLE)), table(path))


def test_a_whole_folder_is_exported_and_loaded_without_being_changed(tmp_path):
    out = shutil.copytree(WHOLE, tmp_path / "out")
    results = Derivatives(out)
    assert len(results.select(stat="pearsonz")) == 6
    (path,) = WHOLE.glob("group/statistics/ab/*/stat.tsv")
    t = results.load(contrast="ab", stat="pearsonz", suffix="stat")
    np.testing.assert_array_equal(t, table(path))
    names = {path.relative_to(tmp_path / "brant").as_posix() for path in export(out, "brant")}
    assert "roi2roi_z_pearson_correlation/sub-06_corr_z.txt" in names
    assert "ab/task-rest_space-MNI152_seg-spots_stat-pearsonz/ttest2_a_vs_b_tval.txt" in names
    assert differing(out, WHOLE, ".brant/**/*.json") == []


def test_a_stored_sentence_about_a_poor_fit_still_excludes(tmp_path):
    out = shutil.copytree(WHOLE, tmp_path / "out")
    path = out / ".brant/sub-02/receipts/sub-02_task-rest_preprocessing.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"notes": ["POOR FIT: only 9%."]}))
    changes = {"exclude": {"poor_fits": True}, "contrasts": []}
    settings = Settings.from_file(out / "settings.toml").model_dump() | changes
    result = run(empty_dataset(out), out, settings, level="group", progress=False)
    assert [label for label, state in statuses(result).items() if state != "done"] == ["02"]
    assert result.subjects["02"].reason == "It is excluded: task-rest: A registration was flagged."


def test_a_dry_run_says_that_a_stored_stage_will_be_computed_again(tmp_path, capfd):
    out = shutil.copytree(WHOLE, tmp_path / "out")
    raw = empty_dataset(out)
    shutil.copy(
        next(out.glob("sub-01/func/*bold.nii.gz")), raw / "sub-01/func/sub-01_task-rest_bold.nii.gz"
    )
    run(raw, out, out / "settings.toml", participant_labels="01", dry_run=True)
    assert "task-rest_spots_roi_connectivity: saved in format 1" in capfd.readouterr().out
    run(raw, out, level="group", dry_run=True)
    assert "the quality table: saved in format 1" in capfd.readouterr().out


def test_a_stored_batch_has_its_status_outputs_and_export(tmp_path):
    """`batch-format-1` is `brant reho` on two tiny simulated runs, without pages or logs."""
    out = shutil.copytree(STORED.with_name("batch-format-1"), tmp_path / "out")
    result = status(out)
    assert statuses(result) == {"a": "done", "b": "done"}
    assert result.subjects["b"].outputs["reho"] == "/study/out/sub-b/rest_stat-reho.nii.gz"
    assert result.subjects["b"].notes[0].startswith("No mask_file was given")
    assert tmp_path / "brant/ReHo_raw/ReHo_raw_b.nii" in export(out, "brant")
    assert "rest_stat-reho.nii.gz" in report(out).with_name("sub-a.html").read_text()
