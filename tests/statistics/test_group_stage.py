"""The settings' contrasts in a study, and in a workflow."""

import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from brant_nipype import Derivatives, InputError, Settings, run, status
from brant_nipype.workflows import init_group_wf
from cohorts import people, save_maps, save_matrices, save_table, visits
from graphs import modular_series
from helpers import ROOT, brant, load, save, save_events, sidecar, table
from simulated import GRID, standard_head, standard_run, wandering, write_fmriprep_run
from studies import AWKWARD, config, copy_results

QUIET = {"progress": False}
FRAME = people(n=6).assign(group=list("ababab"))
OF_IMAGES = {
    "measures": ["peraf", "roi_connectivity"],
    "skip": ["quality", "smooth"],
    "strategies": ["6P", "9P"],
    "atlases": [{"name": "power264", "regions": "1:20", "radius": 9}],
}


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """Six small fMRIPrep runs, and their results. The first lacks slices."""
    root = tmp_path_factory.mktemp("cohort") / AWKWARD
    for seed, subject in enumerate(FRAME.participant_id):
        series = standard_run(seed)
        series[:, :, : 0 if seed else 9] = 0
        write_fmriprep_run(root / "raw", subject[4:], series, wandering(seed, size=1 + seed))
    save_table(FRAME, root / "raw/participants.tsv")
    assert run(root / "raw", root / "out", Settings(**OF_IMAGES), **QUIET).ok
    return SimpleNamespace(raw=root / "raw", out=root / "out")


def group(raw, options, contrasts, **more):
    more["statistics"] = {"n_permutations": 19} | more.get("statistics", {})
    settings = Settings(**options, contrasts=contrasts, **more)
    return run(raw, "out", settings, level="group", **QUIET)


def result(pattern):
    (path,) = Path("out/group").glob(pattern)
    return path


def test_every_measure_is_tested_with_the_studys_own_motion(cohort):
    copy_results(cohort.out)
    Path("names.txt").write_text("1 brain\n")
    atlas = {
        "atlas_file": save("brain.nii", standard_head()[1], GRID.affine),
        "labels_file": "names.txt",
    }
    contrasts = [{"name": "ab", "groups": "a,b", "covariates": "mean_fd_power"}]
    more = {"standardize": {"method": "z"}, "extract": atlas, "statistics": {"atlas": atlas}}
    assert group(cohort.raw, OF_IMAGES, contrasts, group_mask={"fraction": 0.8}, **more).ok
    summary = table("out/group/statistics/ab/summary.tsv")
    for part in ("peraf_desc-6P", "norm-m_desc-9P", "pearsonz_desc-9P", "desc-6P_values"):
        assert summary.measure.str.endswith(part).any(), part
    assert summary.measure.str.startswith("standardized_").sum() == 2
    assert (summary.df == 3).all()

    maps = [
        load(path) for path in sorted(Path("out").glob("sub-*/func/*peraf_desc-6P_boldmap.nii.gz"))
    ]
    frame = FRAME.assign(fd=table("out/group/quality.tsv").mean_fd_power)
    folder = result("statistics/ab/task*peraf_desc-6P")
    for voxel, n in (((15, 18, 16), 6), ((15, 12, 7), 5)):
        y = pd.Series([volume[voxel] for volume in maps]).replace(0, np.nan)
        expected = -smf.ols("y ~ group + fd", frame.assign(y=y)).fit().tvalues.iloc[1]
        assert load(folder / "stat.nii.gz")[voxel] == pytest.approx(expected, rel=1e-4)
        assert load(folder / "n.nii.gz")[voxel] == n
    assert set(table(folder / "clusters.tsv").peak_region) == {"brain"}
    assert sidecar(folder / "p_fwe.nii.gz")["Sources"][0].startswith("bids::group/common/sub-00/")


