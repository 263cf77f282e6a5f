"""Random networks: what they keep, how evenly they are drawn, and what is made of them."""

from collections import Counter
from pathlib import Path

import bct
import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chisquare

from brant_nipype import InputError
from brant_nipype.core.networks.rewiring import rewire
from brant_nipype.core.networks.surrogates import RandomCorrelations, RandomPhases
from brant_nipype.interfaces import NetworkMetrics
from graphs import as_graph, matrices, modular_series, random_matrix
from helpers import outputs, sidecar, table

SERIES = modular_series()
CORRELATIONS = np.corrcoef(SERIES.T)


def run(matrix, **options):
    np.save("matrix.npy", matrix)
    return outputs(NetworkMetrics, matrix_file="matrix.npy", **{"sparsity": 0.2} | options)


def count_components(matrix):
    return nx.number_connected_components(nx.from_numpy_array(matrix))


@given(matrices(), st.booleans(), st.integers(0, 2**64 - 1))
def test_a_null_keeps_degrees_and_weights(matrix, connected, seed):
    null = rewire(as_graph(matrix), 10, connected, seed)[0].matrix()
    assert not null.diagonal().any()
    np.testing.assert_array_equal((null > 0).sum(axis=0), (matrix > 0).sum(axis=0))
    np.testing.assert_array_equal(np.sort(null, axis=None), np.sort(matrix, axis=None))
    assert not connected or count_components(null) <= count_components(matrix)


def test_a_tree_is_rewired_and_stays_one():
    tree = nx.to_numpy_array(nx.random_labeled_tree(80, seed=0))
    kept, free = (rewire(as_graph(tree), 10, keep, 0)[0].matrix() for keep in (True, False))
    assert (count_components(kept), count_components(free) > 1) == (1, True)
    assert (kept * tree).sum() < 0.2 * tree.sum()


@pytest.mark.parametrize(("connected", "n_possible"), [(False, 70), (True, 60)])
def test_every_network_with_the_degrees_is_as_likely(connected, n_possible):
    """Six nodes of degree 2 make 60 rings and 10 pairs of triangles."""
    ring = as_graph(nx.to_numpy_array(nx.cycle_graph(6)))
    seeds = np.random.default_rng(0).integers(2**63, size=7000)
    counts = Counter(rewire(ring, 20, connected, seed)[0].matrix().tobytes() for seed in seeds)
    assert len(counts) == n_possible
    assert chisquare(list(counts.values())).pvalue > 0.001


@pytest.mark.parametrize("graph", [nx.star_graph(30), nx.complete_graph(12), nx.path_graph(3)])
@pytest.mark.parametrize("weighted", [False, True])
def test_what_cannot_be_rewired_ends_and_says_so(graph, weighted):
    made = run(nx.to_numpy_array(graph), sparsity=1, weighted=weighted)
    found = table(made.global_file).iloc[0]
    assert (found.n_swaps, found["lambda"]) == (0, pytest.approx(1))
    assert np.isnan(found.global_efficiency_z)
    assert any("no edges could be swapped" in note for note in sidecar(made.global_file)["Notes"])


@pytest.mark.parametrize("weighted", [False, True])
def test_comparisons_against_bctpys_nulls(weighted):
    matrix = bct.threshold_proportional(np.abs(CORRELATIONS), 0.3)
    matrix = matrix if weighted else bct.binarize(matrix)

    def values(network):
        lengths = bct.charpath(bct.distance_wei(bct.invert(network))[0])[0]
        return bct.clustering_coef_wu(network).mean(), lengths, bct.assortativity_wei(network)

    nulls = np.array([values(bct.randmio_und(matrix, 3, seed=n)[0]) for n in range(40)])
    real, made = values(matrix), run(matrix, sparsity=1, weighted=weighted, convention="bct")
    found, (gamma, lambda_) = table(made.global_file).iloc[0], real[:2] / nulls.mean(axis=0)[:2]
    expected = {"gamma": gamma, "lambda": lambda_, "sigma": gamma / lambda_}
    assert found[list(expected)].to_dict() == pytest.approx(expected, rel=0.03)
    z = (real[2] - nulls[:, 2].mean()) / nulls[:, 2].std(ddof=1)
    assert found.assortativity_z == pytest.approx(z, rel=0.3, abs=0.5)


