"""A study's results in Python: `outputs`, `Derivatives`, and the study as a plain workflow."""

import re
from pathlib import Path
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nipype import DataSink, Node, Workflow

from brant_nipype import Derivatives, InputError, Settings, report, run, status
from brant_nipype.state.index import look_up
from brant_nipype.workflows import init_study_wf
from cohorts import people, save_table
from helpers import load
from simulated import FMRIPREP_SPACE, GRID
from studies import copy_results, differing, find_output, statuses

REGIONS = ["Insula L", "-R", "007"]
SETTINGS = {
    "measures": ["roi_connectivity"],
    "roi_connectivity": {"window_length": 20, "window_step": 20},
    "contrasts": [{"name": "ab", "groups": "a,b"}],
    "statistics": {"n_permutations": 0},
}


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    """Six people's region series, with their results and those of their group."""
    root, series = tmp_path_factory.mktemp("tables"), {}
    (root / "raw").mkdir()
    frame = people(n=6).assign(group=list("ababab"))
    for seed, name in enumerate(frame.participant_id):
        series[name[4:]] = pd.DataFrame(
            np.random.default_rng(seed).normal(size=(60, 3)), None, REGIONS
        )
        path = root / f"raw/{name}_task-rest_run-01_seg-mine_timeseries.tsv"
        series[name[4:]].to_csv(path, sep="\t", index=False)
    save_table(frame, root / "raw/participants.tsv")
    first, group = (
        run(root / "raw", root / "out", SETTINGS, level=level, progress=False)
        for level in ("participant", "group")
    )
    return SimpleNamespace(
        raw=root / "raw", out=root / "out", series=series, first=first, group=group
    )


def test_a_result_has_the_outputs_of_each_participant_and_of_the_group(tables):
    outputs = tables.first.subjects["01"].outputs
    saved = {str(path) for path in tables.out.glob("sub-01/*/*") if path.suffix != ".json"}
    assert set(outputs.values()) == saved
    assert outputs["task-rest_run-01_seg-mine_stat-pearsonz_relmat"].endswith("z_relmat.tsv")
    of_group = tables.group.group.outputs
    saved = {str(path) for path in tables.out.glob("group/**/*.tsv")}
    assert set(of_group.values()) == saved
    assert of_group["statistics/ab/summary"] == str(tables.out / "group/statistics/ab/summary.tsv")
    now = status(tables.out)
    assert (now.subjects["01"].outputs, now.group.outputs) == (outputs, of_group)
    assert tables.group.subjects["01"].outputs == outputs


def test_reprs_are_short(tables):
    assert re.fullmatch(
        r"<RunResult out: 6 done, group done; \d+ steps computed, 0 cached>", repr(tables.group)
    )
    assert repr(tables.first.subjects["01"]) == "<SubjectResult done, 6 outputs, 0 notes>"
    assert re.fullmatch(
        r"<Derivatives out: \d+ files of 6 participants>", repr(Derivatives(tables.out))
    )
    assert repr(Settings()) == "Settings()"
    assert repr(Settings(fcd={"threshold": 0.5})) == "Settings(fcd={'threshold': 0.5})"


def test_matrices_series_and_windows_are_loaded_with_their_names(tables):
    results, series = Derivatives(tables.out), tables.series["01"]
    pd.testing.assert_frame_equal(results.load(subject="01", stat="pearson"), series.corr())
    assert results.load(subject="sub-01", stat="pearsonz").loc["-R", "007"] == pytest.approx(
        np.arctanh(series.corr().loc["-R", "007"])
    )
    pd.testing.assert_frame_equal(results.load(sub="01", kind="series"), series)
    assert results.load(subject="01", stat="windows").shape == (3, 3, 3)


def test_the_groups_mean_is_never_taken_for_a_participant(tables):
    results = Derivatives(tables.out)
    found = results.select(stat="pearsonz", suffix="relmat")
    assert found == sorted(tables.out.glob("sub-*/func/*pearsonz_relmat.tsv"))
    assert results.select(stat="pearsonz", subject=["02", "01"], run=1, atlas="mine") == found[1:3]
    mean = np.mean([np.arctanh(series.corr().iloc[0, 1]) for series in tables.series.values()])
    assert results.load(stat="pearsonz", desc="mean").iloc[0, 1] == pytest.approx(mean)
    assert len(results.select(stat="pearsonz", suffix="relmat", level="group")) == 1
    assert results.select(subject="99") == results.select(session="1") == []


def test_group_tables_and_statistics_are_loaded(tables):
    results = Derivatives(tables.out)
    assert list(results.load(suffix="subjects").participant_id) == [f"sub-0{n}" for n in range(6)]
    assert set(results.load(contrast="ab", suffix="summary").n) == {6}
    t = results.load(contrast="ab", stat="pearsonz", suffix="stat")
    edges = results.load(contrast="ab", stat="pearsonz", suffix="results")
    assert t.loc["Insula L", "007"] == edges.query("target == '007'").stat.iloc[0]