def test_an_unchanged_group_computes_nothing_and_a_new_contrast_only_itself(cohort, capfd):
    copy_results(cohort.out)
    contrasts = [{"name": "ab", "groups": "a,b", "select": "desc-6P"}]
    first = group(cohort.raw, OF_IMAGES, contrasts)
    times = {path: path.stat().st_mtime_ns for path in Path("out/group").rglob("*.*")}
    again = group(cohort.raw, OF_IMAGES, contrasts)
    assert (first.n_cached, again.n_computed, again.n_cached) == (0, 0, first.n_computed)
    assert again.group == first.group

    contrasts.append({"name": "age", "correlate": "age", "select": "pearsonz"})
    added = group(cohort.raw, OF_IMAGES, contrasts)
    assert (added.n_computed, added.n_cached) == (5, first.n_computed)  # Two tests, three tables.
    changed = [path.name for path, time in times.items() if path.stat().st_mtime_ns != time]
    assert changed == ["settings.toml"]

    result("statistics/age/*6P/p.tsv").unlink()
    assert status("out").group.status == "failed"
    assert group(cohort.raw, OF_IMAGES, contrasts).n_computed == 2

    statistics = {"n_permutations": 19, "table_file": save_table(FRAME.assign(age=FRAME.score))}
    settings = Settings(**OF_IMAGES, contrasts=contrasts, statistics=statistics)
    assert run(cohort.raw, "out", settings, level="group", dry_run=True).group.status == "planned"
    assert "the covariates of group/statistics/age: its content changed" in capfd.readouterr().out


def test_a_contrast_that_fails_stops_no_other(cohort):
    copy_results(cohort.out)
    contrasts = [{"name": "none", "select": "absent"}, {"name": "one", "select": "sonz_desc-6P"}]
    outcome = group(cohort.raw, OF_IMAGES, contrasts).group
    assert (outcome.status, "contrast none fits no measure" in outcome.reason) == ("failed", True)
    assert "statistics/one/summary" in outcome.outputs
    assert group(cohort.raw, OF_IMAGES, contrasts[1:]).n_computed == 0


@pytest.mark.parametrize("fraction", [1.0, 0.8])
def test_the_group_workflow_gives_the_studys_numbers_where_masks_differ(cohort, tmp_path, fraction):
    out = copy_results(cohort.out)
    contrasts = [{"name": "ab", "groups": "a,b", "select": ["peraf_desc-6P", "sonz_desc-6P"]}]
    assert group(cohort.raw, OF_IMAGES, contrasts, group_mask={"fraction": fraction}).ok
    wf, results = init_group_wf(Settings.from_file(out / "group/settings.toml")), Derivatives(out)
    wf.base_dir, wf.inputs.inputnode.table_file = tmp_path, cohort.raw / "participants.tsv"
    wf.inputs.inputnode.in_files = results.select(stat=["peraf", "pearsonz"])
    (node,) = (node for node in wf.run("Linear") if node.name == "test_ab")
    for field, name in (("stat_file", "stat"), ("p_fwe_file", "p_fwe")):
        of_matrices, of_maps = getattr(node.result.outputs, field)
        np.testing.assert_array_equal(load(of_maps), load(result(f"statistics/ab/*/{name}.nii.gz")))
        assert Path(of_matrices).read_text() == result(f"statistics/ab/*/{name}.tsv").read_text()
    is_tested = np.nan_to_num(load(result("statistics/ab/*/stat.nii.gz"))) != 0
    n_people = set(load(result("statistics/ab/*/n.nii.gz"))[is_tested])
    assert n_people == ({6} if fraction == 1 else {5, 6})


