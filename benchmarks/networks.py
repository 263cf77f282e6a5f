"""Network measures and nulls against igraph and bctpy, and their growth with the nodes.

python benchmarks/networks.py [peers] [growth] [--study FOLDER_OF_SERIES]
"""

import argparse
import statistics
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from brant_nipype.core.networks import degrees, modules
from brant_nipype.core.networks.graph import Graph
from brant_nipype.core.networks.measures import Measures
from brant_nipype.core.networks.rewiring import rewire
from brant_nipype.core.networks.thresholds import Ranking, count_pairs
from brant_nipype.cost_models import network_seconds
from brant_nipype.settings.networks import NetworkMetricsSettings
from measure import describe_machine, measure, print_row

Call = Callable[[], Any]
Case = tuple[str, Call, str, Call, float | None]  # Ours, the peer, and the least ratio.
BUDGET_SECONDS = 0.7
ONE_MATRIX = """
import sys, time
from brant_nipype.interfaces import NetworkMetrics
step = NetworkMetrics(matrix_file="matrix.npy", weighted=sys.argv[1] == "True", num_threads=1)
step.inputs.trait_set(sparsity=0.2, n_nulls=int(sys.argv[2]))
start = time.perf_counter()
step.run()
print(time.perf_counter() - start)
"""


def simulated_correlations(n_nodes: int) -> np.ndarray:
    """Eight overlapping systems and a global signal, in 200 frames."""
    rng = np.random.default_rng(0)
    loadings = rng.gamma(0.3, 1, (8, n_nodes))
    series = rng.normal(size=(200, 8)) @ loadings + rng.normal(size=(200, n_nodes))
    return np.corrcoef((series + 0.4 * rng.normal(size=(200, 1))).T)


def median_seconds(call: Call) -> float:
    times: list[float] = []
    while sum(times) < BUDGET_SECONDS:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def build(graph: Graph) -> Graph:
    """With the indexes that igraph's constructor makes too."""
    built = Graph(graph.n_nodes, graph.ends, graph.weights, graph.weighted)
    _ = built.bits, built.lists
    return built


def null_cases(graph: Graph) -> Iterator[Case]:
    """All three try as many swaps. bctpy counts those that succeed, so it is asked for ours."""
    import bct
    import igraph

    theirs, matrix = igraph.Graph(graph.n_nodes, graph.ends.tolist()), graph.matrix()
    options = NetworkMetricsSettings().resolved()
    for tries in (2, options.swaps_per_edge):

        def ours(tries: float = tries) -> Any:
            null = rewire(graph, tries, True, 0)[0]
            return Measures(null, options).of(("clustering", "path_length"))

        def with_igraph(tries: float = tries) -> Any:
            null = theirs.copy()
            null.rewire(round(tries * graph.n_edges))
            return null.transitivity_avglocal_undirected("zero"), null.average_path_length()

        def with_bctpy(rounds: float = rewire(graph, tries, True, 0)[1] / graph.n_edges) -> Any:
            null = bct.randmio_und(matrix, rounds, seed=0)[0]
            return bct.clustering_coef_bu(null).mean(), bct.charpath(bct.distance_bin(null))[0]

        name = f"Null + Cp + Lp, {tries:g} tries per edge"
        yield name, ours, "igraph", with_igraph, 10
        yield name, ours, "bctpy", with_bctpy, 200


