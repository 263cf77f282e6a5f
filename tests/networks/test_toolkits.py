"""The values that BRANT and GRETNA gave."""

import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from brant_nipype import to_networkx
from brant_nipype.interfaces import NetworkMetrics, ThresholdEstimation
from helpers import BRANT, PEERS, outputs, sidecar, table

CORR = BRANT / "inputs/net/corr.txt"
BRANT_CASES = {
    "binary_abs_mst": {},
    "binary_signed_nomst": {"edges": "positive", "backbone": False},
    "weighted_abs_nomst": {"weighted": True, "backbone": False},
}
BRANT_NAMES = {
    "assortative_mixing": "assortativity",
    "degree": "strength",
    "shortest_path_length": "path_length",
    "clustering_coefficient": "clustering",
}
GRETNA_CASES = {
    "pos_sparsity": {"edges": "positive", "sparsity": "0.1:0.1:0.4"},
    "abs_value": {"intensity": [0.2, 0.3, 0.4]},
}
GRETNA_NAMES = {
    "thresholds": "threshold",
    "edges": "n_edges",
    "path_length": "harmonic_path_length",
    "synchronisation": "synchronization",
    "degree": "strength",
    "efficiency": "nodal_efficiency",
}


def assert_close(found, expected, name=""):
    expected = np.array(expected, dtype=float).ravel()
    np.testing.assert_allclose(np.ravel(found), expected, rtol=1e-9, atol=1e-11, err_msg=name)


def at(rows, case):
    chosen = (rows.threshold_type == case["threshold_type"]) & (rows.threshold == case["threshold"])
    return rows[chosen]


@pytest.mark.parametrize("name", BRANT_CASES)
def test_brant(name):
    options = BRANT_CASES[name]
    thresholds = {"intensity": [0.2, 0.45], "sparsity": [0.05, 0.25]}
    made = outputs(NetworkMetrics, matrix_file=CORR, n_nulls=0, **thresholds, **options)
    for case in json.loads((BRANT / f"expected/net/{name}.json").read_text()):
        graph = to_networkx(CORR, **{case["threshold_type"]: case["threshold"]}, **options)
        edges = sorted(sorted([int(a) - 1, int(b) - 1]) for a, b in graph.edges)
        assert edges == [edge[:2] for edge in case.pop("edges")]
        curve = at(table(made.resilience_file), case)[["strength", "share"]]
        assert_close(curve, case.pop("resilience")["global"])
        for theirs, values in ((k, v) for k, v in case.items() if isinstance(v, dict)):
            ours = BRANT_NAMES.get(theirs, theirs)
            assert_close(at(table(made.global_file), case)[ours], values["global"], ours)
            if "nodal" in values:
                ours = ours.replace("global_", "nodal_")
                assert_close(at(table(made.nodal_file), case)[ours], values["nodal"], ours)


def test_brants_small_worldness():
    found = table(outputs(NetworkMetrics, matrix_file=CORR, sparsity=0.25).global_file)
    for name, values in json.loads((BRANT / "expected/net/smallworld.json").read_text()).items():
        assert found[name][0] == pytest.approx(np.mean(values), rel=0.07)


def test_brants_threshold_estimation():
    made = outputs(ThresholdEstimation, in_files=[CORR], intensity=[0.2, 0.3, 0.45])
    found = table(made.table_file).iloc[0]
    expected = pd.read_csv(BRANT / "expected/net/brant_sparsity_estimation.csv").iloc[0, 1:]
    for name, value in expected.items():
        ours = name.replace("under", "at").replace(" ", "_")
        assert found[ours] == pytest.approx(value, rel=1e-4)
    for change, is_connected in ((1e-6, True), (-1 / 435, False)):
        graph = to_networkx(CORR, sparsity=found.connected_sparsity + change, backbone=False)
        assert nx.is_connected(graph) == is_connected


def gretna(case, kind, **options):
    options |= GRETNA_CASES[case] | {
        "convention": "gretna",
        "weighted": kind == "wei",
        "n_nulls": 0,
    }
    return outputs(NetworkMetrics, matrix_file=PEERS / "inputs/corr.csv", **options)


@pytest.mark.parametrize("kind", ["bin", "wei"])
@pytest.mark.parametrize("case", GRETNA_CASES)
def test_gretna(case, kind):
    expected = json.loads((PEERS / f"expected/gretna_{case}_{kind}.json").read_text())
    if barrats := expected.pop("clustering_barrat", None):
        assert_close(table(gretna(case, kind, clustering="barrat").global_file).clustering, barrats)
    made = gretna(case, kind)
    clubs = table(made.rich_club_file).pivot(index="threshold", columns="k", values="rich_club")
    assert_close(clubs.reindex(columns=range(1, 30)), expected.pop("rich_club"))
    for theirs, values in expected.items():
        field = ("nodal" if "nodal_" in theirs else "global") + "_auc" * ("auc_" in theirs)
        name = theirs.removeprefix("auc_").removeprefix("nodal_")
        assert_close(
            table(getattr(made, f"{field}_file"))[GRETNA_NAMES.get(name, name)], values, theirs
        )
    conventions = sidecar(made.global_file)["Conventions"]
    assert (conventions["betweenness"], conventions["backbone"]) == ("pairs", False)


@pytest.mark.parametrize("method", ["greedy", "spectral"])
@pytest.mark.parametrize("kind", ["bin", "wei"])
@pytest.mark.parametrize("case", GRETNA_CASES)
def test_gretnas_modules(case, kind, method):
    expected = json.loads((PEERS / f"expected/gretna_{case}_{kind}_modules.json").read_text())
    made = gretna(case, kind, modules=method, metrics=["modularity"])
    assert_close(table(made.global_file).modularity, expected[f"Q_{method}"])
    assert_close(table(made.nodal_file).module.fillna(0), expected[f"modules_{method}"])
