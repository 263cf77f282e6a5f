"""What is lost when each node in turn is taken out.

From any source, only the nodes that lie behind it in the tree of shortest paths can move further
away. So only they are searched again, and not the whole network.
"""

import heapq
from typing import Any

import numpy as np

from brant_nipype.core.networks.distances import SAME_LENGTH
from brant_nipype.core.networks.graph import Graph
from brant_nipype.core.parallel import compiled


@compiled
def _path_tree(
    starts: np.ndarray, neighbors: np.ndarray, lengths: np.ndarray, away: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The nodes that are reached, each followed by those behind it; and how many that makes."""
    order = np.argsort(away)[: (away < np.inf).sum()]
    parents, sizes = np.full(len(away), order[0]), np.ones(len(away), np.int64)
    for node in order[:0:-1]:
        for place in range(starts[node], starts[node + 1]):
            other = neighbors[place]
            if (
                away[other] + lengths[place] <= away[node] * SAME_LENGTH
                and away[other] < away[node]
            ):
                parents[node] = other
                break
        sizes[parents[node]] += sizes[node]
    listed, free = np.full(len(order), order[0]), np.ones(len(away), np.int64)
    for node in order[1:]:
        listed[free[parents[node]]], free[node] = node, free[parents[node]] + 1
        free[parents[node]] += sizes[node]
    return listed, sizes


@compiled
def _losses(
    starts: np.ndarray, neighbors: np.ndarray, lengths: np.ndarray, distances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    n_nodes = len(distances)
    adjacent = np.zeros((n_nodes, n_nodes), np.bool_)
    for node in range(n_nodes):
        adjacent[node][neighbors[starts[node] : starts[node + 1]]] = True
    lost, among_neighbors = np.zeros(n_nodes), np.zeros(n_nodes)
    heap: list[tuple[Any, Any]] = [(0.0, 0)][:0]  # Empty, but of a type that Numba can tell.
    for source in range(n_nodes):
        away, detour = distances[source], distances[source].copy()
        listed, sizes = _path_tree(starts, neighbors, lengths, away)
        for rank in range(1, len(listed)):
            gone = listed[rank]
            last = rank + sizes[gone]
            for index in range(rank, last):
                detour[listed[index]] = np.inf
            n_longer = 0
            for index in range(rank + 1, last):
                node, best = listed[index], np.inf
                enough = away[node] * SAME_LENGTH
                for place in range(starts[node], starts[node + 1]):
                    way = detour[neighbors[place]] + lengths[place]
                    best = way if way < best else best
                    if best <= enough:
                        break
                detour[node], n_longer = best, n_longer + (best > enough)
                if best < np.inf and n_longer and index > rank + 1:  # It may help an earlier one.
                    heapq.heappush(heap, (best, node))
            while heap:
                reached, node = heapq.heappop(heap)
                for place in range(starts[node], starts[node + (reached == detour[node])]):
                    other, way = np.int64(neighbors[place]), reached + lengths[place]
                    if way * SAME_LENGTH < detour[other] and other != gone:
                        detour[other] = way
                        heapq.heappush(heap, (way, other))
            for index in range(rank + 1, last):
                node = listed[index]
                if detour[node] > away[node] * SAME_LENGTH:
                    loss = 1 / away[node] - 1 / detour[node]
                    lost[gone] += loss
                    among_neighbors[gone] -= loss * (adjacent[gone, source] & adjacent[gone, node])
                detour[node] = away[node]
            detour[gone] = away[gone]
    for node in range(n_nodes):
        whole = 0.0
        for place in range(starts[node], starts[node + 1]):
            for later in range(place + 1, starts[node + 1]):
                whole += 2 / distances[neighbors[place], neighbors[later]]
        left = whole + among_neighbors[node]
        among_neighbors[node] = left if left > 1e-12 * whole else 0.0  # Not rounding noise.
    return lost, among_neighbors


def without_each_node(graph: Graph, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sums of 1/d over ordered pairs: what the other nodes lose, and what its neighbours keep."""
    starts, neighbors, weights = graph.lists
    return _losses(starts, neighbors, 1 / weights, distances)