def test_the_strategies_are_compared(cohort):
    copy_results(cohort.out)
    Path("unused.tsv").write_text("a\ta\n")  # Without a contrast, no table is read.
    assert group(cohort.raw, OF_IMAGES, [], statistics={"table_file": "unused.tsv"}).ok
    found = table("out/group/denoising.tsv").set_index("strategy")
    assert list(found.mean_df_lost.diff()[1:]) == [3]
    assert (list(found.n_people), list(found.mean_frames)) == ([6, 6], [59, 59])
    motion = table("out/group/quality.tsv").mean_fd_power
    edges = [
        table(p).iloc[0, 1] for p in sorted(Path("out").glob("*/func/*pearson_desc-9P_relmat.tsv"))
    ]
    qcfc = table(result("denoising/*9P_qcfc.tsv"))
    assert qcfc.iloc[0, 1] == pytest.approx(stats.pearsonr(motion, edges)[0])
    assert found.median_abs_r["9P"] == pytest.approx(np.nanmedian(np.abs(qcfc)))
    assert found.distance_dependence.between(-1, 1).all()


def test_exclusions_hold_and_earlier_results_do_not_linger(cohort):
    copy_results(cohort.out)
    contrasts = [
        {"name": "ab", "groups": "a,b", "select": "peraf_desc-6P"},
        {"name": "one", "select": "sonz"},
    ]
    assert group(cohort.raw, OF_IMAGES, contrasts).ok
    folder = result("statistics/ab/*6P")
    (folder / "mine.tsv").write_text("kept")
    Path("kept.txt").write_text("\n".join(FRAME.participant_id[1:]))
    statistics = {"n_permutations": 0, "table_file": save_table(FRAME[1:])}
    again = group(
        cohort.raw,
        OF_IMAGES,
        contrasts[:1],
        exclude={"subjects_file": "kept.txt"},
        statistics=statistics,
    )
    assert list(table(folder / "design.tsv").participant_id) == list(FRAME.participant_id[1:])
    assert ((folder / "mine.tsv").exists(), list(folder.glob("p_fwe*"))) == (True, [])
    assert "not in these settings: one" in " ".join(again.group.notes)


@pytest.mark.parametrize(
    ("contrast", "frame", "message"),
    [
        ({"groups": "a,c"}, FRAME, "nobody has 'c'"),
        ({"groups": "a,b"}, FRAME[1:], "no row lists: sub-00"),
        ({"covariates": "mean_fd"}, FRAME, "no column 'mean_fd'"),
        ({"groups": "a,b", "covariates": "site"}, FRAME.assign(site=FRAME.group), "confounded"),
    ],
)
def test_a_faulty_design_is_refused_before_any_work(cohort, contrast, frame, message):
    copy_results(cohort.out)
    with pytest.raises(InputError, match=rf"contrast x: \S*people\.tsv: .*{message}"):
        group(
            cohort.raw,
            OF_IMAGES,
            [{"name": "x"} | contrast],
            statistics={"table_file": save_table(frame)},
        )
    assert not Path("out/group").exists()


