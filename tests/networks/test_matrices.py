"""From a matrix, as anyone saves it and with whatever is wrong with it, to its networks."""

from pathlib import Path

import bct
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nipype import MapNode
from scipy.io import savemat
from scipy.sparse import csc_matrix

from brant_nipype import InputError, Settings, to_networkx
from brant_nipype.interfaces import NetworkMetrics
from brant_nipype.io.matrices import read_named_square
from brant_nipype.nodes import StepNode
from graphs import matrices, modular_series, random_matrix
from helpers import outputs, sidecar, table

R = np.corrcoef(modular_series(n_nodes=20).T)
R = (R + R.T) / 2


def run(matrix, **options):
    np.savetxt("matrix.txt", matrix)
    defaults = {"matrix_file": "matrix.txt", "sparsity": [0.3, 0.4], "n_nulls": 5}
    return outputs(NetworkMetrics, **defaults | options)


def notes(made):
    return " ".join(sidecar(made.global_file)["Notes"])


def changed(value, *places):
    matrix = R.copy()
    for place in places:
        matrix[place] = matrix.T[place] = value
    return matrix


@given(
    sep=st.sampled_from("\t,; "),
    names=st.sampled_from([None, list("abcdü"), list("12345"), list("01234"), [2, 5, 6, 9, 11]]),
    corner=st.sampled_from([None, "", "region", False]),
    diagonal=st.sampled_from([0, 1, np.nan, np.inf]),
    whole=st.booleans(),
    last_is_missing=st.booleans(),
)
def test_text_in_any_layout(sep, names, corner, diagonal, whole, last_is_missing):
    values = np.round(100 * R[:5, :5]) if whole else R[:5, :5].copy()
    np.fill_diagonal(values, diagonal)
    if last_is_missing and names:
        values[-1] = values[:, -1] = np.nan
    pd.DataFrame(values, names, names).to_csv(
        "matrix.txt",
        sep=sep,
        decimal="," if sep == ";" else ".",
        na_rep="NA" if sep == " " else "",
        float_format="%.17g",
        header=bool(names),
        index=bool(names) and corner is not None,
        index_label=corner,
    )
    found_names, found = read_named_square("matrix.txt")
    np.testing.assert_array_equal(found, values)
    assert found_names == list(map(str, names or "12345"))


def test_row_names_alone_and_matlab_files():
    names = [f"area {n}" for n in range(20)]
    pd.DataFrame(R, names).to_csv("rows.csv", header=False)
    savemat("several.mat", {"W": R, "places": np.ones((20, 3)), "label": "text"})
    savemat("sparse.mat", {"W": csc_matrix(R)})
    for name in ("several.mat", "sparse.mat", "rows.csv"):
        np.testing.assert_array_equal((found := read_named_square(name))[1], R)
    assert found[0] == names


