"""Shortest paths in weighted networks, where an edge is as long as 1 / its weight."""

import numpy as np

from brant_nipype.core.networks.graph import Graph
from brant_nipype.core.parallel import compiled

SAME_LENGTH = 1 + 1e-12  # Two paths tie if their ratio is within this.
_PIVOTS, _ROW_STEP = 8, 16  # Rows are padded, so that the vector loops have no remainder.


@compiled
def _unconnected(n_nodes: int) -> np.ndarray:
    size = (n_nodes + _ROW_STEP - 1) // _ROW_STEP * _ROW_STEP
    lengths = np.full((size, size), np.inf)
    for node in range(size):
        lengths[node, node] = 0
    return lengths


@compiled
def _shorten(lengths: np.ndarray, n_nodes: int) -> None:
    """Floyd and Warshall's method on the upper triangle, through eight nodes in each pass."""
    size = len(lengths)
    via = np.empty((_PIVOTS, size))
    for first in range(0, n_nodes, _PIVOTS):
        for k in range(_PIVOTS):
            for j in range(size):
                via[k, j] = lengths[min(first + k, j), max(first + k, j)]
        for k in range(_PIVOTS):
            for other in range(_PIVOTS):
                to_pivot = via[other, first + k]
                for j in range(size if other != k else 0):
                    way = to_pivot + via[k, j]
                    via[other, j] = way if way < via[other, j] else via[other, j]
        for i in range(n_nodes):
            a, b, c, d = via[0, i], via[1, i], via[2, i], via[3, i]
            e, f, g, h = via[4, i], via[5, i], via[6, i], via[7, i]
            for j in range(np.uint64(i // _ROW_STEP * _ROW_STEP), np.uint64(size)):
                low = _less(
                    _less(a + via[0, j], b + via[1, j]), _less(c + via[2, j], d + via[3, j])
                )
                high = _less(
                    _less(e + via[4, j], f + via[5, j]), _less(g + via[6, j], h + via[7, j])
                )
                lengths[i, j] = _less(lengths[i, j], _less(low, high))


@compiled
def _less(a: float, b: float) -> float:
    return a if a < b else b  # One instruction, which `min` is not.


@compiled
def _edge_lengths(n_nodes: int, ends: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    matrix = _unconnected(n_nodes)
    for edge in range(len(ends)):
        a, b = ends[edge, 0], ends[edge, 1]
        matrix[min(a, b), max(a, b)] = lengths[edge]
    return matrix


@compiled
def _mirrored(upper: np.ndarray, n_nodes: int) -> np.ndarray:
    whole = np.empty((n_nodes, n_nodes))
    for i in range(n_nodes):
        for j in range(i, n_nodes):
            whole[i, j] = whole[j, i] = upper[i, j]
    return whole


@compiled
def distance_sums(distances: np.ndarray) -> np.ndarray:
    """Return each node's sum of d, and of 1/d, over the others, as 2 × nodes."""
    sums = np.empty((2, len(distances)))
    for node in range(len(distances)):
        total, inverse = 0.0, 0.0
        for other in range(len(distances)):
            total += distances[node, other]
            inverse += 1 / distances[node, other] if other != node else 0.0
        sums[0, node], sums[1, node] = total, inverse
    return sums


def weighted_distances(graph: Graph) -> np.ndarray:
    """Return the nodes × nodes shortest path lengths; infinite without a path."""
    lengths = _edge_lengths(graph.n_nodes, graph.ends, 1 / graph.weights)
    _shorten(lengths, graph.n_nodes)
    return _mirrored(lengths, graph.n_nodes)


@compiled
def _neighborhood_sums(lengths: np.ndarray, weigh_by_spokes: bool) -> np.ndarray:
    """Sum 1/d among each node's neighbours. Its spokes are its edges to them."""
    totals = np.zeros(len(lengths))
    for node in range(len(lengths)):
        around = np.flatnonzero((lengths[node] > 0) & (lengths[node] < np.inf))
        within = _unconnected(len(around))
        for i in range(len(around)):
            for j in range(i + 1, len(around)):
                within[i, j] = lengths[around[i], around[j]]
        _shorten(within, len(around))
        spokes = lengths[node][around] if weigh_by_spokes else np.ones(len(around))
        for i in range(len(around)):
            total = 0.0
            for j in range(np.uint64(i + 1), np.uint64(len(around))):
                total += 2 / (spokes[i] * spokes[j] * within[i, j])
            totals[node] += total
    return totals


def neighborhood_distance_sums(graph: Graph, wang: bool) -> np.ndarray:
    """Sum 1/d over ordered pairs of each node's neighbours, within their subgraph.

    Wang's form takes the cube root of every weight, and weighs a pair by its edges to the node.
    """
    lengths = 1 / (np.cbrt(graph.weights) if wang else graph.weights)
    upper = _edge_lengths(graph.n_nodes, graph.ends, lengths)
    return _neighborhood_sums(_mirrored(upper, graph.n_nodes), wang)