@pytest.mark.parametrize(
    ("filters", "message"),
    [
        ({"stat": "pearsonz"}, r"6 files match .* Choose by sub \('00', '01'"),
        ({"subject": "01", "stat": "pearsonx"}, "no file has stat='pearsonx'. Did you mean"),
        ({"subjet": "01"}, "Did you mean 'subject'"),
        ({"subject": "01", "contrast": "ab"}, "no file matches all of"),
    ],
)
def test_loading_anything_but_one_file_says_what_to_change(tables, filters, message):
    with pytest.raises(InputError, match=message):
        Derivatives(tables.out).load(**filters)


def test_a_folder_without_results_is_refused(tmp_path):
    with pytest.raises(InputError, match="no study has been run"):
        Derivatives(tmp_path)


def test_maps_are_loaded_and_those_of_earlier_settings_are_not_offered(pair):
    out = copy_results(pair.out)
    Path("study.toml").write_text('measures = ["reho"]\n[smooth]\nfwhm = 4.5\n')
    assert run(pair.raw, out, "study.toml", progress=False).ok
    results = Derivatives("out")
    image = results.load(subject="02", stat="reho", norm="z", fwhm=4.5)
    assert isinstance(image, nib.Nifti1Image)
    expected = find_output("stat-reho_norm-z_fwhm-4p5_boldmap", out, "02")
    np.testing.assert_array_equal(image.get_fdata(), nib.load(expected).get_fdata())
    raw_map = find_output("stat-reho_boldmap", out, "02")
    assert results.select(subject="02", stat="reho", norm=None, fwhm=None) == [raw_map]
    assert results.select(stat="alff") == results.select(fwhm=6) == []

    (record,) = look_up([raw_map])
    assert (record.kind, record.measure, record.geometry.shape) == ("map", "ReHo", GRID.shape)
    assert record.mask.name == f"sub-02_task-rest_{FMRIPREP_SPACE}_desc-brain_mask.nii.gz"
    assert not load(raw_map)[load(record.mask) == 0].any()


@pytest.mark.parametrize("settings", [3, {1: 2}, {"mesures": []}, "absent.toml"])
def test_settings_of_another_kind_are_refused(tables, settings):
    with pytest.raises(InputError):
        run(tables.raw, "out", settings)
    assert not Path("out").exists()


def test_the_study_as_a_plain_workflow_inside_another(tables, tmp_path):
    study = init_study_wf(tables.raw, "out", SETTINGS)
    assert (type(study), Path("out").exists()) == (Workflow, False)
    # Graphviz takes no other characters in a name.
    assert all(re.fullmatch(r"[\w.]+", name) for name in study.list_node_names())
    mine, sink = (
        Workflow("mine", base_dir=tmp_path),
        Node(DataSink(base_directory=str(tmp_path)), "sink"),
    )
    stage = "sub_01.task_rest_run_01_seg_mine_series_connectivity"
    mine.connect(study, f"{stage}.outputnode.matrix_file", sink, "matrix")
    mine.connect(study, "outputnode.out_files", sink, "every")
    mine.run("Linear")

    out = tmp_path / "out"
    assert differing(out, tables.out) == []
    assert len(list(tmp_path.glob("matrix/*.tsv"))) == 1
    assert len(list(tmp_path.glob("every/*"))) == len(Derivatives(out).select()) == 36
    assert set(statuses(status(out)).values()) == {"done"}
    assert run(tables.raw, out, SETTINGS, progress=False).n_computed == 0
    assert run(tables.raw, out, level="group", progress=False).ok
    assert differing(out, tables.out, "group/statistics/*/*/*.tsv") == []
    assert "sub-05.html" in report(out).read_text()


def test_a_plain_workflow_that_stops_leaves_no_stale_result_current(tables):
    out = copy_results(tables.out)
    study = init_study_wf(
        tables.raw, out, {"roi_connectivity": {"kind": "partial"}}, participant_labels="01"
    )
    study.get_node("sub_01.start").run()
    assert statuses(status(out))["01"] == "failed"
    assert Derivatives(out).select(subject="01") == []


def test_a_plain_workflow_leaves_nobody_out_silently(tables):
    raw = copy_results(tables.raw, "raw")
    (raw / "sub-06_task-rest_run-01_seg-mine_timeseries.tsv").write_text("a\tb\n1\tx\n")
    with pytest.raises(InputError, match=r"(?s)sub-06_.*participant_labels"):
        init_study_wf(raw, "out", SETTINGS)