def test_a_damaged_first_cell_is_not_taken_for_a_header():
    rows = [["#VALUE!", *R[0, 1:]], *R[1:]]
    Path("matrix.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    with pytest.raises(InputError, match=r"matrix\.csv: "):
        read_named_square("matrix.csv")


@given(matrices(["real"]), st.integers(1, 100))
def test_sparsity_and_backbone_against_bctpy_and_networkx(matrix, percent):
    matrix[0, 1] = matrix[1, 0] = 2  # No ties.
    options, n_pairs = {"sparsity": percent / 100, "weighted": True}, sum(range(len(matrix)))
    plain = nx.to_numpy_array(to_networkx(matrix, convention="bct", **options))
    share = min(percent / 100 + 1e-11, 1)  # So that a half is rounded up.
    np.testing.assert_array_equal(plain, bct.threshold_proportional(matrix, share))
    found = nx.to_numpy_array(to_networkx(matrix, **options))
    tree = nx.to_numpy_array(nx.maximum_spanning_tree(nx.from_numpy_array(matrix)))
    # BRANT gives the tree's edges the largest weight of the matrix.
    np.testing.assert_array_equal(found[found + tree > 0], matrix[found + tree > 0])
    assert (found > 0).sum() == max((plain > 0).sum(), (tree > 0).sum()) <= 2 * n_pairs
    assert found[found > tree].min(initial=9) > matrix[found == 0].max()


@pytest.mark.parametrize(("sparsity", "n_edges"), [(0.1, 667), (3 * 0.1, 2001), (0.10001, 668)])
def test_rounding_error_adds_no_edge(sparsity, n_edges):
    graph = to_networkx(random_matrix(0, 116, 116), sparsity=sparsity, convention="gretna")
    assert graph.number_of_edges() == n_edges


@pytest.mark.parametrize(("edges", "sign"), [("positive", 1), ("negative", -1)])
def test_one_sign_counts_and_a_zero_is_never_an_edge(edges, sign):
    signed = R - 0.2
    np.fill_diagonal(signed, 0)
    graph = to_networkx(signed, edges=edges, sparsity=1, weighted=True)
    np.testing.assert_array_equal(nx.to_numpy_array(graph), np.maximum(sign * signed, 0))
    assert "sparser than asked" in notes(run(signed, edges=edges, sparsity=0.9))


def test_ties_are_kept_or_cut():
    coarse = np.round(R, 1)
    kept, cut = (run(coarse, ties=ties, backbone=False, sparsity=0.3) for ties in ("keep", "cut"))
    assert table(cut.global_file).n_edges[0] == 57
    found = run(coarse, backbone=False, sparsity=0.3)
    whole = table(found.global_file).iloc[0]
    assert whole.n_edges == (np.abs(np.triu(coarse, 1)) >= whole.cutoff).sum() > 60
    assert "tied weights" in notes(kept)


@pytest.mark.parametrize(
    ("matrix", "options"),
    [
        (changed(np.inf, np.diag_indices(20)), {}),
        (changed(np.nan, np.diag_indices(20)), {}),
        (R + np.triu(np.full(R.shape, 1e-9)), {}),
        (np.triu(R), {"symmetrize": "triangle"}),
        (np.where(np.tri(20, k=-1), R, np.nan), {"symmetrize": "triangle"}),
        (R + 0.1 * (np.tri(20) - np.tri(20).T), {"symmetrize": "mean"}),
    ],
)
def test_what_changes_nothing(matrix, options):
    expected = table(run(R, weighted=True).global_file)
    found = table(run(matrix, weighted=True, **options).global_file)
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6)


def test_a_missing_node_keeps_its_rows_and_is_no_part_of_the_network():
    rest = np.delete(np.delete(R, 7, 0), 7, 1)
    whole, nodal = (table(getattr(run(rest), field)) for field in ("global_file", "nodal_file"))
    made = run(changed(np.nan, 7))
    found = table(made.nodal_file).set_index("node").drop(columns=["threshold_type", "threshold"])
    assert found.loc[8].isna().all(axis=None)
    np.testing.assert_array_equal(found.drop(8), nodal[found.columns])
    pd.testing.assert_frame_equal(table(made.global_file), whole)
    assert sidecar(made.global_file)["MissingNodes"] == ["8"]


def test_an_isolated_node_counts():
    made = run(changed(0, 7))
    whole, node = table(made.global_file).iloc[0], table(made.nodal_file).iloc[7]
    assert (whole.n_nodes, whole.n_components, whole.synchronization) == (20, 2, 0)
    assert whole.path_length == node.harmonic_path_length == np.inf
    assert np.isnan(
        [whole.sigma, node.neighbor_degree, table(made.global_auc_file).path_length[0]]
    ).all()
    assert not node[["degree", "clustering", "nodal_efficiency", "betweenness"]].any()
    assert "isolated" in notes(made)
    assert table(run(changed(0, 7), small_world_path="harmonic").global_file).sigma[0] > 1


@pytest.mark.parametrize("convention", ["brant", "gretna", "bct"])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("model", ["rewired", "correlation"])
def test_a_network_without_edges(convention, weighted, model):
    compared = ["transitivity", "modularity", "synchronization", "local_efficiency", "rich_club"]
    options = {"weighted": weighted, "null_model": model, "null_metrics": compared}
    made = run(np.eye(5), convention=convention, graphml=True, **options)
    whole = table(made.global_file).iloc[0]
    assert (whole.n_edges, whole.global_efficiency, whole.clustering) == (0, 0, 0)
    assert whole[["modularity", "transitivity", "vulnerability", "gamma", "cutoff"]].isna().all()
    assert table(made.rich_club_file).empty


