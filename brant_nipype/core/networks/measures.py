"""Each metric of one network, as columns of the global and the nodal table."""

from typing import Any, NamedTuple

import numpy as np

from brant_nipype.core.networks import clustering, degrees, modules
from brant_nipype.core.networks.betweenness import betweenness
from brant_nipype.core.networks.binary_paths import hop_distances, hop_sums, neighborhood_hop_sums
from brant_nipype.core.networks.distances import (
    distance_sums,
    neighborhood_distance_sums,
    weighted_distances,
)
from brant_nipype.core.networks.graph import Graph, lazy, ratio
from brant_nipype.core.networks.vulnerability import without_each_node
from brant_nipype.settings.networks import NetworkMetricsSettings

CURVES = ("rich_club", "resilience")  # The metrics that have tables of their own.


class Columns(NamedTuple):
    """Measures by name: one value for the whole network, or one for each node."""

    whole: dict[str, Any]
    nodal: dict[str, np.ndarray]


def _with_means(**nodal: np.ndarray) -> Columns:
    return Columns({name: values.sum() / len(values) for name, values in nodal.items()}, nodal)


class Measures:
    """The metrics of one network, with a method for each but the curves.

    What several of them need is computed once.
    """

    def __init__(
        self, graph: Graph, options: NetworkMetricsSettings, modules: np.ndarray | None = None
    ) -> None:
        """`modules` numbers each node's from 1, with 0 for none. Without it, they are found."""
        self._modules = modules
        self._graph, self._options, self._n_others = graph, options, graph.n_nodes - 1

    def of(self, metrics: tuple[str, ...]) -> Columns:
        found = Columns({}, {})
        for columns in (getattr(self, metric)() for metric in metrics if metric not in CURVES):
            found.whole.update(columns.whole)
            found.nodal.update(columns.nodal)
        return found

    @lazy
    def _distances(self) -> np.ndarray:
        return (weighted_distances if self._graph.weighted else hop_distances)(self._graph)

    @lazy
    def _distance_sums(self) -> np.ndarray:
        return distance_sums(self._distances) if self._graph.weighted else hop_sums(self._graph)

    @lazy
    def _clustering(self) -> np.ndarray:
        return clustering.clustering(self._graph, self._options.clustering)

    @lazy
    def _without_each(self) -> tuple[np.ndarray, np.ndarray]:
        return without_each_node(self._graph, self._distances)

    def _per_pair_of_neighbors(self, sums: np.ndarray) -> np.ndarray:
        return ratio(sums, self._graph.degrees * (self._graph.degrees - 1), 0)

    def degree(self) -> Columns:
        strengths = self._graph.strengths
        return _with_means(
            degree=self._graph.degrees, strength=strengths, cost=strengths / self._n_others
        )

    def neighbor_degree(self) -> Columns:
        return _with_means(neighbor_degree=degrees.neighbor_degree(self._graph))

    def clustering(self) -> Columns:
        return _with_means(clustering=self._clustering)

    def transitivity(self) -> Columns:
        value = clustering.transitivity(self._graph, self._options.transitivity)
        return Columns({"transitivity": value}, {})

    def path_length(self) -> Columns:
        lengths, efficiencies = self._distance_sums / self._n_others
        columns = _with_means(path_length=lengths)
        with np.errstate(divide="ignore"):
            columns.whole["harmonic_path_length"] = len(efficiencies) / efficiencies.sum()
            columns.nodal["harmonic_path_length"] = 1 / efficiencies
        return columns

    def global_efficiency(self) -> Columns:
        nodal = self._distance_sums[1] / self._n_others
        return Columns({"global_efficiency": nodal.sum() / len(nodal)}, {"nodal_efficiency": nodal})

    def local_efficiency(self) -> Columns:
        if self._graph.weighted:
            sums = neighborhood_distance_sums(self._graph, self._options.local_efficiency == "wang")
        else:
            sums = neighborhood_hop_sums(self._graph)
        return _with_means(local_efficiency=self._per_pair_of_neighbors(sums))

    def betweenness(self) -> Columns:
        scales = {"normalized": self._n_others * (self._n_others - 1), "pairs": 2}
        scale = scales.get(self._options.betweenness or "", 1)
        return _with_means(betweenness=betweenness(self._graph, self._distances) / scale)

    def assortativity(self) -> Columns:
        value = degrees.assortativity(self._graph, self._options.assortativity)
        return Columns({"assortativity": value}, {})

    def fault_tolerance(self) -> Columns:
        return _with_means(fault_tolerance=self._per_pair_of_neighbors(self._without_each[1]))

    def vulnerability(self) -> Columns:
        """Return the share of global efficiency lost without each node, and the largest."""
        inverse_sums, n_nodes = self._distance_sums[1], self._graph.n_nodes
        kept = ratio(
            inverse_sums.sum() - 2 * inverse_sums - self._without_each[0], inverse_sums.sum()
        )
        nodal = 1 - kept * n_nodes / (n_nodes - 2)
        nodal[np.abs(nodal) < 1e-13] = 0  # Rounding noise, as in a complete network.
        return Columns({"vulnerability": nodal.max()}, {"vulnerability": nodal})

    def hierarchy(self) -> Columns:
        graph = self._graph
        is_barrats = graph.weighted and self._options.clustering == "barrat"
        onnelas = clustering.clustering(graph, "onnela") if is_barrats else self._clustering
        return Columns({"hierarchy": degrees.hierarchy(graph.strengths, onnelas)}, {})

    def synchronization(self) -> Columns:
        return Columns({"synchronization": degrees.synchronization(self._graph)}, {})

    def modularity(self) -> Columns:
        options, labels = self._options, self._modules
        if labels is None:
            labels = modules.find_modules(
                self._graph, options.modules, options.module_nodes, options.seed
            )
        roles = modules.roles(self._graph, labels)._asdict()
        whole = {
            "modularity": roles.pop("modularity"),
            "n_modules": np.count_nonzero(np.unique(labels)),
        }
        return Columns(whole, {"module": np.where(labels, labels, np.nan), **roles})