def test_a_planted_rich_club_is_found_and_a_random_network_is_no_small_world():
    matrix = random_matrix(0, 100, 10, "binary")
    assert table(run(matrix, sparsity=1).global_file).sigma[0] == pytest.approx(1, abs=0.15)
    matrix[:12, :12] = 1
    club = table(run(matrix, sparsity=1).rich_club_file).set_index("k").loc[16]
    assert club.rich_club_ratio == pytest.approx(club.rich_club / club.rich_club_null)
    assert (club.rich_club_ratio > 2, club.rich_club_p) == (True, pytest.approx(1 / 101))


@pytest.mark.parametrize("model", ["rewired", "correlation", "time_series"])
def test_the_seed_decides_and_neither_threads_nor_other_thresholds_do(model):
    np.save("series.npy", SERIES)
    options = {"null_model": model, "timeseries_file": "series.npy", "n_nulls": 9, "weighted": True}

    def last_row(**changes):
        made = run(CORRELATIONS, **options | changes)
        return Path(made.global_file).read_text().splitlines()[-1]

    assert last_row(num_threads=1) == last_row(num_threads=3, sparsity=[0.1, 0.2])
    assert last_row(seed=1) != last_row()


def test_correlation_alone_makes_clustering_and_its_nulls_allow_for_that():
    noise = np.random.default_rng(0).normal(size=(12, 90))
    np.save("series.npy", noise)
    options = {"timeseries_file": "series.npy", "edges": "positive", "sparsity": 0.1}
    gammas = {
        model: table(run(np.corrcoef(noise.T), null_model=model, **options).global_file).gamma[0]
        for model in ("rewired", "correlation", "time_series")
    }
    assert gammas.pop("rewired") > 2
    assert list(gammas.values()) == pytest.approx([1, 1], abs=0.15)


@pytest.mark.parametrize("shared", [0, 0.5, 1.2])
def test_random_correlations_have_the_mean_and_spread(shared):
    rng, upper = np.random.default_rng(0), np.triu_indices(40, 1)
    real = np.corrcoef((SERIES + shared * rng.normal(size=(150, 1))).T)
    nulls = np.array([RandomCorrelations(real).draw(rng)[upper] for _ in range(100)])
    assert nulls.mean() == pytest.approx(real[upper].mean(), abs=0.01)
    assert nulls.std() == pytest.approx(real[upper].std(), rel=0.06)


@pytest.mark.parametrize("n_frames", [149, 150])
def test_random_phases_keep_the_spectrum_and_lose_the_correlation(n_frames):
    """The variance of r between independent series follows from their spectra."""
    series, rng = np.cumsum(SERIES[:n_frames, :2], axis=0), np.random.default_rng(0)
    surrogates = RandomPhases(series, np.corrcoef(series.T))
    nulls = [surrogates.draw(rng)[0, 1] for _ in range(2000)]
    power = np.abs(np.fft.fft(series - series.mean(axis=0), axis=0)) ** 2
    assert np.mean(nulls) == pytest.approx(0, abs=0.03)
    assert np.var(nulls) == pytest.approx((power / power.sum(axis=0)).prod(axis=1).sum(), rel=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"null_model": "correlation"}, "needs correlations"),
        ({"null_model": "time_series"}, "needs the series of its 40 regions"),
        ({"null_model": "time_series", "timeseries_file": "series.npy"}, "not the Pearson"),
    ],
)
def test_nulls_that_do_not_fit_the_matrix_are_refused(options, message):
    np.save("series.npy", SERIES)
    with pytest.raises(InputError, match=rf"matrix\.npy: .*{message}"):
        run(3 * CORRELATIONS, **options)