def test_sessions_conditions_networks_and_reliability_from_series():
    frame, blocks = visits(n=4), {"look": [(0, 60)], "rest": [(100, 60)]}
    Path("series").mkdir()
    for seed, row in frame.iterrows():
        name = f"series/{row.participant_id}_ses-{row.ses}_timeseries.tsv"
        np.savetxt(
            name, modular_series(seed // 2, 8) + 0.4 * modular_series(9 + seed, 8), delimiter="\t"
        )
    options = {
        "measures": ["network_metrics"],
        "input": {"tr": 2},
        "run_files": {"events_file": save_events("events.tsv", **blocks)},
        "roi_connectivity": {"conditions": "all"},
        "network_metrics": {"n_nulls": 0, "sparsity": [0.4, 0.6], "metrics": ["clustering"]},
    }
    assert run("series", "out", Settings(**options), plugin="Linear", **QUIET).ok
    contrasts = [
        {"name": "time", "group_column": "ses", "groups": "post,pre", "paired": True},
        {"name": "task", "conditions": "look,rest"},
    ]
    assert group("series", options, contrasts, statistics={"retest": "ses"}).ok

    def values(pattern, row, column):
        return [
            table(p).iloc[row][column] for p in sorted(Path("out").glob(f"*/func/*{pattern}*.tsv"))
        ]

    post, pre = (
        values(f"ses-{s}_stat-pearson_net-nodalauc", 2, "clustering") for s in ("post", "pre")
    )
    found = table(result("statistics/time/stat-pearson_net-nodalauc/results.tsv"))
    assert found.stat[2] == pytest.approx(stats.ttest_rel(post, pre).statistic)
    look, rest = (values(f"ses-pre_cond-{name}_stat-pearsonz", 0, "2") for name in blocks)
    found = table(result("statistics/task/ses-pre_stat-pearsonz/stat.tsv"))
    assert found.iloc[0, 1] == pytest.approx(stats.ttest_rel(look, rest).statistic)
    sessions = np.transpose([values(f"ses-{s}_stat-pearsonz", 0, "2") for s in ("post", "pre")])
    f = stats.f_oneway(*sessions).statistic
    assert table(result("reliability/stat-pearsonz_icc.tsv")).iloc[0, 1] == pytest.approx(
        (f - 1) / (f + 1)
    )


def test_the_group_workflow(tmp_path):
    frame, values = people(n=14), np.random.default_rng(0).normal(size=(14, 4, 4, 4))
    contrasts = [
        {"name": "ab", "groups": "a,b"},
        {"name": "age", "correlate": "age", "select": "map"},
    ]
    statistics = {"n_permutations": 19, "table_file": save_table(frame)}
    wf = init_group_wf(Settings(contrasts=contrasts, statistics=statistics), n_procs=2)
    files = [*save_maps(frame, values), *save_matrices(frame, values[:, 0])]
    wf.base_dir, wf.inputs.inputnode.in_files = tmp_path, [str(Path(f).absolute()) for f in files]
    made = {node.name: node.result.outputs for node in wf.run("MultiProc", {"n_procs": 2})}
    expected = stats.ttest_ind(*(values[frame.group == name] for name in "ab")).statistic
    of_maps, of_matrices = made["test_ab"].stat_file
    np.testing.assert_allclose(load(of_maps), expected, rtol=1e-5)
    assert table(of_matrices).iloc[0, 1] == pytest.approx(expected[0, 0, 1])
    assert list(table(made["test_age"].summary_file).measure) == ["map"]
    assert {"stat_file", "p_fwe_file_age"} <= set(wf.outputs.outputnode.trait_names())


@pytest.mark.slow
def test_the_documented_example_on_a_part_of_abide(shared):
    source = shared / "data/abide_cc200"
    frame = pd.read_csv(source / "participants.tsv", sep="\t").groupby(["site", "group"]).head(3)
    frame = frame[frame.site.isin(["NYU", "USM"])]
    Path("abide").mkdir()
    for name in ("participants.tsv", *(frame.file_id + "_rois_cc200.1D")):
        shutil.copy(source / name, "abide")
    example = Settings.from_file(ROOT / "examples/abide.toml").model_dump(exclude_defaults=True)
    quick = config(**example | {"network_metrics": {"n_nulls": 2, "sparsity": [0.1, 0.2]}})
    for level in ("participant", "group"):
        assert (finished := brant("run", "abide", "out", level, quick)).returncode == 0, (
            finished.stderr
        )
    z = [
        np.arctanh(np.corrcoef(np.loadtxt(f"abide/{n}_rois_cc200.1D").T)[0, 1])
        for n in frame.file_id
    ]
    fitted = smf.ols("z ~ group + site + age + mean_fd", frame.assign(z=z)).fit()
    edges = table(result("statistics/autism/*pearsonz/results.tsv"))
    assert edges.stat[0] == pytest.approx(-fitted.tvalues["group[T.control]"])
    assert edges.p_nbs.min() < 1
    assert len(table(result("statistics/autism/*net-nodalauc/results.tsv")).dropna()) > 1000
    assert set(table(result("statistics/sites/*pearsonz/meta-mixed_results.tsv")).n) == {2}