def test_a_gap_is_no_edge_and_an_infinite_value_the_strongest():
    weakest, strongest = (tuple(np.argwhere(value == R)[0]) for value in np.unique(R)[[0, -5]])
    matrix = changed(np.nan, strongest)
    matrix[weakest] = matrix.T[weakest] = np.inf
    edges = nx.to_numpy_array(to_networkx(matrix, sparsity=0.3))
    assert (edges[weakest], edges[strongest]) == (1, 0)
    assert "1 pairs of nodes have no value" in notes(run(matrix))


@pytest.mark.parametrize(
    ("matrix", "options", "message"),
    [
        (R[:, :12], {}, "20 rows and 12 columns"),
        (R + 0.01 * np.tri(20), {}, 'not symmetric: row .* symmetrize = "mean"'),
        (np.triu(R), {}, 'symmetrize = "triangle"'),
        (np.where(np.arange(20)[:, None] == 3, np.nan, R), {}, "not symmetric"),
        (R * np.nan, {}, "only 0 of its 20 nodes"),
        (R[:2, :2], {}, "needs 3"),
        (changed(np.inf, (2, 4)), {"weighted": True}, "row 3, column 5 is infinite"),
    ],
)
def test_what_is_no_network_is_refused(matrix, options, message):
    with pytest.raises(InputError, match=rf"^\S*matrix\.txt: .*{message}"):
        run(matrix, **options)
    assert not list(Path().glob("*.tsv"))


def test_thresholds_as_people_type_them():
    def read(text):
        return Settings(network_metrics={"sparsity": text}).network_metrics.sparsity

    assert read("[0.3, .05 : 0.05 : 0.16]") == read(np.arange(1, 7)[[0, 1, 2, 5]] * 0.05)
    assert read("0.1:0.1:0.3") == (0.1, 0.2, 0.3)
    for text in ("0.1:0.4", "0.4:0.1:0.1", "0:0:1", "1/5", "20", [], "0.1:0.000000001:1"):
        with pytest.raises(InputError, match="network_metrics"):
            read(text)


def test_only_the_chosen_metrics_are_made():
    made = run(R, metrics=["assortativity"], n_nulls=0, sparsity=0.2)
    assert list(table(made.global_file))[-2:] == ["n_components", "assortativity"]
    assert list(table(made.nodal_file)) == ["threshold_type", "threshold", "node"]
    assert len(made.tables) == 2


def test_graphml_holds_the_network_its_measures_and_any_names():
    names = ["<b>&左", "=1+1", *(f"area {n}" for n in range(18))]
    pd.DataFrame(R, columns=names).to_csv("named.csv", index=False)
    made = run(R, matrix_file="named.csv", graphml=True, weighted=True)
    graph = nx.read_graphml(made.graphml_files[0])
    assert list(graph) == names
    expected = to_networkx(pd.DataFrame(R, columns=names), sparsity=0.3, weighted=True)
    assert nx.utils.edges_equal(graph.edges(data=True), expected.edges(data=True))
    stored = nx.get_node_attributes(graph, "betweenness")
    assert stored == pytest.approx(nx.betweenness_centrality(graph, weight="length"))
    assert graph.graph["sigma"] == pytest.approx(table(made.global_file).sigma[0])
    assert table(made.nodal_file).node[1] == "'=1+1"


def test_in_a_map_node(tmp_path):
    np.save("a.npy", R), np.save("b.npy", R[:9, :9])
    node = MapNode(NetworkMetrics(n_nulls=0), "matrix_file", "networks", base_dir=tmp_path)
    node.inputs.matrix_file = ["a.npy", "b.npy"]
    assert [table(path).n_nodes[0] for path in node.run().outputs.global_file] == [20, 9]


def test_a_node_asks_for_more_as_the_work_grows():
    np.save("small.npy", R), np.save("large.npy", np.eye(2000, dtype=bool))
    small, large = (
        StepNode(NetworkMetrics(matrix_file=f"{name}.npy", weighted=True), name, n_procs=4)
        for name in ("small", "large")
    )
    assert (small.n_procs, large.n_procs) == (1, 4)
    assert large.mem_gb > small.mem_gb + 1
    minutes = [int(n.plugin_args["sbatch_args"].split("--time=")[1]) for n in (small, large)]
    assert minutes[1] > 10 * minutes[0]
