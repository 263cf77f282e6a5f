"""Clustering and transitivity."""

import numpy as np

from brant_nipype.core.networks.bits import count_ones
from brant_nipype.core.networks.graph import NODE, Graph, ratio
from brant_nipype.core.parallel import compiled


@compiled
def _closed_pairs(bits: np.ndarray, ends: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Over each node's ordered pairs of linked neighbours, the weight of its edge to the first."""
    sums = np.zeros(len(bits))
    for edge in range(len(ends)):
        a, b, shared = ends[edge, 0], ends[edge, 1], 0
        for word in range(bits.shape[1]):
            shared += count_ones(bits[a, word] & bits[b, word])
        sums[a] += shared * weights[edge]
        sums[b] += shared * weights[edge]
    return sums


@compiled
def _triangle_products(
    degrees: np.ndarray, ends: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, float]:
    """The product of each triangle's values: summed by node; and in all, times their sum.

    A triangle is met once, from its node of least degree.
    """
    n_nodes = len(degrees)
    matrix, sums, by_perimeter = np.zeros((n_nodes, n_nodes)), np.zeros(n_nodes), 0.0
    for edge in range(len(ends)):
        matrix[ends[edge, 0], ends[edge, 1]] = matrix[ends[edge, 1], ends[edge, 0]] = values[edge]
    later, arms, credit = np.empty(n_nodes, NODE), np.empty(n_nodes), np.empty(n_nodes)
    ranks = degrees * n_nodes + np.arange(n_nodes)
    for node in range(n_nodes):
        count = np.uint64(0)
        for other in range(n_nodes):
            later[count], arms[count] = other, matrix[node, other]
            count += np.uint64((matrix[node, other] > 0) & (ranks[other] > ranks[node]))
        for i in range(count):
            first, total, by_base = later[i], 0.0, 0.0
            for j in range(i):
                base = matrix[first, later[j]]
                product = arms[i] * arms[j] * base
                total, by_base = total + product, by_base + product * base
                credit[j] += product
            credit[i], by_perimeter = total, by_perimeter + by_base
            sums[node] += total
        for i in range(count):
            sums[later[i]] += credit[i]
            by_perimeter += credit[i] * arms[i]
    return sums, by_perimeter


def _pairs_of_neighbors(graph: Graph) -> np.ndarray:
    return graph.degrees * (graph.degrees - 1)


def _intensities(graph: Graph) -> np.ndarray:
    """Onnela's: over each node's ordered pairs of neighbours, the geometric mean of the three."""
    if not graph.weighted:
        return _closed_pairs(graph.bits, graph.ends, graph.weights)
    return 2 * _triangle_products(graph.degrees, graph.ends, np.cbrt(graph.weights))[0]


def clustering(graph: Graph, form: str | None) -> np.ndarray:
    """0 for a node with under two neighbours."""
    if form == "barrat" or not graph.weighted:
        closed = _closed_pairs(graph.bits, graph.ends, graph.weights)
        return ratio(closed, graph.strengths * (graph.degrees - 1), 0)
    scale = graph.weights.max(initial=0) if form == "onnela" else 1
    return ratio(_intensities(graph), scale * _pairs_of_neighbors(graph), 0)


def transitivity(graph: Graph, form: str | None) -> float:
    """NaN if no node has two neighbours."""
    n_pairs = _pairs_of_neighbors(graph).sum()
    if form != "brant" or not (graph.weighted and n_pairs):
        return ratio(_intensities(graph).sum(), n_pairs)
    roots = np.sqrt(graph.weights)
    closed = 2 * _triangle_products(graph.degrees, graph.ends, roots)[1]
    return closed / (graph.sum_at_nodes(roots) ** 2 - graph.strengths).sum()
