"""Networks in a study: from images, from region series, and from a folder of matrices."""

from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from brant_nipype import InputError, Settings, run
from brant_nipype.interfaces import NetworkMetrics
from brant_nipype.workflows import init_postprocessing_wf
from graphs import modular_series
from helpers import BRANT, CLEAN, MASK, outputs, table
from studies import find_output, statuses

QUICK = {"sparsity": [0.3, 0.5], "n_nulls": 5}
QUIET = {"progress": False}


def alone(matrix_file, **options):
    return table(outputs(NetworkMetrics, matrix_file=matrix_file, **QUICK | options).global_file)


def group_table(ending):
    (path,) = Path("out/group/networks").glob(f"*{ending}_metrics.tsv")
    return table(path)


def write_matrices(pattern, labels=("A", "B")):
    for seed, label in enumerate(labels):
        path = Path(pattern.format(label))
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savetxt(path, np.corrcoef(modular_series(seed, 12).T), delimiter=",", fmt="%.5g")


@pytest.mark.slow
def test_from_images_and_again_with_other_thresholds(study):
    options = {"measures": ["network_metrics"], "skip": ["quality"]}
    options["roi_connectivity"] = {"kind": ["pearson", "partial", "semipartial"], "shrinkage": 0.5}
    settings = Settings(**options, network_metrics=QUICK | {"graphml": True})
    for level in ("participant", "group"):
        assert run(study.raw, "out", settings, level=level, participant_labels="01", **QUIET).ok
    assert len(list(Path("out").glob("sub-01/func/*net-global_metrics.tsv"))) == 2
    for kind in ("pearson", "partial"):
        found = table(find_output(f"seg-power264_stat-{kind}_net-global_metrics"))
        pd.testing.assert_frame_equal(found, alone(find_output(f"stat-{kind}_relmat")))
        pd.testing.assert_frame_equal(group_table(f"-{kind}_net-global").iloc[:, 1:], found)
    graph = nx.read_graphml(find_output("stat-partial_sparsity-0p5_graph"))
    assert graph.number_of_edges() == found.n_edges[1]
    settings = Settings(**options, network_metrics=QUICK | {"weighted": True})
    assert run(study.raw, "out", settings, participant_labels="01", **QUIET).n_computed == 1


def test_in_the_postprocessing_workflow(tmp_path):
    atlases = [str(BRANT / "inputs/atlas.nii.gz")]
    nulls = QUICK | {"null_model": "time_series"}
    wf = init_postprocessing_wf(
        Settings(measures=["network_metrics"], atlases=atlases, network_metrics=nulls)
    )
    wf.base_dir = tmp_path
    wf.inputs.inputnode.trait_set(denoised_file=str(CLEAN), mask_file=str(MASK))
    made = {node.name: node.result.outputs for node in wf.run()}
    rois = made["roi_connectivity"]
    expected = alone(rois.matrix_file, timeseries_file=rois.timeseries_file, **nulls)
    pd.testing.assert_frame_equal(table(made["network_metrics"].global_file), expected)
    assert hasattr(wf.outputs.outputnode, "network_global_file")


def test_from_series_of_which_one_lacks_a_region():
    Path("series").mkdir()
    for seed, name in enumerate(("sub-1_run-1", "sub-1_run-10", "sub-2_run-1")):
        series = modular_series(seed, 12) * (np.arange(12) >= seed // 2)
        np.savetxt(f"series/{name}_timeseries.tsv", series, delimiter="\t")
    settings = Settings(measures=["network_metrics"], network_metrics=QUICK)
    assert "1 of 12 nodes" in " ".join(run("series", "out", settings, **QUIET).subjects["2"].notes)
    assert "differ in n_nodes" in " ".join(run("series", "out", level="group", **QUIET).group.notes)
    nodal = group_table("run-1_stat-pearson_net-nodalauc").set_index(["participant_id", "node"])
    assert nodal.index[nodal.degree.isna()].tolist() == [("sub-2", 1)]
    assert list(group_table("run-10_stat-pearson_net-globalauc").participant_id) == ["sub-1"]


@pytest.mark.parametrize("plugin", ["MultiProc", "Linear"])
def test_a_folder_of_matrices(plugin):
    write_matrices("mats/{}.csv")
    np.savetxt("mats/C.csv", np.random.default_rng(0).random((12, 12)))
    settings = Settings(network_metrics=QUICK | {"intensity": 0.4})
    result = run("mats", "out", settings, plugin=plugin, **QUIET)
    assert statuses(result) == {"A": "done", "B": "done", "C": "failed"}
    assert "C.csv: it is not symmetric" in result.subjects["C"].reason
    run("mats", "out", level="group", **QUIET)
    found = group_table("net-global").set_index("participant_id").loc["sub-B"]
    np.testing.assert_array_equal(found.sigma, alone("mats/B.csv", intensity=0.4).sigma)
    values = [np.loadtxt(f"mats/{label}.csv", delimiter=",") for label in "AB"]
    shares = [(np.triu(np.abs(matrix), 1) >= 0.4).sum() / 66 for matrix in values]
    np.testing.assert_allclose(group_table("net-thresholds")["sparsity_at_0.4"], shares)
    (mean,) = Path("out/group").glob("*mean_relmat.tsv")
    np.testing.assert_allclose(table(mean), np.mean(values, axis=0))


@pytest.mark.parametrize(
    ("patterns", "source"),
    [
        (["in/{}_corr_r.txt", "in/{}_corr_z.txt"], "in"),
        (["in/ROICorrelation_{}.txt", "in/ROICorrelation_FisherZ_{}.txt"], "in"),
        (["in/sub-{}_stat-pearson_relmat.tsv", "in/sub-{}_stat-pearsonz_relmat.tsv"], "in"),
        (["in/{}/dwi/connectome.csv"], "in/*/dwi/connectome.csv"),
    ],
)
def test_matrices_as_other_programs_name_them(patterns, source):
    for pattern in patterns:
        write_matrices(pattern)
    settings = Settings(network_metrics={"n_nulls": 0, "metrics": ["degree"]})
    for level in ("participant", "group"):
        result = run(source, "out", settings, level=level, plugin="Linear", **QUIET)
        assert statuses(result) == {"A": "done", "B": "done"}
    tables = list(Path("out/group/networks").glob("*net-globalauc_metrics.tsv"))
    assert [list(table(path).participant_id) for path in tables] == [["sub-A", "sub-B"]] * len(
        patterns
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"roi_connectivity": {"kind": "semipartial"}}, "needs a symmetric matrix"),
        ({"roi_connectivity": {"sources": "1:4"}}, "needs a symmetric matrix"),
        ({"atlases": [{"name": "power264", "regions": [1, 2]}]}, "2 regions are too few"),
        (
            {
                "roi_connectivity": {"conditions": "all"},
                "network_metrics": {"null_model": "time_series"},
            },
            "of a whole run",
        ),
    ],
)
def test_what_cannot_work_is_refused_before_any_work(study, options, message):
    with pytest.raises(InputError, match=message):
        run(study.raw, "out", Settings(measures=["network_metrics"], **options), **QUIET)
    assert not list(Path().glob("out/sub-*"))


def test_abide(shared):
    source, label = shared / "data/abide_cc200", "USM0050494"
    settings = Settings(measures=["network_metrics"])
    assert run(source, "out", settings, participant_labels=label, **QUIET).ok
    found = table(find_output("net-global_metrics"))
    assert list(found.n_edges) == [995 * n for n in range(1, 11)]
    assert (found.sigma > 1).all()
    assert found.gamma.is_monotonic_decreasing
