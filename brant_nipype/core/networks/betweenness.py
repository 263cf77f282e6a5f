"""Brandes's betweenness, from distances that are already known."""

import numpy as np

from brant_nipype.core.networks.distances import SAME_LENGTH
from brant_nipype.core.networks.graph import NODE, Graph
from brant_nipype.core.parallel import compiled


@compiled
def _path_shares(
    starts: np.ndarray,
    neighbors: np.ndarray,
    lengths: np.ndarray,
    distances: np.ndarray,
    orders: np.ndarray,
    longest_direct: float,
) -> np.ndarray:
    n_nodes = len(distances)
    shares, n_paths, owed = np.zeros(n_nodes), np.empty(n_nodes), np.empty(n_nodes)
    before, firsts = np.empty(len(neighbors) + 1, NODE), np.zeros(n_nodes + 2, NODE)
    for source in range(n_nodes):
        away, order = distances[source], orders[source]
        n_paths[:], owed[:] = 0, 0
        n_paths[source], n_reached, count = 1, 1, np.uint64(0)
        while n_reached < n_nodes and away[order[n_reached]] < np.inf:
            node = order[n_reached]
            limit = away[node] * SAME_LENGTH
            if limit < longest_direct:
                before[count] = source
                count += np.uint64(1)
            else:
                for place in range(starts[node], starts[node + 1]):
                    before[count] = neighbors[place]  # Kept only if counted: there is no branch.
                    count += np.uint64(away[neighbors[place]] + lengths[place] <= limit)
            total = 0.0
            for place in range(np.uint64(firsts[n_reached]), count):
                total += n_paths[before[place]]
            n_paths[node] = total
            n_reached += 1
            firsts[n_reached] = count
        for rank in range(n_reached - 1, 0, -1):
            node = order[rank]
            shares[node] += owed[node] * n_paths[node]
            each = owed[node] + 1 / n_paths[node]
            for place in range(firsts[rank], firsts[rank + 1]):
                owed[before[place]] += each
    return shares


def betweenness(graph: Graph, distances: np.ndarray) -> np.ndarray:
    """Return each node's share of the shortest paths between others, over ordered pairs."""
    starts, neighbors, weights = graph.lists
    two_edges = 2 / weights.max() if len(weights) else 0.0
    orders = np.argsort(distances, axis=1)
    return _path_shares(starts, neighbors, 1 / weights, distances, orders, two_edges)