def measure_cases(graph: Graph) -> Iterator[Case]:
    import bct
    import igraph

    built, matrix, pairs = build(graph), graph.matrix(), graph.ends.tolist()
    weighted, labels = graph.weighted, modules.find_modules(graph, "greedy", "all", 0)
    attributes = {"weight": graph.weights.tolist(), "length": (1 / graph.weights).tolist()}
    weight, length = attributes if weighted else (None, None)

    def construct() -> Any:
        return igraph.Graph(graph.n_nodes, pairs, edge_attrs=attributes if weighted else {})

    def fresh() -> Graph:
        vars(built).pop("strengths", None), vars(built).pop("components", None)
        return built

    def ours(metric: str, **choices: str) -> Call:
        options = NetworkMetricsSettings(**choices).resolved()
        return lambda: getattr(Measures(fresh(), options), metric)()

    def without_each() -> None:
        for node in range(graph.n_nodes):
            rest = theirs.copy()
            rest.delete_vertices(node)
            rest.harmonic_centrality(weights=length)

    theirs = construct()
    in_igraph: dict[str, tuple[Call, Call]] = {
        "Building the graph": (lambda: build(graph), construct),
        "Degree or strength": (lambda: fresh().strengths, lambda: theirs.strength(weights=weight)),
        "Neighbour degree": (ours("neighbor_degree"), lambda: theirs.knn(weights=weight)),
        "Clustering": (
            ours("clustering"),
            lambda: theirs.transitivity_local_undirected(mode="zero", weights=weight),
        ),
        "Path length": (ours("path_length"), lambda: theirs.average_path_length(weights=length)),
        "Global and nodal efficiency": (
            ours("global_efficiency"),
            lambda: theirs.harmonic_centrality(weights=length),
        ),
        "Betweenness": (ours("betweenness"), lambda: theirs.betweenness(weights=length)),
        "Assortativity": (
            ours("assortativity"),
            lambda: theirs.assortativity(theirs.strength(weights=weight), directed=False),
        ),
        "Resilience": (
            lambda: degrees.resilience(fresh()),
            lambda: igraph.Histogram(1, theirs.strength(weights=weight)),
        ),
        "Greedy modules": (
            ours("modularity"),
            lambda: theirs.community_fastgreedy(weight).as_clustering(),
        ),
        "Spectral modules": (
            ours("modularity", modules="spectral"),
            lambda: theirs.community_leading_eigenvector(weights=weight),
        ),
        "Vulnerability, node by node": (ours("vulnerability"), without_each),
        "Fault tolerance, node by node": (ours("fault_tolerance"), without_each),
    }
    efficiency, club = (
        (bct.efficiency_wei, bct.rich_club_wu)
        if weighted
        else (bct.efficiency_bin, bct.rich_club_bu)
    )
    in_bctpy: dict[str, tuple[Call, Call]] = {
        "Local efficiency": (ours("local_efficiency"), lambda: efficiency(matrix, True)),
        "Rich club": (lambda: degrees.rich_club(fresh(), "above"), lambda: club(matrix)),
        "Participation and within-module degree": (
            lambda: modules.roles(fresh(), labels),
            lambda: (
                bct.participation_coef(matrix, labels),
                bct.module_degree_zscore(matrix, labels),
            ),
        ),
    }
    if weighted:
        in_bctpy["Onnela's clustering"] = (
            ours("clustering", convention="gretna"),
            lambda: bct.clustering_coef_wu(matrix),
        )
        in_bctpy["Transitivity"] = (ours("transitivity"), lambda: bct.transitivity_wu(matrix))
    else:
        in_igraph["Transitivity"] = (ours("transitivity"), theirs.transitivity_undirected)
    for peer, target, cases in (("igraph", 1, in_igraph), ("bctpy", 10, in_bctpy)):
        for name, (own, other) in cases.items():
            yield f"{name}, {'weighted' if weighted else 'binary'}", own, peer, other, target


def compare_with_peers() -> None:
    warnings.simplefilter("ignore", RuntimeWarning)  # bctpy divides by 0 for an empty club.
    ranking = Ranking(np.abs(simulated_correlations(264)), backbone=True)
    binary, weighted = (ranking.graph(count_pairs(264) // 5, w) for w in (False, True))
    print_row("264 nodes, 20% of pairs", "ms", "Peer", "Its ms", "Times as fast", "Target")
    with threadpool_limits(1):
        for name, ours, peer, theirs, target in (
            *null_cases(binary),
            *measure_cases(binary),
            *measure_cases(weighted),
        ):
            ours()  # Compiles.
            own, other = median_seconds(ours), median_seconds(theirs)
            verdict = f"{target}{' MISSED' * (other / own < (target or 0))}"
            print_row(
                name, f"{1e3 * own:.3g}", peer, f"{1e3 * other:.3g}", f"{other / own:.3g}", verdict
            )


def grow() -> None:
    print_row("Nodes", "Weighted", "All measures, s", "With 100 nulls, s", "Foreseen, s", "Peak GB")
    for n_nodes in (100, 264, 500, 1000, 2000):
        for weighted in (False, True):
            with tempfile.TemporaryDirectory() as scratch:
                np.save(Path(scratch) / "matrix.npy", simulated_correlations(n_nodes))
                command = [sys.executable, "-c", ONE_MATRIX, weighted]
                runs = [measure([*command, n_nulls], Path(scratch)) for n_nulls in (0, 100)]
            seconds = (f"{float(run.output.split()[-1]):.1f}" for run in runs)
            options = NetworkMetricsSettings(weighted=weighted, sparsity=0.2)
            foreseen = f"{network_seconds(options, n_nodes):.1f}"
            print_row(n_nodes, weighted, *seconds, foreseen, f"{runs[1].peak_gb:.2f}")


def run_study(folder: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "study.toml").write_text('measures = ["network_metrics"]\n')
        command = [sys.executable, "-m", "brant_nipype", "run", folder.absolute(), "out"]
        for level in ("participant", "group"):
            done = measure([*command, level, "--config=study.toml"], Path(scratch))
            print_row(level, f"{done.seconds:.0f} s", f"{done.peak_gb:.2f} GB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="peers, growth, or both")
    parser.add_argument("--study", type=Path, help="a folder of region series")
    arguments = parser.parse_args()
    print(describe_machine())
    for part in arguments.parts or (() if arguments.study else ("peers", "growth")):
        {"peers": compare_with_peers, "growth": grow}[part]()
    if arguments.study:
        run_study(arguments.study)


if __name__ == "__main__":
    main()
