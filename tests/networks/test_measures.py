"""Each measure against NetworkX, bctpy or its plain definition, on random networks."""

import bct
import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from scipy.sparse.csgraph import shortest_path

from brant_nipype.core.networks.degrees import resilience, rich_club
from graphs import as_graph, matrices, measured, modular_series, random_matrix

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:(bct|networkx|numpy|test_)")


def assert_close(found, expected):
    expected = list(expected.values()) if isinstance(expected, dict) else expected
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-10)


def in_networkx(matrix):
    graph = nx.from_numpy_array(matrix)
    nx.set_edge_attributes(graph, {e: 1 / matrix[e] for e in graph.edges}, "length")
    return graph


def distances(matrix):
    return shortest_path(np.divide(1, matrix, where=matrix > 0, out=np.zeros(matrix.shape)))


def mean_inverse(lengths):
    between = lengths[~np.eye(len(lengths), dtype=bool)]
    return (1 / between).mean() if between.size else 0


@given(matrices())
def test_against_networkx(matrix):
    graph, n_others = in_networkx(matrix), len(matrix) - 1
    whole, nodal = measured(matrix, clustering="onnela", modules="louvain")
    assert_close(nodal["degree"], dict(graph.degree))
    assert_close(nodal["cost"] * n_others, dict(graph.degree(weight="weight")))
    assert_close(nodal["clustering"], nx.clustering(graph, weight="weight"))
    assert_close(nodal["betweenness"], nx.betweenness_centrality(graph, weight="length"))
    harmonic = nx.harmonic_centrality(graph, distance="length")
    assert_close(nodal["nodal_efficiency"] * n_others, [harmonic[node] for node in graph])
    assert_close(whole["harmonic_path_length"] * whole["global_efficiency"], 1)
    is_connected = nx.is_connected(graph)
    length = nx.average_shortest_path_length(graph, "length") if is_connected else np.inf
    assert_close(whole["path_length"], length)
    spectrum = nx.laplacian_spectrum(graph)
    assert_close(whole["synchronization"], spectrum[1] / spectrum[-1])
    parts = [set(np.flatnonzero(nodal["module"] == n + 1)) for n in range(whole["n_modules"])]
    assert_close(whole["modularity"], nx.community.modularity(graph, parts))


@given(matrices(["binary"]))
def test_binary_measures_against_networkx(matrix):
    graph, (whole, nodal) = in_networkx(matrix), measured(matrix)
    assert_close(whole["transitivity"], nx.transitivity(graph))
    assert_close(nodal["local_efficiency"], bct.efficiency_bin(matrix, local=True))
    assert_close(whole["global_efficiency"], nx.global_efficiency(graph))
    assert_close(np.nan_to_num(nodal["neighbor_degree"]), nx.average_neighbor_degree(graph))
    assert_close(whole["assortativity"], bct.assortativity_bin(matrix))
    values, ks = rich_club(as_graph(matrix), "above")
    theirs = nx.rich_club_coefficient(graph, normalized=False)
    assert_close(values[ks], [theirs[k] for k in ks])


@given(matrices(["real"], largest=30))
def test_the_bct_convention_against_bctpy(matrix):
    matrix = 0.8 * matrix  # BCT does not scale the largest weight to 1.
    whole, nodal = measured(matrix, convention="bct")
    assert_close(nodal["clustering"], bct.clustering_coef_wu(matrix))
    assert_close(whole["transitivity"], bct.transitivity_wu(matrix))
    assert_close(whole["global_efficiency"], bct.efficiency_wei(matrix))
    assert_close(nodal["local_efficiency"], bct.efficiency_wei(matrix, local=True))
    assert_close(nodal["betweenness"], bct.betweenness_wei(bct.invert(matrix)))
    assert_close(whole["assortativity"], bct.assortativity_wei(matrix))
    assert_close(nodal["participation"], bct.participation_coef(matrix, nodal["module"]))
    assert_close(nodal["within_module_degree"], bct.module_degree_zscore(matrix, nodal["module"]))
    values, ks = rich_club(as_graph(matrix), "at_least")
    theirs = bct.rich_club_wu(matrix)
    assert list(ks - 1) == list(np.flatnonzero(np.isfinite(theirs)))
    assert_close(values[ks], theirs[ks - 1])


def assert_removals(matrix):
    """BRANT gets the weighted local efficiency and fault tolerance wrong."""
    nodal, whole = measured(matrix).nodal, mean_inverse(distances(matrix))
    for node in range(len(matrix)):
        others, around = np.delete(np.arange(len(matrix)), node), np.flatnonzero(matrix[node])
        without, is_around = distances(matrix[np.ix_(others, others)]), np.isin(others, around)
        expected = {
            "vulnerability": 1 - mean_inverse(without) / whole,
            "fault_tolerance": mean_inverse(without[np.ix_(is_around, is_around)]),
        }
        within = matrix[np.ix_(around, around)]
        expected["local_efficiency"] = mean_inverse(distances(within)) if len(around) else 0
        assert_close([nodal[name][node] for name in expected], list(expected.values()))


@settings(max_examples=60)
@given(matrices())
def test_taking_each_node_out(matrix):
    assert_removals(matrix)


