"""Clustering and transitivity."""

import numpy as np

from brant_nipype.core.bits import count_ones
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

    A triangle is met once, from its node of least degree. Four of its neighbours go at a time.
    """
    n_nodes, order = len(degrees), np.argsort(-degrees, kind="mergesort")
    ranks, lower = np.empty(n_nodes, NODE), np.zeros((n_nodes, n_nodes))
    ranks[order] = np.arange(n_nodes)
    for edge in range(len(ends)):
        a, b = ranks[ends[edge, 0]], ranks[ends[edge, 1]]
        lower[max(a, b), min(a, b)] = values[edge]
    hubs, arms, credit = np.zeros(n_nodes + 4, NODE), np.empty(n_nodes + 4), np.empty(n_nodes + 4)
    sums, by_perimeter = np.zeros(n_nodes), 0.0
    for node in range(n_nodes):
        count = 0
        for other in range(node):
            hubs[np.uint64(count)], arms[np.uint64(count)] = other, lower[node, other]
            count += lower[node, other] > 0
        arms[count : count + 4], credit[: count + 4] = 0, 0
        for i in range(0, count, 4):
            h0, h1, h2, h3 = hubs[i], hubs[i + 1], hubs[i + 2], hubs[i + 3]
            a0, a1, a2, a3 = arms[i], arms[i + 1], arms[i + 2], arms[i + 3]
            t0, t1, t2, t3 = 0.0, 0.0, 0.0, 0.0
            for j in range(np.uint64(min(i + 3, count))):
                third, arm = hubs[j], arms[j]
                b0, b1 = lower[h0, third], lower[h1, third]
                b2, b3 = lower[h2, third], lower[h3, third]
                t0, t1, t2, t3 = t0 + arm * b0, t1 + arm * b1, t2 + arm * b2, t3 + arm * b3
                credit[j] += a0 * b0 + a1 * b1 + a2 * b2 + a3 * b3
                by_perimeter += arm * (a0 * b0 * b0 + a1 * b1 * b1 + a2 * b2 * b2 + a3 * b3 * b3)
            for k, total in enumerate((t0, t1, t2, t3)):
                credit[i + k] += total
        for i in range(count):
            sums[hubs[i]] += credit[i] * arms[i]
            sums[node] += credit[i] * arms[i] / 2
            by_perimeter += credit[i] * arms[i] ** 2
    return sums[ranks], by_perimeter


def _pairs_of_neighbors(graph: Graph) -> np.ndarray:
    return graph.degrees * (graph.degrees - 1)


def _intensities(graph: Graph) -> np.ndarray:
    """Onnela's: over each node's ordered pairs of neighbours, the geometric mean of the three."""
    if not graph.weighted:
        return _closed_pairs(graph.bits, graph.ends, graph.weights)
    return 2 * _triangle_products(graph.degrees, graph.ends, np.cbrt(graph.weights))[0]


def clustering(graph: Graph, form: str | None) -> np.ndarray:
    """Return each node's clustering coefficient; 0 for one with under two neighbours."""
    if form == "barrat" or not graph.weighted:
        closed = _closed_pairs(graph.bits, graph.ends, graph.weights)
        return ratio(closed, graph.strengths * (graph.degrees - 1), 0)
    scale = graph.weights.max(initial=0) if form == "onnela" else 1
    return ratio(_intensities(graph), scale * _pairs_of_neighbors(graph), 0)


def transitivity(graph: Graph, form: str | None) -> float:
    """Return the network's transitivity; NaN if no node has two neighbours."""
    n_pairs = _pairs_of_neighbors(graph).sum()
    if form != "brant" or not (graph.weighted and n_pairs):
        return ratio(_intensities(graph).sum(), n_pairs)
    roots = np.sqrt(graph.weights)
    closed = 2 * _triangle_products(graph.degrees, graph.ends, roots)[1]
    return closed / (graph.sum_at_nodes(roots) ** 2 - graph.strengths).sum()
