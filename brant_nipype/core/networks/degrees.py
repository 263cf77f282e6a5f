"""Degree-based measures: assortativity, hierarchy, synchronization, rich club and resilience."""

import numpy as np
from scipy.linalg import eigvalsh

from brant_nipype.core.networks.graph import Graph, ratio
from brant_nipype.core.parallel import compiled

_NO_SPREAD = 1e-20  # A variance under this share of the squared mean is rounding.


@compiled
def _sum_over_neighbors(ends: np.ndarray, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    sums = np.zeros(len(values))
    for edge in range(len(ends)):
        a, b = ends[edge, 0], ends[edge, 1]
        sums[a] += weights[edge] * values[b]
        sums[b] += weights[edge] * values[a]
    return sums


def neighbor_degree(graph: Graph) -> np.ndarray:
    """Return each node's weighted mean of its neighbours' strengths."""
    return ratio(_sum_over_neighbors(graph.ends, graph.weights, graph.strengths), graph.strengths)


@compiled
def _correlation_at_ends(
    ends: np.ndarray, weights: np.ndarray, node_weights: np.ndarray, values: np.ndarray
) -> float:
    """`node_weights` are the sums of `weights` at each node."""
    total, covariance = node_weights.sum(), 0.0
    mean = (node_weights * values).sum() / total
    centered = values - mean
    variance = (node_weights * centered**2).sum()
    for edge in range(len(ends)):
        covariance += weights[edge] * centered[ends[edge, 0]] * centered[ends[edge, 1]]
    return 2 * covariance / variance if variance > _NO_SPREAD * mean**2 * total else np.nan


def assortativity(graph: Graph, form: str | None) -> float:
    """Return the correlation of degree or strength across edges; NaN if all ends are alike."""
    degrees = graph.degrees.astype(float)
    if form == "weighted_degree" or not graph.weighted:
        return _correlation_at_ends(graph.ends, graph.weights, graph.strengths, degrees)
    return _correlation_at_ends(graph.ends, np.ones(graph.n_edges), degrees, graph.strengths)


@compiled
def hierarchy(strengths: np.ndarray, clustering: np.ndarray) -> float:
    """Return minus the slope of ln C on ln k, over nodes with C > 0; NaN if k does not vary."""
    x, y = np.log(strengths[clustering > 0]), np.log(clustering[clustering > 0])
    x -= x.sum() / len(x)
    spread = (x * x).sum()
    return -(x * (y - y.sum() / len(y))).sum() / spread if spread > _NO_SPREAD * len(x) else np.nan


def synchronization(graph: Graph) -> float:
    """Return the Laplacian's second eigenvalue over its largest; exactly 0 if disconnected."""
    if graph.n_components > 1:
        return 0.0
    values = eigvalsh(np.diag(graph.strengths) - graph.matrix(), check_finite=False)
    return values[1] / values[-1]


@compiled
def _clubs(
    degrees: np.ndarray, ends: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes, edges and weight among those of at least each degree."""
    n_nodes, n_edges = np.zeros(len(degrees) + 1), np.zeros(len(degrees) + 1, np.int64)
    weight = np.zeros(len(degrees) + 1)
    for degree in degrees:
        n_nodes[degree] += 1
    for edge in range(len(ends)):
        level = np.uint64(min(degrees[ends[edge, 0]], degrees[ends[edge, 1]]))
        n_edges[level] += 1
        weight[level] += weights[edge]
    for degree in range(len(degrees) - 1, -1, -1):
        n_nodes[degree] += n_nodes[degree + 1]
        n_edges[degree] += n_edges[degree + 1]
        weight[degree] += weight[degree + 1]
    return n_nodes, n_edges, weight


def rich_club(graph: Graph, form: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the rich-club coefficient for k = 0, 1, …, and the k worth reporting.

    Those are each k > 0 whose club has edges but not all nodes.
    """
    clubs = _clubs(graph.degrees, graph.ends, graph.weights)
    is_inclusive = graph.weighted and form == "at_least"
    n_nodes, n_edges, weight = (club[:-1] if is_inclusive else club[1:] for club in clubs)
    if graph.weighted:
        strongest = np.r_[0, np.cumsum(np.sort(graph.weights)[::-1])]
        values = ratio(weight, strongest[n_edges])
    else:
        values = ratio(2 * n_edges, n_nodes * (n_nodes - 1))
    return values, np.flatnonzero((n_edges[1:] > 0) & (n_nodes[1:] < graph.n_nodes)) + 1


def resilience(graph: Graph) -> tuple[np.ndarray, np.ndarray]:
    """Return each distinct strength, and the share of nodes that have at least that."""
    ascending = np.sort(graph.strengths)
    is_new = np.r_[True, np.diff(ascending) > 1e-12 * ascending[1:]]
    return ascending[is_new], 1 - np.flatnonzero(is_new) / graph.n_nodes