@pytest.mark.parametrize(
    "graph",
    [nx.cycle_graph(21), nx.grid_2d_graph(5, 6), nx.barbell_graph(5, 4), nx.balanced_tree(2, 3)],
)
@pytest.mark.parametrize("weight", [1, 0.3])
def test_long_and_tied_paths(graph, weight):
    """Sums of 1 / 0.3 differ in their last digits, and still tie."""
    matrix = weight * nx.to_numpy_array(graph)
    assert_removals(matrix)
    assert_close(measured(matrix).nodal["betweenness"], nx.betweenness_centrality(graph))


@given(matrices(["real", "tied"]))
def test_brants_weighted_definitions(matrix):
    (whole, nodal), linked, roots = measured(matrix), (matrix > 0) * 1.0, np.sqrt(matrix)
    strengths, degrees = matrix.sum(axis=1), linked.sum(axis=1)
    barrats = np.diag(matrix @ linked @ linked) / (strengths * (degrees - 1))
    assert_close(nodal["clustering"], np.nan_to_num(barrats))
    assert_close(nodal["neighbor_degree"], matrix @ strengths / strengths)
    pairs = (roots @ roots)[~np.eye(len(matrix), dtype=bool)].sum()
    assert_close(whole["transitivity"], np.trace(roots @ matrix @ roots) / pairs)
    values, shares = resilience(as_graph(matrix))
    assert_close(shares, [np.mean(strengths >= value - 1e-9) for value in values])


def plain_greedy(matrix):
    shares, labels = matrix / matrix.sum(), np.arange(len(matrix))
    while True:
        own = shares.sum(axis=1)
        scores = (shares - np.outer(own, own)) / np.minimum.outer(own, own)
        scores[np.triu(shares, 1) == 0] = -1
        if scores.max() < 1e-10:
            return np.unique(labels, return_inverse=True)[1] + 1
        kept, gone = np.argwhere(scores > scores.max() - 1e-12)[0]
        shares[kept] += shares[gone]
        shares[:, kept] += shares[:, gone]
        shares[gone], shares[:, gone], labels[labels == gone] = 0, 0, kept


@settings(max_examples=60)
@given(matrices())
def test_greedy_modules_against_the_plain_search(matrix):
    assert_close(measured(matrix, "modularity").nodal["module"], plain_greedy(matrix))


@pytest.mark.parametrize("method", ["greedy", "spectral", "louvain"])
def test_planted_modules_are_found(method):
    correlations = np.corrcoef(modular_series().T) - np.eye(40)
    found = measured(correlations * (correlations > 0.3), "modularity", modules=method)
    assert_close(found.nodal["module"], np.arange(40) % 4 + 1)


def plain_spectral(gains, members):
    """bctpy's does not run on NumPy 2."""
    own = gains[np.ix_(members, members)]
    own = own - np.diag(own.sum(axis=1))
    best = trial = np.sign(np.linalg.eigh(own)[1][:, -1])
    if best @ own @ best < 1e-10:
        return [sorted(members)]
    flips = list(1 - 2 * np.eye(len(members)))
    while flips:
        trial = trial * flips.pop(np.argmax([(trial * f) @ own @ (trial * f) for f in flips]))
        best = trial if trial @ own @ trial > best @ own @ best + 1e-10 else best
    return sorted(
        plain_spectral(gains, members[best > 0]) + plain_spectral(gains, members[best < 0])
    )


@pytest.mark.parametrize("seed", range(4))
def test_spectral_modules_against_the_plain_search(seed):
    matrix = random_matrix(seed, 40, 10)
    gains = nx.modularity_matrix(nx.from_numpy_array(matrix), weight="weight")
    labels = measured(matrix, "modularity", convention="bct").nodal["module"]
    found = [list(np.flatnonzero(labels == label)) for label in np.unique(labels)]
    assert found == plain_spectral(gains, np.arange(40))


@given(matrices(["real", "tied"]))
def test_the_order_of_nodes_and_the_unit_of_weights_do_not_matter(matrix):
    order = np.random.default_rng(0).permutation(len(matrix))
    plain, changed = measured(matrix), measured(7e-4 * matrix[np.ix_(order, order)])
    powers = {"strength": 1, "nodal_efficiency": 1, "fault_tolerance": 1, "path_length": -1}
    for name, power in (powers | {"clustering": 0, "betweenness": 0, "vulnerability": 0}).items():
        assert_close(changed.nodal[name] / 7e-4**power, plain.nodal[name][order])
    for name in ("hierarchy", "assortativity", "synchronization"):
        assert_close(changed.whole[name], plain.whole[name])
    assert_close(measured(7e-4 * matrix, "modularity").nodal["module"], plain.nodal["module"])


@pytest.mark.parametrize("weight", [1, 0.3])
def test_what_is_undefined_is_nan_and_not_noise(weight):
    whole, nodal = measured(weight * (1 - np.eye(9)))
    assert np.isnan([whole["assortativity"], whole["hierarchy"]]).all()
    for name in ("vulnerability", "betweenness", "within_module_degree", "participation"):
        assert not nodal[name].any()
